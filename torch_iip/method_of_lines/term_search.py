"""The search for the terms of transport and reaction, by fitting solutions of the equations to sparse data.

The fit of the best model so far is linearised in the coefficients of all the candidates. A beam search on that
quadratic proposes sets of terms, the most promising of which are fitted in full, until none is left that could win.

The score is the extended information criterion of Chen and Chen (Biometrika 95, 2008), which charges a set of terms for
how many others there are of its size. A named law is spared that charge. Where the residuals have a pattern, the
deviance counts only as much as that of so many independent values would.
"""

import math
from collections.abc import Generator, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError, NumericalError
from ..homotopy.path import Stage
from ..laws.field_laws import BoundFieldLaw, laws_within
from ..models.system import System
from ..optimize.trust_region import TrustRegion
from .discretisation import Discretisation
from .estimation import FieldEstimator, with_start
from .optimum import FieldOptimum
from .options import TERM_SEARCH
from .problem import FieldProblem
from .refinement import Refinement
from .residuals import is_clear, model_pattern
from .samples import FieldSamples

# The positions, among a system's candidates, of the terms that a model has.
Support = frozenset[int]


@dataclass(frozen=True)
class FoundModel:
    """A set of terms, fitted as the model with all the candidates whose other coefficients are zero.

    Attributes:
        p: the parameters of the searched system.
        deviance, penalty: the two parts of its score.
    """

    support: Support
    optimum: FieldOptimum
    p: np.ndarray
    deviance: float
    penalty: float
    law: BoundFieldLaw | None

    @property
    def score(self) -> float:
        return self.deviance + self.penalty


@dataclass(frozen=True)
class FieldSearchOutcome:
    """The `models` that were fitted, best first, and the final fit of the first in its own form."""

    models: list[FoundModel]
    refinement: Refinement


class TermSearch:
    """Among the candidates of the system that `samples` has written out in full."""

    def __init__(self, samples: FieldSamples, estimator: FieldEstimator, only_laws: bool) -> None:
        self.samples, self.estimator, self.only_laws = samples, estimator, only_laws
        self.system: System = samples.searched
        self.count = len(samples.coefficients)
        self.laws = {
            frozenset(samples.used.tolist().index(each) for each in law.coefficients): law
            for law in laws_within(self.system)
        }
        if only_laws and not self.laws:
            raise InputError(
                "A named law is the whole equation of one field. Write it as u_t = ... or u_tt = ..., with its "
                "conditions, or leave out basis='laws'."
            )
        self._worth = 1.0  # that of one value, as a share of an independent one

    def run(self) -> Generator[Stage, None, FieldSearchOutcome]:
        first = self._first_support()
        optimum, _ = yield from self.estimator.started(self._samples_of(self.system, self._used(first)))
        with np.errstate(all="ignore"):
            optimum = with_start(optimum, from_snapshots=False) or optimum
            problem = optimum.changed(discrete=Discretisation(self.samples, optimum.problem.discrete.mesh))
            starts = [(first, self._whole(first, optimum.parameters))]
        for _ in range(TERM_SEARCH.most_passes):
            with np.errstate(all="ignore"):
                models, refinement = self._with_sound_leader(self._explored(problem, starts))
                following, worth = self._following(problem, refinement), self._worth_under(refinement)
            yield Stage("transport and reaction", problem.noise.kind, 0.0, len(models[0].support), models[0].score)
            if following is None and (worth < 1) == (self._worth < 1):
                break
            problem, self._worth = following or problem, worth
            close = [each for each in models if each.score < models[0].score + TERM_SEARCH.margin]
            starts = [(each.support, each.optimum.parameters) for each in close[: TERM_SEARCH.fitted_in_a_round]]
        return FieldSearchOutcome(models, refinement)

    def _with_sound_leader(self, models: list[FoundModel]) -> tuple[list[FoundModel], Refinement]:
        """Without the leaders that only a coarse mesh can solve, as it can a diffusivity that is somewhere negative."""
        for first, model in enumerate(models[:-1]):
            with suppress(NumericalError):
                return models[first:], self.estimator.finished(self._in_own_form(model))
        return models[-1:], self.estimator.finished(self._in_own_form(models[-1]))

    def _first_support(self) -> Support:
        """The first terms of each equation, which are the commonest, and enough of them to be well-posed."""
        taken: list[int] = []
        for state in range(len(self.system.states)):
            taken += [k for k in range(self.count) if self._equations[k] == state][: TERM_SEARCH.first_terms]
        return frozenset([*taken, *(min(group) for group in self._leading if group.isdisjoint(taken))])

    @cached_property
    def _equations(self) -> list[int]:
        return [int(np.flatnonzero(self.system.actions[index])[0]) for index in self.samples.used[: self.count]]

    @cached_property
    def _leading(self) -> list[set[int]]:
        """For each equation whose order in space its candidates decide, those of that order. It must keep one."""
        system, domain, groups = self.system, self.samples.domain, []
        for state, known in enumerate(system.known):
            field = system.field_of(system.states[state])
            own = [k for k in range(self.count) if self._equations[k] == state]
            orders = {k: domain.order_in(system.term(self.samples.used[k]), field, system.states) for k in own}
            highest = max(orders.values(), default=0)
            if highest > domain.order_in(known, field, system.states) and not domain.is_periodic:
                groups.append({k for k in own if orders[k] == highest})
        return groups

    def _explored(self, problem: FieldProblem, starts: Iterable[tuple[Support, np.ndarray]]) -> list[FoundModel]:
        found = {support: self._fitted(problem, support, [problem.unknowns(p)]) for support, p in starts}
        for _ in range(TERM_SEARCH.most_rounds):
            best = min(filter(None, found.values()), key=lambda each: each.score, default=None)
            if best is None:
                raise NumericalError("The first model of the search cannot be solved. Write out the terms you know.")
            screen = _Screen(best.optimum, self.count)
            promised = {
                each: self._worth * screen.deviance(each) + self._penalty(each) for each in self._proposals(screen)
            }
            is_open = self.only_laws or best.law is None
            limit = math.inf if self.only_laws else best.score + TERM_SEARCH.margin
            fresh = [each for each in sorted(promised, key=promised.__getitem__) if each not in found]
            chosen = [each for each in fresh if promised[each] < limit][: TERM_SEARCH.fitted_in_a_round]
            # Far from the truth the quadratic may misjudge a law, so all are tried unless one leads already.
            chosen += [each for each in fresh if is_open and each in self.laws and each not in chosen]
            if not chosen:
                break
            found |= {each: self._fitted(problem, each, screen.starts(each)) for each in chosen}
        models = sorted(filter(None, found.values()), key=lambda each: each.score)
        models = [each for each in models if each.law or not self.only_laws]
        if not models:
            raise NumericalError("None of the named laws fits with parameters of their own signs. Leave out `basis`.")
        return models

    def _proposals(self, screen: "_Screen") -> set[Support]:
        proposals, beam = set(self.laws), [frozenset[int]()]
        for _ in range(0 if self.only_laws else TERM_SEARCH.most_terms * len(set(self._equations))):
            proposals.update(beam)
            larger = {each | {k} for each in beam for k in range(self.count) if k not in each}
            beam = sorted(larger, key=lambda each: (screen.deviance(each), sorted(each)))[: TERM_SEARCH.beam_width]
        proposals.update(() if self.only_laws else beam)
        return {each for each in proposals if all(group & each for group in self._leading)}

    def _penalty(self, support: Support, is_law: bool | None = None) -> float:
        is_law = support in self.laws if is_law is None else is_law
        for_the_choice = 0.0 if is_law else 2 * math.log(math.comb(self.count, len(support)))
        per_term = math.log(max(self._worth * self.samples.count, math.e**2)) + 2 * math.log(TERM_SEARCH.size_odds)
        return len(support) * per_term + for_the_choice

    def _fitted(self, problem: FieldProblem, support: Support, starts: Iterable[np.ndarray]) -> FoundModel | None:
        """From the first of the `starts` at which the model has a value."""
        held = np.isin(np.arange(len(problem.space)), sorted(set(range(self.count)) - support))
        rough = TrustRegion(problem.objective, tolerance=TERM_SEARCH.tolerance, max_steps=TERM_SEARCH.most_steps)
        optimum = next(filter(None, (FieldOptimum.near(problem, start, held, rough) for start in starts)), None)
        if optimum is None:
            return None
        p = np.zeros(self.system.parameter_count)
        p[self.samples.used] = optimum.parameters
        law = self.laws.get(support)
        if law and law.parameters(p) is None:
            law = None
        return FoundModel(
            support, optimum, p, self._worth * optimum.end.deviance, self._penalty(support, bool(law)), law
        )

    def _in_own_form(self, model: FoundModel) -> FieldOptimum:
        """Without the other candidates, and under its own names if it is a law."""
        system, used = self.system, self._used(model.support)
        parameters = model.p[used]
        if model.law and (named := model.law.parameters(model.p)) is not None:
            system, used, parameters = model.law.multiplied, np.arange(len(named)), named
        mesh = model.optimum.problem.discrete.mesh
        problem = model.optimum.changed(discrete=Discretisation(self._samples_of(system, used), mesh))
        if optimum := FieldOptimum.near(problem, problem.unknowns(parameters)):
            return optimum
        raise NumericalError("The best model of the search cannot be solved on its own. Write out its terms.")

    def _following(self, problem: FieldProblem, refinement: Refinement) -> FieldProblem | None:
        """That of another pass, if the final fit needed other noise or profiles, or if the mesh spoilt this one."""
        final, coarse = refinement.fine, refinement.adequate_mesh
        is_alike = (
            problem.profile_kinds == final.problem.profile_kinds
            and problem.noise.relative == final.problem.noise.relative
        )
        is_alike &= np.array_equal(problem.weights < 0.5, final.problem.weights < 0.5)
        is_fine_enough = problem.discrete.mesh.cells >= coarse.cells
        if is_alike and is_fine_enough:
            return None
        return final.changed(discrete=Discretisation(self.samples, coarse))

    def _worth_under(self, refinement: Refinement) -> float:
        pattern = model_pattern(refinement)
        return min(pattern.freedom / refinement.fine.freedom, 1.0) if pattern and is_clear(pattern) else 1.0

    def _used(self, support: Support) -> np.ndarray:
        return np.concatenate([self.samples.used[sorted(support)], self.samples.used[self.count :]])

    def _whole(self, support: Support, parameters: np.ndarray) -> np.ndarray:
        """The parameters of the model with all the candidates, from those of one that has only some."""
        whole = np.zeros(len(self.samples.used))
        whole[[*sorted(support), *range(self.count, len(whole))]] = parameters
        return whole

    def _samples_of(self, system: System, used: np.ndarray) -> FieldSamples:
        return FieldSamples(system, used, self.samples.observations, self.samples.interpolation)


class _Screen:
    """The fit of any set of the first `count` unknowns, linearised at an `optimum`. The others are always fitted."""

    def __init__(self, optimum: FieldOptimum, count: int) -> None:
        self._optimum, self._count, end = optimum, count, optimum.end
        lengths = np.linalg.norm(end.jacobian, axis=0).clip(1e-300)
        jacobian, self._scale = end.jacobian / lengths, end.units / lengths
        columns = np.column_stack(
            [jacobian[:, :count], jacobian[:, :count] @ (end.p / self._scale)[:count] - end.residuals]
        )
        self._others = np.linalg.lstsq(jacobian[:, count:], columns, TERM_SEARCH.rank_tolerance)[0]
        self._triangle = np.linalg.qr(columns - jacobian[:, count:] @ self._others).R
        self._squares = float(end.residuals @ end.residuals)
        self._known: dict[Support, tuple[np.ndarray, float]] = {}

    def deviance(self, support: Support) -> float:
        squares, optimum = self._solved(support)[1], self._optimum
        if optimum.knows_noise:
            return optimum.end.deviance + squares - self._squares
        return optimum.end.deviance + len(optimum.residuals) * math.log(max(squares / self._squares, 1e-12))

    def starts(self, support: Support) -> list[np.ndarray]:
        """The unknowns of the linearised fit; the present ones less the other terms; the first with fresh profiles."""
        coefficients, space, count = self._solved(support)[0], self._optimum.problem.space, self._count
        present, problem = self._optimum.end.p, self._optimum.problem
        linear = np.concatenate([coefficients, self._others[:, -1] - self._others[:, :-1] @ coefficients]) * self._scale
        linear[count:] += present[count:]
        is_kept = np.isin(np.arange(len(present)), [*support, *range(count, len(present))])
        # A descent keeps the sign of a parameter, and cannot leave zero if that is its bound.
        fallback = np.where(space.signed | (present != 0), present, TERM_SEARCH.first_share * space.size)
        linear = np.where(space.signed | (linear * fallback > 0), linear, fallback)
        return [linear * is_kept, fallback * is_kept, problem.guessed(linear[: problem.parameter_count]) * is_kept]

    def _solved(self, support: Support) -> tuple[np.ndarray, float]:
        if support not in self._known:
            own, coefficients = sorted(support), np.zeros(self._count)
            coefficients[own] = np.linalg.lstsq(self._triangle[:, own], self._triangle[:, -1])[0]
            misses = self._triangle[:, :-1] @ coefficients - self._triangle[:, -1]
            self._known[support] = coefficients, float(misses @ misses)
        return self._known[support]
