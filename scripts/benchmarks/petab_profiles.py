"""The 95% profile intervals of a PEtab problem beside pyPESTO's, from the same optimum and each on one core.

OMP_NUM_THREADS=1 python scripts/benchmarks/petab_profiles.py FOLDER [NAME]    # install as for petab_peer.py
"""

import argparse
import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pypesto.optimize
import pypesto.petab
import pypesto.profile
from petab_problems import copied

import torch_iip as iip

# The ratio of likelihoods at the ends of a 95% interval.
RATIO = np.exp(-1.92)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("name", nargs="?", default="Boehm")
    options = parser.parse_args()
    logging.disable(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as scratch:
        index = copied(options.folder, options.name, Path(scratch, "problem"), estimate=True)
        peer = pypesto.petab.PetabImporter.from_yaml(str(index), f"{scratch}/build").create_problem()
        result, start = iip.discover(index, n_jobs=1), time.perf_counter()
        names = [peer.x_names[i] for i in peer.x_free_indices]
        intervals, _ = result.intervals, [result.profile(name) for name in names]
        ours = time.perf_counter() - start

        peer.set_x_guesses([peer.get_full_vector(np.log10([result.parameters[name] for name in names]))])
        optimizer = pypesto.optimize.FidesOptimizer(None, verbose=logging.ERROR)
        best, start = pypesto.optimize.minimize(peer, optimizer, n_starts=1, progress_bar=False), time.perf_counter()
        profiles = pypesto.profile.parameter_profile(peer, best, optimizer, progress_bar=False).profile_result.list[0]
        theirs = time.perf_counter() - start
    rows = {}
    for name, i in zip(names, peer.x_free_indices, strict=True):
        ends = pypesto.profile.calculate_approximate_ci(profiles[i].x_path[i], profiles[i].ratio_path, RATIO)
        rows[name] = [result.parameters[name], result.std_errors[name], *intervals[name], *10 ** np.array(ends)]
    columns = ["value", "error", "low", "high", "peer's low", "peer's high"]
    print(pd.DataFrame.from_dict(rows, "index", columns=columns).to_markdown(floatfmt=".4g"))
    print(f"\n{ours:.1f} s, against {theirs:.1f} s")


if __name__ == "__main__":
    main()
