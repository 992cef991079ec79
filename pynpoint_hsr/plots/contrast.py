"""Detection limits. Magnitudes increase downward, so a deeper limit lies lower."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from ..core import checks
from ..core.fluxes import microjansky
from ..core.types import Array
from ..limits.contrast_result import ContrastCurve
from .style import NO_DATA, new_figure

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_WORST: dict[str, Any] = {"linestyle": ":", "marker": "^", "markersize": 4, "linewidth": 1}
_MAX_LABELLED_CELLS = 12


def plot_contrast_curves(curves: Mapping[str, Any]) -> Figure:
    """Draw each method's mean limit and that of its worst azimuth. NaN leaves a gap.

    Parameters
    ----------
    curves : dict
        A mapping of labels to `ContrastCurve` objects or to tables, as `HSRContrastCurveModule`
        and PynPoint's ``ContrastCurveModule`` write them. The latter has no worst azimuth.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = plots.plot_contrast_curves({"HSR": curve})
    """
    if not isinstance(curves, Mapping) or not curves:
        raise ValueError('Give a mapping of labels to curves, such as {"HSR": curve}.')
    tables = [_table(curve, label) for label, curve in curves.items()]
    figure, axes = _limit_axes()
    handles, labels = [], [str(label) for label in curves]
    for k, table in enumerate(tables):
        colour = _COLOURS[k % len(_COLOURS)]
        handles += axes.plot(table[:, 0], table[:, 1], "o-", color=colour, markersize=4)
        if table.shape[1] > 4:
            axes.plot(table[:, 0], table[:, 4], color=colour, **_WORST)
    if any(table.shape[1] > 4 for table in tables):
        handles.append(Line2D([], [], color="0.3", **_WORST))
        labels.append("Worst azimuth")
    # The labels are set afterwards, since Matplotlib before 3.10 hides any that start with "_".
    texts = axes.legend(handles, ["label"] * len(labels)).get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set(text=label, parse_math=False)
    axes.set_xlim(0, 1.05 * max(table[:, 0].max() for table in tables))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    thresholds = {getattr(curve, "threshold", None) for curve in curves.values()}
    if len(thresholds) == 1 and None not in thresholds:
        axes.set_title(f"{thresholds.pop():g}σ detection limits")
    return figure


def as_microjansky(figure: Figure) -> None:
    """Turn a figure of limits in AB magnitudes into one of fluxes."""
    (axes,) = figure.axes
    magnitudes = np.array(axes.get_ylim())
    for line in axes.lines:
        line.set_ydata(microjansky(np.asarray(line.get_ydata())))
    axes.set(ylim=sorted(microjansky(magnitudes)), ylabel="Flux (µJy)")
    axes.set_yscale("log")


def plot_throughput(curve: ContrastCurve) -> Figure:
    """Draw the recovered share of the flux by separation and contrast, with the limit on top.

    Parameters
    ----------
    curve : ContrastCurve
        The result of `compute_contrast_curve` with ``magnitudes``.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = plots.plot_throughput(curve)
    """
    if not isinstance(curve, ContrastCurve) or curve.throughput is None or curve.magnitudes is None:
        raise ValueError(
            "There is no throughput table. Give the result of compute_contrast_curve with "
            "magnitudes=[...]."
        )
    figure, axes = _limit_axes()
    axes.set_facecolor(NO_DATA)
    x, y = _edges(curve.separation), _edges(curve.magnitudes)
    cells = axes.pcolormesh(x, y, curve.throughput, cmap="Blues", vmin=0, vmax=1.2)
    figure.colorbar(cells, ax=axes, pad=0.03, label="Throughput", extend="both")
    label = f"{curve.threshold:g}σ limit"
    axes.plot(curve.separation, curve.contrast, "o-", color=_COLOURS[4], ms=4, lw=2, label=label)
    if max(curve.throughput.shape) <= _MAX_LABELLED_CELLS:
        for (row, column), share in np.ndenumerate(curve.throughput):
            if np.isfinite(share):
                ink, rim = ("white", "#08306b") if share > 0.7 else ("black", "white")
                axes.annotate(
                    f"{share:.2f}",
                    (curve.separation[column], curve.magnitudes[row]),
                    ha="center",
                    va="center",
                    fontsize=8,
                    color=ink,
                    path_effects=[withStroke(linewidth=1.5, foreground=rim)],
                )
    axes.set(xlim=(x[0], x[-1]), ylim=(y[-1], y[0]))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    return figure


def _limit_axes() -> tuple[Figure, Axes]:
    figure, (axes,) = new_figure()
    figure.set_size_inches(6.4, 4.4)
    axes.set(xlabel="Separation (arcsec)", ylabel="Contrast (mag)")
    return figure, axes


def _table(curve: Any, label: str) -> Array:
    name = f"The curve '{label}'"
    table = curve.table if isinstance(curve, ContrastCurve) else checks.real_array(curve, name)
    table = np.atleast_2d(table)
    if table.ndim != 2 or table.shape[1] < 2 or not len(table):
        raise ValueError(f"{name} has shape {table.shape}. Give rows of separation and contrast.")
    return table[np.argsort(table[:, 0])]


def _edges(centres: Array) -> Array:
    """Return the edges of cells round increasing values, which need not be evenly spaced."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.1, 0.1]) * (abs(centres[0]) or 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]])
