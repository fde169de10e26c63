"""The compartment models of pharmacokinetics, ranked for a dosing table that comes with no equations.

The search sets out from one compartment, with the doses going straight into it or through a depot. It then tries the
neighbours of the best so far, which have one more compartment, the other way of dosing, a lag, saturable elimination,
or another residual error, until none is better. Every parameter may vary between the subjects.

Reference: Gibaldi and Perrier, Pharmacokinetics, second edition, 1982.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...data.dosing import dosed_from_empty
from ...data.items import Item
from ...data.observations import Observations
from ...errors import NumericalError
from ...homotopy.path import Stage
from ...models.equations import parse_equations
from ...models.parts import PopulationModel
from ...models.system import System
from ...names import listed, unused
from ...population.options import ESTIMATION
from ..options import CONTENDERS
from .models import PopulationFitter, ScoredPopulation
from .options import SEARCH

_NUMBERS = ("one compartment", "two compartments", "three compartments")
# Each peripheral compartment, with its flow and its volume.
_PERIPHERALS = (("peripheral", "Q", "V2"), ("deep", "Q3", "V3"))
_ERRORS = {
    "combined": "sqrt(additive**2 + (proportional*{0})**2)",
    "additive": "additive",
    "proportional": "proportional*{0}",
}
# All the names that the models use.
_WORDS = (
    *("depot", "central", "ka", "lag", "CL", "V", "Vmax", "Km", "additive", "proportional"),
    *(name for names in _PERIPHERALS for name in names),
)


@dataclass(frozen=True)
class Compartments:
    """One model of the family. Its residual `error` is a key of `_ERRORS`, or None where the user has chosen one."""

    count: int = 1
    has_absorption: bool = False
    has_lag: bool = False
    is_saturable: bool = False
    error: str | None = None

    @property
    def name(self) -> str:
        name = f"absorption with {_NUMBERS[self.count - 1]}" if self.has_absorption else _NUMBERS[self.count - 1]
        additions = ["a lag"] * self.has_lag + ["saturable elimination"] * self.is_saturable
        return f"{name}, with {listed(additions)}" if additions else name

    @property
    def penalty(self) -> float:
        """Each refinement is taken to be as much rarer as a step of prevalence makes a law of the catalogue."""
        return SEARCH.refinement_penalty * (self.count - 1 + self.has_lag + self.is_saturable)

    def equations(self, measured: str, amount: str, varies: bool) -> str:
        rate = "-Vmax*central/(Km*V + central)" if self.is_saturable else "-CL/V*central"
        lines, parameters = [], ["Vmax", "Km", "V"] if self.is_saturable else ["CL", "V"]
        if self.has_absorption:
            rate, parameters = f"ka*depot - {rate[1:]}", ["ka", *parameters]
            lines.append("depot' = -ka*depot")
        others = []
        for state, flow, volume in _PERIPHERALS[: self.count - 1]:
            rate += f" - {flow}/V*central + {flow}/{volume}*{state}"
            others.append(f"{state}' = {flow}/V*central - {flow}/{volume}*{state}")
            parameters += [flow, volume]
        lines += [f"central' = {rate}", *others, f"{measured} = central/V"]
        lines.append(
            f"{'depot' if self.has_absorption else 'central'} += {amount}{' after lag' if self.has_lag else ''}"
        )
        parameters += ["lag"] * self.has_lag
        if varies:
            lines.append(f"{', '.join(parameters)} vary")
        if self.error:
            lines.append(f"sd({measured}) = {_ERRORS[self.error].format(measured)}")
            parameters += [word for word in ("additive", "proportional") if word in _ERRORS[self.error]]
        return "\n".join([*lines, *(f"{name} >= 0" for name in parameters)])


def for_compartments(observations: Observations) -> tuple[Observations, str]:
    """A dosing table with no model: its data as the ranking takes them, and the equations of the simplest model."""
    renamed = {name: unused(name, _WORDS) for name in (*observations.names, *observations.annotation_names)}
    observations = observations.renamed({old: new for old, new in renamed.items() if old != new})
    items = {name for _, name in observations.items}
    measured, *analytes = observations.measurements or [name for name in observations.names if name not in items]
    notes = ["The table has doses and no equations were given, so the compartment models were ranked."]
    if analytes:
        notes.append(
            f"Only {measured} was fitted. For {listed(analytes)}, write the equations, or choose it by `columns`."
        )
    if spare := [name for name in observations.names if name not in (*items, measured, *analytes)]:
        notes.append(
            f"No covariate was tried. To try {listed(spare)}, pass `form` as the equations, with a line such as "
            f"'V may depend on {', '.join(spare)}'."
        )
    equations = Compartments().equations(measured, observations.name_of(Item.AMOUNT), varies=False)
    return replace(observations, notes=(*observations.notes, *notes)), equations


def standing_for_compartments(system: System) -> System:
    return replace(system, population=PopulationModel(ranks_compartments=True))


class CompartmentSearch:
    """For the samples of `fitter`. Unless it `chooses_error`, the noise is that of the fitter."""

    def __init__(self, fitter: PopulationFitter, chooses_error: bool) -> None:
        self._fitter, self._samples, self._error = fitter, fitter.samples, "combined" if chooses_error else None
        self._models: dict[Compartments, ScoredPopulation] = {}
        self._tried: set[Compartments] = set()

    def run(self) -> Generator[Stage, None, list[ScoredPopulation]]:
        """The best fit of each structure, best first."""
        failure = None
        for form in (Compartments(error=self._error), Compartments(has_absorption=True, error=self._error)):
            try:
                optimum = self._fitter.from_scratch(self._system(form), effort=0.0)
            except NumericalError as error:
                failure = error
                continue
            yield self._added(form, ScoredPopulation.competing(optimum, form.penalty, form.name))
        if failure and not self._models:
            raise failure
        expanded: set[Compartments] = set()
        while (best := min(self._models, key=lambda form: self._models[form].score)) not in expanded:
            expanded.add(best)
            for form, seeds in self._neighbours(best, self._models[best].optimum.values):
                if form not in self._tried and (found := self._fitter.from_seeds(self._system(form), seeds)):
                    yield self._added(form, ScoredPopulation.competing(found, form.penalty, form.name))
                self._tried.add(form)
        ranked = self._fitter.leaders([model for form, model in self._models.items() if self._is_favoured(form)])
        return sorted({model.name: model for model in reversed(ranked)}.values(), key=lambda model: model.score)

    def _is_favoured(self, form: Compartments) -> bool:
        """A refinement that the data do not favour is only the simpler model again, such as one with a lag of zero."""
        simpler = [
            replace(form, count=max(form.count - 1, 1)),
            replace(form, has_absorption=False, has_lag=False),
            replace(form, has_lag=False),
            replace(form, is_saturable=False),
        ]
        own = self._models[form]
        parents = (self._models[each] for each in simpler if each != form and each in self._models)
        gains = (each.optimum.deviance - own.optimum.deviance for each in parents if each.score < own.score)
        return all(gain > CONTENDERS.favour for gain in gains)

    def _added(self, form: Compartments, model: ScoredPopulation) -> Stage:
        """A variance that has gone to zero must not count against a model."""
        variances = {
            effect.name: model.optimum.values[f"variance of {effect.name}"] for effect in model.optimum.layout.effects
        }
        self._models[form] = self._fitter.pruned(model, [name for name, variance in variances.items() if not variance])
        self._tried.add(form)
        return model.stage(form.name)

    def _system(self, form: Compartments) -> System:
        observations, measured = self._samples.observations, self._samples.system.output_names[0]
        amount, varies = observations.name_of(Item.AMOUNT), len(observations.runs) >= ESTIMATION.fewest_runs
        text = form.equations(measured, amount, varies)
        if form.has_absorption:
            text += f"; ka <= {SEARCH.fastest_absorption / self._first_wait():.3g}"
        if form.is_saturable:
            text += f"; Km <= {SEARCH.largest_saturation * np.abs(self._samples.columns[0]).max():.3g}"
        system = parse_equations(text, (measured, amount), observations.run_labels, amount_column=amount)
        return dosed_from_empty(system, observations)

    def _neighbours(
        self, form: Compartments, values: dict[str, float]
    ) -> Iterator[tuple[Compartments, list[dict[str, float]]]]:
        """Each with starts near the `values` of `form`."""
        level = float(np.abs(self._samples.columns[0]).mean())
        clearance = values["Vmax"] / (values["Km"] + level) if form.is_saturable else values["CL"]
        # What the present model cannot follow has gone into its variances.
        values = {name: value for name, value in values.items() if not name.startswith("variance")}
        if form.count <= len(_PERIPHERALS):
            _, flow, volume = _PERIPHERALS[form.count - 1]
            halved = values | {"V": values["V"] / 2, volume: values["V"]}
            yield replace(form, count=form.count + 1), [halved | {flow: c * clearance} for c in SEARCH.first_flows]
        if form.has_absorption and not form.has_lag:
            yield replace(form, has_lag=True), [values | {"lag": c * self._first_wait()} for c in SEARCH.first_lags]
        if form.count > 1:  # with one compartment, both ways of dosing have been tried
            other = replace(form, has_absorption=not form.has_absorption, has_lag=False)
            yield other, [values | {"ka": 2 / self._first_wait()}]
        if not form.is_saturable:
            yield replace(form, is_saturable=True), [values | {"Km": 2 * level, "Vmax": 3 * level * clearance}]
        if form.error == "combined":
            additive = np.hypot(values["additive"], values["proportional"] * level)
            yield replace(form, error="additive"), [values | {"additive": additive}]
            if (self._samples.columns[0] > 0).all():
                yield replace(form, error="proportional"), [values | {"proportional": additive / level}]

    def _first_wait(self) -> float:
        waits = []
        for forcing, (t, _) in zip(self._samples.forcings, self._samples.series[0], strict=True):
            if forcing.doses and len(later := t[t > forcing.doses[0].time]):
                waits.append(later[0] - forcing.doses[0].time)
        return float(np.quantile(waits, 0.25)) if waits else self._samples.step
