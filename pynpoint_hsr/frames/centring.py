"""Check that the star is at the centre, from the point symmetry of its light.

Any one view of that symmetry can mislead: a bright companion or a one-sided dark hole moves the
halo, and JWST's lobes fit their mirror image at several places. So there are three views, and a
centre is named only where they agree.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal

from ..core.geometry import center, central_window
from ..core.masks import smooth
from ..core.notices import notify
from ..core.quantiles import quantiles, thinned
from ..core.types import Array
from ..dataset.checked import Checked
from ..star.pattern import detail
from .frames import Frames

_FRAMES_USED, _CHANNELS_USED = 100, 7
# In FWHM: the radius that is examined, and how far from its middle the star is sought.
_RADIUS, _REACH = 12.0, 8.0
# The star is off-centre from this many pixels on, if its speckles have under the second number
# times the symmetry about the centre that they have about the best point.
_LEAST_OFFSET, _MOST_SYMMETRY = 0.7, 0.75
# The two sharp views must agree to this many pixels, and the blurred one to this many FWHM.
_SAME_PLACE, _SAME_HALO = 0.75, 0.5
# About a point at the edge of the data, too little overlaps to tell. Less than this share of the
# power counts as that much.
_LEAST_OVERLAP = 0.3


class Symmetry(NamedTuple):
    """The (dy, dx) of the point of symmetry, and the correlations about it and the centre."""

    offset: Array
    best: float
    central: float


class _Offset(NamedTuple):
    """The star's (dy, dx) from the centre, and whether all three views agree on it."""

    shift: Array
    known: bool


def check_centring(channels: Sequence[Frames], data: Checked) -> None:
    """Warn if the star is clearly not at the centre. Channels that only lie apart get aligned."""
    examined = [channels[k] for k in thinned(np.arange(len(channels)), _CHANNELS_USED)]
    offsets = [offset for offset in map(_offset, examined) if offset]
    if 2 * len(offsets) <= len(examined):
        return
    shift = np.mean([offset.shift for offset in offsets], axis=0)
    if len(examined) > 1 and np.hypot(*shift) < _LEAST_OFFSET:
        return
    y0, x0 = np.add(center(data.shape), data.offset[::-1])
    y, x = np.add((y0, x0), np.round(2 * shift) / 2 * (1, -1 if data.mirrored else 1))
    known = all(own.known and math.dist(own.shift, shift) <= _SAME_PLACE for own in offsets)
    where = f"is symmetric about x = {x:g}, y = {y:g}" if known else "does not show where it is"
    notify(
        "off_centre",
        f"The star looks off-centre: its halo {where}, and it is taken to be at x = {x0:g}, "
        f"y = {y0:g}, counting from 0. That smears and moves every source. VIP and SPHERE put the "
        "star at N / 2, and we at (N - 1) / 2: look it up, then crop or shift the frames, or give "
        "--center X Y on the command line.",
        **({"x": float(x), "y": float(y)} if known else {}),
    )


def _offset(observation: Frames) -> _Offset | None:
    """Return the star's offset in one channel, or None if the frames show none."""
    fwhm, window = observation.fwhm, central_window(observation.shape, _RADIUS * observation.fwhm)
    valid = observation.usable[window]
    if valid.sum() < 25:
        return None
    # Each pixel's low values are free of the companions that pass it.
    image = quantiles(observation.starlight(_FRAMES_USED)[:, *window], [0.1])[0]
    speckles = speckle_symmetry(image, valid, fwhm)
    clear = speckles.central < _MOST_SYMMETRY * speckles.best
    if not clear or np.hypot(*speckles.offset) < _LEAST_OFFSET:
        return None
    rings = ring_symmetry(image, valid, fwhm)
    blurred = smooth(_ranks(image, valid) ** 3, valid, fwhm)
    halo = _symmetry(blurred - blurred[valid].mean(), valid, fwhm)
    if halo.offset @ speckles.offset <= 0:
        return None
    known = math.dist(rings.offset, speckles.offset) <= _SAME_PLACE
    known &= math.dist(rings.offset, halo.offset) <= _SAME_HALO * fwhm
    return _Offset(rings.offset if known else speckles.offset, known)


def speckle_symmetry(image: Array, valid: Array, fwhm: float) -> Symmetry:
    """Return the symmetry of the star's speckles, without its halo."""
    return _symmetry(detail(np.where(valid, image, np.nan), fwhm), valid, fwhm)


def ring_symmetry(image: Array, valid: Array, fwhm: float) -> Symmetry:
    """Return the symmetry of the rings in the bright part of the halo."""
    bright = _ranks(image, valid) ** 6
    return _symmetry(bright - smooth(bright, valid, 1.5 * fwhm), valid, fwhm)


def _ranks(image: Array, valid: Array) -> Array:
    """Return ranks from 0 to 1, in which the whole halo counts, not only its brightest speckle."""
    return np.searchsorted(np.sort(image[valid]), image) / valid.sum()


def _symmetry(image: Array, valid: Array, fwhm: float) -> Symmetry:
    """Correlate an image with its mirror images, which is what its self-convolution does."""
    values = np.where(valid, image, 0.0)
    power = signal.fftconvolve(values**2, valid.astype(float))
    match = signal.fftconvolve(values, values) / np.maximum(
        power, _LEAST_OVERLAP * power.max() + 1e-300
    )
    y0, x0 = image.shape[0] - 1, image.shape[1] - 1
    reach = int(min(_REACH * fwhm, y0 / 2, x0 / 2))
    near = match[y0 - reach : y0 + reach + 1, x0 - reach : x0 + reach + 1]
    place = np.unravel_index(np.argmax(near), near.shape)
    return Symmetry((np.array(place) - reach) / 2, float(near[place]), float(near[reach, reach]))
