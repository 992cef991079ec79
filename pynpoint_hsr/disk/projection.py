"""The linear map A from the sky to the samples: blur by the PSF, and turn with the field.

A *sky* is the Fourier transform of a north-up image of flux, on a square grid round the star that
is just fine enough for the PSF. A *view* is the blurred sky in a frame's orientation. The views at
a few angles give every sample by interpolation, so a long sequence costs no more than a short one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.interpolate import CubicSpline

from ..core.compiling import compiled
from ..core.geometry import polar_grid
from ..core.types import Array, Shape

#: Pixels per FWHM of the sky's grid, and of the samples'. A PSF has no finer structure.
SAMPLING = 2.4
# In FWHM: how far the sky reaches beyond the frames, whose edge its light is blurred into.
_MARGIN = 1.0
# In FWHM: the field's edge moves by at most this much from one view to the next.
_VIEW_STEP = 0.5
# The PSF is fixed to the detector, so on the sky it turns. It gets at most so many orientations.
_ORIENTATIONS = 3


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

    @property
    def radii(self) -> Array:
        """The separation of each of the grid's pixels, in those."""
        return polar_grid((self.side, self.side))[0]

    def transform(self, images: Array) -> Array:
        """Return the skies of (..., side, side)."""
        return fft.rfft2(images, (self.padded, self.padded))

    def back(self, skies: Array) -> Array:
        """Return skies as (..., side, side)."""
        return fft.irfft2(skies, (self.padded, self.padded))[..., : self.side, : self.side]

    def sky_of(self, image: Array, origin: float | None = None) -> Array:
        """Return the sky of a centred image in frame pixels. A filter has its ``origin`` at 0."""
        down, across = self._waves(image.shape, origin)
        return (down.conj().T @ (image @ across.conj())).astype(np.complex64)

    def image_of(self, sky: Array, shape: Shape) -> Array:
        """Return a sky as a centred image in frame pixels, with the same flux."""
        down, across = self._waves(shape, None)
        twice = np.where(2 * self.frequencies[1] % 1 == 0, 1, 2)  # for the negative frequencies
        return (down @ (sky * twice) @ across.T).real / (self.padded * self.step) ** 2

    def _waves(self, shape: tuple[int, ...], origin: float | None) -> list[Array]:
        origin = (self.side - 1) / 2 if origin is None else origin
        places = (origin + (np.arange(n) - (n - 1) / 2) / self.step for n in shape)
        pairs = zip(places, self.frequencies, strict=True)
        return [np.exp(2j * np.pi * np.outer(own, waves)) for own, waves in pairs]


class Projection:
    """A = M V. `views` is V, `sky_from` its transpose, and ``mixing`` the (samples, views) M.

    ``parang`` is NaN for the samples that do not show the sky. They are ``coarse`` images of frames
    of a ``shape``, as `Grid.down` makes them, and so are the views.
    """

    def __init__(self, shape: Shape, coarse: Shape, psf: Array, fwhm: float, parang: Array) -> None:
        self.grid = grid = SkyGrid.design(min(shape) / 2, fwhm, len(psf) / 2)
        self._angles, self.mixing = _view_angles(parang, min(shape) / 2 / fwhm)
        count = len(self._angles)
        self._groups = np.argsort(np.argsort(self._angles)) * min(count, _ORIENTATIONS) // count
        turned = [
            ndimage.rotate(psf, -np.degrees(self._angles[self._groups == k].mean()), reshape=False)
            for k in range(self._groups.max() + 1)
        ]
        psfs = np.array([grid.sky_of(own / own.sum(), origin=0) for own in turned])
        #: The transfer function of the PSF, as it blurs the derotated frames.
        self.blur = psfs.mean(axis=0)
        sizes = np.divide(shape, coarse)
        pairs = zip(coarse, sizes / grid.step, strict=True)
        self._y, self._x = ((np.arange(n) - (n - 1) / 2) * size for n, size in pairs)
        # The views are read with a quadratic spline, whose own blur is undone here.
        down, across = (0.75 + 0.25 * np.cos(2 * np.pi * own) for own in grid.frequencies)
        gain = np.sqrt(sizes.prod()) / grid.step**2
        self._transfers = (psfs * gain / (down * across)).astype(np.complex64)

    def views(self, sky: Array) -> Array:
        """Return the (views, y, x) of a sky."""
        blurred = np.ascontiguousarray(self.grid.back(sky * self._transfers), dtype=np.float32)
        views = np.zeros((len(self._angles), len(self._y), len(self._x)), dtype=np.float32)
        _turn(blurred, views, self._y, self._x, self._angles, self._groups, False)
        return views

    def sky_from(self, views: Array) -> Array:
        """Return the sky whose product with any image is that of ``views`` with the image's."""
        images = np.zeros((len(self._transfers), self.grid.side, self.grid.side), dtype=np.float32)
        views = np.ascontiguousarray(views, dtype=np.float32)
        _turn(images, views, self._y, self._x, self._angles, self._groups, True)
        return np.sum(self.grid.transform(images) * self._transfers.conj(), axis=0)

    def samples(self, sky: Array) -> Array:
        """Return what a sky adds to the samples."""
        return np.tensordot(self.mixing, self.views(sky), 1)


def _view_angles(parang: Array, radius_in_fwhm: float) -> tuple[Array, Array]:
    """Return the views' angles in radians, and the matrix that gives the samples from the views."""
    shown = np.isfinite(parang)
    angles, index = np.unique(np.radians(parang[shown]), return_inverse=True)
    weights = np.eye(len(angles))
    if (count := max(int(np.ptp(angles) * radius_in_fwhm / _VIEW_STEP) + 2, 4)) < len(angles):
        knots = np.linspace(angles[0], angles[-1], count)
        angles, weights = knots, CubicSpline(knots, np.eye(count))(angles)
    mixing = np.zeros((len(parang), len(angles)), dtype=np.float32)
    mixing[shown] = weights[index]
    return angles, mixing


@compiled(inline="always")
def _spline(offset: float) -> tuple[float, float, float]:
    return 0.5 * (0.5 - offset) ** 2, 0.75 - offset * offset, 0.5 * (0.5 + offset) ** 2


@compiled(fastmath=True)
def _turn(
    images: Array, views: Array, y: Array, x: Array, angles: Array, groups: Array, back: bool
) -> None:
    """Read each view from its group's image, or with ``back`` add it to that image."""
    last = images.shape[1] - 1
    for t in range(len(angles)):
        cos, sin, image = np.cos(angles[t]), np.sin(angles[t]), images[groups[t]]
        for i in range(len(y)):
            for j in range(len(x)):
                u, v = x[j] * cos - y[i] * sin + last / 2, x[j] * sin + y[i] * cos + last / 2
                if not (1 <= u <= last - 1 and 1 <= v <= last - 1):
                    continue
                column, row = int(u + 0.5), int(v + 0.5)
                across, down, total = _spline(u - column), _spline(v - row), 0.0
                for p in range(3):
                    for q in range(3):
                        if back:
                            image[row + p - 1, column + q - 1] += (
                                views[t, i, j] * down[p] * across[q]
                            )
                        else:
                            total += image[row + p - 1, column + q - 1] * down[p] * across[q]
                if not back:
                    views[t, i, j] = total
