"""PCA's contrast curve: the same PCA as a plain one, at its best, under the search's test."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pynpoint import PcaPsfSubtractionModule
from pynpoint.util.analysis import fake_planet
from scipy import ndimage

from pynpoint_hsr import Dataset, compute_contrast_curve
from pynpoint_hsr.limits.stacked_pca import StackedFrames

from pipelines import run, store
from scenes import ONE_CORE, pixel_of, scene


def plain_residuals(frames, library, number):
    mean = library.mean(axis=0)
    components = np.linalg.svd(library - mean, full_matrices=False)[2][:number]
    return (frames - mean) - (frames - mean) @ components.T @ components


@settings(max_examples=15)
@given(
    st.integers(0, 99),
    st.sampled_from([1, 3]),
    st.sampled_from([(True, False), (False, True), (True, True)]),
    st.floats(0, 30),
)
def test_a_trial_in_stacks_is_a_plain_pca_of_all_frames(seed, size, learns_from, flux):
    rng, numbers = np.random.default_rng(seed), [0, 2, 5]
    frames, references = (rng.normal(50, 1 + np.arange(40), (n, 40)) for n in (24, 9))
    members, pixels = np.arange(24).reshape(-1, size), np.arange(5, 17)
    signal, weights = rng.random((len(members), 12)), rng.normal(size=(2, len(members), 12))
    stacked = StackedFrames.of(frames, members, references, n_kept=100)
    trial = stacked.with_signal(pixels, signal, weights)
    got = trial.readings(stacked.library(*learns_from), numbers, flux)

    frames[:, pixels] += flux * signal.repeat(size, axis=0)
    library = np.concatenate([frames] * learns_from[0] + [references] * learns_from[1])
    for number, own in zip(numbers, got.T, strict=True):
        stacks = plain_residuals(frames, library, number)[members].mean(axis=1)
        assert own == pytest.approx(np.sum(weights * stacks[:, pixels], axis=(1, 2)), abs=0.02)


def test_only_the_strong_modes_of_a_long_sequence_are_needed():
    rng = np.random.default_rng(0)
    frames = rng.normal(size=(900, 60)) * 0.9 ** np.arange(60) @ rng.normal(size=(60, 200))
    members = np.arange(900).reshape(-1, 30)
    stacked = StackedFrames.of(frames, members, frames[:0], n_kept=25)
    assert len(stacked.rows) == 30 + 1 + 25
    (got,) = stacked.residuals(stacked.library(True, False), [10])
    expected = plain_residuals(frames, frames, 10)[members].mean(axis=1)
    assert np.std(got - expected) < 0.02 * expected.std()


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
def test_with_a_number_of_components_a_planet_loses_what_it_does_in_pynpoints_pca(pipeline):
    data, place = scene(planets=()), (14.0, 200.0)
    padded, radius = (
        np.pad(data.psf, (45 - len(data.psf)) // 2),
        np.hypot(*np.mgrid[-22:23, -22:23]),
    )
    lit = fake_planet(data.cube, padded[None], data.parang, place, 7.0, float(data.psf_scaling))
    for tag, cube in (("lit", lit), ("dark", data.cube)):
        store(pipeline, tag, cube * (radius < 22), data.parang)
        run(pipeline, PcaPsfSubtractionModule(f"of {tag}", tag, tag, f"{tag}_pca", pca_numbers=[5]))
    added = pipeline.get_data("lit_pca")[0] - pipeline.get_data("dark_pca")[0]
    planet, at = (
        padded * data.psf_scaling * 10**-2.8,
        np.reshape(pixel_of((45, 45), *place), (2, 1)),
    )
    sharp_or_smoothed = [
        ndimage.map_coordinates(ndimage.gaussian_filter(added, blur), at).item()
        / ndimage.gaussian_filter(planet, blur)[22, 22]
        for blur in (0, 1)
    ]
    curve = compute_contrast_curve(
        Dataset(data.cube, data.parang, data.psf, psf_scaling=data.psf_scaling),
        separation=[14],
        angle=(200, 201, 5),
        method="pca",
        pca_number=5,
        roi=(0, 22),
        magnitudes=7,
        execution=ONE_CORE,
    )
    assert np.abs(curve.throughput.item() - np.array(sharp_or_smoothed)).min() < 0.01
    assert (curve.pca_number.tolist(), curve.pca_high_pass.tolist()) == ([5], [False])


@pytest.mark.parametrize("n_reference", [0, 16])
def test_no_given_number_of_components_is_deeper_than_the_best(n_reference):
    night = scene(planets=(), n_reference=n_reference, rotation=30.0)
    data = Dataset(night.cube, night.parang, night.psf, reference=night.reference)
    ring = {"separation": [9, 17], "method": "pca", "execution": ONE_CORE}
    best = compute_contrast_curve(data, **ring)
    for number in (1, 5, 10):
        assert np.all(
            compute_contrast_curve(data, pca_number=number, **ring).contrast < best.contrast + 0.1
        )
    assert best.notices == ()


@pytest.mark.parametrize("seed", range(3))
def test_the_best_has_a_limit_close_in_where_the_field_stands_still(seed):
    night = scene(20, planets=(), n_reference=30, rotation=0.0, seed=seed)
    data = Dataset(night.cube, night.parang, night.psf, reference=night.reference)
    curve = compute_contrast_curve(data, [4, 5, 6, 8], method="pca", execution=ONE_CORE)
    assert np.isfinite(curve.limits).all()


def test_the_lead_on_beta_pictoris_is_that_of_signal_to_noise_by_injection(betapic):
    """The reference: planets' response over the ring's noise, against the best of 28 PCAs."""
    data = Dataset(betapic.empty, betapic.parang, betapic.psf)
    ring = {"separation": [7, 9.4, 14, 19, 24], "execution": ONE_CORE}
    ours, pca = (compute_contrast_curve(data, method=own, **ring) for own in ("detection", "pca"))
    assert ours.contrast - pca.contrast == pytest.approx([0.69, 0.78, 0.55, 0.45, 0.31], abs=0.3)
