"""Draw the picture in the README, from the example above it."""

import re
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    example: dict[str, Any] = {}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[0], example)
    result = example["result"]
    figure = Figure(figsize=(8, 2.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(example["yeast"], "o", color="0.3", markersize=4, label="measured")
    axes.plot(result.curves[0].t, result.curves[0].states, label=result.equations[0])
    axes.set(xlabel="hours", ylabel="yeast", xticks=range(0, 19, 3))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(ROOT / "docs/pictures/yeast.png", dpi=90)


if __name__ == "__main__":
    main()
