"""The last run continued, with a band for a new measurement.

Each draw takes one of the models by its weight, which is Bayesian model averaging (Hoeting et al., Statistical Science
14, 1999). A model that the final comparison has scored draws from its posterior, in `predictive.py`. Any other takes a
last state and parameters from their joint errors, the disturbances that the system has had so far, and the noise of a
measurement.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..dynamics.simulation import simulate
from ..errors import InputError, NumericalError
from ..formulas.expression import RUN, evaluate
from ..homotopy.path import Path
from ..integrate.forcing import Forcing
from ..integrate.solver import Accuracy, SimulationError
from ..noise.model import NoiseModel
from ..objectives.noise_models import noise_model
from ..search.findings import Ending, Findings, PosteriorMode
from .bands import interquartile_mean
from .predictive import Futures, Predictive, columns_of


@dataclass(frozen=True)
class ForecastOptions:
    """For the draws, and for the point forecast that sums them up."""

    # A valley bends, so errors beyond this share of a parameter are followed only that far and then extended in a line.
    linear_beyond: float = 0.2
    # The process noise of one draw comes in at most so many impulses.
    most_impulses: int = 2_000
    # The centre of so many draws is uncertain by under a tenth of their scatter.
    central_draws: int = 200
    # If a greater share of them blows up, a forecast has no centre.
    most_lost: float = 0.5


_OPTIONS = ForecastOptions()


@dataclass(frozen=True)
class Forecast:
    """At the rising times `t` (T,), from the end of the last run on, under `forcing`."""

    path: Path
    findings: Findings
    t: np.ndarray
    forcing: Forcing | None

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
            return self._columns(chosen.p, self._states(chosen.p, chosen.state))
        draws = self._futures(_OPTIONS.central_draws, 0).columns
        if (is_lost := np.isnan(draws).mean(0) > _OPTIONS.most_lost).any():
            # If the chosen model itself fails, its own error says best when and why.
            self._states(self.findings.p, self.findings.curves[-1].states[-1])
            raise NumericalError(
                f"Most draws blow up or cannot be solved by t = {self.t[is_lost.any(1)][0]:g}. Forecast less far."
            )
        return interquartile_mean(draws)

    def drawn(self, draws: int, seed: int) -> np.ndarray:
        """(draws, T, V) new measurements; NaN from where a draw blew up."""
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
                parts.append(Predictive(self.path, ending).drawn(self.t, self.forcing, count, rng))
        return Futures(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def _start(self) -> float:
        return float(self.findings.curves[-1].t[-1])

    @cached_property
    def _endings(self) -> tuple[Ending | PosteriorMode, ...]:
        findings, curve = self.findings, self.findings.curves[-1]
        if findings.endings:
            return findings.endings
        # A file of format 1 does not say how the last state goes with the parameters.
        values, vectors = np.linalg.eigh(np.nan_to_num(findings.covariance, posinf=1e300))
        root = np.zeros((len(values) + len(curve.states[-1]),) * 2)
        root[: len(values), : len(values)] = vectors * np.sqrt(values.clip(0))
        root[len(values) :, len(values) :] = np.diag(curve.state_errors[-1])
        return (Ending(1.0, findings.p, findings.free, curve.states[-1], root),)

    def _draw(self, ending: Ending, rng: np.random.Generator) -> Futures:
        """One, with every deviation times a common factor, since the level of the noise is itself uncertain."""
        system, count, freedom = self.path.system, len(ending.free), self.findings.freedom
        spread = math.sqrt(freedom / rng.chisquare(freedom)) if freedom < math.inf else 1.0
        change = spread * ending.root @ rng.standard_normal(ending.root.shape[1])
        errors = np.linalg.norm(ending.root[:count], axis=1) / np.abs(ending.p[ending.free]).clip(1e-300)
        is_constant = ending.free >= system.coefficient_count
        share = _OPTIONS.linear_beyond / max(errors[is_constant].max(initial=0.0), _OPTIONS.linear_beyond)
        p, disturbances = ending.p.copy(), self._disturbances(spread, rng)
        p[ending.free] += share * change[:count]
        p = np.clip(p, *system.bounds)
        u = self._tried(p, ending.state + share * change[count:], disturbances)
        columns = self._columns(p, u)
        if share < 1:
            p, u = ending.p, self._tried(ending.p, ending.state, disturbances)
            columns = (centre := self._columns(p, u)) + (columns - centre) / share
        return Futures(columns[None], self._measured(columns, p, u, spread, rng)[None])

    def _disturbances(self, spread: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
        """Times (K,), and what the disturbances add to the states at each (K, U)."""
        rates, run = np.array([*self.findings.noise.disturbance.values()]), self.path.observations.runs[-1]
        if not rates.any() or (length := self.t[-1] - self._start) == 0:
            return None
        count = min(math.ceil(2 * length * len(run.t) / (np.ptp(run.t) or length)), _OPTIONS.most_impulses)
        times = self._start + length * (np.arange(count) + 0.5) / count
        return times, spread * rates * math.sqrt(length / count) * rng.standard_normal((count, len(rates)))

    def _tried(
        self, p: np.ndarray, state: np.ndarray, disturbances: tuple[np.ndarray, np.ndarray] | None
    ) -> np.ndarray:
        t = np.union1d(np.append(self._start, self.t), disturbances[0] if disturbances else [])
        added = np.zeros((len(t), len(state)))
        if disturbances:
            added[np.searchsorted(t, disturbances[0])] = disturbances[1]
        try:
            u = simulate(self.path.system, p, state, t, self.findings.scale, self.forcing, Accuracy(1e-7), added)
        except SimulationError as error:
            u = np.concatenate([error.u, np.full((len(t) - len(error.u), len(state)), np.nan)])
        return u[np.searchsorted(t, self.t)]

    def _states(self, p: np.ndarray, state: np.ndarray) -> np.ndarray:
        t = np.append(self._start, self.t)
        return simulate(self.path.system, p, state, t, self.findings.scale, self.forcing, Accuracy(1e-10))[1:]

    def _points(self, p: np.ndarray, u: np.ndarray) -> np.ndarray:
        inputs = self.forcing(self.t) if self.forcing else np.zeros((len(self.t), 0))
        return self.path.system.points(self.t, u, inputs, p, len(self.findings.curves) - 1)

    def _columns(self, p: np.ndarray, u: np.ndarray) -> np.ndarray:
        return columns_of(self.path.system, p, self.t, u, self.forcing, len(self.findings.curves) - 1)

    def _measured(
        self, columns: np.ndarray, p: np.ndarray, u: np.ndarray, spread: float, rng: np.random.Generator
    ) -> np.ndarray:
        system, noise = self.path.system, self.findings.noise
        stated, measured = {each.output: each for each in system.stated_noise}, np.empty_like(columns)
        for v, (name, law) in enumerate(zip(system.output_names, self._laws, strict=True)):
            scale = evaluate(stated[name].sd, self._noise_arguments(p, u), np) if name in stated else noise.sigma[name]
            measured[:, v] = law.sample(columns[:, v], spread * scale, rng)
        return measured

    def _noise_arguments(self, p: np.ndarray, u: np.ndarray) -> dict[str, object]:
        """What a formula for the noise may name. A column of deviations keeps its median."""
        system, columns = self.path.system, self.path.observations.by_name()
        values: dict[str, object] = dict(zip(system.variables, self._points(p, u), strict=True))
        medians = {name: np.nanmedian(columns[name]) for name in system.noise_columns}
        return values | medians | {RUN: len(self.findings.curves) - 1}

    @cached_property
    def _laws(self) -> list[NoiseModel]:
        """That of each column, with any parameters of its own as the fit had them."""
        system, observations, laws = self.path.system, self.path.observations, []
        stated, is_relative = (
            {each.output: each for each in system.stated_noise},
            self.findings.noise.kind == "relative",
        )
        for v, name in enumerate(system.output_names):
            pairs = zip(observations.runs, self.findings.curves, strict=True)
            fitted = np.concatenate([np.interp(run.t, curve.t, curve.outputs[:, v]) for run, curve in pairs])
            seen = ~np.isnan(observed := observations.by_name()[name])
            laws.append(noise_model(stated.get(name), is_relative).estimated(fitted[seen], observed[seen]))
        return laws
