"""Matching a table to a model: the columns that its text may name, and the samples and doses that it then has."""

from collections.abc import Collection
from dataclasses import replace
from itertools import compress

import numpy as np

from ..errors import InputError
from ..models.statements import names_in
from ..models.system import System
from .categories import check_categories
from .checks import check_magnitudes
from .dose_checks import check_doses
from .flags import with_flags_applied, without_placeholders
from .items import FLAGS, Item, follows_convention, item_of
from .observations import Observations
from .stacked import names_quantities
from .table import listing

# A text may spell these in either case. The others, such as `rate`, are likely names for parameters.
_CASELESS = (Item.MEASUREMENT, Item.AMOUNT, Item.COMPARTMENT, Item.EVENT, Item.ANALYTE)


def offered_to(text: str, observations: Observations) -> Observations:
    """With those categories and items as columns that the text of a model names, and no others."""
    used, defined = names_in(text)
    observations = _with_sole_quantity_named(_spelt_as(used, observations), used)
    _check_analytes(used, observations)
    special = [name for name, _ in observations.categories]
    if follows_convention(dict(observations.items)) or observations.name_of(Item.AMOUNT) in used - defined:
        special += [name for item, name in observations.items if item is not Item.MEASUREMENT]
    wanted = [name for name in observations.annotation_names if name in used - defined]
    return observations.showing(wanted).hiding([name for name in special if name not in used - defined])


def for_system(system: System, observations: Observations, fitted: bool = True) -> Observations:
    """With every column that `system` needs, and with the table's flags applied to what it measures.

    Unless it is to be `fitted`, the table is a design, whose measurements do not matter.

    Raises:
        InputError: if the model would ignore or misread some of the table's doses or categories.
    """
    needed = (*system.inputs, *system.dose_columns, *system.noise_columns, *system.output_names)
    observations = _spelt_as(needed, observations).showing(needed)
    check_categories(system, observations, fitted)
    if set(observations.names).issuperset(system.dose_columns):
        check_doses(system, observations, fitted)
    if fitted:
        check_magnitudes(observations, needed)
    if not fitted or not observations.items:
        return observations
    measured = [name for name in system.output_names if name in observations.names]
    is_dosed = any(jump.absorbed is not None for jump in system.jumps)
    # The flags are about the table's own measurement. Where the model does not use that, they are about what it does.
    if set(measured).isdisjoint(observations.measurements) and (is_dosed or any(map(observations.has, FLAGS))):
        return with_flags_applied(observations, measured)
    if is_dosed:
        return without_placeholders(observations, [name for name in measured if name not in observations.measurements])
    return observations


def without_unsampled_runs(system: System, observations: Observations) -> Observations:
    """A subject who was dosed and never sampled says nothing about the model."""
    if not observations.items:
        return observations
    measured = observations.columns(system.output_names)
    is_sampled = [not np.isnan(run.values[:, measured]).all() for run in observations.runs]
    if not any(is_sampled):
        raise InputError(f"No row has a sample of {listing(system.output_names)}. Check the columns MDV and EVID.")
    if all(is_sampled):
        return observations
    labels = [label for label, kept in zip(observations.run_labels, is_sampled, strict=True) if not kept]
    note = f"Left out {len(labels)} run(s) with no sample of {listing(system.output_names)}: {listing(labels)}."
    return replace(observations, runs=tuple(compress(observations.runs, is_sampled)), notes=(*observations.notes, note))


def changing_settings(system: System, observations: Observations) -> list[str]:
    """The inputs that change within a run and have no values between those given: categories, and covariates."""
    is_conventional = follows_convention(dict(observations.items))
    return [
        name
        for name in system.inputs
        if (is_conventional or name in dict(observations.categories))
        and any(_changes(observations.column(run, name)) for run in observations.runs)
    ]


def _check_analytes(used: Collection[str], observations: Observations) -> None:
    analytes = observations.measurements
    pooled = [name for name in used if item_of(name) is Item.MEASUREMENT and name not in observations.names]
    if len(analytes) > 1 and pooled and set(analytes).isdisjoint(used):
        telling = observations.name_of(Item.ANALYTE) or observations.name_of(Item.COMPARTMENT) or "a column"
        raise InputError(
            f"The samples under {pooled[0]} are of several analytes, since {telling} differs among them, so each has a "
            f"column: {listing(analytes)}. Say what one or more of those measure, as in {analytes[0]} = A/V. If they "
            f"are all of one quantity, give every sample the same value in {telling}."
        )


def _changes(column: np.ndarray) -> bool:
    return len(np.unique(column[~np.isnan(column)])) > 1


def _spelt_as(names: Collection[str], observations: Observations) -> Observations:
    """With each item under the spelling that it has among `names`."""
    present = {*observations.names, *observations.annotation_names}
    renamed = {}
    for item, own in observations.items:
        spellings = [name for name in names if name.upper() == own.upper() and name not in present]
        if item in _CASELESS and item_of(own) and own not in names and len(spellings) == 1:
            renamed[own] = spellings[0]
    return observations.renamed(renamed)


def _with_sole_quantity_named(observations: Observations, used: Collection[str]) -> Observations:
    """A long table with one quantity keeps its column of values. A text may still call that by the quantity's name."""
    measured = observations.measurements or observations.names
    for name, values in observations.categories:
        is_sole = len(values) == len(measured) == 1 and (names_quantities(name) or item_of(name) is Item.ANALYTE)
        if is_sole and values[0] in used and values[0] not in observations.names and measured[0] not in used:
            return observations.renamed({measured[0]: values[0]})
    return observations
