import warnings

import numpy as np
import pytest
from pynpoint import FalsePositiveModule, PcaPsfSubtractionModule, PSFpreparationModule

from pynpoint_hsr.core.notices import HSRWarning
from pynpoint_hsr.modules.fpf import FPFModule
from pynpoint_hsr.simulation.simulate import simulate_sequence
from pynpoint_hsr.two_stage.score import score_fpf

from pipelines import run, store
from told import gives

PLANET, EMPTY = (0.4, 60.0), (0.4, 240.0)


@pytest.fixture
def reduced(pipeline):
    """A pipeline with two PCA residuals under "pca"."""
    data = simulate_sequence(30, 49, planets=[(*PLANET, 6.0)])
    store(pipeline, "science", data.cube.astype(float), data.parang)
    store(pipeline, "psf", data.psf[None])
    run(pipeline, PSFpreparationModule("mask", "science", "masked", cent_size=0.1, edge_size=0.6))
    pca = PcaPsfSubtractionModule("pca", "masked", "masked", res_mean_tag="pca", pca_numbers=[2, 5])
    run(pipeline, pca)
    return pipeline


def test_scores_the_pca_of_pynpoint_and_runs_twice(reduced):
    images = reduced.get_data("pca")
    with warnings.catch_warnings(action="error", category=HSRWarning):
        run(reduced, FPFModule("fpf", "pca", "psf", "fpf", [PLANET, EMPTY]))
    table = reduced.get_data("fpf")
    assert table.shape == (4, 9)
    assert table[::2, 6].min() > 5
    assert table[1::2, 6].max() < 2.5
    expected = score_fpf(images, reduced.get_data("psf"), [PLANET, EMPTY], pixscale=0.027)
    np.testing.assert_allclose(table, expected.table)

    x, y = map(float, table[0, :2])
    run(reduced, FalsePositiveModule("host", "pca", "host", (x, y), aperture=0.054))
    assert reduced.get_data("host")[0, 2:4] == pytest.approx(PLANET, abs=1e-4)

    reduced.run_module("fpf")
    np.testing.assert_array_equal(reduced.get_data("fpf"), table)
    np.testing.assert_array_equal(reduced.get_data("pca"), images)


def test_two_stage_estimate_points_to_the_detection_module(reduced):
    reduced.set_attribute("pca", "HSR_TWO_STAGE", 1)
    with gives("two_stage_score"):
        run(reduced, FPFModule("fpf", "pca", "psf", "fpf", [PLANET]))
    assert reduced.get_attribute("fpf", "HSR_TWO_STAGE") == 1


def test_a_mistake_keeps_the_earlier_table(reduced):
    run(reduced, FPFModule("fpf", "pca", "psf", "fpf", [PLANET]))
    table = reduced.get_data("fpf")
    with pytest.raises(ValueError, match="outside the image"):
        run(reduced, FPFModule("pixels", "pca", "psf", "fpf", [(11, 31)]))
    np.testing.assert_array_equal(reduced.get_data("fpf"), table)
    with pytest.raises(ValueError, match="separation, position angle"):
        FPFModule("triple", "pca", "psf", "fpf", [(0.4, 60, 7)])
