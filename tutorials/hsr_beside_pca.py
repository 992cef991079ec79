"""β Pictoris b by HSR and by PCA.

This repeats the first experiment of Gebhard et al. (2022). PCA gets the number of components that
scores the planet highest. The significance map comes first, since only that is evidence of a
planet: the score of a two-stage estimate is not a significance.

    python tutorials/hsr_beside_pca.py --output DIR
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

import betapic
import numpy as np
from matplotlib.figure import Figure
from pynpoint.util.psf import pca_psf_subtraction

from pynpoint_hsr import detect_planets, run_stage1, run_stage2, score_fpf
from pynpoint_hsr.plots import plot_detection, plot_estimates

ROI = (0.0, 0.8)
PCA_NUMBERS = (2, 5, 10, 15, 20, 30)


def pca_images(data: betapic.BetaPic) -> np.ndarray:
    """Return PynPoint's PCA image of the region for each number of components."""
    half = int(ROI[1] / data.pixscale) + 1
    middle = data.cube.shape[-1] // 2
    window = slice(middle - half, middle + half + 1)
    inside = np.hypot(*np.mgrid[-half : half + 1, -half : half + 1]) < ROI[1] / data.pixscale
    frames = data.cube[:, window, window] * inside
    derotated = (pca_psf_subtraction(frames, -data.parang, n)[1] for n in PCA_NUMBERS)
    return np.array([stack.mean(axis=0) * inside for stack in derotated])


def main(argv: Sequence[str] | None = None) -> None:
    """Write hsr_beside_pca.png and hsr_beside_pca.json."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    betapic.add_data_option(parser)
    arguments = parser.parse_args(argv)
    data = betapic.load(arguments.data)
    arguments.output.mkdir(parents=True, exist_ok=True)
    sequence, scale = (data.cube, data.parang, data.psf), data.pixscale

    detection = detect_planets(*sequence, pixscale=scale, psf_scaling=data.psf_scaling, roi=ROI)
    planet = detection.candidates[0]
    position = (planet.separation, planet.angle)
    hsr = run_stage2(run_stage1(*sequence, pixscale=scale, roi=ROI)).estimate
    pca = pca_images(data)
    pca_scores = score_fpf(pca, data.psf, position, pixscale=scale).score[:, 0]
    best = int(np.argmax(pca_scores))

    figure = Figure(figsize=(13.5, 4.2), dpi=100, layout="compressed")
    panels = figure.subplots(1, 3)
    plot_detection(detection, axes=panels[0])
    images = {"HSR": hsr, f"PCA, {PCA_NUMBERS[best]} components (its best)": pca[best]}
    plot_estimates(images, data.psf, [position], pixscale=scale, shared_scale=True, axes=panels[1:])
    for axes in panels[1:]:
        axes.set_ylabel("")
    figure.supxlabel(f"β Pictoris b. {betapic.CREDIT}", fontsize=8)
    figure.savefig(arguments.output / "hsr_beside_pca.png", bbox_inches="tight")

    hsr_score = score_fpf(hsr, data.psf, position, pixscale=scale).score.item()
    results = {
        "separation": planet.separation,
        "angle": planet.angle,
        "sigma": planet.sigma,
        "null_peak": detection.null_peak,
        "hsr": {"score": hsr_score, "peak": float(hsr.max())},
        "pca": {"score": pca_scores[best], "peak": pca[best].max(), "number": PCA_NUMBERS[best]},
        "true_peak": data.psf.max() * data.psf_scaling * 10 ** (-0.4 * betapic.PLANET[2]),
    }
    (arguments.output / "hsr_beside_pca.json").write_text(json.dumps(results, indent=2))
    print(f"{planet.sigma:.1f} sigma at {planet.separation:.3f} arcsec and {planet.angle:.1f} deg")
    for name in ("hsr", "pca"):
        score, share = results[name]["score"], results[name]["peak"] / results["true_peak"]
        print(f"{name.upper()}: -log10 FPF = {score:.1f}, with {share:.0%} of the planet's peak")


if __name__ == "__main__":
    main()
