"""Laws of noise that are made from another: for the logarithms of the data, and for censored data."""

import numpy as np

from .model import ScaleFamily, Terms


class Logarithmic(ScaleFamily):
    """`law` for log(predicted / observed), which is relative noise.

    Below the ratio `knee` the logarithm goes on as a straight line, so a model that misses by many decades, or has the
    wrong sign, still has a value and a way back.
    """

    def __init__(self, law: ScaleFamily, knee: float = 1e-6) -> None:
        self.law, self.knee = law, knee
        self.sd, self.has_density, self.is_least_squares = law.sd, law.has_density, law.is_least_squares

    def errors(self, predicted: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = predicted / observed
        held = np.maximum(ratio, self.knee)
        return np.log(held) + ratio / held - 1, 1 / held / observed

    def terms(self, z: np.ndarray) -> Terms:
        return self.law.terms(z)

    def censored_terms(self, z: np.ndarray, side: np.ndarray) -> Terms:
        return self.law.censored_terms(z, side)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.law.draw(rng, count)

    def sample(self, predicted: np.ndarray, scale: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
        return predicted * np.exp(scale * self.draw(rng, len(predicted)))

    def _in_data_units(self, scale: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return scale * np.abs(observed)


class Censored(ScaleFamily):
    """`law` for k data that are only limits. The truth lies above where `side` (k,) is 1, and below where it is -1."""

    has_density = False

    def __init__(self, law: ScaleFamily, side: np.ndarray) -> None:
        self.law, self.side, self.sd = law, side, law.sd

    def errors(self, predicted: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        return self.law.errors(predicted, observed)

    def terms(self, z: np.ndarray) -> Terms:
        return self.law.censored_terms(z, self.side)

    def deviance_residuals(
        self, predicted: np.ndarray, observed: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        z, derivatives = self.law.deviance_residuals(predicted, observed, weight)
        terms = self.terms(z)
        root = np.sqrt(terms.deviance)
        return -self.side * root, derivatives * np.abs(terms.score) / root

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.law.draw(rng, count)

    def sample(self, predicted: np.ndarray, scale: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
        return self.law.sample(predicted, scale, rng)
