"""From data to a differential equation in one call."""

import itertools
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, overload

from torch import Tensor

from .data.checks import check_magnitudes
from .data.dose_checks import has_doses
from .data.dosing import dosed_from_empty
from .data.items import Item
from .data.matching import changing_settings, for_system, offered_to, without_unsampled_runs
from .data.observations import Observations
from .data.set_columns import held_for, interpolation_of, set_columns, with_notes_on
from .data.sources import observe
from .dynamics.module import Dynamics
from .errors import InputError
from .extras import sbml
from .formulas.expression import Expr, number, substitute, symbol
from .homotopy.choice import Choice, choose
from .homotopy.loop import ImplicitPath
from .homotopy.path import Path, Trace
from .inverse.findings import Assessment
from .inverse.method import ProximalGaussNewton
from .laws.catalogue import LawsLike, is_laws_only, laws_for, own_laws
from .laws.law import Law
from .method_of_lines.findings import written_field_findings
from .models.basis import Basis
from .models.candidates import with_steps, with_terms
from .models.equations import parse_equations
from .models.library import with_library
from .models.system import System
from .paths import user_path
from .pipeline.method import PipelinePath
from .results import storage
from .results.headline import AnyResult
from .results.inverse_result import InverseResult
from .results.pipeline_result import PipelineResult
from .results.result import Result
from .results.tensorboard import log_answer
from .search import selection
from .search.method import GaussNewton, check_size
from .search.named_laws import is_blank
from .search.population.compartments import for_compartments, standing_for_compartments
from .trainer import HomotopyTrainer, placement

BasisLike = Basis | str | Callable[[Tensor], Tensor]
NoiseLike = str | float | Sequence[float] | None
# On a clock that has run this many times longer than the record, `t` cannot be told from a constant.
_FAR_CLOCK = 1e3


def discover(
    data: Any,
    t: Any = None,
    *,
    basis: BasisLike | None = None,
    names: Sequence[str] | None = None,
    equations: str | None = None,
    noise: NoiseLike = None,
    robust: bool | None = None,
    interpolation: str = "smooth",
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    n_jobs: int | None = None,
    effort: float = 1.0,
    laws: LawsLike = None,
) -> Result:
    """Find the differential equation behind noisy samples, or fit the one that you give.

    Args:
        data: samples (T, U) with NaN for a gap, a list of them for several runs, a DataFrame, a file's path, or
            the `Observations` from `observe`, which has more options for reading files. Or the path of a PEtab
            problem's YAML file, which brings its own model.
        t: (T,) times, or a list of them. DataFrames and files carry their own.
        basis: the candidate terms, such as "poly:3" or "reactions:2". Left out, they are grown from linear upward, and
            the named laws compete with them. "laws" is those laws alone, and "laws:growth" those of one field.
        names: the names of the U columns.
        equations: what is already known, such as "x' = v; v' = -k*x + ...", or the path of an SBML file.
        noise: "absolute" or "relative", with a level for each column; "common", with one level for all; "counts"; or
            the standard deviation itself. By default the data decide between absolute and relative.
        robust: whether to discount outliers. By default that is done if the data show some.
        interpolation: what an input does between its samples. It is "smooth", "linear" or "held".
        log_dir: a folder for TensorBoard events.
        checkpoint: a folder in which to record each step. The same call with the same folder resumes from there.
        progress: whether to show progress on standard error.
        n_jobs: how many workers share the starts, as in joblib. By default a given model uses every core. The result
            does not depend on it.
        effort: the factor by which to prolong the search for the best optimum of a given model.
        laws: named laws of your own, to compete with those of the catalogue: a `Law`, several, or a TOML file of them.

    Returns:
        A `Result`. Print it for a summary.
    """
    if problem := petab_problem(data, t=t, basis=basis, names=names, equations=equations):
        observations, system = problem.observations, problem.system
    else:
        observations, system, interpolation = posed(observe(data, t, names=names), basis, equations, interpolation)
    model = Dynamics(system, **placement(data))
    method = GaussNewton(noise, robust, interpolation, effort, competing_laws(system, basis, laws))
    trainer = HomotopyTrainer(model, method, log_dir=log_dir, checkpoint=checkpoint, progress=progress, n_jobs=n_jobs)
    return select(trainer.fit(observations))


@overload
def select(path: Path, *, noise: NoiseLike = None, robust: bool | None = None, log: bool = True) -> Result: ...
@overload
def select(path: ImplicitPath, *, noise: float | None = None, log: bool = True) -> Choice | InverseResult: ...
@overload
def select(path: PipelinePath, *, log: bool = True) -> PipelineResult: ...
def select(path: Trace, *, noise: NoiseLike = None, robust: bool | None = None, log: bool = True) -> AnyResult:
    """Choose from a path without knowing the truth.

    For a differential equation, the supports on the path are refitted without the penalty and weighed by an
    information criterion. `noise` and `robust` are as for `GaussNewton`, whose own paths keep the settings that they
    were traced with. For a module of your own, one alpha is chosen: from `noise`, its standard deviation, or else by
    tracing the path once more with some of the data held out. A path of `ProximalGaussNewton` gives what `invert` does.
    For `MinibatchDescent`, the model is trained further without the penalty, loses each term that it can do without,
    and is left as the answer.

    If the path was logged for TensorBoard, the answer is added to that log, unless `log` is False.
    """
    if not isinstance(path, Path | ImplicitPath | PipelinePath) or not path.points:
        raise InputError("There is no path to select from. Pass what `fit` returned, once it has reached an alpha.")
    result = _selected(path, noise, robust)
    if log and path.log_dir is not None:
        log_answer(path.log_dir, path, result)
    return result


def _selected(path: Path | ImplicitPath | PipelinePath, noise: NoiseLike, robust: bool | None) -> AnyResult:
    if isinstance(path, PipelinePath):
        if noise is not None or robust is not None:
            raise InputError("A pipeline is judged by its own loss. Leave out `noise` and `robust`.")
        return PipelineResult(path)
    if isinstance(path, ImplicitPath) and isinstance(path.method, ProximalGaussNewton):
        if noise is not None or robust is not None:
            raise InputError("This path was traced with its own noise. Give it as ProximalGaussNewton(noise=...).")
        return InverseResult.of(Assessment(path))
    if isinstance(path, ImplicitPath):
        return choose(path, noise)
    if path.system.domain:
        return Result(path, written_field_findings(path))
    return Result(path, selection.select(path, GaussNewton(noise, robust)))


def load(folder: str | os.PathLike[str], basis: Basis | None = None) -> Any:
    """Open the `Result` or `InverseResult` that its `save` or the command line wrote into `folder`.

    No file holds code, so a model with terms from a Python callable needs its `basis` again in order to run.
    """
    records = storage.load(folder, None if basis is None else Basis(basis))
    return Result(*records) if isinstance(records[0], Path) else InverseResult(*records)


def petab_problem(data: Any, **options: Any) -> Any:
    """The PEtab problem that `data` names, or None. It leaves no room for any of the `options`."""
    if not _is_file(data, ".yaml", ".yml"):
        return None
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"A PEtab problem brings its own model and tables. Leave out the option `{given[0]}`.")
    return sbml("petab").read_problem(user_path(data))


def is_sbml(equations: object) -> bool:
    return _is_file(equations, ".xml", ".sbml") and not re.search(r"'\s*=|\n", str(equations))


def _is_file(path: object, *suffixes: str) -> bool:
    return isinstance(path, str | os.PathLike) and os.fsdecode(path).lower().endswith(suffixes)


def competing_laws(system: System, basis: BasisLike | None, laws: LawsLike) -> tuple[Law, ...] | None:
    """The `laws` of `GaussNewton` that the arguments of `discover` ask for."""
    own = own_laws(laws)
    if not own and (not is_laws_only(basis) or system.population.ranks_compartments):
        return None
    if not is_blank(system):
        raise InputError(
            'A named law is a whole model, so `equations` may only say which columns are states, as in "x\' = ...". '
            "Leave out the rest, or leave out the laws."
        )
    if basis is not None and not is_laws_only(basis):
        raise InputError('Named laws do not compete with a chosen basis. Leave out `basis`, or give basis="laws".')
    return laws_for(str(basis or "laws"), own)


def posed(
    observations: Observations, basis: BasisLike | None, equations: str | None, interpolation: str
) -> tuple[Observations, System, str]:
    """What the arguments of `discover` describe: the data with any notes, the model's form, and the interpolation."""
    if equations is None and (basis is None or is_laws_only(basis)) and has_doses(observations):
        observations, simplest = for_compartments(observations)
        observations, system, interpolation = posed(observations, None, simplest, interpolation)
        return observations, standing_for_compartments(system), interpolation
    if isinstance(equations, str) and not is_sbml(equations):
        observations = offered_to(equations, observations)
    else:
        observations = observations.hiding(dict(observations.categories))
    inputs: tuple[str, ...] = ()
    if equations is None:
        check_magnitudes(observations, observations.names)
        inputs = set_columns(observations)
    interpolation = interpolation_of(inputs, observations, interpolation)
    system = system_for(observations, basis, equations, inputs)
    observations = for_system(system, with_notes_on(inputs, observations, interpolation))
    if (sampled := without_unsampled_runs(system, observations)) is not observations:
        observations, system = sampled, system_for(sampled, basis, equations, inputs)
    observations, interpolation = held_for(changing_settings(system, observations), observations, interpolation)
    return observations, system, interpolation


def system_for(
    observations: Observations, basis: BasisLike | None, equations: str | None, inputs: tuple[str, ...] = ()
) -> System:
    """With no `equations`, every column but the `inputs` is a state whose rate is sought."""
    if equations is not None and is_sbml(equations):
        return sbml("reading").system_of(user_path(equations), observations.names)
    if equations is not None and not isinstance(equations, str):
        raise InputError(f'equations must be text, such as "x\' = -k*x", not {type(equations).__name__}.')
    names = observations.names
    laws_only = is_laws_only(basis)
    reactants = 0 if basis is None or laws_only else Basis(basis).reactants
    system = replace(System.unknown([name for name in names if name not in inputs]), inputs=inputs)
    if equations is not None:
        runs, amounts = observations.run_labels, observations.name_of(Item.AMOUNT)
        system = parse_equations(equations, names, runs, network=bool(reactants), amount_column=amounts)
    if system.jumps:
        system = dosed_from_empty(system, observations)
    if laws_only:
        return system
    terms = () if basis is None or reactants else Basis(basis).terms(system.states + system.numeric_inputs)
    terms = _on_a_near_clock(terms, observations)
    searched = set(itertools.compress(system.states, system.searched))
    if searched and reactants:
        system = with_steps(system, reactants)
    elif searched and (terms or searched <= dict(system.rules.libraries).keys()):
        system = with_terms(system, terms)
    elif searched:
        system = with_library(system, observations.by_name())
    check_size(system)
    return system


def _on_a_near_clock(terms: Sequence[Expr], observations: Observations) -> tuple[Expr, ...]:
    """With `t` counted from the first sample if the clock is far from zero, as the terms then show."""
    first, last = min(run.t[0] for run in observations.runs), max(run.t[-1] for run in observations.runs)
    if abs(first) <= _FAR_CLOCK * (last - first):
        return tuple(terms)
    # A term that subtracts an origin of its own is left as it is.
    time = symbol("t")
    has_origin = (any(node.op == "sub" and time in node.args for node in term.walk()) for term in terms)
    elapsed = {"t": time - number(float(first))}
    return tuple(term if own else substitute(term, elapsed) for term, own in zip(terms, has_origin, strict=True))
