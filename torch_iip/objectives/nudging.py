"""Slack for a shot: after each sample, a state is moved part of the way to where the sample says that it is.

That keeps an oscillation in step with the data while its constants are still wrong.
"""

import numpy as np

from ..formulas.expression import ZERO, derivative, substitute
from .ode_space import OdeSpace
from .single_shooting import Frozen


class Nudging:
    """For the states that a column shows, as they are or with a gain and an offset.

    Attributes:
        held: (P,) the constants of those gains and offsets. They set where the pull leads, so it must not move them.
    """

    def __init__(self, space: OdeSpace) -> None:
        self.space, self.samples = space, space.shooting.samples
        system, gains, offsets = self.samples.system, set[str](), set[str]()
        self._outputs = {state: output for state, output in enumerate(self.samples.source) if output >= 0}
        for output, (_, formula) in enumerate(system.outputs if not self._outputs else ()):
            shown = [name for name in formula.names if name in system.states]
            if len(shown) == 1 and shown[0] not in (gain := derivative(formula, shown[0])).names and gain != ZERO:
                self._outputs[system.states.index(shown[0])] = output
                gains.update(gain.names)
                offsets.update(substitute(formula, {shown[0]: ZERO}).names)
        names = [*system.constant_names, *[""] * (space.shooting.count - len(system.constants))]
        self._offsets = np.isin(names, list(offsets - gains))
        self.held = np.isin(names, list(gains | offsets))
        self.is_possible = bool(self._outputs)

    def at(self, unknowns: np.ndarray, strength: float) -> np.ndarray:
        """(K, U, 2) shares and goals, which would close a gap `strength` times in the data's own time scale."""
        samples, goals = self.samples, self._goals(unknowns)
        pulls = np.zeros((len(samples.knots), len(samples.source), 2))
        for state, output in self._outputs.items():
            rows = (samples.observable == output) & (samples.side == 0) & np.isfinite(goals)
            knots = np.unique(samples.knot[rows])
            waits = samples.pace[knots] * len(pulls) / max(len(knots), 1) / samples.time_scale
            pulls[knots, state, 0] = -np.expm1(-strength * waits)
            # Noise must not drag an amount below zero, where its kinetics may be unstable.
            pulls[samples.knot[rows], state, 1] = np.maximum(goals[rows], -np.inf if samples.signed[state] else 0.0)
        return pulls

    def within_reach(self, unknowns: np.ndarray, seed: int) -> np.ndarray:
        """With the offsets shrunk until no sample asks for a negative amount."""
        shown = np.isin(self.samples.observable, list(self._outputs.values()))
        factor = np.random.default_rng(seed).uniform(0.3, 0.9)
        for _ in range(100 * bool(self._offsets.any() and not self.samples.signed.any())):
            if not (self._goals(unknowns)[shown] <= 0).any():
                break
            unknowns = np.clip(np.where(self._offsets, factor * unknowns, unknowns), self.space.lower, self.space.upper)
        return unknowns

    def _goals(self, unknowns: np.ndarray) -> np.ndarray:
        """(n,) for an entry that shows a state, the value of that state which would meet it."""
        samples, observables = self.samples, self.space.shooting.observables
        if (samples.source >= 0).any():
            return samples.value
        at_zero, at_one, goals = np.zeros((3, len(samples.value)))
        for level, out in enumerate((at_zero, at_one)):
            u = np.full((len(samples.knots), len(samples.source)), float(level))
            out[observables.entries] = Frozen.at(observables, u).shoot(unknowns, unknowns, 0.0).predicted[:, 0]
        return np.divide(samples.value - at_zero, at_one - at_zero, out=goals + np.nan, where=at_one != at_zero)
