"""Why a pixel's predictors include the region opposite the star.

This repeats two experiments of Gebhard et al. (2022), "The effect of the choice of predictor
pixels" and "Evidence for symmetries in ADI data", on β Pictoris with its planet subtracted. A
model that may use every pixel puts much of its weight near the mirror image of its target.

    python tutorials/choice_of_predictors.py --output DIR
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

import betapic
import numpy as np
from matplotlib.figure import Figure

from pynpoint_hsr import cluster_map, coefficient_map, correlation_map
from pynpoint_hsr.plots import plot_clusters, plot_coefficients, plot_correlations

ROI = (0.0, 0.8)
FWHM = 4.7
STAR = 49
EXAMPLE = (58, 56)


def mirror_excess(data: betapic.BetaPic, pixel: tuple[int, int]) -> float:
    """Return the mean |coefficient| round the mirror image, over that at the same separation."""
    weights = np.abs(
        coefficient_map(
            data.cube, data.psf, pixel, all_predictors=True, pixscale=data.pixscale, roi=ROI
        )
    )
    dx, dy = pixel[0] - STAR, pixel[1] - STAR
    y, x = np.indices(weights.shape) - STAR
    mirror = np.hypot(x + dx, y + dy) < FWHM / 2
    ring = np.abs(np.hypot(x, y) - np.hypot(dx, dy)) < FWHM / 2
    return float(np.nanmean(weights[mirror]) / np.nanmean(weights[ring & ~mirror]))


def draw(data: betapic.BetaPic, path: Path) -> None:
    """Draw the three diagnostics, with the coefficients for both choices of predictors."""
    scale = data.pixscale
    figure = Figure(figsize=(9.8, 7.6), dpi=130, layout="compressed")
    panels = list(figure.subplots(2, 2).flat)
    for axes, title in zip(
        panels, ("All pixels as predictors", "The usual predictors"), strict=False
    ):
        everything = axes is panels[0]
        image = coefficient_map(
            data.cube, data.psf, EXAMPLE, all_predictors=everything, pixscale=scale, roi=ROI
        )
        plot_coefficients(image, EXAMPLE, pixscale=scale, title=title, axes=axes)
    image = correlation_map(data.cube, EXAMPLE, pixscale=scale, roi=ROI)
    plot_correlations(image, EXAMPLE, pixscale=scale, axes=panels[2])
    plot_clusters(cluster_map(data.cube, pixscale=scale, roi=ROI), pixscale=scale, axes=panels[3])
    figure.supxlabel(betapic.CREDIT, fontsize=8)
    figure.savefig(path)


def main(argv: Sequence[str] | None = None) -> None:
    """Write choice_of_predictors.png and choice_of_predictors.json."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    betapic.add_data_option(parser)
    arguments = parser.parse_args(argv)
    data = betapic.load(arguments.data, planet=False)
    arguments.output.mkdir(parents=True, exist_ok=True)
    draw(data, arguments.output / "choice_of_predictors.png")

    # One example can be luck, so take twelve targets on each of three rings.
    angles = np.radians(np.arange(0, 360, 30))
    results = {}
    print("Weight at the mirror image, over the weight elsewhere at that separation:")
    for separation in (2, 3, 4):
        offsets = np.rint(separation * FWHM * np.array([np.cos(angles), np.sin(angles)])).T
        excess = [mirror_excess(data, (STAR + int(dx), STAR + int(dy))) for dx, dy in offsets]
        results[f"{separation} FWHM"] = excess
        print(
            f"  {separation} FWHM: median {np.median(excess):.2f}, "
            f"above 1 for {np.greater(excess, 1).sum()} of {len(excess)} targets"
        )
    (arguments.output / "choice_of_predictors.json").write_text(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
