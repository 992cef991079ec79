"""Take out how a very bright source departs from its model in each sample.

No real source is exactly the PSF on its path. It jitters and swells with the seeing, and circles if
the centre is a little off. A hundredth of a binary outshines a planet, and the noise model would
carry it to the other side of the star. So each sample gets a gain, a shift, a shape and a halo of
its own for such a source. The mean gain and shift mend its flux and its position.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.geometry import polar_grid, to_xy
from ..core.quantiles import MAD_TO_SIGMA, thinned
from ..core.types import Array
from ..frames.frames import ENOUGH_FRAMES
from ..matching.paths import Paths
from ..sky.source import Sky, Source

# The fit also takes some speckles, which then no longer predict their twins. So it is made only for
# a source whose peak is this many times the samples' scatter round its ring.
_FROM_SCATTERS = 50.0
# It reaches this far beyond the PSF's lobes, or as far as the source's wings exceed that scatter.
_REACH_IN_FWHM = 3.0
# A source whose mean shape departs by more than this share of its power is no point source.
_MOST_OF_SHAPE = 0.02
# One whose flux changes by more than this share, rms, is left for the verdicts to judge.
_MOST_OF_GAIN = 0.3
# The σ of the blur that stands for the halo into which bad seeing scatters a source's light.
_HALO_IN_FWHM = 2.0
# The step of the numerical derivatives.
_STEP_IN_FWHM = 0.05
# The star's pattern holds a part of the departures, so the two are fitted in turns, this often.
_ROUNDS = 8
# The scatter is measured in at most this many samples.
_SCATTER_SAMPLES = 12
# Among the terms that `_terms` returns, the source's light is at this index. It fits a gain.
_GAIN = 0
# Its slopes in y and x are here, and fit a shift.
_SHIFT = slice(1, 3)
# Its three curvatures are here, and fit a change of shape. The halo comes last.
_SHAPE = slice(3, 6)


def remove_flicker(images: Array, paths: Paths, sky: Sky) -> Sky:
    """Subtract the departures, in place, from samples less a sky, and return that sky mended."""
    if len(paths.own_parang) < ENOUGH_FRAMES:  # A few cannot tell them from the star's pattern.
        return sky
    own = np.flatnonzero(paths.shows_sky)
    flawless = replace(paths.without_losses(), usable=np.ones(paths.shape, dtype=bool))
    sources = list(sky.sources)
    for number, source in enumerate(sky.sources):
        ring = (paths.distance_from_rings([source]) < paths.fwhm) & paths.usable
        if not ring.any():
            continue
        scatter = MAD_TO_SIGMA * np.median(np.abs(images[thinned(own, _SCATTER_SAMPLES)][:, ring]))
        if (peak := source.flux / paths.unit_flux) < _FROM_SCATTERS * scatter:
            continue
        psf = paths.template.image
        wings = polar_grid(psf.shape)[0][peak * psf / psf.max() > scatter].max()
        near = paths.distance([source]) < max(_REACH_IN_FWHM * paths.fwhm, wings)
        for box in ndimage.find_objects(near.astype(np.uint8)):
            terms = _terms(flawless, source, (own, *box)) * paths.usable[box]
            if len(paths.lost):
                terms *= ~paths.wholly_lost()[own, None, *box]
            amounts, power = _departures(terms, images[own, *box])
            sources[number] = _mended(source, paths, amounts, power)
            images[own, *box] -= np.einsum("tk,tkyx->tyx", amounts, terms).astype(images.dtype)
    return replace(sky, sources=tuple(sources))


def _terms(paths: Paths, source: Source, part: tuple) -> Array:
    """Return the (samples, terms, y, x) terms in a part of the samples."""

    def light(dy: float, dx: float) -> Array:
        shifts = np.tile([dy, dx], (len(paths.parang), 1)) * _STEP_IN_FWHM * paths.fwhm
        return paths.render([source], shifts).reshape(-1, *paths.shape)[part]

    middle, up, down, right, left = (light(*s) for s in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)))
    across = light(1, 1) + light(-1, -1) - up - down - right - left + 2 * middle
    curvatures = np.array([up + down - 2 * middle, right + left - 2 * middle, across])
    slopes = np.array([up - down, right - left]) / 2
    halo = ndimage.gaussian_filter(middle, _HALO_IN_FWHM * paths.fwhm, mode="constant", axes=(1, 2))
    return np.stack([middle, *slopes / _STEP_IN_FWHM, *curvatures / _STEP_IN_FWHM**2, halo], axis=1)


def _mended(source: Source, paths: Paths, amounts: Array, power: Array) -> Source:
    """Return a source with the mean of its gains and of its shifts on the sky."""
    x, y = to_xy(1.0, source.angle - paths.own_parang, (1, 1))
    outward = np.tile(y + 1j * x, len(paths.channels))
    shift = paths.fwhm * np.average(amounts[:, _SHIFT] @ (1, 1j) / outward, weights=power)
    gain = np.average(amounts[:, _GAIN], weights=power)
    return source.moved(np.array([shift.real, -shift.imag]))._replace(flux=source.flux * (1 + gain))


def _departures(terms: Array, images: Array) -> tuple[Array, Array]:
    """Return the (samples, terms) amounts, and the source's power in each sample."""
    design, data = terms.reshape(*terms.shape[:2], -1), images.reshape(len(images), -1, 1)
    gram = (design @ design.swapaxes(1, 2)).astype(float)
    inverse, fitted = np.linalg.pinv(gram, 1e-6, hermitian=True), np.zeros_like(data)
    for _ in range(_ROUNDS):
        amounts = inverse @ (design @ (data - (data - fitted).mean(axis=0)))
        fitted = design.swapaxes(1, 2) @ amounts.astype(design.dtype)
    amounts, power = amounts[..., 0], gram[:, _GAIN, _GAIN] + 1e-300
    shape = np.average(amounts[:, _SHAPE], axis=0, weights=power)
    is_point = shape @ gram[:, _SHAPE, _SHAPE].sum(axis=0) @ shape < _MOST_OF_SHAPE * power.sum()
    is_steady = np.std(amounts[:, _GAIN]) < _MOST_OF_GAIN
    return amounts * (is_point and is_steady), power
