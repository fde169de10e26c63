"""A count of the work done, so that a search can limit its effort and still repeat exactly, as no clock would let it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# About so many operations make a second on one core.
SECOND = 2e8


@dataclass
class Meter:
    operations: float = 0.0


_CURRENT: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered() -> Iterator[Meter]:
    """Counts what this thread is charged inside the block."""
    token = _CURRENT.set(meter := Meter())
    try:
        yield meter
    finally:
        _CURRENT.reset(token)


def charge(operations: float) -> None:
    if meter := _CURRENT.get():
        meter.operations += operations
