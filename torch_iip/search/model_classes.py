"""The classes of model that the data suggest, such as a reaction network or an equation of second order.

Each class is searched on its own, and the score decides between them. A class that goes against what `columns.py` found
pays a penalty, which is -2 log of its prior odds. A latent state gives one class for each way to fix its scale.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..formulas.expression import ONE, ZERO, number, symbol, total
from ..models.candidates import with_steps
from ..models.library import with_library
from ..models.orders import state_name
from ..models.system import System
from ..names import listed
from ..objectives.collocation import CollocationGrid
from ..objectives.samples import Samples
from .columns import Columns
from .options import MODEL_CLASSES, PENALTY
from .prior import Assumptions, Prior
from .starting_networks import quasi_steady_starts
from .starting_points import starting_points


@dataclass(frozen=True)
class ModelClass:
    """A system to search, and what is assumed about its terms.

    Attributes:
        noticed: sentences for the user on what in the data speaks for this class.
        penalty: what all its models pay on top of their own complexity penalty.
        is_fallback: whether it is searched only if the classes before it leave something to explain.
        is_stiff: whether it has a short-lived species, and so needs multiple shooting.
    """

    system: System
    assumed: Assumptions
    noticed: tuple[str, ...] = ()
    penalty: float = 0.0
    is_fallback: bool = False
    is_stiff: bool = False


def model_classes(samples: Samples) -> list[ModelClass]:
    """The classes to search, in order. Where the user gave a basis, nothing is assumed."""
    system = samples.system
    if hidden := latent_states(system):
        anchored = list(itertools.islice(_anchored(samples, hidden), MODEL_CLASSES.max_anchorings))
        return anchored or [ModelClass(system, Assumptions())]
    if system.is_network:
        return [*_networks(ModelClass(system, Assumptions()), samples)]
    if not system.libraries or not (columns := Columns(samples)).names:
        return [ModelClass(system, Assumptions())]
    non_negative = columns.non_negative()
    noticed: tuple[str, ...] = ()
    if non_negative:
        noticed = (f"Never negative, so presumed to be amounts and no angles: {listed(non_negative)}.",)
    plain = ModelClass(system, Assumptions(non_negative), noticed)
    is_blank = all(system.searched) and set(system.known) == {ZERO} and not system.rules and not system.jumps
    if is_blank and len(system.states) == 1 and not system.inputs and columns.turns_back():
        why = "rises and falls, as no first-order equation lets it"
        return [_second_order(plain, samples, why), replace(plain, is_fallback=True)]
    if is_blank and len(system.states) == 1 and system.inputs:
        why = "lags behind its inputs more than a first-order equation lets it"
        return [plain, replace(_second_order(plain, samples, why), penalty=PENALTY.assumption, is_fallback=True)]
    weights = columns.conserved(non_negative) if is_blank else {}
    unconstrained = replace(_with_derivatives(plain, columns), is_fallback=True)
    if not weights:
        return [unconstrained]
    return [*_conserving(plain, samples, weights), replace(unconstrained, penalty=PENALTY.assumption)]


def latent_states(system: System) -> list[str]:
    """The states whose rates are sought, and whose scale no column, other equation or value fixes."""
    if system.is_network:
        return []
    tied = {name for _, formula in system.outputs for name in formula.names}
    tied |= {c.state for c in system.conditions if c.value != ZERO} | {s for j in system.jumps for s, _ in j.changes}
    for state, known in zip(system.states, system.known, strict=True):
        tied |= set(known.names) - {state}
        if known != ZERO and state not in known.names:
            tied.add(state)
    tied |= {state for weights in system.rules.conserved for state in itertools.compress(system.states, weights)}
    searched = itertools.compress(system.states, system.searched)
    return [state for state in searched if state not in tied]


def _anchored(samples: Samples, hidden: list[str]) -> Iterator[ModelClass]:
    """For each term through which the `hidden` states could act on the rest, the class where its coefficient is 1."""
    system, prior = samples.system, Prior(samples.system, samples.count, 1)
    seen = [state for state in system.states if state not in hidden]

    def anchors(place: int) -> list[int]:
        factors = [ONE, *map(symbol, seen)] if len(hidden) == 1 else [ONE]
        hosts, x = np.isin(system.states, seen + hidden[:place]), symbol(hidden[place])
        return [
            index
            for factor in factors
            for index in system.candidates[system.candidates < system.coefficient_count].tolist()
            if system.term(index) in (factor * x, x * factor) and not system.actions[index, ~hosts].any()
        ]

    for chosen in itertools.product(*map(anchors, range(len(hidden)))):
        if (np.count_nonzero(system.actions[list(chosen)], axis=0) > 1).any():
            continue
        known = [
            total([rate, *(system.term(index) * float(system.actions[index, h]) for index in chosen)])
            for h, rate in enumerate(system.known)
        ]
        noticed = tuple(
            f"{state} was not measured, so it is known only up to its scale and its offset, which may hold the other "
            f"states. The scale is that which gives {system.label(index)} the coefficient 1, and the offset is that "
            "which needs the fewest terms."
            for state, index in zip(hidden, chosen, strict=True)
        )
        penalty = prior.penalty(np.array(chosen)) - len(chosen) * math.log(samples.count)
        assumed = Assumptions(latent=tuple(hidden), anchors=chosen)
        yield ModelClass(replace(system, known=tuple(known)), assumed, noticed, penalty, is_fallback=True)


def _with_derivatives(plain: ModelClass, columns: Columns) -> ModelClass:
    """The class in which each state whose derivative is another column has that column as its whole rate."""
    system, assumed = plain.system, plain.assumed
    rates = {}
    if not system.rules:
        equations = zip(system.states, system.known, system.searched, strict=True)
        unknown = {state for state, known, is_searched in equations if is_searched and known == ZERO}
        rates = {x: y for x, y in columns.derivatives() if x in unknown}
    known = tuple(symbol(rates[s]) if s in rates else rate for s, rate in zip(system.states, system.known, strict=True))
    assumed = replace(assumed, complete=tuple(rates), velocities=tuple(rates.values()))
    noticed = (*(f"{y} follows the derivative of {x}." for x, y in rates.items()), *plain.noticed)
    return ModelClass(replace(system, known=known), assumed, noticed)


def _conserving(plain: ModelClass, samples: Samples, weights: dict[str, int]) -> Iterator[ModelClass]:
    """The classes that conserve the sum with these `weights`: reaction networks if they can be, then any terms."""
    system, sums = plain.system, (tuple(float(weights.get(state, 0)) for state in plain.system.states),)
    bare = replace(system, terms=(), effects=(), libraries=(), rules=replace(system.rules, conserved=sums))
    parts = (str(number(weight) * symbol(name)) for name, weight in weights.items())
    noticed = (f"{' + '.join(parts)} stays constant.", *plain.noticed)
    species = system.states + system.inputs
    penalty = 0.0
    if len(plain.assumed.non_negative) == len(system.states) and len(species) <= MODEL_CLASSES.max_species:
        yield from _networks(ModelClass(with_steps(bare, 2), Assumptions(), noticed), samples)
        penalty = PENALTY.assumption
    yield ModelClass(with_library(bare, samples.observations.by_name()), plain.assumed, noticed, penalty)


def _networks(model_class: ModelClass, samples: Samples) -> Iterator[ModelClass]:
    """The class itself, and again as a stiff one if a species looks short-lived."""
    yield model_class
    if model_class.system.preequilibration:
        return
    samples = samples.of_system(model_class.system)
    grid = CollocationGrid(samples, np.ones(len(samples.knots), np.int64))
    u, p = next(starting_points(grid, np.zeros(0, np.int64), samples.series))
    if quasi_steady_starts(grid, u, p):
        yield replace(model_class, is_fallback=True, is_stiff=True)


def _second_order(plain: ModelClass, samples: Samples, why: str) -> ModelClass:
    """The class in which the rate of the only state is a second, hidden state."""
    (x,), system = plain.system.states, plain.system
    rate = state_name(f"{x}'")
    system = replace(system, states=(x, rate), known=(symbol(rate), ZERO), searched=(False, True))
    system = with_library(replace(system, terms=(), libraries=()), samples.observations.by_name())
    noticed = f"{x} {why}, so its rate {rate} is a state too."
    return ModelClass(system, replace(plain.assumed, non_negative=(), velocities=(rate,)), (noticed,))
