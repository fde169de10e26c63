"""Which law of noise each entry of the samples follows, and the likelihood that those laws give to single shooting."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..formulas.expression import symbol
from ..inference.maximum_likelihood import MaximumLikelihood, PriorDensity
from ..models.parts import StatedNoise
from ..noise.laws import Counts, Normal, SoftConstraint
from ..noise.likelihood import Block, Levels, Likelihood, Misfit
from ..noise.model import NoiseModel, ScaleFamily
from ..noise.options import NOISE
from ..noise.wrappers import Censored, Logarithmic
from .noise_levels import NoiseLevels, least_sigma
from .observables import noise_column_values
from .options import SHOOTING
from .samples import Samples
from .single_shooting import SingleShooting


def noise_model(stated: StatedNoise | None, relative: bool) -> NoiseModel:
    """That of one column: the one that is `stated`, or else normal noise, which may be `relative`."""
    law = NoiseModel.named(stated.family) if stated else Normal()
    is_logarithmic = stated.logarithmic if stated else relative
    return Logarithmic(law) if is_logarithmic and isinstance(law, ScaleFamily) else law


def maximum_likelihood(
    shooting: SingleShooting,
    noise: NoiseLevels,
    weights: np.ndarray | None = None,
    condition_tolerance: float = SHOOTING.condition_tolerance,
) -> MaximumLikelihood:
    """Under the noise that the system states, and otherwise under that which `noise` describes.

    Args:
        weights: that of each entry of the samples.
        condition_tolerance: how closely a condition inside a run must hold, as a share of its state's size.
    """
    samples, system = shooting.samples, shooting.system
    sizes = shooting.size[[system.states.index(condition.state) for condition in system.conditions]]
    unknowns = shooting.parameter_count + shooting.open.sum(1).max()
    likelihood = likelihood_of(samples, shooting.entries, noise, weights, unknowns, condition_tolerance * sizes)
    return MaximumLikelihood(shooting, likelihood, samples.count, list(_priors(samples)))


def likelihood_of(
    samples: Samples,
    entries: np.ndarray,
    noise: NoiseLevels,
    weights: np.ndarray | None,
    unknowns: int,
    tolerances: np.ndarray | None = None,
) -> Likelihood:
    """That of some `entries`, for a model with so many `unknowns` in one run, whose conditions have `tolerances`."""
    observable, is_stated = samples.observable[entries], samples.has_stated_noise()[entries]
    scales = noise.sigma if noise.is_given else np.ones(len(samples.counts))
    if tolerances is not None:
        scales = np.concatenate([scales, tolerances])
    weights = np.ones(len(samples.value)) if weights is None else weights
    # A gross error may have no logarithm, which a weight of zero would not cure.
    values = np.where(weights < SHOOTING.negligible_weight, samples.mended, samples.value)
    return Likelihood(
        values[entries],
        list(_blocks(samples, entries, noise.relative)),
        _levels(samples, entries, noise, unknowns),
        weights=weights[entries],
        scale=np.where(is_stated, 1.0, scales[observable]),
        least_stated=least_stated(samples)[entries],
    )


def competing_likelihoods(
    shooting: SingleShooting,
    noises: Sequence[NoiseLevels],
    weights: np.ndarray,
    condition_tolerance: float = SHOOTING.condition_tolerance,
) -> list[MaximumLikelihood]:
    """One for each kind of noise. Where there is a choice, relative noise pays for being the less usual."""
    objectives = []
    for noise in noises:
        objective = maximum_likelihood(shooting, noise, weights, condition_tolerance)
        if noise.relative and len(noises) > 1:
            objective = replace(objective, penalty=NOISE.relative_penalty)
        objectives.append(objective)
    return objectives


def column_sigma(misfit: Misfit, noise: NoiseLevels) -> np.ndarray:
    """(V,) the noise of each column whose noise is not stated, as `maximum_likelihood` has found it under `noise`."""
    if noise.is_given:
        return noise.sigma
    return misfit.levels[:-1] if noise.estimate == "each" else np.full(len(noise.sigma), misfit.levels[0])


def _blocks(samples: Samples, entries: np.ndarray, relative: bool) -> Iterator[Block]:
    """Columns of one law share a block, but for counts, each of which has a dispersion of its own."""
    system, observable, side = samples.system, samples.observable[entries], samples.side[entries]
    stated = {noise.output: noise for noise in system.stated_noise}
    shared: dict[object, tuple[NoiseModel, list[int]]] = {}
    for output, name in enumerate(system.output_names):
        own = stated.get(name)
        law = noise_model(own, relative)
        key = (own and own.family, isinstance(law, Logarithmic)) if isinstance(law, ScaleFamily) else output
        shared.setdefault(key, (law, []))[1].append(output)
    for law, outputs in shared.values():
        is_own = np.isin(observable, outputs)
        is_plain, censored = is_own & (side == 0), np.flatnonzero(is_own & (side != 0))
        yield Block(law, slice(None) if is_plain.all() else np.flatnonzero(is_plain))
        if len(censored):
            assert isinstance(law, ScaleFamily)
            yield Block(Censored(law, side[censored]), censored)
    if len(conditions := np.flatnonzero(~samples.measured[entries])):
        yield Block(SoftConstraint(), conditions)


def _levels(samples: Samples, entries: np.ndarray, noise: NoiseLevels, unknowns: int) -> Levels:
    """One for each column, or the first for all of them. The last is that of the entries whose level is given."""
    outputs = len(samples.counts)
    is_open = (samples.measured & ~samples.has_stated_noise())[entries]
    least = least_sigma(samples, noise.relative)
    if noise.estimate == "each":
        group = np.where(is_open, samples.observable[entries], outputs)
        if outputs > 1:
            is_short = samples.counts <= unknowns + 1
            least = np.where(is_short, SHOOTING.short_column_noise * (1.0 if noise.relative else samples.spread), least)
    else:
        group, least = np.where(is_open, 0, outputs), np.full(outputs, least.min())
    return Levels(group, np.append(np.full(outputs, not noise.is_given), False), np.append(least, 0.0))


def least_stated(samples: Samples) -> np.ndarray:
    states = set(samples.system.states)
    can_shrink = samples.has_stated_noise(lambda noise: not noise.logarithmic and states.intersection(noise.sd.names))
    least = np.zeros(len(samples.value))
    least[can_shrink] = SHOOTING.least_stated_noise * least_sigma(samples, False)[samples.observable[can_shrink]]
    return least


def _priors(samples: Samples) -> Iterator[PriorDensity]:
    for index, constant in enumerate(samples.system.constants):
        if prior := constant.prior:
            law = NoiseModel.named(prior.family)
            assert isinstance(law, ScaleFamily)
            yield PriorDensity(index, law, prior.centre, prior.width, prior.logarithmic, prior.of_value)


def check_noise(samples: Samples) -> None:
    """Refuse samples that their stated noise cannot describe."""
    system, value = samples.system, samples.value

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if not wrong.any():
            return
        entry = wrong.argmax()
        place = f"'{system.output_names[samples.observable[entry]]}' at t = {samples.knots[samples.knot[entry]]:g}"
        if len(samples.forcings) > 1:
            place += f" in run {samples.observations.run_labels[samples.run[samples.knot[entry]]]}"
        raise InputError(f"The value {value[entry]:g} of {place} {problem}")

    is_count = samples.has_stated_noise(lambda noise: noise.family == Counts.name)
    refuse(is_count & ((value < 0) | (value % 1 != 0)), "is no count. Give whole numbers, or choose another noise.")
    refuse(
        is_count & (samples.side != 0),
        "is censored, which counts cannot be. Mark it as missing, or choose another noise.",
    )
    is_logarithmic = samples.has_stated_noise(lambda noise: noise.logarithmic)
    refuse(is_logarithmic & (value <= 0), "has no logarithm. Correct it, or remove it.")
    columns = dict(zip(system.noise_columns, noise_column_values(samples).T, strict=True))
    for noise in system.stated_noise:
        is_own = samples.observable == system.output_names.index(noise.output)
        for name in filter(columns.__contains__, noise.sd.names):
            refuse(is_own & np.isnan(columns[name]), f"has no '{name}' in its row. Fill that in, or remove the value.")
            if noise.sd == symbol(name):
                problem = f"has a noise '{name}' that is not above zero. Correct it, or add a constant to it."
                refuse(is_own & (columns[name] <= 0), problem)
