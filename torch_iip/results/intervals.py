"""The intervals of a result's parameters. A saved result holds no objective, so one is built when it is needed."""

from functools import cache, partial

import numpy as np

from ..homotopy.path import Path
from ..inference.fit import ResidualPattern
from ..inference.intervals import Intervals, Profiling
from ..inference.options import PROFILE
from ..inference.profiles import Profiler
from ..models.system import HIDDEN
from ..noise.options import NOISE
from ..objectives.noise_levels import Estimate, NoiseLevels
from ..objectives.noise_models import maximum_likelihood
from ..objectives.refit import WrittenOut
from ..objectives.samples import Samples
from ..optimize.trust_region import TrustRegion
from ..search.findings import Findings
from ..search.method import NOISE_KINDS


def intervals_of(path: Path, findings: Findings) -> Intervals:
    system, free = path.system, findings.free
    # With many samples of every state, the data are all but linear in the coefficient of a term.
    values = sum(len(run.t) for run in path.observations.runs) * len(system.outputs)
    is_well_seen = HIDDEN not in system.sources and values >= NOISE.enough_to_see_a_pattern
    return Intervals(
        values=findings.p[free],
        covariance=findings.covariance,
        freedom=findings.freedom,
        bounds=system.bounds[:, free],
        neg_log_likelihood=findings.neg_log_likelihood or 0.0,
        profiling=cache(partial(_profiling, path, findings)),
        is_correlated=findings.noise.pattern == ResidualPattern.CORRELATED,
        is_linear=is_well_seen and bool((free < system.coefficient_count).all()),
    )


@np.errstate(all="ignore")
def _profiling(path: Path, findings: Findings) -> Profiling | None:
    """None if a solution from the first state loses the fit."""
    system, observations = path.system, path.observations
    if (
        system.space
        or system.has_externals
        or findings.noise.pattern == ResidualPattern.DISTURBED
        or findings.is_sensitive
    ):
        return None
    samples = Samples(system, observations, path.interpolation)
    written = WrittenOut.of(samples, findings.p, findings.free, np.array([c.states[0] for c in findings.curves]))
    shooting, weights = written.shooting, np.ones(len(samples.value))
    for outlier in findings.outliers:
        row, column = observations.first_rows[outlier.run] + outlier.row, system.output_names.index(outlier.column)
        weights[(samples.row == row) & (samples.observable == column)] = 0.0
    sigma, is_relative = np.array([*findings.noise.sigma.values()]), findings.noise.kind == "relative"
    noise = NoiseLevels(sigma, shooting.size, shooting.size, is_relative, noise_estimate(path))
    minimiser = TrustRegion(maximum_likelihood(shooting, noise, weights), PROFILE.rtol, max_steps=3)
    best = minimiser.minimise(written.p, shooting.space.within_signs(written.p))
    if best is None:
        return None
    return Profiling(Profiler(minimiser, best, shooting.space), np.searchsorted(written.places, findings.free))


def noise_estimate(path: Path) -> Estimate:
    """How the levels of noise were set. A saved path keeps that setting as the text of the argument."""
    setting = path.settings.get("noise", "None")
    if setting == "common":
        return "common"
    return "each" if setting in (*NOISE_KINDS, "None") else "none"
