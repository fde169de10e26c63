"""Paths as users type them."""

import os
from contextlib import suppress
from pathlib import Path


def user_path(path: str | os.PathLike[str]) -> Path:
    """With a leading `~` as the home folder, which no shell has expanded in a path that comes from Python."""
    with suppress(RuntimeError):  # A name such as ~backup.csv means no user's home.
        return Path(path).expanduser()
    return Path(path)
