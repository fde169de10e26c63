"""A model that a search found, or that was saved, written out so that single shooting can work on it."""

from dataclasses import dataclass, replace

import numpy as np

from .samples import Samples
from .single_shooting import SingleShooting


@dataclass(frozen=True)
class WrittenOut:
    """The first of the unknowns `p` of `shooting` are the parameters `places` of the system that it came from."""

    shooting: SingleShooting
    p: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, samples: Samples, p: np.ndarray, free: np.ndarray, first_states: np.ndarray) -> "WrittenOut":
        """From the parameters `p`, of which those in `free` may move, and each run's first state (runs, U)."""
        system, places = samples.system, free
        if system.is_searched:
            used = np.union1d(free, system.used(p))
            written = system.written_out(used)
            formulas = (*written.formulas, *(noise.sd for noise in system.stated_noise))
            named = {name for formula in formulas for name in formula.names}
            kept = {index: c for index, c in zip(used.tolist(), written.constants, strict=True) if c.name in named}
            constants = tuple(
                replace(c, start=p[i]) if i in free else replace(c, lower=p[i], upper=p[i]) for i, c in kept.items()
            )
            samples, places = samples.of_system(replace(written, constants=constants)), np.array([*kept], np.int64)
        shooting = SingleShooting(samples)
        return cls(shooting, shooting.unknowns(p[places], first_states), places)
