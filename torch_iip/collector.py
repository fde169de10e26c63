"""Pausing Python's garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """For work that makes a great many objects and keeps them, as importing and compiling do.

    The collector would walk through them all again and again, and find next to nothing to free.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if not gc.get_freeze_count():  # What the user has frozen must stay so.
                # These two put the new objects among the oldest without a walk, which spares two more of them.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
