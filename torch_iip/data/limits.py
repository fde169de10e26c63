"""Sizes past which a file is refused before it can fill the memory."""

from ..errors import InputError

MAX_FILE_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 25_000_000


class Budget:
    """Counts the cells of one file as they turn up."""

    def __init__(self, source: str) -> None:
        self.source, self._spent = source, 0

    def spend(self, cells: int) -> None:
        self._spent += cells
        check_size(self.source, self._spent, MAX_CELLS, "cells")


def check_size(source: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"{source} is past the limit of {limit:,} {unit}. Keep fewer rows or columns, or load it "
            "yourself and pass an array."
        )
