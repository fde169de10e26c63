"""The manual must be true: its examples print what it shows, and its reference is that of the source."""

import re
import runpy
import shlex
from pathlib import Path
from types import SimpleNamespace

import pytest

import torch_iip as iip
from torch_iip import cli
from torch_iip.results import storage

ROOT = Path(__file__).resolve().parents[1]
manual = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "manual.py")))


def each_page(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.relative_to(ROOT).as_posix())


def read(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@each_page([page for page in manual.PAGES if manual.examples(page)])
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed, _ in manual.run(page):
        assert example.output is None or manual.agrees(example.output, printed), (
            f"Line {example.line} now prints:\n{printed}\nIf that is right, run scripts/manual.py on the page."
        )


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("k = 0.547 ± 0.009", "k =  0.5468 ± 0.01\n", True),
        ("[-0.00  1.5e-05]", "[0.00 1.52e-05]", True),
        ("reached by 3 of 16 starts", "reached by 7 of 30 starts", True),
        ("k = 2\n...", "k = 2\nand more", True),
        ("k = 0.547", "k = 0.647", False),
        ("k = 0.547", "k = -0.547", False),
        ("x**2", "x**3", False),
        ("1 2", "12", False),
        ("logistic growth", "Gompertz growth", False),
        ("k = 2", "k = 2\nWarning", False),
        ("", "k = 2", False),
    ],
)
def test_an_output_may_differ_by_rounding_alone(shown, printed, expected):
    assert manual.agrees(shown, printed) is expected


def test_the_commands_that_are_shown_are_valid():
    texts = "\n".join(page.read_text(encoding="utf-8") for page in manual.PAGES).replace("\\\n", " ")
    blocks = "\n".join(re.findall(r"^```sh\n(.*?)^```", texts, re.DOTALL | re.MULTILINE))
    commands = re.findall(r"^(?:scripts/setup.sh )?torch-iip (.*?)(?: > \S+)?$", blocks, re.MULTILINE)
    assert commands
    for command in commands:
        cli._parser().parse_args(shlex.split(command, comments=True))


def test_the_generated_pages_are_up_to_date():
    pages = runpy.run_path(str(ROOT / "scripts" / "reference_pages.py"))["pages"]()
    stale = [page.name for page, text in pages.items() if page.read_text(encoding="utf-8") != text]
    assert stale == [], "Run scripts/reference_pages.py."


def test_the_api_lists_every_public_name():
    assert set(re.findall(r"^\.\. auto\w+:: torch_iip\.(\w+)$", read("reference/api.md"), re.MULTILINE)) == set(
        iip.__all__
    )


def test_the_present_file_format_is_described():
    page = read("reference/files.md")
    assert f"writes format {storage.FORMAT}." in page
    assert f"\n| {storage.FORMAT} |" in page


def test_the_links_of_the_readme_lead_somewhere():
    """The site's build checks those of the other pages."""
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert [target for target in targets if not (ROOT / target).exists()] == []
