"""The verdict, and the page as a browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pynpoint_hsr.core.notices import Notice
from pynpoint_hsr.report.findings import Findings, Significance, TableRow, with_photometry
from pynpoint_hsr.report.page import render, write_report
from pynpoint_hsr.report.verdict import judge

from scenes import scene

NOISE = np.random.default_rng(0).normal(size=(45, 45))
NAME = "</title><img src=x><script>document.title='ran'</script> {{ 7*7 }} $\\x$ & β.fits"
PLANET = TableRow(0.35, 60.0, 8.0, 7.0, 0.001, 0.2, 0.05, 1e-12)
FOUND = Findings(
    title="star",
    pixscale=0.027,
    significance=Significance(NOISE, NOISE, 3.5, 5.0, 4.0),
    sources=[PLANET],
)
# The policy of the page forbids scripts, so it is measured from a frame round it.
FRAME = """<!DOCTYPE html><pre id="out"></pre><script>
function measure(frame) {
  const page = frame.contentDocument, all = (what) => [...page.querySelectorAll(what)];
  out.textContent += JSON.stringify({
    title: page.title, heading: page.querySelector("h1").textContent,
    sections: all("section").map((s) => s.id), scripts: all("script").length,
    drawn: all("img").map((i) => i.naturalWidth > 0 && i.width > 250),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    verdictEnds: page.querySelector("#verdict h2").getBoundingClientRect().bottom,
    styled: getComputedStyle(page.querySelector("#verdict")).borderLeftWidth,
    requests: frame.contentWindow.performance.getEntriesByType("resource").length,
  }) + "\\n";
}</script>
<iframe src="report.html" width="1200" height="800" onload="measure(this)"></iframe>
<iframe src="report.html" width="360" height="700" onload="measure(this)"></iframe>"""


def with_null(findings, peak):
    return replace(findings, significance=replace(findings.significance, null_peak=peak))


def sections(page):
    return re.findall(r'<section id="(\w+)"', page)


def test_a_clean_detection_and_a_clean_miss():
    assert (judge(FOUND).kind, judge(FOUND).headline) == ("found", "1 candidate at 5σ or more")
    verdict = judge(replace(FOUND, sources=[]))
    assert (verdict.kind, verdict.headline) == ("nothing", "No candidate at 5σ or more")
    assert f"{NOISE.max():.1f}σ. That does not rule out" in verdict.facts[1]


@given(st.lists(st.floats(5, 20), max_size=4), st.floats(2, 20))
def test_a_failed_null_check_is_in_the_headline(sigmas, null):
    sources = [replace(PLANET, sigma=sigma) for sigma in sigmas]
    verdict = judge(with_null(replace(FOUND, sources=sources), null))
    assert ("null check fails" in verdict.headline) == (verdict.kind == "doubtful") == (null >= 5)
    named = re.findall(r"#(\d)", " ".join(verdict.doubts))
    assert named == [str(k) for k, sigma in enumerate(sigmas, 1) if sigma <= null]


@pytest.mark.parametrize(
    ("findings", "doubt"),
    [
        (with_null(FOUND, None), "no null check"),
        (replace(FOUND, sources=[replace(PLANET, false_alarm=0.3)]), "Noise alone"),
        (replace(FOUND, notices=[Notice("off_centre", "It is off by much.")]), "by much"),
    ],
)
def test_doubts_stand_before_the_candidates(findings, doubt):
    page = render(findings)
    assert page.index('class="doubtful"') < page.index(doubt) < page.index("0.350″")


def test_photometry_or_a_score_alone_is_no_detection():
    sources = [replace(PLANET, sigma=np.nan)]
    page = render(Findings(title="x", pixscale=0.027, sources=sources, estimates={"HSR": NOISE}))
    assert sections(page) == ["verdict", "estimates", "photometry", "repeat"]
    for text in ("No search for planets", "not a detection", "is not a significance"):
        assert text in page


def test_sources_without_a_score_are_still_reported():
    image = NOISE.copy()
    image[:20] = np.nan
    sources = [TableRow(0.05, 0.0, 6.0), TableRow(0.4, 180.0, 5.5), PLANET]
    page = render(replace(FOUND, sources=sources, estimates={"HSR": image}, psf=scene().psf))
    assert "3 candidates" in page
    assert "estimates" in sections(page)


def test_photometry_goes_to_the_candidate_at_its_place():
    candidates = [TableRow(0.3, 359.5, 9.0, 7.0), TableRow(0.3, 90.0, 6.0, 8.0)]
    table = np.array(
        [
            [0, 0, 0.5, 90, 9, 1, 1, 1],
            [0, 0, 0.31, 0.5, 7.1, 1, 1, 1],
            [0, 0, 0.3, 90, *[np.nan] * 4],
        ]
    )
    first, second, third = with_photometry(candidates, table, 0.1)
    assert (first.sigma, first.contrast, first.measured) == (9.0, 7.1, True)
    assert second is candidates[1]
    assert (third.separation, third.detected) == (0.5, False)


def test_a_name_that_is_not_utf8_is_written(tmp_path):
    write_report(tmp_path / "r.html", Findings(title="caf\udce9", pixscale=1.0))
    assert "caf\\udce9" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_in_a_browser_wide_and_narrow(tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    findings = replace(
        FOUND,
        title=NAME,
        estimates={NAME: NOISE, "PCA": NOISE},
        stage2={"polar": NOISE, "mask": NOISE > 0},
        conditions=scene().conditions,
        curves={NAME: np.array([[0.2, 7, 0, 0, 6.5], [0.4, 9, 0, 0, 8.5]])},
        notices=[Notice("off_centre", NAME), Notice("dead_pixels", NAME + ".")],
        settings={NAME: {NAME: NAME, "cube": "long" * 60}},
        command=NAME + "long" * 60,
    )
    write_report(tmp_path / "report.html", findings)
    (tmp_path / "frame.html").write_text(FRAME)
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "frame.html").as_uri()]
    dom = subprocess.run(
        [chromium, *flags], capture_output=True, encoding="utf-8", timeout=120, check=True
    ).stdout
    views = html.unescape(re.search(r'<pre id="out">(.*?)</pre>', dom, re.S)[1]).splitlines()
    assert len(views) == 2
    order = "verdict search estimates stage2 photometry conditions limits notices repeat"
    for view in map(json.loads, views):
        assert view["title"] == view["heading"] == f"HSR report: {NAME}"
        assert view["sections"] == order.split()
        assert view["drawn"] == [True] * 8
        assert (view["scripts"], view["requests"], view["overflow"]) == (0, 0, 0)
        assert view["styled"] == "6px"
        assert view["verdictEnds"] < 300
