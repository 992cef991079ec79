"""The steps of ``reduce``, from the search to the limits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..core.notices import notify
from ..core.types import Array
from ..detection.detect import detect_planets
from ..detection.result import Detection
from ..frames.frames import MIN_FRAMES
from ..frames.preparation import Preparation
from ..limits.baseline import Baseline
from ..limits.contrast import compute_contrast_curve
from ..limits.contrast_result import ContrastCurve
from ..measurement.disk_image import image_disk
from ..measurement.disk_result import DiskImage
from ..measurement.photometry import Photometry, measure_photometry, spectrum_table
from ..parallel.execution import Execution
from ..parallel.threads import one_blas_thread
from ..report.findings import TableRow, with_photometry
from ..sky.mask import transmission_of_sources
from ..two_stage.stage1 import run_stage1
from ..two_stage.stage2 import Stage2Result, run_stage2
from .arguments import METHODS
from .console import say
from .job import Job

MAX_MEASURED = 10
_Companions = Sequence[tuple[float, float, float]]
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Reduction:
    """The results of the steps, None for those that do not apply, and the settings of each."""

    detection: Detection
    sources: list[TableRow]
    spectra: list[Array]
    stage2: Stage2Result | None
    pca: Array | None
    pca_number: int | None
    curves: dict[str, ContrastCurve]
    disk: DiskImage | None
    settings: dict[str, dict[str, Any]]


def run_steps(job: Job, execution: Execution, checkpoints: Path) -> Reduction:
    """Run every step that applies, each with a checkpoint of its own."""
    steps = _Steps(job, execution, checkpoints)
    detection = steps.detect()
    candidates = [
        TableRow(c.separation, c.angle, c.sigma, c.contrast, false_alarm=c.false_alarm)
        for c in detection.candidates
    ]
    if len(candidates) > MAX_MEASURED:
        notify(
            "best_candidates_only",
            f"Only the best {MAX_MEASURED} of {len(candidates)} candidates are measured.",
        )
    stage2 = steps.two_stages(candidates[:MAX_MEASURED])
    sources, spectra = steps.measure(candidates, detection.fwhm * job.pixscale)
    known = [(s.separation, s.angle, s.contrast) for s in sources if math.isfinite(s.contrast)]
    pca, pca_number = steps.pca(_as_in_frames(job, known))
    curves = steps.limits(known)
    results = detection, sources, spectra, stage2, pca, pca_number, curves, steps.disk()
    return Reduction(*results, steps.settings)


class _Steps:
    """The steps of one job, and the settings that those which have run used."""

    def __init__(self, job: Job, execution: Execution, checkpoints: Path) -> None:
        self._job, self._execution, self._checkpoints = job, execution, checkpoints
        self.settings: dict[str, dict[str, Any]] = {}

    def detect(self) -> Detection:
        job = self._job
        keywords = {"threshold": job.threshold, "spectrum": job.spectra, **job.settings}
        keywords["apply_transmission"] = job.apply_transmission
        keywords["disk"] = job.disk
        keywords["image"] = not self._has_two_stages()
        detection = detect_planets(job.data, execution=self._begin("Detection"), **keywords)
        self.settings["Detection"] = detection.settings
        return detection

    def two_stages(self, best: Sequence[TableRow]) -> Stage2Result | None:
        data = self._job.data
        if not self._has_two_stages():
            return None
        stage1 = run_stage1(data, execution=self._begin("Stage 1"), **self._job.settings)
        self.settings["Stages 1 and 2"], place = stage1.settings, self._begin("Stage 2")

        def select(sources: Sequence[TableRow]) -> Stage2Result:
            return run_stage2(stage1, positions=_places(sources), execution=place)

        vanilla = stage1.settings["mode"] == "vanilla"
        return _with_those_that_work(select, [] if vanilla else best, "signal model") or select([])

    def measure(
        self, candidates: list[TableRow], reach: float
    ) -> tuple[list[TableRow], list[Array]]:
        """Return the candidates with their photometry, and their spectra."""
        best, sources, spectra = candidates[:MAX_MEASURED], candidates, []
        if not best:
            return [], []
        data, place, keywords = self._job.data, self._begin("Photometry"), self._job.settings
        keywords = keywords | {"apply_transmission": self._job.apply_transmission}
        keywords["disk"] = self._job.disk
        if keywords.get("mode") == "vanilla":
            keywords = keywords | {"mode": "signal_fitting"}

        def measure(sources: Sequence[TableRow]) -> Photometry:
            own = replace(place, checkpoint=f"{place.checkpoint}-of-{len(sources)}")
            return measure_photometry(data, _places(sources), execution=own, **keywords)

        if photometry := _with_those_that_work(measure, best, "photometry"):
            self.settings["Photometry"] = photometry.settings
            sources = with_photometry(candidates, photometry.table, reach)[: len(candidates)]
            if data.wavelengths is not None:
                tables = spectrum_table(data.wavelengths, photometry)
                owners = [photometry.separation == s.separation for s in sources[: len(best)]]
                spectra = [tables[own][0] if own.any() else np.nan * tables[0] for own in owners]
        if rough := [f"#{k}" for k, s in enumerate(sources[: len(best)], 1) if not s.measured]:
            notify(
                "search_values",
                f"For {', '.join(rough)}, the values are the search's, and have no errors.",
            )
        return sources, spectra

    def pca(self, known: _Companions) -> tuple[Array | None, int | None]:
        """Return the PCA image and its number of components: the best at the sources found."""
        job = self._job
        if job.data.wavelengths is not None:
            say("No PCA for comparison: it takes one wavelength.")
            return None, None
        with one_blas_thread():
            preparation = Preparation.of(job.data, job.settings, self._begin("PCA").block)
            baseline, number = Baseline.of(preparation), job.pca_number
            if number is None:
                number = baseline.best_number(known, preparation.plan.data.scalings[0])
            return baseline.observation.uncrop(baseline.sky(number)), number

    def limits(self, known: _Companions) -> dict[str, ContrastCurve]:
        job, curves = self._job, {}
        given = {"threshold": job.threshold, "pca_number": job.pca_number, **job.settings}
        given |= {"companions": known, "spectrum": None if job.spectra is None else job.spectra[0]}
        given["apply_transmission"] = job.apply_transmission
        for method in () if job.separations is None else job.methods:
            own = {"method": method, "execution": self._begin(f"Limits of {METHODS[method]}")}
            own["disk"] = job.disk and method == "detection"
            curves[method] = compute_contrast_curve(
                job.data, job.separations or None, **given, **own
            )
        return curves

    def disk(self) -> DiskImage | None:
        if not self._job.disk:
            return None
        keywords = self._job.settings | {"apply_transmission": self._job.apply_transmission}
        disk = image_disk(self._job.data, execution=self._begin("Disk"), **keywords)
        self.settings["Disk"] = disk.settings
        return disk

    def _has_two_stages(self) -> bool:
        """Return whether they apply. Else the HSR image is the search's."""
        data = self._job.data
        return not data.reference and data.wavelengths is None and data.cube.shape[0] >= MIN_FRAMES

    def _begin(self, name: str) -> Execution:
        say(f"{name} ...")
        folder = self._checkpoints / "-".join(name.lower().split())
        return replace(self._execution, checkpoint=folder)


def _as_in_frames(job: Job, known: _Companions) -> _Companions:
    """Return (separation, angle, contrast) behind the coronagraph."""
    mask = job.checked.mask if job.apply_transmission else None
    places = np.array([(r / job.checked.pixscale, angle) for r, angle, _ in known])
    losses = -2.5 * np.log10(transmission_of_sources(mask, places))
    return [(r, angle, mag + loss) for (r, angle, mag), loss in zip(known, losses, strict=True)]


def _places(sources: Sequence[TableRow]) -> list[tuple[float, float]]:
    return [(source.separation, source.angle) for source in sources]


def _with_those_that_work(
    step: Callable[[Sequence[TableRow]], _Value], sources: Sequence[TableRow], what: str
) -> _Value | None:
    """Run a step on all candidates, or else on those that it takes, added best first."""
    try:
        return step(sources)
    except ValueError:
        result = None
        kept: list[TableRow] = []
        for number, source in enumerate(sources, 1):
            try:
                result = step([*kept, source])
                kept.append(source)
            except ValueError as error:
                notify("no_photometry", f"Candidate #{number} gets no {what}. {error}")
        return result
