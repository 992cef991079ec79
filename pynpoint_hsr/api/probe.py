"""The significance that the blind search would give to a fake planet, at a part of its cost."""

import numpy as np
from scipy import ndimage

from ..kernels.geometry import to_xy
from ..kernels.significance import gaussian_sigma
from ..kernels.types import Array
from .execution import SERIAL, Execution, one_blas_thread
from .observation import Observation
from .sources import LINEAR_UP_TO, Survey, require_tests, survey
from .statistic import Search, Source

# Neighbours on a spiral with this turn, in degrees, lie far apart and never mirror each other.
_GOLDEN_ANGLE = 137.5


class Probe:
    """One blind search of an observation, against which fake planets are then tested.

    Prepare the observation with `prepare_search`, so that it has the search's defaults. A probe
    can be the shared argument of `run_jobs`: it pickles, and `sigma` changes nothing in it.

    Attributes
    ----------
    sources
        What the blind search found and subtracted, so that it does not count as noise.
    """

    @one_blas_thread()
    def __init__(self, observation: Observation, execution: Execution | None = None) -> None:
        search = Search(observation, execution)
        found = survey(search, label="Blind search")
        require_tests(found.sigma)
        self.sources = found.sources
        self._search = search.variant(found.frames, search.parang, SERIAL)
        self._scales = found.filtered.scales
        self._noise, self._dof = found.noise, found.dof
        self._radii, self._log_flux = _flux_at_noise(search, found)

    def typical_flux(self, separation: float) -> float:
        """Return a flux that gives some 4 to 6σ at a separation: the start for finding a limit."""
        return LINEAR_UP_TO * float(np.exp(np.interp(separation, self._radii, self._log_flux)))

    @one_blas_thread()
    def sigma(self, separation: float, angle: float, flux: float) -> float:
        """Return the σ at the place of a planet added as by `Observation.with_planet`.

        The regression is learnt anew, with the planet in the frames, but only along its path. The
        result is NaN where the search has no test.
        """
        gain = max(flux / self.typical_flux(separation), 1.0)
        search, planet = self._search, [Source(separation, angle, flux / gain)]
        x, y = (np.atleast_1d(value) for value in to_xy(separation, angle, search.shape))
        noise, dof = (_read(image, x, y) for image in (self._noise, self._dof))
        if np.isnan(noise[0]):
            return np.nan
        frames = search.frames + search.model(planet)
        filtered = search.filter(frames, tiles=search.tiles_along(planet), scales=self._scales)
        statistic = search.statistic_at(filtered.frames, filtered.variance, x, y)
        return float(gaussian_sigma(gain * statistic / noise, dof)[0])


def _flux_at_noise(search: Search, found: Survey) -> tuple[Array, Array]:
    """Return separations, and the log of the flux at which the filter's output equals the noise."""
    tested = np.unique(search.radius[np.isfinite(found.noise)])
    steps = np.arange(tested[0], tested[-1] + 1e-9, search.fwhm)
    radii = tested[np.minimum(np.searchsorted(tested, steps), len(tested) - 1)]
    angles = _GOLDEN_ANGLE * np.arange(len(radii)) % 360
    x, y = to_xy(radii, angles, search.shape)
    # Fluxes that follow the frames' scatter keep the inner sources from drowning the outer ones.
    flat = found.filtered.scales.flat
    rings = [np.abs(search.radius - radius) < 1 for radius in radii]
    scatter = [1 / flat[ring].max() for ring in rings]
    fluxes = np.array(scatter) * search.unit / search.observation.template.peak
    model = search.model(map(Source, radii, angles, fluxes))
    filtered = search.filter(found.frames, model=model, scales=found.filtered.scales)
    assert filtered.model is not None
    response = search.statistic_at(filtered.model, filtered.variance, x, y)
    noise = [np.nanmedian(found.noise[ring]) for ring in rings]
    known = response > 0
    return radii[known], np.log((fluxes * noise)[known] / response[known])


def _read(image: Array, x: Array, y: Array) -> Array:
    """Interpolate linearly among the finite pixels; NaN where they have under half the weight."""
    total, share = (
        ndimage.map_coordinates(values, [y, x], order=1, mode="grid-constant")
        for values in (np.nan_to_num(image), np.isfinite(image).astype(float))
    )
    return total / np.where(share >= 0.5, share, np.nan)
