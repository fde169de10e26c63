"""Simulations of a model from the denoised field of one run, to compare with its samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...dynamics.field_differences import EdgeValues
from ...dynamics.field_equations import FieldEquations
from ...dynamics.field_options import FieldAccuracy
from ...dynamics.field_shocks import can_form_shocks
from ...dynamics.field_simulation import simulate_field
from ...integrate.solver import SimulationError
from ...models.edges import Edge
from .runs import FieldRun


@dataclass(frozen=True)
class TrialOptions:
    """A simulation only has to be finer than what is judged by it, and a poor model must not take long."""

    tolerance: float = 1e-4
    max_steps: int = 256
    # The evaluations of the rates that it may take for each frame, and for so many frames more.
    evaluations_per_frame: int = 100
    spare_frames: int = 100
    # A model that may be the answer gets so many times more.
    patience: int = 10
    # A wave sets out from so many frames after the first, where its velocity is better known.
    lead_frames: int = 5


_OPTIONS = TrialOptions()


class Trial:
    """One model on one run, in some `windows` of time, each of which starts from the denoised field.

    Attributes:
        is_patient: whether the model may be the answer, and so is worth a long simulation.
    """

    def __init__(self, equations: FieldEquations, run: FieldRun, windows: int, is_patient: bool) -> None:
        self.equations, self.run, self.is_patient = equations, run, is_patient
        self.states = run.denoised
        if len(equations.terms) > len(run.fields):
            self.states = np.concatenate([run.denoised, run.time.evened.derivative(run.denoised, 1, 0)], 1)
        self._given = EdgeValues(run.t, self.states)
        self._windows = np.array_split(np.arange(len(run.t)), windows)
        self.starts = [self._start(rows) for rows in self._windows]

    def simulated(self, edges: Sequence[Edge] = ()) -> np.ndarray:
        """(T, U, ...), NaN from a failure on. An edge with no condition follows the denoised field."""
        u = np.full_like(self.run.denoised, np.nan)
        for rows, start in zip(self._windows, self.starts, strict=True):
            try:
                u[rows] = self._frames(start, rows, edges)
            except SimulationError:
                break
        return u

    def still(self) -> np.ndarray:
        """The same for a field that does not move within a window."""
        firsts = np.concatenate([np.full_like(rows, rows[0]) for rows in self._windows])
        return self.run.denoised[firsts]

    def grid_error(self, frames: np.ndarray) -> np.ndarray:
        """(U,) the squared residuals that the grid alone may cause: a shock is placed only to within a cell."""
        errors = np.zeros(len(self.run.fields))
        if can_form_shocks(self.equations):
            for axis in range(2, frames.ndim):
                # Second differences are small wherever the field is smooth.
                errors += np.square(np.diff(frames, 2, axis)).swapaxes(0, 1).reshape(len(errors), -1).mean(1)
        return errors * self.run.counts

    def _frames(self, start: np.ndarray, rows: np.ndarray, edges: Sequence[Edge] = ()) -> np.ndarray:
        frames = simulate_field(self.equations, start, self.run.t[rows], self._accuracy(rows), edges, self._given)
        return frames[:, : len(self.run.fields)]

    def _accuracy(self, rows: np.ndarray) -> FieldAccuracy:
        budget = _OPTIONS.evaluations_per_frame * (len(rows) + _OPTIONS.spare_frames / len(self._windows))
        if self.is_patient:
            budget *= _OPTIONS.patience
        return FieldAccuracy(_OPTIONS.tolerance, _OPTIONS.max_steps, budget)

    def _start(self, rows: np.ndarray) -> np.ndarray:
        """The first state of a window.

        A velocity that is differenced at the first frame is poor, and a wave never forgets it. So a wave is taken at a
        later frame, and simulated back.
        """
        start, fields = self.states[rows[0]], len(self.run.fields)
        if len(start) == fields or rows[0] >= _OPTIONS.lead_frames:
            return start
        back = np.arange(_OPTIONS.lead_frames, rows[0] - 1, -1)
        t, accuracy = -self.run.t[back], self._accuracy(back)
        given = EdgeValues(t, self.states[back])
        try:
            earlier = simulate_field(self.equations.reversed(), self.states[back[0]], t, accuracy, given=given)[-1]
        except SimulationError:
            return start
        # A strongly damped wave cannot be run backward.
        is_close = (earlier - start)[fields:].std() < self.states[:, fields:].std()
        return earlier if is_close else start
