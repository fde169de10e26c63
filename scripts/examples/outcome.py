"""How every example ends: with its picture saved, and its check passed or failed aloud."""

from pathlib import Path

from matplotlib.figure import Figure


def conclude(name: str, figure: Figure, what: str, value: float, limit: float) -> None:
    picture = Path("runs", "examples", f"{name}.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"{what}: {value:.3g} (it should be below {limit:.3g}). The picture is {picture}.")
    if not value < limit:
        raise SystemExit("The check failed.")
