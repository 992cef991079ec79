"""A disk's image beside its null image, and the light that the data cannot see."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from ..core.geometry import polar_grid
from ..core.types import Array
from ..measurement.disk_result import DiskImage, DiskMaps
from .style import length_unit, new_figure, show_sky

# The stretch is linear up to this many typical errors, and ends at the second number or higher.
_LINEAR_ERRORS, _LEAST_TOP = 3.0, 10.0
# The stretch ends at this quantile of the image, so that a bright planet does not set it.
_TOP_QUANTILE = 0.998
_LABEL = "Brightness (input units)"


def plot_disk(disk: DiskImage) -> Figure:
    """Draw a disk's image, its null image on the same scale, and its profile against the errors.

    Parameters
    ----------
    disk : DiskImage
        The result of `image_disk`.

    Returns
    -------
    Figure

    Examples
    --------
    >>> plots.plot_disk(hsr.image_disk(*data, **scales)).savefig("disk.png")
    """
    if not isinstance(disk, DiskImage):
        raise ValueError(f"Give the result of image_disk, not a {type(disk).__name__}.")
    maps = disk_maps(disk)
    figure, panels = new_figure(len(maps) + 1)
    for axes, title in zip(panels, maps, strict=False):
        draw_disk(axes, disk, title)
    draw_profile(panels[-1], disk)
    return figure


def disk_maps(disk: DiskMaps) -> dict[str, Array]:
    """Return the maps that are shown, by their titles."""
    return {"Disk": disk.image} | ({} if disk.null is None else {"Null image": disk.null})


def draw_disk(axes: Axes, disk: DiskMaps, title: str) -> None:
    """Draw one of `disk_maps`, with an asinh stretch that the image sets."""
    error = float(np.nanmedian(disk.error))
    top = max(float(np.nanquantile(disk.image, _TOP_QUANTILE)), _LEAST_TOP * error)
    image = disk_maps(disk)[title]
    drawn = show_sky(axes, image, disk.pixscale, title=title, label=None, cmap="inferno")
    drawn.set_norm(norm := AsinhNorm(max(_LINEAR_ERRORS * error, top / 20), 0, top))
    ticks = [float(f"{tick:.2g}") for tick in norm.inverse(np.linspace(0, 0.95, 5))]
    axes.figure.colorbar(drawn, ax=axes, pad=0.03, label=_LABEL, ticks=ticks, format="%g")


def draw_profile(axes: Axes, disk: DiskMaps) -> None:
    """Draw each ring's brightest and mean light, and the errors of a clump and a face-on ring."""
    known = np.isfinite(disk.image)
    rings = np.rint(polar_grid(known.shape)[0])[known]
    radii = np.unique(rings)
    for image, statistic, style, label in (
        (disk.image, np.max, "C1-", "image, brightest"),
        (disk.image, np.mean, "C0-", "image, mean round the ring"),
        (disk.error, np.mean, "C1--", "1σ of a clump"),
    ):
        values = [statistic(image[known][rings == radius]) for radius in radii]
        axes.plot(radii * disk.pixscale, values, style, label=label)
    separations, errors = disk.ring_error.T
    seen = np.isfinite(errors)
    if seen.any():
        axes.plot(separations[seen], errors[seen], "C0--", label="1σ of a face-on ring")
    title = "What the data can see" if seen.any() else "ADI cannot see a face-on ring"
    axes.set(yscale="log", title=title, ylabel=_LABEL)
    axes.set_xlabel(f"Separation ({length_unit(disk.pixscale)})")
    axes.set_ylim(bottom=min(np.nanmin(disk.error), errors.min()) / 5)
    axes.legend(fontsize=8)
