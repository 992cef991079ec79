"""``pynpoint-hsr demo``: PCA and HSR in one PynPoint pipeline, on simulated data."""

import io
import json
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from unittest import mock
from urllib.error import URLError

import joblib
from astropy.io import fits
from astropy.utils import data as astropy_data
from astropy.utils import iers

from ..dataset.dataset import Dataset
from ..frames.preparation import Preparation
from ..io.fits_out import write_image
from ..limits.baseline import Baseline
from ..parallel.threads import one_blas_thread
from ..plots import plot_estimates
from ..report.folder import output_folder, require_free
from ..simulation.simulate import Simulation, simulate_sequence
from .console import PROGRAM, say, tidy_warnings

PLANET = (0.35, 60.0, 7.5)
RESULTS = (
    "demo_cube.fits",
    "demo_angles.fits",
    "demo_psf.fits",
    "demo_significance.fits",
    "demo_hsr.fits",
    "demo_pca.fits",
    "demo.png",
    "report.html",
)
# The demo needs no --overwrite, so it must not take the report of ``reduce`` for its own.
_MANIFEST = ".pynpoint-hsr-demo.json"
# The demo's own output and its report give this caution.
_EXPECTED = "two_stage_score"
_MAPS = ("hypothesis", "match", "polar", "correlation", "mask")


@one_blas_thread()
def run_demo(output: Path) -> None:
    """Simulate a sequence, reduce it in a database of its own, and write the results."""
    with output_folder(output, _MANIFEST) as folder, tidy_warnings(_EXPECTED), _offline():
        require_free(output, RESULTS, overwrite=True, written=RESULTS, manifest=_MANIFEST)
        say(f"Simulating a planet at {PLANET[0]} arcsec and {PLANET[1]:g} deg, of {PLANET[2]} mag.")
        simulation = simulate_sequence(60, 49, planets=[PLANET])
        pca_number = _best_pca_number(simulation)
        pipeline = _run_pipeline(simulation, pca_number, folder.staging)
        try:
            _write_results(pipeline, simulation, pca_number, folder.staging)
            scores, findings = _scores(pipeline, pca_number), _findings(pipeline)
        finally:
            pipeline.m_data_storage.close_connection()
        for line in folder.publish(RESULTS):
            say(line)
    cube, angles, psf = (str(output / name) for name in RESULTS[:3])
    flags = ["--angles", angles, "--psf", psf, "--pixscale", f"{simulation.pixscale:g}"]
    flags += ["--psf-scaling", f"{simulation.psf_scaling:g}", "--output", str(output / "reduced")]
    command = shlex.join([PROGRAM, "reduce", cube, *flags])
    for line in ("", *scores, "", "To reduce these frames as you would your own:", f"  {command}"):
        say(line)
    for line in ("", *findings, f"Open {output / 'report.html'} in a browser."):
        say(line)


def _best_pca_number(simulation: Simulation) -> int:
    """Return the number of components that is best for faint planets at the planet's separation."""
    say("Choosing the number of components of the PCA ...")
    data = Dataset(simulation.cube, simulation.parang, simulation.psf, pixscale=simulation.pixscale)
    baseline = Baseline.of(Preparation.of(data, {}))
    return max(baseline.best_number(simulation.planets, simulation.psf_scaling), 1)


def _pca_title(pca_number: int) -> str:
    return f"PCA, {pca_number} components (best for injected planets)"


@contextmanager
def _offline() -> Iterator[None]:
    """Stop Pypeline's version check, which has no time-out, and astropy's downloads."""
    with (
        mock.patch("urllib.request.urlopen", side_effect=URLError("the demo needs no network")),
        astropy_data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
    ):
        yield


@contextmanager
def _quiet() -> Iterator[None]:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield


def _run_pipeline(simulation: Simulation, pca_number: int, folder: Path) -> Any:
    from pynpoint import Pypeline

    for name, data in zip(
        RESULTS, (simulation.cube, simulation.parang, simulation.psf), strict=False
    ):
        fits.writeto(folder / name, data)
    config = f"[header]\n[settings]\nPIXSCALE: {simulation.pixscale}\nMEMORY: 1000\nCPU: 1\n"
    (folder / "PynPoint_config.ini").write_text(config)
    with _quiet():
        pipeline = Pypeline(*[str(folder.absolute())] * 3)
    try:
        for module in _modules(pipeline, simulation, pca_number, folder.absolute()):
            say(f"{type(module).__name__} ({module.name}) ...")
            with _quiet():
                # PynPoint's PCA would start processes, which cost more than they gain here.
                ours = type(module).__module__.startswith("pynpoint_hsr")
                pipeline.set_attribute("config", "CPU", joblib.cpu_count() if ours else 1)
                pipeline.add_module(module)
                pipeline.run_module(module.name)
    finally:
        pipeline.m_data_storage.close_connection()
    return pipeline


def _modules(pipeline: Any, simulation: Simulation, pca_number: int, folder: Path) -> Iterator[Any]:
    """Yield the modules, each once those before it have run."""
    from pynpoint import FitsReadingModule, ParangReadingModule, PcaPsfSubtractionModule

    import pynpoint_hsr as hsr

    cube, angles, psf = (str(folder / name) for name in RESULTS[:3])
    scaling = simulation.psf_scaling
    maps_out: dict[str, Any] = {f"{name}_out_tag": name for name in _MAPS}
    maps_in: dict[str, Any] = {f"{name}_in_tag": name for name in _MAPS}
    yield from [
        FitsReadingModule("frames", image_tag="science", filenames=[cube], check=False),
        FitsReadingModule("PSF", image_tag="psf", filenames=[psf], check=False),
        ParangReadingModule("angles", data_tag="science", file_name=angles),
        PcaPsfSubtractionModule(
            "PCA", "science", "science", res_mean_tag="pca", pca_numbers=[pca_number]
        ),
        hsr.HSRDetectionModule(
            "search",
            "science",
            "psf",
            "sigma",
            candidates_out_tag="candidates",
            null_out_tag="null",
            psf_scaling=scaling,
        ),
        hsr.HSRStage1Module("stage 1", "science", "psf", "stage1", solver="fast"),
        hsr.HSRStage2Module("stage 2", "stage1", "hsr", candidates_in_tag="candidates", **maps_out),
        hsr.HSRPhotometryModule(
            "photometry", "science", "psf", "photometry", "candidates", psf_scaling=scaling
        ),
    ]
    position = pipeline.get_data("photometry")[:1, 2:4]
    yield from [
        hsr.FPFModule("score of PCA", "pca", "psf", "pca_score", position),
        hsr.FPFModule("score of HSR", "hsr", "psf", "hsr_score", position),
        hsr.HSRReportModule(
            "report",
            sigma_in_tag="sigma",
            candidates_in_tag="candidates",
            null_in_tag="null",
            estimate_in_tags={"HSR": "hsr", _pca_title(pca_number): "pca"},
            psf_in_tag="psf",
            phot_in_tag="photometry",
            title=f"{PROGRAM} demo, a simulated planet at {PLANET[0]}″, {PLANET[1]:g}° and "
            f"{PLANET[2]} mag",
            **maps_in,
        ),
    ]


def _write_results(pipeline: Any, simulation: Simulation, pca_number: int, folder: Path) -> None:
    """Write the images and the picture."""
    scale = simulation.pixscale
    sigma, hsr, pca = (pipeline.get_data(tag)[0] for tag in ("sigma", "hsr", "pca"))
    search, stages = (json.loads(pipeline.get_attribute(t, "HSR_ARGS")) for t in ("sigma", "hsr"))
    for name, image, settings, description in (
        ("significance", sigma, search, "Significance in Gaussian sigma"),
        ("hsr", hsr, stages, "HSR signal estimate, in input units"),
        ("pca", pca, {"pca_number": pca_number}, "PCA signal estimate, in input units"),
    ):
        path = folder / f"demo_{name}.fits"
        write_image(path, image, pixscale=scale, settings=settings, description=description)
    images, position = {"HSR": hsr, _pca_title(pca_number): pca}, pipeline.get_data("hsr_score")
    figure = plot_estimates(images, simulation.psf, position[:, 2:4], pixscale=scale)
    figure.savefig(folder / "demo.png")


def _scores(pipeline: Any, pca_number: int) -> list[str]:
    hsr, pca = (pipeline.get_data(tag)[0, 6] for tag in ("hsr_score", "pca_score"))
    return [
        "Score of the planet in each image (-log10 FPF):",
        f"  HSR: {hsr:.1f} (two stages, so this score is no significance)",
        f"  PCA: {pca:.1f} ({pca_number} components, the best number for injected planets)",
    ]


def _findings(pipeline: Any) -> list[str]:
    candidates, photometry = map(pipeline.get_data, ("candidates", "photometry"))
    lines = [f"The search found {len(candidates)} candidate{'s' * (len(candidates) != 1)}:"]
    for found, row in zip(candidates, photometry, strict=True):
        lines.append(
            f"  {found[4]:.1f} sigma at {row[2]:.3f} arcsec and {row[3]:.1f} deg, "
            f"{row[4]:.2f} +/- {row[7]:.2f} mag"
        )
    peak = pipeline.get_attribute("sigma", "HSR_NULL_PEAK")
    return [*lines, f"Its null check, which shows the noise alone, reaches {peak:.1f} sigma."]
