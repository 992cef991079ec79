"""A standard NACO reduction with the observing conditions as predictors.

The script simulates an hour of raw NACO cubes and the matching files of ESO's archive. It reads
them, computes the angles, selects and stacks frames, interpolates the conditions, and runs both
stages with and without them. For your own data, replace the first block of `main`.

    python tutorials/naco_conditions.py --output naco_conditions
"""

import argparse
from pathlib import Path

import numpy as np
import pynpoint

from pynpoint_hsr import (
    FPFModule,
    HSRStage1Module,
    HSRStage2Module,
    ObsConInterpolationModule,
    load_conditions,
    simulate_sequence,
    write_naco_files,
)
from pynpoint_hsr.plots import plot_conditions

PLANET = (0.35, 60.0, 7.0)  # arcsec, degrees, magnitudes
NDIT = 10
STACKING = 2


def main(argv=None):
    """Run the reduction, and return the pipeline and the simulation."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("naco_conditions"), metavar="DIR")
    output = parser.parse_args(argv).output.resolve()

    # The observation: the weather acts on the speckles, and single pixels drift with it.
    simulation = simulate_sequence(
        180, 41, rotation=80, planets=[PLANET], weather=1.0, lone_drift=30.0
    )
    files = write_naco_files(simulation, output / "data", frames_per_cube=NDIT)

    (output / "PynPoint_config.ini").write_text(
        f"[header]\n[settings]\nPIXSCALE: {simulation.pixscale}\nMEMORY: 1000\nCPU: 1\n"
    )
    pipeline = pynpoint.Pypeline(str(output), str(output), str(output))
    modules = [
        pynpoint.FitsReadingModule("read", str(files.cubes[0].parent), image_tag="raw"),
        pynpoint.FitsReadingModule(
            "read_psf", image_tag="psf", filenames=[str(files.psf)], check=False
        ),
        pynpoint.RemoveLastFrameModule("last", "raw", "frames"),
        pynpoint.AngleInterpolationModule("angles", "frames"),
        pynpoint.FrameSelectionModule(
            "select",
            "frames",
            "selected",
            "rejected",
            threshold=2.0,
            fwhm=None,
            aperture=("circular", 0.3),
            position=(None, None, 0.5),
        ),
        pynpoint.StackAndSubsetModule("stack", "selected", "science", stacking=STACKING),
        # Stacking renumbers the frames, so their times come from the tag before it.
        ObsConInterpolationModule(
            "conditions", "science", "obscon", ambient_files=files.ambient, raw_in_tag="selected"
        ),
    ]
    for name, obscon in (("without", None), ("with", "obscon")):
        modules += [
            HSRStage1Module(
                f"stage1_{name}",
                "science",
                "psf",
                f"hsr_{name}",
                obscon_in_tag=obscon,
                roi=(0.2, 0.48),
            ),
            HSRStage2Module(
                f"stage2_{name}", f"hsr_{name}", f"estimate_{name}", res_stack_tag=f"stack_{name}"
            ),
            FPFModule(f"fpf_{name}", f"estimate_{name}", "psf", f"score_{name}", [PLANET[:2]]),
            pynpoint.FitsWritingModule(
                f"write_{name}", f"estimate_{name}", f"estimate_{name}_conditions.fits"
            ),
        ]
    for module in modules:
        pipeline.add_module(module)
    pipeline.run()

    conditions = load_conditions(pipeline, "obscon")
    plot_conditions(conditions).savefig(output / "conditions.png")

    # The truth, for the frames that were kept, stacked like them. INDEX counts the mean frames too.
    index = pipeline.get_attribute("selected", "INDEX", static=False)
    kept = simulation.conditions.table[index - index // (NDIT + 1)]
    truth = np.array([kept[i : i + STACKING].mean(0) for i in range(0, len(kept), STACKING)])
    errors = np.sqrt(np.mean((conditions.table - truth) ** 2, axis=0)) / truth.std(0)
    print("\nError of each condition (rms), as a share of its variation during the hour:")
    for name, error in zip(conditions, errors, strict=True):
        print(f"  {name:<24} {error:6.1%}")
    for name in ("without", "with"):
        score = pipeline.get_data(f"score_{name}")[0, 6]
        stack = pipeline.get_data(f"stack_{name}")
        noise = np.mean([stack[:, y, x].std() for y, x in simulation.lone_pixels.values()])
        print(f"{name} conditions: -log10 FPF {score:.1f}, noise of drifting pixels {noise:.1f}")
    return pipeline, simulation


if __name__ == "__main__":
    main()
