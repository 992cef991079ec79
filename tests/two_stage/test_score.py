import astropy.units as u
import numpy as np
import pytest

from pynpoint_hsr.two_stage.score import score_fpf

from told import gives

Y, X = np.indices((51, 51)) - 25
PSF = 0.5 ** ((X**2 + Y**2) / 4)
NOISE = np.random.default_rng(1).normal(size=(51, 51))
# One source 15 pixels to the east, which is left, and one to the north.
IMAGE = NOISE + 12 * np.roll(PSF, -15, axis=1) + 25 * np.roll(PSF, 15, axis=0)
PLACES = [(15, 90), (15, 0)]


@pytest.mark.parametrize(
    ("name", "published"), [("vanilla", 12.0), ("signal_fitting", 24.4), ("signal_masking", 25.1)]
)
def test_scores_of_the_authors_estimates(data_dir, betapic, name, published):
    with np.load(data_dir / "reference" / "maps.npz") as maps:
        result = score_fpf(maps[f"{name}_estimate"], betapic.psf, [(16.6, 210.7)])
    print(name, result.table[0, 6:].round(1))
    assert result.score[0, 0] == pytest.approx(published, rel=0.08)
    assert result.least < result.score < result.greatest


def test_table_has_a_row_per_image_and_position():
    result = score_fpf([IMAGE, -IMAGE], PSF, [(0.3, 90), (0.3, -360)], pixscale=0.02)
    table = result.table
    np.testing.assert_allclose(table[:, :4], [[10, 25, 0.3, 90], [25, 40, 0.3, 0]] * 2)
    np.testing.assert_allclose(table[:, 5], 10 ** -table[:, 6])
    assert table[1, 6] > table[0, 6] > 6
    assert table[2:, 4] == pytest.approx(-table[:2, 4])
    assert result.fwhm == pytest.approx(0.08)


@pytest.mark.parametrize(
    "change",
    [
        lambda image: image * 1e-12,
        lambda image: image * 1e9,
        lambda image: image.astype(">f4"),
        lambda image: np.rint(image * 1e6).astype(int),
        lambda image: np.where(np.hypot(X, Y) < 21, image, 0),
        lambda image: np.where(np.hypot(X, Y) > 8, image, np.nan),
        lambda image: np.ma.masked_where(np.hypot(X, Y) < 8, image),
        lambda image: np.pad(image, ((0, 0), (7, 7))),
        lambda image: np.broadcast_to(image, (1, 51, 51)),
    ],
)
def test_ordinary_forms_give_the_same_scores(change):
    expected = score_fpf(IMAGE, PSF, PLACES).score
    np.testing.assert_allclose(score_fpf(change(IMAGE), PSF, PLACES).score, expected, rtol=1e-5)


def test_quantities_and_one_bare_position():
    result = score_fpf(IMAGE, PSF[None], (300 * u.mas, np.pi / 2 * u.rad), pixscale=20 * u.mas)
    assert result.score == pytest.approx(score_fpf(IMAGE, PSF, [PLACES[0]]).score)


def test_a_stray_nan_stays_local():
    image = IMAGE.copy()
    image[25, 10], image[10, 25] = np.nan, np.inf
    expected = score_fpf(IMAGE, PSF, PLACES).score
    np.testing.assert_allclose(score_fpf(image, PSF, PLACES).score, expected, rtol=0.1)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_featureless_image_gives_nan_and_a_notice(level):
    with gives("no_score"):
        result = score_fpf([IMAGE, np.full_like(IMAGE, level)], PSF, PLACES[0])
    assert np.isnan(result.score).ravel().tolist() == [False, True]


@pytest.mark.parametrize(
    ("images", "positions", "message"),
    [
        (IMAGE, [(40, 10)], "outside the image.*not pixel coordinates"),
        (IMAGE, [(0.3, 90)], "too close to the star.*give the pixel scale"),
        (IMAGE, [], "at least one"),
        (IMAGE * (np.hypot(X, Y) < 10), PLACES, "no data in any image"),
        (np.ones((2, 2, 9, 9)), PLACES, "of several wavelengths, take one"),
    ],
)
def test_mistakes_are_named(images, positions, message):
    with pytest.raises(ValueError, match=message):
        score_fpf(images, PSF, positions)
