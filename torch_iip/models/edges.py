"""What holds at the edges of a field on a grid."""

from dataclasses import dataclass

import numpy as np

from .space import Space


@dataclass(frozen=True)
class EdgeCondition:
    """The derivative of some `order` across an edge equals `value` + `exchange` times the field there.

    Order zero is Dirichlet's condition. Order one is Neumann's, or Robin's if there is an exchange. In two dimensions
    the value may be an array, with an entry for each point of the even grid along the edge.
    """

    order: int
    value: float | np.ndarray = 0.0
    exchange: float = 0.0


@dataclass(frozen=True)
class Edge:
    """One end of one axis, for one field.

    Attributes:
        axis: its index in the space.
        conditions: one for each two orders of the equation, or none at an outflow. None itself means that the edge
            obeys no known condition, and follows given values.
        offset: how many cells beyond the last point the conditions hold, as on a grid of the centres of cells.
    """

    field: str
    axis: int
    is_upper: bool
    conditions: tuple[EdgeCondition, ...] | None = None
    offset: float = 0.0

    def place(self, space: Space) -> str:
        """Such as "x = 0"."""
        axis = space.axes[self.axis].evened
        position = axis.points[-1] + self.offset * axis.step if self.is_upper else axis.start - self.offset * axis.step
        return f"{axis.name} = {0 if abs(position) < 1e-6 * axis.step else position:.6g}"

    def lines(self, space: Space) -> list[str]:
        """The conditions as the equation language writes them."""
        lines, across = [], space.axes[self.axis].name
        for condition in self.conditions or ():
            left = f"{self.field}_{across * condition.order}" if condition.order else self.field
            lines.append(f"{left} = {self._right_side(condition)} at {self.place(space)}")
        return lines

    def _right_side(self, condition: EdgeCondition) -> str:
        if np.ndim(condition.value):
            return "its mean profile in the data"
        if not condition.exchange:
            return f"{condition.value:.3g}"
        level = -condition.value / condition.exchange
        return f"{condition.exchange:.3g}*({self.field} {'+' if level < 0 else '-'} {abs(level):.3g})"
