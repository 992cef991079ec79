"""Several epochs: the combined map, a source's stamps, and its motion on the sky."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..epochs.host import Host
from ..epochs.result import Combination, CombinedCandidate
from ..io.dates import as_date
from .style import DIVERGING, NO_DATA, length_unit, mark_source, new_figure, show_sky

_MAX_LABELS, _MAX_TRACKS, _STAMPS_IN_A_ROW = 8, 5, 5
# In σ: the colours of the stamps span at least this, so that noise looks like noise.
_LEAST_RANGE = 5.0


def plot_epochs(combination: Combination) -> Figure:
    """Draw the combined map, and each candidate's positions beside the track of a background star.

    Parameters
    ----------
    combination : Combination
        The result of `combine_epochs`.

    Returns
    -------
    Figure

    Examples
    --------
    >>> plots.plot_epochs(together).savefig("epochs.png")
    """
    if not isinstance(combination, Combination):
        raise ValueError(f"Give the result of combine_epochs, not a {type(combination).__name__}.")
    figure, panels = new_figure(1 + len(combination.sources[:_MAX_TRACKS]))
    draw_combined_map(panels[0], combination)
    for number, axes in enumerate(panels[1:], 1):
        draw_motion(axes, combination, number)
    return figure


def draw_combined_map(axes: Axes, found: Combination) -> None:
    """Draw the best orbit's σ at each position, and circle the candidates."""
    top, title = 1.4 * found.threshold, f"All epochs, at {as_date(found.epochs.mean())}"
    look: dict[str, Any] = {"cmap": "Reds", "limits": (1.0, top), "label": None}
    drawn = show_sky(axes, found.sigma, found.pixscale, title=title, **look)
    bar = axes.figure.colorbar(drawn, ax=axes, pad=0.03, extend="both")
    bar.set_label(f"σ of the best orbit (line: {found.threshold:.1f})")
    bar.ax.axhline(found.threshold, color="black", linewidth=1.5)
    for number, one in enumerate(found.sources, 1):
        shown = [k for k in np.argsort(found.epochs) if not one.missing[k]]
        middle = np.interp(found.epochs.mean(), found.epochs[shown], _places(one)[shown])
        label = f"#{number}, {one.sigma:.1f}σ" if number <= _MAX_LABELS else ""
        mark_source(axes, abs(middle), np.angle(middle, True), found.fwhm * found.pixscale, label)


def draw_motion(axes: Axes, found: Combination, number: int) -> None:
    """Draw the positions of a candidate, counted from 1, and where a background star would be."""
    one, order = found.sources[number - 1], np.argsort(found.epochs)
    unit, factor = ("pixels", 1) if length_unit(found.pixscale) == "pixels" else ("mas", 1e3)
    places, measured = factor * _places(one), np.isfinite(one.separation_error)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(order)))[np.argsort(order)]
    host = Host(**{name: found.settings[name] for name in Host.__dataclass_fields__})
    dates = np.append(found.epochs, np.linspace(found.epochs.min(), found.epochs.max(), 400))
    if (track := host.background_track(dates, found.epochs.mean())) is not None:
        first = order[np.argmax(measured[order])]
        track = places[first] + factor * (track - track[first])
        own, curve = track[: len(order)], track[len(order) :]
        axes.plot(curve.imag, curve.real, color="0.45", lw=1, label="a background star")
        axes.scatter(
            own.imag, own.real, 45, "white", marker="s", edgecolors=list(colours), zorder=2
        )
    for k in order:
        label = as_date(found.epochs[k]) if len(order) <= 6 or k in order[[0, -1]] else None
        if measured[k]:
            outward = factor * one.separation_error[k] * places[k] / abs(places[k])
            for step in (outward, 1j * np.radians(one.angle_error[k]) * places[k]):
                ends = places[k] + step * np.array([-1, 1])
                axes.plot(ends.imag, ends.real, color=colours[k], lw=1.2)
            axes.plot(places[k].imag, places[k].real, "o", color=colours[k], ms=5, label=label)
        elif not one.missing[k] and np.isfinite(one.epoch_sigma[k]):
            label = label and f"{label} (under 3σ)"
            axes.plot(places[k].imag, places[k].real, "x", color=colours[k], ms=6, label=label)
    box = axes.dataLim
    half = max(0.75 * box.width, 0.75 * box.height, 0.5 * factor * found.fwhm * found.pixscale)
    east, north = box.intervalx.mean(), box.intervaly.mean()
    axes.set(xlim=(east + half, east - half), ylim=(north - half, north + half), aspect="equal")
    axes.set(xlabel=f"RA offset ({unit})", ylabel=f"Dec offset ({unit})")
    axes.set_title(f"#{number}: {one.verdict}")
    axes.locator_params(nbins=5)
    axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def draw_epoch_stamps(found: Combination, number: int) -> Figure:
    """Draw σ round a candidate, counted from 1, in each epoch, on one scale and with north up."""
    one, order = found.sources[number - 1], np.argsort(found.epochs)
    columns = min(len(order), _STAMPS_IN_A_ROW)
    figure, panels = new_figure(len(order), columns)
    figure.set_size_inches(2.1 * columns + 1, 2.4 * np.ceil(len(order) / columns))
    top = np.fmax.reduce(np.abs(one.stamps), None, initial=_LEAST_RANGE)
    look = {"cmap": colormaps[DIVERGING].with_extremes(bad=NO_DATA), "vmin": -top, "vmax": top}
    for axes, k in zip(panels, order, strict=True):
        drawn = axes.imshow(one.stamps[k], origin="lower", extent=(1, -1, -1, 1), **look)
        mark_source(axes, 0, 0, 2 * found.fwhm / len(one.stamps[k]))
        height = f"{one.epoch_sigma[k]:.1f}σ" if np.isfinite(one.epoch_sigma[k]) else "no data"
        title = f"{as_date(found.epochs[k])}\n{height}{', missing' * bool(one.missing[k])}"
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=10)
    side = len(one.stamps[0]) * found.pixscale
    panels[0].set_ylabel(f"{side:.2g} {length_unit(found.pixscale)}")
    figure.colorbar(drawn, ax=panels, pad=0.02, label="σ")
    return figure


def _places(one: CombinedCandidate) -> Any:
    return one.separation * np.exp(1j * np.radians(one.angle))
