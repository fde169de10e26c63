"""The cache of kernels, tried on a small package of its own that shares only `jit.py`."""

import os
import shutil
import subprocess
import sys

import pytest

from torch_iip.linalg import jit


@pytest.fixture
def package(tmp_path):
    (tmp_path / "toy" / "linalg").mkdir(parents=True)
    shutil.copy(jit.__file__, tmp_path / "toy" / "linalg")
    header = "from .linalg.jit import kernel\n"
    (tmp_path / "toy" / "inner.py").write_text(f"{header}@kernel\ndef inner(x): return x + 1\n")
    (tmp_path / "toy" / "outer.py").write_text(
        f"{header}from .inner import inner\n@kernel\ndef outer(x): return inner(x)\n"
    )
    return tmp_path / "toy"


def value_and_cache_hits(package, **variables):
    script = "from toy.outer import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-c", script]
    return subprocess.run(command, cwd=package.parent, env=environment, capture_output=True, text=True).stdout.split()


def test_a_kernel_is_cached_until_any_kernel_changes(package):
    assert [value_and_cache_hits(package) for _ in range(2)] == [["2", "0"], ["2", "1"]]
    (package / "inner.py").write_text((package / "inner.py").read_text().replace("x + 1", "x + 7"))
    assert value_and_cache_hits(package) == ["8", "0"]


def test_with_nowhere_to_write_a_kernel_compiles_without_a_cache(package):
    # A file where each folder would go stops even a user whom permissions do not.
    (blocked := package / "__pycache__").touch()
    assert value_and_cache_hits(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == ["2", "0"]
