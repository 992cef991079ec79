"""The PSF as a template that can be read at any offset, and stamped into frames."""

from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import BSpline

from ..core.compiling import compiled
from ..core.geometry import polar_grid, to_xy
from ..core.profiles import by_ring
from ..core.quantiles import MAD_TO_SIGMA
from ..core.types import Array

# Linear interpolation between this many samples per FWHM is good to 3e-4 of the peak.
_SAMPLES_PER_FWHM = 64
# In FWHM: the core and the first rings, which are all that matters of an ordinary PSF.
_CORE_REACH = 3.0
# A lobe is a part of the PSF that has this share of its peak, and stands out of its noise.
_FAINTEST_LOBE = 0.012


@dataclass(frozen=True)
class Template:
    """A centred PSF, square and of odd size, that can be read at any offset. Lengths are in pixels.

    ``peak`` is its highest value, between the pixels too.
    """

    image: Array
    fwhm: float
    peak: float

    @classmethod
    def from_image(cls, image: Array, fwhm: float) -> "Template":
        """Return the template of a centred image."""
        spline = _oversampler(len(image), _oversampling(fwhm))
        places = np.linspace(0, len(image) - 1, spline.shape[1])[:, None]
        # The peak lies within a pixel of a bright one, so the rest need not be oversampled.
        rows, columns = (
            spline[:, np.abs(places - np.unique(pixels)).min(axis=1) <= 1]
            for pixels in np.nonzero(image >= (image.max() + image.min()) / 2)
        )
        return cls(image, fwhm, float(np.max(rows.T @ image @ columns)))

    def __getstate__(self) -> dict[str, Any]:
        # A checkpoint's key must not depend on what happens to be cached.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def factor(self) -> int:
        """The entries of `table` per pixel."""
        return _oversampling(self.fwhm)

    @cached_property
    def table(self) -> Array:
        """``image / peak``, oversampled with the quintic spline that PynPoint shifts by.

        It takes about 10 MB, so the channels of an IFS cube do without: see `stamp_planet`.
        """
        spline = _oversampler(len(self.image), self.factor)
        return spline.T @ (self.image / self.peak) @ spline

    @cached_property
    def coefficients(self) -> Array:
        """Those of that spline, with a margin for its six taps."""
        coefficients = ndimage.spline_filter(self.image / self.peak, 5, mode="mirror")
        return np.pad(coefficients, (2, 3), "reflect")

    @cached_property
    def lobes(self) -> float:
        """How many pixels further than an ordinary PSF this one reaches, as NIRCam's does."""
        return max(lobe_radius(self.image, self.fwhm) + (1 - _CORE_REACH) * self.fwhm, 0.0)

    @cached_property
    def kernel(self) -> Array:
        """The matched filter: the PSF out to its last lobe, with a soft edge and a peak of 1."""
        return self.tapered(_CORE_REACH * self.fwhm + self.lobes)

    def tapered(self, reach: float) -> Array:
        """Return the PSF with a peak of 1, faded out over the last FWHM before a radius."""
        middle = len(self.image) // 2
        own = slice(max(middle - int(reach), 0), middle + int(reach) + 1)
        taper = np.clip((reach - polar_grid(self.image.shape)[0]) / self.fwhm, 0, 1)
        return (taper * self.image / self.image.max())[own, own].astype(np.float32)

    def phases(self) -> Array:
        """Return the table as (factor + 1, factor + 1, y, x): whole images, one for each shift."""
        steps = np.arange(self.factor + 1)[:, None] + np.arange(0, len(self.table) - 1, self.factor)
        return self.table[steps[:, None, :, None], steps[:, None]]

    def read(self, dy: ArrayLike, dx: ArrayLike) -> Array:
        """Return the PSF, with a peak of 1, at offsets from its centre; zero beyond its edge."""
        y, x = np.broadcast_arrays(np.asarray(dy, dtype=float), np.asarray(dx, dtype=float))
        return _read(self.table, self.factor, y.flatten(), x.flatten()).reshape(y.shape)


def _oversampling(fwhm: float) -> int:
    return max(1, int(np.ceil(_SAMPLES_PER_FWHM / fwhm)))


@lru_cache(maxsize=16)
def _oversampler(size: int, factor: int) -> Array:
    """Return the matrix that reads a row of pixels ``factor`` times as finely."""
    fine = np.arange((size - 1) * factor + 1)[None] / factor
    rows = [ndimage.map_coordinates(row, fine, order=5, mode="mirror") for row in np.eye(size)]
    return np.array(rows)


@lru_cache(maxsize=16)
def _taps(factor: int) -> Array:
    """Return the (factor + 1, 6) weights of a quintic spline, at each step from pixel to pixel."""
    spline = BSpline.basis_element(np.arange(-3, 4))
    return spline(np.arange(factor + 1)[:, None] / factor - np.arange(-2, 4))


def lobe_light(image: Array, fwhm: float) -> tuple[Array, float]:
    """Return a PSF without single pixels and without its smooth halo, and its noise."""
    level = ndimage.median_filter(image, 3)
    noise = MAD_TO_SIGMA * np.median(np.abs(image - level))
    return level - ndimage.gaussian_filter(level, 2 * fwhm), float(noise)


def lobe_radius(image: Array, fwhm: float) -> float:
    """Return the separation of the outermost lobe of a centred PSF, in pixels."""
    level, noise = lobe_light(image, fwhm)
    # Diffraction is symmetric, unlike a second star.
    lit = np.minimum(level, level[::-1, ::-1]) > _FAINTEST_LOBE * image.max() + 4 * noise
    return float(polar_grid(image.shape)[0][lit].max(initial=0))


def wing_radius(image: Array) -> float:
    """Return how far out a centred PSF's light exceeds its noise, which is all that lies beyond.

    Diffraction is symmetric about the star and noise is not, so the two show in the image's even
    and odd parts.
    """
    even, odd = ((image + sign * image[::-1, ::-1]) ** 2 for sign in (1, -1))
    lit = by_ring(np.sum, even, width=2.0) > 4 * by_ring(np.sum, odd, width=2.0)
    radius = polar_grid(image.shape)[0]
    return float(radius[~lit].min(initial=radius.max()))


def stamp(
    frames: Array, template: Template, numbers: ArrayLike, x: Array, y: Array, flux: ArrayLike
) -> None:
    """Add ``flux`` times the PSF at each (x, y) to the frame with that number.

    The values are those of `Template.read`, but a whole image is quicker to shift than to look up.
    """
    arrays = np.broadcast_arrays(numbers, y, x, np.multiply(flux, template.peak))
    _stamp(frames, template.coefficients, _taps(template.factor), *(a.flatten() for a in arrays))


def stamp_planet(
    frames: Array,
    template: Template,
    parang: Array,
    separation: float,
    angle: float,
    flux: ArrayLike,
) -> None:
    """Add ``flux`` times the plain PSF, at a derotated position, to each of the ``frames``."""
    x, y = to_xy(separation, angle - parang, frames.shape[1:])
    stamp(frames, template, np.arange(len(frames)), x, y, flux)


@compiled(inline="always")
def read_table(table: Array, factor: int, dy: float, dx: float) -> float:
    """Interpolate a `Template`'s table at one offset."""
    last = table.shape[0] - 1
    y, x = dy * factor + last / 2, dx * factor + last / 2
    if not (0 <= y < last and 0 <= x < last):
        return 0.0
    i, j = int(y), int(x)
    v, u = y - i, x - j
    top = table[i, j] + u * (table[i, j + 1] - table[i, j])
    bottom = table[i + 1, j] + u * (table[i + 1, j + 1] - table[i + 1, j])
    return top + v * (bottom - top)


@compiled()
def _read(table: Array, factor: int, dy: Array, dx: Array) -> Array:
    values = np.empty(len(dy))
    for k in range(len(dy)):
        values[k] = read_table(table, factor, dy[k], dx[k])
    return values


@compiled(inline="always")
def phase_of(place: float, size: int, factor: int) -> tuple[int, int, float]:
    """Return the first pixel that a PSF at a place covers, its entry in the table, and a fraction.

    The other pixels lie whole multiples of ``factor`` entries further on, at the same fraction.
    """
    first = -int(np.floor(size / 2 - place))
    offset = (size / 2 - place + first) * factor
    entry = min(int(offset), factor - 1)
    return first, entry, offset - entry


@compiled(fastmath={"contract"})
def _stamp(
    frames: Array, coefficients: Array, taps: Array, bins: Array, y: Array, x: Array, peaks: Array
) -> None:
    size, factor = len(coefficients) - 6, len(taps) - 1
    line = np.empty(len(coefficients))
    for t in range(len(bins)):
        top, row, v = phase_of(y[t], size, factor)
        left, column, u = phase_of(x[t], size, factor)
        down = peaks[t] * ((1 - v) * taps[row] + v * taps[row + 1])
        across = (1 - u) * taps[column] + u * taps[column + 1]
        first, last = max(left, 0), min(left + size, frames.shape[2])
        if first >= last:
            continue
        for i in range(max(top, 0), min(top + size, frames.shape[1])):
            rows, out = coefficients[i - top :], frames[bins[t], i, first:last]
            for j in range(len(line)):
                line[j] = _six(rows[:, j], down, 0)
            part = line[first - left :]
            for j in range(len(out)):
                out[j] += _six(part, across, j)


@compiled(inline="always")
def _six(values: Array, weights: Array, first: int) -> float:
    total = 0.0
    for k in range(6):
        total += weights[k] * values[np.uint64(first + k)]
    return total
