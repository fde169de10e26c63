"""How long a new process takes to print the yeast's law of the README: the first after an install, and later ones.

python scripts/benchmarks/first_answer.py [--repeats N]

The package is copied to a temporary folder and byte-compiled, as pip does. No kernel is copied with it. The first run
uses two cores, so measure on a quiet machine.
"""

import argparse
import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch_iip as iip

EXAMPLE = """
import time
began = time.perf_counter()
import torch_iip as iip
iip.discover
imported = time.perf_counter()
yeast = [9.6, 18.3, 29.0, 47.2, 71.1, 119.1, 174.6, 257.3, 350.7, 441.0]
yeast += [513.3, 559.7, 594.8, 629.4, 640.8, 651.1, 655.9, 659.6, 661.8]
assert str(iip.discover(yeast, range(19), names="yeast")).startswith("Logistic growth")
print(imported - began, time.perf_counter() - imported)
"""
COLUMNS = ("to the answer", "imports", "discover", "processor")


def install(folder: Path) -> None:
    package = Path(iip.__file__).parent
    shutil.copytree(package, folder / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(folder, quiet=1)


def timed(folder: Path) -> tuple[float, ...]:
    """The seconds of one process under each of the `COLUMNS`. The processor's time includes that of its children."""
    environment = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(folder / "kernels")}
    before, began = os.times(), time.perf_counter()
    with subprocess.Popen([sys.executable, "-uc", EXAMPLE], cwd=folder, env=environment, stdout=subprocess.PIPE) as run:
        assert run.stdout is not None
        imports, search = map(float, run.stdout.readline().split())
        answered = time.perf_counter()
    after = os.times()
    processor = after.children_user + after.children_system - before.children_user - before.children_system
    return answered - began, imports, search, processor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3, help="how many installs to take the median of")
    seconds: dict[str, list[tuple[float, ...]]] = {"first process": [], "later process": []}
    for _ in range(parser.parse_args().repeats):
        with tempfile.TemporaryDirectory() as folder:
            install(Path(folder))
            for runs in seconds.values():
                runs.append(timed(Path(folder)))
    print(f"{'seconds':14}", *(f"{column:>14}" for column in COLUMNS))
    for name, runs in seconds.items():
        print(f"{name:14}", *(f"{statistics.median(column):14.1f}" for column in zip(*runs, strict=True)))


if __name__ == "__main__":
    main()
