"""The parts of a disk's fit, each against something independent."""

import numpy as np
import pytest
from disks import in_frames, ring
from hypothesis import given, settings
from hypothesis import strategies as st
from kinds import empty_night
from scipy import ndimage, optimize

from pynpoint_hsr import Dataset
from pynpoint_hsr.core.masks import Radii
from pynpoint_hsr.disk.descent import Descent, descend
from pynpoint_hsr.disk.known_points import KnownPoints
from pynpoint_hsr.disk.projection import SAMPLING, Projection, SkyGrid
from pynpoint_hsr.disk.scene import Scene
from pynpoint_hsr.frames.preparation import Preparation
from pynpoint_hsr.noise.grid import Grid
from pynpoint_hsr.noise.interface import Hints, Samples
from pynpoint_hsr.noise.rings import RingCovariance
from pynpoint_hsr.psf.template import Template
from pynpoint_hsr.search.samples import take_samples
from pynpoint_hsr.sky.imaging import Imaging

from scenes import ONE_CORE, gaussian


@settings(max_examples=10)
@given(st.integers(40, 60), st.integers(40, 60), st.floats(2.6, 6), st.integers(1, 40))
def test_a_sky_gives_the_frames_that_scipy_does_and_has_a_transpose(height, width, fwhm, count):
    shape, parang, psf = (
        (height, width),
        np.linspace(-20, 50, count),
        gaussian((25, 25), 12, 12, fwhm) + 0.3 * gaussian((25, 25), 14, 15, fwhm),
    )
    model = ndimage.gaussian_filter(ring(shape, 11, 50, 30, 1.0) * np.arange(width), 0.7)
    grid = Grid.design(shape, fwhm, SAMPLING)
    imaging = Imaging.of(parang, None, Template.from_image(psf, fwhm), 1.0, shape)
    projection = Projection(SkyGrid.design(min(shape) / 2, fwhm, 12), grid.shape, imaging)
    ours = projection.samples(projection.grid.sky_of(model))
    expected = grid.down(in_frames(model, parang, psf))
    assert np.linalg.norm(ours - expected) < 0.02 * np.linalg.norm(expected)

    rng, sky = np.random.default_rng(0), projection.grid
    image = rng.random((sky.side, sky.side), dtype=np.float32)
    views = projection.views(sky.transform(image))
    other = rng.random(views.shape, dtype=np.float32)
    back = sky.back(projection.sky_from(other))
    assert np.vdot(views, other) == pytest.approx(np.vdot(image, back), rel=1e-4)


def test_the_descent_ends_where_scipys_nnls_does():
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(40, 25)), rng.normal(size=40)
    start = Descent(np.zeros(25), np.zeros(25))
    end = descend(lambda u: design.T @ (design @ u), design.T @ data, start, 300)
    np.testing.assert_allclose(end.values, optimize.nnls(design, data)[0], atol=1e-5)


def test_a_descent_whose_steps_underflow_stays_finite():
    start = Descent(np.full(3, 1e-25, np.float32), np.zeros(3, np.float32))
    assert descend(lambda u: u, np.zeros(3, np.float32), start, 5).values == pytest.approx(0)


def test_the_information_is_that_of_the_closed_form_for_noise_that_is_correlated_in_time():
    rng, count, shape = np.random.default_rng(0), 8, (200, 200)
    covariance = 0.7 ** np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    noise = np.tensordot(np.linalg.cholesky(covariance), rng.normal(size=(count, *shape)), 1)
    every, none = np.ones(shape, dtype=bool), np.empty((0, count))
    masks = np.ones(count, np.float32), np.zeros(count, dtype=int), every, every
    samples = Samples(noise, 0 * noise[0], *masks, np.ones((1, 1)), 3.0, Radii(1, 1, 0), none, none)
    series, image = np.linspace(-1, 1, count), gaussian(shape, 40, 45, 4.0)
    signal = (series[:, None, None] * image).astype(np.float32)
    images = (noise + 1e3 * rng.normal(size=shape)).astype(np.float32)  # with a static pattern
    filtered = RingCovariance(samples).filter([images, signal], Hints())
    expected = series @ np.linalg.solve(covariance, series) * np.sum(image**2)
    assert np.vdot(signal, filtered.parts[1]) == pytest.approx(expected, rel=0.2)

    precision, mixing = filtered.memory, series[:, None].astype(np.float32)
    restricted, view = precision.restricted(mixing), image[None].astype(np.float32)
    information = np.vdot(view, restricted.apply(view))
    assert information == pytest.approx(np.vdot(signal, filtered.parts[1]), rel=1e-3)
    draws = [np.vdot(view, restricted.filtered_noise(rng)) for _ in range(300)]
    assert np.var(draws) == pytest.approx(information, rel=0.25)


def test_the_simplified_curvature_is_near_the_exact_one():
    prepared = Preparation.of(Dataset(**empty_night("short")), {}).for_disk()
    scene = Scene(*take_samples(prepared, ONE_CORE))
    exact, grid = scene.likelihood(scene.first_residual()), scene.projection.grid
    quick, rng = exact.simplified(), np.random.default_rng(0)
    assert quick is not exact
    for place in ((8, 20), (12, 140), (16, 250)):
        (spot,), steps = KnownPoints.of(grid, [place]).places, np.arange(grid.side)
        image = np.exp(-(np.abs(steps + 1j * steps[:, None] - spot) ** 2) / 2).astype(np.float32)
        information = exact.information(grid.transform(image))
        curvature = np.vdot(image, grid.back(quick.curvature(grid.transform(image))))
        draws = [np.vdot(image, grid.back(quick.slope_of_noise(rng))) for _ in range(100)]
        assert (curvature, np.var(draws)) == pytest.approx((information,) * 2, rel=0.4)
