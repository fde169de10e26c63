"""Tracing one call of a user's function: the torch calls that it makes, and what they show about it.

The solvers choose their strategy from the trace, and compare traces to tell whether a function has changed.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import private_api
from .derivatives import is_saving_hooked
from .options import ROOTS

_BRANCHES = {"__bool__", "__int__", "__index__"}
_EXPORTS = {"item", "tolist", "numpy", "__array__", "__float__"}
_GRADIENT_CALLS = {"requires_grad", "requires_grad_", "register_hook", "retain_grad", "grad", "backward"}
_AUTOGRAD = _GRADIENT_CALLS | {private_api.GRAD_MODE_CALL}
_COMPARISONS = {"gt", "ge", "lt", "le", "greater", "less", "__gt__", "__ge__", "__lt__", "__le__"}
_ROUNDINGS = {"floor", "ceil", "round", "trunc", "long", "int", "floor_divide", "__floordiv__", "remainder", "__mod__"}
_SWITCHES = _COMPARISONS | _ROUNDINGS | {"sign", "sgn", "heaviside", "argmax", "argmin", "searchsorted", "bucketize"}
# These only pass the time along, as to a network that takes it as one more input.
_RESHAPES = {"expand", "expand_as", "repeat", "reshape", "view", "unsqueeze", "__getitem__", "to", "as_tensor"}
_ATTRIBUTES = {"shape", "dtype", "ndim", "device"}
_CARRIES = _RESHAPES | _ATTRIBUTES | {"mul", "__rmul__", "div", "add", "linear"}


class TracedCall(NamedTuple):
    name: str
    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    result: Any


class Tracer(TorchFunctionMode):
    """Records every torch call made within it, by a function of the `time`, if it has one, and of the `state`.

    Attributes:
        foreign: the tensors that it used and did not make, by their ids.
        reads_time: whether the time went into any call.
        transforms_time: whether it went, without the state, into a call that may shape a pulse from it.
        branches: whether Python saw a value that depends on the arguments, so that another call may do other things.
        switches: whether it compared or rounded such a value.
        moves_switch: whether a value that it compared or rounded has a derivative.
        hides_state: whether part of the state left torch, so that autograd misses some of the Jacobian.
        uses_autograd: whether it has business of its own with autograd, such as hooks or a checkpoint.
        leaves_autograd: whether it made a call with grad mode off, as the inside of a custom Function does.
        is_random, mutates: whether it drew random numbers, and whether it changed a foreign tensor.
    """

    def __init__(self, time: Tensor | None, state: Sequence[Tensor]) -> None:
        super().__init__()
        self.calls: list[TracedCall] = []
        self.foreign: dict[int, Tensor] = {}
        self.reads_time = self.transforms_time = self.branches = self.switches = self.moves_switch = False
        self.hides_state = self.uses_autograd = self.leaves_autograd = self.is_random = self.mutates = False
        self._arguments, self._device = [time, *state], state[0].device
        self._own, self._of_time, self._of_state = set(map(id, self._arguments)), {id(time)}, set(map(id, state))
        self._versions: dict[int, int] = {}

    def __enter__(self) -> "Tracer":
        self._generator, self._was_hooked = _generator_state(self._device), is_saving_hooked()
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        self.is_random = self._generator != _generator_state(self._device)
        self.mutates = any(
            private_api.tensor_version(self.foreign[key]) != version for key, version in self._versions.items()
        )

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name in ("__get__", "__set__"):  # An attribute, such as `shape`, goes by its own name.
            name = getattr(func.__self__, "__name__", name)
        given = {id(x): x for x in _leaves((args, kwargs)) if isinstance(x, Tensor)}
        for key in given.keys() - self._own - self.foreign.keys():
            self.foreign[key] = given[key]
            if not given[key].is_inference():
                self._versions[key] = private_api.tensor_version(given[key])
        result = func(*args, **kwargs)
        made = {id(x) for x in _leaves(result) if isinstance(x, Tensor)} - self.foreign.keys()
        of_time, of_state = not self._of_time.isdisjoint(given), not self._of_state.isdisjoint(given)
        self._own |= made
        if of_time:
            self._of_time |= made
        if of_state:
            self._of_state |= made
        self.reads_time |= of_time
        self.transforms_time |= of_time and not of_state and name not in _CARRIES
        self.branches |= (of_time or of_state) and (name in _BRANCHES or name in _EXPORTS)
        self.switches |= (of_time or of_state) and name in _SWITCHES
        self.moves_switch |= name in _SWITCHES and (of_state or any(x.requires_grad for x in given.values()))
        self.hides_state |= of_state and name in _EXPORTS
        self.uses_autograd |= name in _AUTOGRAD or (not self._was_hooked and is_saving_hooked())
        self.leaves_autograd |= not torch.is_grad_enabled()
        self.calls.append(TracedCall(name, func, args, kwargs, result))
        return result

    def has_made(self, x: object) -> bool:
        """Whether it is an argument, or the result of a call that was seen."""
        return id(x) in self._own

    def weak_results(self) -> list[weakref.ref]:
        """The tensors that it made. Once the tracer is gone, only those that the function has kept are alive."""
        given = self.foreign.keys() | set(map(id, self._arguments))
        results = _leaves([call.result for call in self.calls])
        return [weakref.ref(x) for x in results if isinstance(x, Tensor) and id(x) not in given]

    @cached_property
    def operations(self) -> list[TracedCall]:
        """The calls that do more than read an attribute such as the shape."""
        return [call for call in self.calls if call.result is None or any(map(torch.is_tensor, _leaves(call.result)))]

    @property
    def can_be_vectorised(self) -> bool:
        """Under vmap a hook is passed over, and a change in place would be made once for all the points."""
        return not (self.uses_autograd or self.mutates)

    @cached_property
    def entries(self) -> int:
        """The number of entries in all the tensors that it used or made, which hints at its cost."""
        tensors = (*self.foreign.values(), *_leaves([call.result for call in self.calls]))
        return sum(x.numel() for x in tensors if isinstance(x, Tensor))

    @property
    def is_cheap(self) -> bool:
        """Whether more calls of the function cost little and do no harm."""
        return self.entries < ROOTS.cheap_entries and not (self.hides_state or self.is_random)

    @property
    def is_replayable(self) -> bool:
        """Whether the same calls, on other arguments, would give the function's value and do nothing else."""
        return not (self.branches or self.uses_autograd or self.is_random or self.mutates)

    @property
    def signature(self) -> list[object]:
        """The calls, with their Python numbers and slices. Equal signatures on equal tensors are one computation."""
        calls = (call for call in self.calls if call.name not in _AUTOGRAD and call.function.__name__ != "__get__")
        return [[call.name, *map(_comparable, _leaves((call.args, call.kwargs)))] for call in calls]

    def replay(self, output: Any, arguments: Sequence[Tensor], foreign: Sequence[Tensor] = ()) -> Any:
        """What stands in place of `output` when the calls are made again, without any of the function's Python.

        They get these `arguments`, and any `foreign` tensors in place of those that it used, in their order.
        """
        values = {id(old): new for old, new in zip(self._arguments, arguments, strict=True)}
        values |= zip(self.foreign, foreign, strict=False)

        def now(x: Any) -> Any:
            return type(x)(map(now, x)) if type(x) in (list, tuple) else values.get(id(x), x)

        for call in self.operations:
            result = call.function(*now(call.args), **{key: now(x) for key, x in call.kwargs.items()})
            pairs = zip(_leaves(call.result), _leaves(result), strict=True)
            values |= {id(old): new for old, new in pairs if isinstance(old, Tensor)}
        return now(output)


def _leaves(x: Any) -> Iterator[Any]:
    if isinstance(x, dict):
        x = list(x.values())
    if isinstance(x, list | tuple):
        for item in x:
            yield from _leaves(item)
    else:
        yield x


def _comparable(x: Any) -> object:
    """A plain argument in a form that compares equal to itself even if it is NaN or an array. None for others."""
    is_plain = isinstance(x, int | float | complex | str | slice | None) or type(x).__module__ == "numpy"
    return repr(x) if is_plain else None


def _generator_state(device: torch.device) -> bytes:
    with private_api.transforms_disabled(), private_api.torch_function_disabled():
        state = torch.get_rng_state() if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)
        return bytes(state.numpy())
