"""The figures behind a candidate's verdict: its shape, and its flux in parts of the data.

Each compares the data with the fitted source after both have gone through the search's filter.
Its error is the scatter of the same figure at empty places round the source's ring.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import polar_grid, to_xy
from ..core.masks import smooth
from ..core.quantiles import MAD_TO_SIGMA
from ..core.types import Array
from ..sequence.signal import Source
from .fitting import place_of
from .search import Matched, Search
from .significance import gaussian_sigma

# In FWHM: the rings on which errors are measured, and how far they keep from every source.
_RINGS, _CLEARANCE = np.array([-1.0, -0.5, 0.0, 0.5, 1.0]), 1.75
_ANGLES = np.arange(0.0, 360, 6)
# In FWHM: the blur that an extended source survives better than the PSF does, the intrinsic widths
# (Gaussian σ) that are tried, and the radius of the pictures.
_BLUR, _WIDTHS, _STAMP = 0.5, np.linspace(0, 1.2, 9), 3.0
_SIGMA_TO_FWHM = 2.355


class Part(NamedTuple):
    """How far a source's light is confined to a part of the data.

    ``excess`` is 0 if the other parts show the same flux and 1 if they show none. ``sigma`` is the
    significance of that, and ``number`` says which part it is.
    """

    excess: float = np.nan
    sigma: float = np.nan
    number: int = -1


@dataclass(frozen=True)
class Evidence:
    """What the data say of one source.

    Attributes
    ----------
    width, width_sigma
        Its FWHM over the PSF's, and the significance of the difference from 1.
    half, frame, channel
        The half of the sequence, the sample and the channel that stand out most.
    reference
        The reference star that shows the source most clearly, and its flux there over the target's.
    stamps
        (3, y, x) maps in σ round the source: the data, the fit and the residual.
    """

    width: float
    width_sigma: float
    half: Part
    frame: Part
    channel: Part
    reference: Part
    stamps: Array


def gather_evidence(
    search: Search, matched: Matched, source: Source, others: Sequence[Source]
) -> Evidence:
    """Examine a source. ``matched`` holds the images less all sources, and this one's signal."""
    fwhm, (x0, y0) = search.fwhm, place_of(search, source)
    x, y = _ring_places(search, source, others)
    x, y = np.append(x0, x), np.append(y0, y)
    # The ring has about one independent value per FWHM², counting its width.
    dof = max((len(x) - 1) * np.radians(6) * source.separation * 0.5 / fwhm, 2.0)
    errors = np.sqrt(np.maximum(search.paths.totals(matched.variance, x, y), 1e-300))
    residual = search.paths.values(matched.images, x, y) / errors
    response = search.paths.values(matched.signal, x[:1], y[:1])[..., 0] / errors[0]

    def part(data: Array, model: Array) -> Part:
        return _outstanding_part(data, model, dof)

    frames, shares = residual.sum(axis=0), response.sum(axis=0)
    # The halves have equal weight, which need not mean equal length.
    cut = np.argmin(np.abs(np.cumsum(shares)[:-1] - shares.sum() / 2)) + 1 if len(shares) > 1 else 0
    halves = (np.array([own[:cut].sum(0), own[cut:].sum(0)]) for own in (frames, shares))
    radius = polar_grid(search.shape)[0]
    near = search.paths.covered() & (np.abs(radius - source.separation) < (_STAMP + 1.5) * fwhm)
    left, fit = (
        search.statistic(m, matched.variance, near) for m in (matched.images, matched.signal)
    )
    noise = _scatter(frames.sum(axis=0))
    dy, dx = np.mgrid[(slice(-round(_STAMP * fwhm), round(_STAMP * fwhm) + 1),) * 2]
    around = [round(y0) + dy, round(x0) + dx]
    stamps = [
        ndimage.map_coordinates(m, around, order=0, cval=np.nan) for m in (left + fit, fit, left)
    ]
    return Evidence(
        *_width(left, fit, x, y, fwhm, dof),
        half=part(*halves) if cut else Part(),
        frame=part(frames, shares),
        channel=part(residual.sum(axis=1), response.sum(axis=1)),
        reference=_in_references(search, matched, x, y, dof),
        stamps=np.array(stamps, dtype=np.float32) / noise,
    )


def _ring_places(search: Search, source: Source, others: Sequence[Source]) -> tuple[Array, Array]:
    """Return the x and y of the tested places round a source's ring that are clear of sources."""
    radii = np.maximum(source.separation + search.fwhm * _RINGS, 0)
    x, y = (values.ravel() for values in to_xy(radii[:, None], _ANGLES, search.shape))
    free = ndimage.map_coordinates(search.paths.covered().astype(float), [y, x], order=1) > 0.99
    for other_x, other_y in (place_of(search, other) for other in (source, *others)):
        free &= np.hypot(x - other_x, y - other_y) > _CLEARANCE * search.fwhm
    return x[free], y[free]


def _scatter(values: Array) -> Array:
    """Return the noise of (..., places), whose first place is the source's own."""
    if values.shape[-1] < 4:
        return np.full(values.shape[:-1], np.inf)
    sizes = np.abs(values[..., 1:])
    robust = MAD_TO_SIGMA * np.median(sizes, axis=-1, keepdims=True)
    return np.maximum(np.sqrt(np.mean(np.minimum(sizes, 3 * robust) ** 2, axis=-1)), 1e-30)


def _outstanding_part(residual: Array, response: Array, dof: float) -> Part:
    """Return the part of (parts, places) that holds most clearly more than its share of light."""
    if len(response) < 2 or not response.sum() > 0:
        return Part()
    shares, total = response / response.sum(), residual.sum(axis=0)
    surplus = residual - shares[:, None] * total
    ratios = surplus[:, 0] / _scatter(surplus)
    k = int(np.argmax(ratios))
    elsewhere = (total[0] + response.sum()) * max(1 - shares[k], 0.1)
    return Part(float(surplus[k, 0] / elsewhere), _gaussian(ratios[k], dof), k)


def _width(
    left: Array, fit: Array, x: Array, y: Array, fwhm: float, dof: float
) -> tuple[float, float]:
    """Return a source's width over the PSF's, from how much of its peak a blur leaves."""
    known = np.isfinite(left)

    def read(image: Array, blur: float, count: int = 1) -> Array:
        blurred = smooth(image, known, max(blur * fwhm, 1e-3))
        return ndimage.map_coordinates(blurred, [y[:count], x[:count]], order=3)

    peaks = np.array([read(fit, width)[0] for width in _WIDTHS])
    kept = np.array([read(fit, np.hypot(width, _BLUR))[0] for width in _WIDTHS])
    if not peaks[0] > 0:
        return np.nan, np.nan
    kept /= np.maximum(peaks, 1e-3 * peaks[0])
    sharp = read(left, 0, len(x))
    surplus = read(left, _BLUR, len(x)) - kept[0] * sharp
    seen = kept[0] + surplus[0] / max(peaks[0] + sharp[0], 1e-30)
    squares = (_SIGMA_TO_FWHM * _WIDTHS) ** 2
    square = np.interp(seen, np.maximum.accumulate(kept), squares)
    if seen < kept[0]:  # sharper than the PSF
        square = (seen - kept[0]) * squares[1] / max(kept[1] - kept[0], 1e-9)
    return float(np.sqrt(max(1 + square, 0))), _gaussian(surplus[0] / _scatter(surplus), dof)


def _in_references(search: Search, matched: Matched, x: Array, y: Array, dof: float) -> Part:
    """Return the reference star that has most clearly a source on the same path."""
    stars, best = search.samples.stars, Part()
    numbers = np.unique(stars[stars > 0])
    for number in numbers if len(numbers) > 1 else ():
        paths = search.paths.through(np.flatnonzero(stars == number))
        sums = paths.values(matched.images, x, y).sum(axis=(0, 1))
        sums /= np.sqrt(np.maximum(paths.totals(matched.variance, x, y), 1e-300))
        sigma = _gaussian(sums[0] / _scatter(sums), dof)
        best = best if sigma <= best.sigma else Part(np.nan, sigma, int(number))
    return best


def _gaussian(ratio: Array | float, dof: float) -> float:
    return float(gaussian_sigma(np.atleast_1d(ratio), np.array(dof))[0])
