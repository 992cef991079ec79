#!/usr/bin/env python3
"""Set up an environment in this checkout, then run the command line or the tests in it.

    python3 run.py demo                  the demo, written to ./demo
    python3 run.py test [pytest args]    the tests
    python3 run.py ARGS                  the same as: pynpoint-hsr ARGS

Only Python is needed. Everything is installed into .venv-run, which may be deleted at any time.
"""

import contextlib
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

# This comes before every definition, because old interpreters cannot evaluate the annotations.
if not (3, 11) <= sys.version_info[:2] <= (3, 13):
    sys.exit(
        f"pynpoint-hsr needs Python 3.11, 3.12 or 3.13, as PynPoint does, but this is Python "
        f"{sys.version.split()[0]}. Start it with one of those, as in: python3.13 run.py demo"
    )

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv-run"
SCRIPTS = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = SCRIPTS / ("python.exe" if os.name == "nt" else "python")
STAMP = VENV / "installed.txt"


class SetupError(Exception):
    """The environment could not be made; the message says what to do."""


def say(message: str) -> None:
    """Report a step of the set-up, keeping standard output for the command itself."""
    print(f"run.py: {message}", file=sys.stderr, flush=True)


def environment() -> dict[str, str]:
    """Return the variables for child processes, without those that lead to another Python."""
    variables = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYTHONHOME")}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # Nothing is compiled in advance.
    variables["PATH"] = os.pathsep.join([str(SCRIPTS), variables.get("PATH", os.defpath)])
    return variables


def succeeds(*command: str | Path) -> bool:
    """Run a command silently, and tell whether it worked."""
    try:
        return subprocess.run(command, capture_output=True, env=environment()).returncode == 0
    except OSError:
        return False


def pip(*arguments: str) -> None:
    """Run pip on the environment, borrowing this Python's pip if it has none of its own."""
    if succeeds(PYTHON, "-c", "import pip"):
        command = [str(PYTHON), "-m", "pip"]
    elif succeeds(sys.executable, "-m", "pip", "--python", PYTHON, "--version"):
        command = [sys.executable, "-m", "pip", "--python", str(PYTHON)]
    else:
        raise SetupError(
            "this Python comes without pip. On Debian and Ubuntu, add it with: "
            "apt install python3-venv"
        )
    command += ["--disable-pip-version-check", "--no-input", "--quiet", *arguments]
    if subprocess.run(command, cwd=ROOT, env=environment(), stdout=sys.stderr).returncode:
        raise SetupError(
            f"'pip {' '.join(arguments)}' failed, see above. Check the network and the free disk "
            "space, then give the same command again."
        )


def create_venv() -> None:
    """Make an empty environment in place of whatever was there."""
    python = os.path.realpath(sys.executable)  # If the environment is active, this is its link.
    shutil.rmtree(VENV, ignore_errors=True)
    command = (python, "-m", "venv", "--clear", VENV)
    # Debian ships the part of venv that installs pip as a separate package.
    if not (succeeds(*command) or succeeds(*command, "--without-pip")):
        raise SetupError(f"cannot create {VENV}. Is the folder writable, and the disk not full?")


def ensure_opencv() -> None:
    """Swap in the headless OpenCV where PynPoint's choice cannot load, for want of libGL."""
    if succeeds(PYTHON, "-c", "import cv2"):
        return
    say("OpenCV cannot load here; installing its headless build")
    # Both packages own the cv2 folder, so neither may stay.
    pip("uninstall", "--yes", "opencv-python", "opencv-python-headless")
    pip("install", "opencv-python-headless")
    if not succeeds(PYTHON, "-c", "import cv2"):
        raise SetupError(f"OpenCV still cannot load. To see why: {PYTHON} -c 'import cv2'")


def fingerprint() -> str:
    """Return a digest of everything that calls for a new environment when it changes."""
    place = f"{ROOT}\n{sys.version}\n".encode(errors="replace")
    return hashlib.sha256(place + (ROOT / "pyproject.toml").read_bytes()).hexdigest()


def set_up(dev: bool) -> None:
    """Bring the environment up to date, with the tools for development if `dev` is true."""
    stamp = STAMP.read_text(errors="replace").split() if STAMP.is_file() else []
    current = stamp[:1] == [fingerprint()] and succeeds(PYTHON, "-c", "import numpy")
    if current and (not dev or "dev" in stamp):
        ensure_opencv()
        return
    say(f"installing into {VENV}; this takes a few minutes, once")
    # The stamp goes first and returns last, so an interrupted set-up is never taken as whole.
    STAMP.unlink(missing_ok=True)
    if not current:
        create_venv()
    # Python compiles what it imports anyway, and that is a small part of all that is installed.
    pip("install", "--no-compile", "--editable", ".[dev]" if dev else ".")
    ensure_opencv()
    STAMP.write_text(f"{fingerprint()} {'dev' if dev else 'plain'}\n")


def set_up_alone(dev: bool) -> None:
    """Call `set_up` once no other process is doing so in this checkout."""
    with open(__file__, "rb") as lock:
        # Windows and some network file systems have no such locks.
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        set_up(dev)


def command_for(arguments: list[str]) -> list[str]:
    """Translate the arguments of this script into the command to run."""
    first, *rest = arguments
    if first == "test":
        return [str(PYTHON), "-m", "pytest", "-n", "2", "--dist", "worksteal", *rest]
    if first == "demo" and not any(word.split("=")[0] == "--output" for word in rest):
        rest = ["--output", "demo", *rest]
    return [str(SCRIPTS / "pynpoint-hsr"), first, *rest]


def main(arguments: list[str]) -> int:
    """Set up, run the command, and return its exit status."""
    if arguments in ([], ["-h"], ["--help"]):
        print(__doc__)
        return 0 if arguments else 2
    testing = arguments[0] == "test"
    variables = environment()
    if testing:
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            variables.setdefault(name, "1")
        if variables.get("PYNPOINT_HSR_DATA"):
            variables["PYNPOINT_HSR_DATA"] = os.path.abspath(variables["PYNPOINT_HSR_DATA"])
    try:
        set_up_alone(dev=testing)
        command = command_for(arguments)
        return subprocess.run(command, cwd=ROOT if testing else None, env=variables).returncode
    except (SetupError, OSError) as error:
        say(str(error))
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
