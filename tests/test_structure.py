import ast
import subprocess
import sys
from pathlib import Path

import torch_iip as iip

PACKAGE = Path(iip.__file__).parent
# Each may import only from those before it. Other top-level modules come last.
ORDER = ["errors", "names", "atomic", "extras", "moved", "meter", "diagnostics", "private_api"]
ORDER += ["linalg", "optimize", "noise", "inference", "implicit", "ode"]
ORDER += ["formulas", "models", "integrate", "dynamics", "data", "sbml", "homotopy", "objectives", "search", "results"]


def rank(name):
    return ORDER.index(name) if name in ORDER else len(ORDER)


def imported(file):
    """The top-level names within the package that a file imports."""
    folder = file.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            base = [
                *(folder[: len(folder) - level + 1] if level else ()),
                *(module.split(".") if module else ()),
            ]
            for parts in ([*base, *alias.name.split(".")] for alias in node.names):
                if parts[0] == "torch_iip":
                    yield parts[1] if len(parts) > 1 else "__init__"


def test_each_folder_imports_only_from_those_above_it():
    edges = {
        (file.relative_to(PACKAGE).parts[0].removesuffix(".py"), target)
        for file in PACKAGE.rglob("*.py")
        for target in imported(file)
    }
    assert ("homotopy", "linalg") in edges
    assert [(source, target) for source, target in edges if rank(target) > rank(source)] == []


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(iip, name).__doc__ for name in iip.__all__)
    assert len(iip.__all__) <= 27


def test_the_help_text_needs_no_heavy_import():
    script = "import sys, torch_iip.cli; print({'torch', 'numpy', 'numba', 'pandas'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"
