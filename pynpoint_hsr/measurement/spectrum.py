"""A companion's flux in each channel of an IFS cube, with the covariance of its errors."""

from dataclasses import replace

import numpy as np

from ..core.geometry import polar_grid
from ..core.types import Array
from ..noise.interface import Focus
from ..psf.template import Source
from ..search.search import Matched, Search
from ..search.spectrum_fit import SpectrumEquations, left_sides, with_own_spectra
from .injections import free_angles
from .spectral_errors import spectral_covariance

# Noise is sampled on rings this many FWHM from the companion's, at this many angles.
_RING_OFFSETS, _ANGLES = (-0.6, 0.0, 0.6), 96
# The filter must reach this many times as far from that ring as for one source.
_RING_WIDTH = 1.5
_MOST_STEPS = 4
# The throughput of a step is about 0.9. Under this, its measurement is taken to have failed.
_LEAST_THROUGHPUT = 0.5


def measure_spectrum(search: Search, found: list[Source], i: int) -> tuple[Source, Array]:
    """Return companion ``i`` with a free flux per channel, and the covariance of all unknowns."""
    paths, count = search.paths, len(search.paths.channels)
    images = search.images - paths.signal(s for k, s in enumerate(found) if k != i and s.flux > 0)
    (source,) = with_own_spectra(search, images, [found[i]])
    # The noise model learns what is left of the source. So the equations are set up again until
    # that is no more than the noise.
    for _ in range(_MOST_STEPS):
        equations, before = SpectrumEquations(search, source, np.eye(count)), source
        (matrix,), matched = left_sides([equations], images - paths.signal([source]))
        source = equations.improved(matrix, matched)
        equations, residual = replace(equations, source=source), images - paths.signal([source])
        matched = search.match(residual, focus=_on_ring(search, source), like=matched.filtered)
        inverse = np.linalg.pinv(matrix)
        covariance = _at_empty_places(equations, inverse, matched, found)
        step = paths.fluxes_of(source) - paths.fluxes_of(before)
        if not step @ np.linalg.solve(covariance[:count, :count], step) > count:
            break
    throughput = _throughput(equations, inverse, residual, matched)
    return equations.improved(matrix * throughput, matched), covariance / throughput**2


def _on_ring(search: Search, source: Source) -> Focus:
    radius, zooms = polar_grid(search.shape)[0], search.paths.channels.zooms
    gap = np.abs(radius - np.clip(radius, *(source.separation * np.sort(zooms)[[0, -1]])))
    return Focus(gap / _RING_WIDTH, keep_flux=True)


def _at_empty_places(
    equations: SpectrumEquations, inverse: Array, matched: Matched, found: list[Source]
) -> Array:
    """Return the covariance of one step of the fit, from its results round the source's ring."""
    source, fwhm = equations.source, equations.search.fwhm
    radii = source.separation + fwhm * np.array(_RING_OFFSETS)
    places = np.broadcast_arrays(radii, free_angles(source, found, fwhm, _ANGLES)[:, None])
    noise = inverse @ equations.sums(matched.images, places[0].ravel(), places[1].ravel())
    return spectral_covariance(noise.T, inverse)


def _throughput(
    equations: SpectrumEquations, inverse: Array, residual: Array, before: Matched
) -> float:
    """Return the share of a small error in a spectrum that one step of the fit finds.

    The noise model learns the rest, and so it does of the noise at the empty places. The finished
    fit makes up for that, and has larger errors than those places show.
    """
    search, source = equations.search, equations.source
    signs = np.resize([1.0, -1.0, -1.0, 1.0, 1.0], len(equations.basis))  # of all spectral scales
    error = source._replace(
        flux=search.faint_flux(source.separation, before), spectrum=tuple(signs)
    )
    focus = Focus(search.paths.distance([source]), keep_flux=True)
    lit, dark = (
        search.match(
            residual + search.paths.signal([error]) * side, focus=focus, like=before.filtered
        )
        for side in (1, -1)
    )
    step = inverse @ equations.sums(lit.images - dark.images, *source[:2])[:, 0]
    share = float(np.mean(step[: len(signs)] * signs) / (2 * error.flux))
    return float(np.clip(share, _LEAST_THROUGHPUT, 1))
