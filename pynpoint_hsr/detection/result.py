"""What a blind search returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.notices import Notice
from ..core.types import Array
from .verdicts import POINT_SOURCE


@dataclass(frozen=True)
class Candidate:
    """A peak of the significance map.

    Attributes
    ----------
    x, y : float
        Fitted position in the derotated image, in pixels counted from 0.
    separation, angle : float
        The same in arcsec, and in degrees from north through east.
    sigma : float
        Significance at the peak's pixel, in Gaussian σ.
    contrast : float
        In magnitudes, against the PSF times ``psf_scaling``.
    false_alarm : float
        The chance that noise alone reaches ``sigma`` anywhere in the searched region.
    spectrum : int
        Which of the search's spectra fits best, counted from 0.
    verdict : str
        "point source", or the doubt: "extended", "lobe", "cosmic ray", "speckle", "one channel",
        "hole in the references" or "unlike the PSF".
    evidence : dict
        The figures behind the verdict, NaN where one does not apply. The manual lists them.
    stamps : ndarray
        (3, y, x) maps of the matched filter round it, over the noise: data, fit and residual.

    Examples
    --------
    >>> round(found.candidates[0].separation, 2)
    0.35
    """

    x: float
    y: float
    separation: float
    angle: float
    sigma: float
    contrast: float
    false_alarm: float
    spectrum: int = 0
    verdict: str = POINT_SOURCE
    evidence: dict[str, float] = field(default_factory=dict, repr=False, compare=False)
    stamps: Array | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class Detection:
    """The result of `detect_planets`. Maps are (y, x), derotated, and NaN where there is no test.

    Attributes
    ----------
    statistic : ndarray
        The matched filter's output, proportional to a faint planet's flux. Sources that stand
        out have lost their side lobes.
    sigma : ndarray
        Significance in Gaussian σ.
    candidates : tuple of Candidate
        The peaks of ``sigma`` that reach ``threshold``, best first, but for the ``rejected``.
    rejected : tuple of Candidate
        Those that are plainly artefacts. The maps still show them.
    null_sigma, null_peak : ndarray or None, float or None
        The null check's significance, and its highest value. None without the check.
    fwhm : float
        Of the PSF, in pixels.
    settings : dict
        The settings that the search uses, with lengths in arcsec.
    notices : tuple of Notice
        All that there is to say of the data and the result.
    references : ndarray or None
        A row for each reference frame: its star, counted from 1; the share of the target's pattern
        that subtracting it would leave; and 1 if it was used.
    star : ndarray
        A row for each frame as given: the star's shift in x and y from its usual place, in pixels,
        and its flux over the usual one, or NaN. The ``notices`` say what was corrected.
    transmission : ndarray or None
        The coronagraph's transmission at each candidate, if the contrasts allow for it.
    image : ndarray or None
        On request, the sky in the frames' units: the fitted sources, drawn with the PSF, on top of
        the peak that a point source would have at every other position.
    flux, flux_error : ndarray or None
        The flux over the star's that a point source at each position would have, and its 1σ error,
        for `combine_epochs`. They allow for the coronagraph as the contrasts do.
    labels : dict
        What the `Dataset` knows of its ``epoch``, ``star``, ``instrument``, ``filter``,
        ``ab_magnitudes`` and the three errors of its calibration.

    Examples
    --------
    >>> found.null_peak < found.threshold
    True
    """

    statistic: Array
    sigma: Array
    candidates: tuple[Candidate, ...]
    null_sigma: Array | None
    null_peak: float | None
    threshold: float
    fwhm: float
    pixscale: float
    settings: dict[str, Any]
    notices: tuple[Notice, ...]
    references: Array | None = None
    rejected: tuple[Candidate, ...] = ()
    star: Array | None = None
    transmission: Array | None = None
    image: Array | None = None
    flux: Array | None = None
    flux_error: Array | None = None
    labels: dict[str, Any] = field(default_factory=dict)

    @property
    def table(self) -> Array:
        """The candidates as rows of x, y, separation, angle, σ and contrast."""
        rows = [(c.x, c.y, c.separation, c.angle, c.sigma, c.contrast) for c in self.candidates]
        return np.array(rows, dtype=float).reshape(-1, 6)
