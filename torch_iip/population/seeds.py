"""Where the typical values of a population may lie, by a multistart that lets no parameter vary."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.observations import Run
from ..objectives.flip_flop import cascades
from ..objectives.noise_levels import NoiseLevels
from ..objectives.nudged_multistart import NudgedMultistart
from ..objectives.samples import Samples
from ..objectives.single_shooting import SingleShooting
from ..optimize.archive import LocalMinimum
from ..optimize.options import COMPETING_MARGIN
from ..optimize.trust_region import Iterate
from .forms import pooled
from .options import ESTIMATION
from .space import has_unlikely_sign


class _PooledMultistart(NudgedMultistart):
    """Each run's residuals share a sign, as its own effects are left out. That is no sign of a wrong minimum."""

    def _record(self, end: Iterate, number: int, objective: int, is_relaxed: bool = False) -> LocalMinimum:
        minimum = super()._record(end, number, objective, is_relaxed)
        return replace(minimum, autocorrelation=0.0, is_negative=has_unlikely_sign(self.space, end.p))


@np.errstate(all="ignore")
def pooled_seeds(
    samples: Samples, noises: Sequence[NoiseLevels], effort: float, n_jobs: int | None
) -> list[dict[str, float]]:
    """The best minima, by name. Oscillations at differing rates cancel when pooled, so then one run is fitted too."""
    runs = samples.observations.runs
    if any(node.op == "pick" for formula in samples.system.formulas for node in formula.walk()):
        return _minima(samples, runs, noises, effort, n_jobs)
    some = np.unique(np.linspace(0, len(runs) - 1, ESTIMATION.pooled_runs).round().astype(int))
    seeds = _minima(samples, [runs[index] for index in some], noises, effort, n_jobs)
    if samples.oscillates:
        return _minima(samples, [max(runs, key=lambda run: len(run.t))], noises, effort, n_jobs)[:1] + seeds
    return seeds


def _minima(
    samples: Samples, runs: Sequence[Run], noises: Sequence[NoiseLevels], effort: float, n_jobs: int | None
) -> list[dict[str, float]]:
    observations = replace(samples.observations, runs=tuple(runs))
    columns = observations.by_name()
    if any(np.isnan(columns[name]).all() for name in samples.system.output_names):
        observations = samples.observations
    shooting = SingleShooting(Samples(pooled(samples.system), observations, samples.interpolation))
    # The runs' own differences would pass for outliers.
    multistart = _PooledMultistart(shooting, [replace(noise, robust=False) for noise in noises], n_jobs=n_jobs)
    (archive,) = deque(multistart.run(ESTIMATION.pooled_effort * effort, ESTIMATION.pooled_batch), maxlen=1)
    leading, space = multistart.leading(archive), shooting.space
    if not leading.minima:
        return [{}]
    for cascade in cascades(shooting.system):
        if cascade.is_reversed(leading.best.p) and (image := multistart.mirror_image(leading.best, cascade)):
            leading = leading.extended(leading.tried, [image]).led_by(image)
    seeds = []
    for minimum in leading.distinct(ESTIMATION.pooled_minima):
        end = multistart.minimisers[minimum.objective].iterate_at(minimum.p, space.within_signs(minimum.p))
        if end and minimum.score < leading.score + COMPETING_MARGIN:
            # A parameter that has run off to where it has no effect could not find its way back.
            is_idle = (np.linalg.norm(end.jacobian, axis=0) < ESTIMATION.least_effect) & ~space.is_exponent
            seeds.append(np.where(is_idle, space.centre, minimum.p))
    return [dict(zip(space.names, p.tolist(), strict=True)) for p in seeds or [leading.best.p]]
