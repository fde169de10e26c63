"""The state of the search between two of its steps."""

from dataclasses import dataclass, replace

import numpy as np

from ..fitting.flows import SEARCH_RTOL, Flows
from ..fitting.grid import Grid
from ..fitting.noise import Noise
from ..fitting.objective import Fit, Objective
from ..fitting.samples import Samples
from ..homotopy.journal import Entry

# What a fit holds beyond what `Objective.evaluate` gives back.
_VERDICT = ("squares", "cost", "converged", "iterations", "log_variance")


@dataclass(frozen=True)
class Standing:
    """The models in the running, best first, all fitted under one objective."""

    objective: Objective
    fits: tuple[Fit, ...]

    @property
    def best(self) -> Fit:
        return self.fits[0]

    def widened(self, samples: Samples) -> "Standing":
        """The same models, as those of a system that has more terms and constants after its own."""
        old, new = self.objective.system, samples.system
        more = new.coefficient_count - old.coefficient_count
        starts = [constant.start for constant in new.constants[len(old.constants) :]]

        def widened(fit: Fit) -> Fit:
            m, constants = old.split(fit.p)
            p = np.concatenate([m.ravel(), np.zeros(more), constants, starts])
            return replace(fit, p=p, free=fit.free + more * (fit.free >= m.size))

        objective = Objective(Grid(samples, self.objective.grid.pieces), self.objective.noise)
        return Standing(objective, tuple(map(widened, self.fits)))

    def to_arrays(self) -> Entry:
        arrays = {f"noise.{name}": value for name, value in vars(self.objective.noise).items()}
        for i, fit in enumerate(self.fits):
            arrays |= {f"{i}.{name}": getattr(fit, name) for name in ("u", "p", "free", *_VERDICT)}
        arrays |= {"size": grid.size} if isinstance(grid := self.objective.grid, Flows) else {}
        return arrays | {"pieces": self.objective.grid.pieces, "count": np.array(len(self.fits))}

    @classmethod
    def from_arrays(cls, entry: Entry, samples: Samples) -> "Standing":
        def group(prefix: object) -> dict:
            pairs = ((key.partition(".")[2], array) for key, array in entry.items() if key.startswith(f"{prefix}."))
            return {name: array if array.ndim else array.item() for name, array in pairs}

        grid = Flows(samples, entry["size"], rtol=SEARCH_RTOL) if "size" in entry else Grid(samples, entry["pieces"])
        objective = Objective(grid, Noise(**group("noise")))
        saved = map(group, range(entry["count"]))
        return cls(objective, tuple(replace(objective.evaluate(s["u"], s["p"], s["free"]), **s) for s in saved))
