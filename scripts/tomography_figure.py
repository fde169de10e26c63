"""Runs the examples of docs/tutorials/inverse-problem.md, which print its output, and draws its picture."""

import re
from pathlib import Path
from typing import Any

PAGE = Path(__file__).resolve().parents[1] / "docs/tutorials/inverse-problem.md"

if __name__ == "__main__":
    names: dict[str, Any] = {}
    for example in re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE):
        exec(example, names)
    names["figure"].savefig(PAGE.parents[1] / "pictures/tomography.png", dpi=80)
