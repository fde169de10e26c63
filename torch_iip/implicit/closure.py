"""Closure conversion: the tensors that a function reaches for become explicit arguments.

An autograd Function passes gradients only to its arguments, while `f(t, u)` usually finds its parameters in
a module or an enclosing scope. The function is traced to find those tensors, and later calls substitute other values
for them. JAX's `closure_convert` serves the same purpose.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import private_api
from ..errors import InputError
from .derivatives import reverse_mode_only
from .errors import ChangedFunctionError
from .options import ROOTS
from .tracing import Tracer

Returned = TypeVar("Returned")
_RANDOM = (
    "The function gives two answers for the same arguments, so there is no one equation to solve. Draw random numbers "
    "outside it, and put dropout in eval mode. Explicit steps bear such noise, if rtol and atol are loose enough."
)


class Closure:
    """`finish(function(*args))` as `closure(args, values)`, with `values` in place of the tensors in `captured`.

    A first derivative needs none of this. So if the function cannot be converted, `failure` holds the error, which
    is raised only when the conversion is needed.

    Attributes:
        tracer: what its first call did. The first of `args` is a time if `is_timed`.
    """

    def __init__(
        self, function: Callable[..., Any], finish: Callable[[Any], Tensor], args: Sequence[Tensor], is_timed: bool
    ) -> None:
        self.function, self.finish, self._is_timed = function, finish, is_timed
        self.captured: list[Tensor] = []
        self.failure: Exception | None = None
        self._slots: dict[int, int] = {}  # The id of a tensor, to its index in `captured`.
        self._aliases: list[Tensor] = []  # Held so that their ids are not reused.
        self._probes: list[tuple[Sequence[Tensor], list[int | None]]] = []
        self._signatures: list[list[object]] = []
        self._is_sealed = False
        # A tensor that the function caches on first use must get the graph of a plain call.
        args = [_plain(x) for x in args]
        with torch.enable_grad(), self._tracer(args) as self.tracer:
            value = function(*args)
        finish(value)
        if self.tracer.is_random:
            raise InputError(_RANDOM)
        self._tolerating(lambda: self._capture(args))

    @property
    def can_record(self) -> bool:
        """Whether ordinary backward passes are all that may follow, and autograd can save the function's tensors."""
        return reverse_mode_only() and not any(x.is_inference() for x in self.captured)

    def explore(self, compute: Callable[[list[Tensor]], object]) -> None:
        """End the forward pass with `compute(captured)`, which may turn up the tensors of other branches."""
        if self.tracer.branches and not self.failure:
            with torch.no_grad():
                self._tolerating(lambda: self.apply(compute))
        self.seal()

    def seal(self) -> None:
        """From now on, `verify` holds the function to the calls that it has made so far."""
        self._is_sealed = True

    def verify(self, values: Sequence[Tensor]) -> None:
        """Raise unless calling the function again, with `values`, is the computation of the forward pass."""
        if not self._is_sealed:
            return
        if self.failure:
            raise self.failure
        for (args, _), signature in zip(self._probes, self._signatures, strict=True):
            if self._signature(args, values) != signature:
                raise ChangedFunctionError

    def __call__(self, args: Sequence[Tensor], values: Sequence[Tensor]) -> Tensor:
        output, seen = self._run(args, values)
        if seen.uncaptured and self._recognise(values):
            output, seen = self._run(args, values)
        if any(tensor.requires_grad or private_api.is_wrapped(tensor) for tensor in seen.uncaptured):
            raise _NewBranch(args)
        return output

    def apply(self, compute: Callable[[list[Tensor]], Returned]) -> Returned:
        """`compute(captured)`, started again whenever a branch of the function turns up further tensors."""
        while True:
            if self.failure:
                raise self.failure
            try:
                return compute(self.captured)
            except _NewBranch as branch:
                known = len(self.captured)
                self._capture(branch.arguments)
                if len(self.captured) == known:
                    raise

    def _tolerating(self, work: Callable[[], object]) -> None:
        try:
            work()
        except (InputError, RuntimeError) as error:
            self.failure = error

    def _tracer(self, args: Sequence[Tensor]) -> Tracer:
        return Tracer(args[0], args[1:]) if self._is_timed else Tracer(None, args)

    def _signature(self, args: Sequence[Tensor], values: Sequence[Tensor]) -> list[object]:
        plain = [_plain(x) for x in values]
        with torch.enable_grad(), self._tracer(args) as tracer:
            self._run(args, plain)
        return tracer.signature

    def _run(self, args: Sequence[Tensor], values: Sequence[Tensor]) -> tuple[Tensor, "_Substitution"]:
        args = [x.view_as(x) for x in args]  # An argument may also be captured, and only that use is replaced.
        values = [x.clone() if x.is_inference() else x for x in values]  # Autograd cannot save those.
        with _Substitution(args, self._slots, values) as seen:
            output = self.function(*args)
        output = seen.replace(output)
        return self.finish(output), seen

    def _capture(self, args: Sequence[Tensor]) -> None:
        args = [_plain(x) for x in args]
        first, before = self._run(args, self.captured)
        _, after = self._run(args, self.captured)
        # A tensor that differs between two calls was made inside, out of sight, as by `torch.from_numpy`.
        lasting = {id(tensor) for tensor in before.uncaptured}
        for tensor in after.uncaptured:
            if id(tensor) in lasting and id(tensor) not in self._slots:
                self._slots[id(tensor)] = len(self.captured)
                self.captured.append(tensor)
        self._signatures.append(self._signature(args, self.captured))
        self._probes.append((args, [self._slots.get(key) for key in after.foreign]))
        second, seen = self._run(args, [tensor.detach() for tensor in self.captured])
        if _has_leaf_outside(second, seen.own):
            raise InputError(
                "Here a derivative beyond the first, or a torch.func transform, must follow each tensor that needs a "
                "gradient. It cannot in TorchScript, or in a direct argument of a custom autograd.Function. Use the "
                "unscripted module, or pass `weight.clone()` to the Function."
            )
        if _plain(((first - second).abs() > ROOTS.repeat_rtol * first.abs() + ROOTS.repeat_atol).any()):
            raise InputError(_RANDOM)

    def _recognise(self, values: Sequence[Tensor]) -> bool:
        """Find tensors that have taken the place of captured ones, and say whether there were any.

        `functional_call` has put a module's own parameters back by the time of the backward pass. At the
        arguments of a probe the function takes the same path as then, so its tensors match up in order.
        """
        known = len(self._aliases)
        for args, slots in self._probes:
            for tensor, slot in zip(self._run(args, values)[1].foreign.values(), slots, strict=False):
                if slot is not None and id(tensor) not in self._slots:
                    self._slots[id(tensor)] = slot
                    self._aliases.append(tensor)
        return len(self._aliases) > known


class _NewBranch(InputError):
    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__(
            "The function used a tensor that needs a gradient and that it did not use before. It must depend "
            "only on its arguments and on a fixed set of tensors."
        )
        self.arguments = arguments


class _Substitution(TorchFunctionMode):
    """Replaces known foreign tensors (neither arguments nor made inside) in every torch call."""

    def __init__(self, args: Sequence[Tensor], slots: dict[int, int], values: Sequence[Tensor]) -> None:
        super().__init__()
        self.slots, self.values = slots, values
        self.own = {id(tensor): tensor for tensor in args}
        self.foreign: dict[int, Tensor] = {}  # In order of first use.

    @property
    def uncaptured(self) -> list[Tensor]:
        """The foreign tensors that have no slot."""
        return [tensor for key, tensor in self.foreign.items() if key not in self.slots]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args = [self.replace(x) for x in args]
        result = func(*args, **{key: self.replace(x) for key, x in (kwargs or {}).items()})
        outputs = result if isinstance(result, tuple | list) else (result,)
        for x in outputs:
            if isinstance(x, Tensor):
                self.own[id(x)] = x
        return result

    def replace(self, x: Any) -> Any:
        if type(x) in (list, tuple):
            return type(x)(map(self.replace, x))
        if not isinstance(x, Tensor):
            return x
        if id(x) in self.own:
            return x
        self.foreign[id(x)] = x
        return self.values[self.slots[id(x)]] if id(x) in self.slots else x


def _has_leaf_outside(output: Tensor, own: dict[int, Tensor]) -> bool:
    """Whether the graph of `output` reaches a leaf that is not among the function's `own` tensors."""
    pending, visited = [output.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in visited:
            visited.add(node)
            if hasattr(node, "variable") and id(node.variable) not in own:
                return True
            pending += [parent for parent, _ in node.next_functions]
    return False


def _plain(x: Tensor) -> Tensor:
    """A sample of `x` that is tied to no graph and to no `torch.func` transform."""
    if not private_api.is_wrapped(x):
        with private_api.transforms_disabled():
            return x.detach()
    inner, axis = _plain(private_api.unwrapped(x)), private_api.batch_axis(x)
    with private_api.transforms_disabled():
        return inner.select(axis, 0) if axis >= 0 else inner
