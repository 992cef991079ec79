"""The figures of stage 2, the search and the limits."""

from dataclasses import replace

import numpy as np
import pytest

from pynpoint_hsr import compute_contrast_curve, detect_planets, run_stage1, run_stage2
from pynpoint_hsr.plots import (
    plot_contrast_curves,
    plot_detection,
    plot_estimates,
    plot_stage2,
    plot_throughput,
)

from scenes import ONE_CORE, PLANET, scene

DATA = scene().cube, scene().parang, scene().psf
OPTIONS = {"pixscale": 0.027, "execution": ONE_CORE}


def brightest(drawn):
    """Return the axes' coordinates of the middle of an image's highest values."""
    image = drawn.get_array().filled(0)
    row, column = np.argwhere(image > 0.9 * image.max()).mean(axis=0) + 0.5
    left, right, bottom, top = drawn.get_extent()
    height, width = image.shape
    return left + column / width * (right - left), bottom + row / height * (top - bottom)


def test_the_arc_lies_at_the_planet_on_the_polar_axes():
    figure = plot_stage2(run_stage2(run_stage1(*DATA, solver="fast", **OPTIONS)))
    assert [axes.get_title()[0] for axes in figure.axes[:5]] == list("abcde")
    angle, separation = brightest(figure.axes[3].images[0])
    assert separation == pytest.approx(PLANET[0], abs=0.02)
    assert angle == pytest.approx(PLANET[1] - scene().parang.mean(), abs=6)


def test_candidates_are_circled_and_the_null_check_shares_the_scale():
    detection = detect_planets(*DATA, **OPTIONS)
    found, null = plot_detection(detection).axes[:2]
    east, north = PLANET[0] * np.sin(np.radians(60)), PLANET[0] * np.cos(np.radians(60))
    assert found.patches[0].center == pytest.approx((east, north), abs=0.01)
    assert brightest(found.images[0]) == pytest.approx((east, north), abs=0.03)
    assert null.images[0].get_clim() == found.images[0].get_clim()
    assert f"{detection.null_peak:.1f}" in null.get_title()
    assert not null.patches
    bare = plot_detection(replace(detection, null_sigma=None, candidates=()))
    assert sum(bool(axes.images) for axes in bare.axes) == 1


def test_limits_deepen_downward_with_gaps_and_labels_stay_text():
    ours = [[0.4, 9, 0, 0, 8.5], [0.2, 7, 0, 0, 6], [0.3, np.nan, 0, 0, np.nan]]
    labels = [r"_a $\nonsense$", "PynPoint"]
    figure = plot_contrast_curves({labels[0]: ours, labels[1]: np.array(ours)[:, :4]})
    figure.canvas.draw()
    (axes,) = figure.axes
    assert axes.yaxis_inverted()
    mean, worst, _ = axes.lines
    np.testing.assert_array_equal(mean.get_ydata(), [7, np.nan, 9])
    np.testing.assert_array_equal(worst.get_ydata(), [6, np.nan, 8.5])
    assert [text.get_text() for text in axes.get_legend().texts] == [*labels, "Worst azimuth"]


@pytest.mark.parametrize("separation", [(0.3, 0.5, 0.1), (0.3, 0.31, 0.1)])
def test_throughput_cells_lie_at_their_separation_and_magnitude(separation):
    curve = compute_contrast_curve(
        *DATA,
        separation,
        angle=(240, 241, 10),
        method="pca",
        pca_number=5,
        magnitudes=[5, 6, 12],
        psf_scaling=scene().psf_scaling,
        **OPTIONS,
    )
    axes = plot_throughput(curve).axes[0]
    cells = {tuple(np.round(text.xy, 3)): text.get_text() for text in axes.texts}
    assert cells[0.3, 6] == f"{curve.throughput[1, 0]:.2f}"
    assert axes.yaxis_inverted()
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), curve.contrast)
    assert plot_contrast_curves({"PCA": curve}).axes[0].get_title() == "5σ detection limits"
    with pytest.raises(ValueError, match="magnitudes="):
        plot_throughput(replace(curve, throughput=None))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot_stage2(np.ones((5, 5))), "result of run_stage2"),
        (lambda: plot_detection(np.ones((5, 5))), "result of detect_planets"),
        (lambda: plot_contrast_curves(np.ones((5, 5))), "mapping of labels"),
        (lambda: plot_contrast_curves({"a": np.ones((5, 1))}), "rows of separation"),
        (lambda: plot_estimates(np.ones((5, 5)), axes=[]), "1 images and 0 axes"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
