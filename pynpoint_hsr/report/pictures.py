"""The report's figures. Each panel is a PNG of its own, so that a narrow window can stack them."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..core.notices import withholding
from ..core.types import Array
from ..measurement.disk_result import DiskMaps
from ..plots import plot_conditions, plot_contrast_curves, plot_estimates
from ..plots.contrast import as_microjansky
from ..plots.detection import draw_null_check, draw_significance, mark_rejected
from ..plots.disk import disk_maps, draw_disk, draw_profile
from ..plots.spectrum import draw_reference_match, draw_spectrum
from ..plots.stage2 import STEPS, draw_step
from ..plots.style import mark_source, new_figure, stretch_faint_light
from ..plots.vetting import draw_stamps, draw_star
from ..two_stage.score import score_fpf
from .findings import Findings, TableRow

_MAX_SCORED, _MAX_PICTURED = 8, 10


class Picture(NamedTuple):
    """A PNG in base 64, and its description."""

    data: str
    alt: str


def draw_all(findings: Findings) -> dict[str, list[Picture]]:
    """Return the pictures of each section; there are none where there are no data."""
    pictures: dict[str, list[Picture]] = {
        "search": _search(findings),
        "estimates": [_estimate(findings, title) for title in findings.estimates],
        "stage2": [_step(findings, name) for name in STEPS if name in findings.stage2],
    }
    if findings.significance and findings.significance.references is not None:
        figure = draw_reference_match(findings.significance.references)
        pictures["references"] = [encode(figure, "How well each reference frame matches")]
    star = findings.significance.star if findings.significance else None
    if star is not None and np.isfinite(star).any():
        pictures["star"] = [encode(draw_star(star), "The star's shift and flux in each frame")]
    pictures["stamps"] = [
        encode(
            draw_stamps(peak.stamps, findings.pixscale, f"{label}: {peak.verdict}"),
            f"The data, the fit and the residual round {label}",
        )
        for label, peak in findings.peaks[:_MAX_PICTURED]
        if peak.stamps is not None
    ]
    pictures["spectra"] = [
        encode(
            draw_spectrum(table, f"Spectrum of #{k}", findings.wavelength_unit),
            f"The spectrum of source {k}",
        )
        for k, table in enumerate(findings.spectra, 1)
        if np.isfinite(table[:, 1]).any()
    ]
    if findings.disk:
        pictures["disk"] = _disk(findings.disk)
    if findings.conditions:
        figure = plot_conditions(findings.conditions)
        pictures["conditions"] = [encode(figure, "The observing conditions of each frame")]
    if findings.curves:
        figure = plot_contrast_curves(findings.curves)
        if findings.ab_magnitudes:
            as_microjansky(figure)
        pictures["limits"] = [encode(figure, "Detection limits against separation")]
    return pictures


def scores(image: Array, psf: Array, sources: Sequence[TableRow], pixscale: float) -> list[float]:
    """Return each source's -log10 FPF on its own, or -1 where it has none."""
    found = []
    for source in sources:
        try:
            with withholding():
                place = (source.separation, source.angle)
                found.append(score_fpf(image, psf, place, pixscale=pixscale).score.item())
        except ValueError:  # too close to the star, or without data
            found.append(-1.0)
    return [score if score >= 0 else -1.0 for score in found]


def _search(findings: Findings) -> list[Picture]:
    search, scale = findings.significance, findings.pixscale
    if search is None:
        return []
    figure, (axes,) = new_figure()
    marks = [(c.separation, c.angle, c.sigma) for c in findings.candidates]
    draw_significance(axes, search.sigma, search.threshold, scale, marks, search.fwhm)
    mark_rejected(axes, [(peak.separation, peak.angle) for peak in findings.rejected])
    pictures = [encode(figure, "Significance map, with the candidates circled")]
    if search.null_sigma is not None:
        figure, (axes,) = new_figure()
        draw_null_check(axes, search.null_sigma, search.threshold, scale)
        pictures.append(encode(figure, f"Significance map with {search.null_method}"))
    return pictures


def _estimate(findings: Findings, title: str) -> Picture:
    image, places = findings.estimates[title], []
    if findings.psf is not None:
        sources = findings.sources[:_MAX_SCORED]
        own = scores(image, findings.psf, sources, findings.pixscale)
        places = [(s.separation, s.angle) for s, n in zip(sources, own, strict=True) if n >= 0]
    figure = plot_estimates({title: image}, findings.psf, places, pixscale=findings.pixscale)
    if findings.psf is None:
        radius = findings.significance.fwhm * findings.pixscale if findings.significance else 0
        for source in findings.candidates:
            mark_source(figure.axes[0], source.separation, source.angle, 2 * radius)
    stretch_faint_light(figure.axes[0].images[0])
    return encode(figure, f"Signal estimate: {title}")


def _disk(disk: DiskMaps) -> list[Picture]:
    pictures = []
    for title in disk_maps(disk):
        figure, (axes,) = new_figure()
        draw_disk(axes, disk, title)
        pictures.append(encode(figure, f"Extended light: {title.lower()}"))
    figure, (axes,) = new_figure()
    draw_profile(axes, disk)
    return [*pictures, encode(figure, "The disk's brightness and its errors against separation")]


def _step(findings: Findings, name: str) -> Picture:
    figure, (axes,) = new_figure()
    draw_step(axes, name, findings.stage2[name], findings.pixscale)
    return encode(figure, STEPS[name][0])


def encode(figure: Figure, alt: str) -> Picture:
    """Return a figure as a picture with a description."""
    stream = io.BytesIO()
    figure.set(dpi=150, facecolor="white")
    # `savefig` would draw the figure twice.
    FigureCanvasAgg(figure).print_png(stream, metadata={"Software": None})
    return Picture(base64.b64encode(stream.getvalue()).decode("ascii"), alt)
