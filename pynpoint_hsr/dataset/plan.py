"""A `Plan`: all that is known of a job before a frame is read."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..core.masks import Radii
from ..core.settings import Resolved, resolve_radii
from ..psf.template import Template
from .checked import Checked

# The search's default radii, in FWHM. They reach further than those of the two stages, so one crop
# of the frames serves every method.
_ADI_RADII = Radii(predictor=4.0, mirror=4.0, exclusion=0.0)
# In RDI a planet is mostly a constant difference between the target and the references. Its own
# pixels are excluded, or the regression would learn that difference as noise.
_RDI_RADII = Radii(predictor=6.0, mirror=6.0, exclusion=1.0)


@dataclass(frozen=True)
class Plan:
    """All that is known before a frame is read.

    Attributes
    ----------
    templates
        The PSF of each channel that has a usable one, by the channel's number.
    given, settings
        The settings as the user gave them, and with the defaults of the two stages.
    for_disk
        Whether the channels are averaged.
    """

    data: Checked
    templates: dict[int, Template]
    given: Mapping[str, Any]
    settings: Resolved
    for_disk: bool = False

    @property
    def n_frames(self) -> int:
        """The number of frames after binning, if none is blank."""
        return math.ceil(len(self.data.parang) / self.settings.binning)

    @property
    def fwhm(self) -> float:
        """The FWHM of the widest PSF, in pixels."""
        return max(template.fwhm for template in self.templates.values())

    @property
    def key(self) -> Hashable:
        """The settings on which the prepared frames depend."""
        search = self.search_settings(self.fwhm, with_references=True)
        return search.roi, self.settings.roi, search.binning, search.radii, self.settings.radii

    def search_settings(self, fwhm: float, with_references: bool) -> Resolved:
        """Return the settings with the search's defaults: its radii, and the frames' corners."""
        defaults = _RDI_RADII if with_references else _ADI_RADII
        radii = resolve_radii(self.given, self.data.pixscale, fwhm, defaults)
        whole_field = 0.0, math.hypot(*self.data.shape) / 2
        roi = whole_field if self.given.get("roi") is None else self.settings.roi
        return replace(self.settings, radii=radii, roi=roi)
