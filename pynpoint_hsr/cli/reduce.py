"""``pynpoint-hsr reduce``: from files to images, tables and a report."""

import argparse
import csv
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from ..core.geometry import to_xy
from ..core.notices import DOUBTS, PHOTOMETRY_CAUTION, notify
from ..core.version import package_version
from ..detection.verdicts import FIGURES, POINT_SOURCE, VERDICTS
from ..io.fits_out import write_image, write_spectra
from ..parallel.execution import Execution
from ..plots.stage2 import step_maps
from ..report.findings import Findings, Peak, Significance, TableRow, spectrum_remarks
from ..report.page import write_report
from ..report.verdict import judge
from .arguments import METHODS
from .console import PROGRAM, plain, say, tidy_warnings
from .folder import existing, output_folder
from .job import Job, input_files, read_job
from .steps import Reduction, run_steps

#: The report comes last, so that it is there only when the others are.
RESULTS = (
    "significance.fits",
    "null_check.fits",
    "hsr.fits",
    "pca.fits",
    "candidates.csv",
    "verdicts.csv",
    "contrast_curves.csv",
    "spectra.csv",
    "spectra.fits",
    "report.html",
)
_UNSCALED = (
    "There is no --psf-scaling, so contrasts are relative to the PSF file as it is, and are the "
    "star's only if that has the star's flux in a frame."
)


def run_reduce(arguments: argparse.Namespace, words: Sequence[str]) -> None:
    """Reduce a sequence. ``words`` is the command line, for the record."""
    _check_output(arguments)
    with tidy_warnings(PHOTOMETRY_CAUTION) as notices:
        job = read_job(arguments, [arguments.output / name for name in RESULTS])
        cores = {} if arguments.cpu is None else {"cpus": arguments.cpu}
        execution = Execution(cluster=arguments.cluster, progress=sys.stderr.isatty(), **cores)
        with output_folder(arguments.output) as folder:
            _check_output(arguments)  # Another run may have finished meanwhile.
            *channels, n_frames, height, width = job.data.cube.shape
            each = "".join(f", in {count} channels" for count in channels)
            say(f"{arguments.cube}: {n_frames} frames of {width} x {height} pixels{each}")
            if folder.checkpoints.exists():
                say("Going on from the checkpoints of an earlier run.")
            reduction = run_steps(job, execution, folder.checkpoints)
            if arguments.psf_scaling is None:
                notify(_UNSCALED)
            say("Report ...")
            record = _record(arguments, job, reduction)
            findings = _findings(arguments, words, job, reduction, record, notices)
            _write_images(folder.staging, job, reduction, record)
            _write_tables(folder.staging, job, reduction)
            write_report(folder.staging / "report.html", findings)
            folder.publish(RESULTS)
    _summarise(findings)
    say(f"Report: {arguments.output / 'report.html'}")


def _check_output(arguments: argparse.Namespace) -> None:
    folder = arguments.output
    taken = existing(folder, RESULTS)
    for path in input_files(arguments).values():
        if path.exists() and any(
            (folder / n).exists() and path.samefile(folder / n) for n in taken
        ):
            raise ValueError(f"A result would replace the input {path}. Give another --output.")
    if taken and not arguments.overwrite:
        raise ValueError(
            f"{folder} already holds {', '.join(taken)}. Give another --output, or add --overwrite."
        )


def _record(arguments: argparse.Namespace, job: Job, reduction: Reduction) -> dict[str, Any]:
    """Return what all steps share, for the report and the headers."""
    record: dict[str, Any] = {name: str(path) for name, path in input_files(arguments).items()}
    record |= {name: getattr(arguments, name) for name in ("tag", "psf_tag", "hdu", "center")}
    shared = ("pixscale", "extra_rot", "psf_scaling")
    record |= {name: getattr(job.data, name) for name in shared}
    record |= {"threshold": job.threshold, "pca_number": reduction.pca_number}
    record |= {"n_frames": job.data.cube.shape[-3], "contrast_curve": job.separations}
    record |= {"apply_transmission": job.apply_transmission or None}
    return {name: value for name, value in record.items() if value is not None}


def _findings(
    arguments: argparse.Namespace,
    words: Sequence[str],
    job: Job,
    reduction: Reduction,
    record: dict[str, Any],
    notices: Sequence[str],
) -> Findings:
    found, stage2 = reduction.detection, reduction.stage2
    name, estimates = arguments.cube.absolute().name, {}
    if stage2 is not None:
        estimates["HSR, two stages" if stage2.mask.any() else "HSR, vanilla"] = stage2.estimate
    if reduction.pca is not None:
        estimates[f"PCA, {reduction.pca_number} components"] = reduction.pca
    return Findings(
        title=name if arguments.tag is None else f"{arguments.tag} in {name}",
        pixscale=job.pixscale,
        significance=Significance(*(getattr(found, f.name) for f in fields(Significance))),
        sources=reduction.sources,
        vetted=list(map(Peak.of, found.candidates)),
        rejected=list(map(Peak.of, found.rejected)),
        estimates=estimates,
        psf=job.data.psf if estimates else None,
        stage2=step_maps(stage2) if stage2 and job.settings.get("mode") != "vanilla" else {},
        spectra=reduction.spectra,
        pca_note=_pca_note(job, reduction),
        remarks=spectrum_remarks({METHODS[m]: c.spectrum for m, c in reduction.curves.items()}),
        conditions=job.data.conditions,
        curves={METHODS[method]: curve.table for method, curve in reduction.curves.items()},
        transmission=job.data.transmission is not None,
        transmission_in_search=job.apply_transmission,
        transmission_in_photometry=job.apply_transmission,
        calibrated=arguments.psf_scaling is not None,
        notices=list(notices),
        settings={"Input": record, **reduction.settings},
        command=shlex.join([PROGRAM, *words]),
    )


def _pca_note(job: Job, reduction: Reduction) -> str:
    if reduction.pca is None:
        return ""
    library = "the reference frames" if job.data.reference else "the frames"
    where = "at the candidates' separations" if reduction.sources else "across the region"
    how = (
        f"gave planets injected {where} the highest S/N" if job.pca_number is None else "was given"
    )
    return f"The PCA subtracts {reduction.pca_number} components of {library}. That number {how}."


def _write_images(folder: Path, job: Job, reduction: Reduction, record: dict[str, Any]) -> None:
    found, two_stage = reduction.detection, reduction.settings.get("Stages 1 and 2", {})
    x_offset, y_offset = job.cube.offset
    shared = record | {"version": package_version(), "x_offset": x_offset, "y_offset": y_offset}
    estimate = reduction.stage2.estimate if reduction.stage2 else None
    search = found.settings | {"null_peak": found.null_peak}
    pca = {name: found.settings[name] for name in ("roi", "binning")}
    for name, image, settings, description in (
        ("significance", found.sigma, search, "Significance in Gaussian sigma"),
        ("null_check", found.null_sigma, search, "Significance of the null check"),
        ("hsr", estimate, two_stage, "HSR signal estimate, in input units"),
        ("pca", reduction.pca, pca, "PCA signal estimate, in input units"),
    ):
        if image is not None:
            header: dict[str, Any] = {"pixscale": job.pixscale, "settings": shared | settings}
            write_image(folder / f"{name}.fits", image, description=description, **header)


def _write_tables(folder: Path, job: Job, reduction: Reduction) -> None:
    rows: list[Sequence[Any]] = []
    for source in reduction.sources:
        x, y = to_xy(source.separation / job.pixscale, source.angle, job.cube.shape[1:])
        rows.append([*astuple(source), x + job.cube.offset[0], y + job.cube.offset[1]])
    titles = [*(f.name for f in fields(TableRow)), "x", "y"]
    if job.spectra is not None:
        best = [candidate.spectrum for candidate in reduction.detection.candidates]
        titles, rows = [*titles, "spectrum"], [[*r, k] for r, k in zip(rows, best, strict=True)]
    found = reduction.detection
    # Codes, since programs read this table as numbers. The words are in verdicts.csv.
    rows = [[*r, VERDICTS.index(c.verdict)] for r, c in zip(rows, found.candidates, strict=True)]
    _write_csv(folder / "candidates.csv", [*titles, "verdict"], rows)
    numbered = [*enumerate(found.candidates, 1), *((0, peak) for peak in found.rejected)]
    rows = [
        [k, c.separation, c.angle, c.sigma, c.verdict, *c.evidence.values()] for k, c in numbered
    ]
    titles = ["candidate", "separation", "angle", "sigma", "verdict", *FIGURES]
    _write_csv(folder / "verdicts.csv", titles, rows)
    if reduction.spectra:
        write_spectra(folder / "spectra.fits", reduction.spectra)
        covariances = [f"covariance_{k}" for k in range(len(reduction.spectra[0]))]
        titles = ["candidate", "wavelength", "flux_ratio", "error", *covariances]
        rows = [[k, *row] for k, table in enumerate(reduction.spectra, 1) for row in table]
        _write_csv(folder / "spectra.csv", titles, rows)
    if reduction.curves:
        titles = ["method", "separation", "contrast", "variance", "fpf", "worst"]
        rows = [[name, *row] for name, curve in reduction.curves.items() for row in curve.table]
        _write_csv(folder / "contrast_curves.csv", titles, rows)


def _write_csv(path: Path, titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(titles)
        writer.writerows([v if isinstance(v, str) else f"{v:.6g}" for v in row] for row in rows)


def _summarise(findings: Findings) -> None:
    verdict = judge(findings)
    say()
    say(plain(verdict.headline))
    for number, (source, peak) in enumerate(
        zip(findings.candidates, findings.vetted, strict=True), 1
    ):
        doubt = "" if peak.verdict == POINT_SOURCE else f" ({peak.verdict}?)"
        error = f" +/- {source.contrast_error:.2f}" if source.measured else ""
        say(
            f"  #{number}: {source.separation:.3f} arcsec, {source.angle:.1f} deg, "
            f"{source.sigma:.1f} sigma, {source.contrast:.2f}{error} mag{doubt}"
        )
    if findings.candidates and findings.transmission:
        applied = "allow" if findings.transmission_in_search else "do not allow"
        say(f"These contrasts {applied} for the transmission (--apply-transmission).")
    for doubt in verdict.doubts:
        say(
            f"Caution: {re.split('[:.] ', doubt)[0]}; see above."
            if doubt.startswith(DOUBTS)
            else f"Caution: {plain(doubt)}"
        )
    for fact in verdict.facts:
        say(plain(fact))
