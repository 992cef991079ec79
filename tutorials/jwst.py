"""Two JWST rolls and two reference stars: a search, an injected planet, and limits.

For the files see jwst_files.py. They lack the star's flux, so contrasts are relative to the
brightest pixel. For real limits, scale the PSF to the star, and give the mask's transmission.

    python tutorials/jwst.py --data DIR --output DIR
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jwst_files
import numpy as np

from pynpoint_hsr import compute_contrast_curve, detect_planets, inject_planet
from pynpoint_hsr.plots import plot_contrast_curves, plot_detection

#: Arcsec, degrees and magnitudes.
PLANET = (1.0, 100.0, 6.0)


def main(argv: Sequence[str] | None = None) -> None:
    """Write jwst.png, jwst_limits.png and jwst.csv."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--data", type=Path, metavar="DIR", help="folder with a file per star")
    arguments = parser.parse_args(argv)
    folder = arguments.output
    folder.mkdir(parents=True, exist_ok=True)

    (cube, angles), *others = (jwst_files.load(s, arguments.data) for s in jwst_files.EMPTY_STARS)
    psf, pixscale = jwst_files.model_psf(cube, arguments.data), jwst_files.PIXSCALE
    given = {"pixscale": pixscale, "roi": (0, 2.5), "reference": [frames for frames, _ in others]}

    empty = detect_planets(cube, angles, psf, **given)
    print(f"{len(empty.candidates)} candidates; the null check reaches {empty.null_peak:.1f} sigma")
    for star, mismatch, _ in empty.references:
        print(f"A frame of reference star {star:.0f} leaves {mismatch:.1%} of the pattern")

    with_planet = inject_planet(cube, angles, psf, PLANET[:2], PLANET[2], pixscale=pixscale)
    found = detect_planets(with_planet, angles, psf, **given)
    best = found.candidates[0]
    print(f"The injected planet: {best.sigma:.1f} sigma, {best.contrast:.2f} mag")
    plot_detection(found).savefig(folder / "jwst.png")

    curve = compute_contrast_curve(cube, angles, psf, (0.4, 2.3, 0.6), angle=(0, 360, 90), **given)
    plot_contrast_curves({"HSR": curve}).savefig(folder / "jwst_limits.png")
    np.savetxt(folder / "jwst.csv", curve.table[:, :2], "%.3f", ",", header="separation,contrast")
    print(jwst_files.CREDIT)


if __name__ == "__main__":
    main()
