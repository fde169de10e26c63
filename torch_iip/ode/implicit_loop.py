"""The integration loop of the implicit schemes: Newton's method on a window of steps, with mesh refinement.

Each pass solves the collocation equations of many steps at once, keeps the leading steps that meet the tolerance,
redistributes the others, and moves the window on. The first window is the whole trajectory on the output times. A
step depends only on earlier ones, so even where Newton fails on a window it has usually converged on a leading part.

The local error is estimated from the defect of the collocation polynomial between its nodes. It is filtered through
(I - gamma df/du)^-1 so that stiff components do not inflate it, as in the code RADAU5.

Reference: Hairer and Wanner (1996), Solving Ordinary Differential Equations II, section IV.8.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..implicit.errors import FailureKind
from . import mesh as meshes
from .collocation import Collocation, trajectory
from .options import IMPLICIT, SolveSettings
from .tangent import TangentErrorControl

# A step is no shorter than so many roundings of the time, or, at time zero, this share of the first output interval.
_SHORTEST_IN_ROUNDINGS = 8
_SHORTEST_AT_ZERO = 1e-30


@dataclass(frozen=True)
class Failure:
    """Where and why one sample could not be integrated further."""

    time: float
    cause: str
    outputs: int  # How many output times were reached.
    kind: FailureKind


def masked(f: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Add an argument `alive` (batch,). The other samples stand still, so that their NaNs do not spread."""

    def function(times: Tensor, states: Tensor, alive: Tensor, *rest: Tensor) -> Tensor:
        mask = alive[:, None, None]
        return torch.where(mask, f(times, torch.where(mask, states, states.detach()), *rest), 0)

    return function


class ImplicitLoop:
    """Integrates du/dt = f(t, u) from u0 (batch, U) through t (batch or 1, T), on plain tensors.

    Args:
        collocation: Makes the problem from the right-hand side.
        tangent: If given, the steps must keep its error small too.

    Attributes:
        outputs: the output times, as time elapsed since the first. Meshes are measured in the same way.
        front: (batch, U) the state at the end of the accepted steps, which is at the time `elapsed`.
        alive: (batch,) which samples have not failed.
        history: the elapsed time and the number of accepted steps after each of the latest windows.
        widest: the most steps in a window.
    """

    def __init__(
        self,
        f: Callable[[Tensor, Tensor], Tensor],
        u0: Tensor,
        t: Tensor,
        settings: SolveSettings,
        collocation: Callable[..., Collocation],
        tangent: TangentErrorControl | None,
    ) -> None:
        self.f, self.t, self.settings, self.scheme = f, t, settings, settings.scheme
        self.problem, self.tangent = collocation(self._masked_f), tangent
        self.outputs = (t - t[:, :1]).abs().mean(0).numpy(force=True)
        self.origin = t[:, 0].abs().max().item()
        self.failures: dict[int, Failure] = {}
        self.alive = torch.ones(len(u0), dtype=torch.bool, device=u0.device)
        self.front, self.elapsed, self.steps = u0, 0.0, 0
        self.history: deque[tuple[float, int]] = deque(maxlen=IMPLICIT.stall_windows)
        block = len(self.scheme.stages) * u0.shape[1]
        self.widest = int(np.clip(IMPLICIT.max_window_entries // (len(u0) * block**2), 1, IMPLICIT.max_window))

    def run(self) -> tuple[Tensor, Tensor]:
        """The stages (batch, N, stages, U), and where the N steps end, as fractional indices into t."""
        self._fail(~self.front.isfinite().all(1), "u0 is not finite. Check the initial state")
        first = self.problem.f(self.t[:, :1], self.front[:, None])
        cause = "f(t, u) is not finite at the start. Check u0 and the parameters"
        self._fail(~first[:, 0].isfinite().all(1), cause, "undefined")
        stages, ends = [], []
        mesh, guess = np.zeros(1), self._constant(self.front, 0)
        step, width = np.inf, self.widest
        while self.elapsed < self.outputs[-1]:
            mesh, guess = self._fill_window(mesh, guess, step, width)
            u, rates, errors = self._solve_window(mesh, guess)
            worst = errors.amax(0).numpy(force=True).astype(float)
            solved, accepted = _leading(np.isfinite(worst)), _leading(worst <= 1)
            stages.append(u[:, :accepted].clone())
            ends.append(mesh[1 : accepted + 1])
            starts = trajectory(u, self.front)
            self.front, self.elapsed = starts[:, accepted], mesh[accepted]
            self.steps += accepted
            if self.tangent:
                self.tangent.advance(accepted)
            self.history.append((self.elapsed, self.steps))
            if self._gives_up(mesh, errors, accepted):
                # The remaining samples start afresh from the front.
                mesh, guess = mesh[accepted : accepted + 1], guess[:, :0]
                step, width = np.inf, self.widest
            elif solved == 0:
                step, width = (mesh[1] - mesh[0]) / IMPLICIT.max_pieces, IMPLICIT.min_window
                mesh, guess = mesh[:1], guess[:, :0]
            else:
                is_all_solved = solved == len(mesh) - 1
                width = 2 * max(width, solved) if is_all_solved else max(solved, IMPLICIT.min_window)
                mesh = mesh[: solved + 1]
                pieces = self._pieces(mesh, worst[:solved])
                step = (mesh[-1] - mesh[-2]) / pieces[-1] if self.settings.adaptive else np.inf
                if pieces[-1] < IMPLICIT.growing_pieces and not np.isin(mesh[-2:], self.outputs).all():
                    width = IMPLICIT.min_window
                refined = meshes.redistribute(mesh[accepted:], self.outputs, pieces[accepted:])
                mesh, guess = refined, self._interpolate(mesh, starts, rates, refined)
        return torch.cat(stages, 1), self._positions(np.concatenate(ends))

    def _fill_window(self, mesh: np.ndarray, guess: Tensor, step: float, width: int) -> tuple[np.ndarray, Tensor]:
        """Bring the window to `width` steps, guessing that u stays constant on the new ones."""
        added = max(0, min(width, self.widest) - guess.shape[1])
        mesh = meshes.extend(mesh, self.outputs, step, added)
        last = guess[:, -1, -1] if guess.shape[1] else self.front
        guess = torch.cat([guess, self._constant(last, len(mesh) - 1 - guess.shape[1])], 1)
        return mesh[: self.widest + 1], guess[:, : self.widest]

    def _pieces(self, mesh: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Into how many steps each step should be divided. Less than one merges it with its neighbours."""
        order = len(self.scheme.nodes) + 1
        pieces = (IMPLICIT.safety * errors ** (1 / order)).clip(IMPLICIT.min_pieces, IMPLICIT.max_pieces)
        return np.minimum(pieces, np.diff(mesh) / self._shortest_step(mesh))

    def _solve_window(self, mesh: np.ndarray, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The stages, h * f at the nodes, and errors (batch, steps) in tolerances, inf if unsolved."""
        t = meshes.times_at(self.t, self._positions(mesh))
        for iteration in range(1, IMPLICIT.fixed_step_newton_iterations + 1):
            local = self.problem.linearised(u, self.front, t, zero_nonfinite=True)
            update = local.operator.solve(self.problem.defect(u, self.front, t, local.rates))
            u = u - update
            scale = self.settings.atol + self.settings.rtol * u.abs().amax(2)
            change = (update.abs().amax(2) / scale).amax(2)
            worst = change.amax(0).numpy(force=True)
            converged, finite = _leading(worst <= IMPLICIT.newton_tolerance), _leading(np.isfinite(worst))
            can_move_on = converged > 0 or self.settings.adaptive
            if converged == finite or (iteration >= IMPLICIT.newton_iterations and can_move_on):
                break
            if iteration < IMPLICIT.fixed_step_newton_iterations:
                u, t = u[:, :finite], t[:, : finite + 1]
        # Linearised like this, the rates satisfy the scheme's equations exactly, however stiff f is.
        moved = self.problem.at_nodes(self.problem.points(update, torch.zeros_like(self.front), t)[1])
        h = t.diff().to(u.dtype)[..., None, None]
        rates = h * (local.rates - local.times_jacobian(moved))
        errors = torch.full_like(change, torch.inf).masked_fill(change <= IMPLICIT.newton_tolerance, 0)
        if converged and self.settings.adaptive:
            part = slice(None), slice(converged)
            # An implicit Euler step scales down the defect of stiff components, which do not accumulate it.
            for probe in self._probes:
                estimate = local.filtered(self._local_errors(t[:, : converged + 1], u[part], rates[part], probe))
                errors[part] = errors[part].maximum(
                    (estimate.abs() / scale[part]).amax(2).nan_to_num(torch.inf, torch.inf)
                )
            if self.tangent and (errors[:, 0] <= 1).all():
                errors = errors.maximum(self.tangent.errors(self.problem, local, u, self.front, t))
        return u, rates, errors

    @property
    def _probes(self) -> list[np.ndarray]:
        """The fractions of a step at which its defect is measured."""
        nodes = self.scheme.nodes
        probes = [nodes[1] / 2 if self.scheme.uses_start else 0.0]
        if self.settings.is_dense:
            # A stiff component is right at the nodes however long the step is, but not between them.
            probes.append((nodes[-3] + nodes[-2]) / 2)
        return [np.array(probe) for probe in probes]

    def _local_errors(self, t: Tensor, u: Tensor, rates: Tensor, probe: np.ndarray) -> Tensor:
        """Local errors (batch, steps, U), from how far the step's polynomial misses the ODE between nodes."""
        states = trajectory(u, self.front)[:, :-1] + u.new_tensor(self.scheme.integrals(probe)) @ rates
        actual = self.problem.f(torch.lerp(t[:, :-1], t[:, 1:], float(probe)), states)
        defect = u.new_tensor(self.scheme.interpolants(probe)) @ rates - t.diff().to(u.dtype)[..., None] * actual
        return defect / len(self.scheme.nodes)

    def _interpolate(self, mesh: np.ndarray, starts: Tensor, rates: Tensor, refined: np.ndarray) -> Tensor:
        """The solution on `mesh`, at the stages of `refined`."""
        points = refined[:-1, None] + np.diff(refined)[:, None] * np.array(self.scheme.stages)
        index = (np.searchsorted(mesh, points) - 1).clip(0, len(mesh) - 2)
        weights = rates.new_tensor(self.scheme.integrals((points - mesh[index]) / np.diff(mesh)[index]))
        steps = torch.as_tensor(index, device=rates.device)
        return starts[:, steps] + (weights[..., None] * rates[:, steps]).sum(-2)

    def _gives_up(self, mesh: np.ndarray, errors: Tensor, accepted: int) -> bool:
        """Record the samples that cannot go on, and return whether there are any."""
        is_over_budget = self.steps > self.settings.max_steps + len(self.outputs)
        if is_over_budget and self.elapsed < self.outputs[-1]:
            cause = f"max_steps = {self.settings.max_steps} is used up. Raise it, or loosen rtol and atol"
            return self._fail(self.alive, cause, "budget")
        if accepted == errors.shape[1]:
            return False
        stuck = errors[:, accepted] > 1
        if not self.settings.adaptive:
            if accepted:
                return False
            return self._fail(stuck, "Newton's method failed on the next step. Use closer times, or adaptive=True")
        if self._has_stalled():
            self.history.clear()
            return self._fail(
                stuck,
                "the steps stall, at |u| = {size:.3g}. Either f overflows or leaves its domain there, or u "
                "slides along a jump of f: stop earlier, or smooth the jump",
                "undefined",
            )
        if mesh[accepted + 1] - mesh[accepted] > IMPLICIT.max_pieces * self._shortest_step(mesh)[accepted]:
            return False
        return self._fail(
            stuck,
            "the step shrank to the resolution of t, at |u| = {size:.3g}. The solution blows up or f is "
            "singular there: stop earlier, or check the equation",
        )

    def _has_stalled(self) -> bool:
        """Whether many windows in a row have accepted few steps and made next to no progress."""
        if len(self.history) < IMPLICIT.stall_windows:
            return False
        elapsed_then, steps_then = self.history[0]
        is_slow = self.elapsed - elapsed_then < IMPLICIT.stall_progress * elapsed_then
        return is_slow and self.steps - steps_then < IMPLICIT.min_window * IMPLICIT.stall_windows

    def _shortest_step(self, mesh: np.ndarray) -> np.ndarray:
        return _SHORTEST_IN_ROUNDINGS * np.spacing(mesh[:-1] + self.origin) + _SHORTEST_AT_ZERO * self.outputs[1]

    def _fail(self, samples: Tensor, cause: str, kind: FailureKind = "blow-up") -> bool:
        """Stop the masked `samples`, and return whether any was alive. `cause` may have a field for their `size`."""
        indices = (samples & self.alive).nonzero().flatten().tolist()
        if indices:
            times = meshes.times_at(self.t, self._positions(np.array([self.elapsed]))).expand(len(samples), 1)
            reached = int(np.searchsorted(self.outputs, self.elapsed, side="right"))
            for i in indices:
                self.failures[i] = Failure(times[i].item(), cause.format(size=self.front[i].abs().max()), reached, kind)
            self.alive = self.alive & ~samples
            self.front = self.front.nan_to_num(0, 0, 0)
        return bool(indices)

    def _masked_f(self, times: Tensor, states: Tensor) -> Tensor:
        if self.failures:
            return masked(self.f)(times, states, self.alive)
        return self.f(times, states)

    def _constant(self, state: Tensor, steps: int) -> Tensor:
        return state[:, None, None].expand(-1, steps, len(self.scheme.stages), -1)

    def _positions(self, mesh: np.ndarray) -> Tensor:
        return self.t.new_tensor(np.interp(mesh, self.outputs, np.arange(len(self.outputs), dtype=float)))


def _leading(flags: np.ndarray) -> int:
    """How many flags are true before the first false one."""
    return len(flags) if flags.all() else int(flags.argmin())
