"""The PynPoint module that writes the report."""

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pynpoint.core.dataio import InputPort
from pynpoint.core.processing import WritingModule

from ..core import checks
from ..core.notices import pass_on, recording
from ..core.types import Array
from ..io.database import StoredTag, check_psf_scale
from ..io.stored_notices import read_notices
from ..report.findings import (
    Findings,
    Significance,
    TableRow,
    pca_remark,
    spectrum_remarks,
    with_photometry,
)
from ..report.page import write_report
from ..report.pictures import scores
from .calibration import require_one_rotation
from .disk import read_disk
from .obscon import load_conditions
from .ports import attribute, read_by_channel, read_format, read_pixscale, stored
from .runs import require_made_from, require_one_run, require_whole
from .vetting import allows_for_transmission, read_peaks

_RECORDED = ("METHOD", "THRESHOLD", "PSF_SCALING", "EXTRA_ROT", "PCA_NUMBER", "TRANSMISSION")
_DISK = "the tags of (image, error, null image)"
_LABELS = {"instrument": "INSTRUMENT", "star": "OBJECT", "filter": "FILTER", "epoch (MJD)": "MJD"}


class HSRReportModule(WritingModule):
    """Write one self-contained page with the verdict, the figures and the settings.

    Parameters
    ----------
    name_in : str
        Unique name of the module.
    file_name : str or Path
        The page's name.
    sigma_in_tag, candidates_in_tag, null_in_tag : str
        Outputs of `HSRDetectionModule`. The verdict needs the first two.
    estimate_in_tags : dict
        Derotated images by their titles, such as ``{"HSR": "hsr_mean", "PCA": "pca_mean"}``. Of a
        stack, the image that scores the first source highest is shown, or else the middle one.
    psf_in_tag : str
        The PSF, with which the sources in those images are scored.
    hypothesis_in_tag, match_in_tag, polar_in_tag, correlation_in_tag, mask_in_tag : str
        Outputs of `HSRStage2Module`.
    phot_in_tag : str
        The table of `HSRPhotometryModule`.
    spectrum_in_tag : str
        Its spectra.
    disk_in_tags : (str, str, str)
        The image, the error and the null image of `HSRDiskModule`.
    obscon_in_tag : str
        The output of `ObsConInterpolationModule`.
    contrast_in_tags : dict
        Tables of `HSRContrastCurveModule` or PynPoint's ``ContrastCurveModule``, by their labels.
    title : str
        What was observed. None: the first of the tags.
    overwrite : bool
        Whether an existing file is replaced, as by PynPoint's own writing modules.
    output_dir : str or Path
        An existing folder. None: the pipeline's output place.

    Examples
    --------
    >>> module = hsr.HSRReportModule("report", sigma_in_tag="sigma", candidates_in_tag="found")
    """

    def __init__(
        self,
        name_in: str,
        file_name: str | os.PathLike[str] = "report.html",
        *,
        sigma_in_tag: str | None = None,
        candidates_in_tag: str | None = None,
        null_in_tag: str | None = None,
        estimate_in_tags: Mapping[str, str] | None = None,
        psf_in_tag: str | None = None,
        hypothesis_in_tag: str | None = None,
        match_in_tag: str | None = None,
        polar_in_tag: str | None = None,
        correlation_in_tag: str | None = None,
        mask_in_tag: str | None = None,
        phot_in_tag: str | None = None,
        obscon_in_tag: str | None = None,
        contrast_in_tags: Mapping[str, str] | None = None,
        title: str | None = None,
        overwrite: bool = True,
        output_dir: str | os.PathLike[str] | None = None,
        spectrum_in_tag: str | None = None,
        disk_in_tags: Sequence[str] | None = None,
    ) -> None:
        if output_dir is not None and not Path(output_dir).is_dir():
            raise ValueError(f"There is no folder {output_dir}. Create it, or give another.")
        super().__init__(name_in, None if output_dir is None else os.fspath(output_dir))
        if (sigma_in_tag is None) != (candidates_in_tag is None) or (
            null_in_tag is not None and sigma_in_tag is None
        ):
            raise ValueError(
                "The verdict needs both sigma_in_tag and candidates_in_tag. Give "
                "HSRDetectionModule's sigma_out_tag and candidates_out_tag."
            )
        self._sigma, self._candidates = self._port(sigma_in_tag), self._port(candidates_in_tag)
        self._null = self._port(null_in_tag)
        self._estimates = self._ports(estimate_in_tags, "estimate_in_tags")
        steps = {
            "hypothesis": hypothesis_in_tag,
            "match_fraction": match_in_tag,
            "polar": polar_in_tag,
            "correlation": correlation_in_tag,
            "mask": mask_in_tag,
        }
        self._steps = self._ports({k: tag for k, tag in steps.items() if tag}, "The maps")
        self._photometry, self._spectra = self._port(phot_in_tag), self._port(spectrum_in_tag)
        self._curves = self._ports(contrast_in_tags, "contrast_in_tags")
        self._conditions = self._port(obscon_in_tag)
        disk = () if disk_in_tags is None else checks.items(disk_in_tags, "disk_in_tags", 3, _DISK)
        self._disk = list(map(self._port, disk))
        self._results = list(self._m_input_ports.values())
        if not self._results:
            raise ValueError("There is nothing to report. Give the tags of some results.")
        self._psf = self._port(psf_in_tag)
        self._file_name, self._overwrite = Path(file_name), overwrite
        self._title = self._results[0].tag if title is None else str(title)

    def run(self) -> None:
        """Write the page. An earlier one is replaced only once the new one is whole."""
        path = Path(self.m_output_location) / self._file_name
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{path} cannot be written. Name a file in an existing folder.")
        if path.exists() and not self._overwrite:
            raise ValueError(f"{path} exists already. Give another name, or overwrite=True.")
        self._close_ports()
        try:
            findings = self._read()
            self._check_runs()
            write_report(path, findings)
        finally:
            self._close_ports()
        print(f"Report: {path}")

    def _port(self, tag: str | None) -> InputPort | None:
        return None if tag is None else self._m_input_ports.get(tag) or self.add_input_port(tag)

    def _ports(self, tags: Mapping[str, str] | None, name: str) -> dict[str, InputPort]:
        if tags is not None and not isinstance(tags, Mapping):
            raise ValueError(f'{name} maps titles to tags, as in {{"HSR": "tag"}}; got {tags!r}.')
        return {str(title): self._port(tag) for title, tag in (tags or {}).items()}

    def _close_ports(self) -> None:
        for port in self._m_input_ports.values():
            port.close_port()

    def _check_runs(self) -> None:
        """Refuse tags that would mix two runs. Images are there to be compared."""

        def tags(*ports: InputPort | None) -> list[StoredTag]:
            return [stored(port) for port in ports if port is not None]

        measured, steps = tags(self._photometry, self._spectra), tags(*self._steps.values())
        require_one_run(tags(self._sigma, self._candidates, self._null))
        for together in (measured, steps, tags(*self._disk)):
            require_one_run(together)
        for source in tags(self._candidates, self._photometry):
            for tag in (*measured, *steps, *tags(*self._curves.values())):
                require_made_from(tag, source)
        require_one_rotation(tags(self._sigma, *self._disk) + measured)

    def _read(self) -> Findings:
        for port in self._results:
            read_format(port)
            require_whole(stored(port))
        images = [self._sigma, *self._estimates.values(), *self._steps.values(), *self._disk]
        scales = {float(read_pixscale(port)) for port in images if port is not None} or {1.0}
        if max(scales) > 1.0001 * min(scales):
            raise ValueError(f"The images differ in PIXSCALE, {sorted(scales)}. Report each apart.")
        pixscale, significance = min(scales), self._read_significance()
        sources = self._read_sources(significance.fwhm * pixscale if significance else 0.0)
        psf = None if self._psf is None else self._psf.get_all()
        if self._psf is not None and self._estimates:
            check_psf_scale(self._psf.tag, stored(self._psf).pixscale(), pixscale)
        conditions = None if self._conditions is None else load_conditions(self._conditions)
        spectra = {label: attribute(port, "HSR_SPECTRUM") for label, port in self._curves.items()}
        with recording() as notices:  # As in a single run, one cause gives one notice.
            pass_on(notice for port in self._results for notice in read_notices(stored(port)))
        vetted, rejected = ([], []) if self._candidates is None else read_peaks(self._candidates)
        static = self._results[0].get_all_static_attributes() or {}
        return Findings(
            title=self._title,
            pixscale=pixscale,
            significance=significance,
            sources=sources,
            vetted=vetted,
            rejected=rejected,
            estimates=dict(
                _best_image(title, port, psf, sources, pixscale)
                for title, port in self._estimates.items()
            ),
            psf=psf,
            disk=read_disk(self._disk) if self._disk else None,
            stage2=self._read_steps(),
            conditions=conditions,
            curves={label: _table(port, 4, 5) for label, port in self._curves.items()},
            spectra=self._read_spectra(),
            remarks=[*spectrum_remarks(spectra), *self._pca_remarks()],
            transmission=all(map(allows_for_transmission, self._curves.values())),
            transmission_in_search=allows_for_transmission(self._candidates),
            transmission_in_photometry=allows_for_transmission(self._photometry),
            ab_magnitudes=static.get("MAGSYS") == "AB",
            observation={name: str(static[key]) for name, key in _LABELS.items() if key in static},
            calibrated="PSFFLUX" in static
            or not any(np.all(attribute(port, "HSR_PSF_SCALING") == 1) for port in self._results),
            notices=notices,
            settings=_settings(self._results),
        )

    def _pca_remarks(self) -> Iterator[str]:
        for label, port in self._curves.items():
            names = "HSR_PCA_NUMBERS", "HSR_PCA_HIGH_PASS", "HSR_PCA_NUMBER"
            numbers, high_passed, given = (attribute(port, name) for name in names)
            if numbers is not None:
                yield pca_remark(label, numbers, high_passed, given is not None)
            elif attribute(port, "HSR_METHOD") in ("pca", None):
                yield f"{label} rests on another test than the search's: do not compare them."

    def _read_significance(self) -> Significance | None:
        if self._sigma is None:
            return None
        names = "HSR_THRESHOLD", "HSR_FWHM", "HSR_NULL_PEAK", "HSR_REFERENCES", "HSR_STAR"
        threshold, fwhm, null_peak, *tables = (attribute(self._sigma, name) for name in names)
        if threshold is None or fwhm is None:
            raise ValueError(
                f"The tag '{self._sigma.tag}' is no significance map. Give HSRDetectionModule's "
                "sigma_out_tag."
            )
        null = None if self._null is None or null_peak is None else _images(self._null)[0]
        return Significance(_images(self._sigma)[0], null, null_peak, threshold, fwhm, *tables)

    def _read_spectra(self) -> list[Array]:
        if self._spectra is None:
            return []
        shape = self._spectra.get_shape()
        if len(shape) != 3 or shape[2] != shape[1] + 3:
            raise ValueError(
                f"The tag '{self._spectra.tag}' holds no spectra. Give HSRPhotometryModule's "
                "spectrum_out_tag."
            )
        return list(self._spectra.get_all())

    def _read_sources(self, reach: float) -> list[TableRow]:
        candidates = []
        if self._candidates is not None:
            table = _table(self._candidates, 6)
            chances = attribute(self._candidates, "HSR_FALSE_ALARM")
            chances = [math.nan] * len(table) if chances is None else chances
            for (r, angle, sigma, contrast), chance in zip(table[:, 2:], chances, strict=True):
                candidates.append(TableRow(r, angle, sigma, contrast, false_alarm=chance))
        if self._photometry is None:
            return candidates
        return with_photometry(candidates, _table(self._photometry, 8), reach)

    def _read_steps(self) -> dict[str, Array]:
        maps = {name: _images(port)[0] for name, port in self._steps.items()}
        if "mask" in maps and "match_fraction" in maps:
            modelled = np.isfinite(maps["match_fraction"]) | (maps["mask"] > 0)
            maps["mask"] = np.where(modelled, maps["mask"], np.nan)
        return maps


def _json(port: InputPort, name: str) -> Any:
    text = attribute(port, name)
    return None if text is None else json.loads(text)


def _images(port: InputPort) -> Array:
    """Return (images, y, x). Stage 2's and PynPoint's results per channel are averaged."""
    if len(shape := port.get_shape()) == 4:
        return np.ma.masked_invalid(read_by_channel(port)).mean(axis=0).filled(np.nan)
    if len(shape) != 3:
        raise ValueError(f"The tag '{port.tag}' has shape {shape}. Give one of (images, y, x).")
    return port.get_all()


def _table(port: InputPort, *widths: int) -> Array:
    shape = port.get_shape()
    if len(shape) != 2 or shape[1] not in widths:
        raise ValueError(
            f"The tag '{port.tag}' has shape {shape}, where the report needs a table of "
            f"{' or '.join(map(str, widths))} columns. Check which tag is given to which argument."
        )
    return port.get_all()


def _best_image(
    title: str, port: InputPort, psf: Array | None, sources: list[TableRow], pixscale: float
) -> tuple[str, Array]:
    stack = _images(port)
    if len(stack) == 1:
        return title, stack[0]
    if psf is None or not sources:
        return f"{title} (image {len(stack) // 2 + 1} of {len(stack)})", stack[len(stack) // 2]
    best = int(np.argmax([scores(image, psf, sources[:1], pixscale) for image in stack]))
    return f"{title} (image {best + 1}, the best of {len(stack)})", stack[best]


def _settings(ports: list[InputPort]) -> dict[str, dict[str, Any]]:
    """Return what each tag records of its making. Tags with the same record share an entry."""
    tags: dict[str, list[str]] = {}
    for port in ports:
        static = port.get_all_static_attributes()
        record = {name.lower(): static.get(f"HSR_{name}") for name in _RECORDED}
        record = {"pixscale": static.get("PIXSCALE"), **record, **(_json(port, "HSR_ARGS") or {})}
        record |= {k.removeprefix("History: "): v for k, v in static.items() if "History: " in k}
        known = {name: value for name, value in record.items() if value is not None}
        tags.setdefault(json.dumps(known, default=str), []).append(port.tag)
    return {", ".join(names): json.loads(record) for record, names in tags.items()}
