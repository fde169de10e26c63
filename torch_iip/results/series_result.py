"""What `discover` returns: the result for ordinary differential equations and their time series."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..data.arrays import finite
from ..data.sources import observe
from ..dynamics.module import Dynamics
from ..dynamics.simulation import first_state, right_hand_side, simulate
from ..errors import InputError
from ..extras import sbml
from ..integrate.forcing import Forcing
from ..integrate.solver import Accuracy, SimulationError
from ..search.findings import Curves
from .arguments import checked_times, driven, given_states
from .bands import band, checked_levels
from .curves_to_draw import curves_to_draw
from .design import Design
from .fit_figure import fit_caption, fit_figure
from .fitted_run import FittedRun
from .forecast import Forecast
from .prediction import BandRequest, predict
from .result import Inputs, Result
from .section import Section
from .validation import Validation, checked, validate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SeriesResult(Result):
    """A `Result` whose states are functions of time. It has runs with inputs and doses, forecasts and exports."""

    def forecast(
        self,
        t: ArrayLike,
        quantiles: float | Sequence[float] | None = None,
        *,
        inputs: Inputs | None = None,
        draws: int = 400,
        seed: int = 0,
    ) -> np.ndarray:
        times, last = checked_times(t), self.of_run(self.path.observations.run_labels[-1])
        forecast = Forecast(self._individuals[-1], times, last._forcing(inputs, times))
        if quantiles is None:
            return forecast.expected()
        levels = checked_levels(quantiles, draws)
        return band(forecast.drawn(draws, seed), levels)

    def predict(
        self,
        table: Any,
        quantiles: float | Sequence[float] | None = None,
        *,
        u0: ArrayLike | Mapping[str, float] | None = None,
        noise: bool = True,
        draws: int = 400,
        seed: int = 0,
    ) -> pd.DataFrame:
        request = None
        if quantiles is not None:
            request = BandRequest(checked_levels(quantiles, draws).ravel(), draws, seed, noise)
        design = Design.read(table, self.path.observations).matched(self._system)
        given = given_states(self.states, u0)
        return predict(self._individuals, self._default_run, self._run is not None, design, given, request)

    def validate(self, data: Any, t: Any = None, *, names: Sequence[str] | None = None) -> Validation:
        observations, own = observe(data, t, names=names), self.path.observations
        if not observations.named and names is None and len(observations.names) == len(own.names):
            observations = dataclasses.replace(observations, names=own.names, labels=own.labels)
        return validate(self._individuals, checked(self._system, observations), self._default_run)

    def to_scipy(self, t: ArrayLike | None = None, inputs: Inputs | None = None) -> Callable[..., np.ndarray]:
        return right_hand_side(self._system, self._findings.p, self._exported_forcing(t, inputs))

    def to_python(self) -> str:
        if self._system.has_externals:
            raise InputError("A Python callable has no such source. Use to_scipy() or the torch module.")
        from ..models import export  # SymPy is slow to import.

        return export.to_python(self._system, self._findings.p, self._run or 0)

    def to_sbml(self, t: ArrayLike | None = None, inputs: Inputs | None = None) -> str:
        if self._system.has_externals:
            raise InputError("SBML holds no Python callable. Use to_sympy() or the torch module.")
        forcing, p, curve = self._exported_forcing(t, inputs), self._findings.p, self._curve
        start = self._own_start(p, curve.t, forcing)
        return sbml("writing").document(self._system, p, start, float(curve.t[0]), forcing)

    def _sections(self) -> list[Section]:
        caption = fit_caption(self._fitted, self.curves, self.outliers)
        return [Section("fit", "Fit and residuals", caption, self._fit_figure)]

    def _fit_figure(self) -> "Figure":
        return fit_figure(self._fitted, [curves_to_draw(run) for run in self._runs], self.outliers)

    def _new_model(self) -> Dynamics:
        model = super()._new_model()
        model.follow(self._own_forcing)
        if not self._is_one_run:
            model.inputs = None
        return model

    def _start(self, u0: Any) -> np.ndarray | None:
        if u0 is None:
            return None
        if isinstance(u0, Mapping):
            u0 = [u0[name] for name in self.states] if set(u0) == set(self.states) else []
        start = finite("u0", u0)
        if start.size != len(self.states):
            raise InputError(f"u0 has the shape {start.shape}. Give one value for each of {', '.join(self.states)}.")
        return start.ravel()

    def _forcing(self, inputs: Inputs | None, t: np.ndarray | None) -> Forcing:
        names, doses, own = self._system.inputs, self._system.dose_columns, self._own_forcing
        if isinstance(inputs, Forcing):
            return dataclasses.replace(inputs, run=own.run)
        wanted = f"The model's inputs are: {', '.join(names + doses) or 'none'}. Pass inputs={{name: values}} for those"
        if inputs is None:
            if names and not self._is_one_run:
                raise InputError(f"{wanted}, or choose a run with of_run.")
            return own
        if set(inputs) - set(doses) != set(names):
            raise InputError(f"{wanted}.")
        return driven(
            own, self._system, inputs, np.zeros(1) if t is None else t, dict(self.path.observations.categories)
        )

    def _solve(self, p: np.ndarray, u0: Any, t: np.ndarray, forcing: Any, tolerance: float) -> np.ndarray:
        if u0 is None and self.law and self._curve.t[0] < t[0] <= t[-1]:
            # A law may start before the first sample, which the user has not chosen and need not know.
            from_start = np.append(self._curve.t[0], t)
            try:
                return self._solve(p, None, from_start, forcing, tolerance)[1:]
            except SimulationError as error:
                raise type(error)(error.time, error.t[1:], error.u[1:]) from None
        if u0 is None:
            u0 = self._own_start(p, t, forcing)
        return simulate(self._system, p, u0, t, self._findings.scale, forcing, Accuracy(tolerance))

    @property
    def _individuals(self) -> list[FittedRun]:
        """Each run with its own parameters."""
        return self._runs

    @property
    def _default_run(self) -> FittedRun:
        """The one that a run of a new design takes after, if the fit does not know its label."""
        return self._runs[self._run or 0]

    @property
    def _curve(self) -> Curves:
        return self.curves[self._run or 0]

    @property
    def _is_one_run(self) -> bool:
        return len(self.curves) == 1 or self._run is not None

    @property
    def _own_forcing(self) -> Forcing:
        return self._fitted.forcing_of(self.path.observations.runs[self._run or 0])

    def _exported_forcing(self, t: ArrayLike | None, inputs: Inputs | None) -> Forcing:
        return self._forcing(inputs, None if t is None else checked_times(t))

    def _own_start(self, p: np.ndarray, t: np.ndarray, forcing: Forcing | None) -> np.ndarray:
        curve = self._curve
        if t[0] != curve.t[0]:
            raise InputError(f"The model's own start is at t = {curve.t[0]:g}. Begin there, or give u0.")
        return first_state(self._system, p, curve.states[0], t, self._findings.scale, forcing)
