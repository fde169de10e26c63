"""A fitted field as the ordinary differential equations of a torch module, with their start and their sensors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..formulas.expression import Expr, number, substitute, total
from ..models.parts import Condition
from ..models.system import System
from .discretisation import HALF_WIDTH, averaged, labels_of, true_places
from .mesh import stencils
from .problem import FieldProblem


def torch_form(problem: FieldProblem, run: int, places: np.ndarray) -> System:
    """The discrete system of a run. Its outputs are the measured columns at the `places`, with names like u(x=30)."""
    return replace(
        problem.discrete.system, conditions=tuple(_start(problem, run)), outputs=tuple(_sensors(problem, places))
    )


def _start(problem: FieldProblem, run: int) -> Iterator[Condition]:
    """A formula keeps its parameters, so that a loss feels their effect on the start."""
    discrete, samples, mesh = problem.discrete, problem.samples, problem.discrete.mesh
    domain, x = samples.domain, true_places(mesh, samples.domain, mesh.nodes)
    profiles = {each.state: each.basis(mesh.nodes, discrete.period) @ each.values for each in problem.profiles_of(run)}
    formulas = {each.state: averaged(each.value, domain.coordinate) for each in samples.system.conditions}
    for name, state, node in zip(discrete.system.states, discrete.owners, discrete.places, strict=True):
        if state in profiles:
            value = number(profiles[state][node])
        else:
            local = _local_values(problem, mesh.nodes[node]) | {domain.coordinate: x[node]}
            local[HALF_WIDTH.value] = number((mesh.faces[node + 1] - mesh.faces[node]) / 2)
            value = substitute(formulas[samples.system.states[state]], local)
        yield Condition(name, float(samples.starts[run]), value)


def _sensors(problem: FieldProblem, places: np.ndarray) -> Iterator[tuple[str, Expr]]:
    discrete, system, domain = problem.discrete, problem.samples.system, problem.samples.domain
    derivatives = domain.derivatives(system.states)
    for name, output in system.outputs:
        formula = domain.expanded(output, system.states)
        for place, label in zip(places, labels_of(places), strict=True):
            local = _local_values(problem, place)
            for read in (each for each in formula.names if each in derivatives):
                field, order = derivatives[read]
                nodal = discrete.nodal[system.states.index(field)]
                (nodes,), (weights,) = stencils(discrete.mesh.nodes, discrete.mesh.breaks, np.array([place]), order)
                local[read] = total([nodal[node] * weight for node, weight in zip(nodes, weights, strict=True)])
            yield f"{name}({domain.coordinate}={label})", substitute(formula, local)


def _local_values(problem: FieldProblem, place: float) -> dict[str, Expr]:
    samples = problem.samples
    profiles = {name: samples.profile_formula(name, place) for name in samples.domain.profiles}
    return profiles | {samples.domain.coordinate: number(place)}
