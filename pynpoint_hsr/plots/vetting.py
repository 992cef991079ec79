"""What a candidate looks like beside its fit, and how the star moved and changed."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.types import Array
from .style import DIVERGING, NO_DATA, length_unit, new_figure

# In units of the noise: the colours span at least this, so that noise looks like noise.
_LEAST_RANGE = 5.0
_MOST_DOTS = 200


def draw_stamps(stamps: Array, pixscale: float, title: str) -> Figure:
    """Draw the data, the fit and the residual round a source, on one scale, with north up."""
    figure, panels = new_figure(3)
    figure.set_size_inches(8.4, 2.9)
    top, half = np.fmax.reduce(np.abs(stamps), None, initial=_LEAST_RANGE), len(stamps[0]) / 2
    look = {"cmap": colormaps[DIVERGING].with_extremes(bad=NO_DATA), "vmin": -top, "vmax": top}
    extent = half * pixscale, -half * pixscale, -half * pixscale, half * pixscale
    # Well inside the edge, or the labels of neighbouring panels would run together.
    ticks = float(f"{0.55 * extent[0]:.1g}") * np.array([-1, 0, 1])
    for axes, stamp, name in zip(panels, stamps, (title, "Fit", "Residual"), strict=True):
        drawn = axes.imshow(stamp, origin="lower", extent=extent, **look)
        axes.set(title=name, xlabel=f"RA offset ({length_unit(pixscale)})")
        axes.tick_params(labelleft=axes is panels[0])
        axes.set(xticks=ticks, yticks=ticks)
    panels[0].set_ylabel(f"Dec offset ({length_unit(pixscale)})")
    figure.colorbar(drawn, ax=panels, pad=0.02, label="Over the noise")
    return figure


def draw_star(table: Array) -> Figure:
    """Draw rows of the star's shift in x and y, and its flux, against the frame's number."""
    figure, (shifts, fluxes) = new_figure(2)
    figure.set_size_inches(9.8, 3.0)
    dots: dict[str, Any] = {"marker": "o" if len(table) <= _MOST_DOTS else "", "ms": 3, "lw": 0.8}
    for column, (name, colour) in enumerate((("x", "#0072b2"), ("y", "#d55e00"))):
        shifts.plot(table[:, column], color=colour, label=name, **dots)
    reach = 1.15 * np.fmax.reduce(np.abs(table[:, :2]), None, initial=0.2)
    shifts.set(ylabel="Shift (pixels)", ylim=(-reach, reach), title="The star's place")
    shifts.legend(ncols=2, loc="upper right")
    fluxes.plot(table[:, 2], color="0.2", **dots)
    top = 1.15 * np.fmax.reduce(table[:, 2], initial=1.1)
    fluxes.set(ylabel="Flux over the usual one", ylim=(0, top), title="The star's flux")
    for axes, usual in ((shifts, 0), (fluxes, 1)):
        axes.axhline(usual, color="0.6", lw=0.8, zorder=0)
        axes.set_xlabel("Frame, counted from 0")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
