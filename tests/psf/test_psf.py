"""A damaged PSF is mended or named, and a clean one is left alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kinds import empty_night
from scipy import ndimage, special

from pynpoint_hsr.core.notices import recording
from pynpoint_hsr.psf.core import find_star, fit_core
from pynpoint_hsr.psf.measured import prepare_psf

from told import doubts, told

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


def star(kind="airy", fwhm=4.0, size=41, dy=0.0, dx=0.0):
    y, x = np.indices((size, size)) - (size - 1) / 2
    r = np.hypot(y - dy, x - dx) / fwhm
    airy = (2 * special.j1(3.233 * r + 1e-9) / (3.233 * r + 1e-9)) ** 2
    return {
        "airy": airy,
        "gaussian": 0.5 ** (4 * r**2),
        "moffat": (1 + 4 * (2**0.4 - 1) * r**2) ** -2.5,
        "halo": airy + 0.05 * (1 + (r / 3) ** 2) ** -1.5,
    }[kind]


def examine(psf):
    with recording() as said:
        return prepare_psf(psf), said


def assert_same(template, clean, tolerance=0.02):
    offsets = np.mgrid[-6:7, -6:7] * clean.fwhm / 4
    got, wanted = (one.peak * one.read(*offsets) for one in (template, clean))
    np.testing.assert_allclose(got, wanted, atol=tolerance * clean.peak)


def edited(where, value, **options):
    psf = star(**options)
    psf[where] = value
    return psf


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from(["airy", "gaussian", "moffat", "halo"]),
    st.floats(1.8, 9),
    st.floats(3, 12),
    st.tuples(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5)),
    st.sampled_from([0, 1e-4, 3e-3]),
    st.sampled_from([1, 6]),
)
def test_a_clean_psf_gets_no_notice(kind, fwhm, width, offset, noise, n_frames):
    psf = star(kind, fwhm, int(width * fwhm) + 2, *offset)
    psf = psf + noise * np.random.default_rng(0).standard_normal((n_frames, *psf.shape))
    assert examine(psf)[1] == []


def test_the_real_psf_and_its_crops_get_no_notice(betapic):
    for margin in (0, 8, 12):
        psf = betapic.psf[margin : 39 - margin, margin : 39 - margin]
        assert examine(psf)[1] == examine(np.pad(psf, 20))[1] == []


MOVES = [(0, -8), (0, 0), (3, 2)]
MENDED = {
    "hot pixel": (edited((20, 28), 3), "psf_bad_pixels", 1),
    "hot pixel in the core": (edited((21, 20), 1.5), "psf_bad_pixels", 1),
    "dead peak": (edited((20, 20), 0.01), "psf_bad_pixels", 1),
    "cosmic ray": (edited(np.s_[8:10, 25:27], 2), "psf_bad_pixels", 4),
    "negative pixels": (edited(([17, 30], [22, 9]), -1), "psf_bad_pixels", 2),
    "hole": (edited(np.s_[20:22, 21:23], np.nan), "psf_missing_pixels", 4),
    "hole read by PynPoint": (edited(np.s_[20:22, 20], 0), "psf_missing_pixels", 2),
    "pedestal": (star() + 0.1, "psf_background", None),
    "pedestal above the star": (star() + 30, "psf_background", None),
    "negative pedestal": (star() - 0.04, "psf_background", None),
    "padded pedestal": (np.pad(star() + 0.05, 9), "psf_background", None),
    "pedestal on a small stamp": (star(size=17) + 0.2, "psf_background", None),
    "moving": ([star(dy=dy, dx=dx) for dy, dx in MOVES], "psf_frames_aligned", None),
    "moving by part pixels": (
        [star(dy=dy / 9, dx=dx / 9) for dy, dx in MOVES],
        "psf_frames_aligned",
        None,
    ),
    "moving under a hot pixel": (
        [edited((22, 21), 2, dy=y, dx=x) for y, x in MOVES],
        "psf_frames_aligned",
        None,
    ),
    "clouded frame": ([star(), star(), 0.3 * star(), star()], "psf_frames_left_out", 1),
    "open loop": ([star(), star("gaussian", 12) / 9, star()], "psf_frames_left_out", 1),
    "sky frame": (
        [star(), np.random.default_rng(0).normal(0, 1e-3, (41, 41))],
        "psf_frames_left_out",
        1,
    ),
}


@pytest.mark.parametrize("fault", MENDED)
def test_what_can_be_mended_is_and_says_so(fault):
    psf, code, count = MENDED[fault]
    template, said = examine(psf)
    assert [notice.values.get("count") for notice in told(said, code)] == [count]
    assert doubts(said) == []
    assert_same(template, prepare_psf(star()))


NAMED = {
    "saturated": (np.minimum(star(), 0.5), "psf_saturated"),
    "slightly saturated": (np.minimum(star(), 0.7), "psf_saturated"),
    "deeply saturated": (np.minimum(star(), 0.3), "psf_saturated"),
    "non-linear": (np.tanh(2.5 * star()), "psf_saturated"),
    "second star": (star() + 0.4 * star(dy=9, dx=5), "psf_shape"),
    "twin": (star(dx=-4) + star(dx=4), "psf_shape"),
    "close twin": (star(dx=-1.5) + star(dx=1.5), "psf_shape"),
    "smeared": (ndimage.uniform_filter1d(star(), 7), "psf_shape"),
    "cut": (star()[:, 19:], "psf_cut"),
    "cut and padded": (np.pad(star()[:23], 10), "psf_cut"),
}


@pytest.mark.parametrize("fault", NAMED)
def test_what_cannot_be_mended_is_named(fault):
    psf, code = NAMED[fault]
    assert doubts(examine(psf)[1]) == [code]


def test_a_core_that_is_flagged_away_is_refused():
    with pytest.raises(ValueError, match="lacks 9 pixels of its core"):
        prepare_psf(edited(np.s_[19:22, 19:22], np.nan))


def test_a_cube_of_two_brightnesses_is_refused():
    star = np.exp(-(np.hypot(*np.mgrid[-10:11, -10:11]) ** 2) / 6)
    with pytest.raises(ValueError, match="no usual frame.*one exposure time"):
        prepare_psf([star, star, 20 * star, 20 * star])


@pytest.mark.parametrize("fwhm", [2.5, 3.0])
@pytest.mark.parametrize("height", [8, 18])
def test_a_hot_pixel_beside_the_peak_is_not_taken_for_the_star(fwhm, height):
    psf = star(fwhm=fwhm, size=25)
    clean, psf[13, 12] = prepare_psf(psf), height * psf.max()
    assert prepare_psf(psf).fwhm == pytest.approx(clean.fwhm, rel=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_a_long_core_among_lobes_is_not_doubted_in_noise(seed):
    psf = empty_night("lobed")["psf"]
    assert examine(np.random.default_rng(seed).normal(psf, 0.005 * psf.max()))[1] == []


def test_the_real_psf_keeps_the_fwhm_of_a_plain_gaussian_fit(betapic):
    assert prepare_psf(betapic.psf).fwhm == pytest.approx(4.783, rel=1e-3)


@pytest.mark.parametrize("offset", [0, 0.5])
@pytest.mark.parametrize(("kind", "fwhm"), [("halo", 1.8), ("moffat", 1.6), ("moffat", 4)])
def test_a_narrow_peak_on_broad_wings_is_no_hot_pixel(kind, fwhm, offset):
    template, said = examine(star(kind, fwhm, 15, offset, offset))
    assert said == []
    assert template.fwhm == pytest.approx(fwhm, rel=0.3)


def test_the_star_is_found_among_bad_pixels():
    psf = star("gaussian", 5, dy=0.3, dx=-1.2)
    psf[21, 19], psf[18, 18] = 9, np.nan
    assert find_star(psf) == pytest.approx((20.3, 18.8, 5, 1), abs=0.02)


def test_the_fit_gives_the_shape_of_the_core():
    core = fit_core(star("gaussian", 5, dy=0.3, dx=-1.2))
    assert (core.elongation, core.flatness) == pytest.approx((1, 2), abs=0.02)
    long = ndimage.gaussian_filter1d(star("gaussian", 5), 5 / 2.355)
    assert fit_core(ndimage.rotate(long, 30)).elongation == pytest.approx(2**0.5, abs=0.02)
