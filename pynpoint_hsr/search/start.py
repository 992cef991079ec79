"""Put a search together from prepared frames."""

from dataclasses import replace

import numpy as np

from ..core.few import ENOUGH_SAMPLES, FEW_FRAMES
from ..core.geometry import polar_grid
from ..core.profiles import by_ring
from ..core.types import Array
from ..frames.frames import Frames
from ..frames.preparation import Preparation
from ..matching.significance import robust_noise
from ..noise.library import TargetAlone, with_share
from ..noise.speckles import learn_noise
from ..parallel.execution import SERIAL, Execution, locally
from .passes import Pass
from .psf_misfit import remove_misfit
from .samples import SPECKLE_RADIUS, take_samples
from .search import Search
from .seeing import remove_seeing

# This many of the brightest sources show how the PSF changes. That is for speed and memory alone.
_MOST_SOURCES_FOR_PSF = 5
# A library is put to the test from this separation out to where speckles rule,
_TESTED_FROM_FWHM = 1.5
# with predictors up to this far beyond.
_MARGIN_IN_FWHM = 2.5
# The gains in magnitudes at which a library has its least share, and all. In between, a sum of the
# two models was deeper than either on the simulated nights of benchmarks/library.py.
_GAINS = (-0.1, 0.35)
# The null check follows the references, so they keep a share. It is small enough for a foreign star
# to cost under 0.05 mag on the nights of benchmarks/library.py.
_LEAST_SHARE = 0.05
# In that test the statistic is clipped at this many times its noise, against planets. By judgement.
_CLIP = 3.0
# A peak of this S/N is a source, and shows the gain too. Noise reaches about 4.
_SOURCE_FROM = 7.0


def search_of(preparation: Preparation, prepared: Frames, execution: Execution) -> Search:
    """Return `start_search` for the frames of a `Dataset`, which keeps it for the next call.

    So the search, the photometry and the contrast curve share one noise model.
    """
    if prepared.disk is not None:  # The disk that was subtracted depends on the sources given.
        return start_search(prepared, execution)
    plan, memory = preparation.plan, preparation.memory
    search = memory.once(
        ("search", plan.key, plan.settings.max_correlation),
        lambda: replace(start_search(prepared, execution), execution=SERIAL),
    )
    return replace(search, execution=execution)


def start_search(frames: Frames, execution: Execution) -> Search:
    """Take the samples less the sources known so far, and set up the model of their noise."""
    samples, paths = take_samples(frames.without_sky(), execution)
    sky = frames.sky
    brightest = sorted(filter(paths.tests, sky.sources), key=lambda source: -source.flux)
    # A few samples cannot tell a source's departures from the star's pattern, and what is left of a
    # disk would pass for them.
    if brightest and len(paths.own_parang) >= FEW_FRAMES and frames.disk is None:
        paths, sky = remove_seeing(samples.images, paths, sky, brightest[:_MOST_SOURCES_FOR_PSF])
        remove_misfit(samples.images, paths, sky, brightest[0])
    model = learn_noise(samples, execution)
    search = Search(samples, samples.images, model, paths, execution, frames.disk, sky=sky)
    share = _library_share(search)
    model = with_share(model, share, samples, execution)
    return replace(search, noise_model=model, library_share=share)


def _library_share(search: Search) -> float:
    """Return how far to rely on the references, from the depth that they add near the star."""
    stars = search.samples.stars
    if not stars.any() or np.sum(stars == 0) < ENOUGH_SAMPLES:
        return 1.0
    if not search.samples.planets_move:
        return 1.0  # The target alone shows little.
    near = replace(search, execution=locally(search.execution))
    near = near.within(SPECKLE_RADIUS * search.fwhm, _MARGIN_IN_FWHM)
    radius = polar_grid(near.shape)[0] / near.fwhm
    where = near.paths.covered & (radius > _TESTED_FROM_FWHM) & (radius < SPECKLE_RADIUS)
    if not where.any():
        return 1.0
    near = replace(near, paths=replace(near.paths, field=where))
    alone = replace(near, noise_model=TargetAlone(near.samples, near.execution))
    (limits_alone, peak_alone), (limits, peak) = _tested(alone, where), _tested(near, where)
    gains = 2.5 * np.log10(limits_alone / limits)
    if not (known := np.isfinite(gains)).any():
        return 1.0
    gain = np.average(gains[known], weights=1 / radius[where][known])
    if peak > _SOURCE_FROM:  # What ADI subtracts of a bright galaxy would count in its favour.
        gain = max(gain, 2.5 * np.log10(peak / max(peak_alone, 1.0)))
    return float(np.interp(gain, _GAINS, (_LEAST_SHARE, 1)))


def _tested(search: Search, where: Array) -> tuple[Array, float]:
    """Return the flux that equals the noise at each position of a mask, and the highest S/N."""
    matched = search.match(search.images)
    both = search, replace(search, paths=search.paths.with_other_sign(0.0))
    maps = np.array([own.statistic(matched.images, matched.variance, where) for own in both])
    rough = robust_noise(maps[0], where, search.fwhm)
    squares = np.mean(np.minimum(np.abs(maps), _CLIP * rough) ** 2, axis=0)
    noise = np.sqrt(by_ring(np.mean, squares, where, width=search.fwhm / 2))
    limits = noise / Pass(search, matched).per_flux
    return limits[where], float(np.fmax.reduce(maps[0] / rough, axis=None))
