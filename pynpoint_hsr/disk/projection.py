"""The linear map A from the sky to the samples: blur by the PSF, and turn with the field.

A *sky* is the Fourier transform of a north-up image of flux, on a square grid round the star that
is just fine enough for the PSF. A *view* is the blurred sky in a frame's orientation. The views at
a few angles give every sample by interpolation, so a long sequence costs no more than a short one.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage
from scipy.interpolate import CubicSpline

from ..core.compiling import compiled
from ..core.geometry import polar_grid
from ..core.types import Array, Shape
from ..sky.imaging import Imaging

#: Pixels per FWHM of the sky's grid, and of the samples'. A PSF has no finer structure.
SAMPLING = 2.4
# In FWHM: how far the sky reaches beyond the frames, whose edge its light is blurred into.
_MARGIN = 1.0
# In FWHM: the field's edge moves by at most this much from one view to the next.
_VIEW_STEP = 0.5
# The PSF is fixed to the detector, so on the sky it turns. At each angle it is a sum of a few
# shapes: as many as leave out less than the first share of it, and at most the second number.
_PSF_ACCURACY, _MOST_SHAPES = 0.003, 8
# A smooth map is averaged along a path in so many steps.
_PATH_STEPS = 16
_HALF = np.float32(0.5)


@dataclass(frozen=True)
class SkyGrid:
    """``side`` pixels of ``step`` frame pixels each, padded to ``padded`` for the transforms."""

    side: int
    padded: int
    step: float
    fwhm: float

    @classmethod
    def design(cls, radius: float, fwhm: float, reach: float) -> "SkyGrid":
        """Return the grid for frames of a radius, and a PSF of a reach. Lengths are in pixels."""
        step = max(fwhm / SAMPLING, 1.0)
        side = 2 * int(np.ceil((radius + _MARGIN * fwhm) / step)) + 3
        padded = fft.next_fast_len(side + int(min(reach, radius) / step), real=True)
        return cls(side, padded, step, fwhm / step)

    @property
    def frequencies(self) -> tuple[Array, Array]:
        """Those of y and x, in cycles per pixel of this grid. They broadcast to a sky's shape."""
        return fft.fftfreq(self.padded)[:, None], fft.rfftfreq(self.padded)[None]

    @cached_property
    def radii(self) -> Array:
        """The separation of each of the grid's pixels, in those."""
        return polar_grid((self.side, self.side))[0]

    @property
    def spline_blur(self) -> Array:
        """The factor by which reading an image with a quadratic spline blurs its sky."""
        down, across = (0.75 + 0.25 * np.cos(2 * np.pi * own) for own in self.frequencies)
        return down * across

    def gaussian(self, sigma: float) -> Array:
        """Return the factor that blurs a sky by a Gaussian, whose σ is in FWHM."""
        down, across = self.frequencies
        squares = (down**2 + across**2) * (sigma * self.fwhm) ** 2
        return np.exp(-2 * np.pi**2 * squares).astype(np.float32)

    def transform(self, images: Array) -> Array:
        """Return the skies of (..., side, side)."""
        return fft.rfft2(images, (self.padded, self.padded))

    def back(self, skies: Array) -> Array:
        """Return skies as (..., side, side)."""
        return fft.irfft2(skies, (self.padded, self.padded))[..., : self.side, : self.side]

    def sky_of(self, image: Array, origin: float | None = None) -> Array:
        """Return the sky of a centred image in frame pixels. A filter has its ``origin`` at 0."""
        down, across = _waves(self, image.shape, origin)
        return down.conj().T @ (image.astype(np.float32) @ across.conj())

    def image_of(self, sky: Array, shape: Shape) -> Array:
        """Return a sky as a centred image in frame pixels, with the same flux."""
        down, across = _waves(self, shape, None)
        twice = np.where(2 * self.frequencies[1] % 1 == 0, 1, 2)  # for the negative frequencies
        return (down @ (sky * twice) @ across.T).real / (self.padded * self.step) ** 2


@lru_cache(maxsize=4)
def _waves(grid: SkyGrid, shape: tuple[int, ...], origin: float | None) -> list[Array]:
    """Return, for y and for x, each of the grid's waves at the pixels of a centred image."""
    origin = (grid.side - 1) / 2 if origin is None else origin
    places = (origin + (np.arange(n) - (n - 1) / 2) / grid.step for n in shape)
    pairs = zip(places, grid.frequencies, strict=True)
    return [np.exp(2j * np.pi * np.outer(own, waves)).astype(np.complex64) for own, waves in pairs]


class Projection:
    """A = M V. `views` is V, `sky_from` its transpose, and ``mixing`` the (samples, views) M.

    The samples are ``coarse`` images, as `Grid.down` makes them, of the frames that ``imaging``
    describes, and so are the views. A sky is in the frames' units, and blurred by a PSF of flux 1.
    """

    def __init__(self, grid: SkyGrid, coarse: Shape, imaging: Imaging) -> None:
        self.grid, shape, psf = grid, imaging.shape, imaging.template.image
        self.angles, self.mixing = _view_angles(imaging, min(shape) / 2 / grid.step / grid.fwhm)
        self._shares, shapes = _turning_psf(psf, self.angles)
        psfs = np.array([grid.sky_of(own, origin=0) for own in shapes])
        #: The transfer function of the PSF, as it blurs the derotated frames.
        self.blur = np.tensordot(self._shares.mean(axis=0), psfs, 1)
        sizes = np.divide(shape, coarse)
        pairs = zip(coarse, sizes / grid.step, strict=True)
        places = ((np.arange(n) - (n - 1) / 2) * size for n, size in pairs)
        self._y, self._x = (own.astype(np.float32) for own in places)
        #: The samples' width, in pixels of the sky's grid.
        self.width = shape[1] / grid.step
        gain = np.sqrt(sizes.prod()) / grid.step**2
        self._transfers = (psfs * gain / grid.spline_blur).astype(np.complex64)

    def views(self, sky: Array) -> Array:
        """Return the (views, y, x) of a sky."""
        blurred = self.grid.back(sky * self._transfers).astype(np.float32)
        views = np.zeros((len(self.angles), len(self._y), len(self._x)), dtype=np.float32)
        _turn(np.tensordot(self._shares, blurred, 1), views, self._y, self._x, self.angles, False)
        return views

    def sky_from(self, views: Array) -> Array:
        """Return the sky whose product with any image is that of ``views`` with the image's."""
        images = np.zeros((len(views), self.grid.side, self.grid.side), dtype=np.float32)
        views = np.ascontiguousarray(views, dtype=np.float32)
        _turn(images, views, self._y, self._x, self.angles, True)
        images = np.tensordot(self._shares.T, images, 1)
        return np.sum(self.grid.transform(images) * self._transfers.conj(), axis=0)

    def derotated_mean(self, image: Array) -> Array:
        """Return the mean of a coarse image along each sky pixel's path, with 0 beyond its edge."""
        angles = np.quantile(self.angles, (np.arange(_PATH_STEPS) + 0.5) / _PATH_STEPS)
        images = np.zeros((_PATH_STEPS, self.grid.side, self.grid.side), dtype=np.float32)
        views = np.repeat(image[None], _PATH_STEPS, axis=0).astype(np.float32)
        _turn(images, views, self._y, self._x, angles, True)
        return images.mean(axis=0) * (self._y[1] - self._y[0]) * (self._x[1] - self._x[0])

    def samples(self, sky: Array) -> Array:
        """Return what a sky adds to the samples."""
        return np.tensordot(self.mixing, self.views(sky), 1)


def _turning_psf(psf: Array, angles: Array) -> tuple[Array, Array]:
    """Return (angles, shapes) shares and (shapes, y, x), whose product is the PSF on the sky."""
    turned = np.array([ndimage.rotate(psf, -own, reshape=False) for own in np.degrees(angles)])
    turned = turned.reshape(len(angles), -1) / turned.sum(axis=(1, 2))[:, None]
    powers, shares = np.linalg.eigh(turned @ turned.T)
    needed = int(np.sum(np.cumsum(powers) > _PSF_ACCURACY**2 * powers.sum()))
    shares = shares[:, -min(needed, _MOST_SHAPES) :]
    return shares.astype(np.float32), (shares.T @ turned).reshape(-1, *psf.shape)


def _view_angles(imaging: Imaging, radius_in_fwhm: float) -> tuple[Array, Array]:
    """Return the views' angles in radians, and the matrix that gives the samples from the views."""
    turns, shares = imaging.streaks(radius_in_fwhm, smear=0.0)
    angles, index = np.unique(np.radians(turns).ravel(), return_inverse=True)
    if (count := max(int(np.ptp(angles) * radius_in_fwhm / _VIEW_STEP) + 2, 4)) < len(angles):
        knots = np.linspace(angles[0], angles[-1], count)
        angles, weights = knots, CubicSpline(knots, np.eye(count))(angles)
    else:
        weights = np.eye(len(angles))
    mixing = np.zeros((len(imaging.parang), len(angles)), dtype=np.float32)
    mixing[imaging.weights > 0] = np.einsum(
        "ts,tsv->tv", shares, weights[index.reshape(turns.shape)]
    )
    return angles, mixing


@compiled(inline="always")
def _spline(place: np.float32) -> tuple[np.float32, np.float32, np.float32]:
    """Return the quadratic spline's weights of the pixels 0, 1 and 2, for a place near 1."""
    first, last = _HALF * (place - np.float32(1.5)) ** 2, _HALF * (place - _HALF) ** 2
    return first, np.float32(1) - first - last, last


@compiled(fastmath=True)
def _turn(images: Array, views: Array, y: Array, x: Array, angles: Array, back: bool) -> None:
    """Read each view from its own image, or with ``back`` add it to that image."""
    middle = np.float32((images.shape[1] - 1) / 2)
    for t in range(len(angles)):
        cos, sin, image = np.float32(np.cos(angles[t])), np.float32(np.sin(angles[t])), images[t]
        for i in range(len(y)):
            for j in range(len(x)):
                if x[j] ** 2 + y[i] ** 2 > (middle - 1) ** 2:
                    continue
                u, v = x[j] * cos - y[i] * sin + middle, x[j] * sin + y[i] * cos + middle
                left, top = np.uint32(u - _HALF), np.uint32(v - _HALF)
                across, down = _spline(u - np.float32(left)), _spline(v - np.float32(top))
                value = views[t, i, j]
                for p in range(3):
                    for q in range(3):
                        row, column = top + np.uint32(p), left + np.uint32(q)
                        if back:
                            image[row, column] += value * down[p] * across[q]
                        else:
                            value += image[row, column] * down[p] * across[q]
                if not back:
                    views[t, i, j] = value
