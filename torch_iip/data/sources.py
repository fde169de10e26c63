"""The one way in: whatever the user brings becomes `Observations`."""

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from torch_iip.data.arrays import from_arrays
from torch_iip.data.checks import check_observed
from torch_iip.data.names import identifiers
from torch_iip.data.observations import Observations
from torch_iip.errors import InputError


def observe(
    data: Any, t: Any = None, *, names: Any = None, time: Any = None, columns: Any = None, run: Any = None
) -> Observations:
    """Read and check measurements."""
    if isinstance(data, str | os.PathLike):
        try:
            data = pd.read_csv(data)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {data}: {error}") from None
    if isinstance(data, Observations):
        found = data
    elif isinstance(data, pd.DataFrame):
        clock = data[time or data.columns[0]]
        table = data[list(columns)] if columns else data.drop(columns=clock.name)
        labels = tuple(map(str, table.columns))
        found = replace(
            from_arrays(table, clock), names=identifiers(labels), labels=labels, time_label=str(clock.name)
        )
    else:
        found = from_arrays(data, t)
    if names is not None:
        found = replace(found, names=identifiers(names), labels=tuple(names))
    check_observed(found.runs, found.labels)
    return found
