"""From a noisy field to a partial differential equation in one call."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .data.fields import observe_field, runs_in_files
from .data.observations import Observations
from .discovery import BasisLike, NoiseLike, select
from .dynamics.module import Dynamics
from .errors import InputError
from .formulas.expression import ONE, symbol
from .laws.catalogue import is_laws_only
from .method_of_lines.method import FieldShooting
from .models.basis import Basis, monomials
from .models.equations import parse_equations
from .models.space import Space
from .models.system import System
from .results.result import Result
from .search.method import check_size
from .search.weak.method import WeakForm
from .trainer import HomotopyTrainer, placement
from .written_pde import has_rows, is_written, on_a_grid, posed_field

_MAX_POWER = 3  # of the fields in the default library: the cubic of most reaction and wave equations
_LEFT_SIDE = r"(?<=\w)_(tt?)(?=\s*=)"


def discover_pde(
    u: Any,
    t: Any = None,
    x: Any = None,
    *,
    basis: BasisLike | None = None,
    names: Sequence[str] | None = None,
    equations: str | None = None,
    periodic: bool | Sequence[bool] | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    noise: NoiseLike = None,
    robust: bool | None = None,
    interpolation: str = "smooth",
    effort: float = 1.0,
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    **reading: Any,
) -> Result:
    """Find the partial differential equation behind a noisy field, or fit one that is written out.

    A table with `equations`, or equations with boundary conditions, are fitted by the method of lines. That takes one
    space dimension, and data in any pattern, such as a few snapshots or a few sensors. Dense arrays with no boundary
    conditions are searched by the weak form.

    Args:
        u: samples (T, X) or (T, X, Y), with NaN for a gap. For several fields, one more axis at the end, or
            {name: samples}. Or the path of a mat or npz file that holds the fields, `t`, `x` and any `y`.
            For several runs, a list of any of these. Or a table, as a DataFrame or a file, with a row for each time and
            place; several tables are several runs.
        t: (T,) rising times, evenly spaced or not. For several runs, a list with the times of each. For a table, the
            header of the time, if it is not evident.
        x: (X,) rising coordinates, or a pair of them, (x, y). All runs share them. For a table, the header of the
            place, if it is not evident; or {header: place} where each sensor has a column; or a place for each table
            where each sensor has a table.
        basis: the candidate terms, such as "u, u*u_x, u_xx"; a family such as "poly:2" is in the fields alone.
            Left out, powers of the fields up to three, times one derivative of order up to four or none. For the
            method of lines, the usual terms of transport and reaction; "laws" is its named laws alone.
        names: the names of the fields; u, v, w by default.
        equations: what is already known, such as "u_t = -c*u_x + ..." or "u_tt = ...". Left out, an equation for
            `u_tt` is sought if none for `u_t` fits. Or a model with its conditions, such as
            "u_t = D*u_xx; u = 1 at x = 0; u_x = 0 at x = 5; u(0) = 0".
        periodic: whether the domain wraps round, for all axes or for each. Left out, the data decide.
        log_dir: a folder for TensorBoard events.
        progress: whether to show progress on standard error.
        noise, robust, interpolation, effort, checkpoint, n_jobs: as for `discover`, for the method of lines.
        reading: options for a table, as for `observe`, such as `run`, `columns`, `sheet` and `decimal`.
    """
    method = FieldShooting(noise, robust, interpolation, effort, only_laws=is_laws_only(basis))
    if equations is not None and is_written(u, t, equations):
        observations, system = posed_field(u, t, x, equations, names, basis, periodic, reading)
        model = Dynamics(system, **placement(u))
        trainer = HomotopyTrainer(
            model, method, log_dir=log_dir, checkpoint=checkpoint, progress=progress, n_jobs=n_jobs
        )
        return select(trainer.fit(observations))
    if has_rows(u, t):
        (u, t, x), reading = on_a_grid(u, t, x, reading), {}
    has_options = noise is not None or replace(method, noise=None) != FieldShooting()
    if has_options or checkpoint is not None or reading:
        raise InputError(
            "The weak form takes no named laws, and no options for the noise, the starts or a table. Leave them out, "
            'or give the boundary conditions, as in equations="u_t = ...; u_x = 0 at edges".'
        )
    sources = u if isinstance(u, list | tuple) and u else [u]
    if all(isinstance(source, str | os.PathLike) for source in sources):
        if (arguments := runs_in_files([Path(source) for source in sources])) is None:
            raise InputError(
                f"{sources[0]} holds no field. Save it as mat or npz, with vectors t and x and an array (T, X)."
            )
    elif t is None or x is None:
        raise InputError("A field needs its grid. Pass t, of shape (T,), and x, of shape (X,).")
    elif isinstance(x, tuple | list) and x and hasattr(x[0], "__len__"):
        arguments = u, t, list(x)
    else:
        arguments = u, t, [x]
    observations = observe_field(*arguments, names, periodic)
    model = Dynamics(field_system(observations, basis, equations), **placement(u))
    return select(HomotopyTrainer(model, WeakForm(), log_dir=log_dir, progress=progress).fit(observations))


def field_system(observations: Observations, basis: BasisLike | None, equations: str | None) -> System:
    """The form of the model that the arguments of `discover_pde` describe."""
    fields = observations.names
    space = Space(observations.axes, fields, _time_order(fields, basis, equations))
    derivatives = [name for name in space.derivatives if name not in fields]
    inputs = (*derivatives, *(axis.name for axis in space.axes), *space.velocities)
    system = System.unknown(fields) if equations is None else _parsed(equations, fields, inputs)
    if basis is not None:
        terms = Basis(basis).terms(fields, inputs)
    else:
        powers = [power for degree in range(_MAX_POWER + 1) for power in monomials(fields, degree)]
        terms = tuple(power * factor for factor in (ONE, *map(symbol, derivatives)) for power in powers)
        terms += tuple(map(symbol, space.velocities))
    if any(term.op == "external" for term in terms):
        raise InputError("A basis for a field cannot hold a callable. List its terms as text, such as 'u*u_x, sin(u)'.")
    system = replace(system, terms=terms if any(system.searched) else (), inputs=inputs, space=space)
    check_size(system)
    return system


def _time_order(fields: tuple[str, ...], basis: BasisLike | None, equations: str | None) -> int | None:
    """That of the left sides. With no equations it is open, unless the basis holds a field's rate."""
    if equations is None:
        words = re.findall(r"\w+", str(basis))
        return 2 if any(f"{field}_t" in words for field in fields) else None
    orders = {len(suffix) for suffix in re.findall(_LEFT_SIDE, equations)}
    if len(orders) > 1:
        raise InputError(
            "The equations are of different orders in time. Write all of them for a rate such as u_t, or all for u_tt."
        )
    return max(orders, default=1)


def _parsed(equations: str, fields: tuple[str, ...], inputs: tuple[str, ...]) -> System:
    # u_t and u_tt become u' and blanks, so that the places in a message still match the text.
    text = re.sub(_LEFT_SIDE, lambda suffix: "'".ljust(len(suffix[0])), equations)
    system = parse_equations(text, (*fields, *inputs))
    if (
        system.states != fields
        or not system.measures_states
        or system.conditions
        or system.jumps
        or system.delays
        or system.algebraic
        or system.reports
        or system.preequilibration
        or system.stated_noise
    ):
        wanted = "; ".join(f"{field}_t = ..." for field in fields)
        raise InputError(f"Give one equation for each field, in order, and no other statement but numbers: {wanted}")
    for constant in system.constants:
        if constant.name.rpartition("_")[0] in fields:
            raise InputError(f"'{constant.name}' is not a derivative on offer. Use one of {', '.join(inputs)}.")
        if constant.lower > -float("inf") or constant.upper < float("inf"):
            raise InputError(f"A partial differential equation takes no bounds. Leave out those on '{constant.name}'.")
    return system
