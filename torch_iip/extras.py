"""The parts of the package that need an optional library."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .errors import InputError


@contextmanager
def needing_extra(extra: str, job: str) -> Iterator[None]:
    """Turn the absence of a library into an error that says which `extra` brings it for this `job`."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"{job} needs {error.name}, which comes with the extra '{extra}'. In the project's folder, run: "
            f"pip install '.[{extra}]'"
        ) from error


def sbml(module: str) -> Any:
    """One of the modules in `sbml/`."""
    with needing_extra("sbml", "Work with SBML or PEtab"):
        return importlib.import_module(f"{__package__}.sbml.{module}")
