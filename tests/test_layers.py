"""Imports point one way, and the array API stands without PynPoint."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pynpoint_hsr"
LAYERS = [
    *("core", "parallel", "io", "pixels", "psf", "sky", "matching", "dataset", "star", "frames"),
    *("conditions", "readers", "assembly", "simulation", "ridge", "two_stage"),
    *("noise", "disk", "search", "detection", "measurement", "limits", "epochs"),
    *("plots", "report", "modules", "cli"),
]
NUMERICS = {
    "core": "few geometry knots lapack masks order profiles quantiles student types",
    "pixels": "bad_pixels holes saturation spikes transients",
    "psf": "core repair template",
    "sky": "source",
    "matching": "significance trajectories",
    "star": "overlap pattern tracking",
    "frames": "shared_noise",
    "conditions": "spline",
    "simulation": "optics",
    "ridge": " ".join(path.stem for path in (PACKAGE / "ridge").glob("[a-z]*.py")),
    "two_stage": "fpf hypotheses light_curves matching selection similarity source_fit",
    "noise": "bands blend compression grid light modes patches tiles",
    "disk": "descent",
    "search": "screening",
    "epochs": "kepler stack",
    "measurement": "spectral_errors",
    "limits": "crossing pca",
}
BARE = ["core.compiling"] + [
    f"{folder}.{name}" for folder, names in NUMERICS.items() for name in names.split()
]


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below(layer):
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    for path in files:
        for top, *rest in (name.split(".") for name in imports(path)):
            if top == "pynpoint_hsr":  # a public name may be a module's
                home = rest[0] if rest and rest[0] in LAYERS else "modules"
                assert home in allowed, f"{path} imports {rest}"
            assert top != "pynpoint" or "modules" in allowed, f"{path} imports PynPoint"


def test_the_array_functions_load_neither_pynpoint_nor_opencv():
    script = (
        "import sys; from pynpoint_hsr import compute_contrast_curve, detect_planets, run_stage2;"
        "sys.exit('pynpoint' in sys.modules or 'cv2' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent).returncode == 0


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(LAYERS)


@pytest.mark.parametrize("name", BARE)
def test_the_numerics_neither_check_nor_warn_nor_read(name):
    path = PACKAGE / f"{name.replace('.', '/')}.py"
    assert not any(isinstance(n, ast.Raise) for n in ast.walk(ast.parse(path.read_text("utf-8"))))
    for top, *rest in (imported.split(".") for imported in imports(path)):
        assert top not in ("warnings", "os", "pathlib", "astropy", "h5py")
        assert top != "pynpoint_hsr" or ".".join(rest[:2]) in [*BARE, "noise.interface"]


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name in set(names) if names.count(name) > 1] == []
