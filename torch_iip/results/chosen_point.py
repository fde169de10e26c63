"""Where on a path the chosen model lies.

Selection refits the models of a path without their penalty, and may drop terms from them or add some. So the answer is
no point of the path, and it is placed by its support, which is the set of its parameters that are not zero.
"""

from typing import NamedTuple

import numpy as np

from ..homotopy.path import Path
from ..models.system import System


class ChosenPoint(NamedTuple):
    """The `index` of a point of the path. `is_exact` if that point has the same terms as the answer."""

    index: int  # type: ignore[assignment]
    is_exact: bool


def chosen_point(path: Path, system: System, p: np.ndarray) -> ChosenPoint | None:
    """For the model `system` with the parameters `p`. It is None if the path holds models of another form."""
    if not path.points or (answer := as_on_path(path, system, p)) is None:
        return None
    return nearest_point(np.array([point.p for point in path.points]), answer)


def as_on_path(path: Path, system: System, p: np.ndarray) -> np.ndarray | None:
    """`p` among the parameters of the path, which may have more: the effects of covariates that were turned down."""
    own = path.system
    if (system.states, system.terms) != (own.states, own.terms):
        return None
    if system.constant_names == own.constant_names:
        return p
    values = dict(zip(system.constant_names, system.split(p)[1], strict=True))
    if own.terms or not set(own.constant_names).issuperset(values):
        return None
    return np.array([values.get(name, 0.0) for name in own.constant_names])


def nearest_point(values: np.ndarray, answer: np.ndarray) -> ChosenPoint:
    """Among the rows of `values` (L, N) whose support differs least from that of `answer` (N,), the nearest to it.

    Where several alphas give one model, it is the middle one.
    """
    differences = ((values != 0) != (answer != 0)).sum(1)
    distances = np.where(differences == differences.min(), np.linalg.norm(values - answer, axis=1), np.inf)
    nearest = np.flatnonzero(distances == distances.min())
    return ChosenPoint(int(nearest[len(nearest) // 2]), is_exact=bool(differences.min() == 0))
