"""Writing files so that a crash leaves either the whole file or none."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import InputError


@contextmanager
def written(target: Path, overwrite: bool = True) -> Iterator[BinaryIO]:
    """A stream whose content appears as `target` once the block ends without an error."""
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if overwrite:
                draft.replace(target)
            elif not _published(draft, target):
                raise InputError(f"{target} already exists and is left as it is. Choose another folder.")
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another folder.") from error


def _published(draft: Path, target: Path) -> bool:
    try:
        os.link(draft, target)  # unlike a rename, it fails if another process got there first
    except OSError:
        if os.path.lexists(target):
            return False
        draft.replace(target)  # the file system has no links
    return True
