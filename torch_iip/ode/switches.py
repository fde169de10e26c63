"""A jump of f at a place that moves with the state or a parameter. The steps' derivatives miss that movement."""

import warnings

import numpy as np

from ..implicit.errors import GradientWarning

# At a jump the steps shrink and the change of slope does not, so one step bends this much more than its neighbours.
ABRUPT = 10.0


def warn_of_jumps(mesh: np.ndarray, changes: np.ndarray) -> None:
    """From the ends of the steps (N + 1,), and the largest change of any slope across each (N,)."""
    bends = np.pad(changes / np.maximum(np.abs(np.diff(mesh)), 1e-300), 1, "reflect" if len(changes) > 1 else "edge")
    jumps = (bends[1:-1] > ABRUPT * np.maximum(bends[:-2], bends[2:])) & (changes > 1e-3 * changes.max())
    if jumps.any():
        warnings.warn(
            f"f jumps near t = {mesh[jumps.argmax()]:.6g}, and it switches on the state or on a parameter. The "
            "gradient leaves out how the time of such a jump moves. Smooth the switch, or stop there with "
            "odeint_event.",
            GradientWarning,
            stacklevel=2,
        )
