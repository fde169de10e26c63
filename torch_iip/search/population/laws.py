"""One law for runs that differ: the leading laws of a search, each fitted as a population.

Every parameter starts out varying, and keeps its variance only if that pays for itself.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...formulas.expression import symbol
from ...laws.binding import BoundLaw
from ...meter import is_spent, metered
from ...models.system import System
from ...names import unused
from ...objectives.data_misfit import JointEstimate
from ...population.forms import independent_effect, substituted, with_effects, with_first_values
from ..contenders import Contender
from ..named_laws import system_of
from .models import PopulationFitter, ScoredPopulation
from .options import SEARCH


def population_laws(
    fitter: PopulationFitter, named: Sequence[Contender], searched: System, front: Sequence[JointEstimate]
) -> list[ScoredPopulation]:
    """From the `named` laws and the Pareto `front` of the system that was `searched`. The best comes first."""
    models = []
    with metered(SEARCH.budget * fitter.effort):
        for system, values, penalty, law in (*_named(fitter, named), *_found(fitter, searched, front)):
            if is_spent():
                break
            try:
                system = _all_varying(fitter, system, law)
            except InputError:  # the runs have no start in common, so they are no replicates
                continue
            if optimum := fitter.from_seeds(system, [values]):
                models.append(ScoredPopulation.competing(optimum, penalty, law.name if law else None, law))
    return fitter.leaders(models)


def has_varying_parameter(model: ScoredPopulation) -> bool:
    """Whether more than the first values differ between the runs."""
    acting = {name for formula in replace(model.system, conditions=()).formulas for name in formula.names}
    return any(effect.parameter in acting for effect in model.system.population.effects)


_Form = tuple[System, dict[str, float], float, BoundLaw | None]


def _named(fitter: PopulationFitter, named: Sequence[Contender]) -> Iterator[_Form]:
    """Each law in its plain form, from the values of its best variant."""
    seen: set[tuple[str, ...]] = set()
    for contender in sorted(named, key=lambda each: each.score):
        if contender.law is None or contender.law.extra:
            continue
        law = replace(contender.law, per_run=None)
        if (key := (law.name, *law.names.values())) in seen or len(seen) == SEARCH.laws:
            continue
        seen.add(key)
        families: dict[str, list[float]] = {}
        for name, value in zip(contender.shooting.system.constant_names, contender.parameters, strict=True):
            families.setdefault(name.partition("[")[0], []).append(value)
        values = {name: float(np.median(each)) for name, each in families.items()}
        first_states = contender.end.p[contender.shooting.parameter_count :]
        for index, state in enumerate(contender.shooting.system.states):
            if len(own := first_states[np.argwhere(contender.shooting.open)[:, 1] == index]):
                values.setdefault(f"{state}0", float(np.median(own)))
        yield system_of(law, fitter.samples), values, law.law.penalty, law


def _found(fitter: PopulationFitter, searched: System, front: Sequence[JointEstimate]) -> Iterator[_Form]:
    """The smallest models, with a name for each coefficient. A term pays for being one of many candidates."""
    if searched.states != fitter.samples.system.states or searched.has_externals:
        return
    firsts = [np.median([values[0] for _, values in series if len(values)]) for series in fitter.samples.series]
    first_values = {f"{state}0": float(value) for state, value in zip(searched.states, firsts, strict=True)}
    moving = (fit for fit in front if np.abs(searched.coefficients(fit.p)).sum(0).all())
    for fit in sorted(moving, key=lambda each: len(each.free))[: SEARCH.found_models]:
        used = searched.used(fit.p)
        system = searched.written_out(used)
        acting = {name for formula in system.formulas for name in formula.names}
        kept = [(each, value) for each, value in zip(system.constants, fit.p[used], strict=True) if each.name in acting]
        names = {each.name: unused(f"c{i}", searched.variables) for i, (each, _) in enumerate(kept, 1)}
        system = substituted(system, {old: symbol(new) for old, new in names.items()})
        constants = tuple(replace(each, name=names[each.name]) for each, _ in kept)
        values = {names[each.name]: float(value) for each, value in kept} | first_values
        penalty = 2 * math.log(len(searched.candidates)) * len(kept)
        yield replace(system, constants=constants, libraries=()), values, penalty, None


def _all_varying(fitter: PopulationFitter, system: System, law: BoundLaw | None) -> System:
    """A position on the scale of a column varies normally, since its zero is arbitrary."""
    for name in system.constant_names:
        effects, is_normal = system.population.effects, law is not None and law.is_signed(name)
        system = with_effects(system, (*effects, independent_effect(name, is_normal, effects)))
    return with_first_values(fitter.samples.of_system(system))
