"""How Sphinx builds the manual. It needs no network."""

import re
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

project = "torch_iip"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False
smartquotes = False  # A prime is a derivative, and three dots are part of the language.

myst_heading_anchors = 4  # Links to headings are then spelt as on GitHub.

default_role = "code"  # Docstrings mark code with single backticks, as Markdown does.
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # Most are unions of private aliases, and the docstrings say what each argument takes.
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

# The sidebar's sections, each with its folder and the order of its pages. Pages that are not named come last.
SECTIONS = {
    "Tutorials": ("tutorials", "finding-a-law fitting-a-model doses populations fields inverse-problem layer training"),
    "How to": (
        "how-to",
        "install data-files command-line trust report tensorboard use-a-model named-laws mechanisms events weak-form "
        "petab-and-sbml long-fits layer-models layer-events",
    ),
    "Reference": ("reference", "api discover invert layer language pde-language laws data-formats dosing-tables"),
    "Background": ("background", "search estimation populations uncertainty inversion paper"),
    "The project": (".", "limits benchmarks code"),
}


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Append the table of contents to the first page. In the file itself, it would spoil the plain Markdown."""
    if page != "index":
        return
    for caption, (folder, order) in SECTIONS.items():
        first = [Path(folder, name) for name in order.split()]
        present = [file.relative_to(app.srcdir).with_suffix("") for file in sorted((app.srcdir / folder).glob("*.md"))]
        entries = "\n".join(each.as_posix() for each in dict.fromkeys(first + present) if each.name != "index")
        source[0] += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{entries}\n```\n"


def escape_prose(app: Sphinx, kind: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """Keep the bars and stars of formulas such as |u| and k*x from being read as markup. Code stays as it is."""
    pieces = re.split(r"(`[^`]+`)", "\n".join(lines))
    pieces[::2] = [re.sub(r"([|*]|(?<=\w)_\b)", r"\\\1", prose) for prose in pieces[::2]]
    # A letter may follow code only after an escaped space, which does not show.
    pieces[2::2] = [re.sub(r"^(?=\w)", r"\\ ", prose) for prose in pieces[2::2]]
    lines[:] = "".join(pieces).split("\n")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", escape_prose, priority=0)  # before Napoleon adds its markup
