"""The significance map and its null check."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..api.detection import Detection
from ..kernels.types import Array
from .style import mark_source, new_figure, show_sky

_MAX_LABELS = 8


def plot_detection(detection: Detection) -> Figure:
    """Draw the significance map with its candidates, beside the null check on the same scale.

    Parameters
    ----------
    detection
        The result of `detect_planets`.
    """
    if not isinstance(detection, Detection):
        raise ValueError(f"Give the result of detect_planets, not a {type(detection).__name__}.")
    figure, panels = new_figure(1 if detection.null_sigma is None else 2)
    draw_detection(panels, detection)
    return figure


def draw_detection(panels: list[Axes], detection: Detection) -> None:
    """Draw the significance map in the first panel, and the null check in a second one."""
    draw_significance(
        panels,
        detection.sigma,
        detection.null_sigma,
        [(c.separation, c.angle, c.sigma) for c in detection.candidates],
        detection.threshold,
        detection.fwhm,
        detection.pixscale,
    )


def draw_significance(
    panels: list[Axes],
    sigma: Array,
    null_sigma: Array | None,
    candidates: Iterable[tuple[float, float, float]],
    threshold: float,
    fwhm: float,
    pixscale: float,
) -> None:
    """Draw the same from plain arrays. Candidates are (separation, angle, σ)."""
    maps = {"Significance": sigma}
    if null_sigma is not None:
        peak = np.fmax.reduce(null_sigma, axis=None)
        maps[f"Null check (peak {peak:.1f}σ)"] = null_sigma
    # The scale ends near the threshold, so that a bright companion does not hide a faint one.
    top = 1.4 * threshold
    for axes, (title, image) in zip(panels, maps.items(), strict=False):
        drawn = show_sky(axes, image, pixscale, title=title, label=None, limits=(-top, top))
        bar = axes.figure.colorbar(drawn, ax=axes, pad=0.03, extend="both")
        bar.set_label(f"σ (line: threshold of {threshold:g})")
        bar.ax.axhline(threshold, color="black", linewidth=1.5)
    for k, (separation, angle, height) in enumerate(candidates):
        label = f"{k + 1}: {height:.1f}σ" if k < _MAX_LABELS else ""
        mark_source(panels[0], separation, angle, fwhm * pixscale, label)
