"""What the examples share: a seed, and an end with the picture saved and the check passed or failed aloud."""

import sys
from pathlib import Path

from matplotlib.figure import Figure


def conclude(name: str, figure: Figure, what: str, value: float, limit: float) -> None:
    picture = Path("runs", "examples", f"{name}.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"{what}: {value:.3g} (it should be below {limit:.3g}). The picture is {picture}.")
    if not value < limit:
        raise SystemExit("The check failed.")


def seed() -> int:
    """The number after the script's name, or else 0."""
    return int(sys.argv[1]) if len(sys.argv) > 1 else 0
