"""``pynpoint-hsr reduce``: from files to images, tables and a report."""

import argparse
import json
import shlex
import sys
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.fluxes import flux_error, microjansky
from ..core.notices import Notice, notify, recording
from ..core.version import package_version
from ..detection.verdicts import POINT_SOURCE
from ..epochs.epoch import Epoch
from ..epochs.stored import DESCRIPTION, FLUX_FILE, RECORD, stored_form
from ..io.fits_out import write_image
from ..parallel.execution import Execution
from ..plots.stage2 import step_maps
from ..report.findings import (
    SEARCH_IMAGE,
    Findings,
    Peak,
    Significance,
    pca_remark,
    spectrum_remarks,
)
from ..report.folder import ALWAYS_WRITTEN, existing, output_folder, require_free
from ..report.page import write_report
from ..report.verdict import judge
from .arguments import METHODS
from .console import PROGRAM, plain, say, say_cautions, tidy_warnings
from .job import Job, input_files, read_job
from .labels import standard_cards
from .steps import Reduction, run_steps
from .tables import SPECIES_FILES, astrometry_note, write_tables

#: The report comes last, so that it is there only when the others are.
RESULTS = (
    "significance.fits",
    "null_check.fits",
    FLUX_FILE,
    "hsr.fits",
    "pca.fits",
    "disk.fits",
    "disk_deconvolved.fits",
    "disk_error.fits",
    "disk_null.fits",
    "candidates.csv",
    "verdicts.csv",
    "astrometry.csv",
    "contrast_curves.csv",
    "contrast_95.csv",
    "limit_map.fits",
    "spectra.csv",
    "spectra.fits",
    *SPECIES_FILES,
    "report.html",
)
_UNSCALED = (
    "There is no --psf-scaling, so contrasts are relative to the PSF as it is, and are the "
    "star's only if that has the star's flux in a frame."
)


def run_reduce(arguments: argparse.Namespace, words: Sequence[str]) -> None:
    """Reduce a sequence. ``words`` is the command line, for the record."""
    _check_output(arguments)
    # The summary tells of a star whose flux is not known, since the tables then have fluxes.
    with tidy_warnings("no_star_flux"), recording() as notices:
        job = read_job(arguments, [arguments.output / name for name in RESULTS])
        cores = {} if arguments.cpu is None else {"cpus": arguments.cpu}
        execution = Execution(cluster=arguments.cluster, progress=sys.stderr.isatty(), **cores)
        with output_folder(arguments.output) as folder:
            _check_output(arguments, job)  # Another run may have finished meanwhile.
            *channels, n_frames, height, width = job.data.cube.shape
            each = "".join(f", in {count} channels" for count in channels)
            say(f"{arguments.cube}: {n_frames} frames of {width} x {height} pixels{each}")
            for name, text in job.data.origins.items():
                say(f"  {name}: {text}")
            if folder.checkpoints.exists():
                say("Going on from the checkpoints of an earlier run.")
            reduction = run_steps(job, execution, folder.checkpoints)
            if "psf_scaling" not in job.data.origins:
                notify("psf_not_scaled", _UNSCALED)
            say("Report ...")
            record = _record(arguments, job, reduction)
            findings = _findings(arguments, words, job, reduction, record, notices)
            _write_images(folder.staging, job, reduction, record)
            write_tables(folder.staging, job, reduction)
            write_report(folder.staging / "report.html", findings)
            for line in folder.publish(RESULTS):
                say(line)
    _summarise(job, findings)
    say(f"Report: {arguments.output / 'report.html'}")


def _check_output(arguments: argparse.Namespace, job: Job | None = None) -> None:
    folder = arguments.output
    taken = existing(folder, RESULTS)
    for path in input_files(arguments).values():
        if path.exists() and any(
            (folder / n).exists() and path.samefile(folder / n) for n in taken
        ):
            raise ValueError(f"A result would replace the input {path}. Give another --output.")
    written = ALWAYS_WRITTEN if job is None else _expected(job)
    require_free(folder, RESULTS, arguments.overwrite, written)


def _expected(job: Job) -> list[str]:
    """Return the results that a job writes, as far as that is known before the work."""
    names = [*ALWAYS_WRITTEN, "null_check.fits"]
    names += ["pca.fits"] if job.data.wavelengths is None else ["spectra.csv", "spectra.fits"]
    if job.data.epoch is not None:
        names.append("astrometry.csv")
    if job.disk:
        names += [name for name in RESULTS if name.startswith("disk")]
    if job.separations is not None:
        names.append("contrast_curves.csv")
        names += ["contrast_95.csv", "limit_map.fits"] * (
            "detection" in job.methods and not job.disk
        )
    return names


def _record(arguments: argparse.Namespace, job: Job, reduction: Reduction) -> dict[str, Any]:
    """Return what all steps share, for the report and the headers."""
    record: dict[str, Any] = {name: str(path) for name, path in input_files(arguments).items()}
    record |= {
        name: getattr(arguments, name) for name in ("tag", "psf_tag", "hdu", "center", "smear")
    }
    shared = ("pixscale", "extra_rot", "psf_scaling")
    record |= {name: getattr(job.data, name) for name in shared}
    record |= {"threshold": job.threshold, "pca_number": reduction.pca_number}
    record |= {"n_frames": job.data.cube.shape[-3], "contrast_curve": job.separations or None}
    record |= {"apply_transmission": job.apply_transmission or None}
    return {name: value for name, value in record.items() if value is not None}


def _findings(
    arguments: argparse.Namespace,
    words: Sequence[str],
    job: Job,
    reduction: Reduction,
    record: dict[str, Any],
    notices: Sequence[Notice],
) -> Findings:
    found, stage2 = reduction.detection, reduction.stage2
    name, estimates = arguments.cube.absolute().name, {}
    named = (job.data.star, job.data.instrument, job.data.filter)
    title = ", ".join(filter(None, named)) if job.labelled else ""
    if stage2 is not None:
        estimates["HSR, two stages" if stage2.mask.any() else "HSR, vanilla"] = stage2.estimate
    if found.image is not None:
        estimates[SEARCH_IMAGE] = found.image
    if reduction.pca is not None:
        estimates[f"PCA, {_components(reduction)}"] = reduction.pca
    return Findings(
        title=title or (name if arguments.tag is None else f"{arguments.tag} in {name}"),
        pixscale=job.pixscale,
        significance=Significance(*(getattr(found, f.name) for f in fields(Significance))),
        sources=reduction.sources,
        vetted=list(map(Peak.of, found.candidates)),
        rejected=list(map(Peak.of, found.rejected)),
        estimates=estimates,
        disk=reduction.disk,
        psf=job.data.psf if stage2 is not None else None,
        stage2=step_maps(stage2) if stage2 and job.settings.get("mode") != "vanilla" else {},
        spectra=reduction.spectra,
        pca_note=_pca_note(job, reduction),
        remarks=_remarks(job, reduction),
        conditions=job.data.conditions,
        curves={METHODS[method]: curve.table for method, curve in reduction.curves.items()},
        transmission=job.apply_transmission,
        transmission_in_search=job.apply_transmission,
        transmission_in_photometry=job.apply_transmission,
        calibrated="psf_scaling" in job.data.origins,
        ab_magnitudes=job.data.ab_magnitudes,
        observation=job.data.origins,
        wavelength_unit=job.wavelength_unit,
        astrometry_note=astrometry_note(job),
        notices=list(notices),
        settings={"Input": record, **reduction.settings},
        command=shlex.join([PROGRAM, *words]),
    )


def _remarks(job: Job, reduction: Reduction) -> list[str]:
    remarks = spectrum_remarks({METHODS[m]: c.spectrum for m, c in reduction.curves.items()})
    if pca := reduction.curves.get("pca"):
        how = pca.pca_number, pca.pca_high_pass, job.pca_number is not None
        remarks.append(pca_remark(METHODS["pca"], *how))
    return remarks


def _pca_note(job: Job, reduction: Reduction) -> str:
    if reduction.pca is None:
        return ""
    library = "the reference frames" if job.data.reference else "the frames"
    where = "at the candidates' separations" if reduction.sources else "across the region"
    how = (
        f"gave planets injected {where} the highest S/N" if job.pca_number is None else "was given"
    )
    return f"The PCA subtracts {_components(reduction)} of {library}. That number {how}."


def _components(reduction: Reduction) -> str:
    return "1 component" if reduction.pca_number == 1 else f"{reduction.pca_number} components"


def _write_images(folder: Path, job: Job, reduction: Reduction, record: dict[str, Any]) -> None:
    found, two_stage = reduction.detection, reduction.settings.get("Stages 1 and 2", {})
    x_offset, y_offset = job.checked.offset
    shared = record | {"version": package_version(), "x_offset": x_offset, "y_offset": y_offset}
    estimate = reduction.stage2.estimate if reduction.stage2 else found.image
    search = found.settings | {"null_peak": found.null_peak}
    pca = {name: found.settings[name] for name in ("roi", "binning")}
    measured = [
        (s.separation, s.angle, s.separation_error, s.angle_error) for s in reduction.sources
    ]
    epoch = replace(Epoch.of(found, "The search"), sources=np.reshape(measured, (-1, 4)))
    planes, of_epoch = stored_form(epoch)
    images = [
        (Path(FLUX_FILE).stem, planes, search | {RECORD: json.dumps(of_epoch)}, DESCRIPTION),
        ("significance", found.sigma, search, "Significance in Gaussian sigma"),
        ("null_check", found.null_sigma, search, "Significance of the null check"),
        ("hsr", estimate, two_stage or found.settings, "HSR signal estimate, in input units"),
        ("pca", reduction.pca, pca, "PCA signal estimate, in input units"),
    ]
    if curve := reduction.curves.get("detection"):
        images.append(("limit_map", curve.limit_map, curve.settings, "Detection limit in mag"))
    if disk := reduction.disk:
        images += [
            ("disk", disk.image, disk.settings, "The sky as the PSF blurs it, in input units"),
            ("disk_deconvolved", disk.deconvolved, disk.settings, "The sky before PSF and mask"),
            ("disk_error", disk.error, disk.settings, "1-sigma error of disk.fits"),
            ("disk_null", disk.null, disk.settings, "What the noise alone gives for disk.fits"),
        ]
    for name, image, settings, description in images:
        if image is not None:
            header: dict[str, Any] = {"pixscale": job.pixscale, "settings": shared | settings}
            header["cards"] = standard_cards(job.data)
            write_image(folder / f"{name}.fits", image, description=description, **header)


def _summarise(job: Job, findings: Findings) -> None:
    verdict = judge(findings)
    say()
    say(plain(verdict.headline))
    for number, (source, peak) in enumerate(
        zip(findings.candidates, findings.vetted, strict=True), 1
    ):
        doubt = "" if peak.verdict == POINT_SOURCE else f" ({peak.verdict}?)"
        error = f" +/- {source.contrast_error:.2f}" if source.measured else ""
        brightness = f"{source.contrast:.2f}{error} mag"
        if findings.ab_magnitudes:
            error = f" +/- {flux_error(source.contrast, source.contrast_error):.2g}"
            brightness = f"{microjansky(source.contrast):.4g}{error * source.measured} uJy"
        say(
            f"  #{number}: {source.separation:.3f} arcsec, {source.angle:.1f} deg, "
            f"{source.sigma:.1f} sigma, {brightness}{doubt}"
        )
    if findings.candidates and job.data.transmission is not None:
        applied = "allow" if findings.transmission_in_search else "do not allow"
        values = "fluxes" if findings.ab_magnitudes else "contrasts"
        say(f"These {values} {applied} for the coronagraph's transmission.")
    if findings.ab_magnitudes:
        say("The star's flux is not known, so there are no contrasts. For those, give --star-flux.")
    if findings.candidates:
        say(findings.astrometry_note)
    say_cautions(verdict.doubts)
    for fact in verdict.facts:
        say(plain(fact))
