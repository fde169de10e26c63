import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import torch_iip as iip

PACKAGE = Path(iip.__file__).parent
# Each may import only from those before it. Other top-level modules come last.
ORDER = ["errors", "names", "paths", "atomic", "collector", "extras", "moved", "meter", "diagnostics", "private_api"]
ORDER += ["linalg", "optimize", "noise", "inference", "implicit", "ode"]
ORDER += [
    "formulas",
    "models",
    "laws",
    "integrate",
    "dynamics",
    "data",
    "sbml",
    "homotopy",
    "inverse",
    "pipeline",
    "objectives",
    "population",
    "search",
    "method_of_lines",
    "results",
]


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


def test_noise_optimisers_and_inference_know_nothing_of_a_system():
    files = [file for folder in ("noise", "optimize", "inference") for file in (PACKAGE / folder).glob("*.py")]
    modules = [f"torch_iip.{file.parent.name}.{file.stem}" for file in files if file.stem != "__init__"]
    script = f"import sys, {', '.join(modules)}; print(*(m for m in sys.modules if m.startswith('torch_iip.')))"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {name.split(".")[1] for name in loaded} == {
        "collector",
        "errors",
        "meter",
        "moved",
        "noise",
        "optimize",
        "inference",
    }


def test_no_two_classes_share_a_name():
    trees = (ast.parse(file.read_text(encoding="utf-8")) for file in PACKAGE.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert names["Fit"] == 1
    assert [name for name, count in names.items() if count > 1] == []


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(iip, name).__doc__ for name in iip.__all__)
    assert len(iip.__all__) <= 34


def test_the_help_text_needs_no_heavy_import():
    script = "import sys, torch_iip.cli; print({'torch', 'numpy', 'numba', 'pandas'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"
