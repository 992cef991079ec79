"""In wide frames only the centre is filtered again for sources, with the result of all of it."""

from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pytest

from pynpoint_hsr import compute_contrast_curve
from pynpoint_hsr.core.geometry import polar_grid
from pynpoint_hsr.search.search import Search
from pynpoint_hsr.search.sources import measure_significance
from pynpoint_hsr.search.start import start_search
from pynpoint_hsr.sky.source import Sky

from scenes import ONE_CORE, assert_found, preparation, scene, search, slow_except

NEAR = ((0.22, 60.0, 6.5), (0.4, 200.0, 8.0))
KINDS = {
    "ADI": {},
    "RDI": {"n_reference": 12},
    "IFS": {"wavelengths": (1.0, 1.15, 1.3)},
}


def wide(planets=NEAR, kind="ADI"):
    return scene(24, 111, planets=planets, fwhm=3.0, **KINDS[kind])


# A peak of noise right at the usual level would be subtracted in one way and not in the other.
@cache
@mock.patch("pynpoint_hsr.search.sources._SUBTRACT_FROM", (6.0, 6.0))
def both_ways(kind):
    quick = search(wide(kind=kind), null_check=True)
    with mock.patch.object(Search, "within", lambda self, *_: self):
        return quick, search(wide(kind=kind), null_check=True)


@mock.patch("pynpoint_hsr.search.sources._SUBTRACT_FROM", (6.0, 6.0))
def centre_of(data):
    frames = replace(preparation(data).for_search(), sky=Sky())
    return measure_significance(start_search(frames, ONE_CORE)).last.inner


@pytest.mark.parametrize("kind", slow_except(KINDS, "ADI"))
def test_the_candidates_and_maps_are_those_of_whole_passes(kind):
    assert centre_of(wide(kind=kind)).search.paths.shape < (79, 79)
    quick, whole = both_ways(kind)
    by_separation = tuple(sorted(quick.candidates, key=lambda candidate: candidate.separation))
    assert_found(replace(quick, candidates=by_separation), NEAR, pixels=0.3, magnitudes=0.15)
    for one, other in zip(quick.candidates, whole.candidates, strict=True):
        assert one.sigma == pytest.approx(other.sigma, rel=0.08)
        assert one.contrast == pytest.approx(other.contrast, abs=0.03)
    np.testing.assert_array_equal(np.isnan(quick.sigma), np.isnan(whole.sigma))
    radius = polar_grid(quick.sigma.shape)[0]
    for inner in range(6, 48, 3):  # across the seam
        ring = (radius >= inner) & (radius < inner + 3)
        for name in ("sigma", "null_sigma"):
            assert np.std((getattr(quick, name) - getattr(whole, name))[ring]) < 0.4
        assert np.median((quick.flux_error / whole.flux_error)[ring]) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("far", [0.47, 1.2])
def test_a_source_further_out_widens_the_centre_or_ends_it(far):
    planets = (0.22, 60.0, 7.8), (far, 300.0, 9.5)
    found = search(wide(planets))
    by_separation = sorted(found.candidates, key=lambda candidate: candidate.separation)
    assert_found(replace(found, candidates=by_separation), planets)


@pytest.mark.parametrize("turn", [25, 90, 160, 180])
def test_sources_on_one_ring_get_their_own_fluxes(turn):
    planets = (0.45, 40.0, 7.3), (0.45, 40.0 + turn, 7.8)
    result = search(scene(24, 55, planets=planets, fwhm=3.0, rotation=40))
    by_angle = tuple(sorted(result.candidates, key=lambda candidate: candidate.angle))
    assert_found(replace(result, candidates=by_angle), planets, pixels=0.3, magnitudes=0.15)


def test_limits_inside_and_outside_the_centre_are_those_of_whole_passes():
    data = wide()

    def limits():
        given = {"pixscale": data.pixscale, "psf_scaling": data.psf_scaling, "execution": ONE_CORE}
        arrays = data.cube, data.parang, data.psf
        return compute_contrast_curve(
            *arrays, (0.3, 1.0, 0.2), angle=(320, 321, 1), **given
        ).contrast

    quick = limits()
    with mock.patch.object(Search, "within", lambda self, *_: self):
        np.testing.assert_allclose(quick, limits(), atol=0.15)
