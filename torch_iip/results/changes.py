"""What a competing model changes in the chosen one. Both are in the form of `Result.to_dict`.

A saved competitor holds its equations only as text, so they are compared as they are printed, summand by summand.
"""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from .typeset import summands

Model = Mapping[str, Any]
# Coefficients that agree to this share read as the same, given that each model was fitted on its own.
_SAME_COEFFICIENT = 1e-2


class Change(NamedTuple):
    """The signed summands of the equation for `left`.

    With an empty `left`, the parts are whole lines instead: equations, reactions, or values that one run has to itself.
    """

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
    """Where the two differ. The competitor may have other states, or the same ones in another order."""
    differing = next((model["differing"] for model in result["ladder"] if model["terms"] == result["terms"]), ())
    found = [_change_of_lines(_own_values(differing), _own_values(rival["differing"]))]
    if as_network and (rival["reactions"] or not rival["size"]):
        found.append(_change_of_lines(result["reactions"], rival["reactions"]))
    else:
        ours, theirs = _by_state(result), _by_state(rival)
        found += [_change_of_equation(ours[state], theirs[state]) for state in ours if state in theirs]
        lost = [line for state, line in ours.items() if state not in theirs]
        gained = [line for state, line in theirs.items() if state not in ours]
        found.append(Change("", [], gained, lost))
    return [change for change in found if change.gained or change.lost]


def remark(result: Model, rival: Model, found: list[Change]) -> str:
    """What the changes `found` leave unsaid, if anything."""
    if not found:
        return "the same terms with other values"
    has_other_reactions = bool(rival["reactions"]) and rival["reactions"].keys() != result["reactions"].keys()
    if has_other_reactions and _have_same_equations(result["terms"], rival["terms"]):
        return "the same equations, so no data can tell them apart"
    return ""


def _have_same_equations(ours: Mapping[str, Mapping[str, float]], theirs: Mapping[str, Mapping[str, float]]) -> bool:
    first, second = (
        {(state, term): value for state, terms in model.items() for term, value in terms.items()}
        for model in (ours, theirs)
    )
    if first.keys() != second.keys():
        return False
    return all(math.isclose(first[key], second[key], rel_tol=_SAME_COEFFICIENT) for key in first)


def _own_values(names: Iterable[str]) -> list[str]:
    return [f"its own {name}" for name in names]


def _by_state(model: Model) -> dict[str, str]:
    return dict(zip(model["terms"], model["equations"], strict=True))


def _change_of_lines(old: Iterable[str], new: Iterable[str]) -> Change:
    return _change("", {line: line for line in old}, {line: line for line in new})


def _change_of_equation(old: str, new: str) -> Change:
    left, _, old_right = old.partition(" = ")
    return _change(left, _by_form(old_right), _by_form(new.partition(" = ")[2]))


def _change(left: str, before: dict[str, str], after: dict[str, str]) -> Change:
    """Parts count as the same if their keys are."""
    kept = [part for key, part in after.items() if key in before]
    gained = [part for key, part in after.items() if key not in before]
    lost = [part for key, part in before.items() if key not in after]
    return Change(left, kept, gained, lost)


def _by_form(right_side: str) -> dict[str, str]:
    if right_side == "0":
        return {}
    return {_form(summand): summand for summand in summands(right_side)}


def _form(summand: str) -> str:
    """A summand without its sign, its coefficient and the fitted numbers inside it."""
    term = re.sub(r"^\d[\d.]*(e[+-]\d+)?\*?", "", summand[2:])
    # A fitted number has more digits than the exponent in x**2 or x**0.5.
    return re.sub(r"(?<![\w.])\d[\d.]{3,}(e[+-]\d+)?", "#", term)
