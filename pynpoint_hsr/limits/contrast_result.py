"""What `compute_contrast_curve` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ..core.notices import Notice
from ..core.types import Array


@dataclass(frozen=True, kw_only=True)
class ContrastCurve:
    """Limits in magnitudes, one for each separation; NaN where the threshold is never crossed.

    Attributes
    ----------
    separation, angle : ndarray
        Where planets were injected, in arcsec and degrees.
    contrast, variance, worst : ndarray
        The limit's mean and variance round the ring, and that of the worst azimuth.
    limits : ndarray
        (separations, angles) limit of each position.
    magnitudes, throughput, score : ndarray or None
        For a grid: its magnitudes, and the (magnitudes, separations) azimuthal means of the
        recovered share of the flux and of -log10 FPF. Else None.
    threshold : float
        In Gaussian σ.
    transmission : ndarray or None
        The coronagraph's at each separation, if the limits allow for it.
    spectrum : ndarray or None
        For an IFS cube: the planets' flux ratio in each channel, over its mean.
    limit_map, contrast_95 : ndarray or None
        The (y, x) limit of every position between the separations, and for each separation the
        contrast at which 95 % of planets are found. None but for "detection" without a disk.
    pca_number, pca_high_pass : ndarray or None
        For "pca": each separation's number of components, and whether its frames were high-passed.

    Examples
    --------
    >>> np.savetxt("limits.txt", curve.table)
    """

    method: str
    separation: Array
    angle: Array
    contrast: Array
    variance: Array
    worst: Array
    limits: Array = field(repr=False)
    magnitudes: Array | None = field(repr=False)
    throughput: Array | None = field(repr=False)
    score: Array | None = field(repr=False)
    threshold: float
    transmission: Array | None
    settings: dict[str, Any] = field(repr=False)
    notices: tuple[Notice, ...] = field(repr=False)
    spectrum: Array | None = None
    limit_map: Array | None = field(default=None, repr=False)
    contrast_95: Array | None = None
    pca_number: Array | None = None
    pca_high_pass: Array | None = None

    @property
    def table(self) -> Array:
        """Rows of PynPoint's separation, contrast, variance and FPF, then the worst azimuth."""
        fpf = np.full(len(self.separation), special.ndtr(-self.threshold))
        return np.column_stack([self.separation, self.contrast, self.variance, fpf, self.worst])
