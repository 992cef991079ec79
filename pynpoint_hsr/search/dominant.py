"""Find and fit a source that outshines the speckles of its ring, such as a binary.

If it moves little, the noise model learns it as the strongest speckle and filters it out. Plain
least squares on a few samples has no such fault. Its result is the start of the search's own fit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from ..core.geometry import polar_grid, to_polar, to_xy
from ..core.masks import smooth
from ..core.quantiles import thinned
from ..core.types import Array
from ..psf.template import Source
from ..sky.trajectories import match_psf
from .paths import Paths

# The values below were set on binaries injected into real and simulated frames. The part "binaries"
# of benchmarks/recovery.py checks them.

# At most so many samples of the target are used, and as many of the references. In under the second
# number a speckle can be dominant by chance, and the noise model learns too little to do harm.
_SAMPLES, _FEWEST = 12, 6
# A dominant source raises the variance of its pixels to the first number times their ring's
# median, and its fit explains the second number of the variance along its path.
_OVER_RING, _EXPLAINED = 15.0, 0.6
# In FWHM: the blur of that variance, the half width of that path, and the first step of the fit.
_BLUR, _PATH, _STEP = 0.4, 1.25, 0.3
# In FWHM: the Gaussian σ of a galaxy, 1.3 times as wide as the PSF, that must fit worse.
_EXTENDED = 0.35
_MOST_SOURCES = 3


def dominant_sources(paths: Paths, images: Array) -> list[Source]:
    """Return the dominant sources of the field, the strongest first."""
    found: list[Source] = []
    while len(found) < _MOST_SOURCES:
        if (source := PlainFit(paths, images, found).strongest(paths.field)) is None:
            break
        found.append(source)
    return found


class PlainFit:
    """Least squares on some ``images`` less ``known`` sources, with even noise round each ring."""

    def __init__(self, paths: Paths, images: Array, known: Sequence[Source] = ()) -> None:
        own, shape = paths.weights > 0, paths.field.shape
        some = np.concatenate([thinned(np.flatnonzero(part), _SAMPLES) for part in (own, ~own)])
        each = {name: getattr(paths, name)[some] for name in ("parang", "smear", "weights")}
        self._paths = replace(paths, **each)
        frames = images.reshape(-1, len(own), *shape)[:, some]
        frames -= self._paths.signal(known).reshape(frames.shape)
        self._data = self._less_mean(frames)
        variance = smooth(np.mean(self._data**2, axis=0), paths.usable, _BLUR * paths.fwhm)
        rings = np.rint(polar_grid(shape)[0]).astype(int)
        usual = np.zeros(rings.max() + 1)
        numbers = np.unique(rings[paths.usable])
        usual[numbers] = ndimage.median(variance[paths.usable], rings[paths.usable], numbers)
        valid = paths.usable & (usual[rings] > 0)
        self._weights = np.divide(1, usual[rings], out=np.zeros(shape), where=valid)
        self._stands_out = variance * self._weights > _OVER_RING

    def strongest(self, where: Array) -> Source | None:
        """Return the dominant source among the positions ``where``, if there is one."""
        paths, (y, x) = self._paths, np.nonzero(where)
        own = np.flatnonzero(paths.weights)
        if not (self._stands_out.any() and len(x) and len(own) >= _FEWEST):
            return None
        evened = (self._data * np.sqrt(self._weights)).astype(np.float32)
        matched = match_psf(evened, paths.template.kernel)
        sums = [paths.sums(matched, x, y, k, own) for k in range(len(paths.channels))]
        k = np.argmax(paths.shares @ sums)
        return self._near(self._unit_source(x[k], y[k]))

    def _near(self, start: Source) -> Source | None:
        """Return the dominant point source near a position, if there is one."""
        pixels = self._paths.distance([start]) < _PATH * self._paths.fwhm
        if not self._stands_out[pixels].any():
            return None
        left, source = self._best(start, pixels, 0.0)
        if left > 1 - _EXPLAINED:
            return None
        # What a point leaves of a galaxy would be learnt as noise, and the rest look like a point.
        left_by_galaxy = self._best(source, pixels, _EXTENDED * self._paths.fwhm)[0]
        return source if left < left_by_galaxy else None

    def _best(self, start: Source, pixels: Array, blur: float) -> tuple[float, Source]:
        """Return the share of the variance in ``pixels`` that the best source leaves, and that."""
        paths, shape, scale = self._paths, pixels.shape, np.sqrt(self._weights[pixels])
        data = (self._data[:, pixels] * scale).ravel()

        def fit(place: Array) -> tuple[float, Source]:
            source = self._unit_source(*place)
            signal = ndimage.gaussian_filter(paths.signal([source]), (0, blur, blur))[:, pixels]
            by_channel = signal.reshape(-1, len(paths.parang), len(scale))
            model = (self._less_mean(by_channel) * scale).ravel()
            factor = max(model @ data, 0) / max(model @ model, 1e-300)
            left = 1 - factor * (model @ data) / (data @ data)
            return float(left), source._replace(flux=float(factor * source.flux))

        first = np.array(to_xy(start.separation, start.angle, shape))
        simplex = first + _STEP * paths.fwhm * np.eye(3, 2)
        options = {"initial_simplex": simplex, "xatol": 0.01 * paths.fwhm, "fatol": 1e-3}
        best = optimize.minimize(lambda p: fit(p)[0], first, method="Nelder-Mead", options=options)
        return fit(best.x)

    def _unit_source(self, x: float, y: float) -> Source:
        separation, angle = to_polar(x, y, self._weights.shape)
        return Source(float(separation), float(angle), self._paths.unit_flux)

    @staticmethod
    def _less_mean(images: Array) -> Array:
        """Return (channels, samples, ...) less each channel's mean, as one axis of samples."""
        return (images - images.mean(axis=1, keepdims=True)).reshape(-1, *images.shape[2:])
