"""Each verdict on a source that the test made, and the figures behind it."""

import numpy as np
import pytest
from kinds import KINDS, airy_like, empty_night, night_of, with_source

from pynpoint_hsr import measure_photometry
from pynpoint_hsr.detection.verdicts import FIGURES

from scenes import ONE_CORE, assert_found, pixel_of, search_night
from told import doubts, told

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


def verdicts(peaks):
    return [peak.verdict for peak in peaks]


def only_in(kind, part, source):
    """Return a night whose source is in a part of the cube alone."""
    night = empty_night(kind)
    night["cube"][part] = with_source(night, *source)["cube"][part]
    return night


@pytest.mark.parametrize("kind", ["short", "references", "few", "channels"])
def test_a_planet_is_a_point_source_that_the_fit_explains(kind):
    (planet,) = search_night(night_of(kind)).candidates
    figures, (data, fit, residual) = planet.evidence, planet.stamps
    assert planet.verdict == "point source"
    assert tuple(figures) == FIGURES
    assert (figures["width"], figures["half"]) == pytest.approx((1, 1), abs=0.15)
    assert figures["residual"] < 1.5
    assert np.isfinite(figures["channels"]) == (kind == "channels")
    np.testing.assert_allclose(data, fit + residual, atol=1e-4)
    assert np.abs(np.argwhere(fit == np.nanmax(fit)) - len(fit) // 2).max() <= 1


@pytest.mark.parametrize("width", [3, 4])
def test_a_galaxy_is_extended_by_as_much_as_it_was_blurred(width):
    night = with_source(empty_night("few"), 14, 200, 4.5, width)
    found = search_night(night)
    assert found.candidates[0].verdict == "extended"
    expected = np.hypot(1, width / found.fwhm)
    assert found.candidates[0].evidence["width"] == pytest.approx(expected, rel=0.2)
    assert doubts(found) in (["not_a_point_source"], ["extended_light"])
    fit = measure_photometry(**night, positions=[(14, 200)], n_injections=3, execution=ONE_CORE)
    assert told(fit, "not_a_point_source")[0].values["verdicts"] == ["extended"]


@pytest.mark.parametrize("kind", ["few", "lobed"])
def test_a_cosmic_ray_is_no_candidate_and_the_planet_stays(kind):
    night = night_of(kind)
    y, x = np.rint(pixel_of(night["cube"].shape[1:], 19, 230)).astype(int)
    night["cube"][0, y : y + 2, x : x + 3] += 0.01 * night["psf"].max()  # too large for a spike
    found = search_night(night, null_check=True)
    assert_found(found, [KINDS[kind][1]], 0.3, 0.1)
    assert verdicts(found.rejected) == ["cosmic ray"]
    assert told(found, "artefacts_rejected")
    assert found.null_peak < 5


@pytest.mark.slow
def test_a_large_cosmic_ray_on_a_planet_is_named_and_the_remedy_works():
    night, hit = night_of("few"), np.s_[1, 31:34, 8:11]
    night["cube"][hit] = 4 * night["cube"].max()
    assert told(search_night(night), "not_a_point_source")
    night["cube"][hit] = np.nan
    assert_found(search_night(night), [KINDS["few"][1]], 0.2, 0.1)


@pytest.mark.parametrize(
    ("kind", "part", "magnitude", "verdict", "figure"),
    [
        ("few", np.s_[:1], 5.5, "speckle", "half"),
        ("references", np.s_[:15], 6.5, "speckle", "half"),
        ("channels", np.s_[2], 5.0, "one channel", "channels"),
    ],
)
def test_light_in_a_part_of_the_data_is_doubted(kind, part, magnitude, verdict, figure):
    peak = search_night(only_in(kind, part, (15, 60, magnitude)), threshold=4).candidates[0]
    assert peak.verdict == verdict
    assert peak.evidence[figure] < 0.3


@pytest.mark.slow
def test_the_photometry_of_a_spectrum_with_one_peak_has_no_doubt():
    night = only_in("channels", np.s_[2], (15, 60, 5.0))
    fit = measure_photometry(**night, positions=[(15, 60)], execution=ONE_CORE)
    assert doubts(fit) == []
    assert fit.spectra[0] == pytest.approx([0, 0, 0.01, 0], abs=0.001)


@pytest.mark.parametrize("magnitude", [1, 3])
def test_a_bright_planet_with_lobes_is_one_candidate(magnitude):
    found = search_night(with_source(empty_night("lobed"), 17, 60, magnitude))
    assert_found(found, [(17, 60, magnitude)], 0.1, 0.05)
    assert (found.notices, found.rejected) == ((), ())


@pytest.mark.slow
def test_with_an_airy_pattern_the_lobes_are_doubted():
    night = with_source(empty_night("lobed"), 17, 60, 5)
    found = search_night(night | {"psf": airy_like(night["psf"], 2.4)})
    others = [c for c in found.candidates if abs(c.angle - 60) + abs(c.separation - 17) > 2]
    assert len(others) >= 2
    assert "point source" not in verdicts(others)
    assert told(found, "psf_unlike_source")


@pytest.mark.parametrize("first", [0, 26])
def test_a_psf_that_lacks_its_lobes_on_one_side_is_named(first):
    night = empty_night("lobed")
    found = search_night(night | {"psf": night["psf"][:, first:]})
    assert doubts(found) == ["psf_cut"] * (first > 0)


@pytest.mark.slow
def test_a_faint_planet_beside_a_bright_one_is_no_lobe():
    planets = [(17, 60, 3.0), (17, 95, 6.0)]
    found = search_night(with_source(with_source(empty_night("lobed"), *planets[0]), *planets[1]))
    assert_found(found, planets, 0.2, 0.1)
    assert verdicts(found.candidates) == ["point source"] * 2
