"""Real frames and PSFs of JWST, Keck and SPHERE: their known sources, and no false warning."""

import numpy as np
import pytest
from astropy.io import fits
from damage import move, shift
from kinds import airy_like

from pynpoint_hsr import inject_planet
from pynpoint_hsr.core.notices import recording
from pynpoint_hsr.psf.measured import prepare_psf

from scenes import assert_found, search_night
from told import codes, doubts

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
EMPTY = ("hip_17695", "g_7-34", "2m_j0944")


@pytest.fixture
def nircam(data_dir):
    def night(star, half=40):
        def frames(name):
            whole = fits.getdata(data_dir / "jwst" / f"{name}.fits").astype(float)
            return whole[:, 60 - half : 61 + half, 60 - half : 61 + half]

        psf = fits.getdata(data_dir / "jwst" / "psf" / "f444w.fits")[-1]
        return {
            "cube": frames(star),
            "parang": fits.getdata(data_dir / "jwst" / f"{star}.fits", "PARANG").astype(float),
            "psf": psf * frames(star).max() / psf.max(),
            "reference": [frames(name) for name in EMPTY if name != star],
        }

    return night


def with_planet(night, *planet):
    arrays = night["cube"], night["parang"], night["psf"]
    return night | {"cube": inject_planet(*arrays, planet[:2], planet[2])}


def test_hip_65426_b_is_the_only_candidate(nircam):
    (planet,) = search_night(nircam("hip_65426")).candidates
    assert (planet.separation, planet.angle) == pytest.approx((12.9, 29), rel=0.1)
    assert planet.verdict == "point source"


@pytest.mark.parametrize(("star", "half"), list(zip(EMPTY, (20, 40, 40), strict=True)))
def test_an_empty_star_has_no_candidate_and_no_doubt_of_its_psf_or_centre(nircam, star, half):
    found = search_night(nircam(star, half), null_check=True)
    assert not found.candidates
    assert not [code for code in codes(found) if code.startswith("psf_") or code == "off_centre"]


@pytest.mark.parametrize("planet", [(7, 30, 1), (20, 120, 4)])
def test_a_planet_with_nircams_lobes_is_one_candidate(nircam, planet):
    assert_found(search_night(with_planet(nircam(EMPTY[0]), *planet)), [planet], 0.3, 0.1)


@pytest.mark.parametrize("with_references", [True, False])
def test_real_rolls_a_quarter_of_a_pixel_apart_keep_their_planet(nircam, with_references):
    night = with_planet(nircam(EMPTY[0]), 16, 150, 4)
    night["reference"] = night["reference"] if with_references else None
    (clean,) = search_night(night).candidates
    move(night, np.array([(0, 0), (0.15, 0.2)]))
    (planet,) = search_night(night).candidates
    assert planet.sigma > 0.9 * clean.sigma


def test_real_rolls_are_known_in_a_library_that_was_aligned_anew(nircam):
    night = with_planet(nircam(EMPTY[0]), *(planet := (13, 150, 3.5)))
    library = np.concatenate([*night["reference"], shift(night["cube"], 0.3, -0.3)])
    found = search_night(night | {"reference": library})
    assert found.references[:, 2].tolist() == [1, 1, 1, 1, 0, 0]
    assert_found(found, [planet], 0.3, 0.15)


def test_real_rolls_with_negated_angles_are_named(nircam):
    night = with_planet(nircam(EMPTY[0]), 30, 150, 6)
    found = search_night(night | {"parang": -night["parang"]})
    assert doubts(found) == ["angle_sign"]


def test_the_rim_of_kecks_mask_is_no_candidate_even_with_too_narrow_a_psf(data_dir):
    paths = sorted((data_dir / "instruments" / "nirc2").glob("*.fits"))
    window = slice(151, 352)
    cube = np.array([fits.getdata(path)[window, window] for path in paths], dtype=float)
    parang = [fits.getheader(path)["PA"] - 0.262 for path in paths]  # with true north
    night = {"cube": cube, "parang": parang, "psf": airy_like(cube, 4.6), "pixscale": 0.009971}
    found = search_night(night)
    (planet,) = found.candidates
    assert planet.separation == pytest.approx(0.909, abs=0.01)
    assert planet.angle == pytest.approx(50.5, abs=1)
    assert planet.verdict == "point source"
    assert "speckle" in [peak.verdict for peak in found.rejected]


def test_the_psfs_of_nircam_miri_naco_and_sphere_are_not_called_damaged(data_dir):
    psfs = [fits.getdata(path)[-1] for path in (data_dir / "jwst" / "psf").glob("*.fits")]
    psfs.append(fits.getdata(data_dir / "betapic" / "naco_betapic_psf.fits"))
    for psf in (*psfs, *fits.getdata(data_dir / "instruments" / "sphere_ifs_psf.fits")):
        with recording() as notices:
            prepare_psf(psf)
        assert doubts(notices) == []
