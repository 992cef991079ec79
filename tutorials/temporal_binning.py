"""A planet's score against temporal binning, for HSR and PCA, on a simulated sequence.

This repeats "The FPF as a function of temporal binning" of Gebhard et al. (2022). The real
sequence of the other tutorials is binned already.

    python tutorials/temporal_binning.py --output DIR
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from sklearn.decomposition import PCA

from pynpoint_hsr import (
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
    pca = pca_image(data.cube, data.parang, binning)
    return [*row, score_fpf(pca, data.psf, (SEPARATION, ANGLE), **scale).score.item()]


def pca_image(cube: np.ndarray, parang: np.ndarray, binning: int) -> np.ndarray:
    """Return the mean of the derotated residuals that 10 components leave of binned frames."""
    count = len(cube) // binning
    frames = cube[: count * binning].reshape(count, binning, -1).mean(axis=1, dtype=float)
    angles = parang[: count * binning].reshape(count, binning).mean(axis=1)
    pca = PCA(10, random_state=0).fit(frames)
    residuals = (frames - pca.inverse_transform(pca.transform(frames))).reshape(-1, *cube.shape[1:])
    turned = (ndimage.rotate(r, -a, reshape=False) for r, a in zip(residuals, angles, strict=True))
    return sum(turned) / count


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
