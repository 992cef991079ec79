"""What a report can show, whether it comes from arrays or from a database."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..conditions.result import Conditions
from ..core.geometry import to_xy
from ..core.notices import Notice
from ..core.types import Array
from ..detection.result import Candidate
from ..measurement.disk_result import DiskMaps

#: The title of `Detection.image` among the estimates.
SEARCH_IMAGE = "HSR"


@dataclass(frozen=True)
class TableRow:
    """What the tables say of a candidate or of a position with photometry. NaN is not known."""

    separation: float
    angle: float
    sigma: float = math.nan
    contrast: float = math.nan
    separation_error: float = math.nan
    angle_error: float = math.nan
    contrast_error: float = math.nan
    false_alarm: float = math.nan

    @property
    def detected(self) -> bool:
        """Whether the search found it."""
        return not math.isnan(self.sigma)

    @property
    def measured(self) -> bool:
        """Whether its values are the photometry's."""
        return math.isfinite(self.contrast_error)


@dataclass(frozen=True)
class Significance:
    """The maps of the blind search, with the FWHM in pixels, and tables of a `Detection`."""

    sigma: Array
    null_sigma: Array | None
    null_peak: float | None
    threshold: float
    fwhm: float
    references: Array | None = None
    star: Array | None = None

    @property
    def null_method(self) -> str:
        """How the null check was made, to follow "with"."""
        used = self.references is not None and self.references[:, 2].any()
        return "a reference in the target's place" if used else "the angles negated"


@dataclass(frozen=True)
class Peak:
    """A candidate, or a peak that was rejected, with what a `Candidate` has of its vetting."""

    separation: float
    angle: float
    sigma: float
    verdict: str
    evidence: Mapping[str, float]
    stamps: Array | None

    @classmethod
    def of(cls, found: Candidate) -> "Peak":
        """Take those values from a `Candidate`."""
        return cls(*(getattr(found, own.name) for own in fields(cls)))


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A reduction's results. What is left at its default is left out of the report.

    Attributes
    ----------
    sources
        The candidates, best first, and then other positions with photometry.
    vetted, rejected
        The verdict on each candidate, if it is known, and the peaks that are artefacts.
    estimates
        Derotated images by their titles. With ``psf``, the sources in them are scored.
    stage2
        Maps by their names in ``plots.stage2.STEPS``.
    curves
        Tables of limits by their labels.
    spectra
        For each position with photometry, rows of wavelength, flux ratio, error and covariance.
    pca_note
        How the PCA got its number of components.
    remarks
        Sentences on the limits, such as which spectrum they assume.
    transmission, transmission_in_search, transmission_in_photometry
        Whether the limits, the search's contrasts and the photometry allow for a coronagraph.
    calibrated, ab_magnitudes
        Whether the PSF was scaled to the star's flux, or else to that of AB magnitude 0.
    observation
        A line on each thing that is known of the frames.
    astrometry_note
        What the errors of the astrometry that was written hold.
    settings
        For each step, the values that it used.
    """

    title: str
    pixscale: float
    significance: Significance | None = None
    sources: Sequence[TableRow] = ()
    vetted: Sequence[Peak] = ()
    rejected: Sequence[Peak] = ()
    estimates: Mapping[str, Array] = field(default_factory=dict)
    disk: DiskMaps | None = None
    psf: Array | None = None
    stage2: Mapping[str, Array] = field(default_factory=dict)
    conditions: Conditions | None = None
    curves: Mapping[str, Array] = field(default_factory=dict)
    spectra: Sequence[Array] = ()
    pca_note: str = ""
    remarks: Sequence[str] = ()
    transmission: bool = False
    transmission_in_search: bool = False
    transmission_in_photometry: bool = False
    calibrated: bool = True
    ab_magnitudes: bool = False
    observation: Mapping[str, str] = field(default_factory=dict)
    wavelength_unit: str = ""
    astrometry_note: str = ""
    notices: Sequence[Notice] = ()
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    command: str = ""

    @property
    def candidates(self) -> list[TableRow]:
        """The sources that the search found."""
        return [source for source in self.sources if source.detected]

    @property
    def without_disk(self) -> bool:
        """Whether a disk was taken out of the frames."""
        return any(own.get("disk") for own in self.settings.values())

    @property
    def peaks(self) -> list[tuple[str, Peak]]:
        """The vetted candidates and then the rejected peaks, each with its label."""
        candidates = [(f"#{k}", peak) for k, peak in enumerate(self.vetted, 1)]
        return candidates + [(f"×{k}", peak) for k, peak in enumerate(self.rejected, 1)]

    def allows_for_mask(self, source: TableRow) -> bool:
        """Return whether a source's contrast allows for the coronagraph's transmission."""
        return self.transmission_in_photometry if source.measured else self.transmission_in_search


def with_photometry(candidates: Sequence[TableRow], table: Array, reach: float) -> list[TableRow]:
    """Give each candidate the row of a photometry table that lies within ``reach`` arcsec of it.

    The rows that belong to no candidate follow. Those without a measurement are dropped.
    """
    rows = [row[2:].tolist() for row in table if np.isfinite(row).all()]
    others = [TableRow(r, a, math.nan, *rest) for r, a, *rest in rows]
    merged = []
    for candidate in candidates:
        near = [other for other in others if _distance(other, candidate) < reach]
        if near:
            match = near[int(np.argmin([_distance(other, candidate) for other in near]))]
            others.remove(match)
            merged.append(replace(match, sigma=candidate.sigma, false_alarm=candidate.false_alarm))
        else:
            merged.append(candidate)
    return merged + others


def spectrum_remarks(spectra: Mapping[str, Array | None]) -> list[str]:
    """Return a sentence on the spectrum that each contrast curve assumes, by its label."""
    remarks = []
    for label, spectrum in spectra.items():
        if spectrum is not None and np.ptp(spectrum) == 0:
            remarks.append(f"{label} assumes a contrast that is equal in all channels.")
        elif spectrum is not None:
            listed = "the relative spectrum " + ", ".join(f"{value:.2f}" for value in spectrum)
            remarks.append(f"{label} is the mean contrast of a planet with {listed}.")
    return remarks


def pca_remark(label: str, numbers: Any, high_passed: Any, was_given: bool) -> str:
    """Return how a curve of PCA was made, from each separation's number and use of a filter."""
    judged = f"{label} is judged by the same test as the search"
    if was_given:
        return f"{judged}, with the {numbers[0]} component(s) that were given."
    return (
        f"{judged}, and at its best for each separation: from the star outward it has "
        f"{', '.join(map(str, numbers))} components, after a high-pass filter at "
        f"{np.sum(high_passed)} of these {len(numbers)} separations."
    )


def _distance(one: TableRow, other: TableRow) -> float:
    return math.dist(*(map(float, to_xy(s.separation, s.angle, (1, 1))) for s in (one, other)))
