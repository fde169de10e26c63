"""Whether two families of equations have the same solutions for the measured columns.

The law makes a curve at generic parameters and first states, and the answer must reproduce it to near rounding. The
answer's unknowns are then all moved, and the law must reproduce the curve that results. A special case or a close
imitation fails the first test, and a generalisation fails the second. The number of independent ways in which a curve
can change, which is the rank of its Jacobian, settles most pairs before any fit.

Only the forms take part, in units where everything is of order one, so a verdict holds for every series. Signs and
bounds do not: growth and decay at a constant relative rate are one family, and so are all sums of two exponentials.
The curves come from the classical Runge-Kutta method, and the fits from that of Levenberg and Marquardt (Marquardt
1963, J. SIAM 11, 431), with many starts side by side.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from series_family import Family


@dataclass(frozen=True)
class JudgeOptions:
    # Long enough for rates of order one to run their course, in steps whose error is far below the tolerance.
    span: float = 4.0
    steps: int = 80
    # The largest error of a reproduction, over the size of the curve. It allows for a constant given to six digits.
    tolerance: float = 2e-6
    # A singular value counts towards the rank above this share of the largest, well clear of the errors of the steps.
    rank_threshold: float = 1e-5
    # Unknowns are drawn between these sizes.
    least: float = 0.2
    most: float = 3.0
    # No unknown or curve may outgrow this, so that a family does not reach another as a limit.
    bound: float = 50.0
    # The draws from which the most informative curve is chosen, and from which the starts of a fit are.
    draws: int = 200
    starts: int = 24
    iterations: int = 600
    # A fit ends once no start has halved its sum of squares in this many iterations.
    patience: int = 10
    # A law of many parameters creeps along a narrow valley, so a fit whose error is already this small gets longer.
    near: float = 5e-5
    patience_when_near: int = 200
    # How far the answer's unknowns are moved, relative to their size.
    move: float = 0.15


JUDGE = JudgeOptions()
# The step of the central differences, which is about the cube root of the rounding error.
_DIFFERENCE = 1e-5


@cache
def same_solutions(answer: Family, law: Family) -> bool:
    if not answer.explains_the_columns:
        return False
    with np.errstate(all="ignore"):
        generic, dimension = _generic_point(law)
        if len(answer.unknowns) < dimension or _generic_point(answer)[1] > dimension:
            return False
        # Which way a hidden state points is a convention: a fall may have a positive or a negative speed.
        is_hidden = np.isin(law.unknowns, [state for state in law.states if state not in law.columns])
        points = [generic]
        if is_hidden.any():
            points.append(np.where(is_hidden, -generic, generic))
        return any(_agree_about(point, answer, law) for point in points)


def _agree_about(point: np.ndarray, answer: Family, law: Family) -> bool:
    """Whether the families have the same curves in a neighbourhood of the law's curve at `point`."""
    rng = np.random.default_rng(0)
    target = _curves(law, point[None])[0]
    if not np.abs(target).max() < JUDGE.bound:
        return False
    match = _reproduction(answer, target, _starts(answer, target, rng))
    if match is None:
        return False
    nearby = point * (1 + JUDGE.move * rng.normal(size=(JUDGE.starts, len(point))))
    return _reproduction(law, _moved_curve(answer, match, rng), nearby) is not None


def _curves(family: Family, unknowns: np.ndarray) -> np.ndarray:
    """For each row of `unknowns` (B, P), the measured columns at every step, as one row."""
    values = dict(zip(family.unknowns, np.ascontiguousarray(unknowns.T), strict=True))
    parameters = [values[name] for name in family.parameters]
    step = JUDGE.span / JUDGE.steps

    def stacked(rows: list[np.ndarray]) -> np.ndarray:
        array = np.empty((len(rows), len(unknowns)))
        for index, row in enumerate(rows):
            array[index] = row
        return array

    def given(t: float) -> list[np.ndarray]:
        inputs = [1.2 + np.sin((1.7 + index) * t + t**2 / 3) for index in range(len(family.inputs))]
        return [*inputs, *parameters]

    def rates(t: float, u: np.ndarray) -> np.ndarray:
        return stacked(family.rates(t, *u, *given(t)))

    u, rows = stacked(family.first_state(values)), []
    for t in step * np.arange(JUDGE.steps):
        rows += family.measured(t, *u, *given(t))
        first = rates(t, u)
        second = rates(t + step / 2, u + step / 2 * first)
        third = rates(t + step / 2, u + step / 2 * second)
        u = u + step / 6 * (first + 2 * second + 2 * third + rates(t + step, u + step * third))
    return stacked(rows).T


def _linearised(family: Family, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curves (B, N) and their Jacobians (B, N, P). A derivative that has no value is given as zero."""
    count, size = unknowns.shape
    shifts = _DIFFERENCE * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
    curves = _curves(family, (unknowns[:, None] + shifts).reshape(-1, size)).reshape(count, len(shifts), -1)
    jacobians = (curves[:, 1 : size + 1] - curves[:, size + 1 :]) / (2 * _DIFFERENCE)
    return curves[:, 0], np.where(np.abs(jacobians) < 1 / _DIFFERENCE, jacobians, 0).swapaxes(1, 2)


def _drawn(family: Family, rng: np.random.Generator) -> np.ndarray:
    return np.exp(rng.uniform(np.log(JUDGE.least), np.log(JUDGE.most), (JUDGE.draws, len(family.unknowns))))


@cache
def _generic_point(family: Family) -> tuple[np.ndarray, int]:
    """The positive unknowns whose curve determines them best, and the rank of the Jacobian there."""
    unknowns = _drawn(family, np.random.default_rng(1))
    curves, jacobians = _linearised(family, unknowns)
    # A curve that moves faster than the steps can follow has artefacts that would add to the rank.
    changes = np.diff(curves.reshape(len(curves), JUDGE.steps, -1), axis=1)
    is_tame = (np.abs(curves).max(1) < JUDGE.bound) & (np.abs(changes).max((1, 2)) < np.abs(curves).max(1) / 6)
    if not is_tame.any():
        return unknowns[0], 0
    singular = np.linalg.svd(jacobians[is_tame], compute_uv=False)
    singular /= singular[:, :1]
    rank = int(np.quantile((singular > JUDGE.rank_threshold).sum(1), 0.75))
    return unknowns[is_tame][singular[:, rank - 1].argmax()], rank


def _starts(family: Family, target: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of many draws, some with mixed signs, those whose curves lie nearest to the target."""
    mixed = _drawn(family, rng)
    mixed *= rng.choice([-1, 1], mixed.shape)
    starts = []
    for unknowns in (_drawn(family, rng), mixed):
        misfits = ((_curves(family, unknowns) - target) ** 2).sum(1)
        starts.append(unknowns[np.argsort(misfits)[: JUDGE.starts // 2]])
    return np.concatenate(starts)


def _moved_curve(family: Family, unknowns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A curve at nearby unknowns, none of which keeps a special value such as zero."""
    shifts = rng.uniform(0.5, 1, (JUDGE.starts, len(unknowns))) * rng.choice([-1, 1], (JUDGE.starts, len(unknowns)))
    moved = unknowns + JUDGE.move * shifts * np.maximum(np.abs(unknowns), JUDGE.least)
    curves = _curves(family, np.concatenate([unknowns[None], moved]))
    distances = np.abs(curves[1:] - curves[0]).max(1)
    # A move of middling effect neither blows up nor happens to leave the curve as it was.
    return curves[1 + np.argsort(distances)[np.isfinite(distances).sum() // 3]]


def _reproduction(family: Family, target: np.ndarray, starts: np.ndarray) -> np.ndarray | None:
    """Unknowns at which the family makes the target, or None if no start leads to any."""

    def assessed(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        curves, jacobians = _linearised(family, unknowns)
        residuals = np.nan_to_num(target - curves, nan=np.inf).clip(-1 / _DIFFERENCE, 1 / _DIFFERENCE)
        return residuals, jacobians, (residuals**2).sum(1)

    unknowns, damping = starts.copy(), np.full(len(starts), 1e-2)
    residuals, jacobians, costs = assessed(unknowns)
    history = [costs.copy()]
    for _ in range(JUDGE.iterations):
        left, singular, right = np.linalg.svd(jacobians, full_matrices=False)
        gains = singular / (singular**2 + damping[:, None])
        steps = np.einsum("bnk,bn,bk,bkp->bp", left, residuals, gains, right, optimize=True)
        trial = np.clip(unknowns + steps, -JUDGE.bound, JUDGE.bound)
        outcome = assessed(trial)
        is_better = outcome[-1] < costs
        for old, new in zip((unknowns, residuals, jacobians, costs), (trial, *outcome), strict=True):
            old[is_better] = new[is_better]
        damping = np.where(is_better, damping / 5, damping * 6)
        error = np.abs(residuals[costs.argmin()]).max() / np.abs(target).max()
        if error < JUDGE.tolerance:
            return unknowns[costs.argmin()]
        history.append(costs.copy())
        patience = JUDGE.patience_when_near if error < JUDGE.near else JUDGE.patience
        if len(history) > patience and (costs > history[-1 - patience] / 2).all():
            break
    return None
