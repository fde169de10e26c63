"""What a law of noise must say, so that it can be fitted and sampled.

Every law gives its deviance, -2 log likelihood, in the form that least squares takes. For a datum whose half deviance
has the derivative `score` and about the curvature `information`, the working residual is score / sqrt(information),
and its derivative is sqrt(information). This is iteratively reweighted least squares (Green, JRSS B 46, 1984).
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from ..errors import InputError


class Contribution(NamedTuple):
    """What k data add to a likelihood. Each array is (k,), and is not yet weighted.

    Attributes:
        deviance, deviances: their weighted sum, and the share of each.
        residuals, derivatives: the working residuals, and their derivatives in the predictions.
        scale_residuals, scale_derivatives: the same for the logarithm of the scale.
        sd: the standard deviation of each datum.
        penalty: what the law charges for a parameter of its own, beyond the deviance.
    """

    deviance: float
    deviances: np.ndarray
    residuals: np.ndarray
    derivatives: np.ndarray
    scale_residuals: np.ndarray
    scale_derivatives: np.ndarray
    sd: np.ndarray
    penalty: float = 0.0


class Terms(NamedTuple):
    """A law's deviance at each standardised error z, without the 2 log(scale) of its density.

    Attributes:
        score, information: the derivative and about the curvature of half the deviance in z.
        scale_score, scale_information: the same in the logarithm of the scale.
    """

    deviance: np.ndarray
    score: np.ndarray
    information: np.ndarray
    scale_score: np.ndarray
    scale_information: np.ndarray


class NoiseModel(ABC):
    """The law of a datum, given its prediction and a scale.

    A class that sets a `name` can be asked for by it, as a model's stated noise does.
    """

    name: ClassVar[str]
    _by_name: ClassVar[dict[str, type["NoiseModel"]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            NoiseModel._by_name[cls.name] = cls

    @classmethod
    def named(cls, name: str) -> "NoiseModel":
        if name not in cls._by_name:
            raise InputError(f"There is no law of noise called {name!r}. Use one of {', '.join(cls._by_name)}.")
        return cls._by_name[name]()

    @abstractmethod
    def contribution(
        self, predicted: np.ndarray, observed: np.ndarray, scale: np.ndarray, weights: np.ndarray
    ) -> Contribution:
        """Each argument is (k,)."""

    @abstractmethod
    def sample(self, predicted: np.ndarray, scale: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
        """New data (k,) about these predictions."""

    def estimated(self, predicted: np.ndarray, observed: np.ndarray) -> "NoiseModel":
        """The law with any parameters of its own, beside the scale, fixed at their likeliest for these data."""
        return self


class ScaleFamily(NoiseModel):
    """A law of z = error / scale. A new one defines `terms` and `draw`.

    Attributes:
        sd: its standard deviation at unit scale.
        has_density: whether the deviance includes 2 log(scale). That of a censored value, a probability, does not.
        is_least_squares: whether the likeliest scale is the root mean square of the errors.
    """

    sd = 1.0
    has_density = True
    is_least_squares = False

    @abstractmethod
    def terms(self, z: np.ndarray) -> Terms:
        """At the standardised errors `z` (k,)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """So many errors at unit scale."""

    def censored_terms(self, z: np.ndarray, side: np.ndarray) -> Terms:
        """Where the datum is only known to lie beyond a limit, above it where `side` is 1 and below where -1."""
        raise InputError("Censored values need normal noise. Mark them as missing, or choose that noise.")

    def errors(self, predicted: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The errors to which the law applies, and their derivatives in the predictions."""
        return predicted - observed, 1.0

    def contribution(
        self, predicted: np.ndarray, observed: np.ndarray, scale: np.ndarray, weights: np.ndarray
    ) -> Contribution:
        errors, derivatives = self.errors(predicted, observed)
        terms = self.terms(errors / scale)
        deviances = terms.deviance
        if self.has_density:
            deviances = deviances + 2 * np.log(self._in_data_units(scale, observed))
        root, scale_root = np.sqrt(terms.information), np.sqrt(terms.scale_information)
        return Contribution(
            deviance=weights @ deviances,
            deviances=deviances,
            residuals=terms.score / root,
            derivatives=root * derivatives / scale,
            scale_residuals=terms.scale_score / scale_root,
            scale_derivatives=scale_root,
            sd=self.sd * scale,
        )

    def deviance_residuals(
        self, predicted: np.ndarray, observed: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Residuals whose squares stand for the deviance at the scale 1 / `weight`, and their derivatives.

        A smoother takes these. They are exact for normal noise, and for any other law those of least squares.
        """
        errors, derivatives = self.errors(predicted, observed)
        return errors * weight, derivatives * weight

    def sample(self, predicted: np.ndarray, scale: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
        return predicted + scale * self.draw(rng, len(predicted))

    def _in_data_units(self, scale: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """The scale of the density of the data themselves, where the errors are those of a transform."""
        return scale
