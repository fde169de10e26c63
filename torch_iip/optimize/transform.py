"""The parameter transform p = origin + knee * sinh(x), in which the optimiser works.

Far above its knee, x is the logarithm of a parameter. Below, it is linear, and may pass through zero if the bounds
allow. This is the inverse hyperbolic sine transform of Burbidge, Magee and Robb (JASA 83, 1988).
"""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Transform:
    """Each array is (P,). The bounds are on the parameters themselves, and equal bounds hold one fixed."""

    knee: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    origin: np.ndarray | float = 0.0

    def coordinates(self, p: np.ndarray) -> np.ndarray:
        return np.arcsinh((p - self.origin) / self.knee)

    def parameters(self, x: np.ndarray) -> np.ndarray:
        return self.origin + self.knee * np.sinh(x)

    def units(self, p: np.ndarray) -> np.ndarray:
        """The derivative of each parameter in its coordinate."""
        return np.hypot(self.knee, p - self.origin)

    def holding(self, held: np.ndarray, p: np.ndarray) -> "Transform":
        """With the parameters of the mask `held` fixed at their values in `p`."""
        return replace(self, lower=np.where(held, p, self.lower), upper=np.where(held, p, self.upper))
