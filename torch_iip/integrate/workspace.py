"""The compiled solver's memory. It is one block, since a short solve cannot afford an array for each part."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..linalg.jit import inner_kernel
from .vector_field import VectorField

_STAGES = 8


class Work(NamedTuple):
    """What a step reads and writes."""

    seeds: ndarray  # (constants or 0,) the unit of each, if y has sensitivities to them
    columns: ndarray  # the column of y that has each of those
    restarts: ndarray  # (U or 0,) the unit of each state, if the first U sensitivities start afresh at each pull
    size: ndarray  # (U,) of each state
    atol: ndarray  # (U,)
    table: ndarray
    mode: ndarray  # (2, U) an estimate of the fastest mode, and room for the next
    pace: ndarray  # (1 + U + inputs,) the rate of the time and of each input; the states' places are not used
    y: ndarray  # (U, W) at the start of the step
    trial: ndarray  # (U, W) at the latest stage, and then at the end of the step
    slopes: ndarray  # (stages, U, W)
    weights: ndarray  # (stages,) of an interpolation
    stretch: ndarray  # the time at which the clock reads zero; then the least and the most that formulas may see
    cubics: ndarray  # (inputs, 4) the inputs in powers of the clock
    matrix: ndarray  # (U, U)
    jacobian: ndarray  # the entries of J
    second: ndarray  # those of the second derivatives
    drift: ndarray  # (U,) f_t


def memory(field: VectorField, inputs: int, width: int) -> ndarray:
    """Enough for `divided`."""
    states = len(field.rates)
    size = len(field.table) + len(field.by_state) + len(field.second) + _STAGES + 4 + 5 * inputs
    return np.zeros(size + states * (6 + states + (2 + _STAGES) * width))


@inner_kernel
def divided(
    rest: ndarray, field: VectorField, seeds: ndarray, columns: ndarray, restarts: ndarray, inputs: int, width: int
) -> Work:
    states = len(field.rates)
    size, rest = _taken(rest, states)
    atol, rest = _taken(rest, states)
    table, rest = _taken(rest, len(field.table))
    mode, rest = _taken(rest, 2 * states)
    pace, rest = _taken(rest, 1 + states + inputs)
    flat, rest = _taken(rest, (2 + _STAGES) * states * width)
    weights, rest = _taken(rest, _STAGES)
    stretch, rest = _taken(rest, 3)
    cubics, rest = _taken(rest, 4 * inputs)
    matrix, rest = _taken(rest, states * states)
    jacobian, rest = _taken(rest, len(field.by_state))
    second, drift = _taken(rest, len(field.second))
    layers, pace[0] = flat.reshape((2 + _STAGES, states, width)), 1.0
    return Work(
        seeds, columns, restarts, size, atol, table, mode.reshape((2, states)), pace, layers[0], layers[1], layers[2:],
        weights, stretch, cubics.reshape((inputs, 4)), matrix.reshape((states, states)), jacobian, second, drift,
    )  # fmt: skip


@inner_kernel
def _taken(rest: ndarray, count: int) -> tuple[ndarray, ndarray]:
    return rest[:count], rest[count:]
