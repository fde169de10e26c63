"""What `discover_pde` returns for a model that is written with its boundary conditions."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from ..data.arrays import finite
from ..data.table import listing
from ..dynamics.module import Dynamics
from ..dynamics.simulation import right_hand_side
from ..errors import InputError
from ..formulas.expression import RUN, Expr, evaluate, in_run, substitute, symbol
from ..inference.function_profile import FunctionEstimate
from ..inference.intervals import Intervals, Profiling
from ..inference.profiles import Profiler
from ..integrate.forcing import Forcing
from ..method_of_lines.findings import FieldFindings, with_errors
from ..method_of_lines.mesh import stencils
from ..method_of_lines.optimum import FieldOptimum, minimiser_of
from ..method_of_lines.problem import FieldProblem
from ..method_of_lines.simulator import FieldScenario, FieldSimulator, ProfileFunction
from ..method_of_lines.torch_form import torch_form
from ..models.expansion import as_numbers
from ..models.system import System
from ..names import unused
from .arguments import checked_times
from .bands import band, checked_levels
from .field_designs import as_frame, fitted_index, read_like, scenario_of, validated
from .result import Inputs, Result
from .section import Section
from .validation import Validation
from .written_field_figures import profile_and_series_figure, residual_figure

# The cached attributes that a pickle leaves out.
_SOLVERS = ("_problem", "_optimum", "_simulator")


@dataclass(frozen=True)
class ParameterFunction:
    """A value that follows from the parameters alone, which stands where a `DerivedValue` does for a time series."""

    formula: Expr
    result: "WrittenFieldResult"
    is_time = False

    @property
    def value(self) -> float:
        return self._value_at(self.result._findings.p[self.result._findings.free])

    @cached_property
    def estimate(self) -> FunctionEstimate:
        used = np.flatnonzero(np.isin(self._names, self.formula.names))
        return FunctionEstimate(self.result._intervals, self._value_at, used)

    @property
    def _names(self) -> list[str]:
        return [self.result._system.label(index) for index in self.result._findings.free]

    @np.errstate(all="ignore")
    def _value_at(self, estimates: np.ndarray) -> float:
        return float(evaluate(self.formula, dict(zip(self._names, estimates, strict=True)), np))


class WrittenFieldResult(Result):
    """A `Result` of the method of lines. A field is (T, X), with one more axis at the end if there are several.

    The places X are those of `grid` unless others are given. Only the torch module and `to_scipy` show the mesh.
    """

    _findings: FieldFindings

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name not in _SOLVERS}

    @property
    def grid(self) -> dict[str, np.ndarray]:
        """The times and the places of `field`. They are the measured ones, unless those are very many."""
        return {"t": self.curves[self._run or 0].t, self._coordinate: self._findings.places}

    @property
    def field(self) -> np.ndarray:
        """(T, X) the fitted solution on `grid`."""
        fields = [self._system.states.index(name) for name in self.states]
        return _squeezed(self.curves[self._run or 0].states[..., fields])

    @property
    def boundaries(self) -> list[str]:
        """The boundary conditions, as the language writes them."""
        assert self._system.domain is not None
        numbers = as_numbers(self._system, self._findings.p, 5)
        return list(self._system.domain.lines(lambda formula: str(substitute(formula, numbers))))

    @property
    def aic(self) -> float | None:
        return self._deviance + 2 * self._estimate_count

    @property
    def bic(self) -> float | None:
        return self._deviance + math.log(len(self._problem.entries)) * self._estimate_count

    def simulate(
        self,
        u0: Any,
        t: ArrayLike,
        *,
        x: ArrayLike | None = None,
        inputs: Inputs | None = None,
        quantiles: float | Sequence[float] | None = None,
        draws: int = 200,
        seed: int = 0,
    ) -> Any:
        """The fields (T, X) at the times `t` (T,) and the places `x` (X,).

        Args:
            u0: None for the fitted start, with `t` from then on. Otherwise the profile at the first of `t`: a number,
                a function of the place, or values (X,) at the places. For several states, {name: profile}, in which
                the rate of a wave is called `u_t`.
            inputs: {name: a number, or values (T,) at `t`}. Left out, those of the data.
            quantiles: (Q,) levels of a band, such as (0.025, 0.975). The answer is then (Q, T, X), from `draws`
                simulations with the estimates drawn from their error bars.

        The answer is a tensor if `u0` or `t` is one, and a NumPy array otherwise.
        """
        scenario, shape = self._on_grid(self._run or 0, u0, t, x, inputs)
        fields = [symbol(name) for name in self.states]
        if quantiles is None:
            u = self._simulator.expected(scenario, fields)
        else:
            levels = checked_levels(quantiles, draws)
            u = band(self._simulator.drawn(scenario, fields, draws, np.random.default_rng(seed)), levels)
        u = _squeezed(u.reshape(*u.shape[:-2], *shape, -1))
        like = next((each for each in (u0, t) if isinstance(each, torch.Tensor) and each.is_floating_point()), None)
        return u if like is None else like.new_tensor(u)

    def forecast(
        self,
        t: ArrayLike,
        quantiles: float | Sequence[float] | None = None,
        *,
        x: ArrayLike | None = None,
        inputs: Inputs | None = None,
        draws: int = 400,
        seed: int = 0,
    ) -> np.ndarray:
        """The measured columns (T, X) as the last run goes on, at the times `t` (T,) and the places `x` (X,).

        With `quantiles` (Q,), those (Q, T, X) of a new measurement, which allow for the errors of the estimates and for
        the noise. Any `inputs` take over from those of the data at the first of `t`.
        """
        run = len(self.curves) - 1 if self._run is None else self._run
        scenario, shape = self._on_grid(run, None, t, x, inputs)
        if quantiles is None:
            columns = self._simulator.expected(scenario, [formula for _, formula in self._system.outputs])
        else:
            levels = checked_levels(quantiles, draws)
            columns = band(self._simulator.measured(scenario, draws, np.random.default_rng(seed)), levels)
        return _squeezed(columns.reshape(*columns.shape[:-2], *shape, -1))

    def predict(
        self,
        table: Any,
        quantiles: float | Sequence[float] | None = None,
        *,
        u0: Any = None,
        noise: bool = True,
        draws: int = 400,
        seed: int = 0,
        **reading: Any,
    ) -> pd.DataFrame:
        """The measured columns at the time and the place of each row of a table, as a DataFrame in the same order.

        Args:
            table: a DataFrame, a dict of columns or a file, laid out like the data. It needs no measurements. If it
                has the inputs, they replace those of the data.
            quantiles: (Q,) the levels of a band, such as (0.05, 0.95). Each adds columns such as `u_q0.05`.
            u0: other initial profiles than the fitted ones, as for `simulate`.
            noise: whether the band is that of a new measurement. Otherwise it has only the errors of the estimates.
            reading: `x` as for `discover_pde`, and the options for a file as for `observe`.
        """
        samples, outputs, rng = self._problem.samples, self._system.outputs, np.random.default_rng(seed)
        design, columns, formulas = (
            read_like(table, samples.observations, **reading),
            [],
            [formula for _, formula in outputs],
        )
        levels = np.zeros(0) if quantiles is None else checked_levels(quantiles, draws).ravel()
        suffixes = ["", *(f"_q{level:g}" for level in levels)]
        headers = [name + suffix for name, _ in outputs for suffix in suffixes]
        for run in design.runs:
            scenario, rows = scenario_of(samples, design, run, fitted_index(samples, run, self._run))
            scenario = replace(scenario, profiles=self._profiles(u0, self._findings.places))
            values = np.full((1 + len(levels), len(run.t), len(outputs)), np.nan)
            values[0, rows] = self._simulator.expected(scenario, formulas)
            if len(levels) and noise:
                values[1:, rows] = band(self._simulator.measured(scenario, draws, rng), levels)
            elif len(levels):
                values[1:, rows] = band(self._simulator.drawn(scenario, formulas, draws, rng), levels)
            table_columns = values.transpose(2, 0, 1).reshape(len(headers), -1)
            columns.append(dict(zip(headers, table_columns, strict=True)))
        return as_frame(design, columns)

    def validate(self, data: Any, t: Any = None, *, names: Sequence[str] | None = None, **reading: Any) -> Validation:
        """A free simulation of another table with the same columns, with its `rmse` and `r2`.

        An initial profile that no formula gives is the first snapshot of each run, and the later rows are compared.
        """
        if t is not None or names is not None:
            raise InputError("A field is tested on a table with the columns of its data. Leave out t and names.")
        return validated(self._simulator, read_like(data, self.path.observations, **reading), self._run or 0)

    def to_scipy(self, t: ArrayLike | None = None, inputs: Inputs | None = None) -> Callable[..., np.ndarray]:
        """f(t, u) on the states of `model`, for `scipy.integrate.solve_ivp`."""
        run = self._run or 0
        forcing = self._driven(run, inputs, np.zeros(1) if t is None else checked_times(t), from_start=True)
        parameters = self._findings.p[self._findings.free]
        return right_hand_side(self._problem.discrete.system, parameters, forcing or self._problem.samples.drives[run])

    def to_sympy(self) -> dict[Any, Any]:
        """{field's symbol: the right side of its equation}, with each derivative as a symbol such as u_xx."""
        from ..models import export  # SymPy is slow to import.

        system, domain = self._problem.samples.system, self._problem.samples.domain
        expanded = replace(system, known=tuple(domain.expanded(rate, system.states) for rate in system.known))
        return export.to_sympy(expanded, self._findings.p[self._findings.free], self._run or 0)

    def _new_model(self) -> Dynamics:
        """Its states are the values at the nodes of the mesh, with names like u(x=0.25)."""
        like, run = self.path.points[0].m, self._run or 0
        model = Dynamics(torch_form(self._problem, run, self._findings.places), like.dtype, like.device)
        model.assign(self._findings.p[self._findings.free])
        model.follow(self._problem.samples.drives[run])
        return model

    def _sections(self) -> list[Section]:
        def fitted(run: int, t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, errors = with_errors(self._problem, self._optimum.parameters, self._findings.root, run, t, x)
            return values[..., len(self._system.states) :], errors[..., len(self._system.states) :]

        def residuals() -> Any:
            return residual_figure(self._problem, self._optimum.predicted, -self._optimum.residuals)

        fit_caption = (
            "Profiles at some of the measured times, and series at some of the sensors. The dots are the data, and the "
            "lines are the fitted solution with its 95% band."
        )
        residual_caption = (
            "By how much the data lie above the fit, in standard deviations of the noise. Patches of one colour show "
            "where and when the model misses something."
        )
        return [
            Section("fit", "Fit", fit_caption, partial(profile_and_series_figure, self._problem, fitted)),
            Section("residuals", "Residuals", residual_caption, residuals),
        ]

    @property
    def _coordinate(self) -> str:
        assert self._system.domain is not None
        return self._system.domain.coordinate

    @cached_property
    def _problem(self) -> FieldProblem:
        return self._findings.problem(self.path)

    @cached_property
    @np.errstate(all="ignore")
    def _optimum(self) -> FieldOptimum:
        problem = self._problem
        p = problem.unknowns(self._findings.p[self._findings.free])
        end = minimiser_of(problem).iterate_at(p, problem.space.within_signs(p))
        assert end is not None
        return FieldOptimum(problem, replace(end, converged=True))

    @cached_property
    def _simulator(self) -> FieldSimulator:
        findings, sigma = self._findings, np.array(list(self.noise.sigma.values()))
        return FieldSimulator(self._problem, findings.p[findings.free], findings.root, sigma)

    @cached_property
    def _intervals(self) -> Intervals:
        findings = self._findings

        def profiling() -> Profiling:
            profiler = Profiler(minimiser_of(self._problem), self._optimum.end, self._problem.space)
            return Profiling(profiler, np.arange(len(findings.free)))

        # The likelihood knows neither a pattern nor the noise of a snapshot, so its profile is scaled to the errors.
        is_widened = self.noise.pattern != "white" or any(each.is_snapshot for each in findings.profiles)
        values, bounds = findings.p[findings.free], self._system.bounds[:, findings.free]
        return Intervals(
            values, findings.covariance, findings.freedom, bounds, self._deviance / 2, profiling, is_widened
        )

    @cached_property
    def _reported(self) -> dict[str, Any]:
        values, labels = {}, self.path.observations.run_labels
        for report in self.path.system.reports:
            if RUN not in report.formula.names:
                values[report.name] = ParameterFunction(report.formula, self)
                continue
            for run, label in enumerate(labels):
                values[f"{report.name}[{label}]"] = ParameterFunction(in_run(report.formula, run), self)
        return values

    @cached_property
    def _derived(self) -> dict[str, Any]:
        taken = [*self.states, *self.parameters]
        of_law = {unused(name, taken): ParameterFunction(formula, self) for name, formula in self._findings.derived}
        return self._reported | of_law

    @property
    def _deviance(self) -> float:
        assert self.neg_log_likelihood is not None
        return 2 * self.neg_log_likelihood

    @property
    def _estimate_count(self) -> int:
        """The parameters, the values of the estimated profiles, and the levels of noise."""
        system: System = self._problem.samples.system
        unstated = len(system.outputs) - len(system.stated_noise)
        levels = {"each": unstated, "common": min(unstated, 1)}.get(self._findings.levels.estimate, 0)
        return len(self._problem.space) + levels + (self.noise.kind == "negative binomial")

    def _on_grid(
        self, run: int, u0: Any, t: ArrayLike, x: ArrayLike | None, inputs: Inputs | None
    ) -> tuple[FieldScenario, tuple[int, int]]:
        times, places = checked_times(t), self._findings.places if x is None else finite("x", x).ravel()
        if times[-1] < times[0] or not len(places):
            raise InputError("A field needs some places, and cannot be simulated backward. Give times that rise.")
        profiles, forcing = self._profiles(u0, places), self._driven(run, inputs, times, from_start=u0 is not None)
        start = None if u0 is None else float(times[0])
        if start not in (None, self.curves[run].t[0]) and len(profiles) < len(self._system.states):
            raise InputError(f"From another time than the fit's, give u0 for each of {listing(self._system.states)}.")
        scenario = FieldScenario(
            run, np.repeat(times, len(places)), np.tile(places, len(times)), forcing, start, profiles
        )
        return scenario, (len(times), len(places))

    def _profiles(self, u0: Any, places: np.ndarray) -> dict[str, ProfileFunction]:
        states = self._system.states
        if u0 is None:
            return {}
        if not isinstance(u0, Mapping):
            if len(self.states) > 1 and np.shape(u0)[1:] != (len(self.states),):
                raise InputError(f"Give u0 as {{name: profile}}, for any of {listing(states)}.")
            u0 = dict(zip(self.states, finite("u0", u0).T if len(self.states) > 1 else [u0], strict=True))
        if unknown := [str(name) for name in u0 if name not in states]:
            raise InputError(f"u0 has {listing(unknown)}, but the states are {listing(states)}.")
        return {name: _as_function(profile, places, self._findings.places) for name, profile in u0.items()}

    def _driven(self, run: int, inputs: Inputs | None, t: np.ndarray, from_start: bool) -> Forcing | None:
        """Unless they hold `from_start`, the new inputs follow those of the run from the first of the times `t` on."""
        samples, own = self._problem.samples, self._problem.samples.drives[run]
        if inputs is None or isinstance(inputs, Forcing):
            return inputs
        if set(inputs) != set(samples.input_names):
            raise InputError(
                f"The model's inputs are: {listing(samples.input_names) or 'none'}. Give values for those."
            )
        columns = [finite(name, inputs[name]).ravel() for name in samples.input_names]
        if any(len(column) not in (1, len(t)) for column in columns):
            raise InputError(f"An input is one number, or has a value for each of the {len(t)} times.")
        values, earlier = np.reshape([np.broadcast_to(each, t.shape) for each in columns], (-1, len(t))).T, own.t < t[0]
        if from_start or not earlier.any():
            return replace(own, t=t, values=values)
        # The old inputs hold until an instant before the new ones begin.
        last = np.array([t[0] - 1e-9 * (t[0] - own.t[earlier][-1])])
        times, values = [own.t[earlier], last, t], np.concatenate([own.values[earlier], own(last), values])
        return replace(own, t=np.concatenate(times), values=values)


def _as_function(profile: Any, places: np.ndarray, measured: np.ndarray) -> ProfileFunction:
    """Values are at the `places` if they are as many, and otherwise at the `measured` ones. A cubic joins them."""
    if callable(profile):
        return lambda x: finite("u0", profile(x)) * np.ones(len(x))
    values = finite("u0", profile).ravel()
    if len(values) == 1:
        return lambda x: np.full(len(x), values[0])
    knots = places if len(values) == len(places) else measured
    if len(values) != len(knots) or (np.diff(knots) <= 0).any():
        raise InputError(
            f"u0 has {len(values)} values. Give one for each of the {len(places)} places, which must rise; or a "
            "number; or a function of the place."
        )

    def joined(x: np.ndarray) -> np.ndarray:
        indices, weights = stencils(knots, knots[[0, -1]], np.clip(x, knots[0], knots[-1]))
        return (values[indices] * weights).sum(1)

    return joined


def _squeezed(fields: np.ndarray) -> np.ndarray:
    return fields[..., 0] if fields.shape[-1] == 1 else fields
