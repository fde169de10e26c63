"""How each run of a written model is solved: on its own and in full, or with no more work than its samples need."""

from dataclasses import dataclass, replace

import numpy as np

from ..formulas.expression import symbol
from ..integrate.experiment import CompiledSystem, Experiment
from ..models.pruning import pruned, seen_states
from .samples import Samples

# A part of a model gets code of its own if it leaves out at least so many states.
_WORTH_PRUNING = 12


@dataclass(frozen=True)
class Route:
    """One run.

    Attributes:
        opens: its first states that are unknowns.
        targets: the place among 1 + P of each column of its solution.
        t, rows: the times to solve at, and which of those are its knots.
        states: those that the course has.
        leader: the run whose solution it shares. That is the first of those that differ only in what is measured.
    """

    experiment: Experiment
    opens: np.ndarray
    targets: np.ndarray
    t: np.ndarray
    rows: np.ndarray | slice
    states: np.ndarray | slice
    leader: int


def full_routes(samples: Samples, open_: np.ndarray) -> list[Route]:
    """`open_` (runs, U) says which first states are unknowns."""
    compiled, routes, column = CompiledSystem(samples.system), [], 1 + len(samples.system.constants)
    for run, opens in enumerate(map(np.flatnonzero, open_)):
        experiment, t = compiled.lean_experiment(run), samples.knots[samples.run == run]
        targets = np.concatenate([[0], column + np.arange(len(opens)), 1 + experiment.constants])
        routes.append(Route(experiment, opens, targets, t, slice(None), slice(None), run))
        column += len(opens)
    return routes


def short_routes(samples: Samples, routes: list[Route]) -> list[Route]:
    """For the same predictions, where no data and no unknown first state set the runs apart."""
    system = samples.system
    if system.inputs or system.dose_columns or any(len(route.opens) for route in routes):
        return routes
    routes = (
        list(routes) if system.preequilibration or len(system.states) <= _WORTH_PRUNING else _pruned(samples, routes)
    )
    twins: dict[object, list[int]] = {}
    for run, route in enumerate(routes):
        twins.setdefault((route.experiment.compiled, route.t[0], route.experiment.compiled.setting(run)), []).append(
            run
        )
    for runs in (runs for runs in twins.values() if runs[1:]):
        t = np.unique(np.concatenate([routes[run].t for run in runs]))
        for run in runs:
            routes[run] = replace(routes[run], t=t, rows=np.searchsorted(t, routes[run].t), leader=runs[0])
    return routes


def _pruned(samples: Samples, routes: list[Route]) -> list[Route]:
    system, routes, groups = samples.system, list(routes), dict[tuple[str, ...], list[int]]()
    observables = [*(formula for _, formula in system.outputs), *(symbol(c.state) for c in system.conditions)]
    for run in range(len(routes)):
        read = np.unique(samples.observable[(samples.run[samples.knot] == run) & ~samples.opens])
        formulas = [*(observables[observable] for observable in read), *(spread.sd for spread in system.stated_noise)]
        groups.setdefault(seen_states(system, run, formulas), []).append(run)
    for states, runs in groups.items():
        if 0 < len(states) <= len(system.states) - _WORTH_PRUNING:
            compiled, places = (
                CompiledSystem(pruned(system, states, runs)),
                np.flatnonzero(np.isin(system.states, states)),
            )
            for run in runs:
                experiment = compiled.lean_experiment(run)
                routes[run] = replace(
                    routes[run], experiment=experiment, targets=np.append(0, 1 + experiment.constants), states=places
                )
    return routes
