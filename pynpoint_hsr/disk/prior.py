"""What the light of a disk is expected to be like, as a penalty on each atom's flux."""

from dataclasses import dataclass

import numpy as np

from ..core.profiles import by_ring
from ..core.types import Array
from .atoms import ROUND, Atoms

# The threshold of the round atoms is so many times as high, since speckles mimic the smallest.
_OF_ROUND_ATOMS = (1.8, 1.2, 1.1)
# An atom is expected to be as bright as the light round it, plus the first share of the disk's
# typical brightness. The second is the strength of that Gaussian prior.
_FAINT_LIGHT, _GAUSSIAN = 0.1, 3.0
# As an S/N: where next to no light has been found, the prior must not become infinitely strong.
_LEAST_EXPECTED = 0.02


@dataclass(frozen=True)
class Prior:
    """The settings of a reconstruction.

    Attributes
    ----------
    threshold, exponential
        The S/N from which an atom enters the image, and the strength of a prior for faint light.
    rounds, steps
        How often the noise is learnt, and the steps of the fit after each time.
    point_threshold
        The S/N from which a point source enters. None if the sky has none of those.
    """

    threshold: float
    exponential: float
    rounds: int = 6
    steps: int = 25
    point_threshold: float | None = None

    def penalties(
        self, fluxes: Array, atoms: Atoms, precision: Array, adi_only: bool
    ) -> tuple[Array, Array]:
        """Return each atom's linear and quadratic penalty, from the light that is known so far."""
        # The threshold would dim the light that has passed it, so there it falls with the S/N.
        fading = 1 / (1 + atoms.nearby(fluxes) * precision)
        threshold, ridge = self.threshold * fading, np.zeros(fluxes.shape, dtype=np.float32)
        light = atoms.overlaps(atoms.extended_sky(fluxes)).clip(0)
        if adi_only:  # Light that is the same all round a ring is no evidence of a disk there.
            light = np.array([(own - by_ring(np.min, own)).clip(0) for own in light])
        if light[0].any():
            # Without this, the image near the star would be as bright as the noise is there.
            snr_per_light = atoms.areas * precision
            typical = np.average(light[0], weights=(light[0] * snr_per_light[0]).astype(float) ** 2)
            expected = (light + _FAINT_LIGHT * typical) * snr_per_light
            expected = np.maximum(expected, _LEAST_EXPECTED)
            threshold, ridge = threshold + self.exponential / expected, _GAUSSIAN / expected**2
        threshold[: len(ROUND)] *= np.reshape(_OF_ROUND_ATOMS, (-1, 1, 1))
        if self.point_threshold is not None:
            threshold[-1], ridge[-1] = self.point_threshold * fading[-1], 0
            threshold[0] = np.inf  # The smallest round atom would take a planet's light.
        return threshold, ridge.astype(np.float32)


def for_an_image(adi_only: bool) -> Prior:
    """Return the prior that gives the best image.

    Its constants were chosen on twelve rings in real NACO and NIRCam frames and in simulated star
    hopping. ADI can afford a low threshold: what noise adds all round a ring is removed afterwards.
    """
    return Prior(0.8, 0.3) if adi_only else Prior(2.0, 0.5)


#: The prior before a search. Its high threshold keeps faint planets out of the extended light.
#: A planet on a disk takes many steps to get its light back from that.
BESIDE_PLANETS = Prior(3.0, 0.0, rounds=7, steps=40, point_threshold=2.5)
