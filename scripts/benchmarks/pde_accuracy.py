"""How often, and how well, `discover_pde` finds the true equation, beside PySINDy's weak form. Prints Markdown."""

import argparse
import resource
import time
from pathlib import Path

import fields
import numpy as np
import pandas as pd
import sindy
from joblib import Parallel, delayed
from problems import Terms, same_terms

import torch_iip as iip


def error(found: Terms, truth: Terms) -> float:
    """The mean relative error of the true coefficients. A missed term counts in full."""
    return float(np.mean([abs(found[s].get(term, 0) / c - 1) for s, row in truth.items() for term, c in row.items()]))


def trial(
    label: str, field: fields.Field, noise: float, missing: float, has_peer: bool, seed: int
) -> dict[str, object]:
    rng = np.random.default_rng(seed)
    data = field.u + noise * field.u.std() * rng.standard_normal(field.u.shape)
    data[rng.random(data.shape) < missing] = np.nan
    start = time.process_time()
    found = iip.discover_pde(data, field.t, field.x).terms
    row = {
        "case": f"{label}, {noise:.0%} noise",
        "exact": same_terms(found, field.terms),
        "error, %": 100 * error(found, field.terms),
        "seconds": time.process_time() - start,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }
    if has_peer:
        models = list(sindy.field_models(data, field.t, field.x[0], field.terms))
        best = min(models, key=lambda model: (not same_terms(model, field.terms), error(model, field.terms)))
        row |= {"PySINDy exact": float(same_terms(best, field.terms))}
        row |= {f"setting {i}": 100 * error(model, field.terms) for i, model in enumerate(models)}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds burgers.mat and kuramoto_sivishinky.mat")
    parser.add_argument("--seed", type=int, default=1000, help="the first seed; those below 1000 are for development")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="leave out PySINDy and the spiral")
    options = parser.parse_args()
    burgers = fields.burgers(options.folder)
    periodic = {
        "Burgers": burgers,
        "Kuramoto-Sivashinsky": fields.kuramoto_sivashinsky(options.folder),
        "KdV": fields.two_solitons(),
    }
    has_peer = not options.quick
    cases = [(label, field, 0.2, 0.0, has_peer) for label, field in periodic.items()]
    cases += [(label, field, 1.0, 0.0, False) for label, field in periodic.items()]
    cases += [
        ("Burgers, 80% missing", burgers, 0.1, 0.8, False),
        ("Burgers at 128 random places", fields.at_random_places(burgers, 128), 0.05, 0.0, False),
        ("bounded advection", fields.advection_diffusion(), 0.1, 0.0, has_peer),
        ("damped string", fields.damped_string(), 0.2, 0.0, False),
        ("shock", fields.shock(), 0.02, 0.0, False),
        ("nonlinear Schrödinger", fields.breather(), 0.2, 0.0, False),
    ]
    if not options.quick:
        cases.append(("spiral", fields.spiral(), 0.1, 0.0, False))
    seeds = range(options.seed, options.seed + options.seeds)
    table = pd.DataFrame(Parallel(options.jobs)(delayed(trial)(*case, seed) for case in cases for seed in seeds))
    means = table.groupby("case", sort=False).mean()
    settings = means.filter(like="setting")
    means = means.drop(columns=settings.columns).assign(**{"PySINDy error, %": settings.min(axis=1)})
    print(means.to_markdown(floatfmt=".3g"))


if __name__ == "__main__":
    main()
