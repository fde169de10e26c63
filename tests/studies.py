"""Simulated studies, from closed forms."""

import numpy as np
import pandas as pd

BOLUS = "A' = -CL/V*A; DV = A/V; A += AMT\n"
TIMES = np.array([0.5, 1, 2, 4, 8, 12.0])


def bolus_level(clearance, volume, t=TIMES, dose=100.0):
    return dose / volume * np.exp(-clearance / volume * t)


def dosed(levels, t=TIMES, dose=100.0, **covariates):
    """A dosing table with one dose at time zero, from the levels (subjects, times)."""
    subjects = []
    for index, own in enumerate(levels):
        rows = pd.DataFrame({"ID": index + 1, "TIME": [0, *t], "AMT": [dose, *0 * t], "DV": [np.nan, *own]})
        subjects.append(rows.assign(**{name: values[index] for name, values in covariates.items()}))
    return pd.concat(subjects, ignore_index=True)


def bolus_study(seed, subjects=20, clearance=2.0, sd=(0.3, 0.2), noise=0.1, **covariates):
    """With a volume of 10 and proportional noise. The `clearance` may be given for each subject."""
    rng = np.random.default_rng(seed)
    effects = np.exp(rng.standard_normal((2, subjects)) * np.array(sd)[:, None])
    levels = bolus_level((clearance * effects[0])[:, None], 10 * effects[1][:, None])
    return dosed(levels * (1 + noise * rng.standard_normal(levels.shape)), **covariates)


def runs_table(t, values):
    return pd.DataFrame(
        {"id": np.repeat(np.arange(len(values)), len(t)), "t": np.tile(t, len(values)), "x": values.ravel()}
    )
