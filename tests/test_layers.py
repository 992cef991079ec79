"""Imports point one way, and the array API stands without PynPoint."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pynpoint_hsr"
LAYERS = ["kernels", "api", "plots", "report", "modules", "cli"]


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
                home = rest[0] if rest[0] in LAYERS else "modules"
                assert home in allowed, f"{path} imports {rest}"
            assert top != "pynpoint" or "modules" in allowed, f"{path} imports PynPoint"


def test_the_array_functions_load_neither_pynpoint_nor_opencv():
    script = (
        "import sys; from pynpoint_hsr import compute_contrast_curve, detect_planets, run_stage2;"
        "sys.exit('pynpoint' in sys.modules or 'cv2' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent).returncode == 0
