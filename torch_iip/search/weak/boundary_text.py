"""What a result says of the boundary conditions that its runs show."""

from collections.abc import Iterator, Sequence

from ...diagnostics import Code, Diagnostic, diagnose
from ...models.edges import Edge
from ...models.space import Space
from ...names import listed
from .boundaries import EdgeFinding

# The findings of each run.
Boundaries = Sequence[Sequence[EdgeFinding]]


def boundary_remarks(boundaries: Boundaries, space: Space) -> Iterator[str]:
    """A sentence for each set of conditions that was found."""
    for runs, lines in _by_runs([[_described(each.edge, space) for each in run] for run in boundaries]):
        yield f"At the edges{runs} the data show {listed(lines)}. `simulate` does the same."


def boundary_diagnostics(boundaries: Boundaries, space: Space) -> Iterator[Diagnostic]:
    unknown = [
        [f"{each.edge.field} at {each.edge.place(space)}" for each in run if each.edge.conditions is None]
        for run in boundaries
    ]
    for runs, places in _by_runs(unknown):
        yield diagnose(
            Code.OPEN_BOUNDARY,
            f"No usual boundary condition describes {listed(places)}{runs}. There `simulate` repeats what was "
            'measured, and can forecast nothing else unless it is given inputs={"boundary": fields}.',
            places,
        )
    tied = [
        [f"{_described(each.edge, space)} from {_described(each.other, space)}" for each in run if each.other]
        for run in boundaries
    ]
    for runs, pairs in _by_runs(tied):
        yield diagnose(
            Code.OPEN_BOUNDARY,
            f"The data{runs} do not tell {', nor '.join(pairs)}. `simulate` uses the former, so do not trust a "
            "forecast in which more happens at the edge than in the data.",
        )


def _described(edge: Edge, space: Space) -> str:
    if edge.conditions == ():
        return f"a free outflow of {edge.field} at {edge.place(space)}"
    return " with ".join(edge.lines(space))


def _by_runs(texts: Sequence[Sequence[str]]) -> Iterator[tuple[str, list[str]]]:
    """Each distinct list of texts, after the words that name its runs unless all of them share it."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for number, own in enumerate(texts, 1):
        groups.setdefault(tuple(filter(None, own)), []).append(str(number))
    for own, numbers in groups.items():
        if own:
            runs = f" in run{'s' if len(numbers) > 1 else ''} {listed(numbers)}"
            yield "" if len(groups) == 1 else runs, list(own)
