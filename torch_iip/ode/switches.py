"""Detects a jump of f whose time moves with the state or a parameter. The steps' derivatives miss that movement."""

import warnings

import numpy as np

from ..implicit.errors import GradientWarning
from .options import IMPLICIT


def warn_of_jumps(mesh: np.ndarray, changes: np.ndarray) -> None:
    """From the ends of the steps (N + 1,), and the largest change of any entry of f across each (N,)."""
    curvatures = changes / np.maximum(np.abs(np.diff(mesh)), 1e-300)
    padded = np.pad(curvatures, 1, "reflect" if len(changes) > 1 else "edge")
    is_abrupt = curvatures > IMPLICIT.jump_ratio * np.maximum(padded[:-2], padded[2:])
    jumps = is_abrupt & (changes > IMPLICIT.min_jump_share * changes.max())
    if jumps.any():
        warnings.warn(
            f"f jumps near t = {mesh[jumps.argmax()]:.6g}, and it switches on the state or on a parameter. The "
            "gradient leaves out how the time of such a jump moves. Smooth the switch, or stop there with "
            "odeint_event.",
            GradientWarning,
            stacklevel=2,
        )
