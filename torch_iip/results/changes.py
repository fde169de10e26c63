"""What a rival changes in the chosen model. Both are in the form of `Result.to_dict`."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from .typeset import summands

Model = Mapping[str, Any]


class Change(NamedTuple):
    """In the equation for `left`, signed summands; or with no `left`, reactions and values of one run's own."""

    left: str
    kept: list[str]
    gained: list[str]
    lost: list[str]

    def tagged(self) -> list[tuple[str, str]]:
        """Each part, with the HTML tag that shows its fate."""
        fates = {"span": self.kept, "ins": self.gained, "del": self.lost}
        return [(part, tag) for tag, parts in fates.items() for part in parts]

    def lines(self) -> list[str]:
        if not self.left:
            return [f"gains {part}" for part in self.gained] + [f"loses {part}" for part in self.lost]
        gained, lost = (" ".join(parts).removeprefix("+ ") for parts in (self.gained, self.lost))
        if gained and lost:
            return [f"{self.left} has {gained} in place of {lost}"]
        return [f"{self.left} gains {gained}" if gained else f"{self.left} loses {lost}"]


def changes(result: Model, rival: Model, as_network: bool) -> list[Change]:
    differing = next((rung["differing"] for rung in result["ladder"] if rung["terms"] == result["terms"]), ())
    own_values = ([f"its own {name}" for name in names] for names in (differing, rival["differing"]))
    found = [_change("", *own_values)]
    if as_network and (rival["reactions"] or not rival["size"]):
        found.append(_change("", result["reactions"], rival["reactions"]))
    else:
        for ours, theirs in zip(result["equations"], rival["equations"], strict=True):
            (left, _, old), new = ours.partition(" = "), theirs.partition(" = ")[2]
            found.append(_change(left, *([] if right == "0" else summands(right) for right in (old, new))))
    return [change for change in found if change.gained or change.lost]


def remark(result: Model, rival: Model, found: list[Change]) -> str:
    if not found:
        return "the same terms with other values"
    is_same = all(
        own.keys() == (other := rival["terms"][state]).keys()
        and all(math.isclose(own[term], other[term], rel_tol=1e-2) for term in own)
        for state, own in result["terms"].items()
    )
    is_network = bool(rival["reactions"]) and rival["reactions"].keys() != result["reactions"].keys()
    return "the same equations, so no data can tell them apart" if is_same and is_network else ""


def _change(left: str, old: Any, new: Any) -> Change:
    before, after = ({_form(part) if left else part: part for part in parts} for parts in (old, new))
    kept, gained = ([part for key, part in after.items() if (key in before) == is_old] for is_old in (True, False))
    return Change(left, kept, gained, [part for key, part in before.items() if key not in after])


def _form(summand: str) -> str:
    """Without its sign, its coefficient and the fitted numbers inside it."""
    term = re.sub(r"^\d[\d.]*(e[+-]\d+)?\*?", "", summand[2:])
    # A fitted number has more digits than the exponent in x**2 or x**0.5.
    return re.sub(r"(?<![\w.])\d[\d.]{3,}(e[+-]\d+)?", "#", term)
