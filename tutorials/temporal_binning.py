"""A planet's score against temporal binning, for HSR and PCA, on a simulated sequence.

This repeats "The FPF as a function of temporal binning" of Gebhard et al. (2022). The real
sequence of the other tutorials is binned already.

    python tutorials/temporal_binning.py --output DIR
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pynpoint_hsr import (
    HSRWarning,
    compute_contrast_curve,
    run_stage1,
    run_stage2,
    score_fpf,
    simulate_sequence,
)

SEPARATION, ANGLE, MAGNITUDE = 0.35, 60.0, 7.5
SERIES = ("HSR", "HSR with conditions", "PCA with 10 components")


def scores(n_frames: int, binning: int) -> list[float]:
    """Return the planet's -log10 FPF for each of `SERIES`."""
    planet = [(SEPARATION, ANGLE, MAGNITUDE)]
    data = simulate_sequence(n_frames, 49, planets=planet, weather=1.0)
    arrays, scale = (data.cube, data.parang, data.psf), {"pixscale": data.pixscale}
    settings = {"roi": (0.15, 0.55), "binning": binning, **scale}
    row = []
    for conditions in (None, data.conditions):
        stage1 = run_stage1(*arrays, conditions=conditions, solver="fast", **settings)
        estimate = run_stage2(stage1).estimate
        row.append(score_fpf(estimate, data.psf, (SEPARATION, ANGLE), **scale).score.item())
    # The score of PCA at this one position: take the planet out, and inject it again.
    with warnings.catch_warnings(action="ignore", category=HSRWarning):  # Its limit is not used.
        pca = compute_contrast_curve(
            *arrays,
            separation=(SEPARATION, 2 * SEPARATION, SEPARATION),
            angle=(ANGLE, 360, 360),
            method="pca",
            pca_number=10,
            magnitudes=[MAGNITUDE],
            companions=planet,
            psf_scaling=data.psf_scaling,
            **settings,
        )
    return [*row, pca.score.item()]


def main(argv: Sequence[str] | None = None) -> None:
    """Write temporal_binning.csv and temporal_binning.png."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--frames", type=int, default=1024, help="length of the sequence")
    arguments = parser.parse_args(argv)
    arguments.output.mkdir(parents=True, exist_ok=True)
    factors = 2 ** np.arange(int(np.log2(arguments.frames / 16)) + 1)
    table = np.array([[factor, *scores(arguments.frames, factor)] for factor in factors])
    path, header = arguments.output / "temporal_binning.csv", ",".join(["binning", *SERIES])
    np.savetxt(path, table, "%.4g", ",", header=header, comments="")
    print(path.read_text())

    figure = Figure(figsize=(6, 4), dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.semilogx(table[:, 0], table[:, 1:], "o-", label=SERIES, base=2)
    axes.set_xticks(factors, map(str, factors))
    axes.set(xlabel="Frames per bin", ylabel="−log₁₀ FPF", ylim=(0, None))
    axes.set_title(f"A planet of {MAGNITUDE} mag in {arguments.frames} simulated frames")
    axes.legend()
    figure.savefig(path.with_suffix(".png"))


if __name__ == "__main__":
    main()
