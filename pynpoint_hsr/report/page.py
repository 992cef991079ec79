"""Filling in the report's page."""

import math
import os
import platform
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..core.fluxes import flux_error, microjansky
from ..core.version import package_version
from .findings import SEARCH_IMAGE, Findings
from .pictures import draw_all
from .verdict import judge

FORMAT_VERSION = 1
_PACKAGES = ("pynpoint", "numpy", "scipy", "numba", "scikit-learn", "scikit-image", "astropy")
_LEVELS = {"doubt": "May be wrong", "repair": "Repaired", "info": "Note"}


def render(findings: Findings) -> str:
    """Return the page of one reduction."""
    return fill(
        "page.html",
        title=findings.title,
        findings=findings,
        verdict=judge(findings),
        pictures=draw_all(findings),
        measured=[(k, s) for k, s in enumerate(findings.sources, 1) if s.measured],
        corrected=sum(map(findings.allows_for_mask, findings.candidates)),
        notices=list(dict.fromkeys(findings.notices)),
        command=findings.command,
        settings=findings.settings,
        search_image=SEARCH_IMAGE,
    )


def write_report(path: Path, findings: Findings) -> None:
    """Write the page of one reduction."""
    write_page(path, render(findings))


def fill(template: str, **values: Any) -> str:
    """Return a page that needs no other file and runs no script. All text in it is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, chance=_chance, setting=_setting, part=_part)
    environment.filters.update(digits=_digits, odds=_odds)
    environment.globals.update(microjansky=microjansky, flux_error=flux_error, levels=_LEVELS)
    return environment.get_template(template).render(
        versions=_versions(),
        written=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        format_version=FORMAT_VERSION,
        **values,
    )


def write_page(path: Path, page: str) -> None:
    """Write a page. It appears whole or not at all."""
    # A file name that is not UTF-8 reaches Python as lone surrogates.
    content = page.encode("utf-8", errors="backslashreplace")
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _number(value: float, digits: int, sign: str = "") -> str:
    return f"{value:{sign}.{digits}f}" if math.isfinite(value) else "–"


def _digits(value: float, count: int) -> str:
    """Write so many significant digits, without an exponent."""
    if not (math.isfinite(value) and value > 0):
        return "–"
    return f"{value:.{max(count - 1 - math.floor(math.log10(value)), 0)}f}"


def _part(evidence: Mapping[str, float], name: str) -> str:
    """Write the share of a source's flux that a part of the data shows, and its shortfall in σ."""
    share, sigma = evidence[name], evidence[f"{name}_sigma"]
    return f"{share:.0%} ({-sigma:+.1f}σ)" if math.isfinite(share + sigma) else "–"


def _chance(value: float) -> str:
    """Round a false-alarm chance. Its far tail is an extrapolation, and gets no digits."""
    if math.isnan(value):
        return "–"
    return "< 1e-9" if value < 1e-9 else f"{value:.1e}" if value < 0.01 else f"{value:.2f}"


def _odds(value: float) -> str:
    """Write odds as in 250 : 1. Beyond a million they rest on far tails, and get no digits."""
    if math.isnan(value):
        return "–"
    larger = max(value, 1 / value)
    text = "over a million" if larger > 1e6 else _digits(float(f"{larger:.2g}"), 2)
    return f"{text} : 1" if value >= 1 else f"1 : {text}"


def _setting(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) < 1 else f"{value:.10g}"
    if not isinstance(value, list | tuple):
        return str(value)
    if len(value) > 4 and all(isinstance(item, float) and item > 0 for item in value):
        even = np.geomspace(value[0], value[-1], len(value))
        if np.allclose(value, even, rtol=1e-9, atol=0):
            return f"{len(value)} values, log-spaced from {value[0]:g} to {value[-1]:g}"
    return ", ".join(map(_setting, value))


def _versions() -> dict[str, str]:
    versions = {"pynpoint-hsr": package_version(), "Python": platform.python_version()}
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions
