"""The method of lines: a partial differential equation as a `System` of ordinary ones, by finite volumes.

Each node has the control volume between the midpoints of its two cells, which are its faces. At a node, the derivative
of a formula is the difference of its values on the two faces over that volume. On a face it is the difference between
the two nodes, and a field there is their mean. So what leaves one volume enters the next, however the flux is written.
The scheme is of second order.

A node on a boundary has half a volume, whose outer face takes the derivative that the boundary condition gives. If that
gives the value instead, the node is no state. A power of the coordinate is averaged over the volume, which makes the
volumes of rings and shells exact, and so is a jump in space.

References:
    Hundsdorfer and Verwer, Numerical Solution of Time-Dependent Advection-Diffusion-Reaction Equations, 2003, I.4.
    Patankar, Numerical Heat Transfer and Fluid Flow, 1980, chapter 4.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from ..formulas.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    derivative,
    number,
    replace_nodes,
    substitute,
    symbol,
    total,
)
from ..formulas.switches import softened
from ..integrate.experiment import CompiledSystem
from ..models.domain import MEASURED, Domain, End, rate_state
from ..models.system import System
from .mesh import Mesh
from .samples import FieldSamples, edge_input

# Half the length over which a jump in space is averaged. No identifier can clash with it.
HALF_WIDTH = symbol("half width")


class Discretisation:
    """The system of `samples`, which has no candidate terms, on a `mesh`.

    Attributes:
        nodal: for each state of that system, its value at each node. That is a state of `system`, or a formula.
        system: the ordinary differential equations. Its states have names like u(x=0.25).
        owners, places: (S,) the field and the node of each of those states.
    """

    def __init__(self, samples: FieldSamples, mesh: Mesh) -> None:
        self.samples, self.mesh, written = samples, mesh, samples.system
        scheme = _FiniteVolumes(samples, mesh)
        self.nodal = [[scheme.at_node(symbol(state), i) for i in range(len(mesh.nodes))] for state in written.states]
        unknown = [(h, i) for h, state in enumerate(written.states) for i in scheme.free_nodes(state)]
        rates = [scheme.prepared(rate) for rate in written.known]
        self.owners, self.places = np.array(unknown).T
        self.system = System(
            states=tuple(self.nodal[h][i].value for h, i in unknown),
            terms=(),
            known=tuple(scheme.at_node(rates[h], i) for h, i in unknown),
            searched=(False,) * len(unknown),
            outputs=(),
            inputs=samples.input_names,
            constants=written.constants,
            preequilibration=written.preequilibration,
        )

    @property
    def period(self) -> float | None:
        return float(np.ptp(self.mesh.nodes)) if self.samples.domain.is_periodic else None

    @cached_property
    def compiled(self) -> CompiledSystem:
        return CompiledSystem(self.system)


def averaged(formula: Expr, coordinate: str) -> Expr:
    """`formula` with each jump in space replaced by its mean over twice `HALF_WIDTH`."""
    return softened(formula, {coordinate: HALF_WIDTH}, {coordinate}, by_ramp=True)


def moved(mesh: Mesh, domain: Domain, x: Expr, shares: Callable[[End], Expr]) -> Expr:
    """The true place of the nominal `x`, which moves by these `shares` with the ends that are parameters."""
    for end in End:
        if domain.ends[end].op != "number":
            x = x + shares(end) * (domain.ends[end] - float(mesh.nodes[-1 if end else 0]))
    return x


def true_places(mesh: Mesh, domain: Domain, nominal: np.ndarray) -> list[Expr]:
    def true_place(x: float) -> Expr:
        return moved(mesh, domain, number(x), lambda end: number(float(mesh.shares(np.array(x), end))))

    return [true_place(x) for x in nominal.tolist()]


class _FiniteVolumes:
    """Formulas in the fields as formulas in their nodal values. Face i lies between the nodes i and i + 1."""

    def __init__(self, samples: FieldSamples, mesh: Mesh) -> None:
        self.samples, self.mesh, self.domain, self.states = samples, mesh, samples.domain, samples.system.states
        self.derivatives = self.domain.derivatives(self.states)
        self.spatial = {*self.derivatives, *self.domain.profiles, self.domain.coordinate, HALF_WIDTH.value}
        self.x, self.faces = (true_places(mesh, self.domain, each) for each in (mesh.nodes, mesh.faces))
        self.ends = {} if self.domain.is_periodic else {0: End.LEFT, mesh.cells: End.RIGHT}
        self.labels = labels_of(mesh.nodes)
        self.given: dict[tuple[End, Expr], Expr] = {}
        for each in self.domain.conditions:
            value = symbol(edge_input(self.domain, each)) if each.value == MEASURED else each.value
            self.given[each.end, self._derivative(each.field, each.order)] = value
            if not each.order:
                self.given[each.end, symbol(rate_state(each.field))] = derivative(value, "t")
        self._at_nodes: dict[tuple[Expr, int], Expr] = {}
        self._on_faces: dict[tuple[Expr, int], Expr] = {}

    def free_nodes(self, state: str) -> list[int]:
        nodes = range(self.mesh.cells + (not self.domain.is_periodic))
        return [i for i in nodes if (self.ends.get(i), symbol(state)) not in self.given]

    def prepared(self, rate: Expr) -> Expr:
        """With every derivative as a node, and every jump averaged."""
        rate = substitute(rate, {name: self._derivative(*each) for name, each in self.derivatives.items()})
        return averaged(self._kept_parabolic(rate), self.domain.coordinate)

    def at_node(self, formula: Expr, i: int) -> Expr:
        if self.spatial.isdisjoint(formula.names):
            return formula
        if self.domain.is_periodic:
            i %= self.mesh.cells
        if (formula, i) not in self._at_nodes:
            self._at_nodes[formula, i] = self._in_volume(formula, i)
        return self._at_nodes[formula, i]

    def _in_volume(self, formula: Expr, i: int) -> Expr:
        end, (low, high), x = self.ends.get(i), self.faces[i : i + 2], symbol(self.domain.coordinate)
        if self.domain.is_periodic and i == 0:
            low = self.faces[-2] - (self.x[-1] - self.x[0])
        # An odd derivative is left to the balance of the half volume, which conserves what it carries.
        if end is not None and (end, formula) in self.given and _depth(formula) % 2 == 0:
            return self._at_end(self.given[end, formula], end)
        if formula.op == "partial":
            inner = formula.args[0]
            left = self._at_end(inner, End.LEFT) if end is End.LEFT else self._on_face(inner, i - 1)
            right = self._at_end(inner, End.RIGHT) if end is End.RIGHT else self._on_face(inner, i)
            return (right - left) * (ONE / (high - low))
        if formula.op == "pow" and formula.args[0] == x and formula.args[1].op == "number":
            power = formula.args[1].value
            if power.is_integer():
                size = int(abs(power))
                mean = total([low ** (size - k) * high**k for k in range(size + 1)]) / (size + 1)
                return mean if power > 0 else ONE / mean
        if formula.op != "name":
            return formula.rebuilt([self.at_node(arg, i) for arg in formula.args])
        if formula.value in self.states:
            return symbol(f"{formula.value}({x}={self.labels[i]})")
        return self._geometric(formula, low, high, self.mesh.nodes[i])

    def _on_face(self, formula: Expr, i: int) -> Expr:
        if self.spatial.isdisjoint(formula.names):
            return formula
        i %= self.mesh.cells
        if (formula, i) not in self._on_faces:
            low, high = self.x[i : i + 2]
            if formula.op == "partial":
                value = (self.at_node(formula.args[0], i + 1) - self.at_node(formula.args[0], i)) * (ONE / (high - low))
            elif formula.op != "name":
                value = formula.rebuilt([self._on_face(arg, i) for arg in formula.args])
            elif formula.value in self.states:
                value = (self.at_node(formula, i) + self.at_node(formula, i + 1)) * 0.5
            else:
                value = self._geometric(formula, low, high, self.mesh.nodes[i : i + 2].mean())
            self._on_faces[formula, i] = value
        return self._on_faces[formula, i]

    def _at_end(self, formula: Expr, end: End) -> Expr:
        formula = self.domain.expanded(formula, self.states)
        return substitute(formula, {name: self._name_at(name, end) for name in formula.names if name in self.spatial})

    def _name_at(self, name: str, end: End) -> Expr:
        node, inward = (self.mesh.cells, -1) if end else (0, 1)
        if name not in self.derivatives:
            return self._geometric(symbol(name), self.x[node], self.x[node], self.mesh.nodes[node])
        field, order = self.derivatives[name]
        formula = self._derivative(field, order)
        if (end, formula) in self.given:
            return self._at_end(self.given[end, formula], end)
        if order % 2 == 0:
            return self.at_node(formula, node)
        # An odd derivative is known on the faces, and the nearest two give it here to second order.
        near, far = (self._on_face(formula, min(node + k * inward, node + (k + 1) * inward)) for k in (0, 1))
        first, second = (self.x[node + k * inward] - self.x[node] for k in (1, 2))
        return near + (near - far) * (first / second)

    def _geometric(self, name: Expr, low: Expr, high: Expr, nominal: float) -> Expr:
        """The coordinate, the half width or a profile, over the stretch from `low` to `high`."""
        if name == HALF_WIDTH:
            return (high - low) * 0.5
        if name.value == self.domain.coordinate:
            return (low + high) * 0.5
        return self.samples.profile_formula(name.value, nominal)

    def _derivative(self, field: str, order: int) -> Expr:
        formula = symbol(field)
        for _ in range(order):
            formula = Expr("partial", (formula,), self.domain.coordinate)
        return formula

    def _kept_parabolic(self, formula: Expr) -> Expr:
        """With an amount held at zero or above in a diffusivity that vanishes with it.

        Noise in an initial profile takes a density a little below zero, where porous diffusion would run backward.
        """
        if formula.op != "partial":
            return formula.rebuilt([self._kept_parabolic(arg) for arg in formula.args]) if formula.args else formula
        flux = formula.args[0]
        for field in filter(self.samples.is_amount, self.states):
            factors, slope = list(_factors(flux)), self._derivative(field, 1)
            if slope in factors and any(_is_power_of(factor, field) for factor in factors):
                flux = replace_nodes(flux, {slope: slope, symbol(field): apply("max", symbol(field), ZERO)})
        return formula.rebuilt([flux])


def _factors(formula: Expr) -> Iterator[Expr]:
    """Those of the numerator."""
    if formula.op in ("mul", "truediv", "neg"):
        for arg in formula.args if formula.op == "mul" else formula.args[:1]:
            yield from _factors(arg)
    else:
        yield formula


def _is_power_of(formula: Expr, field: str) -> bool:
    if formula.op in ("pow", "sqrt"):
        return symbol(field) in _factors(formula.args[0])
    return formula == symbol(field)


def _depth(formula: Expr) -> int:
    return 1 + _depth(formula.args[0]) if formula.op == "partial" else 0


def labels_of(nodes: np.ndarray) -> Sequence[str]:
    """With as few digits as tell them apart."""
    candidates = ([f"{x:.{digits}g}" for x in nodes.tolist()] for digits in range(4, 18))
    return next(labels for labels in candidates if len(set(labels)) == len(labels))
