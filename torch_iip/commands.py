"""What the commands `train` and `compile` do."""

import json
import os
import sys
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch

from . import paper
from .data.field_tables import Place
from .data.fields import observe_field, runs_in_files
from .data.observations import Observations
from .data.options import Options
from .data.sources import observe
from .data.text import decode
from .discovery import competing_laws, discover, is_sbml, load, petab_problem, posed, select, system_for
from .dynamics.module import BasisDynamics, Dynamics
from .errors import InputError
from .formulas.parser import MAX_LENGTH
from .homotopy.descent import AdjointDescent
from .homotopy.journal import discard_entries
from .homotopy.loop import Method
from .laws.catalogue import is_laws_only
from .linalg.colouring import colour_rows
from .linalg.kernel_notices import compiling_announced
from .method_of_lines.method import FieldShooting
from .models.field_equations import FieldText
from .models.system import System
from .paths import user_path
from .pde import field_system
from .results import run_folder
from .results.field_designs import read_like
from .results.result import Result
from .results.tensorboard import log_answer
from .results.validation import Validation, checked
from .search.method import GaussNewton
from .search.weak.method import WeakForm
from .trainer import HomotopyTrainer
from .written_pde import on_a_grid, posed_field

_READER_OPTIONS = ("names", *(option.name for option in fields(Options)))


class _Job(NamedTuple):
    observations: Observations
    system: System
    method: Method
    u0: torch.Tensor | None = None
    truth: torch.Tensor | None = None
    parameters: Any = None  # the table of a PEtab problem


def train(options: Namespace) -> None:
    gauss_newton = GaussNewton(options.noise, options.robust, options.interpolation, options.effort)
    job = _job(options, gauss_newton)
    test = None if options.test is None else _test_data(options, job)
    folder = options.out or run_folder.new_folder(Path("runs"))
    run_folder.check_unclaimed(folder)
    print(f"Run folder: {folder}", file=sys.stderr)
    is_saved = run_folder.has_result(folder)
    trainer = HomotopyTrainer(
        Dynamics(job.system, torch.float64),
        job.method,
        log_dir=None if is_saved else folder,
        truth=job.truth,
        checkpoint=folder / run_folder.CHECKPOINT,
        n_jobs=options.jobs,
    )
    # Even with a saved result, this is what refuses a folder whose checkpoint belongs to other data or settings.
    path = trainer.fit(job.observations, u0=job.u0)
    if is_saved:
        result = load(folder)
    else:
        result = select(path, noise=options.noise, robust=options.robust, log=False)
        result.save(folder)
    try:
        validation = result.validate(test) if test else None
        try:
            if not (is_saved and run_folder.has_report(folder)):
                _write_outputs(folder, job, result, validation)
        finally:
            _print_result(result, validation, options.json)
    except Exception:
        print(f"The result is saved in {folder}. To finish, repeat the command with --out {folder}.", file=sys.stderr)
        raise
    discard_entries(folder / run_folder.CHECKPOINT)


def _job(options: Namespace, gauss_newton: GaussNewton) -> _Job:
    field = runs_in_files([Path(file) for file in options.data], options.columns) if options.data else None
    equations = None if is_sbml(options.equations) else equation_text(options.equations)
    if equations is not None and options.data:
        text = FieldText(equations)
        if text.has_conditions if field else (text.is_of_a_field or options.place is not None):
            return _written_field_job(options, equations)
    if options.place is not None:
        if field or not options.data:
            raise InputError("--place is for a table with a row for each time and place. Give one, or leave it out.")
        arrays, t, x = on_a_grid(options.data, None, _place(options.place), _given_reading(options))
        field = [arrays], [t], [x]
    return _field_job(options, field) if field else _series_job(options, gauss_newton)


def _written_field_job(options: Namespace, equations: str) -> _Job:
    if options.method == "landweber" or options.laws is not None:
        raise InputError("A written field is fitted by the method of lines. Leave out --method and --laws.")
    model = equations, options.names, options.basis, options.periodic
    observations, system = posed_field(options.data, None, _place(options.place), *model, _given_reading(options))
    settings = options.noise, options.robust, options.interpolation, options.effort
    return _Job(observations, system, FieldShooting(*settings, only_laws=is_laws_only(options.basis)))


def _given_reading(options: Namespace) -> dict[str, Any]:
    reading = {option.name: getattr(options, option.name) for option in fields(Options)}
    return {name: value for name, value in reading.items() if value is not None}


def _place(argument: str | None) -> Place:
    """--place is a header, or a number for each file, or HEADER=NUMBER for each sensor's column."""
    if argument is None:
        return None
    pairs = [part.rpartition("=") for part in argument.split(",")]
    try:
        places = [float(number) for _, _, number in pairs]
    except ValueError:
        return argument
    headers = [header.strip() for header, _, _ in pairs]
    return dict(zip(headers, places, strict=True)) if any(headers) else places


def _write_outputs(folder: Path, job: _Job, result: Result, validation: Validation | None) -> None:
    table = None if job.parameters is None else job.parameters.table(result.parameters)
    for file in run_folder.finish(folder, result, table, validation):
        print(f"{file} already exists and is left as it is.", file=sys.stderr)
    log_answer(folder, result.path, result)


def _print_result(result: Result, validation: Validation | None, as_json: bool) -> None:
    if as_json:
        print(json.dumps(run_folder.as_json(result, validation)))
    elif validation:
        print(f"{result}\n\n{validation}")
    else:
        print(result)


def compile_kernels(_: Namespace) -> None:
    """Compile the kernels by running one small job of each kind."""
    t = np.linspace(0, 3, 12)
    decay = np.exp(-t) + np.random.default_rng(0).normal(0, 0.01, len(t))
    with compiling_announced(True):
        for options in ({"basis": "poly:1"}, {"equations": "x' = -k*x"}, {"equations": "x' = -k*x; x += d at 1"}):
            str(discover(decay, t, **options))  # type: ignore[arg-type]
        colour_rows(scipy.sparse.eye_array(2, format="csr"))
        trial = paper.experiment()
        alphas = [1e-2, 5e-3]  # the descent's kernel takes over at the second, once there is an adjoint to start from
        HomotopyTrainer(BasisDynamics(paper.BASIS), alphas=alphas, progress=False).fit(trial.d, trial.t, u0=trial.u0)


def _test_data(options: Namespace, job: _Job) -> Observations:
    system = job.system
    if system.space:
        raise InputError("--test takes a time series, or the table of a written field. Leave it out for the weak form.")
    if system.domain:
        return read_like(options.test, job.observations, _place(options.place), **_given_reading(options))
    return checked(system, observe(options.test, **{name: getattr(options, name) for name in _READER_OPTIONS}))


def _series_job(options: Namespace, gauss_newton: GaussNewton) -> _Job:
    reading, equations = {name: getattr(options, name) for name in _READER_OPTIONS}, equation_text(options.equations)
    by_paper = options.method == "landweber" or not (options.method or options.data)
    method = AdjointDescent() if by_paper else gauss_newton
    if options.periodic is not None:
        raise InputError("--periodic applies to a field: a mat or npz file with vectors t and x and an array (T, X).")
    if _asks_for_laws(options) and (by_paper or not options.data):
        raise InputError("The paper's experiment and method try no named laws. Give DATA, and leave out --method.")
    model = {"basis": options.basis, "equations": equations, "laws": options.laws}
    if problem := petab_problem(options.data[0] if len(options.data) == 1 else None, **model, **reading):
        return _Job(problem.observations, problem.system, method, parameters=problem.parameters)
    if not options.data:
        trial = paper.experiment()
        observations = observe(trial.d, trial.t, **reading)
        system = system_for(observations, options.basis or paper.BASIS, equations)
        return _Job(observations, system, method, trial.u0, None if options.basis or equations else trial.m)
    observations = observe(options.data, **reading)
    if by_paper:
        if options.basis is None:
            raise InputError("The paper's method needs a fixed library. Give one, as in --basis poly:2.")
        return _Job(observations, system_for(observations, options.basis, equations), method)
    observations, system, interpolation = posed(observations, options.basis, equations, options.interpolation)
    laws = competing_laws(system, options.basis, options.laws)
    return _Job(observations, system, replace(gauss_newton, interpolation=interpolation, laws=laws))


def _asks_for_laws(options: Namespace) -> bool:
    return options.laws is not None or is_laws_only(options.basis)


def _field_job(options: Namespace, field: tuple[list[Any], list[Any], list[Any]]) -> _Job:
    if options.method == "landweber" or options.noise not in (None, "absolute") or options.robust:
        raise InputError(
            "A field is fitted with its own estimate of absolute noise. Leave out --method, --noise, --robust."
        )
    if _asks_for_laws(options):
        raise InputError("Named laws are for time series. For a field, leave out --laws and --basis laws.")
    observations = observe_field(*field, options.names, options.periodic)
    return _Job(observations, field_system(observations, options.basis, equation_text(options.equations)), WeakForm())


def equation_text(argument: str | None) -> str | None:
    """The text of --equations, which is either the text itself or the name of a file."""
    if argument is None or is_sbml(argument) or ("=" in argument and not os.path.isfile(user_path(argument))):  # noqa: PTH113 (too long a name is no error)
        return argument
    try:
        with user_path(argument).open("rb") as stream:
            return decode(stream.read(4 * MAX_LENGTH + 8), argument, None, [])
    except OSError as error:
        raise InputError(
            f'--equations {argument!r} is neither an equation, such as "x\' = -k*x", nor a readable file.'
        ) from error
