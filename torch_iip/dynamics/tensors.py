"""Formulas evaluated on tensors."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..formulas.expression import ZERO, Expr, apply, evaluate, replace_nodes, symbol
from ..formulas.times import delays_in
from ..models.parts import Jump


def stacked(formulas: Sequence[Expr], values: Mapping[str, Any], like: Tensor) -> Tensor:
    """(..., F) for states `like` (..., U). The `values` hold each delayed value under its own text."""
    columns = (
        evaluate(named_delays(formula) if formula.looks_back else formula, values, torch) for formula in formulas
    )
    shape, dtype = like.shape[:-1], like.dtype

    def full(column: Tensor | float) -> Tensor:
        if not isinstance(column, Tensor):
            return like.new_full(shape, column)
        return column if column.shape == shape and column.dtype == dtype else column.to(dtype).expand(shape)

    return torch.stack([full(column) for column in columns], -1)


def changes_of(jump: Jump, states: Sequence[str], values: Mapping[str, Any], like: Tensor) -> Tensor:
    """(..., U) what `jump` adds to the `states`, which is nothing where its test fails."""
    amounts = {state: apply("gate", jump.only_if, amount) for state, amount in jump.changes}
    return stacked([amounts.get(state, ZERO) for state in states], values, like)


@lru_cache(maxsize=1024)
def named_delays(formula: Expr) -> Expr:
    """`formula` with each delayed value as a variable, whose name is its text."""
    return replace_nodes(formula, {node: symbol(str(node)) for node in delays_in([formula])})


def held_within(t: Tensor, earliest: float, latest: float) -> Tensor:
    """`t` with its value kept between these two, and its gradient as it was."""
    return t.detach().clamp(earliest, latest) + (t - t.detach())
