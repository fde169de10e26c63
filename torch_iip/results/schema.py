"""The keys of the saved format, and the classes and attributes that hold them today.

The keys on the left never change. When a class or a field is renamed, only the right-hand side does, so that neither
saved results nor the fingerprints of checkpoints notice.
"""

import hashlib
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..data.arrays import as_numbers
from ..data.items import Item
from ..data.observations import Observations, Run
from ..diagnostics import Code, Diagnostic, Severity, from_texts
from ..homotopy import penalties
from ..homotopy.descent import AdjointDescent
from ..homotopy.path import Path, Point, Stage, Trace
from ..homotopy.quasi_newton import QuasiNewton
from ..implicit.adjoint import Direct, Landweber
from ..implicit.newton import Newton
from ..inference.fit import Fit, ResidualCovariance, ResidualPattern
from ..inverse.choice import Rule
from ..inverse.findings import InverseErrors, InverseEstimate
from ..inverse.method import ProximalGaussNewton
from ..method_of_lines.findings import FieldFindings
from ..method_of_lines.initial_profiles import InitialProfile
from ..method_of_lines.mesh import Mesh
from ..method_of_lines.method import FieldShooting
from ..models.domain import BoundaryCondition, Domain, End
from ..models.edges import Edge, EdgeCondition
from ..models.parts import (
    AlgebraicState,
    Condition,
    Constant,
    Dependence,
    Effect,
    Jump,
    ParameterPrior,
    PopulationModel,
    Preequilibration,
    RandomEffect,
    Reaction,
    Report,
    Rules,
    StatedNoise,
    Trigger,
)
from ..models.space import Axis, Space
from ..models.system import System
from ..objectives.noise_levels import NoiseLevels
from ..pipeline.method import MinibatchDescent
from ..search.findings import Candidate, Curves, Ending, Findings, NoiseEstimate, Outlier, PosteriorMode, StartCount
from ..search.method import GaussNewton
from ..search.population.record import PopulationFindings, ResidualTable, VariationEstimate
from ..search.weak.method import WeakForm


class Record(NamedTuple):
    """One kind of object in a file: its class, and the attribute for each of its keys, in the order of the file."""

    kind: type
    attributes: dict[str, str]


def _record(kind: type, keys: str, **renamed: str) -> Record:
    """An attribute has the name of its key unless it is among the `renamed`."""
    return Record(kind, {key: renamed.get(key, key) for key in keys.split()})


RECORDS = {
    "AlgebraicState": _record(AlgebraicState, "name residual lower upper start"),
    "Axis": _record(Axis, "name start step size periodic positions"),
    "Belief": _record(ParameterPrior, "family centre width logarithmic of_value"),
    "Condition": _record(Condition, "state time value"),
    "Constant": _record(Constant, "name start lower upper belief added_to", belief="prior"),
    "Dependence": _record(Dependence, "name parameter covariate"),
    "Edge": _record(Edge, "field axis is_upper conditions offset"),
    "EdgeCondition": _record(EdgeCondition, "order value exchange"),
    "BoundaryCondition": _record(BoundaryCondition, "end field order value left right"),
    "Domain": _record(Domain, "coordinate ends conditions is_periodic profiles"),
    "Effect": _record(Effect, "changes positive reaction"),
    "Jump": _record(Jump, "changes times lag duration only_if trigger absorbed"),
    "PopulationModel": _record(PopulationModel, "effects dependences ranks_compartments"),
    "RandomEffect": _record(RandomEffect, "name parameter formula is_normal block"),
    "Reaction": _record(Reaction, "text rate"),
    "Report": _record(Report, "name formula is_time"),
    "Rest": _record(Preequilibration, "values under then"),
    "Rules": _record(Rules, "conserved limits libraries"),
    "Space": _record(Space, "axes fields time_order"),
    "Spread": _record(StatedNoise, "output sd logarithmic family"),
    "System": _record(
        System,
        "states terms known searched outputs inputs constants conditions libraries space jumps rest spreads "
        "reactions settles effects rules algebraic reports population domain",
        rest="preequilibration",
        spreads="stated_noise",
        settles="steady_from",
    ),
    "Trigger": _record(Trigger, "test fires_at_start persistent remembered priority"),
    "Observations": _record(Observations, "runs names labels time_label notes axes items measurements categories"),
    "Path": _record(Path, "settings stages points complete system observations u0 solver"),
    "Point": _record(Point, "alpha m constants u adjoint diagnostics"),
    "Run": _record(Run, "t values label censored annotations"),
    "Stage": _record(Stage, "library noise slack size score starts reached"),
    "Candidate": _record(Candidate, "equations terms size score weight r2 reactions differing law form parameters"),
    "Curves": _record(Curves, "t states state_errors outputs output_errors simulated"),
    "Diagnostic": _record(Diagnostic, "code severity names message"),
    "Ending": _record(Ending, "weight p free state root"),
    "Findings": _record(
        Findings,
        "p free covariance scale curves chosen rivals ladder noise outliers diagnostics "
        "neg_log_likelihood starts noticed freedom is_sensitive endings next_start system source derived discrepancy "
        "population edges",
    ),
    "InitialProfile": _record(InitialProfile, "run state knots values is_snapshot is_free guess width is_smooth empty"),
    "Mesh": _record(Mesh, "nodes breaks extent"),
    "NoiseLevels": _record(NoiseLevels, "sigma process scale relative estimate robust shape"),
    "NoiseEstimate": _record(NoiseEstimate, "kind sigma slack pattern correlation correlation_time disturbance"),
    "Outlier": _record(Outlier, "run row time column value fitted"),
    "PopulationFindings": _record(
        PopulationFindings,
        "method root effects spreads variation correlations covariates candidates scales count residuals",
    ),
    "ResidualTable": _record(ResidualTable, "run output t value side population individual weighted"),
    "VariationEstimate": _record(VariationEstimate, "value error interval"),
    "PosteriorMode": _record(
        PosteriorMode,
        "weight system interpolation size p prior is_counted sigma is_relative knows_noise signal exact_probability "
        "noise discrepancy",
    ),
    "StartCount": _record(StartCount, "tried reached"),
    "Trace": _record(Trace, "settings stages points complete"),
    "Fit": _record(
        Fit,
        "p free converged neg_log_likelihood root residuals exact relaxed is_relaxed starts "
        "identifiability other_noise",
    ),
    "InverseErrors": _record(InverseErrors, "fit degrees_of_freedom is_undetermined diagnostics"),
    "InverseEstimate": _record(
        InverseEstimate, "index rule names shapes bounds data predicted noise_kind points triangles"
    ),
    "ResidualCovariance": _record(
        ResidualCovariance, "sigma variance freedom pattern is_clear is_explained correlation"
    ),
}
RECORDS["FieldFindings"] = _record(
    FieldFindings, " ".join(RECORDS["Findings"].attributes) + " mesh profiles levels weights root places"
)
# These keys are left out while they have their defaults, so that a model which needs none keeps its fingerprint.
OPTIONAL_KEYS = {
    "Axis": ("positions",),
    "Findings": ("population", "edges"),
    "Jump": ("lag", "duration", "only_if", "trigger", "absorbed"),
    "Observations": ("items", "measurements", "categories"),
    "Run": ("annotations",),
    "System": ("algebraic", "reports", "population", "domain"),
    "Space": ("time_order",),
}
KEYS = {record.kind: key for key, record in RECORDS.items()}
ENUMS: dict[str, type] = {
    "Code": Code,
    "End": End,
    "Item": Item,
    "ResidualPattern": ResidualPattern,
    "Rule": Rule,
    "Severity": Severity,
}
ENUM_KEYS = {kind: key for key, kind in ENUMS.items()}
# The inner methods and their parts. A path's settings, and so its fingerprint, hold these as text.
SETTINGS = {
    "AdjointDescent": _record(AdjointDescent, "step max_iter patience tol threshold newton adjoint loss penalty"),
    "GaussNewton": _record(GaussNewton, "noise robust interpolation effort"),
    "ProximalGaussNewton": _record(ProximalGaussNewton, "penalty noise bounds state_bounds max_iter tol newton"),
    "MinibatchDescent": _record(MinibatchDescent, "penalty threshold tolerance max_epochs patience"),
    "QuasiNewton": _record(QuasiNewton, "penalty loss bounds max_iter tol newton"),
    "FieldShooting": _record(FieldShooting, "noise robust interpolation effort only_laws"),
    "WeakForm": _record(WeakForm, ""),
    "Direct": _record(Direct, ""),
    "Landweber": _record(Landweber, "max_iter tol warm_start"),
    "Newton": _record(Newton, "max_iter tol"),
    "GroupSparsity": _record(penalties.GroupSparsity, "eps dim"),
    "L1": _record(penalties.L1, "weights"),
    "SmoothedL1": _record(penalties.SmoothedL1, "eps"),
    "Tikhonov": _record(penalties.Tikhonov, ""),
    "TotalVariation": _record(penalties.TotalVariation, "eps edges weights"),
}
_SETTING_KEYS = {record.kind: key for key, record in SETTINGS.items()}


def settings_of(method: object) -> dict[str, str]:
    """An inner method's name and settings, as text. A user's own method goes by the names in its class."""
    name, values = _described(method) or (type(method).__name__, vars(method))
    is_sharp = isinstance(method, ProximalGaussNewton)
    settings = {"method": name} | {key: _setting_text(value, is_sharp) for key, value in values.items()}
    if isinstance(method, GaussNewton) and method.laws is not None:
        digest = hashlib.sha256(repr(method.laws).encode()).hexdigest()
        settings["laws"] = f"{len(method.laws)} laws, with the digest {digest[:12]}"
    return settings


def _described(value: object) -> tuple[str, dict[str, Any]] | None:
    """The key of one of the `SETTINGS`, and its values by their keys."""
    name = _SETTING_KEYS.get(type(value))
    if name is None:
        return None
    return name, {key: getattr(value, attribute) for key, attribute in SETTINGS[name].attributes.items()}


def _setting_text(value: object, is_sharp: bool) -> str:
    """`is_sharp` if the method rounds the corner of a penalty only where an eps was stated."""
    if isinstance(value, penalties.WeightedSum):
        terms = ((factor, _setting_text(term, is_sharp)) for factor, term in value.terms)
        return " + ".join(text if factor == 1 else f"{factor!r} * {text}" for factor, text in terms)
    if described := _described(value):
        name, values = described
        if isinstance(value, penalties.Penalty):
            values = {key: item for key, item in values.items() if item is not None}
            if is_sharp and not getattr(value, "stated_eps", None):
                values.pop("eps", None)
        return f"{name}({', '.join(f'{key}={_literal(item)}' for key, item in values.items())})"
    if isinstance(value, np.ndarray | Tensor) or (is_sharp and isinstance(value, tuple | list | dict)):
        return _literal(value)
    return getattr(value, "__name__", None) or str(value)


def _literal(value: object) -> str:
    """An array is too long to show, and is told from others by a digest."""
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key!r}: {_literal(item)}' for key, item in value.items())}}}"
    if isinstance(value, tuple | list) and len(value) <= 2:
        return f"({', '.join(map(_literal, value))})"
    if isinstance(value, np.ndarray | Tensor | tuple | list):
        array = as_numbers(value, "A setting")
        if array.size == 1:
            return repr(array.item())
        return f"<{' x '.join(map(str, array.shape))} values, {hashlib.sha256(array.tobytes()).hexdigest()[:8]}>"
    return repr(value)


def migrated(kind: str, values: dict[str, Any]) -> dict[str, Any]:
    """The values of a record from a file of any format, under the keys of the present one."""
    if kind == "Findings" and "diagnostics" not in values:
        kept = {key: value for key, value in values.items() if key not in ("warnings", "confident")}
        return kept | {"diagnostics": from_texts(values["warnings"], values["confident"])}
    return values
