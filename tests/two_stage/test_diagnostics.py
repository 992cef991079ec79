import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from pynpoint_hsr.two_stage.diagnostics import cluster_map, coefficient_map, correlation_map

from told import gives

PSF = 0.5 ** (((np.indices((15, 15)) - 7) ** 2).sum(axis=0) / 2.25)
Y, X = np.indices((20, 25))
RADIUS = np.hypot(X - 12, Y - 9.5)
PIXEL, MIRROR = (18, 13), (6, 6)
RADII = {"predictor_radius": 5, "mirror_radius": 3, "exclusion_radius": 2}


def antisymmetric(n_frames=30):
    rng = np.random.default_rng(0)
    field = rng.normal(size=(n_frames, 20, 25))
    return 50 + field - field[:, ::-1, ::-1] + 0.2 * rng.normal(size=field.shape)


CUBE = antisymmetric()


@pytest.mark.parametrize("everything", [False, True])
def test_coefficients_agree_with_ridge_refitted_for_every_left_out_frame(everything):
    alphas = [1.0, 30.0, 1000.0]
    image = coefficient_map(CUBE, PSF, PIXEL, all_predictors=everything, alphas=alphas, **RADII)
    near, far = (np.hypot(X - x, Y - y) for x, y in (PIXEL, MIRROR))
    used = (near >= 2) & (everything | (near < 5) | (far < 3))
    np.testing.assert_array_equal(np.isfinite(image), used)
    target, fits = CUBE[:, 13, 18] / CUBE[:, 13, 18].std(), []
    for fold in range(3):
        train = np.arange(30) % 3 != fold
        x, y = CUBE[train][:, used], target[train]
        x = (x - x.mean(axis=0)) / x.std(axis=0)
        errors = [
            np.sum((cross_val_predict(Ridge(a), x, y, cv=LeaveOneOut()) - y) ** 2) for a in alphas
        ]
        fits.append(Ridge(alphas[np.argmin(errors)]).fit(x, y).coef_)
    np.testing.assert_allclose(image[used], np.mean(fits, axis=0), atol=1e-9)


@pytest.mark.parametrize("roi", [None, (2, 8)])
def test_the_mirror_pixel_carries_the_model(roi):
    image = coefficient_map(antisymmetric(150), PSF, PIXEL, all_predictors=True, roi=roi)
    assert np.unravel_index(np.nanargmax(np.abs(image)), image.shape) == MIRROR[::-1]
    assert image[MIRROR[::-1]] < 0


@given(st.integers(0, 24), st.integers(0, 19), st.integers(1, 3))
def test_correlations_agree_with_numpy(x, y, binning):
    series = CUBE.reshape(-1, binning, 500).mean(axis=1)
    expected = np.corrcoef(series.T)[25 * y + x].reshape(20, 25)
    np.testing.assert_allclose(correlation_map(CUBE, (x, y), binning=binning), expected, atol=1e-9)


def test_region_is_in_arcsec():
    image = correlation_map(CUBE, PIXEL * u.pix, pixscale=0.02, roi=[0.04, 160 * u.mas])
    expected = np.where((RADIUS >= 2) & (RADIUS < 8), correlation_map(CUBE, PIXEL), np.nan)
    np.testing.assert_allclose(image, expected, atol=1e-12)


def test_clusters_are_the_planted_groups_whatever_their_brightness():
    rng = np.random.default_rng(0)
    truth = np.digitize(RADIUS, [4, 8, 11])
    cube = rng.normal(size=(30, 4))[:, truth] + 0.3 * rng.normal(size=(30, 20, 25))
    cube = (cube + 10) * np.exp(X / 5)
    np.testing.assert_array_equal(cluster_map(cube, 4), truth)
    inner = cluster_map(cube, np.int64(2), roi=(0, 8))
    np.testing.assert_array_equal(np.isfinite(inner), RADIUS < 8)
    assert adjusted_rand_score(inner[RADIUS < 8], truth[RADIUS < 8]) == 1


MAPS = [
    lambda cube: coefficient_map(cube, PSF, PIXEL, **RADII),
    lambda cube: correlation_map(cube, PIXEL),
    lambda cube: cluster_map(cube, 3),
]


@pytest.mark.parametrize("make", MAPS)
@pytest.mark.parametrize(("unit", "dtype"), [(1e-12, ">f4"), (1e9, "i8")])
def test_unit_and_type_do_not_matter(make, unit, dtype):
    cube = (CUBE * unit).astype(dtype)
    cube.flags.writeable = False
    np.testing.assert_allclose(make(cube), make(CUBE), atol=1e-4)


@pytest.mark.parametrize("make", MAPS)
def test_masked_pixels_take_no_part(make):
    cube = np.where(RADIUS < 3, 0, np.where(X > 21, np.nan, CUBE))
    with gives("masked_pixels"):
        image = make(cube)
    lost = (RADIUS < 3) | (X > 21)
    np.testing.assert_array_equal(np.isnan(image), lost | np.isnan(make(CUBE)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: correlation_map(CUBE, (3, 20)), "not a pixel of frames of 25 x 20"),
        (lambda: correlation_map(CUBE, (-1, 3)), "not a pixel"),
        (lambda: correlation_map(CUBE, (0.35, 10)), "whole numbers"),
        (lambda: correlation_map(CUBE, PIXEL, roi=(0, 4)), "outside roi"),
        (lambda: correlation_map(CUBE, PIXEL, binning=5), "Too few frames: 6"),
        (lambda: correlation_map(CUBE[0], PIXEL), "sequence of images"),
        (lambda: cluster_map(CUBE, 1), "n_clusters must be"),
        (lambda: cluster_map(CUBE, 400, roi=(0, 5)), "lower n_clusters"),
        (lambda: cluster_map(CUBE, pixscale=0.02, roi=(3, 9)), "roi is in arcsec"),
        (lambda: coefficient_map(CUBE, PSF, PIXEL, exclusion_radius=40), "no predictors"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
