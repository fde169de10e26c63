"""Write the pages of the manual that are made from the source: the flags, and the catalogue of laws.

The pages are kept in the repository, so that they can be read without building the site. A test checks that they are
up to date.
"""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

from torch_iip import cli
from torch_iip.laws.catalogue import catalogue
from torch_iip.laws.field_laws import field_laws
from torch_iip.laws.law import Law

REFERENCE = Path(__file__).resolve().parents[1] / "docs" / "reference"
NOTICE = "<!-- Written by scripts/reference_pages.py. Change the source and run that script. -->"

FLAGS = """# Commands and flags

This page lists what `torch-iip --help` and the help of each command print.
[Use the command line](../how-to/command-line.md) shows the commands at work.
In a checkout, `python scripts/train.py` is the same program as `torch-iip train`."""

LAWS = """# The catalogue of laws

These laws compete whenever you give no basis and no equations.
A law has several entries if it can be measured in several ways.
Each is written in [the language](language.md), and its names need not be those of your columns.
The prevalence says how probable a law is before the data are seen. Each step from common to rare divides that by six.
[Use the named laws](../how-to/named-laws.md) explains how to choose a field, and how to add a law of your own."""

FIELD_LAWS = """## Laws of a field

These partial differential equations compete when the whole equation of one field is open.
[The language of fields](pde-language.md#searching-for-terms) explains that search."""


def flags_page() -> str:
    parts = [FLAGS]
    (commands,) = (action for action in cli._parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        parts += [f"## torch-iip {name}", command.description]
        general = (command._positionals, command._optionals)
        parts.append(_flag_table(action for group in general for action in group._group_actions))
        for group in command._action_groups:
            if group not in general:
                parts += [f"### {_capitalised(group.title)}", group.description, _flag_table(group._group_actions)]
    return _joined(parts)


def _flag_table(actions: Iterable[argparse.Action]) -> str:
    rows = [(_usage(action), _meaning(action)) for action in actions if action.dest != "help"]
    return _table(("Argument", "Meaning"), rows) if rows else ""


def _usage(action: argparse.Action) -> str:
    """How an argument is typed. A choice among values is spelt out, since a bar would end the table's cell."""
    if action.nargs == 0:
        return ", ".join(f"`{flag}`" for flag in action.option_strings)
    values = action.choices or str(action.metavar or action.dest.upper()).split("|")
    first, *others = (f"{value} ..." if action.nargs in ("+", "*") else str(value) for value in values)
    return " or ".join(f"`{each}`" for each in (" ".join([*action.option_strings[:1], first]), *others))


def _meaning(action: argparse.Action) -> str:
    text = (action.help or "").replace("%%", "%").replace("*", r"\*").replace("<", "&lt;")
    return f"{text} (default {action.default})" if action.default and "default" not in text else text


def laws_page() -> str:
    laws = catalogue()
    fields = sorted({field for law in laws for field in law.fields})
    members = [(f"`laws:{field}`", "; ".join(_names_in(field, laws))) for field in fields]
    parts = [LAWS, "## By field", _table(("`basis`", "Its laws"), members), "## Laws of a time series"]
    for name in dict.fromkeys(law.name for law in laws):
        parts.append(f"### {_capitalised(name)}")
        for law in (law for law in laws if law.name == name):
            statements = "\n".join(statement.strip() for statement in law.equations.split(";"))
            parts += [f"```text\n{statements}\n```", _facts(law)]
    rows = [(law.name, f"`{law.equation}`", law.source) for law in field_laws()]
    return _joined([*parts, FIELD_LAWS, _table(("Law", "Equation", "Source"), rows)])


def _names_in(field: str, laws: Sequence[Law]) -> list[str]:
    return list(dict.fromkeys(law.aliases.get(field, law.name) for law in laws if field in law.fields))


def _facts(law: Law) -> str:
    facts = {
        "Measured": [f"`{name}` ({shape})" for name, shape in law.shapes.items()],
        "Inputs": [f"`{name}`" for name in law.inputs],
        "Derived values": [f"`{name} = {formula}`" for name, formula in law.derived.items()],
        "Also called": [f"{name} (in {field})" for field, name in law.aliases.items()],
        "Prevalence": [law.prevalence],
        "Source": [law.source],
    }
    return "\n".join(f"- {title}: {', '.join(items)}" for title, items in facts.items() if any(items))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _capitalised(text: str) -> str:
    """Unlike `str.capitalize`, this keeps the capitals of names."""
    return text[:1].upper() + text[1:]


def _joined(parts: Iterable[str | None]) -> str:
    return "\n\n".join(part for part in (*parts, NOTICE) if part) + "\n"


def pages() -> dict[Path, str]:
    return {REFERENCE / "flags.md": flags_page(), REFERENCE / "laws.md": laws_page()}


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
