"""A model that a search found, or that was saved, written out so that shooting can work on it."""

from dataclasses import dataclass, replace

import numpy as np

from .ode_space import OdeSpace
from .samples import Samples


@dataclass(frozen=True)
class Refit:
    """The first of the `unknowns` of `space` are the parameters `places` of the system that it came from."""

    space: OdeSpace
    unknowns: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, samples: Samples, p: np.ndarray, free: np.ndarray, firsts: np.ndarray) -> "Refit":
        """From the parameters `p`, of which those in `free` may move, and each run's first state (runs, U)."""
        system, places = samples.system, free
        if system.is_searched:
            used = np.union1d(free, system.used(p))
            written = system.written_out(used)
            named = {
                name for formula in (*written.formulas, *(s.sd for s in system.stated_noise)) for name in formula.names
            }
            kept = {index: c for index, c in zip(used.tolist(), written.constants, strict=True) if c.name in named}
            constants = (
                replace(c, start=p[i]) if i in free else replace(c, lower=p[i], upper=p[i]) for i, c in kept.items()
            )
            written, places = replace(written, constants=tuple(constants)), np.array([*kept], np.int64)
            samples = Samples(written, samples.observations, samples.forcings[0].interpolation)
        space = OdeSpace(samples)
        return cls(space, space.shooting.unknowns(p[places], firsts), places)
