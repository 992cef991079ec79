"""The steps from stage 1's hypotheses to the selection mask."""

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..api.stage2 import Stage2Result
from ..kernels.selection import ANGULAR_STEP, RADIAL_STEP
from ..kernels.types import Array
from .style import length_unit, new_figure, show_sky, without_blanks


def plot_stage2(result: Stage2Result) -> Figure:
    """Draw the paper's five panels of stage 2, and the signal estimate that follows from them.

    The five show the frames as observed, in which a planet is an arc. The estimate is derotated.

    Parameters
    ----------
    result
        The result of `run_stage2`.
    """
    if not isinstance(result, Stage2Result):
        raise ValueError(f"Give the result of run_stage2, not a {type(result).__name__}.")
    figure, panels = new_figure(6)
    figure.set_layout_engine("constrained")
    scale, last_frame = result.pixscale, result.residuals.shape[1] - 1
    mask = np.where(result.region, result.mask, np.nan)
    for index, image, title, label, cmap, top in (
        (0, result.hypothesis, "a. Hypothesis map", "Frame of crossing", "viridis", last_frame),
        (1, result.match_fraction, "b. Match fraction", "Match fraction", "magma", 1),
        (4, mask, "e. Selection mask (black)", None, "Greys", 1),
    ):
        axes, limits = panels[index], (0, top)
        show_sky(
            axes, image, scale, title=title, label=label, cmap=cmap, limits=limits, derotated=False
        )
    _show_polar(panels[2], result.polar, scale, "c. Polar projection", "Weighted match fraction")
    _show_polar(panels[3], result.correlation, scale, "d. Correlation with an arc", "Correlation")
    estimate = without_blanks(result.estimate)
    show_sky(panels[5], estimate, scale, title="Signal estimate", label="Flux (input units)")
    return figure


def _show_polar(axes: Axes, image: Array, pixscale: float, title: str, label: str) -> None:
    angles = (np.array([0, image.shape[1]]) - 0.5) * ANGULAR_STEP
    separations = (np.array([0, image.shape[0]]) - 0.5) * RADIAL_STEP * pixscale
    drawn = axes.imshow(
        image,
        origin="lower",
        extent=(*angles, *separations),
        aspect="auto",
        cmap=mpl.colormaps["magma"],
        vmin=0,
        vmax=float(np.nanmax(image, initial=0)) or 1.0,
        interpolation="nearest",
    )
    axes.set(title=title, xticks=range(0, 361, 90), xlabel="Angle before derotation (deg)")
    axes.set_ylabel(f"Separation ({length_unit(pixscale)})")
    axes.figure.colorbar(drawn, ax=axes, pad=0.03, label=label)
