"""The fit of a sky that may far outshine the speckles' changes.

A reconstruction first learns its noise from frames that still hold the disk. In ADI such a bright
one would pass for that noise, and so never become significant. See "The method" in docs/disks.md.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.types import Array
from .prior import Prior
from .reconstruction import Reconstruction, reconstruct
from .scene import Scene

# One quick fit, as if the noise were white, in which any light may enter.
_GREEDY = Prior(0.0, 0.0, rounds=1, steps=40)
# That fit also takes speckles and faint planets, so it serves only if it leaves under this share of
# the samples' variance. Injected rings that were learnt as noise left under 0.03, and nights
# without a disk over 0.3.
_MOST_LEFT = 0.03
# Such a disk gets so many times the steps. With the usual number, planets beside injected rings
# read 0.2 to 0.5 mag too faint, since the disk had not yet given back their light.
_MORE_STEPS = 4


def reconstruct_any_brightness(
    scene: Scene, prior: Prior, points: Sequence[tuple[float, float]] = ()
) -> Reconstruction:
    """Return `reconstruct`, from a better start if the sky explains nearly all that changes."""
    noise = _noise_under_bright_sky(scene) if scene.adi_only else None
    if noise is not None:
        prior = replace(prior, steps=_MORE_STEPS * prior.steps)
    return reconstruct(scene, prior, points=points, noise=noise)


def _noise_under_bright_sky(scene: Scene) -> Array | None:
    """Return the samples less a rough sky, or None if that leaves too much of them."""
    samples = scene.first_residual()
    whole = scene.variance(samples)
    white = np.random.default_rng(0).standard_normal(samples.shape, np.float32) * whole**0.5
    sky = reconstruct(scene, _GREEDY, noise=white).sky
    residual = scene.residual(sky, multiples=np.zeros(0))
    return residual if scene.variance(residual) < _MOST_LEFT * whole else None
