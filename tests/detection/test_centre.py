"""In wide frames only the centre is filtered again for sources, with the result of all of it."""

from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pytest

from pynpoint_hsr import compute_contrast_curve
from pynpoint_hsr.core.geometry import polar_grid
from pynpoint_hsr.matching.significance import robust_noise
from pynpoint_hsr.search.search import Search
from pynpoint_hsr.search.sources import measure_significance
from pynpoint_hsr.search.start import start_search
from pynpoint_hsr.search.subtraction import Subtraction
from pynpoint_hsr.sky.source import Source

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


def centre_of(data):
    return measure_significance(start_search(preparation(data).for_search(), ONE_CORE)).centre


@pytest.mark.parametrize("kind", slow_except(KINDS, "ADI"))
def test_the_candidates_and_maps_are_those_of_whole_passes(kind):
    assert centre_of(wide(kind=kind)).inner.search.shape < (79, 79)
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


@pytest.mark.parametrize(("far", "width"), [(0.47, 73), (1.2, None)])
def test_a_later_source_further_out_widens_the_centre_or_ends_it(far, width):
    planets = NEAR[0], (far, 300.0, 8.5)
    started = start_search(preparation(wide(planets)).for_search(), ONE_CORE)
    done, widths = Subtraction(started, started.match(started.images)), []
    for separation, angle, _ in planets:
        done.add([Source(separation / 0.027, angle, 0.0)], [False], False, "Pass")
        widths.append(done.centre and done.centre.inner.search.shape[0])
    assert widths == [55, width]
    fluxes = [source.flux / wide().psf_scaling for source in done.sources]
    np.testing.assert_allclose(-2.5 * np.log10(fluxes), [6.5, 8.5], atol=0.1)
    last, where = done.last.matched, started.paths.covered
    cleaned = started.statistic(last.images, last.variance, where)
    assert np.nanmax(np.abs(cleaned) / robust_noise(cleaned, where, started.fwhm)) < 5


@pytest.mark.parametrize(("bright", "magnitude", "rounds"), [(0.5, 7, [1, 1]), (1.35, 8.5, [2])])
def test_a_faint_source_waits_only_for_a_bright_one_that_can_reach_it(bright, magnitude, rounds):
    planets = (bright, 300.0, magnitude), (0.25, 60.0, 8.5)
    with mock.patch.object(Subtraction, "add", autospec=True, side_effect=Subtraction.add) as add:
        result = search(wide(planets))
    assert [len(call.args[1]) for call in add.call_args_list] == rounds
    assert_found(result, planets)
    assert result.candidates[0].sigma > 2 * result.candidates[1].sigma


@pytest.mark.parametrize(
    ("n_frames", "turn", "rounds"), [(24, 90, [2]), (24, 160, [1, 1]), (12, 90, [2])]
)
def test_sources_on_one_ring_are_fitted_together_if_their_paths_stay_apart(n_frames, turn, rounds):
    planets = (0.45, 40.0, 8.3), (0.45, 40.0 + turn, 8.3)
    with mock.patch.object(Subtraction, "add", autospec=True, side_effect=Subtraction.add) as add:
        result = search(scene(n_frames, 55, planets=planets, fwhm=3.0, rotation=40))
    assert [len(call.args[1]) for call in add.call_args_list] == rounds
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
