"""The state of the beam search (`moves.py`) between two of its steps, and its form in a checkpoint."""

from dataclasses import dataclass, replace

import numpy as np

from ..homotopy.journal import Entry
from ..objectives.collocation import CollocationGrid
from ..objectives.data_misfit import JointEstimate
from ..objectives.multiple_shooting import MultipleShooting
from ..objectives.noise_levels import NoiseLevels
from ..objectives.options import SMOOTHER
from ..objectives.samples import Samples
from ..objectives.weak_constraint import WeakConstraint

# The fields of a fit that `WeakConstraint.evaluate` cannot restore.
_SAVED_FIELDS = ("squares", "cost", "converged", "iterations", "log_variance")
# The key in a checkpoint of each field of the noise levels.
_NOISE_KEYS = {key: key for key in ("sigma", "scale", "relative", "estimate", "robust", "shape")} | {"slack": "process"}


@dataclass(frozen=True)
class Beam:
    """The models that the search still considers, best first, all fitted under one objective."""

    objective: WeakConstraint
    fits: tuple[JointEstimate, ...]

    @property
    def best(self) -> JointEstimate:
        return self.fits[0]

    def widened(self, samples: Samples) -> "Beam":
        """The same models, as those of a system that has more terms and parameters after its own."""
        old, new = self.objective.system, samples.system
        more = new.coefficient_count - old.coefficient_count
        starts = [constant.start for constant in new.constants[len(old.constants) :]]

        def widened(fit: JointEstimate) -> JointEstimate:
            m, constants = old.split(fit.p)
            p = np.concatenate([m.ravel(), np.zeros(more), constants, starts])
            return replace(fit, p=p, free=np.where(fit.free < m.size, fit.free, fit.free + more))

        objective = WeakConstraint(CollocationGrid(samples, self.objective.grid.pieces), self.objective.noise)
        return Beam(objective, tuple(map(widened, self.fits)))

    def to_arrays(self) -> Entry:
        """The entry for a checkpoint."""
        arrays = {f"noise.{key}": getattr(self.objective.noise, name) for key, name in _NOISE_KEYS.items()}
        for i, fit in enumerate(self.fits):
            arrays |= {f"{i}.{name}": getattr(fit, name) for name in ("u", "p", "free", *_SAVED_FIELDS)}
        if isinstance(self.objective.grid, MultipleShooting):
            arrays["size"] = self.objective.grid.size
        return arrays | {"pieces": self.objective.grid.pieces, "count": np.array(len(self.fits))}

    @classmethod
    def from_arrays(cls, entry: Entry, samples: Samples) -> "Beam":
        """The beam that `to_arrays` saved."""

        def group(prefix: object) -> dict:
            pairs = ((key.partition(".")[2], array) for key, array in entry.items() if key.startswith(f"{prefix}."))
            return {name: array if array.ndim else array.item() for name, array in pairs}

        grid: CollocationGrid
        if "size" in entry:
            grid = MultipleShooting(samples, entry["size"], rtol=SMOOTHER.search_rtol)
        else:
            grid = CollocationGrid(samples, entry["pieces"])
        noise = NoiseLevels(**{_NOISE_KEYS[key]: value for key, value in group("noise").items()})
        objective = WeakConstraint(grid, noise)
        saved = map(group, range(entry["count"]))
        return cls(objective, tuple(replace(objective.evaluate(s["u"], s["p"], s["free"]), **s) for s in saved))
