"""Tell whether light that turns with the sky, such as a bright disk, outshines the speckles.

What is measured on the frames' common pattern, like the star's shifts or the speckles' size in each
channel, then follows that light and not the star.
"""

import numpy as np
from scipy import ndimage

from ..core.geometry import polar_grid
from ..core.quantiles import thinned
from ..core.types import Array
from .tracking import shifted

_FRAMES_SEEN = 4
# Derotation must leave under this share of the differences between frames. Without a disk it
# leaves more than all of them, since it moves the static speckles.
_MOST_LEFT = 0.5


def derotated(frames: Array, angles: Array) -> Array:
    """Return finite (frames, y, x), each turned back by its angle in degrees."""
    pairs = zip(frames, angles, strict=True)
    return np.array(
        [ndimage.rotate(f, -angle, reshape=False, mode="nearest") for f, angle in pairs]
    )


def bright_disk_sign(frames: Array, parang: Array, fwhm: float, shifts: Array | None = None) -> int:
    """Return the sense in which bright extended light turns in finite frames, or 0 without any.

    Derotation must also match the frames better than undoing their (dy, dx) ``shifts`` does. Both
    senses are tried, since the sign of the angles is tested only later.
    """
    seen = thinned(np.argsort(parang, kind="stable"), _FRAMES_SEEN)
    frames, parang = frames[seen].astype(float), parang[seen] - parang[seen].mean()
    inside = polar_grid(frames.shape[1:])[0] < min(frames.shape[1:]) / 2 - 1

    def differences(images: Array) -> float:
        blurs = [ndimage.gaussian_filter(images, (0, k * fwhm, k * fwhm)) for k in (0.3, 1.0)]
        detail = (blurs[0] - blurs[1])[:, inside]
        detail /= np.linalg.norm(detail, axis=1, keepdims=True) + 1e-300
        return float(detail.var(axis=0).sum())

    still = differences(frames)
    if shifts is not None:
        still = min(still, differences(np.array(list(map(shifted, frames, -shifts[seen])))))
    left, sign = min((differences(derotated(frames, sign * parang)), sign) for sign in (1, -1))
    return sign if left < _MOST_LEFT * still else 0
