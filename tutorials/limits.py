"""Detection limits of three methods on β Pictoris, and the throughput of the two stages.

This repeats "Photometry on signal estimates: artificial planets" of Gebhard et al. (2022). It takes
a few minutes; --quick tries only two separations and one position angle.

    python tutorials/limits.py --output DIR
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import betapic
import numpy as np

from pynpoint_hsr import Execution, compute_contrast_curve
from pynpoint_hsr.plots import plot_contrast_curves, plot_throughput

FWHM = 4.7 * betapic.PIXSCALE
LABELS = {"detection": "HSR detection", "two_stage": "HSR two-stage", "pca": "PCA at its best"}


def main(argv: Sequence[str] | None = None) -> None:
    """Write limits.png, limits.csv and throughput.png."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--quick", action="store_true")
    betapic.add_data_option(parser)
    arguments = parser.parse_args(argv)
    data, folder = betapic.load(arguments.data), arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    arrays = data.cube, data.parang, data.psf
    options = {
        "separation": (2 * FWHM, 8.5 * FWHM, FWHM),
        "pixscale": data.pixscale,
        "psf_scaling": data.psf_scaling,
        "companions": [betapic.PLANET],
        "solver": "fast",
        "execution": Execution(progress=True),
    }
    magnitudes = np.arange(6.0, 11.5)
    if arguments.quick:
        options |= {"separation": (3 * FWHM, 5 * FWHM, FWHM), "angle": (0, 1, 1), "roi": (0, 0.7)}
        magnitudes = np.array([7.0, 11.0])

    curves = {
        label: compute_contrast_curve(*arrays, method=method, **options)
        for method, label in LABELS.items()
    }
    plot_contrast_curves(curves).savefig(folder / "limits.png")
    separation = curves[LABELS["pca"]].separation
    table = np.column_stack([separation, *(curve.contrast for curve in curves.values())])
    header = ",".join(["separation", *LABELS])
    np.savetxt(folder / "limits.csv", table, "%.3f", ",", header=header, comments="")
    print((folder / "limits.csv").read_text())

    # The flux that comes back drops where a planet becomes too faint for stage 2 to select it.
    grid = compute_contrast_curve(*arrays, method="two_stage", magnitudes=magnitudes, **options)
    plot_throughput(grid).savefig(folder / "throughput.png")
    print(betapic.CREDIT)


if __name__ == "__main__":
    main()
