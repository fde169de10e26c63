"""Right-hand sides as torch modules."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import private_api
from ..errors import InputError
from ..formulas.expression import RUN, ZERO, Expr, evaluate
from ..formulas.parser import suggestion
from ..implicit.derivatives import jvp
from ..integrate.forcing import Forcing
from ..models.basis import Basis
from ..models.expansion import equation_lines, statement_lines
from ..models.system import System
from ..names import default_names, identifiers
from ..ode.moving_times import clock_dtype
from ..ode.structure import Route, announce, is_watched
from .piecewise import is_piecewise, preequilibrated
from .routes import REMEDY, ModelStructure
from .segment import Bound, Segment, supplied_signals
from .sparsity import SparseCoefficients
from .tensors import stacked

# Overriding any of these changes the rates.
_RATE_METHODS = frozenset({"__call__", "forward", "rate", "values", "input_values"})


class Dynamics(SparseCoefficients):
    """The right-hand side of a `System`, with its coefficients `m` (terms, states) and `constants` as parameters.

    `model["k"]` is a named parameter, and `model["x*y in x'"]` the coefficient of a term. Either is a tensor through
    which gradients flow, and can be assigned to.

    Attributes:
        mask: a boolean buffer shaped like `m`. Where it is false, the coefficient is zero and is not trained.
        inputs: for a system that has inputs, a function from the time to a tensor (..., inputs).
        experiment: the run that it stands for, with its doses. If it is None, that is the first run with no doses.
    """

    constants: nn.Parameter | None
    experiment: Forcing | None = None

    def __init__(self, system: System, dtype: torch.dtype | None = None, device: torch.device | None = None) -> None:
        super().__init__()
        self.inputs: Callable[[Tensor], Tensor] | None = None
        self.take_form(system, dtype, device)

    def take_form(self, system: System, dtype: torch.dtype | None, device: torch.device | None) -> None:
        """Stand for `system`, with new parameters."""
        self.system = system
        self.start_coefficients(torch.zeros(len(system.terms), len(system.states), dtype=dtype, device=device))
        starts = torch.tensor([constant.start or 0.0 for constant in system.constants], dtype=dtype, device=device)
        self.register_parameter("constants", nn.Parameter(starts) if system.constants else None)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.system.states

    @property
    def term_names(self) -> tuple[str, ...]:
        """The name of each row of `m`."""
        return self.system.term_names

    @property
    def constant_names(self) -> tuple[str, ...]:
        """The name of each entry of `constants`."""
        return self.system.constant_names

    @property
    def equations(self) -> list[str]:
        """A line of text for each state, with the present values of the parameters."""
        return equation_lines(self.system, self._vector())

    def __getitem__(self, name: str) -> Tensor:
        parameter, index = self._place(name)
        return parameter[index]

    @torch.no_grad()
    def __setitem__(self, name: str, value: float | Tensor) -> None:
        parameter, index = self._place(name)
        if parameter is not self.constants:
            self.mask[index] = True
        parameter[index] = value

    def _place(self, name: str) -> tuple[Tensor, tuple[int, ...]]:
        """The parameter that holds what has this name, and the index in it."""
        system = self.system
        if self.constants is not None and name in system.constant_names:
            return self.constants, (system.constant_names.index(name),)
        labels = {system.label(index): index for index in np.flatnonzero(system.actions.any(1)).tolist()}
        if name in labels:
            return self.m, divmod(labels[name], len(system.states))
        known = [*system.constant_names, *labels]
        hint = suggestion(str(name), known) or (f" Names are written like {known[-1]!r}." if known else "")
        raise InputError(f"The model has no parameter or term {name!r}.{hint}")

    def _vector(self) -> np.ndarray:
        """The system's one vector of parameters."""
        constants = [] if self.constants is None else self.constants.tolist()
        return np.array([*self.m.flatten().tolist(), *constants], float)

    @torch.no_grad()
    def assign(self, p: np.ndarray) -> None:
        """Set `m` and `constants` from the system's one vector of parameters."""
        m, constants = self.system.split(p)
        self.mask.logical_or_(torch.from_numpy(m != 0).to(self.mask.device))
        self.m.copy_(torch.from_numpy(m))
        if self.constants is not None:
            self.constants.copy_(torch.from_numpy(constants))

    def follow(self, forcing: Forcing | None) -> None:
        """Take the inputs, the doses and the condition-specific parameters of one run."""
        self.experiment = forcing
        self.inputs = forcing.as_torch if forcing and self.system.inputs else None

    @property
    def run(self) -> int:
        """The index of the run whose condition-specific values hold."""
        return self.experiment.run if self.experiment else 0

    @property
    def has_structure(self) -> bool:
        """Whether a solver needs to know more of it than its rates."""
        return is_piecewise(self.system) or self.sampled_inputs is not None

    @property
    def sampled_inputs(self) -> Forcing | None:
        """The samples behind `inputs`, unless that is a function of the user's own."""
        forcing = getattr(self.inputs, "__self__", None)
        return forcing if isinstance(forcing, Forcing) else None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        # A subclass may never reach this class's `forward`.
        if len(arguments) == 2:
            self._announce(*arguments)
        return super().__call__(*arguments, **keywords)

    def _announce(self, t: Any, u: Any) -> None:
        if self.has_structure and supplied_signals(self, t) is None:
            announce(self, t, u)

    def forward(self, t: Tensor | float, u: Tensor) -> Tensor:
        """du/dt (..., U) at states `u` (..., U) and a time that broadcasts to (...), in the dtype of `u`.

        For fields, the grid comes just before the last axis, which a single field may leave out.
        """
        self._announce(t, u)
        if (self.system.delays or self.system.algebraic) and supplied_signals(self, t) is None:
            raise InputError(
                f"A model with a delay or an algebraic state has no rate that t and u alone decide. {REMEDY}"
            )
        return self.rate(t, u, self.m)

    @property
    def callback_step(self) -> Callable[..., None]:
        """torchdiffeq calls this before each step, if it exists. It tells the user what that solver leaves out."""
        if not self.system.jumps or is_watched():
            raise AttributeError("callback_step")
        message = f"torchdiffeq sees only the rates of this model, and makes none of its jumps. {REMEDY}"
        return lambda *_: warnings.warn(message, RuntimeWarning, stacklevel=2)

    def rate(
        self, t: Tensor | float, u: Tensor, m: Tensor, constants: Tensor | None = None, given: dict | None = None
    ) -> Tensor:
        """`forward`, with `m` (terms, U), any `constants` and any variables `given` in place of the model's own."""
        system, constants = self.system, self.constants if constants is None else constants
        if system.space and len(system.states) == 1 and u.shape[-len(system.space.axes) :] == system.space.shape:
            return self.rate(t, u[..., None], m, constants)[..., 0]
        values = self.values(t, u, constants, given)
        if system.space:
            values = _spatial_values(system, u) | values
        terms, weights = self._weighted_terms(m)
        if not terms:
            return stacked(system.known, values, u)
        rate = stacked(terms, values, u) @ (weights if weights.dtype == u.dtype else weights.to(u.dtype))
        return rate if system.known == (ZERO,) * len(system.known) else rate + stacked(system.known, values, u)

    def _weighted_terms(self, m: Tensor) -> tuple[Sequence[Expr], Tensor]:
        """The terms that the mask keeps, and their weight (terms, U) in each equation."""
        system = self.system
        if not system.terms:
            return (), m
        if support := self.support():
            m = m * support.mask
        if system.effects:
            m = torch.einsum("jk,jkh->jh", m, m.new_tensor(system.actions).reshape(*m.shape, -1))
        if support is None or len(support.rows) == len(system.terms):
            return system.terms, m
        return [system.terms[row] for row in support.rows], m.index_select(0, support.row_index)

    def observe(self, t: Tensor | float, u: Tensor) -> dict[str, Tensor]:
        """Each measured column (...), by its name, at the states `u` (..., U).

        `t` is one time, or the times (T,) of a solution `u` (T, ..., U), or any shape that broadcasts to (...).
        """
        formulas = [formula for _, formula in self.system.outputs]
        if any(formula.looks_back for formula in formulas):
            raise InputError("A column that measures a delayed value needs the whole past. Use result.predict.")
        t = torch.as_tensor(t, dtype=u.dtype, device=u.device)
        if t.ndim == 1 and u.ndim > 1 and len(t) == len(u):
            t = t.reshape(-1, *[1] * (u.ndim - 2))
        columns = stacked(formulas, self.values(t, u, self.constants), u)
        return dict(zip(self.system.output_names, columns.unbind(-1), strict=True))

    def values(
        self, t: Tensor | float, u: Tensor, constants: Tensor | None, given: dict | None = None
    ) -> dict[str, Any]:
        """What the names in the formulas stand for, unless they are `given`."""
        system, given = self.system, given or {}
        if not given and (system.inputs or system.delays):
            given = supplied_signals(self, t) or {}
        t = torch.as_tensor(t, dtype=u.dtype, device=u.device)
        if u.shape[-1:] != (len(system.states),):
            raise InputError(
                f"The model has {len(system.states)} states, so u needs the shape (..., {len(system.states)}), "
                f"not {tuple(u.shape)}. Put the states on the last axis."
            )
        if t.ndim == u.ndim and t.shape[-1] == 1 and not system.space:
            t = t[..., 0]  # `odeint` shapes a time for each sample so that it broadcasts against u.
        values = {"t": t, RUN: self.run}
        values |= zip(system.states, u.unbind(-1), strict=True)
        if constants is not None:
            values |= zip(system.constant_names, constants.to(u.dtype).unbind(), strict=True)
        if system.inputs and not all(name in given for name in system.inputs):
            values |= self.input_values(t, u)
        return values | given

    def input_values(self, t: Tensor, like: Tensor, slopes: bool = False) -> dict[str, Tensor]:
        """Each input at the time `t`, or else its derivative in the time, in the dtype of `like`."""
        if not self.system.inputs or self.system.space:
            return {}
        if self.inputs is None:
            raise InputError(f"The model is driven by {', '.join(self.system.inputs)}. Set model.inputs first.")
        if forcing := self.sampled_inputs:
            # The samples are interpolated in float64, which some devices leave to the CPU.
            columns = forcing.as_torch(t if clock_dtype(t.device) == torch.float64 else t.cpu(), slopes)
        elif slopes:
            columns = jvp(self.inputs, [t.to(like)], [torch.ones_like(t).to(like)], self.inputs(t.to(like)))
        else:
            columns = self.inputs(t.to(like))
        return dict(zip(self.system.inputs, columns.to(like).unbind(-1), strict=True))

    def first_state(self, u0: Tensor, t: float = 0.0) -> Tensor:
        """`u0` (..., U) with the values that the model fixes at `t`, and then pre-equilibrated if it says so.

        Any algebraic states are at the root to which their values in `u0` lead. The result is differentiable in the
        parameters, so that a loss feels their effect on the start too.
        """
        values, bound = self.values(t, u0, self.constants), self.model_structure().bound_to(self)
        values |= {c.state: evaluate(c.value, values, torch) for c in self.system.conditions if c.time == t}
        u0 = torch.stack([values[state] + torch.zeros_like(u0[..., 0]) for state in self.system.states], -1)
        if self.system.preequilibration:
            u0 = preequilibrated(bound, u0, t)
        return Segment(bound.undelayed()).consistent(values["t"], u0) if self.system.algebraic else u0

    def model_structure(self) -> ModelStructure:
        """What `odeint` needs to know beside the rates, as the model stands now."""
        snapshot = object.__new__(type(self))
        vars(snapshot).update(vars(self))
        return ModelStructure(Bound(snapshot, self.m, self.constants, origin=self))

    def in_stretches(
        self, u0: Any, t: Any, integrate: Callable[..., Tensor], rtol: float = 1e-7, atol: float = 1e-9
    ) -> Tensor | None:
        """The solution of a model with events, switching times, delays or algebraic states, or None for any other.

        `integrate(rate, u0, t)` is a solver of your own for one smooth segment, with these tolerances.
        """
        if not (is_piecewise(self.system) and isinstance(u0, Tensor)):
            return None
        return self.model_structure().solve(Route(integrate, rtol, atol), self, u0, t)

    def compiled_flow(self, u0: Any, t: Any, rtol: float, atol: float) -> Tensor | None:
        """What `odeint` would return, if that can be had from one compiled pass, and otherwise None."""
        return self.model_structure().compiled(u0, t, rtol, atol) if self.is_plain else None

    @property
    def is_plain(self) -> bool:
        """Whether its formulas alone give its rates, with no hook and no override."""
        own = type(self)
        is_overridden = not _RATE_METHODS.isdisjoint(vars(self)) or (
            own not in (Dynamics, BasisDynamics)
            and any(getattr(own, name) is not getattr(Dynamics, name) for name in _RATE_METHODS)
        )
        return not (is_overridden or private_api.has_forward_hooks(self))

    def extra_repr(self) -> str:
        form = f"states={list(self.state_names)}, terms={list(self.term_names)}"
        if self.mask.is_meta:
            return form
        lines = [*self.equations, *statement_lines(self.system, self._vector())]
        if self.constants is not None:
            values = zip(self.constant_names, self.constants.tolist(), strict=True)
            lines.append("with " + ", ".join(f"{name} = {value:.5g}" for name, value in values))
        # Before training, the equations are all zero and only the basis says anything.
        return "\n".join(lines if self._vector().any() else [form, *lines])


class BasisDynamics(Dynamics):
    """du_h/dt = sum_j m[j, h] * term_j(u): every term may appear in every equation.

    Args:
        basis: a `Basis`, or anything that makes one, such as "poly:3".
        states: the number of states U, or their names.

    The parameter `m` (terms, U) starts at zero.
    """

    def __init__(
        self,
        basis: Basis | str | Callable[[Tensor], Tensor],
        states: int | Sequence[str] = 1,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | None = None,
    ) -> None:
        names = state_names(states)
        super().__init__(System.unknown(names, Basis(basis).terms(names)), dtype, device)


def _spatial_values(system: System, u: Tensor) -> dict[str, Tensor]:
    """The derivatives and coordinates of fields `u` (..., U), by matrices so that autograd can follow."""
    assert system.space is not None
    space, values = system.space, {}
    for name in {name for formula in (*system.terms, *system.known) for name in formula.names} & set(system.inputs):
        if name not in space.derivatives:
            values[name] = u.new_tensor(space.variable(name, ()))
            continue
        field, orders = space.derivatives[name]
        value = u[..., field]
        for position, (axis, order) in enumerate(zip(space.axes, orders, strict=True), -len(orders)):
            matrix = u.new_tensor(axis.derivative(np.eye(axis.size), order, -1))
            value = (value.movedim(position, -1) @ matrix).movedim(-1, position)
        values[name] = value
    return values


def state_names(states: int | Sequence[str]) -> tuple[str, ...]:
    """Checked names for states that are given by name or by count."""
    if isinstance(states, int):
        names = default_names(max(states, 0))
    else:
        names = (states,) if isinstance(states, str) else tuple(states)
    if not names or identifiers([str(name) for name in names]) != names:
        raise InputError(
            f"states={states!r} cannot be used. Give a positive count, or distinct Python names other than "
            "t, pi and the names of functions."
        )
    return names
