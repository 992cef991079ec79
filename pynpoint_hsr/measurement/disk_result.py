"""What `image_disk` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.geometry import crop_to
from ..core.notices import Notice
from ..core.types import Array
from ..disk.likelihood import SkyLikelihood


@dataclass(frozen=True)
class ModelLikelihood:
    """The likelihood of a user's model, which the ``factors`` bring to the samples' units."""

    likelihood: SkyLikelihood
    factors: Array

    def __call__(self, model: Array) -> float:
        """Return the log-likelihood of a checked model, less that of an empty sky."""
        grid = self.likelihood.projection.grid
        return self.likelihood.log_ratio(
            grid.sky_of(crop_to(model, self.factors.shape) * self.factors)
        )


@dataclass(frozen=True)
class DiskMaps:
    """The part of a `DiskImage` that is drawn, and that tags can hold."""

    image: Array
    error: Array
    null: Array | None
    ring_error: Array
    pixscale: float


@dataclass(frozen=True)
class DiskImage(DiskMaps):
    """The result of `image_disk`. Maps are (y, x), north up, and NaN where there are no data.

    They have the frames' size and units.

    Attributes
    ----------
    image : ndarray
        The sky as the PSF blurs it and the coronagraph dims it. It is nowhere negative.
    deconvolved : ndarray
        The same before both, NaN where the coronagraph passes under a tenth of the light.
    error : ndarray
        The 1σ error of ``image`` over an area like the PSF's. It leaves out ``ring_error``.
    null : ndarray or None
        The same reconstruction of the noise alone. None without the null check.
    ring_error : ndarray
        Rows of a separation in arcsec, and the 1σ error of a face-on ring's brightness there. ADI
        alone cannot see such light: the error is then infinite, and ``image`` lacks it.
    fwhm : float
        Of the PSF, in pixels.
    settings : dict
        The settings that were used, with lengths in arcsec.
    notices : tuple of str
        The text of each warning that was given.

    Examples
    --------
    >>> hsr.image_disk(*data, **scales).image.shape
    (41, 41)
    """

    deconvolved: Array
    fwhm: float
    settings: dict[str, Any]
    notices: tuple[Notice, ...]
    _likelihood: ModelLikelihood = field(repr=False, compare=False)

    def log_likelihood(self, model: ArrayLike) -> float:
        """Return the log-likelihood of a model of the sky, less that of an empty sky.

        Parameters
        ----------
        model : array_like
            An image like ``deconvolved``: north up, with the star at the centre, in the frames'
            units, and before the PSF and the coronagraph.

        Returns
        -------
        float
        """
        model = checks.real_array(model, "The model")
        if model.shape != self.image.shape:
            raise ValueError(
                f"The model has shape {model.shape}. Give one image of the frames' size, "
                f"{self.image.shape}, with the star at its centre."
            )
        if not np.isfinite(model).all():
            raise ValueError(
                "The model has values that are not finite, as one that is singular at the star "
                "may. Set them to 0, with numpy.nan_to_num(model, posinf=0)."
            )
        return self._likelihood(model)
