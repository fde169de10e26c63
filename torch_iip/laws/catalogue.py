"""The catalogue of laws, a user's additions to it, and the choice among them by field."""

import os
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from functools import cache
from pathlib import Path

from ..errors import InputError
from ..names import listed
from ..paths import user_path
from .law import Law

LawsLike = Law | str | os.PathLike[str] | Sequence[Law] | None
_PREFIX = "laws"


@cache
def catalogue() -> tuple[Law, ...]:
    """The laws that come with the package."""
    return _read(Path(__file__).with_name("catalogue.toml"))


def own_laws(laws: LawsLike) -> tuple[Law, ...]:
    """A user's laws, checked: one, several, or the path of a TOML file in the form of the catalogue."""
    if isinstance(laws, str | os.PathLike):
        laws = _read(user_path(laws))
    if laws is None:
        return ()
    own = tuple(laws) if isinstance(laws, Iterable) else (laws,)
    for law in own:
        if not isinstance(law, Law):
            raise InputError(f"laws must hold Law values or name a TOML file, but it holds {law!r}.")
        law.parsed()
    if len({(law.name, law.equations) for law in own}) < len(own):
        raise InputError("One of the laws is given twice, which would halve its weight. Give each once.")
    return own


def is_laws_only(basis: object) -> bool:
    """Whether `basis` is "laws" or "laws:FIELD"."""
    return isinstance(basis, str) and basis.partition(":")[0].strip() == _PREFIX


def laws_for(basis: str, own: Sequence[Law]) -> tuple[Law, ...]:
    """Those that such a `basis` asks for, under the names of its field. A user's `own` are always among them."""
    if not (wanted := basis.partition(":")[2].strip()):
        return (*own, *catalogue())
    known = sorted({field for law in (*catalogue(), *own) for field in law.fields})
    if wanted not in known:
        raise InputError(f"There are no laws of the field {wanted!r}. Choose one of {listed(known)}.")
    chosen = (law for law in catalogue() if wanted in law.fields)
    return (*own, *(replace(law, name=law.aliases.get(wanted, law.name), aliases={}) for law in chosen))


def _read(file: Path) -> tuple[Law, ...]:
    try:
        entries = tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read laws from {file}: {error}. Give a TOML file of [[law]] tables.") from error
    if set(entries) != {"law"} or not isinstance(entries["law"], list):
        raise InputError(f"{file} must hold [[law]] tables and nothing else. Begin each law with the line [[law]].")
    keys = [field.name for field in fields(Law)]
    for number, entry in enumerate(entries["law"], 1):
        if not (isinstance(entry, dict) and {"name", "equations"} <= entry.keys()):
            raise InputError(f"Law {number} in {file} needs a name and equations, as in name = 'decay'.")
        if unknown := [key for key in entry if key not in keys]:
            raise InputError(f"Law {number} in {file} has {listed(unknown)}, but may only have {listed(keys)}.")
    return tuple(Law(**entry) for entry in entries["law"])
