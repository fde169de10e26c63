"""A model with numbers in it as SBML: a species with a rate rule for each state, and an event for each jump."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import libsbml
import numpy as np

from ..formulas.expression import COMPARISONS, Expr, in_run, number, substitute, symbol, total
from ..integrate.forcing import Forcing
from ..integrate.timeline import Timeline
from ..models.parts import NEVER
from ..models.system import System

_INFIX = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "^"}
_INFIX |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_SPELT = {
    "neg": "(-{0})",
    "log": "ln({0})",
    "sign": "piecewise(1, {0} > 0, -1, {0} < 0, 0)",
    "step": "piecewise(1, {0} >= 0, 0)",
    "min": "piecewise({0}, {0} <= {1}, {1})",
    "max": "piecewise({0}, {0} >= {1}, {1})",
}
# What libSBML's parser would take for something else, in any case.
_WORDS = {"time", "avogadro", "pi", "exponentiale", "true", "false", "inf", "infinity", "nan", "notanumber", "space"}


def document(system: System, p: np.ndarray, start: np.ndarray, first_time: float, forcing: Forcing) -> str:
    """The run of `forcing`, from the state `start` (U,). SBML's time is zero at `first_time`."""
    return _Writer(system, p, first_time, forcing).text(start)


class _Writer:
    def __init__(self, system: System, p: np.ndarray, first_time: float, forcing: Forcing) -> None:
        self.system, self.first_time, self.forcing = system, first_time, forcing
        self.m, self.parameters = system.coefficients(p), system.split(p)[1]
        self.document = libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel("model")
        self.outputs = {name: formula for name, formula in system.outputs if formula != symbol(name)}
        names = (*system.states, *system.inputs, *system.constant_names)
        identifiers = _identifiers([*names, *self.outputs])
        self.ids, self.output_ids = dict(zip(names, identifiers, strict=False)), identifiers[len(names) :]
        self.ids["t"] = f"(time + {first_time!r})" if first_time else "time"

    def text(self, start: np.ndarray) -> str:
        system, model = self.system, self.model
        _set(model.createCompartment(), Id="space", Size=1.0, Constant=True, SpatialDimensions=3)
        for h, (state, value) in enumerate(zip(system.states, start.tolist(), strict=True)):
            _set(
                model.createSpecies(), Id=self.ids[state], Name=state, Compartment="space", InitialConcentration=value,
                HasOnlySubstanceUnits=False, BoundaryCondition=False, Constant=False,
            )  # fmt: skip
            found = [number(self.m[j, h]) * system.terms[j] for j in np.flatnonzero(self.m[:, h])]
            self._rule(model.createRateRule(), self.ids[state], self._written(total([system.known[h], *found])))
        for name, value in zip(system.constant_names, self.parameters.tolist(), strict=True):
            _set(model.createParameter(), Id=self.ids[name], Name=name, Value=value, Constant=True)
        varying = [(self.ids[name], name, self._input(index)) for index, name in enumerate(system.inputs)]
        varying += zip(self.output_ids, self.outputs, map(self._written, self.outputs.values()), strict=True)
        for identifier, name, formula in varying:
            _set(model.createParameter(), Id=identifier, Name=name, Constant=False)
            self._rule(model.createAssignmentRule(), identifier, formula)
        self._events()
        return str(libsbml.writeSBMLToString(self.document))

    def _events(self) -> None:
        system = self.system
        events = [
            e for e in Timeline(system).events(self.parameters, self.forcing) if self.first_time <= e.time < NEVER
        ]
        for index, event in enumerate(events):
            made = _set(self.model.createEvent(), UseValuesFromTriggerTime=False)
            _set(
                made.createTrigger(),
                InitialValue=False,
                Persistent=True,
                Math=_parsed(f"time > {event.time - self.first_time!r}"),
            )
            _set(made.createPriority(), Math=_parsed(str(len(events) - index)))
            row = event.data[len(event.data) - len(system.dose_columns) :]
            doses = dict(zip(system.dose_columns, map(number, row), strict=True))
            for state, amount in system.jumps[event.index].changes:
                self._rule(
                    made.createEventAssignment(),
                    self.ids[state],
                    self._written(symbol(state) + substitute(amount, doses)),
                )

    def _input(self, index: int) -> str:
        """One input as a piecewise polynomial in the time."""
        breaks, cubics = self.forcing.pieces
        origins, parts = (np.append(breaks[:1], breaks) - self.first_time).tolist() or [0.0], []
        for piece, (origin, powers) in enumerate(zip(origins, cubics[:, index].tolist(), strict=True)):
            parts.append(
                " + ".join(
                    f"{c!r}*(time - {origin!r})^{n}" if n else repr(c) for n, c in enumerate(powers) if c or not n
                )
            )
            if piece + 1 < len(origins):
                parts.append(f"time < {origins[piece + 1]!r}")
        return f"piecewise({', '.join(parts)})" if len(parts) > 1 else parts[0]

    def _rule(self, element: Any, variable: str, formula: str) -> None:
        _set(element, Variable=variable, Math=_parsed(formula))

    def _written(self, expr: Expr, as_test: bool = False) -> str:
        if expr.op == "pick":
            return self._written(in_run(expr, self.forcing.run), as_test)
        if expr.op == "where":
            return "piecewise({1}, {0}, {2})".format(
                self._written(expr.args[0], True), *map(self._written, expr.args[1:])
            )
        args = [self._written(arg) for arg in expr.args]
        if expr.op in ("name", "number"):
            text = self.ids[expr.value] if expr.op == "name" else f"({expr.value!r})"
        elif expr.op in _INFIX:
            text = f"({args[0]} {_INFIX[expr.op]} {args[1]})"
        else:
            text = _SPELT.get(expr.op, expr.op + "({0})").format(*args)
        if expr.op in COMPARISONS:
            return text if as_test else f"piecewise(1, {text}, 0)"
        return f"{text} != 0" if as_test else text


def _identifiers(names: Iterable[str]) -> list[str]:
    """Distinct SBML identifiers in ASCII, with each Greek letter spelt out."""

    def spelt(match: re.Match[str]) -> str:
        words = unicodedata.name(match[0], "").lower().replace("lamda", "lambda").split()
        return words[-1] if words[:1] == ["greek"] else "_"

    identifiers: dict[str, None] = {}
    for name in names:
        identifier = re.sub(r"[^A-Za-z0-9_]", spelt, name.removesuffix("]"))
        while identifier in identifiers or identifier.lower() in (*_WORDS, "model"):
            identifier += "_"
        identifiers[identifier] = None
    return [*identifiers]


def _parsed(formula: str) -> Any:
    node = libsbml.parseL3Formula(formula)
    assert node is not None, libsbml.getLastParseL3Error()
    return node


def _set(element: Any, **attributes: Any) -> Any:
    for name, value in attributes.items():
        getattr(element, f"set{name}")(value)
    return element
