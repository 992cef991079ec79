"""``pynpoint-hsr reduce``, from files to results."""

import csv
import errno
import html
import os
import re
import shlex
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from astropy.io import fits

from pynpoint_hsr.cli import main, reduce, steps
from pynpoint_hsr.core.codes import LEVELS
from pynpoint_hsr.core.notices import recording
from pynpoint_hsr.core.settings import DEFAULTS
from pynpoint_hsr.frames import reading
from pynpoint_hsr.io.fits_in import FitsImage
from pynpoint_hsr.limits.baseline import Baseline
from pynpoint_hsr.measurement.disk_image import image_disk
from pynpoint_hsr.parallel.checkpoints import Checkpoints
from pynpoint_hsr.report.folder import output_folder

from pipelines import make_pipeline, run, store
from scenes import PLANET, pixel_of, preparation, scene, slow_except
from told import told

QUICK = ["--solver", "fast", "--n-signal-times", "8", "--cpu", "1"]
FILES = shlex.split("cube.fits --angles angles.txt --psf psf.fits --pixscale 0.027 --output out")
SCALING = ["--psf-scaling", str(scene().psf_scaling)]
PRODUCTS = {f"{name}.fits" for name in ("significance", "null_check", "flux_map", "hsr", "pca")}
PRODUCTS |= {"candidates.csv", "verdicts.csv", "report.html"}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("cube.fits", scene().cube)
    fits.writeto("psf.fits", scene().psf)
    np.savetxt("angles.txt", scene().parang)


def command(*words, inputs=FILES):
    return main(["reduce", *inputs, *QUICK, *words])


def rows(path="out/candidates.csv"):
    with open(path) as file:
        table = list(csv.DictReader(file))
    return [{k: v if k == "method" else float(v) for k, v in row.items()} for row in table]


def notices():
    """Return the code of each notice that the report lists."""
    return re.findall(r"<code>(\w+)</code></li>", page())


def page():
    with open("out/report.html", encoding="utf-8") as file:
        return html.unescape(re.sub(r"base64,[^\"]*", "", file.read()))


def one_error(capsys):
    (line,) = [text for text in capsys.readouterr().err.splitlines() if "warning" not in text]
    assert line.startswith("pynpoint-hsr: error: ")
    return line


def no_planet():
    fits.writeto("cube.fits", scene(planets=()).cube, overwrite=True)


def test_beta_pictoris_b_from_the_files_as_they_are(data_dir):
    cube, angles, psf = (
        str(data_dir / "betapic" / f"naco_betapic_{name}.fits") for name in ("cube", "pa", "psf")
    )
    flags = "--pixscale 0.0271 --center 51 51 --extra-rot 104.39 --psf-scaling 585449.66"
    inputs = [cube, "--angles", angles, "--psf", psf, *flags.split(), "--output", "out"]
    assert main(["reduce", *inputs, "--solver", "fast", "--roi", "0", "0.7", "--cpu", "1"]) == 0
    (planet,) = rows()
    assert planet["contrast"] == pytest.approx(7.6, abs=0.15)
    assert planet["separation"] == pytest.approx(0.451, abs=0.005)
    assert planet["angle"] == pytest.approx(210.6, abs=0.6)
    assert (planet["y"], planet["x"]) == pytest.approx(pixel_of((103, 103), 16.64, 210.6), abs=0.3)
    for name in ("significance", "hsr", "pca"):
        image, header = fits.getdata(f"out/{name}.fits", header=True)
        y, x = np.unravel_index(np.nanargmax(image), image.shape)
        place = x + header["HSR X_OFFSET"], y + header["HSR Y_OFFSET"]
        assert place == pytest.approx((planet["x"], planet["y"]), abs=1.5)


@pytest.mark.slow
def test_a_folder_with_conditions_and_limits(capsys):
    os.mkdir("a <b> night")
    for k, part in enumerate(np.split(scene().cube, 4)):
        fits.writeto(f"a <b> night/part{3 * k + 1}.fits", part)
    os.rename("psf.fits", "a <b> night/psf.fits")
    seeing = np.random.default_rng(0).uniform(0.5, 1, 48)
    np.savetxt("weather.csv", seeing, header="seeing", comments="")
    np.savetxt("mask.txt", [[0.1, 0.5], [0.6, 0.5]])
    inputs = ["a <b> night", *FILES[1:], "--psf", "a <b> night/psf.fits", *SCALING]
    words = "--conditions weather.csv --contrast-curve 0.35 0.36 0.1 --transmission mask.txt"
    assert command(*words.split(), inputs=inputs) == 0
    assert capsys.readouterr().err == ""
    (planet,) = rows()
    before_mask = *PLANET[:2], PLANET[2] + 2.5 * np.log10(0.5)
    for name, truth in zip(("separation", "angle", "contrast"), before_mask, strict=True):
        assert abs(planet[name] - truth) < 4 * planet[f"{name}_error"] < 0.1 * truth
    # One azimuth is the planet's, so a limit there shows that it was subtracted.
    limits = rows("out/contrast_curves.csv")
    limit_files = {"contrast_curves.csv", "contrast_95.csv", "limit_map.fits"}
    assert [row["method"] for row in limits] == ["detection", "pca"]
    assert all(6 < row["worst"] <= row["contrast"] < 10 for row in limits)
    assert set(os.listdir("out")) == PRODUCTS | limit_files | {".pynpoint-hsr.json"}
    assert re.findall(r'<section id="(\w+)"', page()) == (
        [
            "verdict",
            "search",
            "vetting",
            "star",
            "estimates",
            "stage2",
            "photometry",
            "conditions",
            "limits",
            "observation",
            "notices",
            "repeat",
        ]
    )
    recorded = shlex.split(re.search(r"<pre>(.*)</pre>", page())[1])
    assert recorded == ["pynpoint-hsr", "reduce", *inputs, *QUICK, *words.split()]
    assert fits.getheader("out/hsr.fits")["HSR N_SIGNAL_TIMES"] == 8


@pytest.mark.parametrize(
    "flags",
    slow_except(
        ["", "--roi 0.1 0.45 --binning 2", "--reference other.fits"], "--reference other.fits"
    ),
)
def test_the_frames_are_read_and_examined_once_for_all_steps(flags, monkeypatch, capsys):
    data, read, frames_read = scene(n_reference=12), FitsImage.read, Counter()
    cube = data.cube.copy()
    cube[:, 30, 9] = np.nan
    fits.writeto("cube.fits", cube, overwrite=True)
    fits.writeto("other.fits", data.reference)

    def counting(image, start, stop):
        frames_read[image.path.name] += stop - start
        return read(image, start, stop)

    monkeypatch.setattr(FitsImage, "read", counting)
    examine = mock.Mock(wraps=reading.bin_frames)
    monkeypatch.setattr(reading, "bin_frames", examine)
    assert command(*flags.split(), "--contrast-curve", "0.3", "0.31", "1", *SCALING) == 0
    assert len(rows()) == 1
    assert len(rows("out/contrast_curves.csv")) == 2
    with_reference = "reference" in flags
    assert frames_read == {"cube.fits": 48, "psf.fits": 1} | (
        {"other.fits": 12} if with_reference else {}
    )
    assert examine.call_count == 1 + with_reference
    assert capsys.readouterr().err == ""
    assert notices().count("dead_pixels") == 1


@pytest.mark.slow
def test_a_database_without_a_planet_and_each_warning_once(tmp_path, capsys):
    cube = scene(planets=()).cube.copy()
    cube[5] = 0
    pipeline = make_pipeline(tmp_path)
    store(pipeline, "science", cube, scene().parang)
    store(pipeline, "star", scene().psf[None])
    pipeline.m_data_storage.close_connection()
    before = (tmp_path / "PynPoint_database.hdf5").read_bytes()
    assert command(inputs=shlex.split(". --tag science --psf-tag star --output out")) == 0
    assert (tmp_path / "PynPoint_database.hdf5").read_bytes() == before
    assert (tmp_path / "out" / "candidates.csv").read_text() == (
        "separation,angle,sigma,contrast,separation_error,angle_error,contrast_error,"
        "false_alarm,x,y,verdict\n"
    )
    out, err = capsys.readouterr()
    assert "No candidate at 5 sigma or more" in out
    assert all(line.startswith("pynpoint-hsr: warning: ") for line in err.splitlines())
    assert len(err.splitlines()) == 1
    assert notices().count("blank_frames") == notices().count("psf_not_scaled") == 1
    assert "HSR, vanilla" in page()


def test_an_off_centre_star_is_placed_in_the_files_pixels():
    no_planet()
    with recording() as given:
        assert command("--center", "24", "24", "--mode", "vanilla") == 0
    (doubt,) = told(given, "off_centre")
    assert doubt.values == {"x": 22, "y": 22}
    assert f'<p class="doubt">{doubt}</p>' in page()


def test_angles_of_the_wrong_sign_fail_the_null_check(capsys):
    np.savetxt("angles.txt", -scene().parang)
    assert command("--mode", "vanilla", *SCALING) == 0
    assert "the null check fails" in capsys.readouterr().out
    assert [code for code in notices() if LEVELS[code] == "doubt"] == ["angle_sign"]


@pytest.mark.slow
def test_candidates_that_cannot_be_measured_do_not_sink_the_run(monkeypatch):
    detect = steps.detect_planets

    def with_two_more(*args, **keywords):
        found = detect(*args, **keywords)
        more = [replace(found.candidates[0], separation=r, sigma=5.1) for r in (0.03, 0.9)]
        return replace(found, candidates=(found.candidates[0], *more))

    monkeypatch.setattr(steps, "detect_planets", with_two_more)
    assert command(*SCALING) == 0
    assert [np.isfinite(row["contrast_error"]) for row in rows()] == [True, False, False]
    assert rows()[0]["contrast"] == pytest.approx(PLANET[2], abs=0.15)
    assert {"no_photometry", "search_values"} <= set(notices())


def test_failed_runs_lose_nothing_and_the_last_one_resumes(tmp_path, monkeypatch, capsys):
    no_planet()
    out = tmp_path / "out"
    out.mkdir()
    earlier = ("report.html", "hsr.fits", "contrast_curves.csv")
    with output_folder(out) as folder:
        for name in earlier:
            (folder.staging / name).write_text("earlier")
        folder.publish(earlier)
    (out / "notes.txt").write_text("mine")

    def fail_at(module, name, error, *words):
        def fail(*_, **__):
            raise error

        with monkeypatch.context() as patch:
            patch.setattr(module, name, fail)
            status = command(*words)
        assert {(out / name).read_text() for name in earlier} == {"earlier"}
        return status, one_error(capsys)

    assert "add --overwrite" in fail_at(reduce, "read_job", AssertionError())[1]
    status, line = fail_at(steps.Baseline, "of", KeyboardInterrupt(), "--overwrite")
    assert (status, "same command again" in line) == (130, True)
    full = OSError(errno.ENOSPC, "No space left on device")
    status, line = fail_at(reduce, "write_report", full, "--overwrite")
    assert (status, "disk is full" in line) == (1, True)
    assert "--debug" in fail_at(reduce, "run_steps", KeyError("a\nb"), "--overwrite")[1]

    monkeypatch.setattr(Checkpoints, "save", lambda *_: pytest.fail("work was done again"))
    assert command("--overwrite") == 0
    assert {name for name in os.listdir(out) if name[0] != "."} == PRODUCTS | {"notes.txt"}


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--pixscale -1", 2, "--pixscale: -1 is not above zero"),
        ("--threshold nan", 2, "not a finite number"),
        ("--binning 1.5", 2, "not a whole number"),
        ("--solver quick", 2, "invalid choice"),
        ("--centre 1 2", 2, "unrecognized arguments"),
        ("--center 99 2", 1, "outside the frames"),
        ("--roi 0 20", 1, "It looks like pixels"),
        ("--psf nothing.fits", 1, "no file nothing.fits"),
        ("--angles nothing.txt", 1, "nothing.txt"),
        ("--pca-number 100", 1, "48 frames"),
        ("--contrast-curve 0.3 0.2 0.1", 1, "stop above start"),
        ("--contrast-curve 5 20 5", 1, "Give separations inside it"),
        ("--contrast-methods pca", 1, "need --contrast-curve"),
        ("--output psf.fits", 1, "is a file"),
        ("--output psf.fits/below", 1, "Cannot write to the folder"),
    ],
)
def test_mistakes_are_one_line_and_leave_no_trace(words, status, message, capsys):
    assert command(*words.split()) == status
    assert message in one_error(capsys)
    assert sorted(os.listdir()) == ["angles.txt", "cube.fits", "psf.fits"]


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (PermissionError(errno.EACCES, "Permission denied", "/workspace"), "Permission denied"),
        (OSError("86400 requested and 512 written"), "disk is full"),
        (MemoryError(), "Out of memory"),
        (ImportError("libGL.so.1: cannot open", name="cv2"), "opencv-python-headless"),
    ],
)
def test_failures_of_the_machine_are_named(error, message, monkeypatch, capsys):
    monkeypatch.setattr(reduce, "run_steps", mock.Mock(side_effect=error))
    assert command() == 1
    assert message in one_error(capsys)


def test_all_missing_flags_are_named_at_once(capsys):
    assert command(inputs=["cube.fits", "--output", "out"]) == 1
    assert one_error(capsys).endswith("--angles FILE --psf FILE --pixscale ARCSEC")


def test_an_input_is_never_overwritten(capsys):
    os.rename("psf.fits", "pca.fits")
    assert command("--psf", "pca.fits", "--output", ".", "--overwrite") == 1
    assert "replace the input pca.fits" in one_error(capsys)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such lock")
def test_two_runs_do_not_share_a_folder(tmp_path, capsys):
    with output_folder(tmp_path / "out") as first:
        assert command() == 1
        assert first.staging.is_dir()
    assert "Another run" in one_error(capsys)


def test_help_has_every_setting_and_the_module_is_the_command(capsys):
    assert main(["reduce", "--help"]) == 0
    flags = set(re.findall(r"--([\w-]+)", capsys.readouterr().out))
    assert {name.replace("_", "-") for name in DEFAULTS} - flags == {"regressor"}
    version = subprocess.check_output([sys.executable, "-m", "pynpoint_hsr", "--version"])
    assert version.startswith(b"pynpoint-hsr ")


def test_the_pca_image_is_pynpoints(pipeline):
    from pynpoint import PcaPsfSubtractionModule

    radius = np.hypot(*(np.indices((45, 45)) - 22))
    cube = scene().cube.astype(float)
    store(pipeline, "masked", cube * (radius < 20), scene().parang)
    options = {"res_mean_tag": "pca", "pca_numbers": [5], "extra_rot": 30.0}
    run(pipeline, PcaPsfSubtractionModule("pca", "masked", "masked", **options))
    theirs = pipeline.get_data("pca")[0]
    ours = Baseline.of(preparation(scene(), {"roi": (0, 20)}, cube=cube, extra_rot=30)).sky(5)
    np.testing.assert_allclose(ours[radius < 18], theirs[radius < 18], atol=1e-3 * theirs.max())


@pytest.mark.slow
def test_a_disk_is_written_and_shown_on_request():
    assert command("--disk", "--roi", "0.1", "0.5") == 0
    data = scene()
    disk = image_disk(data.cube, data.parang, data.psf, pixscale=0.027, roi=(0.1, 0.5))
    for name in ("image", "deconvolved", "error", "null"):
        written = fits.getdata(f"out/disk{'' if name == 'image' else f'_{name}'}.fits")
        np.testing.assert_allclose(written, getattr(disk, name), 1e-3, 1e-3)
    assert "Extended light: null image" in page()
    assert "taken out before the search" in page()
    assert command("--overwrite") == 0
    assert "Extended light" not in page()
    assert not os.path.exists("out/disk.fits")
