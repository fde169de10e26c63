"""The shapes that a measured series can have. A law is offered only for data of the shape that it was made for."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import isotonic_regression


class Shape(StrEnum):
    ANY = "any"
    RISES = "rises"
    FALLS = "falls"
    # It falls to less than a half, or less than a tenth, of its peak. Only then can phases of a decay be told apart.
    DECAYS = "decays"
    VANISHES = "vanishes"
    # It goes up and then down.
    PEAKS = "peaks"
    # It changes direction at least once, or at least twice.
    TURNS = "turns"
    OSCILLATES = "oscillates"
    # It ends moving faster than it began, or turns just once, as a thrown body does.
    ACCELERATES = "accelerates"


@dataclass(frozen=True)
class ShapeOptions:
    """The tests are lenient. They only keep a law from data that it makes no sense for."""

    # A series rises or falls if a monotone curve explains this share of its variance.
    monotone_share: float = 0.4
    # The shares of its peak below which it decays, and vanishes.
    decayed_share: float = 0.5
    vanished_share: float = 0.1
    # A turn must be followed by a move of this share of the range, and of so many deviations of the noise.
    turn_share: float = 0.05
    turn_deviations: float = 4.0
    # Coarse sampling overstates the noise, so a move of this share of the range is always a turn.
    plain_turn_share: float = 0.25
    # A long series is first averaged down to about so many independent values.
    resolution: int = 200


_OPTIONS = ShapeOptions()


def shapes_of(t: np.ndarray, values: np.ndarray, sigma: float) -> set[Shape]:
    """Those of one run's values (T,) at the distinct times `t`, whose noise is about `sigma`."""
    shapes = {Shape.ANY}
    if len(values) < 3 or not np.ptp(values):
        return shapes
    up, down = (np.var(values - isotonic_regression(values, increasing=way).x) for way in (True, False))
    if min(up, down) < (1 - _OPTIONS.monotone_share) * values.var():
        shapes.add(Shape.RISES if up < down else Shape.FALLS)
    if Shape.FALLS in shapes:
        shares = {Shape.DECAYS: _OPTIONS.decayed_share, Shape.VANISHES: _OPTIONS.vanished_share}
        shapes |= {shape for shape, share in shares.items() if values.min() < share * values.max()}

    width = max(len(values) // _OPTIONS.resolution, 1)
    smooth = uniform_filter1d(values, width, mode="nearest")
    by_noise = _OPTIONS.turn_deviations * sigma / np.sqrt(width)
    least = np.clip(by_noise, _OPTIONS.turn_share * np.ptp(smooth), _OPTIONS.plain_turn_share * np.ptp(smooth))
    moves = _moves(smooth, least)
    if len(moves) > 1:
        shapes.add(Shape.TURNS)
    if len(moves) > 2:
        shapes.add(Shape.OSCILLATES)
    top = values.argmax()
    if 0 < top < len(values) - 1 and values[top] - values[-1] > _OPTIONS.turn_share * np.ptp(values):
        shapes.add(Shape.PEAKS)
    first, middle, last = np.interp([t[0], (t[0] + t[-1]) / 2, t[-1]], t, smooth)
    if len(moves) == 2 or (len(moves) == 1 and abs(last - middle) > abs(middle - first)):
        shapes.add(Shape.ACCELERATES)
    return shapes


def _moves(values: np.ndarray, least: float) -> list[int]:
    """The directions, 1 or -1 in turn, in which the values move by more than `least`."""
    moves: list[int] = []
    low = high = values[0]
    for value in values.tolist():
        low, high = min(low, value), max(high, value)
        if value - low > least and moves[-1:] != [1]:
            moves.append(1)
            low = high = value
        elif high - value > least and moves[-1:] != [-1]:
            moves.append(-1)
            low = high = value
    return moves
