"""The fitted curves of a run, on a grid that is fine enough for a figure.

A fit keeps its curves on a grid that follows the samples. Between two samples that lie far apart, that grid can miss
the peaks of repeated doses.
"""

import numpy as np

from ..search.findings import Curves
from .fitted_run import FittedRun

_POINTS = 1500  # A panel is about 400 pixels wide, and a peak may take only one of them.
# A simulation stands for the fit if it meets it within this share of each state's range.
_AGREEMENT = 1e-3


def curves_to_draw(run: FittedRun) -> Curves:
    """Those of a model with jumps are simulated anew, and their errors interpolated as shares of their values."""
    curves, p = run.curves, run.findings.p
    if not run.path.system.jumps or len(curves.t) > _POINTS or not np.isfinite(curves.t[-1]):
        return curves
    t = np.concatenate([curves.t, np.setdiff1d(np.linspace(curves.t[0], curves.t[-1], _POINTS), curves.t)])
    states, kept = run.scenario.states_until_failure(p, curves.states[0], t), len(curves.t)
    missed = np.abs(states[:kept] - curves.states)
    # At a jump the two may stand on different sides of it, so most of the points must do.
    if not np.isfinite(states).all() or (np.quantile(missed, 0.75, 0) > _AGREEMENT * np.ptp(states, 0)).any():
        return curves
    outputs = run.scenario.columns(p, t, states)
    states[:kept], outputs[:kept] = curves.states, curves.outputs

    def errors(values: np.ndarray, known: np.ndarray) -> np.ndarray:
        sizes = np.abs(values) + _AGREEMENT * np.ptp(values, 0) + 1e-300
        return sizes * np.column_stack([np.interp(t, curves.t, shares) for shares in (known / sizes[:kept]).T])

    arrays = (t, states, errors(states, curves.state_errors), outputs, errors(outputs, curves.output_errors), outputs)
    return Curves(*(array[np.argsort(t, kind="stable")] for array in arrays))
