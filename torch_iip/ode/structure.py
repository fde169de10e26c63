"""Models that are more than their rates: they have doses, switching times, delays or sampled inputs.

Such a model may be hidden in a lambda or in another module. So when a solver first calls it, it interrupts the solve
with a `ModelCall`. If it was handed the very time and state that the solver gave to f, then its events are those of f,
and it takes the solve over. Otherwise the solve goes on with the rates alone, and is refused if that missed an event.
"""

from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

Returned = TypeVar("Returned")
Function = Callable[..., Any]


class _Solve(NamedTuple):
    """The solve that is running: whether a given model should interrupt it, and what is worked out once for it."""

    is_news: Callable[[object], bool]
    memo: dict[Hashable, Any]


_SOLVE: ContextVar[_Solve | None] = ContextVar("solve", default=None)


@dataclass(frozen=True)
class Route:
    """The solver that a call of `odeint` has chosen. Calling it solves du/dt = f(t, u), whatever f holds.

    Attributes:
        smooth: `smooth(f, u0, t)` solves for an f that is nothing but its rates.
        is_open: whether the call leaves the choice of the solver open.
        stops_at_outputs: whether more times in t make that solver see more of f, and change nothing else.
        known: the models within f that have been dealt with.
    """

    smooth: Function
    rtol: float
    atol: float
    is_open: bool = False
    stops_at_outputs: bool = False
    known: tuple[object, ...] = ()

    def __call__(self, f: Function, u0: Any, t: Any) -> Any:
        # A wrapper that hands unknown attributes on to its model is not that model.
        if getattr(getattr(f, "model_structure", None), "__self__", None) is f:
            return f.model_structure().solve(self._knowing(f), f, u0, t)
        try:
            with watching(self.known):
                return self.smooth(f, u0, t)
        except ModelCall as call:
            model = call.model
        route, times = self._knowing(model), as_times(t)
        time = _as_given(times[0], u0)
        first = _call_of(model, f, time, u0)
        if first is not None and first.t is time and first.u is u0:
            return first.structure.solve(route, f, u0, t)
        _check_span(model, f, u0, times)
        return route(f, u0, t)

    def _knowing(self, model: object) -> "Route":
        return Route(self.smooth, self.rtol, self.atol, self.is_open, self.stops_at_outputs, (*self.known, model))


class Structure(Protocol):
    """What a model knows of itself beside its rates."""

    def solve(self, route: Route, f: Function, u0: Any, t: Any) -> Any:
        """The solution for `f`, which is the model or has the model's time and state."""

    def check_span(self, first: float, last: float) -> None:
        """Raise, or warn, if a solver that sees only the rates misses something between these times."""


class Model(Protocol):
    def model_structure(self) -> Structure: ...


class ModelCall(BaseException):
    """A `model` was called with `t` and `u`. This is no error, so no `except Exception` in f should catch it."""

    def __init__(self, model: Model, t: Any, u: Any) -> None:
        # The structure is taken at once, since `functional_call` puts other parameters back as this passes by.
        self.model, self.t, self.u, self.structure = model, t, u, model.model_structure()


def announce(model: Model, t: Any, u: Any) -> None:
    """A model with a structure does this whenever it is called. Outside a solve, nothing happens."""
    if (solve := _SOLVE.get()) is not None and solve.is_news(model):
        raise ModelCall(model, t, u)


def is_watched() -> bool:
    """Whether one of this package's solvers is running."""
    return _SOLVE.get() is not None


def once_per_solve(function: Callable[..., Returned], *arguments: object) -> Returned:
    """`function(*arguments)`, which a running solve remembers for these very objects."""
    if (solve := _SOLVE.get()) is None:
        return function(*arguments)
    key = (function, *map(id, arguments))
    if key not in solve.memo:
        solve.memo[key] = function(*arguments), arguments  # They are held so that their ids are not reused.
    return solve.memo[key][0]


def watching(known: Collection[object] = ()) -> AbstractContextManager[None]:
    """A block that any model but those `known` interrupts."""
    return _listening(lambda model: all(model is not each for each in known))


def with_rates_only(solve: Callable[[], Returned], f: Function, u0: Any, span: Callable[[Returned], Any]) -> Returned:
    """`solve()`, for a solver that cannot make events. `span` gives the times (T, ...) that its answer covers."""
    known: list[Model] = []
    while True:
        try:
            with watching(known):
                answer = solve()
            break
        except ModelCall as call:
            known.append(call.model)
    for model in known:
        _check_span(model, f, u0, as_times(span(answer)))
    return answer


def as_times(t: Any) -> Tensor:
    return t if isinstance(t, Tensor) else torch.as_tensor(t, dtype=torch.float64)


@contextmanager
def _listening(is_news: Callable[[object], bool]) -> Iterator[None]:
    token = _SOLVE.set(_Solve(is_news, {}))
    try:
        yield
    finally:
        _SOLVE.reset(token)


def _call_of(model: Model, f: Function, t: Tensor, u: Any) -> ModelCall | None:
    """How f(t, u) calls the model, if it does."""
    try:
        with _listening(lambda other: other is model):
            f(t, u)
    except ModelCall as call:
        return call.with_traceback(None)
    return None


def _as_given(time: Tensor, u0: Any) -> Tensor:
    """One time, or one for each sample, as a solver hands it to f."""
    state = u0[0] if isinstance(u0, tuple | list) else u0
    shape = (-1, *[1] * (state.ndim - 1)) if time.numel() > 1 else ()
    return time.detach().to(state.device, state.real.dtype).reshape(shape)


def _check_span(model: Model, f: Function, u0: Any, times: Tensor) -> None:
    """f may shift or stretch the time, so the span is read off the model's own clock at both ends."""
    structure, ends = None, []
    for end in (times[0], times[-1]):
        given = _as_given(end, u0)
        call = _call_of(model, f, given, u0)
        structure = call.structure if call else structure
        ends += as_times(end if call is None or call.t is given else call.t).flatten().tolist()
    (structure or model.model_structure()).check_span(min(ends), max(ends))
