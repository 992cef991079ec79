"""The significance map and its null check."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.types import Array
from ..detection.result import Detection
from .style import mark_source, new_figure, show_sky

_MAX_LABELS = 8


def plot_detection(detection: Detection, *, axes: Axes | None = None) -> Figure:
    """Draw the significance map with its candidates, beside the null check on the same scale.

    Parameters
    ----------
    detection : Detection
        The result of `detect_planets`.
    axes : Axes
        A panel for the significance map alone. None: a new figure.

    Returns
    -------
    Figure

    Examples
    --------
    >>> plots.plot_detection(found).savefig("significance.png")
    """
    if not isinstance(detection, Detection):
        raise ValueError(f"Give the result of detect_planets, not a {type(detection).__name__}.")
    panels = [axes] if axes else new_figure(1 if detection.null_sigma is None else 2)[1]
    threshold, scale = detection.threshold, detection.pixscale
    candidates = [(c.separation, c.angle, c.sigma) for c in detection.candidates]
    draw_significance(panels[0], detection.sigma, threshold, scale, candidates, detection.fwhm)
    mark_rejected(panels[0], [(c.separation, c.angle) for c in detection.rejected])
    if detection.null_sigma is not None and len(panels) > 1:
        draw_null_check(panels[1], detection.null_sigma, threshold, scale)
    return panels[0].figure.figure


def draw_significance(
    axes: Axes,
    sigma: Array,
    threshold: float,
    pixscale: float,
    candidates: Iterable[tuple[float, float, float]],
    fwhm: float,
) -> None:
    """Draw a significance map, and circle the (separation, angle, σ) of its candidates."""
    _show(axes, sigma, threshold, pixscale, "Significance")
    for k, (separation, angle, height) in enumerate(candidates):
        label = f"#{k + 1}, {height:.1f}σ" if k < _MAX_LABELS else ""
        mark_source(axes, separation, angle, fwhm * pixscale, label)


def mark_rejected(axes: Axes, places: Iterable[tuple[float, float]]) -> None:
    """Cross out the (separation, angle) of the peaks that are artefacts."""
    for separation, angle in places:
        east, north = (separation * f(np.radians(angle)) for f in (np.sin, np.cos))
        axes.plot(east, north, "kx", ms=9, mew=1.0)


def draw_null_check(axes: Axes, sigma: Array, threshold: float, pixscale: float) -> None:
    """Draw the null check's significance."""
    peak = np.fmax.reduce(sigma, axis=None)
    _show(axes, sigma, threshold, pixscale, f"Null check (peak {peak:.1f}σ)")


def _show(axes: Axes, sigma: Array, threshold: float, pixscale: float, title: str) -> None:
    # The scale ends near the threshold, so that a bright companion does not hide a faint one.
    top = 1.4 * threshold
    drawn = show_sky(axes, sigma, pixscale, title=title, label=None, limits=(-top, top))
    bar = axes.figure.colorbar(drawn, ax=axes, pad=0.03, extend="both")
    bar.set_label(f"σ (line: threshold of {threshold:g})")
    bar.ax.axhline(threshold, color="black", linewidth=1.5)
