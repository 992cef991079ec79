"""The report and the tables of several epochs."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..core.fluxes import microjansky
from ..core.notices import doubts
from ..epochs.epoch import CALIBRATION_ERRORS, in_ab_magnitudes
from ..epochs.result import BACKGROUND_STAR, COMPANION, Combination
from ..epochs.stored import FLUX_FILE
from ..io.dates import as_date
from ..io.fits_out import write_image
from ..io.tables_out import ASTROMETRY_TITLES, astrometry_row, write_csv
from ..measurement.astrometry import missing_terms
from ..plots import plot_contrast_curves
from ..plots.contrast import as_microjansky
from ..plots.epochs import draw_combined_map, draw_epoch_stamps, draw_motion
from ..plots.style import new_figure
from .folder import require_free
from .page import fill, write_page
from .pictures import Picture, encode
from .verdict import Verdict

#: The report comes last, so that it is there only when the others are.
EPOCH_RESULTS = (
    "significance.fits",
    "candidates.csv",
    "astrometry.csv",
    "contrast_curves.csv",
    "report.html",
)
_MAX_PICTURED = 10


def require_free_for_epochs(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which the `EPOCH_RESULTS` would replace what they must not."""
    if (folder / FLUX_FILE).exists():
        raise ValueError(f"{folder} holds one epoch's results. Give another folder for the output.")
    require_free(folder, EPOCH_RESULTS, overwrite, written=EPOCH_RESULTS)


def write_combination(folder: Path, found: Combination, command: str = "") -> None:
    """Write the `EPOCH_RESULTS`."""
    settings = {name: value for name, value in found.settings.items() if value is not None}
    write_image(
        folder / "significance.fits",
        found.sigma,
        pixscale=found.pixscale,
        settings=settings | {"threshold": found.threshold, "epochs": found.epochs},
        description="The best orbit's significance in Gaussian sigma, at the mean epoch",
    )
    _write_tables(folder, found)
    stars = dict.fromkeys(str(own["star"]) for own in found.labels if own.get("star"))
    page = fill(
        "epochs.html",
        title=f"{', '.join(stars)}{', ' * bool(stars)}{len(found.epochs)} epochs",
        found=found,
        verdict=judge_epochs(found),
        pictures=_pictures(found),
        dates=list(map(as_date, found.epochs)),
        brightness=brightness,
        astrometry_note=astrometry_note(found),
        notices=found.notices,
        command=command,
        settings={"The star and the region": settings},
    )
    write_page(folder / "report.html", page)


def judge_epochs(found: Combination) -> Verdict:
    """Return the headline, the facts behind it, and the doubts."""
    verdicts = [one.verdict for one in found.candidates]
    count, doubtful = len(verdicts), tuple(doubts(found.notices))
    headline = f"{count or 'No'} candidate{'s' * (count > 1)} in {len(found.epochs)} epochs"
    told = [(verdicts.count(name), name) for name in (COMPANION, BACKGROUND_STAR)]
    if parts := [f"{n} {name}{'s' * (n > 1)}" for n, name in told if n]:
        headline += f": {' and '.join(parts)}"
    facts = [
        f"A candidate needs {found.threshold:.1f}σ. Noise alone reaches that, along any of the "
        f"tracks that were tried, in {100 * found.false_alarm:g} % of such searches."
    ]
    if found.unconfirmed:
        numbers = ", ".join(f"#{k + 1}" for k in range(count, len(found.sources)))
        facts.append(f"Listed by one epoch's search, but no candidate of all together: {numbers}.")
    if found.sources and found.settings["proper_motion"] is None:
        facts.append(
            "To tell a companion from a background star, give the star's coordinates and proper "
            "motion."
        )
    planets = count > verdicts.count(BACKGROUND_STAR)
    kind: Any = "doubtful" if doubtful else "found" if planets else "nothing"
    return Verdict(kind, headline, tuple(facts), doubtful)


def astrometry_note(found: Combination) -> str:
    """Return what the errors of the positions hold."""
    lacking = dict.fromkeys(term for own in found.labels for term in _left_out(own))
    if not lacking:
        return "The errors of positions include the star's centre, the pixel scale and true north."
    return (
        f"In some epochs the errors of positions leave out: {', '.join(lacking)}. The odds assume "
        "usual values for those."
    )


def brightness(contrasts: dict[str, float]) -> str:
    """Return a candidate's contrast in each filter, in words."""
    parts = []
    for band, value in contrasts.items():
        text = f"{microjansky(value):.3g} uJy" if in_ab_magnitudes(band) else f"{value:.2f} mag"
        text = text if math.isfinite(value) else "not seen"
        parts.append(f"{text} in {band}" if band else text)
    return ", ".join(parts)


def _left_out(labels: dict[str, Any]) -> list[str]:
    return list(missing_terms([labels.get(name) for name in CALIBRATION_ERRORS]))


def _write_tables(folder: Path, found: Combination) -> None:
    candidates, positions = [], []
    for number, one in enumerate(found.sources, 1):
        own = number, one.sigma, one.false_alarm, one.odds, one.verdict
        candidates += [[*own, band, value] for band, value in one.contrasts.items()]
        for k in np.argsort(found.epochs):
            errors, labels = (one.separation_error[k], one.angle_error[k]), found.labels[k]
            if np.isfinite(errors).all():
                row = astrometry_row(
                    found.epochs[k], number, one.separation[k], one.angle[k], errors
                )
                row += [str(labels.get(name, "unknown")) for name in ("instrument", "filter")]
                positions.append([*row, one.verdict, "; ".join(_left_out(labels)) or "nothing"])
    titles = "candidate", "sigma", "false_alarm", "odds", "verdict", "filter", "contrast"
    write_csv(folder / "candidates.csv", titles, candidates)
    more = "instrument", "filter", "verdict", "errors_leave_out"
    write_csv(folder / "astrometry.csv", (*ASTROMETRY_TITLES, *more), positions)
    limits = [[band, *row] for band, table in found.limits.items() for row in table]
    shared = {"sigma": found.limit_sigma, "false_alarm": found.limit_false_alarm}
    write_csv(folder / "contrast_curves.csv", ("filter", "separation", "contrast"), limits, shared)


def _pictures(found: Combination) -> dict[str, list[Picture]]:
    figure, (axes,) = new_figure()
    draw_combined_map(axes, found)
    pictures = {"map": [encode(figure, "The combined map, with the candidates circled")]}
    for number in range(1, len(found.sources[:_MAX_PICTURED]) + 1):
        figure, (axes,) = new_figure()
        draw_motion(axes, found, number)
        pictures[f"motion {number}"] = [encode(figure, f"The positions of candidate {number}")]
        stamps = draw_epoch_stamps(found, number)
        pictures[f"stamps {number}"] = [encode(stamps, f"Candidate {number} in each epoch")]
    pictures["limits"] = []
    for as_flux in dict.fromkeys(map(in_ab_magnitudes, found.limits)):
        bands = [band for band in found.limits if in_ab_magnitudes(band) == as_flux]
        figure = plot_contrast_curves({band or "All epochs": found.limits[band] for band in bands})
        if as_flux:
            as_microjansky(figure)
        pictures["limits"].append(encode(figure, "Combined detection limits against separation"))
    return pictures
