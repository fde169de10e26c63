"""The keys of the saved format, and the classes and attributes that hold them today.

The keys on the left never change. When a class or a field is renamed, only the right-hand side does, so that neither
saved results nor the fingerprints of checkpoints notice.
"""

from typing import Any, NamedTuple

from ..data.observations import Observations, Run
from ..diagnostics import Code, Diagnostic, Severity, from_texts
from ..homotopy.path import Path, Point, Stage
from ..models.parts import (
    Condition,
    Constant,
    Effect,
    Jump,
    ParameterPrior,
    Preequilibration,
    Reaction,
    Rules,
    StatedNoise,
)
from ..models.space import Axis, Space
from ..models.system import System
from ..search.findings import Candidate, Curves, Ending, Findings, NoiseEstimate, Outlier, StartCount


class Record(NamedTuple):
    """One kind of object in a file: its class, and the attribute for each of its keys, in the order of the file."""

    kind: type
    attributes: dict[str, str]


def _record(kind: type, keys: str, **renamed: str) -> Record:
    """An attribute has the name of its key unless it is among the `renamed`."""
    return Record(kind, {key: renamed.get(key, key) for key in keys.split()})


RECORDS = {
    "Axis": _record(Axis, "name start step size periodic"),
    "Belief": _record(ParameterPrior, "family centre width logarithmic of_value"),
    "Condition": _record(Condition, "state time value"),
    "Constant": _record(Constant, "name start lower upper belief added_to", belief="prior"),
    "Effect": _record(Effect, "changes positive reaction"),
    "Jump": _record(Jump, "changes times"),
    "Reaction": _record(Reaction, "text rate"),
    "Rest": _record(Preequilibration, "values under then"),
    "Rules": _record(Rules, "conserved limits libraries"),
    "Space": _record(Space, "axes fields"),
    "Spread": _record(StatedNoise, "output sd logarithmic family"),
    "System": _record(
        System,
        "states terms known searched outputs inputs constants conditions libraries space jumps rest spreads "
        "reactions settles effects rules",
        rest="preequilibration",
        spreads="stated_noise",
        settles="steady_from",
    ),
    "Observations": _record(Observations, "runs names labels time_label notes axes"),
    "Path": _record(Path, "settings stages points complete system observations u0 solver"),
    "Point": _record(Point, "alpha m constants u adjoint diagnostics"),
    "Run": _record(Run, "t values label censored"),
    "Stage": _record(Stage, "library noise slack size score starts reached"),
    "Candidate": _record(Candidate, "equations terms size score weight r2 reactions differing"),
    "Curves": _record(Curves, "t states state_errors outputs output_errors simulated"),
    "Diagnostic": _record(Diagnostic, "code severity names message"),
    "Ending": _record(Ending, "weight p free state root"),
    "Findings": _record(
        Findings,
        "p free covariance scale curves chosen rivals ladder noise outliers diagnostics "
        "neg_log_likelihood starts noticed freedom is_sensitive endings next_start",
    ),
    "NoiseEstimate": _record(NoiseEstimate, "kind sigma slack pattern correlation correlation_time disturbance"),
    "Outlier": _record(Outlier, "run row time column value fitted"),
    "StartCount": _record(StartCount, "tried reached"),
}
KEYS = {record.kind: key for key, record in RECORDS.items()}
ENUMS = {"Code": Code, "Severity": Severity}
ENUM_KEYS = {kind: key for key, kind in ENUMS.items()}


def migrated(kind: str, values: dict[str, Any]) -> dict[str, Any]:
    """The values of a record from a file of any format, under the keys of the present one."""
    if kind == "Findings" and "diagnostics" not in values:
        kept = {key: value for key, value in values.items() if key not in ("warnings", "confident")}
        return kept | {"diagnostics": from_texts(values["warnings"], values["confident"])}
    return values
