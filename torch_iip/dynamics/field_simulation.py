"""Running a partial differential equation forward. Fields are (U, ...) here, with the grid on the last axes.

On a periodic grid the method is Fourier collocation with fourth-order exponential time differencing, ETDRK4 (Cox and
Matthews, 2002, "Exponential time differencing for stiff systems", J. Comput. Phys. 176). Its weights come from contour
integrals (Kassam and Trefethen, 2005, "Fourth-order time-stepping for stiff PDEs", SIAM J. Sci. Comput. 26), and its
error is estimated by step doubling. On any other grid it is the method of lines, with SciPy's LSODA or RK45.
"""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline

from ..formulas.expression import ZERO, Expr, evaluate, number
from ..integrate.solver import BlowUpError, BudgetError
from ..models.expansion import expand
from ..models.space import Space
from ..models.system import System


@dataclass(frozen=True)
class FieldSolverOptions:
    """The tuning of both methods.

    Attributes:
        blow_up: a field that could not be continued has blown up if it has grown this much since the last output.
        coarsen_below: ETDRK4 halves its number of steps when the error is this many times below the tolerance.
            Halving them multiplies the error by 16, so this leaves a margin of three.
        contour_points: the points on each contour. The trapezoidal rule on a circle converges exponentially.
        half_band: the half width of the Jacobian's band for each field, which the widest stencil, of nine, needs.
        evaluations_per_step: the method of lines may evaluate the rates this many times for each step of the budget,
            since SciPy also differences them for the Jacobian.
    """

    blow_up: float = 1e3
    coarsen_below: float = 50
    contour_points: int = 16
    half_band: int = 8
    evaluations_per_step: int = 50


FIELD_SOLVER = FieldSolverOptions()


def field_rate(space: Space, rates: list[Expr], t: float, u: np.ndarray) -> np.ndarray:
    """The formulas `rates`, one for each field, at the fields `u`."""
    names = {name for rate in rates for name in rate.names}
    values = {name: t if name == "t" else space.variable(name, u) for name in names}
    return np.array([np.broadcast_to(evaluate(rate, values, np), space.shape) for rate in rates], float)


def rates_of(system: System, p: np.ndarray) -> list[Expr]:
    """The rate of each field, with the values `p` written into it."""
    equations = expand(system, p).values()
    return [sum((number(c.value) * term for term, c in terms.items()), ZERO) for terms in equations]


def simulate_field(
    system: System,
    p: np.ndarray,
    u0: np.ndarray,
    t: np.ndarray,
    boundary: np.ndarray | None = None,
    tolerance: float = 1e-6,
    max_steps: int = 100_000,
) -> np.ndarray:
    """The fields (T, U, ...) at the rising times `t` (T,), from `u0` at the first.

    On a bounded axis, the points at the edge follow `boundary` (T, U, ...), or else keep their first values.
    """
    assert system.space is not None
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # a failure is raised below, with its time
        advance = (
            _ETDRK4(system, p, tolerance, max_steps).advance
            if all(axis.periodic for axis in system.space.axes)
            else _method_of_lines(system.space, rates_of(system, p), t, boundary, tolerance, max_steps)
        )
        frames = [u0]
        for start, stop in itertools.pairwise(t):
            try:
                frames.append(advance(frames[-1], start, stop) if stop > start else frames[-1])
            except _Unfinished as ending:
                bounded = np.abs(ending.latest).max() < FIELD_SOLVER.blow_up * (np.abs(frames[-1]).max() or 1.0)
                raise (BudgetError if bounded else BlowUpError)(start, t[: len(frames)], np.array(frames)) from None
    return np.array(frames)


class _Unfinished(Exception):
    def __init__(self, latest: np.ndarray) -> None:
        self.latest = latest


class _ETDRK4:
    """Integrates each field's own linear terms exactly in Fourier space, and all its other terms explicitly."""

    def __init__(self, system: System, p: np.ndarray, tolerance: float, max_steps: int) -> None:
        assert system.space is not None
        self.space, self.tolerance, self.max_steps, self.steps = system.space, tolerance, max_steps, 1
        self.axes = tuple(range(1, 1 + len(self.space.axes)))
        self.linear = np.zeros_like(fft.rfftn(np.zeros((len(system.states), *self.space.shape)), axes=self.axes))
        self.nonlinear = [ZERO] * len(system.states)
        for h, terms in enumerate(expand(system, p).values()):
            for term, coefficient in terms.items():
                derivative = self.space.derivatives.get(term.value) if term.op == "name" else None
                if derivative is not None and derivative[0] == h:
                    self.linear[h] += coefficient.value * self.space.symbol(derivative[1])
                else:
                    self.nonlinear[h] += number(coefficient.value) * term
        self._weights = cache(self._weights_for)

    def advance(self, u: np.ndarray, start: float, stop: float) -> np.ndarray:
        """The fields at `stop`. The number of steps is doubled until that changes them by less than the tolerance."""
        coarse = self._integrate(u, start, stop, self.steps)
        while self.steps < self.max_steps:
            fine = self._integrate(u, start, stop, 2 * self.steps)
            # By Richardson's rule, the error of a fourth-order method is the difference over 2**4 - 1.
            error = np.max(np.abs(fine - coarse).max(self.axes) / (np.abs(fine).max(self.axes) + 1e-300)) / 15
            if error < self.tolerance:
                if error < self.tolerance / FIELD_SOLVER.coarsen_below:
                    self.steps = max(1, self.steps // 2)
                return fine
            coarse, self.steps = fine, 2 * self.steps
        raise _Unfinished(coarse)

    def _integrate(self, u: np.ndarray, start: float, stop: float, steps: int) -> np.ndarray:
        h = (stop - start) / steps
        whole, half, stage, first, middle, last = self._weights(float(f"{h:.11e}"))
        v = fft.rfftn(u, axes=self.axes)
        for t in start + h * np.arange(steps):
            at_v = self._nonlinear_part(t, v)
            at_a = self._nonlinear_part(t + h / 2, a := half * v + stage * at_v)
            at_b = self._nonlinear_part(t + h / 2, half * v + stage * at_a)
            at_c = self._nonlinear_part(t + h, half * a + stage * (2 * at_b - at_v))
            v = whole * v + first * at_v + middle * (at_a + at_b) + last * at_c
            if not np.isfinite(v).all():
                break
        return fft.irfftn(v, self.space.shape, self.axes)

    def _nonlinear_part(self, t: float, v: np.ndarray) -> np.ndarray:
        return fft.rfftn(
            field_rate(self.space, self.nonlinear, t, fft.irfftn(v, self.space.shape, self.axes)), axes=self.axes
        )

    def _weights_for(self, h: float) -> tuple[np.ndarray, ...]:
        # The weights cancel badly near z = 0, so each is taken as its mean over a circle round z.
        points = FIELD_SOLVER.contour_points
        z = h * self.linear[..., None] + np.exp(2j * np.pi * (np.arange(points) + 0.5) / points)
        growth = np.exp(z)
        weights = (
            (np.exp(z / 2) - 1) / z,
            (growth * (4 - 3 * z + z**2) - 4 - z) / z**3,
            2 * (growth * (z - 2) + 2 + z) / z**3,
            (growth * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
        return np.exp(h * self.linear), np.exp(h * self.linear / 2), *(h * weight.mean(-1) for weight in weights)


def _method_of_lines(
    space: Space, rates: list[Expr], t: np.ndarray, boundary: np.ndarray | None, tolerance: float, max_steps: int
) -> Callable[[np.ndarray, float, float], np.ndarray]:
    """The method of lines, with as many layers of given values at each edge as the equation's order calls for."""
    orders = [space.derivatives[name][1] for rate in rates for name in rate.names if name in space.derivatives]
    edge = np.zeros(space.shape, bool)
    for index, axis in enumerate(space.axes):
        layers = 0 if axis.periodic else math.ceil(max((order[index] for order in orders), default=0) / 2)
        np.moveaxis(edge, index, 0)[[*range(layers), *range(-layers, 0)]] = True
    drift = None
    if boundary is not None and len(t) > 1 and edge.any():
        drift = make_interp_spline(t, boundary[..., edge], min(3, len(t) - 1)).derivative()
    # With the fields interleaved, the Jacobian on one axis is a band. On two it is too wide to be worth factorising.
    band = min(FIELD_SOLVER.half_band * len(rates), len(rates) * edge.size - 1)
    options = {"method": "LSODA", "lband": band, "uband": band} if edge.ndim == 1 else {"method": "RK45"}

    def advance(u: np.ndarray, start: float, stop: float) -> np.ndarray:
        evaluations = itertools.count(1)

        def rate(elapsed: float, y: np.ndarray) -> np.ndarray:
            if next(evaluations) > FIELD_SOLVER.evaluations_per_step * max_steps or not np.isfinite(y).all():
                raise _Unfinished(y)
            change = field_rate(space, rates, start + elapsed, y.reshape(u.shape, order="F"))
            change[:, edge] = 0 if drift is None else drift(start + elapsed)
            return change.ravel("F")

        least = tolerance * (np.abs(u).max() or 1.0)
        solution = solve_ivp(rate, (0, stop - start), u.ravel("F"), rtol=tolerance, atol=least, **options)
        if not solution.success:
            raise _Unfinished(solution.y[:, -1])
        return solution.y[:, -1].reshape(u.shape, order="F")

    return advance
