"""Growing the library: the parametric terms that would serve the best model become candidates.

`rate_basis.py` reduces the fit to a regression for each rate, and `screening.py` finds the best few parametric terms
for each by variable projection. This module adds them to the system, and proposes the models that use them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..formulas.expression import Expr
from ..models.candidates import directions, with_terms
from ..models.system import System
from ..objectives.samples import Samples
from .beam import Beam
from .moves import Search
from .prior import Prior, TermGroup
from .rate_basis import RateBasis
from .screening import RateRegression, TermTrial, alignment
from .surrogate import Proposal


class _Addition(NamedTuple):
    """A trial for one rate, and its new `term` as the enlarged system writes it."""

    rate: RateRegression
    trial: TermTrial
    term: Expr

    @property
    def score_change(self) -> float:
        return self.trial.score - self.rate.score


def with_parametric_terms(search: Search, beam: Beam) -> tuple[Search, list[Proposal]] | None:
    """A search with more candidates, and its most promising models. None if no parametric term comes close."""
    basis = RateBasis(search, beam)
    if not basis.parametric:
        return None
    system, observations = search.samples.system, search.samples.observations
    groups: list[TermGroup] = []
    additions: list[_Addition] = []
    best_of_each_rate: list[_Addition] = []
    for rate in _open_rates(basis):
        for rank, trial in enumerate(rate.best_trials()):
            term = trial.term.started(trial.values, {*system.variables, *observations.names})
            products = {term.times(factor): factor for factor in basis.factors[trial.term]}
            products = {product: factor for product, factor in products.items() if product not in system.terms}
            system = with_terms(replace(system, constants=system.constants + term.constants), [*products])
            groups.append(TermGroup(term, products, search.prior.parametric_penalty(term.formula, len(trial.values))))
            additions.append(_Addition(rate, trial, term.times(trial.factor)))
            if rank == 0:
                best_of_each_rate.append(additions[-1])
    if not additions:
        return None
    samples = Samples(system, observations, search.samples.interpolation)
    prior, start = search.prior.widened(system, tuple(groups)), beam.widened(samples).best.p

    proposals = []
    gaining = [addition for addition in best_of_each_rate if addition.score_change < 0]
    if len(gaining) > 1:
        proposals.append(_proposal(prior, start, gaining))
    for addition in sorted(additions, key=lambda addition: addition.score_change):
        proposals.append(_proposal(prior, start, [addition]))
    return Search(samples, prior, _enlarged(search.candidates, search.samples.system, prior)), proposals


def _open_rates(basis: RateBasis) -> list[RateRegression]:
    """The regression of each rate that may get a parametric term. An equation with a library of its own may not."""
    system = basis.search.samples.system
    restricted = [system.states.index(state) for state, _ in system.rules.libraries]
    allowed = [np.array(changes) for changes in directions(system) if not np.take(changes, restricted).any()]
    rates = [RateRegression.of(basis, changes) for changes in allowed]
    return [rate for rate in rates if rate is not None]


def _proposal(prior: Prior, start: np.ndarray, additions: Sequence[_Addition]) -> Proposal:
    """The parameters `start`, with the rate of each addition replaced by that of its trial."""
    system, p = prior.system, start.copy()
    coefficients = prior.candidates[prior.candidates < system.coefficient_count]
    for rate, trial, term in additions:
        p[rate.pool] = trial.others
        places = np.array([index for index in coefficients if system.term(index) == term], np.int64)
        p[places] += trial.weight * alignment(system.actions[places], rate.changes)
    return p, prior.free(prior.support(np.flatnonzero(p)))


def _enlarged(candidates: np.ndarray, old: System, prior: Prior) -> np.ndarray:
    """The `candidates` of `old` in the system of `prior`, and its new ones in the equations that they search."""
    system = prior.system
    added = system.coefficient_count - old.coefficient_count
    kept = np.where(candidates < old.coefficient_count, candidates, candidates + added)
    closed = ~system.actions[kept[kept < system.coefficient_count]].any(0)
    new = prior.candidates[(prior.candidates >= old.coefficient_count) & (prior.candidates < system.coefficient_count)]
    return np.union1d(kept, new[~system.actions[new][:, closed].any(1)])
