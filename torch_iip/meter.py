"""A count of the work done, so that a search can limit its effort and still repeat exactly, unlike with a clock."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# About so many operations make a second on one core.
_OPERATIONS_PER_SECOND = 2e8


@dataclass
class Meter:
    """The work done and the work allowed, both in nominal seconds."""

    limit: float
    seconds: float = 0.0


_CURRENT: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered(limit: float = math.inf) -> Iterator[Meter]:
    """Counts what this thread is charged inside the block, in nominal seconds."""
    token = _CURRENT.set(meter := Meter(limit))
    try:
        yield meter
    finally:
        _CURRENT.reset(token)


def charge(operations: float) -> None:
    """Count this many arithmetic operations against the innermost `metered` block, if there is one."""
    if meter := _CURRENT.get():
        meter.seconds += operations / _OPERATIONS_PER_SECOND


def charge_seconds(seconds: float) -> None:
    """Count the work of other blocks, such as those of worker threads."""
    charge(seconds * _OPERATIONS_PER_SECOND)


def is_spent() -> bool:
    """Whether the block has reached its limit, and should wind up with what it has."""
    meter = _CURRENT.get()
    return meter is not None and meter.seconds > meter.limit
