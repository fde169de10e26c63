"""The choice of a model by its simulation error, which `score.py` defines with the other rules."""

from .score import best_by_simulation

__all__ = ["best_by_simulation"]
