"""The examples of the README and the manual run in an empty folder, and print what is shown."""

import doctest
import os
import re
import shlex
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

import pynpoint_hsr
from pynpoint_hsr import plots
from pynpoint_hsr.assembly import read
from pynpoint_hsr.cli.arguments import build_parser
from pynpoint_hsr.core.codes import LEVELS

from scenes import slow_except

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"\n\n(?:[^\n]+:\n\n)?```text\n(.*?)^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]

# Stands in for sbatch and condor_submit: it starts the job's worker on this machine.
SUBMIT = r"""
import os, re, subprocess, sys
script = open(sys.argv[-1]).read()
command = re.search(r"[^\s']+ -m distributed\.cli\.dask_worker[^'\n]*", script)[0]
command = re.sub(r"--name \S+", f"--name job-{os.getpid()}", command)  # HTCondor's is a macro
job = subprocess.Popen(
    command.split(), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
)
print(f"One job submitted to cluster {job.pid}.")
"""
CANCEL = """
import contextlib, os, signal, sys
with contextlib.suppress(ProcessLookupError):
    os.killpg(int(float(sys.argv[-1])), signal.SIGKILL)
"""


@pytest.fixture
def batch_system(tmp_path, monkeypatch):
    """SLURM's and HTCondor's commands on the PATH, with every dask server on loopback."""
    dask = pytest.importorskip("dask")
    pytest.importorskip("dask_jobqueue")
    if os.name != "posix":
        pytest.skip("batch systems need POSIX")
    folder = tmp_path / "bin"
    folder.mkdir()
    commands = {"sbatch": SUBMIT, "condor_submit": SUBMIT, "scancel": CANCEL, "condor_rm": CANCEL}
    for name, text in commands.items():
        (folder / f"{name}.py").write_text(text)
        (folder / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" "$0.py" "$@"\n')
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    local = {}
    for system in ("slurm", "htcondor"):
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        local[f"jobqueue.{system}.scheduler-options"] = options
        local[f"jobqueue.{system}.worker-extra-args"] = ["--host", "127.0.0.1", "--no-dashboard"]
    with dask.config.set(local):
        yield


def assert_printed(shown, printed):
    """The last lines printed have the words shown, and each number to 2 % or its last digit."""
    printed = "\n".join(printed.splitlines()[-len(shown.splitlines()) :]) + "\n"
    assert NUMBER.sub("#", printed) == NUMBER.sub("#", shown)
    for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        digit = 10.0 ** -len(theirs.partition(".")[2]) if "." in theirs else 0
        assert float(ours) == pytest.approx(float(theirs), rel=0.02, abs=1.5 * digit), printed


SLOW_PAGES = ("conditions.md", "long_sequences.md", "spectral_cubes.md", "two_stages.md")


@pytest.mark.parametrize(
    "page",
    slow_except(PAGES, *(p for p in PAGES if p.name not in SLOW_PAGES)),
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch, request, capsys):
    text, names = page.read_text("utf-8"), {}
    if "dask_jobqueue" in text:
        request.getfixturevalue("batch_system")
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], str(page), "exec"), names)
        printed = capsys.readouterr().out
        if shown := OUTPUT.match(text, block.end()):
            assert_printed(shown[1], printed)


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/instruments/*.md")), ids=lambda p: p.name)
def test_an_instruments_commands_have_flags_that_exist(page):
    commands = re.findall("^pynpoint-hsr (.*)", page.read_text("utf-8").replace("\\\n", ""), re.M)
    assert commands
    for command in commands:
        assert build_parser().parse_args(shlex.split(command)).output


def test_the_example_of_a_reader_reads(tmp_path, monkeypatch):
    names = {}
    exec(BLOCK.search((ROOT / "docs/architecture.md").read_text("utf-8"))[1], names)
    monkeypatch.setattr(read, "READERS", [SimpleNamespace(**names)])
    frames = np.random.default_rng(0).random((3, 9, 9))
    for k, frame in enumerate(frames):
        fits.writeto(tmp_path / f"{k}.fits", frame, fits.Header({"INSTRUME": "VisAO", "ROTOFF": k}))
    data = pynpoint_hsr.read_dataset(tmp_path, psf=np.ones((5, 5)))
    assert (data.parang.tolist(), data.pixscale) == ([90, 91, 92], 0.00795)
    np.testing.assert_array_equal(data.cube[:], frames)


def test_the_page_of_notices_has_every_code_once_and_under_its_level():
    listed = []
    for section in (ROOT / "docs/warnings.md").read_text("utf-8").split("\n## `")[1:]:
        cells = re.findall(r"^\| (`.*?`) \|", section.partition("\n## ")[0], re.M)
        listed += [(code, section.partition("`")[0]) for code in re.findall(r"\w+", str(cells))]
    assert sorted(listed) == sorted(LEVELS.items())


def test_every_public_name_has_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(BLOCK.search((ROOT / "docs/reference.md").read_text("utf-8"))[1], names)
    for public in (getattr(home, name) for home in (pynpoint_hsr, plots) for name in home.__all__):
        text = f"{public.__doc__}\n\n{public.__init__.__doc__}"
        test = doctest.DocTestParser().get_doctest(text, names, public.__name__, None, 0)
        assert test.examples, public
        with warnings.catch_warnings():
            assert not doctest.DocTestRunner().run(test).failed, public
