"""Keplerian orbits, each given by its state at the middle of the epochs.

A *state* is (north, east, depth, their three velocities, GM) in arcsec and years. A short arc then
needs few trials, where a grid of orbital elements needs millions. With GM = 0 the motion is a
straight line. A *place* on the sky is north + i·east, so its `numpy.angle` is the position angle.
"""

import numpy as np

from ..core.compiling import compiled
from ..core.types import Array

#: The orbits that are searched have eccentricities up to this.
MOST_ECCENTRIC = 0.9
#: In σ: the star's mass may differ by so much from the one given.
MASS_RANGE = 2.0


def draw_states(
    rng: np.random.Generator, count: int, separation: float, gm: float, gm_error: float
) -> Array:
    """Return (count, 7) random orbits that pass due north of the star, at a separation.

    They are isotropic, uniform in eccentricity and phase, and uniform in the log of their size.
    """
    states = np.zeros((count, 7))
    states[:, 0] = separation
    if not gm:
        return states
    states[:, 6] = gm + gm_error * rng.standard_normal(count).clip(-MASS_RANGE, MASS_RANGE)
    # An orbit and its mirror image in the sky's plane look the same, so the depth is positive.
    sine = rng.random(count)
    cosine = np.sqrt(1 - sine**2)
    radius, e = separation / cosine, MOST_ECCENTRIC * rng.random(count)
    anomaly = _eccentric_anomalies(rng.uniform(-np.pi, np.pi, count), e)
    speed = np.sqrt(states[:, 6] / radius / (1 - e * np.cos(anomaly)))
    outward, along = speed * e * np.sin(anomaly), speed * np.sqrt(1 - e**2)
    turn = rng.uniform(0, 2 * np.pi, count)
    states[:, 2] = radius * sine
    states[:, 3] = outward * cosine - along * np.cos(turn) * sine
    states[:, 4] = along * np.sin(turn)
    states[:, 5] = outward * sine + along * np.cos(turn) * cosine
    return states


def turned_states(states: Array, angles: Array) -> Array:
    """Return (count, 7) states, each turned from north through east by its angle in radians."""
    result = states.copy()
    for first in (0, 3):
        turned = (states[:, first] + 1j * states[:, first + 1]) * np.exp(1j * angles)
        result[:, first], result[:, first + 1] = turned.real, turned.imag
    return result


@compiled()
def places_of(states: Array, years: Array) -> Array:
    """Return the (count, epochs) places of states, so many years from the middle.

    An orbit that is unbound or too eccentric has NaN. This uses Gauss's f and g functions.
    """
    places = np.full((len(states), len(years)), np.nan + 0j)
    for i in range(len(states)):
        x, y, z, u, v, w, gm = states[i]
        if gm == 0:
            places[i] = complex(x, y) + complex(u, v) * years
            continue
        radius = np.sqrt(x * x + y * y + z * z)
        inverse_axis = 2 / radius - (u * u + v * v + w * w) / gm
        if inverse_axis <= 0:
            continue
        rate = np.sqrt(gm * inverse_axis**3)
        e_cos, e_sin = 1 - radius * inverse_axis, (x * u + y * v + z * w) * inverse_axis**2 / rate
        e, start = np.hypot(e_cos, e_sin), np.arctan2(e_sin, e_cos)
        if e > MOST_ECCENTRIC + 1e-6:
            continue
        for k in range(len(years)):
            step = _eccentric_anomaly(start - e_sin + rate * years[k], e) - start
            f = 1 - (1 - np.cos(step)) / (radius * inverse_axis)
            g = years[k] - (step - np.sin(step)) / rate
            places[i, k] = f * complex(x, y) + g * complex(u, v)
    return places


@compiled()
def _eccentric_anomalies(means: Array, e: Array) -> Array:
    return np.array([_eccentric_anomaly(means[i], e[i]) for i in range(len(e))])


@compiled()
def _eccentric_anomaly(mean: float, e: float) -> float:
    """Solve Kepler's equation by Newton's method."""
    anomaly = mean + 0.85 * e * np.sign(np.sin(mean))
    for _ in range(30):
        step = (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
        anomaly -= step
        if abs(step) < 1e-5:
            break
    return anomaly
