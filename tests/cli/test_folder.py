"""The output folder: a run replaces only what an earlier one wrote, and never mixes two."""

import errno
import json
import shutil
import signal
from hashlib import sha256
from itertools import count
from pathlib import Path

import pytest
from astropy.io import fits

from pynpoint_hsr.cli import main
from pynpoint_hsr.cli.reduce import RESULTS
from pynpoint_hsr.report.folder import output_folder, require_free

FIRST = ("significance.fits", "flux_map.fits", "disk.fits", "candidates.csv", "report.html")
SECOND = ("significance.fits", "flux_map.fits", "pca.fits", "candidates.csv", "report.html")


def write(path, names, text, overwrite=True, known=None):
    require_free(path, RESULTS, overwrite, names if known is None else known)
    with output_folder(path) as folder:
        for name in names:
            (folder.staging / name).write_text(text)
        return folder.publish(RESULTS)


def shown(path):
    return {file.name: file.read_text() for file in path.glob("[!.]*")}


def test_overwrite_removes_what_the_earlier_run_wrote_and_nothing_else(tmp_path):
    (tmp_path / "hsr.fits").write_text("mine")
    write(tmp_path, FIRST, "first", overwrite=False)
    shutil.copy(tmp_path / "disk.fits", tmp_path / "disk_null.fits")
    with pytest.raises(ValueError, match="add --overwrite"):
        write(tmp_path, SECOND, "second", overwrite=False)
    write(tmp_path, SECOND, "second")
    mine = {"hsr.fits": "mine", "disk_null.fits": "first"}
    assert shown(tmp_path) == dict.fromkeys(SECOND, "second") | mine


def test_an_edited_result_is_the_users(tmp_path):
    write(tmp_path, FIRST, "first")
    (tmp_path / "disk.fits").write_text("edited")
    with pytest.raises(ValueError, match=r"holds disk\.fits, .* Move it"):
        write(tmp_path, FIRST, "second")
    write(tmp_path, SECOND, "second")
    assert shown(tmp_path)["disk.fits"] == "edited"


def test_a_file_that_turns_out_to_be_in_the_way_is_moved_aside(tmp_path):
    for number in "12":
        (tmp_path / "disk.fits").write_text(f"mine {number}")
        (line,) = write(tmp_path, FIRST, "first", known=())
        assert str(Path(".pynpoint-hsr-kept", number)) in line
    kept = sorted(tmp_path.glob(".pynpoint-hsr-kept/*/disk.fits"))
    assert [path.read_text() for path in kept] == ["mine 1", "mine 2"]


def test_the_results_of_a_release_without_a_manifest_are_replaced(data_dir, tmp_path):
    earlier = list((data_dir / "released" / "results" / "964d26e" / "first").iterdir())
    for path in earlier:
        shutil.copyfile(path, tmp_path / path.name)
    # A model of the user's, which has the header of one of our images.
    fits.writeto(tmp_path / "disk.fits", *fits.getdata(tmp_path / "hsr.fits", header=True))
    (tmp_path / "spectra.csv").write_text("wavelength,flux\n")
    with pytest.raises(ValueError, match="add --overwrite"):
        write(tmp_path, SECOND, "second", overwrite=False)
    write(tmp_path, SECOND, "second")
    assert {path.name for path in tmp_path.glob("[!.]*")} == {*SECOND, "disk.fits", "spectra.csv"}
    for path in earlier:
        assert (tmp_path / ".pynpoint-hsr-kept" / "1" / path.name).read_bytes() == path.read_bytes()


def test_the_manifest_of_a_released_demo_still_counts(tmp_path):
    names = ["demo.png", "report.html"]
    (tmp_path / "demo.png").write_text("demo")
    (tmp_path / "report.html").write_text("mine")
    record = {"format": 1, "sha256": [sha256(b"demo").hexdigest()]}
    (tmp_path / "demo.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match=r"holds report\.html, which"):
        require_free(tmp_path, names, True, names, "demo.json")


def fail_at(step, failure, patch):
    """Call ``failure`` before that step among those that change a folder."""
    calls = count()

    def counted(method):
        def call(*arguments, **keywords):
            if next(calls) == step:
                failure()
            return method(*arguments, **keywords)

        return call

    for name in ("replace", "rename", "unlink", "write_text"):
        patch.setattr(Path, name, counted(getattr(Path, name)))


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def dies():
    raise OSError(errno.EIO, "The run ends here")


@pytest.mark.parametrize("failure", [ctrl_c, dies])
def test_a_run_that_is_cut_short_never_passes_for_whole(tmp_path, monkeypatch, failure, capsys):
    whole, parts = (dict.fromkeys(FIRST, "first"), dict.fromkeys(SECOND, "second")), 0
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    for step in count():
        write(path := tmp_path / str(step), FIRST, "first")
        try:
            with monkeypatch.context() as patch:
                fail_at(step, failure, patch)
                write(path, SECOND, "second")
            break
        except (KeyboardInterrupt, OSError):
            left = shown(path)
        if left not in whole:
            parts += 1
            assert len(set(left.values())) <= 1
            assert "report.html" not in left
            assert main(["combine", path, path / "flux_map.fits", "--output", tmp_path / "c"]) == 1
            assert "Give its command again" in capsys.readouterr().err
        write(path, SECOND, "second", overwrite=left in whole)
        assert shown(path) == whole[1]
    signal.signal(signal.SIGINT, handler)
    assert step > len(FIRST) + len(SECOND)
    assert bool(parts) == (failure is dies)
