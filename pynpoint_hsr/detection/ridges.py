"""Warn of extended light. Of a disk the search's filter leaves the sharp parts, as ridges."""

import numpy as np
from scipy import ndimage, signal

from ..core.geometry import to_polar
from ..core.notices import notify
from ..core.quantiles import MAD_TO_SIGMA, thinned
from ..core.types import Array
from ..matching.significance import robust_noise

# A ridge is three pieces in a row, of this length, width (σ) and gap in FWHM. Its height is that of
# the lowest, so that no planet makes one. From the geometry.
_LENGTH, _WIDTH, _GAP, _DIRECTIONS = 2.0, 0.2, 0.3, 16
# In σ: no pixel counts for more, or the wings of a bright planet would reach the next piece.
_MOST = 8.0
# A ridge counts from so many times a piece's noise. Streaks of the instrument come with dark ones,
# so it must also be so many times as high as the deepest trough. Set so that empty nights give no
# warning.
_LEAST_HEIGHT, _OVER_TROUGHS = 5.0, 1.3


def warn_of_extended_light(statistic: Array, left: Array, fwhm: float, pixscale: float) -> None:
    """Warn if a map of the statistic, NaN where there is no test, has a significant ridge.

    ``left`` is what the subtraction of sources may have left. Where that exceeds the noise, no
    ridge is sought.
    """
    noise = robust_noise(statistic, np.isfinite(statistic), fwhm)
    statistic = np.where(left > noise, np.nan, statistic)
    if np.isnan(statistic).all():
        return
    ridges, troughs = ridge_heights(statistic, fwhm)
    if ridges.max() > max(_LEAST_HEIGHT, _OVER_TROUGHS * troughs.max()):
        row, column = np.unravel_index(ridges.argmax(), ridges.shape)
        separation, angle = to_polar(column, row, ridges.shape)
        notify(
            "extended_light",
            f"The search sees extended light, such as a disk or a diffraction spike: a ridge of "
            f"{ridges.max():.1f} sigma at {separation * pixscale:.3g} arcsec and {angle:.0f} "
            "degrees. The search erases most of a disk, and may take its bright parts for planets. "
            "Search with disk=True and look at image_disk, or use reduce --disk.",
        )


def ridge_heights(statistic: Array, fwhm: float) -> tuple[Array, Array]:
    """Return maps of the highest ridge and of the deepest trough through each place, in σ."""
    known = np.isfinite(statistic)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = statistic / robust_noise(statistic, known, fwhm)
    ratio = np.nan_to_num(ratio).clip(-_MOST, _MOST).astype(np.float32)
    reach = int(_LENGTH * fwhm / 2) + 1
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1] / fwhm
    ridges, troughs, sizes = np.zeros(ratio.shape), np.zeros(ratio.shape), []
    for turn in np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS:
        sin, cos = np.sin(turn), np.cos(turn)
        piece = np.exp(-0.5 * ((y * cos - x * sin) / _WIDTH) ** 2)
        piece *= np.abs(x * cos + y * sin) < _LENGTH / 2
        means = signal.fftconvolve(ratio, (piece / piece.sum()).astype(np.float32), "same")
        step = (_LENGTH + _GAP) * fwhm * np.array([sin, cos])
        row = [means, *(ndimage.shift(means, side * step, order=0) for side in (-1, 1))]
        ridges = np.maximum(ridges, np.min(row, axis=0))
        troughs = np.maximum(troughs, -np.max(row, axis=0))
        sizes.append(thinned(means[known], 1000))
    noise = MAD_TO_SIGMA * np.median(np.abs(sizes - np.median(sizes))) + 1e-30
    return ridges * known / noise, troughs * known / noise
