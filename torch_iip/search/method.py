"""The Gauss-Newton method as the trainer sees it."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
from torch import Tensor

from ..errors import InputError, NumericalError
from ..formulas.expression import ONE, number
from ..homotopy.loop import ImplicitTask, Task, alphas_between
from ..homotopy.path import Point, Stage
from ..inference.fit import Fit
from ..integrate.forcing import INTERPOLATIONS
from ..laws.catalogue import catalogue
from ..laws.law import Law
from ..models.candidates import MAX_CANDIDATES
from ..models.parts import Condition, StatedNoise
from ..models.system import System
from ..noise.laws import Counts
from ..objectives.data_misfit import DataMisfit, JointEstimate
from ..objectives.estimation import estimate_parameters
from ..objectives.magnitudes import state_scales
from ..objectives.multiple_shooting import MultipleShooting
from ..objectives.noise_levels import NoiseLevels, first_sigma, plausible_kinds
from ..objectives.noise_models import check_noise
from ..objectives.outliers import spikes
from ..objectives.process_noise import negligible_process_noise
from ..objectives.samples import Samples
from ..objectives.solution import Solution
from ..objectives.weak_constraint import WeakConstraint
from ..optimize.options import COMPETING_MARGIN
from .beam import Beam
from .comparison import distinct, final_fit
from .contenders import Contender, Referee
from .continuation import Continuation
from .dead_times import delayed_contenders, fitted_dead_times, likely_dead_times, with_shifted_inputs
from .initialisation import Initialisation
from .model_classes import ModelClass, model_classes
from .named_laws import is_blank, law_contenders
from .options import CONTENDERS, DEAD_TIMES
from .outcome import SearchOutcome
from .pareto_front import ParetoFront
from .population.method import PopulationSolver
from .population.models import PopulationFitter
from .population.options import SEARCH
from .prior import Assumptions, Prior
from .score import complexity_penalty, displaces

NOISE_KINDS = ("absolute", "relative", "common", "counts")


@dataclass(frozen=True)
class GaussNewton:
    """Damped Gauss-Newton steps in the trajectory and the coefficients together, as the constraint tightens.

    The penalty is that of an information criterion on each term used, so alpha = 1 is the model that it prefers.

    Args:
        noise: "absolute" or "relative", with a level estimated for each column; "common", one absolute level for all
            columns; "counts", Poisson or negative binomial as the data decide; or the standard deviation itself, as
            one number or one for each column. Left out, the likelihood chooses between absolute and relative.
        robust: whether to discount outliers. Left out, it is done when the data show some.
        interpolation: how an input behaves between its samples: "smooth", "linear" or "held".
        effort: for a model with no terms to find, the factor by which to prolong the search for its best optimum.
        laws: the named laws that compete with a search of the default library. Left out, those of the catalogue.
    """

    noise: str | float | Sequence[float] | None = None
    robust: bool | None = None
    interpolation: str = "smooth"
    effort: float = 1.0
    laws: tuple[Law, ...] | None = None

    def __post_init__(self) -> None:
        if self.noise is not None and not (
            self.noise in NOISE_KINDS if isinstance(self.noise, str) else _positive(self.noise)
        ):
            raise InputError(
                f"noise={self.noise!r} cannot be used. Give one of {', '.join(NOISE_KINDS)}, or a positive standard "
                "deviation, or leave it out."
            )
        if not (isinstance(self.effort, Real) and _positive(self.effort)):
            raise InputError(f"effort={self.effort!r} cannot be used. Give a positive factor, such as 5.")
        if self.interpolation not in INTERPOLATIONS:
            raise InputError(f"interpolation={self.interpolation!r} is unknown. Use {', '.join(INTERPOLATIONS)}.")

    def start(self, task: Task | ImplicitTask) -> "GaussNewtonSolver | PopulationSolver":
        if not isinstance(task, Task):
            raise InputError(
                "GaussNewton fits differential equations. For a module of your own, use iip.invert, "
                "ProximalGaussNewton() or QuasiNewton()."
            )
        solver = GaussNewtonSolver(self, task)
        if not task.system.population:
            return solver
        if self.robust:
            raise InputError("A population model has no robust loss. Leave out `robust`, and mark outliers as missing.")
        return PopulationSolver(task, solver.population_fitter, chooses_error=self.noise is None)


class GaussNewtonSolver:
    """Searches as the constraint tightens, then reads the path off the best model of each size.

    For a model that is given in full, only the parameters are estimated, and the path has that one model.

    Args:
        seeds: parameter vectors to start the search from.
    """

    outcome: SearchOutcome | Fit[Solution]
    named: Sequence[Contender] = ()
    model_class: ModelClass
    front: Beam

    def __init__(self, method: GaussNewton, task: Task, seeds: Sequence[np.ndarray] = ()) -> None:
        self.method, self.task, self.seeds = method, task, seeds
        system, runs = task.system, task.observations.runs
        check_size(system)
        if task.u0 is not None:
            if len(runs) > 1:
                raise InputError("u0 fixes the start of one run, but the data hold several. Leave it out.")
            fixed = (
                Condition(s, runs[0].t[0], number(v)) for s, v in zip(system.states, task.u0.tolist(), strict=True)
            )
            system = replace(system, conditions=(*system.conditions, *fixed))
        stated = {noise.output for noise in system.stated_noise}
        if method.noise is not None and stated == set(system.output_names):
            raise InputError("The model states the noise of every column. Leave out the option `noise`.")
        if method.noise == "counts":
            counted = (StatedNoise(name, ONE, family=Counts.name) for name in system.output_names if name not in stated)
            system = replace(system, stated_noise=(*system.stated_noise, *counted))
        self.samples = self._first_samples = Samples(system, task.observations, method.interpolation)
        check_noise(self.samples)
        if system.is_searched and (feature := self.samples.needs_shooting):
            has_dead_time = any(node.args[0].value in system.inputs for node in system.delays)
            other_way = ", or leave out the delayed input, whose dead time the search finds" if has_dead_time else ""
            raise InputError(
                f"A search with '...' cannot follow a model with {feature}. Write its equations in full{other_way}."
            )
        self.prior = Prior(system, self.samples.count, len(runs))
        self._points: dict[int, list[Tensor]] = {}
        with np.errstate(all="ignore"):
            self._noises = self._first_noises(self.samples)

    def prepare(self) -> Iterator[Stage]:
        task, effort = self.task, self.method.effort
        if not task.system.is_searched:
            self.outcome = yield from estimate_parameters(
                self.samples,
                self._noises,
                self.seeds,
                self._watches_outliers,
                effort,
                task.n_jobs,
                task.journal.remembered,
            )
            return
        self.named = self._named_laws()
        if task.system.terms or not self._laws:
            outcome, self.model_class = yield from self._search(self._first_samples)
            self.outcome, self.samples, self.prior = outcome, outcome.search.samples, outcome.search.prior
            self.front = self._remember(self.samples, ParetoFront(outcome).front)
            if self._wants_dead_times:
                self.named = yield from self._with_delayed_models()
        elif self.named:
            self.outcome = self.fitted(self.named[0])
            self.samples = self.outcome.solution.samples
        else:
            raise InputError(
                "None of these laws suits the data: a law needs its own number of columns, their shape, no negative "
                "values in a column that is not `signed`, and more values than it has parameters. Leave out `basis`, "
                "or write the equations."
            )
        for best in self.named[:1]:
            yield Stage("named laws", best.noise.kind, 0.0, len(best.parameters), best.score)

    def fitted(self, law: Contender) -> Fit[Solution]:
        return final_fit(self.referee, law, self._watches_outliers, CONTENDERS.final_effort * self.method.effort)

    @cached_property
    def referee(self) -> Referee:
        samples, noise = self._first_samples, self._noises[0]
        outliers = spikes(samples, noise) if noise.robust else np.zeros(len(samples.value), bool)
        return Referee(samples, self._noises, outliers, self._dead_times)

    @property
    def population_fitter(self) -> PopulationFitter:
        task = self.task
        return PopulationFitter(self._first_samples, self._noises, self.method.effort, task.n_jobs, task.journal)

    @property
    def may_vary(self) -> bool:
        """Whether the search is free to let parameters vary between the runs."""
        has_runs = len(self.task.observations.runs) >= SEARCH.fewest_runs_for_a_law
        return has_runs and bool(self._laws) and not self.method.robust

    @cached_property
    def _dead_times(self) -> dict[str, float]:
        with np.errstate(all="ignore"):
            return likely_dead_times(self._first_samples)

    @property
    def _wants_dead_times(self) -> bool:
        """Whether to search with delayed inputs too. A law may already have settled the matter, either way."""
        samples = self._first_samples
        if self.seeds or not samples.system.libraries or not samples.has_plain_likelihood or not self._dead_times:
            return False
        if not self.named:
            return True
        leader = self.named[0]
        is_prompt = not leader.shooting.system.delays and leader.discrepancy < CONTENDERS.tolerable_discrepancy
        return not (is_prompt or leader.leaves_noise)

    def _with_delayed_models(self) -> Generator[Stage, None, list[Contender]]:
        """The named laws, joined by the models of a search in which the inputs have their dead times.

        An error in a dead time calls for false terms, so the search is repeated once a fit has corrected it.
        """
        samples, dead_times, found = self._first_samples, self._dead_times, list[Contender]()
        for _ in range(DEAD_TIMES.most_searches):
            shifted = Samples(samples.system, with_shifted_inputs(samples, dead_times), samples.interpolation)
            outcome, model_class = yield from self._search(shifted, may_add_states=False)
            front = self._remember(outcome.search.samples, ParetoFront(outcome).front)
            with np.errstate(all="ignore"):
                found += delayed_contenders(self.referee, front, outcome.search.prior, dead_times, model_class.penalty)
            previous, dead_times = dead_times, dead_times | fitted_dead_times(found)
            if all(abs(lag - previous[name]) < DEAD_TIMES.settled * samples.step for name, lag in dead_times.items()):
                break
        with np.errstate(all="ignore"):
            return distinct([*self.named, *found])

    @property
    def _watches_outliers(self) -> bool:
        return self.method.robust is None and self._first_samples.has_plain_likelihood

    @property
    def _laws(self) -> Sequence[Law]:
        """A named law would override whatever the user has said of the model, and any basis that they chose."""
        system = self.task.system
        if self.task.u0 is not None or not is_blank(system) or (system.terms and not system.libraries):
            return ()
        return catalogue() if self.method.laws is None else self.method.laws

    def _named_laws(self) -> list[Contender]:
        if not self._laws:
            return []
        with np.errstate(all="ignore"):
            return distinct(list(law_contenders(self.referee, self._laws, bool(self.task.system.terms))))

    @property
    def system(self) -> System:
        """The form of the models on the path, which a search may have widened."""
        return self.samples.system

    def _search(
        self, given: Samples, may_add_states: bool = True
    ) -> Generator[Stage, None, tuple[SearchOutcome, ModelClass]]:
        """The best outcome in any class of model, with those of the others that come close, and its class."""
        observations, tried = given.observations, list[tuple[SearchOutcome, ModelClass]]()
        with np.errstate(all="ignore"):
            ways = [ModelClass(given.system, Assumptions())] if self.seeds else model_classes(given)
        if not may_add_states:  # a hidden state would take the place of a dead time
            ways = [way for way in ways if way.system.states == given.system.states]
        # Where a named law leaves nothing to explain, the search is only a check, and its first way is enough.
        # So it is where a law with a delay leaves only noise, since no model of the search has a delay.
        is_delay_enough = any(law.shooting.system.delays and law.leaves_noise for law in self.named[:1])
        is_thorough = not (is_delay_enough or any(law.leaves_nothing for law in self.named))
        first = slice(None if is_thorough else 1)
        for model_class in ways[first]:
            if model_class.is_fallback and any(outcome.is_complete for outcome, _ in tried):
                continue
            samples = Samples(model_class.system, observations, self.method.interpolation)
            prior = Prior(model_class.system, samples.count, len(observations.runs), model_class.assumed)
            with np.errstate(all="ignore"):
                noises = self._first_noises(samples)
            initialisation = Initialisation(self.seeds, self.task.n_jobs, model_class.is_stiff)
            continuation = Continuation(samples, prior, initialisation, self._remember, is_thorough)
            outcome = yield from continuation.run(noises[first], self._watches_outliers)
            # With process noise a latent state can take up any misfit, so that is no reason to leave a plainer anchor.
            if not (model_class.assumed.latent and outcome.disturbed and any(each.follows for each, _ in tried)):
                tried.append((outcome, model_class))
        best, chosen = tried[0]
        for outcome, model_class in tried[1:]:
            best, chosen = (
                (outcome, model_class)
                if displaces(outcome, best, model_class.penalty - chosen.penalty)
                else (best, chosen)
            )
        if best.score == math.inf:
            raise NumericalError(
                "The equations could not be evaluated near the data from any start. Check them for a division by "
                "zero or a logarithm of a negative number, and give starting values, as in k ~ 0.5. A search also "
                "fails on rates thousands of times faster than the sampling: write out the model, with no '...'."
            )
        scored = (
            model.penalised(model_class.penalty - chosen.penalty)
            for each, model_class in tried
            for model in each.competing
        )
        competing = tuple(each for each in scored if each.score < best.score + COMPETING_MARGIN)
        return replace(best, competing=competing), chosen

    def default_alphas(self) -> Sequence[float]:
        return alphas_between(*self._scores())

    def advance(self, alpha: float) -> Point:
        (objective, estimates), (deviances, penalties) = self._on_path, self._scores()
        index = int((deviances + alpha * penalties).argmin())
        estimate = estimates[index]
        diagnostics = {
            "loss/data": float(estimate.robust_weights @ estimate.residuals**2),
            "loss/constraint": objective.defect_squares(estimate.steps),
            "loss/penalty": float(penalties[index]),
            "loss/total": float(deviances[index] + alpha * penalties[index]),
            "solver/iterations": estimate.iterations,
            "solver/residual": float(np.abs(estimate.steps.defect).max()),
        }
        if index not in self._points:
            rows = objective.grid.knot_nodes[self.samples.row_knots]
            arrays = (*self.system.split(estimate.p), estimate.u[rows], self._multipliers(objective, estimate)[rows])
            self._points[index] = [self.task.m.new_tensor(array) for array in arrays]
        m, constants, u, adjoint = self._points[index]
        return Point(alpha, m, constants, u, adjoint, diagnostics)

    @property
    def _on_path(self) -> tuple[DataMisfit, Sequence[JointEstimate]]:
        if isinstance(self.outcome, Fit):
            return self.outcome.exact.objective, [self.outcome.exact.estimate]
        return self.front.objective, self.front.fits

    def _multipliers(self, objective: DataMisfit, estimate: JointEstimate) -> np.ndarray:
        """They are the defects over the square of the process noise, which rounding swamps if there is none."""
        grid, noise = objective.grid, objective.noise
        if isinstance(self.outcome, Fit):
            if not self.samples.suits_smoother:
                return np.full_like(estimate.u, np.nan)
            grid = MultipleShooting(self.samples, noise.scale, grid.pieces)
        process = np.maximum(noise.process, negligible_process_noise(self.samples))
        return WeakConstraint(grid, noise.with_process_noise(process)).multipliers(estimate)

    def _scores(self) -> tuple[np.ndarray, np.ndarray]:
        """The deviance and the complexity penalty of each model that the path may hold."""
        objective, estimates = self._on_path
        deviances = [objective.deviance(estimate) for estimate in estimates]
        if isinstance(self.outcome, Fit):
            return np.array(deviances), np.zeros(1)
        return np.array(deviances), np.array(
            [complexity_penalty(self.prior, self.front.objective, each) for each in estimates]
        )

    def _remember(self, samples: Samples, compute: Callable[[], Beam]) -> Beam:
        # Trial models overflow as a matter of course. They get an infinite cost, which no comparison lets through.
        with np.errstate(all="ignore"):
            if entry := self.task.journal.replay():
                return Beam.from_arrays(entry, samples)
            beam = compute()
        self.task.journal.record(beam.to_arrays())
        return beam

    def _first_noises(self, samples: Samples) -> list[NoiseLevels]:
        """A first guess for each kind of noise that is to be considered."""
        choice = self.method.noise
        names, scale = samples.system.output_names, state_scales(samples)
        if choice is None or isinstance(choice, str):
            is_open = choice is None and len(samples.system.stated_noise) < len(names)
            kinds = plausible_kinds(samples) if is_open else [choice == "relative"]
            zeros = [names[output] for output in np.unique(samples.observable[samples.measured & (samples.value == 0)])]
            if choice == "relative" and zeros:
                raise InputError(
                    f"Relative noise cannot explain the exact zeros in {', '.join(zeros)}. Use absolute noise, or "
                    "mark those values as missing."
                )
            noises = [
                NoiseLevels(first_sigma(samples, relative), np.ones_like(scale), scale, relative) for relative in kinds
            ]
            if choice == "common":
                noises = [replace(noises[0], sigma=np.full(len(names), noises[0].sigma.mean()), estimate="common")]
        elif np.size(choice) in (1, len(names)):
            sigma = np.ones(len(names)) * np.asarray(choice, float).ravel()
            noises = [NoiseLevels(sigma, np.ones_like(scale), scale, estimate="none")]
        else:
            raise InputError(f"noise has {np.size(choice)} values. Give one, or one for each of {', '.join(names)}.")
        # Whoever states the noise has said how far out a value may lie.
        robust = self.method.robust if samples.has_plain_likelihood else bool(self.method.robust)
        return [
            replace(noise, robust=bool(spikes(samples, noise).any()) if robust is None else robust) for noise in noises
        ]


def check_size(system: System) -> None:
    """Refuse a search whose grid could not stay put, or whose quadratic would not fit in a few gigabytes."""
    fitted_times = [time for jump in system.jumps for time in jump.times if time.names]
    if fitted_times and system.is_searched:
        raise InputError(
            f"A search with '...' cannot fit the time of a jump, {fitted_times[0]}. Give that time as a number, or "
            "write the equations out in full."
        )
    if system.terms and any(system.searched) and not len(system.candidates):
        raise InputError("No term on offer obeys the constraints. Give '...' to more equations, or widen the basis.")
    if (count := len(system.candidates)) > MAX_CANDIDATES:
        raise InputError(
            f"The search has {count:,} candidates, terms times equations, and the limit is {MAX_CANDIDATES:,}. "
            "Use a smaller basis or fewer columns, or give some of the equations."
        )


def _positive(values: object) -> bool:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        return False
    return bool(((array > 0) & np.isfinite(array)).all())
