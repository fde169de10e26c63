"""Which of two models the search goes on with. `comparison.py` scores those that it ends with.

The search's score is an information criterion, and lower is better:

    score = deviance + complexity penalty

The deviance is -2 log likelihood, with the trajectory integrated out. The penalty is that of `prior.py`: an extended
BIC. A model that needs process noise also pays for the levels of that noise.

Such a criterion supposes that some candidate is true. On real data often none is, so that every detail is significant
and the largest model would win. Most of the exceptions allow for that:

1. While the residuals are autocorrelated, each term pays a share of that autocorrelation (`autocorrelation_penalty`).
2. Between two searches that both need process noise, the challenger must gain a material amount for each measured
   value. If the system has inputs, the simulation error decides instead (`displaces`, `simulation_score`).
3. If two noise models lead to the same terms and either needs process noise, the deviance without process noise
   decides, since that is the fit which is reported. Otherwise they are compared with the correction of AICc
   (`better_noise_model`).
4. Terms that go against an assumption must win by the penalty of that assumption, and need no process noise
   (`overrules_assumption`).

The functions `stalls`, `material_gain`, `deserves_search` and `deserves_restart` decide only whether more searching is
worth its time.

References:
    Schwarz (1978), Estimating the dimension of a model, Annals of Statistics 6.
    Hurvich and Tsai (1989), Regression and time series model selection in small samples, Biometrika 76.
    Ljung (1999), System Identification: Theory for the User, on simulation (output) error.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..dynamics.simulation import simulate
from ..integrate.solver import Accuracy, SimulationError
from ..noise.options import NOISE
from ..objectives.data_misfit import JointEstimate
from ..objectives.samples import Samples
from ..objectives.solution import Solution
from ..objectives.weak_constraint import WeakConstraint
from .options import COMPARISON, PENALTY
from .prior import Prior
from .ranking import Ranking

if TYPE_CHECKING:
    from .outcome import SearchOutcome


def information_criterion(prior: Prior, objective: WeakConstraint, fit: JointEstimate) -> float:
    """The score of a fitted model, up to a constant that depends on the data alone."""
    return objective.deviance(fit) + complexity_penalty(prior, objective, fit)


def complexity_penalty(prior: Prior, objective: WeakConstraint, fit: JointEstimate) -> float:
    """The part of the score that is not deviance."""
    terms = len(prior.support(fit.free))
    return prior.penalty(fit.free, fit.p) + autocorrelation_penalty(objective, fit) * terms


def autocorrelation_penalty(objective: WeakConstraint, fit: JointEstimate) -> float:
    """What each term pays on top of its own penalty while the residuals are more autocorrelated than chance allows."""
    if fit.cost == math.inf:
        return 0.0
    counts = objective.samples.counts
    excess = counts * objective.correlation(fit) - NOISE.plain_pattern * np.sqrt(counts)
    return PENALTY.autocorrelation_share * max(float(excess.max()), 0.0)


def displaces(challenger: "SearchOutcome", incumbent: "SearchOutcome", margin: float = 0.0) -> bool:
    """Whether the outcome of another library or class of model is better by more than `margin`."""
    if not (challenger.disturbed and incumbent.disturbed):
        return challenger.score < incumbent.score - margin
    if min(challenger.simulation_score, incumbent.simulation_score) < math.inf:
        return challenger.simulation_score < incumbent.simulation_score
    return challenger.score < incumbent.score - margin - material_gain(challenger.search.samples)


def lower_scoring(first: "SearchOutcome", second: "SearchOutcome") -> "SearchOutcome":
    """The better of two outcomes by the score alone. A tie goes to the first."""
    return second if second.score < first.score else first


def better_noise_model(first: "SearchOutcome", second: "SearchOutcome") -> "SearchOutcome":
    """The better of two searches that differ in their model of the measurement noise."""
    if (first.disturbed or second.disturbed) and first.model.repeats(second.model):
        return min(first, second, key=lambda outcome: outcome.exact_deviance)
    return min(first, second, key=lambda outcome: outcome.score + _small_sample_cost(outcome))


def _small_sample_cost(outcome: "SearchOutcome") -> float:
    """That of AICc. Only one search goes on to the final score, and BIC alone would send the one that overfits."""
    fitted = len(outcome.beam.best.free) + len(outcome.search.samples.system.states)
    return 2 * fitted * (fitted + 1) / max(outcome.search.samples.count - fitted - 1, 1)


def overrules_assumption(challenger: "SearchOutcome", incumbent: "SearchOutcome") -> bool:
    """Whether a search with the terms that an assumption held back is clearly better than the one without them."""
    return challenger.score < incumbent.score - PENALTY.assumption and not challenger.disturbed


def stalls(new_score: float, old_score: float) -> bool:
    """Whether a round of searching has gained too little to count."""
    return new_score > old_score - COMPARISON.least_gain


def material_gain(samples: Samples) -> float:
    """The least gain that counts where no model fits exactly."""
    return COMPARISON.material_gain * samples.count


def deserves_search(reweighted_score: float, best: "SearchOutcome") -> bool:
    """Whether to search under another noise model, given the score that the best model has under it."""
    is_close = reweighted_score < best.score + COMPARISON.noise_model_margin
    return is_close or best.search.samples.count < NOISE.enough_to_see_a_pattern


def deserves_restart(challenger: "SearchOutcome", incumbent: "SearchOutcome") -> bool:
    """Whether new terms gain so much on a model with process noise that they might do without that noise."""
    if not incumbent.disturbed:
        return False
    samples = incumbent.search.samples
    if incumbent.has_coloured_noise or samples.system.inputs:
        return challenger.score < incumbent.score - material_gain(samples)
    return challenger.score < incumbent.score - COMPARISON.least_gain


def smallest_adequate(ranking: Ranking, front: dict[int, Solution]) -> int:
    """The index of the model to report for a chaotic record that none fits exactly, by the fitted trajectories."""
    return ranking.smallest_adequate({index: np.nan_to_num(each.explained, nan=1.0) for index, each in front.items()})


def simulation_score(solution: Solution, prior: Prior) -> float:
    """The information criterion of a driven model's simulation error, or infinity if that cannot be judged.

    The error is systematic, so the record counts as only one value for each of its time scales.
    """
    samples, fit = solution.objective.samples, solution.estimate
    if not samples.system.inputs or fit.cost == math.inf:
        return math.inf
    misfit = np.mean(1 - solution.r2(solution.simulated))
    if not (0 < misfit < COMPARISON.useless_misfit and _survives_larger_inputs(solution)):
        return math.inf
    size = np.clip(samples.gaps.sum() / samples.time_scale, *COMPARISON.effective_sample_size)
    penalty = prior.penalty(fit.free, fit.p) - len(fit.free) * max(math.log(samples.count / size), 0.0)
    return float(size * math.log(misfit) + penalty * size / max(size - len(fit.free) - 1, 1))


def _survives_larger_inputs(solution: Solution) -> bool:
    """Whether the simulation stays finite when the inputs swing more widely. A positive input stays positive."""
    grid, fit, scale = solution.objective.grid, solution.estimate, solution.objective.noise.scale
    for nodes, forcing in zip(grid.runs, grid.samples.forcings, strict=True):
        centre, values = np.nanmean(forcing.values, 0), forcing.values
        floor = np.where(np.nanmin(values, 0) < 0, -np.inf, values / 2)
        larger = replace(forcing, values=np.maximum(centre + COMPARISON.input_amplification * (values - centre), floor))
        budget = COMPARISON.stress_steps + COMPARISON.stress_steps_per_sample * len(values)
        accuracy = Accuracy(COMPARISON.stress_rtol, budget=budget, per_stop=COMPARISON.stress_steps_per_sample)
        try:
            simulate(grid.system, fit.p, fit.u[nodes.start], grid.t[nodes][[0, -1]], scale, larger, accuracy)
        except SimulationError:
            return False
    return True
