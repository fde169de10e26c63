"""Error control: Newton over a window of steps, keep the part that is accurate, refine the rest, move on.

The first window is the whole trajectory on the output times. A step depends only on earlier ones, so even
where Newton fails on a window it has usually converged on a leading part, and that part is kept.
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
from .schemes import Scheme
from .tangent import Tangent

NEWTON_SHARE = 0.05  # Of the tolerance. The step that is this small is still taken, so far less remains.
NEWTON_ITERATIONS = 7
PATIENT_ITERATIONS = 50  # Where the step may not be shortened instead.
SAFETY = 1.4  # Steps are made this much shorter than the estimate allows.
MOST_PIECES, FEWEST_PIECES = 12.0, 0.2
STALL_WINDOWS = 60  # So many windows with next to no progress end the march.
FEWEST_STEPS, MOST_STEPS, MOST_ENTRIES = 16, 4096, 2**23  # In a window, and in its Jacobian.


@dataclass(frozen=True)
class Control:
    scheme: Scheme
    rtol: float
    atol: float
    adaptive: bool
    max_steps: int
    preconditioner: Callable[..., Tensor] | None = None


@dataclass(frozen=True)
class Failure:
    time: float
    cause: str
    outputs: int  # How many output times were reached.
    kind: FailureKind


def masked(slopes: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Add an argument `alive` (batch,). The other samples stand still, so that their NaNs do not spread."""

    def function(times: Tensor, states: Tensor, alive: Tensor, *rest: Tensor) -> Tensor:
        mask = alive[:, None, None]
        return torch.where(mask, slopes(times, torch.where(mask, states, states.detach()), *rest), 0)

    return function


class March:
    """Follows du/dt = slopes(t, u) from u0 (batch, U) through t (batch or 1, T), on plain tensors.

    Args:
        collocation: Makes the problem from its slopes.
        tangent: If given, the steps must suit it too.
    """

    def __init__(
        self,
        slopes: Callable[[Tensor, Tensor], Tensor],
        u0: Tensor,
        t: Tensor,
        control: Control,
        collocation: Callable[..., Collocation],
        tangent: Tangent | None,
    ) -> None:
        self.slopes, self.t, self.control, self.scheme = slopes, t, control, control.scheme
        self.problem, self.tangent = collocation(self._live_slopes), tangent
        self.outputs = (t - t[:, :1]).abs().mean(0).numpy(force=True)
        self.origin = t[:, 0].abs().max().item()
        self.failures: dict[int, Failure] = {}
        self.alive = torch.ones(len(u0), dtype=torch.bool, device=u0.device)
        self.front, self.elapsed, self.steps = u0, 0.0, 0
        self.history: deque[tuple[float, int]] = deque(maxlen=STALL_WINDOWS)
        block = len(self.scheme.stages) * u0.shape[1]
        self.widest = int(np.clip(MOST_ENTRIES // (len(u0) * block**2), 1, MOST_STEPS))

    def run(self) -> tuple[Tensor, Tensor]:
        """The stages (batch, N, stages, U), and where the N steps end, as fractional indices into t."""
        self._fail(~self.front.isfinite().all(1), "u0 is not finite. Check the initial state")
        first = self.problem.slopes(self.t[:, :1], self.front[:, None])
        cause = "f(t, u) is not finite at the start. Check u0 and the parameters"
        self._fail(~first[:, 0].isfinite().all(1), cause, "undefined")
        stages, ends = [], []
        mesh, guess = np.zeros(1), self._constant(self.front, 0)
        step, width = np.inf, self.widest
        while self.elapsed < self.outputs[-1]:
            mesh, guess = self._fill_window(mesh, guess, step, width)
            u, slopes, errors = self._solve_window(mesh, guess)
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
                mesh, guess, step, width = mesh[accepted : accepted + 1], guess[:, :0], np.inf, self.widest
            elif solved == 0:
                mesh, guess, step, width = (
                    mesh[:1],
                    guess[:, :0],
                    (mesh[1] - mesh[0]) / MOST_PIECES,
                    FEWEST_STEPS,
                )
            else:
                width = 2 * max(width, solved) if solved == len(mesh) - 1 else max(solved, FEWEST_STEPS)
                mesh = mesh[: solved + 1]
                pieces = self._pieces(mesh, worst[:solved])
                step = (mesh[-1] - mesh[-2]) / pieces[-1] if self.control.adaptive else np.inf
                if pieces[-1] < 0.5 and not np.isin(mesh[-2:], self.outputs).all():
                    width = FEWEST_STEPS  # The step is still growing, so most of a long window would be wasted.
                refined = meshes.redistribute(mesh[accepted:], self.outputs, pieces[accepted:])
                mesh, guess = refined, self._interpolate(mesh, starts, slopes, refined)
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
        pieces = (SAFETY * errors ** (1 / (len(self.scheme.nodes) + 1))).clip(FEWEST_PIECES, MOST_PIECES)
        return np.minimum(pieces, np.diff(mesh) / self._shortest_step(mesh))

    def _solve_window(self, mesh: np.ndarray, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The stages, h * f at the nodes, and errors (batch, steps) in tolerances, inf if unsolved."""
        t = meshes.times_at(self.t, self._positions(mesh))
        for iteration in range(1, PATIENT_ITERATIONS + 1):
            local = self.problem.linearised(u, self.front, t, forgiving=True)
            update = local.operator.solve(self.problem.defect(u, self.front, t, local.slopes))
            u = u - update
            scale = self.control.atol + self.control.rtol * u.abs().amax(2)
            change = (update.abs().amax(2) / scale).amax(2)
            worst = change.amax(0).numpy(force=True)
            converged, finite = _leading(worst <= NEWTON_SHARE), _leading(np.isfinite(worst))
            if converged == finite or (iteration >= NEWTON_ITERATIONS and (converged or self.control.adaptive)):
                break
            if iteration < PATIENT_ITERATIONS:
                u, t = u[:, :finite], t[:, : finite + 1]
        # Linearised like this, the slopes satisfy the scheme's equations exactly, however stiff f is.
        moved = self.problem.at_nodes(self.problem.points(update, torch.zeros_like(self.front), t)[1])
        h = t.diff().to(u.dtype)[..., None, None]
        slopes = h * (local.slopes - local.times_jacobian(moved))
        errors = torch.full_like(change, torch.inf).masked_fill(change <= NEWTON_SHARE, 0)
        if converged and self.control.adaptive:
            part = slice(None), slice(converged)
            # An implicit Euler step scales down the defect of stiff components, which do not accumulate it.
            estimate = local.damped(self._defect(t[:, : converged + 1], u[part], slopes[part]))
            errors[part] = (estimate.abs() / scale[part]).amax(2).nan_to_num(torch.inf, torch.inf)
            if self.tangent and (errors[:, 0] <= 1).all():
                errors = errors.maximum(self.tangent.errors(self.problem, local, u, self.front, t))
        return u, slopes, errors

    def _defect(self, t: Tensor, u: Tensor, slopes: Tensor) -> Tensor:
        """Local errors (batch, steps, U), from how far the step's polynomial misses the ODE between nodes."""
        probe = np.array(self.scheme.nodes[1] / 2 if self.scheme.uses_start else 0.0)
        states = trajectory(u, self.front)[:, :-1] + u.new_tensor(self.scheme.integrals(probe)) @ slopes
        actual = self.problem.slopes(torch.lerp(t[:, :-1], t[:, 1:], float(probe)), states)
        defect = u.new_tensor(self.scheme.interpolants(probe)) @ slopes - t.diff().to(u.dtype)[..., None] * actual
        return defect / len(self.scheme.nodes)

    def _interpolate(self, mesh: np.ndarray, starts: Tensor, slopes: Tensor, refined: np.ndarray) -> Tensor:
        """The solution on `mesh`, at the stages of `refined`."""
        points = refined[:-1, None] + np.diff(refined)[:, None] * np.array(self.scheme.stages)
        index = (np.searchsorted(mesh, points) - 1).clip(0, len(mesh) - 2)
        weights = slopes.new_tensor(self.scheme.integrals((points - mesh[index]) / np.diff(mesh)[index]))
        steps = torch.as_tensor(index, device=slopes.device)
        return starts[:, steps] + (weights[..., None] * slopes[:, steps]).sum(-2)

    def _gives_up(self, mesh: np.ndarray, errors: Tensor, accepted: int) -> bool:
        """Record the samples that cannot go on, if there are any."""
        if self.steps > self.control.max_steps + len(self.outputs) and self.elapsed < self.outputs[-1]:
            cause = f"max_steps = {self.control.max_steps} is used up. Raise it, or loosen rtol and atol"
            return self._fail(self.alive, cause, "budget")
        if accepted == errors.shape[1]:
            return False
        stuck = errors[:, accepted] > 1
        if not self.control.adaptive:
            cause = "Newton's method failed on the next step. Use closer times, or adaptive=True"
            return not accepted and self._fail(stuck, cause)
        then, steps_then = self.history[0]
        crawling = self.elapsed - then < 1e-5 * then and self.steps - steps_then < FEWEST_STEPS * STALL_WINDOWS
        if crawling and len(self.history) == STALL_WINDOWS:
            self.history.clear()
            return self._fail(
                stuck,
                "the steps stall, at |u| = {size:.3g}. Either f overflows or leaves its domain there, or u "
                "slides along a jump of f: stop earlier, or smooth the jump",
                "undefined",
            )
        if mesh[accepted + 1] - mesh[accepted] > MOST_PIECES * self._shortest_step(mesh)[accepted]:
            return False
        return self._fail(
            stuck,
            "the step shrank to the resolution of t, at |u| = {size:.3g}. The solution blows up or f is "
            "singular there: stop earlier, or check the equation",
        )

    def _shortest_step(self, mesh: np.ndarray) -> np.ndarray:
        return 8 * np.spacing(mesh[:-1] + self.origin) + 1e-30 * self.outputs[1]

    def _fail(self, samples: Tensor, cause: str, kind: FailureKind = "blow-up") -> bool:
        indices = (samples & self.alive).nonzero().flatten().tolist()
        if indices:
            times = meshes.times_at(self.t, self._positions(np.array([self.elapsed]))).expand(len(samples), 1)
            reached = int(np.searchsorted(self.outputs, self.elapsed, side="right"))
            for i in indices:
                self.failures[i] = Failure(times[i].item(), cause.format(size=self.front[i].abs().max()), reached, kind)
            self.alive = self.alive & ~samples
            self.front = self.front.nan_to_num(0, 0, 0)
        return bool(indices)

    def _live_slopes(self, times: Tensor, states: Tensor) -> Tensor:
        return masked(self.slopes)(times, states, self.alive) if self.failures else self.slopes(times, states)

    def _constant(self, state: Tensor, steps: int) -> Tensor:
        return state[:, None, None].expand(-1, steps, len(self.scheme.stages), -1)

    def _positions(self, mesh: np.ndarray) -> Tensor:
        return self.t.new_tensor(np.interp(mesh, self.outputs, np.arange(len(self.outputs), dtype=float)))


def _leading(flags: np.ndarray) -> int:
    """How many flags are true before the first false one."""
    return len(flags) if flags.all() else int(flags.argmin())
