"""The set-up logic of run.py, on a scratch checkout and with pip replaced by a recorder."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "run.py"


@pytest.fixture
def script(tmp_path):
    shutil.copy(SCRIPT, tmp_path)
    (tmp_path / "pyproject.toml").write_text("# first\n")
    spec = importlib.util.spec_from_file_location("run_script", tmp_path / "run.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.calls, module.has_libgl = [], True

    def succeeds(*command):
        if "venv" in command:
            module.calls.append("venv")
            module.VENV.mkdir()
        if "import cv2" in command:
            return module.has_libgl or module.calls[-1] == "install opencv-python-headless"
        return True

    module.succeeds = succeeds
    module.pip = lambda *arguments: module.calls.append(" ".join(arguments))
    return module


def test_installs_once_and_adds_the_tools_on_demand(script):
    for dev in (False, False, True, True, False):
        script.set_up_alone(dev)
    assert script.calls == [
        "venv",
        "install --no-compile --editable .",
        "install --no-compile --editable .[dev]",
    ]


def test_changed_dependencies_give_a_new_environment(script):
    script.set_up(False)
    (script.ROOT / "pyproject.toml").write_text("# second\n")
    script.set_up(False)
    assert script.calls == ["venv", "install --no-compile --editable ."] * 2


def test_interrupted_set_up_starts_again(script):
    script.set_up(False)
    working = script.pip

    def interrupted(*arguments):
        (script.VENV / "debris").touch()
        raise KeyboardInterrupt

    script.pip = interrupted
    assert script.main(["test"]) == 130
    script.pip = working
    script.set_up(False)
    assert script.calls == ["venv", "install --no-compile --editable ."] * 2
    assert not (script.VENV / "debris").exists()


def test_headless_opencv_is_swapped_in(script):
    script.has_libgl = False
    script.set_up(False)
    assert script.calls[2:] == [
        "uninstall --yes opencv-python opencv-python-headless",
        "install opencv-python-headless",
    ]


@pytest.mark.parametrize(
    ("given", "passed"),
    [
        (["demo"], ["demo", "--output", "demo"]),
        (["demo", "--output", "a b"], ["demo", "--output", "a b"]),
        (["demo", "--output=x"], ["demo", "--output=x"]),
        (["reduce", "cube.fits"], ["reduce", "cube.fits"]),
        (["test", "-k", "fpf"], ["-m", "pytest", "-n", "2", "--dist", "worksteal", "-k", "fpf"]),
    ],
)
def test_arguments_are_passed_on(script, given, passed):
    assert script.command_for(given)[1:] == passed


@pytest.mark.parametrize("version", [(3, 10, 0), (3, 14, 0)])
def test_unsupported_python_gets_one_line(version):
    code = f"import runpy, sys; sys.version_info = {version}; runpy.run_path(sys.argv[1])"
    result = subprocess.run([sys.executable, "-c", code, SCRIPT], capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith("pynpoint-hsr needs Python 3.11, 3.12 or 3.13")
    assert result.stderr.count("\n") == 1
