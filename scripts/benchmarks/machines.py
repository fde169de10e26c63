"""Measured machines: the RMSE of a free simulation of each test record, which has no say in the model.

python scripts/benchmarks/machines.py FOLDER [NAME ...]
"""

import argparse
import time
from pathlib import Path

import pandas as pd
from scipy.io import loadmat

import torch_iip as iip

# The pump fills the upper tank, and a share of what overflows it falls into the lower one. Each outflow has a linear
# part beside Torricelli's root, for the losses in its pipe.
TANKS = """
spill = 5*max(upper - 10, 0)
upper' = k4*u - k1*sqrt(upper) + k5*upper - spill
lower' = k2*sqrt(upper) - k6*upper - k3*sqrt(lower) + k7*lower + share*spill - 5*max(lower - top, 0)
y = lower
top ~ 10
"""
EMPS = "x' = v; M*v' = force - Fv*v - Fc*sign(v) - offset"
Records = tuple[pd.DataFrame, pd.DataFrame]


def silverbox(folder: Path) -> Records:
    """In millivolts. It is trained on 8,192 samples of the multisines, and tested on the arrow."""
    raw = pd.read_csv(folder / "silverbox.csv")
    table = pd.DataFrame({"t": raw.index / 610.35, "u": 1e3 * raw["V1"], "x": 1e3 * raw["V2"]})
    return table[49_400:57_592].reset_index(drop=True), table[100:40_575].reset_index(drop=True)


def tanks(folder: Path) -> Records:
    raw = pd.read_csv(folder / "cascaded_tanks.csv")
    train, test = (pd.DataFrame({"t": 4.0 * raw.index, "u": raw[f"u{s}"], "y": raw[f"y{s}"]}) for s in ("Est", "Val"))
    return train, test


def emps(folder: Path) -> Records:
    files = (loadmat(folder / f"emps_{part}.mat", squeeze_me=True) for part in ("train", "test"))
    train, test = (pd.DataFrame({"t": f["t"], "force": f["gtau"] * f["vir"], "x": f["qm"]}) for f in files)
    return train, test


CASES = {
    "silverbox": (silverbox, "x' = v; v' = ...", "smooth"),
    "tanks": (tanks, TANKS, "held"),
    "tanks-blind": (tanks, "y' = ...", "held"),
    "emps": (emps, EMPS, "held"),
    "emps-blind": (emps, "x' = v; v' = ...", "held"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=CASES)
    options = parser.parse_args()
    for name in options.names:
        records, equations, interpolation = CASES[name]
        (train, test), start = records(options.folder), time.perf_counter()
        result = iip.discover(train, equations=equations, interpolation=interpolation)
        print(f"{name}, fitted in {time.perf_counter() - start:.0f} s\n{result}\n{result.validate(test)}\n", flush=True)


if __name__ == "__main__":
    main()
