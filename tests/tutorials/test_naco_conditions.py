import runpy
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.image import imread

from pynpoint_hsr.modules.obscon import load_conditions

TUTORIAL = Path(__file__).parents[2] / "tutorials" / "naco_conditions.py"


@pytest.mark.slow
def test_the_reduction_recovers_the_conditions_and_the_planet(tmp_path):
    pipeline, simulation = runpy.run_path(str(TUTORIAL))["main"](["--output", str(tmp_path)])

    # A raw cube holds ten exposures and their mean.
    index = pipeline.get_attribute("selected", "INDEX", static=False)
    kept = index - index // 11
    assert len(kept) < len(simulation.cube)
    stacks = np.split(kept, range(2, len(kept), 2))
    np.testing.assert_allclose(
        pipeline.get_data("science")[-2], simulation.cube[stacks[-2]].mean(0), atol=1e-3
    )
    truth = np.array([simulation.conditions.table[stack].mean(0) for stack in stacks])
    error = load_conditions(pipeline, "obscon").table - truth
    share = np.sqrt(np.mean(error**2, axis=0)) / truth.std(0)
    assert share.max() < 0.15
    assert np.sort(share)[-3] < 0.02

    estimate = fits.getdata(tmp_path / "estimate_with_conditions.fits")[0]
    y, x = np.unravel_index(estimate.argmax(), estimate.shape)
    assert np.hypot(x - 8.77, y - 26.48) < 1
    rows, columns = np.transpose(list(simulation.lone_pixels.values()))
    noise = [pipeline.get_data(f"stack_{n}")[:, rows, columns].std() for n in ("without", "with")]
    assert noise[1] < 0.97 * noise[0]
    assert imread(tmp_path / "conditions.png").std() > 0.05
    pipeline.m_data_storage.close_connection()
