"""A TensorBoard event file that is written in the calling thread.

Torch's `SummaryWriter` hands its events to a thread of its own. If the disk fills, that thread prints a traceback that
nobody can catch. Here the error is raised by the call that meets it.
"""

import os
import time
import uuid

import numpy as np
from tensorboard.compat import tf
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

_HISTOGRAM_BINS = 64  # TensorBoard draws 30, so more would not show


class EventFile:
    """A new file in `folder`, which is made if need be. It may be any place that TensorBoard can write to."""

    def __init__(self, folder: str) -> None:
        tf.io.gfile.makedirs(folder)
        name = f"events.out.tfevents.{int(time.time()):010}.{uuid.uuid4().hex}"
        self._records = RecordWriter(tf.io.gfile.GFile(os.path.join(folder, name), "wb"))  # noqa: PTH118 (it may be a URL)
        self._write(Event(wall_time=time.time(), file_version="brain.Event:2"))

    def add_scalars(self, scalars: dict[str, float], step: int) -> None:
        values = [Summary.Value(tag=tag, simple_value=float(value)) for tag, value in scalars.items()]
        self._add(Summary(value=values), step)

    def add_histogram(self, tag: str, values: np.ndarray, step: int) -> None:
        self._add(summary.histogram(tag, values, _HISTOGRAM_BINS), step)

    def add_image(self, tag: str, pixels: np.ndarray, step: int) -> None:
        """`pixels` have the shape (height, width, 3)."""
        self._add(summary.image(tag, pixels, dataformats="HWC"), step)

    def add_text(self, tag: str, markdown: str) -> None:
        self._add(summary.text(tag, markdown), 0)

    def close(self) -> None:
        self._records.close()

    def _add(self, content: Summary, step: int) -> None:
        self._write(Event(wall_time=time.time(), step=step, summary=content))

    def _write(self, event: Event) -> None:
        self._records.write(event.SerializeToString())
        self._records.flush()
