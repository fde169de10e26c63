"""The parts of the package that need an optional library."""

import importlib
from typing import Any

from .errors import InputError


def sbml(module: str) -> Any:
    """One of the modules in `sbml/`."""
    try:
        return importlib.import_module(f"{__package__}.sbml.{module}")
    except ModuleNotFoundError as error:
        raise InputError(
            f"SBML and PEtab need {error.name}, which comes with the extra 'sbml'. In the project's folder, run: "
            "pip install '.[sbml]'"
        ) from error
