"""The cache of kernels, and what is said while they compile."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torch_iip as iip
from torch_iip.collector import collector_paused
from torch_iip.linalg import kernel_cache, kernel_notices
from torch_iip.linalg.jit import kernel

PACKAGE = Path(iip.__file__).parent


def test_a_kernel_is_cached_until_any_kernel_changes(tmp_path):
    """It is tried on a small package of its own, which shares only the machinery."""
    (package := tmp_path / "toy").joinpath("linalg").mkdir(parents=True)
    for pattern in ("linalg/jit.py", "linalg/kernel_*.py", "atomic.py", "collector.py", "errors.py"):
        for file in PACKAGE.glob(pattern):
            shutil.copy(file, package / file.relative_to(PACKAGE))
    header = "from .linalg.jit import inner_kernel, kernel\n"
    (package / "inner.py").write_text(f"{header}@inner_kernel\ndef inner(x): return x + 1\n")
    (package / "outer.py").write_text(f"{header}from .inner import inner\n@kernel\ndef outer(x): return inner(x)\n")

    def value_and_cache_hits():
        script = "from toy.outer import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"
        environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        command = [sys.executable, "-B", "-c", script]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout.split()

    assert [value_and_cache_hits() for _ in range(2)] == [["2", "0"], ["2", "1"]]
    (package / "inner.py").write_text((package / "inner.py").read_text().replace("x + 1", "x + 7"))
    assert value_and_cache_hits() == ["8", "0"]


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """Stand-ins for the package's folder and the user's."""
    both = [tmp_path / "package", tmp_path / "user"]
    monkeypatch.setattr(kernel_cache, "folders", lambda: both)
    return both


def double(x):
    return 2 * x


def is_loaded(argument=3):
    """Whether a kernel that is made afresh, as in a new process, comes from the disk."""
    fresh = kernel(double)
    assert fresh(argument) == 2 * argument
    return bool(fresh.stats.cache_hits)


def test_each_signature_has_its_own_code(folders):
    assert [is_loaded(3), is_loaded(0.25), is_loaded(3), is_loaded(0.25)] == [False, False, True, True]


@pytest.mark.parametrize(
    "damage",
    [lambda code: b"", lambda code: code[:-100], lambda code: code[:900] + b"?" * 500 + code[1400:]],
    ids=["emptied", "cut short", "overwritten"],
)
def test_a_damaged_file_is_compiled_again_once(folders, damage):
    is_loaded()
    (file,) = folders[0].iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [is_loaded(), is_loaded()] == [False, True]


def test_an_install_that_cannot_be_written_to_uses_its_cache_and_then_the_users(folders, monkeypatch):
    is_loaded(3)
    mkdir = Path.mkdir

    def refusing(folder, *arguments, **options):  # File permissions would not stop an administrator.
        if folder == folders[0]:
            raise PermissionError(13, "Permission denied")
        mkdir(folder, *arguments, **options)

    monkeypatch.setattr(Path, "mkdir", refusing)
    assert [is_loaded(3), is_loaded(0.25), is_loaded(0.25)] == [True, False, True]
    assert [len(list(folder.iterdir())) for folder in folders] == [1, 1]


def test_with_nowhere_to_write_a_kernel_compiles_without_a_cache(folders):
    for folder in folders:
        folder.touch()
    assert [is_loaded(), is_loaded()] == [False, False]
    assert not kernel_cache.KernelCache(double).can_save()


def test_compiling_is_announced_once_to_one_who_asks_for_progress(folders, monkeypatch, capsys):
    monkeypatch.setattr(kernel_notices, "_announced", set())
    monkeypatch.setitem(kernel_notices._PURPOSES, kernel_cache.KernelCache(double).name, "the doubling")
    is_loaded(3)
    with kernel_notices.compiling_announced(True):
        is_loaded(3)
        assert capsys.readouterr().err == ""
        is_loaded(0.25)
        is_loaded(1j)
    assert capsys.readouterr().err.count("Compiling the doubling.") == 1


def test_the_collector_is_left_as_it_was_found():
    with collector_paused():
        with collector_paused():
            pass
        assert not gc.isenabled()
    assert gc.isenabled()
    gc.freeze()
    try:
        with collector_paused():
            pass
        assert gc.get_freeze_count() > 0
    finally:
        gc.unfreeze()
