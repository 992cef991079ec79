"""Another noise model runs the whole search, with no edit to its other parts."""

import pytest

from pynpoint_hsr import detect_planets, simulate_sequence
from pynpoint_hsr.noise.interface import Filtered
from pynpoint_hsr.search import search, start


class WhiteNoise:
    def __init__(self, samples, execution):
        pass

    def filter(self, parts, hints):
        scatter = parts[0].std(axis=0)
        return Filtered([(x - x.mean(axis=0)) / scatter**2 for x in parts], scatter)


def test_white_noise_finds_a_planet_but_less_well(monkeypatch):
    data = simulate_sequence(40, 49, planets=[(0.4, 60, 5.0)], rotation=100)
    arguments = {"pixscale": data.pixscale, "psf_scaling": data.psf_scaling}
    usual = detect_planets(data.cube, data.parang, data.psf, **arguments)
    for module in (search, start):
        monkeypatch.setattr(module, "learn_noise", WhiteNoise)
    white = detect_planets(data.cube, data.parang, data.psf, **arguments)
    (planet,) = white.candidates
    assert planet.separation == pytest.approx(0.4, abs=0.01)
    assert planet.angle == pytest.approx(60, abs=2)
    assert planet.contrast == pytest.approx(5, abs=0.15)
    assert white.null_peak < 5 < planet.sigma < usual.candidates[0].sigma - 1
