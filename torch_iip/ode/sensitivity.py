"""Error control for the derivatives of explicit steps.

Steps that suit u may not suit its derivatives: at an equilibrium any step suits u. So the embedded error formula is
differentiated too, in the step's first state and in whatever else f uses, along the graph that the step has recorded.
Where that graph cannot be asked, a neighbouring solution stands in for the derivative in the state.

The derivatives are those of the discrete steps, which Bock calls internal numerical differentiation.

Reference: Bock (1981), Numerical treatment of inverse problems in chemical reaction kinetics, in Modelling of Chemical
Reaction Systems.
"""

import heapq
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import private_api
from ..implicit.derivatives import is_saving_hooked
from .dormand_prince import ERROR
from .options import EXPLICIT
from .stepper import ExplicitStep, Stepper

# The multiple of the error of a finite difference below which a derivative's error is only noise.
_DIFFERENCE_NOISE = 10

Edge = tuple[Any, int]  # A node of autograd's graph, and which of its results.


class DerivativeErrorControl:
    """The `adjust_error` of a `stepper`, for a solve over `span`. It raises a step's error to that of its derivatives.

    Args:
        stride: the steps from one check to the next while nothing calls for one, or None for no such checks.
            A check costs about a backward pass.
        first_node: the number of autograd's last node before the solve.

    Attributes:
        is_blind: whether the graph is out of reach, as in a checkpoint or behind a custom Function.
    """

    def __init__(self, stepper: Stepper, span: float, stride: int | None, first_node: int) -> None:
        self.stepper, self.span, self.stride, self.first_node = stepper, abs(span), stride, first_node
        self._unchecked = 0 if stride is None else stride - 1  # So that regular checks begin with the first step.
        self._direction: Tensor | None = None
        self._sizes: dict[Edge, float] = {}
        self._limits_steps = False  # Whether the derivatives, and not u, may be what limits the steps.
        self.is_blind = is_saving_hooked()

    def __call__(self, step: ExplicitStep, error: float) -> float:
        self._unchecked += 1
        end, rtol = step.points[-1], self.stepper.rtol
        if not end.requires_grad:
            return error
        is_scheduled = self.stride is not None and self._unchecked >= self.stride and not self.is_blind
        if not (self._limits_steps or is_scheduled or hides_derivatives(step, error)):
            return error
        derivative_error = self._error(step, allowed_error(error, rtol))
        self._unchecked = 0
        if self.stride is None or self.is_blind:
            self._limits_steps = derivative_error > 1  # Checks are dear here, so they stop as soon as they may.
        elif derivative_error > EXPLICIT.derivative_margin:
            self._limits_steps = True
        return max(error, derivative_error)

    @torch.no_grad()
    def _error(self, step: ExplicitStep, allowed: float) -> float:
        if self._direction is None:
            end = step.points[-1]
            self._direction = torch.empty_like(end).normal_(generator=torch.Generator(end.device).manual_seed(0))
        try:
            if self.is_blind:
                return self._by_neighbour(step, self._direction, allowed)
            return self._by_graph(step, self._direction, allowed)
        except RuntimeError:  # Also an operation whose gradient is of a special kind, such as a sparse one.
            self.is_blind = True
            return self._by_neighbour(step, self._direction, allowed)

    def _by_neighbour(self, step: ExplicitStep, direction: Tensor, allowed: float) -> float:
        """The error in tolerances, from a finite difference in the step's first state."""
        start, share = step.points[0], torch.finfo(step.points[0].dtype).eps ** (1 / 3)
        # Upward, since amounts that rest at zero may not be negative.
        shift = direction.abs() * (share * (start.abs().max().item() or 1.0))
        error = self.stepper.retaken(step, start + shift).error_estimate() - step.error_estimate()
        return _size(error) / (_size(shift) * max(allowed, _DIFFERENCE_NOISE * share**2))

    def _by_graph(self, step: ExplicitStep, direction: Tensor, allowed: float) -> float:
        """The error in tolerances, from vector-Jacobian products along the step's own graph."""
        start, end = step.points[0], step.points[-1]
        first = _edge(start) if start.requires_grad else None
        # No node from before the step is followed: neither the earlier steps, nor what made the parameters.
        since = max(self.first_node, private_api.sequence_number(start.grad_fn) if start.grad_fn else 0)
        errors = _backpropagated(step.rates, [direction * (step.h * weight) for weight in ERROR.tolist()], since)
        errors = {edge: _size(error) for edge, error in errors.items()}

        def worst() -> float:
            sizes = self._sizes | {first: _size(direction)}
            # Of a tensor that has no effect, as a bias before a normalisation, both are only rounding.
            least = EXPLICIT.derivative_roundings * torch.finfo(end.dtype).eps * max(sizes.values()) / allowed
            relative = (error / (sizes.get(edge, 0.0) + least) for edge, error in errors.items())
            return max(relative, default=0.0) / allowed

        if worst() > EXPLICIT.derivative_margin:
            for edge, effect in _backpropagated([end], [direction], since).items():
                if edge != first:
                    self._sizes[edge] = max(self._sizes.get(edge, 0.0), _size(effect) * self.span / abs(step.h))
                elif worst() <= 1 and _size(effect):
                    # As in a power iteration, modes that die out drop from the direction and stop limiting the steps.
                    self._direction = effect / _size(effect)
        return worst()


def allowed_error(error: float, rtol: float) -> float:
    """The relative error that the derivatives of a step may have, from that of its states in tolerances."""
    # Across a kink of f, any solver gets the derivative only to the square root of its error in u.
    return max(rtol, math.sqrt(error * rtol))


def hides_derivatives(step: ExplicitStep, error: float) -> bool:
    """Whether the step shows too little of f to vouch for them: it is all but exact, or an entry stays at zero."""
    if error < EXPLICIT.featureless_error:
        return True
    return not step.points[-1].all() and not (step.points[0].abs() + step.points[-1].abs()).all()


def last_node() -> int:
    """The sequence number of the latest node of autograd's graph."""
    return int(private_api.next_sequence_number()) - 1


def _size(x: Tensor) -> float:
    """A derivative that is not finite is no reason for a shorter step. The backward pass will show it."""
    size = torch.linalg.vector_norm(x).item()
    return size if size < math.inf else 0.0


def _edge(x: Tensor) -> Edge:
    with torch.enable_grad():
        edge = torch.autograd.graph.get_gradient_edge(x)
    return edge.node, edge.output_nr


def _backpropagated(outputs: Sequence[Tensor], cotangents: Sequence[Tensor], since: int) -> dict[Any, Any]:
    """The cotangents at the edges where the graph of `outputs` leaves the nodes numbered above `since`.

    `torch.autograd.grad` would go on through all the earlier steps, and would run the user's hooks. Nor is a custom
    Function's backward run here, since it may do anything.
    """
    waiting: list[tuple[int, int, Any]] = []
    inner: dict[Any, list[Tensor | None]] = {}
    outer: dict[Edge, Tensor] = {}

    def send(node: Any, index: int, cotangent: Tensor) -> None:
        forms, number = private_api.input_metadata(node), private_api.sequence_number(node)
        form = forms[index]
        if cotangent.shape != tuple(form.shape) or cotangent.dtype != form.dtype:
            cotangent = cotangent.sum_to_size(form.shape)
            cotangent = (cotangent if form.dtype.is_complex else cotangent.real).to(form.dtype)
        if not (node.next_functions and number > since):
            outer[node, index] = outer[node, index] + cotangent if (node, index) in outer else cotangent
            return
        if node not in inner:
            inner[node] = [None] * len(forms)
            heapq.heappush(waiting, (-number, id(node), node))
        before = inner[node][index]
        inner[node][index] = cotangent if before is None else before + cotangent

    for output, cotangent in zip(outputs, cotangents, strict=True):
        if output.requires_grad:
            send(*_edge(output), cotangent)
    while waiting:
        node = heapq.heappop(waiting)[-1]
        if not callable(node):
            raise NotImplementedError(node.name())
        results = node(*inner.pop(node))
        if not isinstance(results, tuple):
            results = (results,)
        for (parent, index), result in zip(node.next_functions, results, strict=True):
            if parent is not None and result is not None:
                send(parent, index, result)
    return outer
