"""What keeps the first answer quick. `scripts/benchmarks/first_answer.py` times it."""

import subprocess
import sys

import pytest

# It prints the kernels that a search loads beyond those that were compiled ahead, and then the heavy libraries.
SEARCH = """
import sys
from torch_iip.linalg.kernel_cache import KernelCache

loaded, load = [], KernelCache.load_overload
KernelCache.load_overload = lambda cache, *arguments: loaded.append(cache.name) or load(cache, *arguments)

import torch_iip.integrate.solver
print("torch" in sys.modules)

import numpy as np
import torch_iip as iip
from torch_iip.search.precompile import compile_search

compile_search()
ahead, t = len(loaded), np.linspace(0, 3, 20)
str(iip.discover(np.exp(-t) + np.random.default_rng(0).normal(0, 0.01, 20), t, basis="poly:2"))
print(*loaded[ahead:])
print(*{"sympy", "matplotlib", "tensorboard", "networkx", "jinja2", "openpyxl"} & set(sys.modules))
"""


@pytest.fixture(scope="module")
def lines():
    return subprocess.run([sys.executable, "-c", SEARCH], capture_output=True, text=True, check=True).stdout.split("\n")


def test_the_process_that_compiles_the_solver_needs_no_torch(lines):
    assert lines[0] == "False"


def test_the_kernels_of_a_search_are_compiled_ahead_for_the_types_that_it_uses(lines):
    assert set(lines[1].split()) <= {
        "integrate.loop.plain_loop",
        "formulas.point_formulas._fill",
        "search.tabu_search.solve",
    }


def test_a_search_imports_no_library_that_serves_only_exports_and_figures(lines):
    assert lines[2] == ""
