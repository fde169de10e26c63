import ast
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import torch
import torchdiffeq

import torch_iip as iip
from torch_iip import private_api
from torch_iip.cli import main

PACKAGE = Path(iip.__file__).parent
LIBRARIES = {"torch", "torchdiffeq", "openpyxl"}
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_field_defaults", "_make"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


# These subclass Numba's compiler and cache. They must load without torch, which private_api.py imports.
EXTENDING_NUMBA = {"linalg/jit.py", "linalg/kernel_cache.py", "linalg/kernel_compiler.py"}


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr


def private_uses(tree, own):
    """Private imports from the libraries, and private attributes that are theirs or are not among the `own` names."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                path = f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".").split(".")
                if path[0] == "private_api" and len(path) > 1 and path[1] in private_api._LOCATIONS:
                    yield path[1]
                if path[0] in LIBRARIES:
                    yield from filter(is_private, path)
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            if node.attr not in own or ast.unparse(node).partition(".")[0] in LIBRARIES:
                yield node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
            name = node.args[1]
            if isinstance(name, ast.Constant) and is_private(name.value) and name.value not in own:
                yield name.value


def test_only_one_module_uses_private_names_of_the_libraries():
    files = [file for file in PACKAGE.rglob("*.py") if file.name != "private_api.py"]
    trees = {file.relative_to(PACKAGE): ast.parse(file.read_text(encoding="utf-8")) for file in files}
    own = NAMED_TUPLE.union(*map(defined_names, trees.values()))
    uses = {(file.as_posix(), name) for file, tree in trees.items() for name in private_uses(tree, own)}
    assert {(file, name) for file, name in uses if file not in EXTENDING_NUMBA} == set()


@pytest.mark.parametrize("register", ["register_forward_hook", "register_forward_pre_hook"])
def test_either_kind_of_forward_hook_is_seen(register):
    module = torch.nn.Identity()
    assert not private_api.has_forward_hooks(module)
    getattr(module, register)(lambda *_: None)
    assert private_api.has_forward_hooks(module)


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("from torchdiffeq._impl.odeint import SOLVERS", ["_impl"]),
        ("import openpyxl.worksheet._reader", ["_reader"]),
        ("from torch import _C", ["_C"]),
        ("from ..private_api import has_storage", ["has_storage"]),
        ("torch._own", ["_own"]),
        ("x.grad_fn._sequence_nr()", ["_sequence_nr"]),
        ("getattr(x, '_version')", ["_version"]),
        ("x._own, torch.__version__", []),
    ],
)
def test_the_scan_finds_each_way_to_use_a_private_name(source, found):
    assert list(private_uses(ast.parse(source), {"_own"})) == found


@pytest.mark.parametrize("name", private_api._LOCATIONS)
def test_the_installed_libraries_have_each_name(name):
    assert getattr(private_api, name) is not None


def test_importing_the_package_looks_up_no_private_name():
    script = (
        "import torch_iip as iip; from torch_iip import private_api; [getattr(iip, name) for name in iip.__all__]; "
        "print(vars(private_api).keys() & private_api._LOCATIONS)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


@pytest.fixture
def remove(monkeypatch):
    """Takes a name from its library, as a later release might."""
    for name in private_api._LOCATIONS:
        monkeypatch.delitem(vars(private_api), name, raising=False)
    return lambda owner, name: monkeypatch.delattr(pkgutil.resolve_name(owner), name)


def test_discover_looks_up_no_private_name(remove):
    t = np.linspace(0, 4, 30)
    assert iip.discover(np.exp(-t), t, equations="x' = -k*x").parameters["k"] == pytest.approx(1, rel=1e-3)
    assert not vars(private_api).keys() & private_api._LOCATIONS


def test_a_missing_name_of_torch_is_reported_with_the_release_and_a_remedy(remove):
    remove("torch:_C._autograd", "_get_sequence_nr")
    with pytest.raises(private_api.PrivateApiError) as caught:
        iip.odeint(lambda t, u: -u, torch.ones(1), torch.tensor([0.0, 1.0]))
    for part in ("torch._C._autograd._get_sequence_nr", f"torch {torch.__version__}", 'pip install "torch>='):
        assert part in str(caught.value)


def test_a_missing_name_of_torchdiffeq_stops_only_the_call_that_needs_it(remove):
    remove("torchdiffeq._impl.adjoint", "find_parameters")
    u0, t = torch.ones(1), torch.tensor([0.0, 1.0])
    assert iip.odeint(lambda t, u: -u, u0, t, method="dopri5")[-1].item() == pytest.approx(np.exp(-1), rel=1e-5)
    with pytest.raises(private_api.PrivateApiError, match=f"find_parameters.*torchdiffeq {torchdiffeq.__version__}"):
        iip.odeint_adjoint(torch.nn.Bilinear(1, 1, 1), u0, t)


@pytest.mark.parametrize(
    ("owner", "name"),
    [("openpyxl.worksheet._reader", "FORMULA_TAG"), ("openpyxl.worksheet._read_only:ReadOnlyWorksheet", "_get_source")],
)
def test_a_missing_name_of_openpyxl_is_not_blamed_on_the_workbook(remove, owner, name, tmp_path, monkeypatch, capsys):
    book = openpyxl.Workbook()
    for row in [("t", "x"), (0, 1), (1, 2), (2, 3)]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    # In this release, the sheet's own `_get_size` calls `_get_source` too.
    monkeypatch.setattr("openpyxl.worksheet._read_only.ReadOnlyWorksheet._get_size", lambda self: None)
    remove(owner, name)
    assert main(["train", str(tmp_path / "data.xlsx"), "--out", str(tmp_path / "run")]) == 2
    message = capsys.readouterr().err
    assert name in message
    assert f'openpyxl {openpyxl.__version__} lacks it. Install a release that has it: pip install "openpyxl' in message
    assert "password" not in message
