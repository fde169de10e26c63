"""`discover` as a scikit-learn estimator. This module alone needs scikit-learn."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .data.arrays import as_numbers
from .discovery import BasisLike, NoiseLike, discover
from .errors import InputError
from .models.expansion import equation_lines


class DynamicsEstimator(BaseEstimator):
    """The arguments are those of `discover`. After `fit`, `result_` holds its `Result`."""

    def __init__(
        self,
        basis: BasisLike | None = None,
        *,
        names: list[str] | None = None,
        equations: str | None = None,
        noise: NoiseLike = None,
        robust: bool | None = None,
    ) -> None:
        self.basis, self.names, self.equations, self.noise, self.robust = basis, names, equations, noise, robust

    def fit(self, x: Any, t: Any = None) -> "DynamicsEstimator":
        """Samples `x` (T, U) at times `t` (T,), which take the place of scikit-learn's y."""
        self.result_ = discover(x, t, **self.get_params())
        return self

    def predict(self, x: Any, t: Any = 0.0) -> np.ndarray:
        """du/dt (N, U) at the states `x` (N, U) and the times `t`."""
        check_is_fitted(self)
        states, count = as_numbers(x, "x"), len(self.result_.states)
        states = states[:, None] if states.ndim == 1 and count == 1 else states
        if states.shape[1:] != (count,):
            raise InputError(f"x has the shape {states.shape}. Give (N, {count}), a row for each state.")
        rate, times = self.result_.to_scipy(), np.broadcast_to(as_numbers(t, "t"), len(states))
        return np.array([rate(time, state) for time, state in zip(times, states, strict=True)])

    def score(self, x: Any, t: Any = None) -> float:
        """The mean R^2 on other samples, of the model simulated from the first state that suits them best."""
        check_is_fitted(self)
        system, model = self.result_.path.system, self.result_.model
        if not system.measures_states or system.rates.externals:
            raise InputError("Only a model of measured states and written terms can be scored. Use result_.r2 instead.")
        constants = [] if model.constants is None else model.constants.tolist()
        equations = equation_lines(system, np.array([*model.m.flatten().tolist(), *constants]), digits=17)
        shares = discover(x, t, names=self.names, equations="\n".join(equations), noise="absolute").r2.values()
        return float(np.mean([-np.inf if share is None else share for share in shares]))
