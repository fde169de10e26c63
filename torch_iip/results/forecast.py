"""The last run continued, with a band for a new measurement.

Each draw takes one of the models by its weight, which is Bayesian model averaging (Hoeting et al., Statistical Science
14, 1999). A model that the final comparison has scored draws from its posterior, in `predictive.py`. Any other takes a
last state and parameters from their joint errors, the disturbances that the system has had so far, and the noise of a
measurement. A model that remembers its past, as by a delay or a trigger, is solved anew from the start of the run.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..dynamics.scenario import Scenario, continued, has_memory
from ..errors import InputError, NumericalError
from ..integrate.forcing import Forcing
from ..integrate.solver import Accuracy
from ..search.findings import Ending, PosteriorMode
from .bands import interquartile_mean
from .fitted_run import FittedRun
from .prediction import NewRun
from .predictive import Futures, Predictive


@dataclass(frozen=True)
class ForecastOptions:
    """For the draws, and for the point forecast that sums them up."""

    # A valley bends, so errors beyond this share of a parameter are followed only that far and then extended in a line.
    linear_beyond: float = 0.2
    # Each draw need only be accurate beside their scatter.
    draw_rtol: float = 1e-7
    # The centre of so many draws is uncertain by under a tenth of their scatter.
    central_draws: int = 200
    # If a greater share of them blows up, a forecast has no centre.
    most_lost: float = 0.5


_OPTIONS = ForecastOptions()


@dataclass(frozen=True)
class Forecast:
    """At the rising times `t` (T,), from the end of the `last` run on, under `forcing`."""

    last: FittedRun
    t: np.ndarray
    forcing: Forcing

    def __post_init__(self) -> None:
        if self.t[0] < self._start or self.t[-1] < self.t[0]:
            raise InputError(
                f"A forecast begins where the last run ends, at t = {self._start:g}. Give rising times from there on, "
                "or use simulate."
            )

    def expected(self) -> np.ndarray:
        """(T, V) the columns by the chosen model, or the centre of the predictive distribution where there is one."""
        chosen = self._endings[0]
        if isinstance(chosen, Ending):
            return self._by_model(chosen.p, chosen.state)
        draws = self._futures(_OPTIONS.central_draws, 0).columns
        if (is_lost := np.isnan(draws).mean(0) > _OPTIONS.most_lost).any():
            # If the chosen model itself fails, its own error says best when and why.
            self._by_model(self.last.findings.p, self.last.curves.states[-1])
            raise NumericalError(
                f"Most draws blow up or cannot be solved by t = {self.t[is_lost.any(1)][0]:g}. Forecast less far."
            )
        return interquartile_mean(draws)

    def drawn(self, draws: int, seed: int) -> np.ndarray:
        """(draws, T, V) new measurements; NaN from where a draw blew up."""
        if isinstance(self._endings[0], Ending) and self._has_memory:
            return self._from_start.drawn(draws, np.random.default_rng(seed), self.last.randomness, noise=True)
        return self._futures(draws, seed).measurements

    @np.errstate(all="ignore")
    def _futures(self, draws: int, seed: int) -> Futures:
        rng, endings = np.random.default_rng(seed), self._endings
        if isinstance(endings[0], Ending) and not np.isfinite(endings[0].root).all():
            raise NumericalError("The error bars are not finite, so there is no band. See the result's warnings.")
        weights = np.array([ending.weight for ending in endings]) + 1e-300
        parts = []
        for ending, count in zip(endings, rng.multinomial(draws, weights / weights.sum()), strict=True):
            if isinstance(ending, Ending):
                parts += [self._draw(ending, rng) for _ in range(count)]
            elif count:
                parts.append(Predictive(self.last.path, ending).drawn(self.t, self.forcing, count, rng))
        return Futures(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def _start(self) -> float:
        return float(self.last.curves.t[-1])

    @cached_property
    def _endings(self) -> tuple[Ending | PosteriorMode, ...]:
        findings, curve = self.last.findings, self.last.curves
        if findings.endings:
            return findings.endings
        # A file of format 1 does not say how the last state goes with the parameters.
        values, vectors = np.linalg.eigh(np.nan_to_num(findings.covariance, posinf=1e300))
        root = np.zeros((len(values) + len(curve.states[-1]),) * 2)
        root[: len(values), : len(values)] = vectors * np.sqrt(values.clip(0))
        root[len(values) :, len(values) :] = np.diag(curve.state_errors[-1])
        return (Ending(1.0, findings.p, findings.free, curve.states[-1], root),)

    @cached_property
    def _has_memory(self) -> bool:
        # A run of a population has its state from its own effects, so a draw of those needs the whole run too.
        return bool(self.last.findings.population) or has_memory(
            self.last.path.system, self.last.findings.p, self._from_start.scenario.forcing
        )

    @cached_property
    def _from_start(self) -> NewRun:
        own = self.last.scenario
        return NewRun(self.last, replace(own, forcing=continued(own.system, own.forcing, self.forcing)), self.t, {})

    @cached_property
    def _from_end(self) -> Scenario:
        return replace(self._from_start.scenario, start=self._start)

    def _by_model(self, p: np.ndarray, state: np.ndarray) -> np.ndarray:
        """(T, V) the columns from this last `state`."""
        if self._has_memory:
            return self._from_start.expected()
        return self._from_end.columns(p, self.t, self._from_end.states(p, state, self.t))

    def _draw(self, ending: Ending, rng: np.random.Generator) -> Futures:
        """One, with every deviation times a common factor, since the level of the noise is itself uncertain."""
        scenario, randomness = replace(self._from_end, accuracy=Accuracy(_OPTIONS.draw_rtol)), self.last.randomness
        system, count, spread = scenario.system, len(ending.free), randomness.spread(rng)
        change = spread * ending.root @ rng.standard_normal(ending.root.shape[1])
        errors = np.linalg.norm(ending.root[:count], axis=1) / np.abs(ending.p[ending.free]).clip(1e-300)
        is_constant = ending.free >= system.coefficient_count
        share = _OPTIONS.linear_beyond / max(errors[is_constant].max(initial=0.0), _OPTIONS.linear_beyond)
        p, impulses = ending.p.copy(), randomness.disturbances(self._start, self.t[-1], spread, rng)
        p[ending.free] += share * change[:count]
        p = np.clip(p, *system.bounds)
        u = scenario.states_until_failure(p, ending.state + share * change[count:], self.t, impulses)
        columns = scenario.columns(p, self.t, u)
        if share < 1:
            p, u = ending.p, scenario.states_until_failure(ending.p, ending.state, self.t, impulses)
            centre = scenario.columns(p, self.t, u)
            columns = centre + (columns - centre) / share
        scales = spread * randomness.scales(scenario, p, self.t, u)
        return Futures(columns[None], randomness.measured(columns, scales, rng)[None])
