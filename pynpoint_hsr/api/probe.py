"""The significance that the blind search would give to a fake planet, at a part of its cost."""

import numpy as np
from scipy import ndimage

from ..kernels.geometry import to_xy
from ..kernels.significance import gaussian_sigma
from ..kernels.types import Array
from .execution import SERIAL, Execution, one_blas_thread
from .observation import Observation
from .sources import survey
from .statistic import Search, Source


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
        self.sources = found.sources
        self._search = search.variant(found.frames, search.parang, SERIAL)
        self._scales = found.filtered.scales
        self._noise, self._dof = found.noise, found.dof

    @one_blas_thread()
    def sigma(self, separation: float, angle: float, flux: float) -> float:
        """Return the σ at the place of a planet added as by `Observation.with_planet`.

        The regression is learnt anew, with the planet in the frames, but only along its path. The
        result is NaN where the search has no test.
        """
        search, planet = self._search, [Source(separation, angle, flux)]
        x, y = (np.atleast_1d(value) for value in to_xy(separation, angle, search.shape))
        noise, dof = (_read(image, x, y) for image in (self._noise, self._dof))
        if np.isnan(noise[0]):
            return np.nan
        frames = search.frames + search.model(planet)
        filtered = search.filter(frames, tiles=search.tiles_along(planet), scales=self._scales)
        statistic = search.statistic_at(filtered.frames, filtered.variance, x, y)
        return float(gaussian_sigma(statistic / noise, dof)[0])


def _read(image: Array, x: Array, y: Array) -> Array:
    """Interpolate linearly among the finite pixels; NaN where they have under half the weight."""
    total, share = (
        ndimage.map_coordinates(values, [y, x], order=1, mode="grid-constant")
        for values in (np.nan_to_num(image), np.isfinite(image).astype(float))
    )
    return total / np.where(share >= 0.5, share, np.nan)
