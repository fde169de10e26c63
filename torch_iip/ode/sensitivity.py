"""Error control for the derivatives of explicit steps.

Steps that suit u may not suit its derivatives: at an equilibrium any step suits u. So the embedded error formula is
differentiated too, in the step's first state and in whatever else f uses, along the graph that the step has recorded.
Where that graph cannot be asked, a neighbouring solution stands in for the derivative in the state.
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
from .stepper import Step, Stepper

# A solution whose error is below this share of the tolerance shows too little of f to vouch for its derivatives.
FEATURELESS = 1e-4
# While the derivatives' errors stay below this share of theirs, a light f has every so many steps checked.
SLACK, STRIDE = 0.1, 4

Edge = tuple[Any, int]  # A node of autograd's graph, and which of its results.


class Sensitivity:
    """The judge of a `stepper`, for a solve over `span`.

    Args:
        stride: the steps from one check to the next while nothing calls for one. A check costs about a backward pass.
        first_node: the number of autograd's last node before the solve.

    Attributes:
        is_blind: whether the graph is out of reach, as in a checkpoint or behind a custom Function.
    """

    def __init__(self, stepper: Stepper, span: float, stride: float, first_node: int) -> None:
        self.stepper, self.span, self.stride, self.first_node = stepper, abs(span), stride, first_node
        self._unchecked, self._direction = stride - 1 if stride < math.inf else 0, torch.zeros(0)
        self._sizes: dict[Edge, float] = {}
        self._binds, self.is_blind = False, is_saving_hooked()

    def __call__(self, step: Step, error: float) -> float:
        self._unchecked, end, rtol = self._unchecked + 1, step.points[-1], self.stepper.rtol
        is_due = self._binds or (self._unchecked >= self.stride and not self.is_blind)
        if not (end.requires_grad and (is_due or error < FEATURELESS or rests(step))):
            return error
        if not self._direction.numel():
            self._direction = torch.empty_like(end).normal_(generator=torch.Generator(end.device).manual_seed(0))
        # Across a kink of f, any solver gets the derivative only to the square root of its error in u.
        own = self._error(step, max(rtol, math.sqrt(error * rtol)))
        is_cheap = self.stride < math.inf and not self.is_blind
        self._unchecked, self._binds = 0, (self._binds or own > SLACK) if is_cheap else own > 1
        return max(error, own)

    @torch.no_grad()
    def _error(self, step: Step, allowed: float) -> float:
        try:
            return self._by_neighbour(step, allowed) if self.is_blind else self._by_graph(step, allowed)
        except RuntimeError:  # Also an operation whose gradient is of a special kind, such as a sparse one.
            self.is_blind = True
            return self._by_neighbour(step, allowed)

    def _by_neighbour(self, step: Step, allowed: float) -> float:
        start, share = step.points[0], torch.finfo(step.points[0].dtype).eps ** (1 / 3)
        # Upward, since amounts that rest at zero may not be negative.
        shift = self._direction.abs() * (share * (start.abs().max().item() or 1.0))
        miss = self.stepper.retaken(step, start + shift).miss() - step.miss()
        return _size(miss) / (_size(shift) * max(allowed, 10 * share**2))

    def _by_graph(self, step: Step, allowed: float) -> float:
        start, end = step.points[0], step.points[-1]
        direction, first = self._direction, _edge(start) if start.requires_grad else None
        # No node from before the step is followed: neither the earlier steps, nor what made the parameters.
        since = max(self.first_node, private_api.sequence_number(start.grad_fn) if start.grad_fn else 0)
        misses = _pulled(step.slopes, [direction * (step.h * weight) for weight in ERROR.tolist()], since)
        misses = {edge: _size(miss) for edge, miss in misses.items()}

        def worst() -> float:
            sizes = self._sizes | {first: _size(direction)}
            # Of a tensor that has no effect, as a bias before a normalisation, both are only rounding.
            least = 100 * torch.finfo(end.dtype).eps * max(sizes.values()) / allowed
            return max((miss / (sizes.get(edge, 0.0) + least) for edge, miss in misses.items()), default=0.0) / allowed

        if worst() > SLACK:
            for edge, effect in _pulled([end], [direction], since).items():
                if edge != first:
                    self._sizes[edge] = max(self._sizes.get(edge, 0.0), _size(effect) * self.span / abs(step.h))
                elif worst() <= 1 and _size(effect):
                    # As in a power iteration, modes that die out drop from the direction and stop limiting the steps.
                    self._direction = effect / _size(effect)
        return worst()


def rests(step: Step) -> bool:
    """Whether some entry of the state stays at zero."""
    return not step.points[-1].all() and not (step.points[0].abs() + step.points[-1].abs()).all()


def last_node() -> int:
    return int(private_api.next_sequence_number()) - 1


def _size(x: Tensor) -> float:
    """A derivative that is not finite is no reason for a shorter step. The backward pass will show it."""
    size = torch.linalg.vector_norm(x).item()
    return size if size < math.inf else 0.0


def _edge(x: Tensor) -> Edge:
    with torch.enable_grad():
        edge = torch.autograd.graph.get_gradient_edge(x)
    return edge.node, edge.output_nr


def _pulled(outputs: Sequence[Tensor], cotangents: Sequence[Tensor], since: int) -> dict[Any, Any]:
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
        results = results if isinstance(results, tuple) else (results,)
        for (parent, index), result in zip(node.next_functions, results, strict=True):
            if parent is not None and result is not None:
                send(parent, index, result)
    return outer
