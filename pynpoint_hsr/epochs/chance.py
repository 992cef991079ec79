"""The chance that noise reaches a σ anywhere in the whole search, from null searches."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..core.types import Array
from ..parallel.execution import Execution, Result, locally, run_jobs
from .scan import Scan
from .stack import Stack, score_as_sigma

# The noise of speckles is a little skewed towards bright, so its tail falls more slowly than a
# Gaussian's. Without this margin, 1,500 sets of simulated nights reached chances of 10, 3 and 1 %
# 1.3, 1.4 and 1.8 times too often.
_MARGIN = 1.5


@dataclass(frozen=True)
class Nulls:
    """The (kinds, count) highest σ of null searches, whose tracks have so many ``dimensions``.

    In Gaussian noise the number of peaks above u falls as u^(dimensions − 1) · exp(−u² / 2) (Adler
    and Taylor 2007). The nulls give the factor before that, so a few dozen reach far into the tail.
    """

    peaks: Array
    dimensions: float

    @classmethod
    def of(cls, scan: Scan, stack: Stack, count: int, execution: Execution) -> "Nulls":
        """Search so many nulls of each kind.

        Turned maps keep whatever is not Gaussian in the noise, but only have the peaks that these
        maps happen to have. Scrambled ones have new peaks. The kind that is worse counts.
        """
        jobs = [(kind, seed) for kind in ("turned", "scrambled") for seed in range(count)]
        results = run_jobs(_null_search, (scan, stack), jobs, locally(execution), "Null searches")
        scores = np.reshape([result["score"] for result in results], (2, count))
        return cls(score_as_sigma(scores, len(stack.units)), scan.dimensions)

    def chance(self, sigma: float) -> float:
        """Return the chance that the highest peak of noise reaches ``sigma``."""
        tails = self._tail(self.peaks)
        # The lower half of the nulls lie where that law does not hold yet, and count only as lower.
        middle = np.median(tails, axis=1, keepdims=True)
        factor = np.max(np.sum(tails <= middle, axis=1) / np.minimum(tails, middle).sum(axis=1))
        # A heavier tail shows as several nulls that reach it. One alone may be chance.
        seen = (np.sum(self.peaks >= sigma) - 1) / self.peaks.size
        return float(max(-np.expm1(-_MARGIN * factor * self._tail(np.array(sigma))), seen))

    def level(self, chance: float) -> float:
        """Return the σ that has a chance."""
        if self.chance(0.0) <= chance:
            return 0.0
        return float(optimize.bisect(lambda u: self.chance(u) - chance, 0, 100, xtol=1e-4))

    def _tail(self, sigma: Array) -> Array:
        level = np.maximum(sigma, np.sqrt(self.dimensions - 1))  # It falls only from here on.
        return level ** (self.dimensions - 1) * np.exp(-(level**2) / 2)


def _null_search(shared: tuple[Scan, Stack], job: tuple[str, int]) -> Result:
    (scan, stack), (kind, seed) = shared, job
    rng = np.random.default_rng(seed)
    null = stack.turned(rng) if kind == "turned" else stack.scrambled(rng)
    return {"score": np.array(scan.best(null).score)}
