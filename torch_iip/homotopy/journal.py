"""A record of finished steps, from which a killed run takes up where it was."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..atomic import written
from ..errors import InputError
from ..paths import user_path

Entry = dict[str, np.ndarray]


class Journal:
    """Entries in the order in which a deterministic computation makes them. Without a folder it keeps nothing.

    The keys of an entry are part of the checkpoint's format. Write them out, and never derive them from field names.

    Args:
        fingerprint: identifies the computation. A folder that belongs to another one is refused.
    """

    def __init__(self, folder: str | os.PathLike[str] | None = None, fingerprint: str = "") -> None:
        self.folder, self._position = None if folder is None else user_path(folder), 0
        if self.folder is None:
            return
        mark = self.folder / "fingerprint"
        if not mark.exists():
            with written(mark, overwrite=False) as stream:
                stream.write(fingerprint.encode())
        if mark.read_bytes() != fingerprint.encode():
            raise InputError(
                f"{self.folder} belongs to a run with other data, settings or software, and is left as it is. "
                "Choose another folder."
            )

    def replay(self) -> Entry | None:
        """The next entry, if an earlier run got this far."""
        if self.folder is None or not (file := self.folder / f"{self._position:05}.npz").exists():
            return None
        self._position += 1
        with np.load(file) as entry:
            return dict(entry)

    def remembered(self, compute: Callable[[], Entry]) -> Entry:
        """The next entry, which is computed and recorded unless an earlier run got this far."""
        if (entry := self.replay()) is None:
            self.record(entry := compute())
        return entry

    def record(self, entry: Entry) -> None:
        if self.folder is not None:
            with written(self.folder / f"{self._position:05}.npz") as stream:
                np.savez(stream, allow_pickle=False, **entry)
            self._position += 1


def discard_entries(folder: Path) -> None:
    """Free the space of a finished run's entries. The fingerprint stays, to mark whose folder it is."""
    for file in sorted(folder.glob("[0-9]*.npz"), reverse=True):
        file.unlink()
