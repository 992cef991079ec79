"""β Pictoris b, from three FITS files to a score, in one PynPoint pipeline.

python tutorials/first_score.py --output DIR
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import betapic
import numpy as np
from astropy.io import fits
from pynpoint import (
    CropImagesModule,
    FitsReadingModule,
    FitsWritingModule,
    ParangReadingModule,
    Pypeline,
)

from pynpoint_hsr import FPFModule, HSRStage1Module, HSRStage2Module
from pynpoint_hsr.plots import plot_estimates

POSITION = betapic.PLANET[:2]


def main(argv: Sequence[str] | None = None) -> None:
    """Write estimate.fits and first_score.png, and print the planet's score."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    betapic.add_data_option(parser)
    arguments = parser.parse_args(argv)
    files, folder = betapic.files(arguments.data), arguments.output.resolve()
    folder.mkdir(parents=True, exist_ok=True)

    # The file's angles have the shape (61, 1), and PynPoint reads only a flat list.
    np.savetxt(folder / "parang.txt", fits.getdata(files.angles).ravel())

    pipeline = Pypeline(str(folder), str(folder), str(folder))
    pipeline.set_attribute("config", "PIXSCALE", betapic.PIXSCALE)
    modules = [
        FitsReadingModule("read", image_tag="raw", filenames=[str(files.cube)], check=False),
        FitsReadingModule("read_psf", image_tag="psf", filenames=[str(files.psf)], check=False),
        ParangReadingModule("angles", "raw", "parang.txt"),
        # The star is at pixel (51, 51) of 101 x 101. This crop of 81 pixels centres it.
        CropImagesModule("crop", "raw", "science", 80.5 * betapic.PIXSCALE, betapic.CENTER),
        # These three lines are all that HSR adds to a reduction.
        HSRStage1Module("stage1", "science", "psf", "hsr", roi=(0.0, 0.65)),
        HSRStage2Module("stage2", "hsr", "estimate", extra_rot=betapic.EXTRA_ROT),
        FPFModule("score", "estimate", "psf", "score", [POSITION]),
        FitsWritingModule("write", "estimate", "estimate.fits"),
    ]
    for module in modules:
        pipeline.add_module(module)
    pipeline.run()

    estimates = {"HSR, signal fitting": pipeline.get_data("estimate")}
    psf, score = pipeline.get_data("psf"), pipeline.get_data("score")[0]
    pipeline.m_data_storage.close_connection()
    figure = plot_estimates(estimates, psf, [POSITION], pixscale=betapic.PIXSCALE)
    figure.savefig(folder / "first_score.png")
    print(f"\nbeta Pictoris b: -log10 FPF = {score[6]:.1f} ({score[7]:.1f} to {score[8]:.1f})")
    print("That is the paper's score. For a significance, use HSRDetectionModule.")
    print(betapic.CREDIT)


if __name__ == "__main__":
    main()
