"""Test the sign of the angles on extended light, which the wrong one smears or erases."""

from dataclasses import replace

import numpy as np

from ..disk.prior import BESIDE_PLANETS
from ..disk.reconstruction import Reconstruction, reconstruct
from ..disk.scene import Scene
from ..frames.registration import notify_wrong_sign
from ..matching.paths import Paths
from ..noise.interface import Samples

_ROUGH = replace(BESIDE_PLANETS, rounds=1, steps=16)
# The negated angles' log-likelihood must be higher by this factor and this difference. Without a
# disk, the two differed by up to half of that.
_FACTOR, _DIFFERENCE = 1.05, 45.0


def warn_of_disk_sign(scene: Scene, samples: Samples, paths: Paths, extra_rot: float) -> None:
    """Warn if a rough fit of the sky in the samples' ``scene`` is better with negated angles."""
    if not np.ptp(paths.parang):
        return
    scenes = scene, Scene(samples, paths.with_other_sign(extra_rot))
    given, negated = (reconstruct(own, _ROUGH) for own in scenes)
    if _gain(negated) <= _gain(given):
        return
    # At first any mismatch of the references passes for sky. So both fit again, in the same noise.
    noise = (given.residual + negated.residual) / 2
    own, other = (_gain(reconstruct(one, _ROUGH, noise=noise)) for one in scenes)
    if other > _FACTOR * own + _DIFFERENCE:
        notify_wrong_sign(
            f"they fit the sky's light better, with a log-likelihood of {other:.0f} against "
            f"{own:.0f}"
        )


def _gain(found: Reconstruction) -> float:
    return found.likelihood.log_ratio(found.atoms.sky(found.fluxes))
