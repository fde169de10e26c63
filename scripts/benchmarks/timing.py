"""Timing jobs side by side."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

Work = Callable[[], Any]


def timed(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def seconds(*works: Work, budget: float = 3.0) -> list[float]:
    """The median time of each, after a call to warm up. They take turns, so that a busy moment slows all alike."""
    rounds = [[timed(work) for work in works]]
    while np.sum(rounds[1:]) < budget:
        rounds.append([timed(work) for work in works])
    return np.median(rounds[1:], 0).tolist()
