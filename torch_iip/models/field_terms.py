"""The terms of transport and reaction that a search may add to the written equation of a field."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from ..formulas.expression import ONE, Expr, substitute, symbol
from ..formulas.parser import parse_formula, whole
from .basis import monomials
from .domain import Domain, rate_state
from .expansion import bare_terms
from .parts import NO_RULES, Effect
from .system import System

# Diffusion, growth, crowding and advection come first, since a search begins with those.
_OWN_TERMS = ("u_xx", "u", "u**2", "u_x", "(u*u_x)_x", "u*u_x", "1", "u**3")
_WAVE_TERMS = ("u_xx", "u_t", "u", "u_x", "u**2", "u**3", "1")
# That of another field v, which is chemotaxis.
_CROSS_TERM = "(u*v_x)_x"
# The cubic of most reactions between two fields, such as the Brusselator's.
_MAX_DEGREE = 3


def in_names(text: str, domain: Domain, field: str, others: Mapping[str, Expr] | None = None) -> Expr:
    """A formula in u and x, as one in this field and the domain's coordinate. It replaces the `others` too."""
    names = {f"u_{'x' * order}".rstrip("_"): symbol(domain.derivative_name(field, order)) for order in range(3)}
    formula = _in_coordinate(parse_formula(whole(text), coordinate="x"), domain.coordinate)
    return substitute(formula, names | {"u_t": symbol(rate_state(field))} | dict(others or {}))


def _in_coordinate(formula: Expr, coordinate: str) -> Expr:
    args = tuple(_in_coordinate(arg, coordinate) for arg in formula.args)
    return replace(formula, args=args, value=coordinate if formula.op == "partial" else formula.value)


def with_field_terms(system: System, basis: Sequence[Expr] | None) -> System:
    """With the candidates of each equation that has '...': its own list, or else the `basis`, or else the usual ones.

    A term that the equation has already is not offered again.
    """
    assert system.domain is not None
    libraries, terms, effects = dict(system.rules.libraries), [], []
    for index, state in enumerate(system.states):
        if not system.searched[index]:
            continue
        field, known = system.field_of(state), bare_terms(system.known[index], system.constant_names)
        offered = libraries.get(state) or basis or _usual_terms(system, system.domain, field)
        changes = tuple(float(other == state) for other in system.states)
        for term in (each for each in dict.fromkeys(offered) if each not in known):
            terms.append(term)
            effects.append(Effect(changes, positive=term == symbol(system.domain.derivative_name(field, 2))))
    return replace(system, terms=tuple(terms), effects=tuple(effects), rules=NO_RULES)


def _usual_terms(system: System, domain: Domain, field: str) -> Iterator[Expr]:
    """Beside a field that has boundary conditions, one that has none stays where it is."""
    bounded = {each.field for each in domain.conditions}
    moves = field in bounded or not bounded
    for text in _WAVE_TERMS if rate_state(field) in system.states else _OWN_TERMS:
        if moves or "_x" not in text:
            yield in_names(text, domain, field)
    for other in (each for each in system.fields if each != field and moves):
        yield in_names(_CROSS_TERM, domain, field, {"v_x": symbol(domain.derivative_name(other, 1))})
    for degree in range(1, _MAX_DEGREE + 1 if len(system.fields) <= 2 else _MAX_DEGREE):
        yield from (term for term in monomials(system.fields, degree) if term != ONE)
