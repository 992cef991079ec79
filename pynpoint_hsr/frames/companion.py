"""Tell the motion of a very bright companion from that of the star.

Behind a coronagraph, a binary can outshine all of the star's speckles. The fit of each frame's
shift then follows it, and aligning the frames would hold it still, and so remove it.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import center, motion
from ..core.notices import notify
from ..core.quantiles import thinned
from ..core.types import Array
from ..star.tracking import Fits
from .observation import Observation

# The brightest spot must be so many times as bright as the place opposite. The star's core is not,
# and nor are its rings and speckles.
_LOPSIDED = 5.0
# That spot turns with the sky if derotation leaves under this share of the variance of its place,
# and under this scatter in FWHM.
_MOST_LEFT, _MOST_SCATTER = 0.8, 0.6
# The shifts follow it if their errors hold at least this share of its motion.
_FOLLOWED = 0.05
_FRAMES_SEEN = 6


class Companion(NamedTuple):
    """Its place on the sky, the sense in which it turns, and where it is in each frame.

    Places are complex numbers here, y + ix from the star, so that a rotation is a product.
    """

    place: complex
    sign: int
    spots: Array


def plain_companion(frames: Array, parang: Array, fwhm: float) -> Companion | None:
    """Return the brightest spot of finite frames if it turns with the sky."""
    blurred = ndimage.gaussian_filter(frames, (0, 0.3 * fwhm, 0.3 * fwhm))
    blurred -= np.median(blurred, axis=(1, 2), keepdims=True)
    # Reversed, a flattened frame is mirrored about the star.
    flat = blurred.reshape(len(frames), -1)
    opposite = flat[np.arange(len(flat)), -1 - flat.argmax(axis=1)]
    if np.mean(flat.max(axis=1) > _LOPSIDED * opposite) < 0.5:
        return None
    spots = np.array([_brightest_spot(frame, fwhm) for frame in blurred])
    # Both signs are tried, since that of the angles is tested only later.
    derotated = {sign: spots * np.exp(-1j * sign * np.radians(parang)) for sign in (1, -1)}
    sign = min(derotated, key=lambda sign: float(np.var(derotated[sign])))
    if not np.var(derotated[sign]) < min(_MOST_LEFT * np.var(spots), (_MOST_SCATTER * fwhm) ** 2):
        return None
    return Companion(complex(derotated[sign].mean()), sign, spots)


def without_companion(fits: Fits, parang: Array, some: Array, fwhm: float) -> Fits | None:
    """Return the fits less a companion's motion, or None if they do not follow one.

    ``parang`` has the angle of each fit, and ``some`` are finite frames, `thinned` from theirs. The
    companion's distance from its path shows how the star really moves in those.
    """
    numbers = thinned(np.arange(len(parang)), len(some))
    if (companion := plain_companion(some, parang[numbers], fwhm)) is None:
        return None
    turning = companion.place * np.exp(1j * companion.sign * np.radians(parang))
    path, spots = (np.column_stack([z.real, z.imag]) for z in (turning, companion.spots))
    errors = fits.shifts[numbers] - (spots - path[numbers])[:, None]
    path -= path[numbers].mean(axis=0)
    shares = np.einsum("tzk,tk->z", errors, path[numbers]) / max(np.sum(path[numbers] ** 2), 1e-300)
    if shares.mean() < _FOLLOWED:
        return None
    return fits._replace(shifts=fits.shifts - shares[:, None] * path[:, None])


def plain_companion_of(observation: Observation) -> Companion | None:
    """Return the `plain_companion` of a few of its frames."""
    frames, parang = (thinned(x, _FRAMES_SEEN) for x in (observation.frames, observation.parang))
    return plain_companion(frames, parang, observation.fwhm)


def plain_separation(observation: Observation) -> float | None:
    """Return the separation, in pixels, of a companion in the region that outshines all else."""
    companion = plain_companion_of(observation)
    inner, outer = observation.settings.roi
    return abs(companion.place) if companion and inner <= abs(companion.place) < outer else None


def warn_if_missed(separation: float | None, found: list[float], observation: Observation) -> None:
    """Warn if no candidate's separation, in arcsec, is that of a plain companion, in pixels."""
    scale = observation.pixscale
    if separation and all(abs(own / scale - separation) > observation.fwhm for own in found):
        # Over so short an arc, a slight drift of the star looks the same.
        short = separation * motion(observation.parang) < observation.fwhm
        star = " Or that spot is the star itself: check that it lies at the centre." * short
        notify(
            "companion_lost",
            f"A bright companion is no candidate: at a separation of {separation * scale:.3g} it "
            "outshines the speckles and turns with the sky, but the search cannot part it from the "
            "star. Measure it in single frames. To look for planets, take it out with a negative "
            f"planet first.{star}",
            separation=float(separation * scale),
        )


def _brightest_spot(frame: Array, fwhm: float) -> complex:
    y, x = np.unravel_index(frame.argmax(), frame.shape)
    near = np.hypot(*np.ogrid[-y : frame.shape[0] - y, -x : frame.shape[1] - x]) < fwhm
    core = np.maximum(frame - frame.max() / 2, 0) * near
    place = ndimage.center_of_mass(core) if core.any() else (y, x)
    return complex(*np.subtract(place, center(frame.shape)))
