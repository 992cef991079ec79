import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pynpoint_hsr import simulate_sequence
from pynpoint_hsr.core.geometry import to_xy
from pynpoint_hsr.noise.compression import compress
from pynpoint_hsr.noise.covariance import temporal_modes
from pynpoint_hsr.noise.grid import Grid
from pynpoint_hsr.noise.interface import Focus
from pynpoint_hsr.noise.patches import lay_patches
from pynpoint_hsr.search.start import start_search
from pynpoint_hsr.sky.source import Source

from scenes import ONE_CORE, gaussian, preparation

seeds = st.integers(0, 2**32 - 1)
shapes = st.tuples(st.integers(15, 50), st.integers(15, 50))


def test_the_compression_is_a_logarithm_that_undoes_a_speckles_skew():
    light = np.exp(0.4 * np.random.default_rng(0).standard_normal(20000)).astype(np.float32)
    values, slopes = compress(light - 1, np.float32(1))
    np.testing.assert_allclose(values[light > 0.2], np.log(light[light > 0.2]), atol=1e-5)
    np.testing.assert_allclose(slopes[light > 0.2], 1 / light[light > 0.2], rtol=1e-5)
    assert abs(stats.skew(values)) < 0.05 < 1 < stats.skew(light)


@given(shapes)
def test_a_coarse_grid_keeps_a_source(shape):
    image = gaussian(shape, shape[0] / 2, shape[1] / 2 - 0.3, 5.0)
    grid = Grid.design(shape, 5.0, 2.7)
    assert np.prod(grid.shape) < 0.4 * image.size
    np.testing.assert_allclose(grid.up(grid.down(image)), image, atol=0.01)


@given(seeds, shapes, st.integers(2, 6))
def test_patches_keep_each_pixel_once_and_hold_its_mirror_image(seed, shape, margin):
    usable = np.random.default_rng(seed).random(shape) < 0.9
    patches = lay_patches(usable, usable, margin)
    kept = np.concatenate([patch.pixels[patch.kept] for patch in patches])
    np.testing.assert_array_equal(np.sort(kept), np.flatnonzero(usable))
    for patch in patches:
        mirrors = usable.size - 1 - patch.pixels
        assert set(mirrors[usable.flat[mirrors]]) <= set(patch.pixels)


@given(st.integers(1, 30), st.integers(0, 30), st.booleans())
def test_temporal_modes_are_orthonormal_and_lack_only_the_level(n_own, n_others, has_level):
    modes, n = temporal_modes(np.arange(n_own + n_others) >= n_own, has_level), n_own + n_others
    np.testing.assert_allclose(modes.T @ modes, np.eye(n) - has_level / n, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"n_frames": 3},
        {"n_frames": 12},
        {"n_frames": 300},
        {"n_frames": 50, "n_reference": 30},
        {"n_frames": 20, "wavelengths": [1, 1.1, 1.3]},
    ],
    ids=str,
)
def test_a_faint_signal_goes_through_the_filter_as_it_would_in_the_images(options):
    data = simulate_sequence(size=41, **options)
    search = start_search(preparation(data).for_search(), ONE_CORE)
    planet = Source(12.0, 50.0, 0.0)
    focus = Focus(search.paths.distance([planet]), keep_flux=True)
    empty = search.match(search.images, focus=focus)
    signal = search.paths.signal([planet._replace(flux=search.faint_flux(12.0, empty) / 5)])
    x, y = to_xy(np.array([12.0]), 50.0, search.shape)
    hints = {"like": empty.filtered, "focus": focus}
    expected, before, after = (
        search.statistic_at(images, empty.variance, x, y)[0]
        for images in (
            search.match(search.images, signal, **hints).signal,
            empty.images,
            search.match(search.images + signal, **hints).images,
        )
    )
    assert after - before == pytest.approx(expected, rel=0.25)

    other = search.paths.signal([Source(11.0, 70.0, search.faint_flux(11.0, empty))])
    together = search.match(search.images, signal, other, **hints).signals
    for own, shared in zip((signal, other), together, strict=True):
        alone = search.match(search.images, own, **hints).signal
        np.testing.assert_allclose(shared, alone, atol=1e-4 * np.abs(alone).max())
