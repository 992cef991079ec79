"""Minimise a quadratic form over values that are not negative (FISTA; Beck and Teboulle 2009)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.types import Array

# The step grows by the first factor each time, and is cut to the second share of what overshoots.
_GROWTH, _SAFETY = 1.03, 0.75
# A descent that goes on from an earlier one starts with the momentum of at most so many steps.
_MOST_MEMORY = 20.0
# A step as short as this ends the descent. The values are of order 1.
_SETTLED = 1e-8


class Descent(NamedTuple):
    """The values reached, the way they were going, the length of a step, and a count of steps."""

    values: Array
    velocity: Array
    step: float = 0.1
    age: float = 1.0


def descend(
    curvature: Callable[[Array], Array], slope: Array, start: Descent, n_steps: int
) -> Descent:
    """Take steps down ½ uᵀHu − slopeᵀu with u ≥ 0, where ``curvature(u)`` is Hu."""
    values, ahead, step = start.values, start.values + start.velocity, start.step / _SAFETY
    bent, bent_ahead, age = curvature(values), curvature(ahead), min(start.age, _MOST_MEMORY)
    for _ in range(n_steps):
        new = np.maximum(ahead + step * (slope - bent_ahead), 0)
        bent_new, move = curvature(new), new - ahead
        if (squares := float(np.vdot(move, move))) < _SETTLED**2:
            return Descent(new, move, step, age)
        steepness = float(np.vdot(move, bent_new - bent_ahead)) / squares
        if steepness * step > 1:
            step = _SAFETY / steepness
            continue
        momentum, age, step = (age - 1) / (age + 0.5), age + 0.5, step * _GROWTH
        ahead, bent_ahead = new + momentum * (new - values), bent_new + momentum * (bent_new - bent)
        values, bent = new, bent_new
    return Descent(values, ahead - values, step, age)
