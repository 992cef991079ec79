"""A coronagraph's transmission counts by default, in every function and in the command."""

import csv

import numpy as np
import pytest
from astropy.io import fits
from kinds import KINDS, empty_night, night_of

from pynpoint_hsr import (
    Dataset,
    compute_contrast_curve,
    detect_planets,
    inject_planet,
    measure_photometry,
)
from pynpoint_hsr.cli import main

from scenes import ONE_CORE, search_night
from told import doubts

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
#: In pixels, so that a source at r has a transmission of r / 40.
MASK = np.array([(0.0, 0.0), (40.0, 1.0)])
#: The planet of the kind "few", at 16 pixels, as it would be without that mask.
UNMASKED = 6.5 + 2.5 * np.log10(0.4)


def test_the_search_applies_it_unless_asked_not_to():
    data = Dataset(**night_of("few"), transmission=MASK)
    plain = detect_planets(data, apply_transmission=False, execution=ONE_CORE)
    applied = detect_planets(data, execution=ONE_CORE)
    assert plain.transmission is None
    assert applied.transmission == pytest.approx([0.4], abs=0.005)
    for found, contrast in ((plain, 6.5), (applied, UNMASKED)):
        (planet,) = found.candidates
        assert planet.contrast == pytest.approx(contrast, abs=0.05)
        flux = found.flux[round(planet.y), round(planet.x)]
        assert flux == pytest.approx(10 ** (-0.4 * contrast), rel=0.15)
    assert search_night(night_of("few"), transmission=MASK).candidates == applied.candidates


def test_an_injected_planet_is_dimmed_so_that_a_measured_one_can_be_subtracted():
    night, place = empty_night("few"), (16, 60)
    data = Dataset(**night, transmission=MASK)
    light = inject_planet(data, place, UNMASKED) - night["cube"]
    np.testing.assert_allclose(light, night_of("few")["cube"] - night["cube"], atol=1e-3)
    unmasked = inject_planet(data, place, UNMASKED, apply_transmission=False) - night["cube"]
    np.testing.assert_allclose(0.4 * unmasked, light, atol=1e-3)


def test_limits_and_their_companions_have_the_contrasts_that_the_search_gives():
    ring = {"separation": [12], "angle": (60, 360, 150), "execution": ONE_CORE}
    data = Dataset(**night_of("short"), transmission=MASK)
    behind = compute_contrast_curve(
        data, companions=[(12, 60, 6)], apply_transmission=False, **ring
    )
    loss = 2.5 * np.log10(0.3)
    before = compute_contrast_curve(data, companions=[(12, 60, 6 + loss)], **ring)
    assert behind.transmission is None
    assert before.limits == pytest.approx(behind.limits + loss, abs=0.05)


@pytest.mark.parametrize(
    "table",
    [
        [(0, 0), (400, 0.5), (1000, 1)],
        [(0, 0), (0.01, 0.5), (0.03, 1)],
        [(0, 0), (1, 0.1), (3, 0.9), (5, 1)],
    ],
)
def test_a_table_in_another_unit_is_named_once(table):
    found = search_night(night_of("few"), transmission=table, pixscale=0.027)
    assert doubts(found) == ["transmission_unit"]


def test_a_source_where_the_mask_passes_nothing_is_named():
    found = search_night(night_of("few"), transmission=[(0, 0), (18, 0), (22, 1)])
    assert np.isnan(found.candidates[0].contrast)
    assert doubts(found) == ["transmission_not_known"]


def test_a_coarse_table_is_no_slip_of_unit():
    assert doubts(search_night(night_of("few"), transmission=[(0, 0), (100, 1)])) == []


@pytest.mark.parametrize("kind", ["short", "channels"])
def test_photometry_scales_contrasts_spectra_and_covariances(kind):
    data, place = Dataset(**night_of(kind), transmission=MASK), KINDS[kind][1][:2]
    plain, applied = (
        measure_photometry(data, [place], n_injections=3, apply_transmission=on, execution=ONE_CORE)
        for on in (False, None)
    )
    share = plain.separation[0] / 40
    assert applied.contrast == pytest.approx(plain.contrast + 2.5 * np.log10(share))
    assert applied.contrast_error > plain.contrast_error
    if kind == "channels":
        np.testing.assert_allclose(applied.spectra, plain.spectra / share)
        np.testing.assert_allclose(applied.covariance, plain.covariance / share**2)


def test_it_cannot_be_applied_without_a_table():
    with pytest.raises(ValueError, match="needs a transmission"):
        search_night(night_of("few"), apply_transmission=True)


@pytest.mark.slow
def test_the_command_applies_it_and_writes_the_verdicts(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    night = night_of("few")
    night["cube"][0, 12:14, 39:42] += 0.01 * night["psf"].max()
    for name in ("cube", "parang", "psf", "reference"):
        fits.writeto(f"{name}.fits", night[name])
    (tmp_path / "mask.csv").write_text("throughput,sep [mas]\n0,0\n1,1080\n")
    words = "reduce cube.fits --angles parang.fits --psf psf.fits --reference reference.fits"
    words += " --pixscale 0.027 --cpu 1 --output out --transmission mask.csv"
    assert main(words.split()) == 0
    assert "These contrasts allow for the coronagraph" in capsys.readouterr().out
    (planet,), verdicts = (
        list(csv.DictReader((tmp_path / "out" / name).read_text("utf-8").splitlines()))
        for name in ("candidates.csv", "verdicts.csv")
    )
    assert float(planet["contrast"]) == pytest.approx(UNMASKED, abs=0.06)
    assert planet["verdict"] == "0"
    rows = [(row["candidate"], row["verdict"]) for row in verdicts]
    assert rows == [("1", "point source"), ("0", "cosmic ray")]
    assert float(verdicts[0]["width"]) == pytest.approx(1, abs=0.1)
    assert "<td>cosmic ray</td>" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert main([*words.split(), "--no-apply-transmission", "--overwrite"]) == 0
    (planet,) = csv.DictReader((tmp_path / "out" / "candidates.csv").read_text().splitlines())
    assert float(planet["contrast"]) == pytest.approx(6.5, abs=0.06)
