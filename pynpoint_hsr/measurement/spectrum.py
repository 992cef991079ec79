"""A companion's flux in each channel of an IFS cube, with the covariance of its errors."""

from dataclasses import replace

import numpy as np

from ..core.types import Array
from ..matching.fit import Equations
from ..noise.interface import Focus
from ..search.search import Matched, Search
from ..sky.source import Source
from .injections import free_angles
from .spectral_errors import spectral_covariance

# Noise is sampled on rings this far from the companion's,
_RING_OFFSETS_IN_FWHM = (-0.6, 0.0, 0.6)
# at this many angles.
_ANGLES = 96
# The filter must reach this many times as far from that ring as for one source.
_RING_WIDTH = 1.5
_MOST_STEPS = 4
# The throughput of a step is about 0.9. Under this, its measurement is taken to have failed.
_LEAST_THROUGHPUT = 0.5


def measure_spectrum(search: Search, start: Source) -> tuple[Source, Array]:
    """Return a companion with a free flux per channel, and the covariance of all unknowns."""
    paths, count = search.paths, len(search.paths.channels)
    (source,) = search.fit([start], own_spectra=True, fit_smear=False).sky.sources
    # The noise model learns what is left of the source. So the equations are set up again until
    # that is no more than the noise. The last unknown, the smear, is fitted already.
    for _ in range(_MOST_STEPS):
        equations, before = Equations(paths, [source], np.eye(count)), source
        matrix, response = equations.set_up(search.filter_for_fit([source]))
        inverse = np.linalg.pinv(matrix[0, :-1, 0, :-1])
        source = _improved(equations, inverse, response.images)
        equations, empty = replace(equations, sources=[source]), search.adding([source], -1)
        ring = Focus(paths.distance_from_rings([source]) / _RING_WIDTH, keep_flux=True)
        matched = empty.match(empty.images, focus=ring)
        covariance = _at_empty_places(empty, equations, inverse, matched)
        step = source.flux * paths.spectrum_of(source) - before.flux * paths.spectrum_of(before)
        if not step @ np.linalg.solve(covariance[:count, :count], step) > count:
            break
    throughput = _throughput(empty, equations, inverse, matched)
    return _improved(equations, inverse / throughput, matched.images), covariance / throughput**2


def _improved(equations: Equations, inverse: Array, images: Array) -> Source:
    step = inverse @ equations.sums(images)[0, :-1, 0]
    return equations.changed(np.append(step, 0)[None])[0]


def _at_empty_places(
    empty: Search, equations: Equations, inverse: Array, matched: Matched
) -> Array:
    """Return the covariance of one step of the fit, from its results round the source's ring."""
    (source,), fwhm = equations.sources, empty.fwhm
    radii = source.separation + fwhm * np.array(_RING_OFFSETS_IN_FWHM)
    angles = free_angles(source, [source, *empty.sky.sources], fwhm, _ANGLES, empty.paths.covered)
    places = np.reshape(np.broadcast_arrays(radii, angles[:, None]), (2, 1, -1))
    return spectral_covariance(
        (inverse @ equations.sums(matched.images, places)[0, :-1]).T, inverse
    )


def _throughput(empty: Search, equations: Equations, inverse: Array, before: Matched) -> float:
    """Return the share of a small error in a spectrum that one step of the fit finds.

    The noise model learns the rest, and so it does of the noise at the empty places. The finished
    fit makes up for that, and has larger errors than those places show.
    """
    (source,) = equations.sources
    signs = np.resize([1.0, -1.0, -1.0, 1.0, 1.0], len(inverse) - 2)  # of all spectral scales
    error = source._replace(flux=empty.faint_flux(source.separation, before), spectrum=tuple(signs))
    focus = Focus(empty.paths.distance([source]), keep_flux=True)
    lit, dark = (
        empty.match(empty.adding([error], side).images, focus=focus, like=before.filtered).images
        for side in (1, -1)
    )
    step = inverse @ equations.sums(lit - dark)[0, :-1, 0]
    share = float(np.mean(step[: len(signs)] * signs) / (2 * error.flux))
    return float(np.clip(share, _LEAST_THROUGHPUT, 1))
