"""The attributes of any result as JSON values."""

import dataclasses
import math
from collections.abc import Iterable
from enum import Enum
from typing import Any

import torch

JSON_FORMAT = 1


def as_json_object(result: object, names: Iterable[str]) -> dict[str, Any]:
    """Those attributes, after the number of the format. A number that is not finite becomes None."""
    return {"format": JSON_FORMAT} | {name: as_json_value(getattr(result, name)) for name in names}


def as_json_value(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        value = value.tolist()
    if isinstance(value, Enum):
        return value.value
    if dataclasses.is_dataclass(value):
        # Not vars(value): an object from an older pickle has its newer fields only as defaults of its class.
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: as_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
