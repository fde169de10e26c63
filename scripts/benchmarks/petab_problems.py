"""Published PEtab problems: the likelihood at their nominal values, and a fit with those values hidden.

    python scripts/benchmarks/petab_problems.py nominal FOLDER [NAME ...]
    python scripts/benchmarks/petab_problems.py solve FOLDER [NAME ...]

FOLDER is Benchmark-Models in https://github.com/Benchmarking-Initiative/Benchmark-Models-PEtab.
"""

import argparse
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import libsbml
import pandas as pd
import yaml

import torch_iip as iip

# Negative log likelihoods without priors: AMICI's at the nominal values, and the best known (Grein et al. 2026).
NOMINAL = {
    "Bachmann": -418.406, "Beer": -58622.915, "Bertozzi": 158.864, "Blasi": -642.827, "Boehm": 138.222,
    "Borghans": -83.324, "Brannmark": 141.889, "Bruno": -46.688, "Chen": 115700.119, "Crauste": 190.965,
    "Elowitz": -63.203, "Fujita": -53.084, "Giordano": 287.628, "Isensee": 3949.376, "Laske": 315.906,
    "Lucarelli": 1681.606, "Perelson": 432.039, "Rahman": 21.153, "SalazarCavazos": 367.188, "Schwen": 943.999,
    "Smith": 888198.437, "Zheng": -278.334,
}  # fmt: skip
BEST = {
    "Bertozzi": 158.864, "Blasi": -1090.562, "Boehm": 138.222, "Borghans": -132.008, "Brannmark": 141.825,
    "Bruno": -46.688, "Crauste": 190.457, "Elowitz": -65.635, "Giordano": -3488.341, "Laske": 276.054,
    "Oliveira": 7904.934, "Perelson": 222.281, "Rahman": 21.153, "SalazarCavazos": 366.862, "Schwen": 941.529,
    "Smith": 20922.164, "Zhao": 501.227,
}  # fmt: skip
# Half the 95% point of chi-squared with one degree of freedom.
CLOSE = 1.92


def copied(folder: Path, name: str, target: Path, estimate: bool) -> Path:
    """The problem with no priors. The values to `estimate` are hidden, or else fixed at their nominal values."""
    shutil.copytree(next(folder.glob(f"{name}_*")), target, copy_function=shutil.copyfile, dirs_exist_ok=True)
    index = next(target.glob("*.yaml"))
    listed = yaml.safe_load(index.read_text())
    (table,) = (target / file for file in pd.Series(listed["parameter_file"]))
    parameters = pd.read_csv(table, sep="\t", dtype=str)
    parameters = parameters.loc[:, ~parameters.columns.str.contains("Prior")]
    free = parameters["estimate"].astype(float) == 1
    if estimate:
        parameters.loc[free, "nominalValue"] = ""
        model = target / listed["problems"][0]["sbml_files"][0]
        document = libsbml.readSBML(str(model))
        for parameter in filter(None, map(document.getModel().getParameter, parameters["parameterId"][free])):
            parameter.setValue(1.0)
        libsbml.writeSBML(document, str(model))
    else:
        parameters["estimate"] = "0"
    parameters.to_csv(table, sep="\t", index=False)
    return index


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["nominal", "solve"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    solving = options.task == "solve"
    references, gaps, seconds = BEST if solving else NOMINAL, [], []
    for name in options.names or references:
        with tempfile.TemporaryDirectory() as scratch:
            index, start = copied(options.folder, name, Path(scratch), solving), time.perf_counter()
            result = iip.discover(index)
        assert result.neg_log_likelihood is not None
        assert result.starts is not None
        gaps.append(result.neg_log_likelihood - references.get(name, float("nan")))
        seconds.append(time.perf_counter() - start)
        print(
            f"{name:15} {result.neg_log_likelihood:12.3f} {gaps[-1]:+10.3f} {seconds[-1]:6.1f} s, "
            f"{result.starts.reached} of {result.starts.tried} starts",
            flush=True,
        )
    close = sum(gap < CLOSE if solving else abs(gap) < 0.01 for gap in gaps)
    print(f"{close} of {len(gaps)}; median {statistics.median(seconds):.1f} s, longest {max(seconds):.1f} s")


if __name__ == "__main__":
    main()
