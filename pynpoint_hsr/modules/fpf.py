"""The PynPoint module that scores sources by their false positive fraction."""

from typing import Any

import numpy as np

from ..core import checks
from ..core.checks import Positions
from ..core.notices import notify
from ..dataset.spectral import channel_psfs, for_each_channel
from ..two_stage.score import COLUMNS, score_fpf
from .base import HSRModule
from .ports import PortFrames, attribute, read_by_channel, read_pixscale, read_psf
from .sources import read_positions


class FPFModule(HSRModule):
    """Score sources in any residual images by -log10 of their false positive fraction (FPF).

    The score of a two-stage HSR estimate is not a significance; `HSRDetectionModule` gives one.

    Parameters
    ----------
    name_in : str
        Unique name of the module.
    image_in_tag : str
        Derotated images with PIXSCALE, such as the ``res_mean_tag`` of HSR or of PCA. Those of an
        IFS cube are scored channel by channel.
    psf_in_tag : str
        An image or cube of the star, which gives the FWHM.
    fpf_out_tag : str
        A row per image and position, the first image first: x, y, separation, angle, S/N, FPF,
        and the mean, least and greatest -log10 FPF over the reference sets.
    positions : sequence of (float, float), or str
        (separation in arcsec, position angle in degrees) of each source, or the tag of the search's
        candidates or of their photometry. All are left out of each other's noise.

    Examples
    --------
    >>> module = hsr.FPFModule("score", "estimate", "psf", "fpf", [(0.35, 60)])
    """

    def __init__(
        self,
        name_in: str,
        image_in_tag: str,
        psf_in_tag: str,
        fpf_out_tag: str,
        positions: Positions | str,
    ) -> None:
        super().__init__(name_in)
        self._images, self._psf = self._input(image_in_tag), self._input(psf_in_tag)
        self._table = self._output(fpf_out_tag)
        self._sources = self._input(positions) if isinstance(positions, str) else None
        if self._sources is None:
            checks.positions(positions, 1.0)
        self._positions: Any = positions

    def _process(self) -> None:
        positions = self._positions
        if self._sources is not None:
            # An image that is not ours does not say how it was turned: as the sources, presumably.
            positions = read_positions(self._sources, attribute(self._images, "HSR_EXTRA_ROT"))
        attributes: dict[str, Any] = {"HSR_COLUMNS": np.array(COLUMNS, dtype=bytes)}
        if not len(positions):
            self._write(self._table, np.empty((0, len(COLUMNS))), self._images, "none", attributes)
            return
        psf, scale = read_psf(self._psf, self._images), read_pixscale(self._images)
        channels = {0: (PortFrames(self._images), psf)}
        if len(self._images.get_shape()) == 4:
            stacks = read_by_channel(self._images)
            psfs = channel_psfs(psf, np.ones(len(stacks)))
            channels = dict(enumerate(zip(stacks, psfs, strict=True)))
        results = for_each_channel(
            lambda pair: score_fpf(*pair, positions, pixscale=scale), channels, len(channels)
        )
        result = next(iter(results.values()))
        tables = [results[k].table if k in results else np.nan * result.table for k in channels]
        two_stage = attribute(self._images, "HSR_TWO_STAGE") == 1
        if two_stage:
            notify(
                "two_stage_score",
                f"'{self._images.tag}' is a two-stage estimate, so its score is not a "
                "significance: noise alone can score above 5 sigma. To test whether a source is "
                "real, use HSRDetectionModule.",
            )
        attributes |= {"HSR_FWHM": result.fwhm, "HSR_TWO_STAGE": int(two_stage)}
        history = f"{result.score.shape[1]} position(s)"
        self._write(self._table, np.vstack(tables), self._images, history, attributes)
