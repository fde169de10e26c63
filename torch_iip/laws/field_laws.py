"""The named laws of a field, each of which is a set of candidate terms under its usual parameters."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from ..formulas.expression import ZERO, Expr, evaluate, substitute, symbol
from ..formulas.parser import parse_formula, whole
from ..models.field_terms import in_names
from ..models.parts import Constant
from ..models.system import System
from ..names import unused
from .multiplied import multiplied_out

_COEFFICIENTS = "abc"


@dataclass(frozen=True)
class FieldLaw:
    """An entry of `field_laws.toml`, which explains the attributes."""

    name: str
    source: str
    equation: str
    terms: Sequence[str]
    parameters: Mapping[str, str]
    signed: Sequence[str] = ()
    derived: Mapping[str, str] = field(default_factory=dict)


@cache
def field_laws() -> tuple[FieldLaw, ...]:
    entries = tomllib.loads(Path(__file__).with_name("field_laws.toml").read_text(encoding="utf-8"))
    return tuple(FieldLaw(**entry) for entry in entries["law"])


@dataclass(frozen=True)
class BoundFieldLaw:
    """A law in the names of one searched system.

    Attributes:
        system: that system with the law as its equation. The law's parameters come before any others.
        coefficients: the indices of the law's terms among the parameters of the searched system.
        others: those of its named parameters.
        derived: the formulas of the values that follow from the law's parameters.
    """

    law: FieldLaw
    system: System
    coefficients: tuple[int, ...]
    others: tuple[int, ...]
    derived: tuple[tuple[str, Expr], ...]

    @cached_property
    def multiplied(self) -> System:
        """The same with its brackets multiplied out, so that its terms are those of the search."""
        return multiplied_out(self.system)

    def parameters(self, p: np.ndarray) -> np.ndarray | None:
        """Those of `system` from those of the searched one, or None if they have signs that the law rules out."""
        coefficients = dict(zip(_COEFFICIENTS, p[list(self.coefficients)], strict=False))
        with np.errstate(all="ignore"):
            own = [evaluate(parse_formula(whole(text)), coefficients, np) for text in self.law.parameters.values()]
        is_signed = np.isin(list(self.law.parameters), self.law.signed)
        if not (np.isfinite(own) & (is_signed | (np.array(own) > 0))).all():
            return None
        return np.concatenate([own, p[list(self.others)]])


def laws_within(system: System) -> Iterator[BoundFieldLaw]:
    """Those whose terms a search of `system` has among its candidates, if it leaves its one equation wholly open."""
    assert system.domain is not None
    if len(system.fields) > 1 or system.known[-1] != ZERO:
        return
    name, domain = system.fields[0], system.domain
    offered = {system.term(index): int(index) for index in system.candidates}
    taken = [*system.variables, *system.output_names, *system.spatial_names, *(each.name for each in system.reports)]
    taken += [each.partition("[")[0] for each in system.constant_names]
    for law in field_laws():
        left, right = law.equation.split(" = ")
        terms = [in_names(term, domain, name) for term in law.terms]
        if left.replace("u", name, 1) != system.rate_name(name) or not set(terms) <= set(offered):
            continue
        names = {each: unused(each, taken) for each in law.parameters}
        own = {old: symbol(new) for old, new in names.items()}
        constants = (Constant(new) if old in law.signed else Constant(new, lower=0.0) for old, new in names.items())
        written = replace(
            system,
            terms=(),
            effects=(),
            searched=(False,) * len(system.states),
            known=(*system.known[:-1], in_names(right, domain, name, own)),
            constants=(*constants, *system.constants),
        )
        derived = tuple((key, substitute(parse_formula(whole(text)), own)) for key, text in law.derived.items())
        others = tuple(range(system.coefficient_count, system.parameter_count))
        yield BoundFieldLaw(law, written, tuple(offered[term] for term in terms), others, derived)
