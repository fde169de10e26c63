"""What every result has: a path, the fits that were chosen from it, and their diagnostics."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..data.table import listing
from ..diagnostics import Code, Diagnostic, by_severity, diagnose, is_confident
from ..dynamics.module import Dynamics
from ..errors import InputError
from ..homotopy.path import Path
from ..inference.intervals import Intervals, Profile
from ..integrate.forcing import Forcing
from ..integrate.solver import SimulationError
from ..models.expansion import reaction_rates, statement_lines, written_lines
from ..models.system import System
from ..search.findings import Candidate, Curves, Findings, NoiseEstimate, Outlier
from . import storage
from .arguments import checked_times
from .bands import band, checked_levels, drawn_parameters
from .chosen_point import ChosenPoint, chosen_point
from .criteria import criteria_of
from .derived import DerivedValue, derived_errors, derived_intervals, law_values, report_diagnostics, reported_values
from .estimates import Estimates
from .fitted_run import FittedRun
from .intervals import intervals_of
from .json_values import as_json_object
from .library_form import in_library
from .path_figures import on_screen
from .section import Section
from .summary import markdown, summary
from .validation import Validation
from .verdict import Verdict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Inputs = Mapping[str, ArrayLike] | Forcing
_JSON_KEYS = (
    *("states", "equations", "terms", "parameters", "std_errors", "noise", "r2", "weight", "confident", "rivals"),
    *("ladder", "outliers", "warnings", "neg_log_likelihood", "starts", "statements", "reactions", "noticed"),
    *("intervals", "next_start", "diagnostics", "law", "form", "source", "derived", "discrepancy", "verdict"),
    *("aic", "bic", "variation", "correlations", "covariates"),
)
# The cached attributes that a pickle leaves out.
_MACHINERY = ("_intervals", "_runs", "_reported", "_derived")
# The tolerances of one simulation, which should be exact to the eye, and of each of the many in a band.
_TOLERANCE, _DRAW_TOLERANCE = 1e-10, 1e-8


class Result:
    """A model, how sure it is, and the path that led to it. Print it for a summary.

    `Result(path, findings)` is of the subclass that suits the path's model: a `SeriesResult` or a `FieldResult`.

    Attributes:
        path: the regularisation path, with the stages of the search. A named law that beats the search is not on it.
        law: the usual name of the law, or None if the model is no named law.
        form: that law's equations with the names of its parameters. Otherwise it is empty.
        source: whom that law is due to.
        derived: {name: value} for the `report` statements, and for what follows from that law's parameters, such as a
            half-life, where it is defined.
        states: the names of the U states.
        equations: a line of text for each state.
        statements: lines for the rest of the model: what the columns measure, fixed values, jumps, stated noise.
        reactions: {reaction: its rate constant}; after `=>`, its whole rate as text.
        terms: {state: {term: coefficient}}, the non-zero terms of each whole equation, in the data's units.
        parameters: {name: value} for the named parameters, and then for the `report` statements.
        std_errors: {state: {term: error}} for the terms, and {name: error} for parameters, derived values and
            reactions found.
        r2: {column: R^2} of the simulated model against the data; None where that is undefined.
        noise: the kind of noise, and its level in each column.
        neg_log_likelihood: that of the data under the fitted model and noise, with no constant dropped.
        aic: Akaike's information criterion. It counts the parameters, the fitted first states and the noise levels.
        bic: the Bayesian information criterion, which counts the same.
        starts: for a model that was given, how many starts were `tried` and how many `reached` the best value.
        weight: the model's probability among those examined.
        discrepancy: the largest share of a column's spread by which the model misses the data systematically; None
            where that was not estimated.
        verdict: whether the model `follows_data`, is `singled_out` by them, and has its parameters `determined`.
        confident: True if all three hold, so that nothing casts doubt on the model.
        rivals: the competing models, which the data cannot rule out, best first.
        next_start: {state: value} from which a new run would best tell them apart; None if no such run is called for.
        ladder: the Pareto front, which is the best model of each size.
        outliers: the values that were discounted.
        noticed: what was presumed from the look of the data, and the convention for any latent state.
        diagnostics: what to know before trusting the model, and how the data were read, each with a `code`.
        warnings: the messages of the diagnostics.
        curves: the fitted solution over each run, with hidden states and standard errors.
    """

    _run: int | None = None

    def __init__(self, path: Path, findings: Findings) -> None:
        if type(self) is Result:
            self.__class__ = _kind_for(path, findings)
        self.path, self._findings, self._system = path, findings, findings.system or path.system
        self.law: str | None = findings.chosen.law
        self.states: tuple[str, ...] = self._system.fields
        self.equations: list[str] = findings.chosen.equations
        self.terms: dict[str, dict[str, float]] = findings.chosen.terms
        self.r2: dict[str, float | None] = findings.chosen.r2
        self.noise: NoiseEstimate = findings.noise
        self.neg_log_likelihood = findings.neg_log_likelihood
        self.starts = findings.starts
        self.weight: float = findings.chosen.weight
        self.rivals: list[Candidate] = findings.rivals
        self.next_start = findings.next_start
        self.ladder: list[Candidate] = findings.ladder
        self.outliers: list[Outlier] = findings.outliers
        self.curves: list[Curves] = findings.curves
        self.diagnostics: list[Diagnostic] = _with_notes(
            by_severity([*findings.diagnostics, *report_diagnostics(self._reported)]), path.observations.notes
        )
        self.warnings: list[str] = [each.message for each in self.diagnostics]
        self.confident: bool = is_confident(self.diagnostics)
        self.noticed = list(findings.noticed)
        reported = {name: each.value for name, each in self._reported.items()}
        self.parameters: dict[str, float] = self._estimates.parameters | reported

    def __getstate__(self) -> dict[str, Any]:
        """The machinery behind the intervals stays out of a pickle, which then outlives changes to it."""
        return {name: value for name, value in vars(self).items() if name not in _MACHINERY}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle may hold that machinery, and lacks attributes that its path and findings can give."""
        if "diagnostics" not in state:
            Result.__init__(self, state["path"], state["_findings"])
        vars(self).update(state)
        vars(self).pop("_intervals", None)

    def __str__(self) -> str:
        return summary(self.to_dict(), self.diagnostics)

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def _repr_markdown_(self) -> str:
        return markdown(self.to_dict(), self.diagnostics, self._repr_latex_())

    def plot(self, name: str | None = None) -> "Figure":
        """The data, the fit with its 95% band, and the residuals, as a Matplotlib figure.

        Some kinds of result have further figures, which a `name` chooses. An unknown name gets a list of them.
        """
        figures = {section.name: section.draw for section in self._sections() if section.draw}
        if name is None:
            name = next(iter(figures))
        if name not in figures:
            raise InputError(f"This result has no figure {name!r}. Choose one of {listing([*figures])}.")
        return on_screen(figures[name]())

    @property
    def form(self) -> list[str]:
        return self._findings.chosen.form

    @property
    def source(self) -> str:
        return self._findings.source

    @property
    def derived(self) -> dict[str, float]:
        return {name: each.value for name, each in self._derived.items()}

    @property
    def aic(self) -> float | None:
        return criteria_of(self._fitted, self._findings).aic

    @property
    def bic(self) -> float | None:
        return criteria_of(self._fitted, self._findings).bic

    @property
    def discrepancy(self) -> float | None:
        return self._findings.discrepancy

    @property
    def variation(self) -> dict[str, float]:
        """{name: standard deviation} of the random effects. That of a log-normal one is of its logarithm."""
        return {}

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        """{name: {name: correlation}} for the random effects that vary together."""
        return {}

    @property
    def covariates(self) -> dict[str, dict[str, Any]]:
        """{parameter: {covariate: effect}} for those that `may depend on` has chosen.

        An effect is the power of a positive covariate, the coefficient in the exponential of any other number, or
        {category: factor}.
        """
        return {}

    @property
    def shrinkage(self) -> dict[str, float]:
        """For each random effect, the share by which the runs' own estimates scatter less than it does."""
        return {}

    @cached_property
    def individuals(self) -> "pd.DataFrame":
        """A row for each run, with its own value of all that varies and of each `report`. Empty if nothing varies."""
        import pandas as pd

        return pd.DataFrame()

    @property
    def verdict(self) -> Verdict:
        return Verdict.of(self.diagnostics)

    @property
    def statements(self) -> list[str]:
        return statement_lines(self._system, self._findings.p)

    @property
    def reactions(self) -> dict[str, float | str]:
        return reaction_rates(*self._as_searched(), self._run or 0)

    @cached_property
    def std_errors(self) -> dict[str, Any]:
        return self._estimates.for_each(self._intervals.error) | derived_errors(self._derived)

    @cached_property
    def intervals(self) -> dict[str, Any]:
        """95% intervals (low, high), keyed like `std_errors`. An end that the data leave open is infinite.

        They come from the profile likelihood wherever the quadratic may mislead.
        """
        return self._estimates.for_each(self._intervals.about) | derived_intervals(self._derived)

    def profile(self, name: str) -> Profile:
        """The `values` of a parameter, derived value or reaction's rate, and the least `neg_log_likelihood` at each.

        A term is named as in "x*y in x'". In a named law, its coefficient must be one parameter times a number.
        """
        return self._estimates.profile(name, self._intervals, self._derived)

    def forecast(
        self,
        t: ArrayLike,
        quantiles: float | Sequence[float] | None = None,
        *,
        inputs: Inputs | None = None,
        draws: int = 400,
        seed: int = 0,
    ) -> np.ndarray:
        """The measured columns (T, V) as the last run goes on, at the times `t` (T,) from its end on.

        With `quantiles` (Q,), those (Q, T, V) of a new measurement. They allow for the errors of the last state and of
        the parameters, for the noise, for disturbances or a discrepancy, and for competing models. The forecast is an
        average over those models, so it can differ from `simulate`. `inputs` are as for `simulate`.
        """
        raise _needs_a_series("forecast", "simulate")

    def predict(
        self,
        table: Any,
        quantiles: float | Sequence[float] | None = None,
        *,
        u0: ArrayLike | Mapping[str, float] | None = None,
        noise: bool = True,
        draws: int = 400,
        seed: int = 0,
    ) -> "pd.DataFrame":
        """The measured columns under a new design, with a row for each of its rows, beside the run and the time.

        Args:
            table: the times, doses, inputs and covariates, as a DataFrame, a dict of columns or a file, laid out like
                the data. A run whose label the fit knows has that run's own parameters and first state. Bare times
                (T,) are those of a fitted run, with its inputs and doses.
            quantiles: (Q,) the levels of a band, such as (0.05, 0.95). Each adds columns such as `DV_q0.05`.
            u0: values of any of the states at the first time. A fitted first state may instead be given in its column
                of the first row.
            noise: whether the band is that of a new measurement. Otherwise it has only the errors of the estimates.
        """
        raise _needs_a_series("predict", "simulate")

    def validate(self, data: Any, t: Any = None, *, names: Sequence[str] | None = None) -> Validation:
        """A free simulation of other data, which are given as to `discover`, with its `rmse` and `r2`.

        Each run's first 50 samples give its first state, and the rest are compared. A shorter run gives a third.
        """
        raise _needs_a_series("validate", "simulate")

    def of_run(self, run: int | str) -> Self:
        """The same result, whose model, simulations and exports have the inputs, doses and parameters of one run.

        `run` is its label, as in `V[label]`. Without this, they are those of the first run.
        """
        labels = self.path.observations.run_labels
        if str(run) not in labels:
            raise InputError(f"There is no run {run!r}. Choose one of {listing(labels)}.")
        chosen = object.__new__(type(self))
        vars(chosen).update({name: value for name, value in vars(self).items() if name != "model"})
        chosen._run = labels.index(str(run))
        return chosen

    @cached_property
    def model(self) -> Dynamics:
        """The fitted right-hand side as a torch module, in the dtype and on the device of the data.

        A named law whose terms are all in the search's library has its coefficients in `m`, as the search's own models
        do. Any other has its parameters in `constants`.
        """
        return self._new_model()

    def simulate(
        self,
        u0: ArrayLike | Mapping[str, float] | None,
        t: ArrayLike,
        *,
        inputs: Inputs | None = None,
        quantiles: float | Sequence[float] | None = None,
        draws: int = 200,
        seed: int = 0,
    ) -> Any:
        """The states (T, U) at the times `t` (T,), from `u0` (U,) at the first of them.

        Args:
            u0: None for the model's own start: its fixed values, its steady state, or else the fitted one.
            inputs: {name: a number, or values (T,) at `t`}, also for a column of doses. Left out, those of the data.
            quantiles: (Q,) levels of a forecast band, such as (0.025, 0.975). The answer is then (Q, T, U):
                those quantiles of `draws` simulations with the parameters drawn from their error bars.

        The answer is a tensor if `u0` or `t` is one, and a NumPy array otherwise.

        Raises:
            NumericalError: for a blow-up, a formula with no value or a spent budget of steps, with the `time`, and
                the part `t` and `u` that was computed before it.
        """
        times = checked_times(t)
        start = self._start(u0)
        forcing = self._forcing(inputs, times)
        u = self._solve(self._findings.p, start, times, forcing, _TOLERANCE)
        if quantiles is not None:
            levels = checked_levels(quantiles, draws)
            drawn = drawn_parameters(self._system, self._findings, draws, seed)
            u = band(np.array([self._draw(p, start, times, forcing) for p in drawn]), levels)
        like = next((x for x in (u0, t) if isinstance(x, torch.Tensor) and x.is_floating_point()), None)
        return u if like is None else like.new_tensor(u)

    def to_scipy(self, t: ArrayLike | None = None, inputs: Inputs | None = None) -> Callable[..., np.ndarray]:
        """f(t, u) for `scipy.integrate.solve_ivp`. Any `inputs` are given at the times `t`, as for `simulate`."""
        raise NotImplementedError

    def to_sympy(self) -> dict[Any, Any]:
        """{state's symbol: its rate as a SymPy expression}."""
        from ..models import export  # SymPy is slow to import.

        return export.to_sympy(self._system, self._findings.p, self._run or 0)

    def to_latex(self, digits: int = 4) -> str:
        """The equations as one `aligned` environment."""
        from ..models import export  # SymPy is slow to import.

        return export.to_latex(self._system, self._findings.p, digits, self._run)

    def to_python(self) -> str:
        """The source of a function `rate(t, state, ...)` for SciPy's solvers. Any inputs are functions of t."""
        raise _needs_a_series("to_python", "to_scipy() or the torch module")

    def to_sbml(self, t: ArrayLike | None = None, inputs: Inputs | None = None) -> str:
        """The model as an SBML document, from its first state. Any `inputs` are as for `to_scipy`."""
        raise _needs_a_series("to_sbml", "to_sympy() or the torch module")

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON values. A number that is not finite becomes None."""
        return as_json_object(self, _JSON_KEYS)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result into `folder`, for `load`. It refuses to replace another result."""
        storage.save(folder, self.path, self._findings)

    def _sections(self) -> list[Section]:
        """The figures and tables of this kind of result, in the order of the report. `plot` draws the first."""
        raise NotImplementedError

    def _start(self, u0: Any) -> np.ndarray | None:
        """A user's first state, checked and in the form that `_solve` takes."""
        raise NotImplementedError

    def _forcing(self, inputs: Inputs | None, t: np.ndarray | None) -> Any:
        """A user's inputs at the times `t`, checked and in the form that `_solve` takes."""
        raise NotImplementedError

    def _solve(self, p: np.ndarray, u0: Any, t: np.ndarray, forcing: Any, tolerance: float) -> np.ndarray:
        """The states at the times `t` under the parameters `p`."""
        raise NotImplementedError

    def _as_searched(self) -> tuple[System, np.ndarray]:
        """The model and its parameters. A named law is in the form of the search's models, if it can be."""
        if self.law and self.path.system.terms:
            coefficients = in_library(self.path, self._system, self._findings.p)
            if coefficients is not None:
                return self.path.system, coefficients
        return self._system, self._findings.p

    def _as_module(self) -> tuple[System, np.ndarray]:
        """The same, in the form that the torch module takes."""
        return self._as_searched()

    def _as_written(self) -> list[str]:
        """A model that was given in full, with the names of its parameters. It is empty for any other."""
        system = self._system
        return written_lines(system) if system.constants and not system.is_searched else []

    def _on_path(self) -> ChosenPoint | None:
        """Where the answer lies on the path, unless it is a named law that the search could not have found."""
        return chosen_point(self.path, *self._as_searched())

    def _new_model(self) -> Dynamics:
        like, (system, p) = self.path.points[0].m, self._as_module()
        model = Dynamics(system, like.dtype, like.device)
        model.assign(p)
        model.reject_unused_terms()
        return model

    @property
    def _fitted(self) -> Path:
        """The path with the form of the chosen model, which differs from that of its points if it is a named law."""
        return dataclasses.replace(self.path, system=self._system)

    @cached_property
    def _intervals(self) -> Intervals:
        return intervals_of(self._fitted, self._findings)

    @cached_property
    def _runs(self) -> list[FittedRun]:
        return [FittedRun(self._fitted, self._findings, lambda: self._intervals, i) for i in range(len(self.curves))]

    @cached_property
    def _reported(self) -> dict[str, DerivedValue]:
        reports = self.path.system.reports
        return reported_values(reports, self._runs) if reports else {}

    @cached_property
    def _derived(self) -> dict[str, DerivedValue]:
        if not self._findings.derived:
            return self._reported
        return self._reported | law_values(self._runs[0], (*self.states, *self.parameters))

    @property
    def _estimates(self) -> Estimates:
        return Estimates(self._system, self._findings)

    def _draw(self, p: np.ndarray, u0: np.ndarray | None, t: np.ndarray, forcing: Any) -> np.ndarray:
        """One simulation of a band. It is NaN from where it fails."""
        try:
            return self._solve(p, u0, t, forcing, _DRAW_TOLERANCE)
        except SimulationError as error:
            return np.concatenate([error.u, np.full((len(t) - len(error.u), *error.u.shape[1:]), np.nan)])


def _kind_for(path: Path, findings: Findings) -> type[Result]:
    # The subclasses import this module.
    from .field_result import FieldResult
    from .population_result import PopulationResult
    from .series_result import SeriesResult
    from .written_field_result import WrittenFieldResult

    if findings.population:
        return PopulationResult
    if path.system.domain:
        return WrittenFieldResult
    return FieldResult if path.system.space else SeriesResult


def _needs_a_series(method: str, remedy: str) -> InputError:
    return InputError(f"{method} takes the result of a time series. For a field, use {remedy}.")


def _with_notes(diagnostics: Sequence[Diagnostic], notes: Sequence[str]) -> list[Diagnostic]:
    """Findings that were saved before there were codes hold the reader's notes too, which must not appear twice."""
    of_model = [each for each in diagnostics if each.message not in notes]
    return of_model + [diagnose(Code.READING, note) for note in notes]
