"""The position and contrast of β Pictoris b, by signal fitting and by signal masking.

This repeats "Photometry on signal estimates: real planets" of Gebhard et al. (2022), starting
from a blind search, and adds the errors.

    python tutorials/photometry.py --output DIR
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import betapic
import numpy as np

from pynpoint_hsr import detect_planets, measure_photometry
from pynpoint_hsr.plots import plot_estimates

COLUMNS = "x,y,separation,angle,contrast,separation_error,angle_error,contrast_error"


def main(argv: Sequence[str] | None = None) -> None:
    """Write photometry.csv, with a row for fitting and one for masking, and photometry.png."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    betapic.add_data_option(parser)
    arguments = parser.parse_args(argv)
    data = betapic.load(arguments.data)
    arguments.output.mkdir(parents=True, exist_ok=True)
    arrays = data.cube, data.parang, data.psf
    common = {"pixscale": data.pixscale, "psf_scaling": data.psf_scaling, "roi": (0.1, 0.7)}

    best = detect_planets(*arrays, **common).candidates[0]
    start = [(best.separation, best.angle)]
    print(
        f"Candidate at {best.separation:.3f} arcsec, {best.angle:.1f} deg: {best.sigma:.1f} sigma"
    )
    rows, estimates = [], {}
    for mode in ("signal_fitting", "signal_masking"):
        found = measure_photometry(*arrays, start, mode=mode, with_estimate=True, **common)
        rows.append(found.table[0])
        estimates[mode.replace("_", " ").capitalize()] = found.estimate
        print(
            f"{mode}: {found.separation[0]:.4f} +/- {found.separation_error[0]:.4f} arcsec, "
            f"{found.angle[0]:.2f} +/- {found.angle_error[0]:.2f} deg, "
            f"{found.contrast[0]:.2f} +/- {found.contrast_error[0]:.2f} mag "
            f"(a bias of {found.contrast_bias[0]:+.2f} mag was taken off)"
        )
    np.savetxt(arguments.output / "photometry.csv", rows, "%.4f", ",", header=COLUMNS, comments="")
    figure = plot_estimates(estimates, data.psf, start, pixscale=data.pixscale, shared_scale=True)
    figure.supxlabel(betapic.CREDIT, fontsize=8)
    figure.savefig(arguments.output / "photometry.png")


if __name__ == "__main__":
    main()
