"""Right-hand sides as torch modules."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from .. import private_api
from ..errors import InputError
from ..formulas.expression import RUN, ZERO, Expr, evaluate
from ..integrate.forcing import Forcing
from ..models.basis import Basis
from ..models.system import System
from ..names import default_names, identifiers
from ..ode.odeint import DEFAULT_METHOD, odeint
from .flow import flow
from .piecewise import integrate_piecewise, preequilibrated


class Dynamics(nn.Module):
    """The right-hand side of a `System`, with its coefficients `m` (terms, states) and `constants` as parameters.

    Attributes:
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
        self.m = nn.Parameter(torch.zeros(len(system.terms), len(system.states), dtype=dtype, device=device))
        starts = self.m.new_tensor([constant.start or 0.0 for constant in system.constants])
        self.register_parameter("constants", nn.Parameter(starts) if system.constants else None)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.system.states

    @property
    def term_names(self) -> tuple[str, ...]:
        """The name of each row of `m`."""
        return self.system.term_names

    @torch.no_grad()
    def assign(self, p: np.ndarray) -> None:
        """Set `m` and `constants` from the system's one vector of parameters."""
        m, constants = self.system.split(p)
        self.m.copy_(torch.from_numpy(m))
        if self.constants is not None:
            self.constants.copy_(torch.from_numpy(constants))

    def follow(self, forcing: Forcing | None) -> None:
        """Take the inputs, the doses and the condition-specific parameters of one run."""
        self.experiment = forcing
        self.inputs = forcing.as_torch if forcing and self.system.inputs else None

    def forward(self, t: Tensor | float, u: Tensor) -> Tensor:
        """du/dt (..., U) at states `u` (..., U) and a time that broadcasts to (...), in the dtype of `u`.

        For fields, the grid comes just before the last axis, which a single field may leave out.
        """
        return self.rate(t, u, self.m)

    def rate(
        self, t: Tensor | float, u: Tensor, m: Tensor, constants: Tensor | None = None, given: dict | None = None
    ) -> Tensor:
        """`forward`, with `m` (terms, U), any `constants` and any variables `given` in place of the model's own."""
        system, constants = self.system, self.constants if constants is None else constants
        if system.space and len(system.states) == 1 and u.shape[-len(system.space.axes) :] == system.space.shape:
            return self.rate(t, u[..., None], m, constants)[..., 0]
        if u.shape[-1:] != (len(system.states),):
            raise InputError(
                f"The model has {len(system.states)} states, so u needs the shape (..., {len(system.states)}), "
                f"not {tuple(u.shape)}. Put the states on the last axis."
            )
        values = self.values(t, u, constants)
        if system.space:
            values |= _spatial_values(system, u)
        if given:
            values |= given

        def stack(formulas: Sequence[Expr]) -> Tensor:
            columns = (evaluate(formula, values, torch) for formula in formulas)
            full = (c if isinstance(c, Tensor) else u.new_full((), c) for c in columns)
            return torch.stack([column.expand(u.shape[:-1]) for column in full], -1)

        if system.effects:
            m = torch.einsum("jk,jkh->jh", m, m.new_tensor(system.actions).reshape(*m.shape, -1))
        rate = stack(system.terms) @ m.to(u.dtype) if system.terms else torch.zeros_like(u)
        return rate + stack(system.known) if any(known != ZERO for known in system.known) else rate

    def values(self, t: Tensor | float, u: Tensor, constants: Tensor | None) -> dict[str, Any]:
        """What the names in the formulas stand for."""
        system, t = self.system, torch.as_tensor(t, dtype=u.dtype, device=u.device)
        values = {"t": t, RUN: self.experiment.run if self.experiment else 0}
        values |= zip(system.states, u.unbind(-1), strict=True)
        if constants is not None:
            values |= zip(system.constant_names, constants.to(u.dtype).unbind(), strict=True)
        if system.inputs and not system.space:
            if self.inputs is None:
                raise InputError(f"The model is driven by {', '.join(system.inputs)}. Set model.inputs first.")
            values |= zip(system.inputs, self.inputs(t).to(u).unbind(-1), strict=True)
        return values

    def first_state(self, u0: Tensor, t: float = 0.0) -> Tensor:
        """`u0` (..., U) with the values that the model fixes at `t`, and then pre-equilibrated if it says so.

        The result is differentiable in the parameters, so that a loss feels their effect on the start too.
        """
        values = self.values(t, u0, self.constants)
        values |= {c.state: evaluate(c.value, values, torch) for c in self.system.conditions if c.time == t}
        u0 = torch.stack([values[state] + torch.zeros_like(u0[..., 0]) for state in self.system.states], -1)
        return preequilibrated(self, u0, t) if self.system.preequilibration else u0

    def in_stretches(self, u0: Any, t: Any, integrate: Callable[..., Tensor]) -> Tensor | None:
        """What `odeint` should return if the model has jumps or switching times, and otherwise None."""
        return integrate_piecewise(self, self, self.constants, u0, t, integrate)

    def compiled_flow(self, u0: object, t: object, rtol: float, atol: float) -> Tensor | None:
        """What `odeint` would return, if that can be had from one compiled pass, and otherwise None."""
        if type(self).forward is not Dynamics.forward or private_api.has_forward_hooks(self):
            return None
        # Sampled inputs can be compiled, unlike any other function of time.
        forcing = getattr(self.inputs, "__self__", None)
        if self.system.inputs and not isinstance(forcing, Forcing):
            return None
        if self.experiment and forcing is not self.experiment:
            own = self.experiment
            forcing = replace(forcing, run=own.run, doses=own.doses) if forcing else own

        def general(u0: Tensor, m: Tensor, constants: Tensor | None = None) -> Tensor:
            rate = partial(self.rate, m=m, constants=constants)
            integrate = partial(odeint, rtol=rtol, atol=atol, method=DEFAULT_METHOD)
            u = integrate_piecewise(self, rate, constants, u0, t, integrate)
            return integrate(rate, u0, cast(Tensor, t)) if u is None else u

        parameters = [self.m] if self.constants is None else [self.m, self.constants]
        return flow(self.system, u0, t, parameters, forcing, rtol, atol, general)

    def extra_repr(self) -> str:
        return f"states={list(self.state_names)}, terms={list(self.term_names)}"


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
