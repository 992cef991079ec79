import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import Ridge

from pynpoint_hsr.core.geometry import center
from pynpoint_hsr.noise.bands import _BAND_PEAKS, Bands, flattening, fold, n_folded
from pynpoint_hsr.noise.tiles import _PENALTY, Tile, Tiling, _inverse_roots, dual_coefficients
from pynpoint_hsr.search.start import start_search
from pynpoint_hsr.sky.source import Source

from scenes import ONE_CORE, gaussian, preparation, scene

seeds = st.integers(0, 2**32 - 1)
shapes = st.tuples(st.integers(15, 30), st.integers(15, 30))


@given(seeds, shapes)
def test_channels_tell_even_from_odd_in_any_frame(seed, shape):
    frames = np.random.default_rng(seed).standard_normal((2, *shape))
    frames += np.array([1, -1])[:, None, None] * frames[:, ::-1, ::-1]
    channels = Bands.design(shape, 4.0).split(frames)
    assert channels.shape == (8, n_folded(shape), 2)
    assert np.abs(channels[1::2, :, 0]).max() < 1e-5 < np.abs(channels[::2, :, 0]).max()
    assert np.abs(channels[::2, :, 1]).max() < 1e-5 < np.abs(channels[1::2, :, 1]).max()


@given(seeds, shapes)
def test_components_are_the_folded_bands_of_an_fft(seed, shape):
    frames = np.random.default_rng(seed).standard_normal((2, *shape))
    padded, half = [(n + 12) | 1 for n in shape], n_folded(shape)
    frequency = 4.0 * np.hypot(np.fft.fftfreq(padded[0])[:, None], np.fft.fftfreq(padded[1]))
    components = Bands.design(shape, 4.0).split(frames)
    for k, peak in enumerate(np.eye(len(_BAND_PEAKS))[1:-1]):
        ramp = np.sin(np.pi / 2 * np.interp(frequency, _BAND_PEAKS, peak))
        band = np.fft.ifft2(np.fft.fft2(frames, padded) * ramp).real[:, : shape[0], : shape[1]]
        for odd in (0, 1):
            folded = (band + (-1) ** odd * band[:, ::-1, ::-1]).reshape(2, -1)[:, :half]
            np.testing.assert_allclose(components[2 * k + odd], folded.T, atol=1e-5)


def test_bands_merge_in_place():
    bands = Bands.design((40, 50), 4.0)
    image = bands.merge(bands.split(gaussian((40, 50), 28, 13, 4)[None]))[0]
    assert np.unravel_index(image.argmax(), image.shape) == (28, 13)
    assert np.abs(image[::-1, ::-1][24:33, 9:18]).max() < 0.01 * image.max()


def test_flattening_inverts_a_smooth_scatter():
    scatter = np.exp(np.linspace(0, 1.5, 40)) * np.ones((30, 1))
    frames = scatter * np.random.default_rng(3).standard_normal((200, 30, 40))
    usable = np.ones((30, 40), dtype=bool)
    usable[0] = False
    flat = flattening(frames, usable, 4.0)
    np.testing.assert_allclose((flat * scatter)[1:, 6:-6], 1, rtol=0.05)
    assert not flat[0].any()


@given(seeds, shapes, st.floats(0, 6))
def test_tiles_cover_each_pixel_once_and_keep_their_distance(seed, shape, exclusion):
    usable = fold(np.random.default_rng(seed).random(shape) < 0.6)
    tiles = Tiling(usable, shape, 4.0, 6.0, 14.0, exclusion).covering(usable)
    np.testing.assert_array_equal(
        np.sort(np.concatenate([t.targets for t in tiles])), np.flatnonzero(usable)
    )
    for tile in tiles:
        assert usable[tile.predictors].all()
        own, others = (
            np.column_stack(np.divmod(p, shape[1])) - center(shape)
            for p in (tile.targets, tile.predictors)
        )
        for side in (others, -others):
            assert np.all(np.linalg.norm(own[:, None] - side, axis=2) >= exclusion - 1e-9)


def test_dual_coefficients_give_the_amplitude_of_a_ridge_regression():
    rng = np.random.default_rng(4)
    channels = (rng.standard_normal((1, 60, 3)) @ rng.standard_normal((3, 25))).astype(np.float32)
    channels += 0.3 * rng.standard_normal(channels.shape, dtype=np.float32)
    curve = np.exp(-(((np.arange(25) - 11) / 3) ** 2))
    model = np.broadcast_to(curve, channels.shape)
    tile = Tile(np.array([0]), np.arange(1, 60), np.full(59, 59**-0.5, dtype=np.float32))
    condition = rng.standard_normal((1, 25))
    dual = dual_coefficients(channels, np.ones((1, 60)), tile, condition, [model])

    predictors = channels[0, 1:].T.astype(float)
    values = np.linalg.eigvalsh(predictors @ predictors.T)
    unit = stats.gmean(np.linalg.eigvalsh(predictors @ predictors.T + values.mean() / 25))
    alpha = unit * _PENALTY
    design = np.column_stack([predictors, np.sqrt(unit / 59) * condition[0], 1e5 * curve])
    ridge = Ridge(alpha, fit_intercept=False, solver="svd").fit(design, channels[0, 0])
    amplitude = curve @ dual[0, 0, 0] / (curve @ dual[1, 0, 0])
    assert amplitude == pytest.approx(1e5 * ridge.coef_[-1], rel=1e-3)
    assert dual[0, 0, 0] @ channels[0, 0] == pytest.approx(1, rel=1e-5)


@given(seeds, st.integers(1, 40), st.floats(0, 6))
def test_inverse_roots_are_those_of_the_cholesky_factor(seed, size, decades):
    rows = np.random.default_rng(seed).standard_normal((2, 3, size))
    matrices, factor = rows.swapaxes(1, 2) @ rows, 10**decades
    expected = np.linalg.inv(np.linalg.cholesky(factor * matrices + np.eye(size)))
    np.testing.assert_allclose(_inverse_roots(matrices, factor, np.eye(size)), expected, atol=1e-5)


def test_a_fit_leaves_the_key_of_a_checkpoint_as_it_was():
    search = start_search(preparation(scene()).for_search(), ONE_CORE)
    search.fit([Source(8.0, 200.0, 0.0)])
    before = joblib.hash(search)
    search.fit([Source(14.0, 60.0, 0.0)])
    assert joblib.hash(search) == before
