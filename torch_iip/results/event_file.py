"""A TensorBoard event file that is written in the calling thread.

Torch's `SummaryWriter` hands its events to a thread of its own. If the disk fills, that thread prints a traceback that
nobody can catch. Here the error is raised by the call that meets it.
"""

import os
import time
import uuid
from collections.abc import Mapping, Sequence

import numpy as np
from tensorboard.compat import tf
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_BLOB_SEQUENCE, DATA_CLASS_SCALAR, DATA_CLASS_TENSOR, Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from .tags import explained

_HISTOGRAM_BINS = 64  # TensorBoard draws 30, so more would not show
# The plugin and the class of data, by the field that holds a value.
_KINDS = {
    "simple_value": ("scalars", DATA_CLASS_SCALAR),
    "image": ("images", DATA_CLASS_BLOB_SEQUENCE),
    "histo": ("histograms", DATA_CLASS_TENSOR),
}


class EventFile:
    """A new file in `folder`, which is made if need be. It may be any place that TensorBoard can write to.

    The first event of each tag carries its explanation, which the Scalars and Images tabs show on request.
    """

    def __init__(self, folder: str) -> None:
        self._tags: set[str] = set()
        folder = os.path.expanduser(folder)  # noqa: PTH111 (it may be a URL)
        tf.io.gfile.makedirs(folder)
        # TensorBoard reads a folder's files in the order of their names, which must be that of their steps.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        name = f"events.out.tfevents.{seconds:010}.{nanoseconds:09}.{uuid.uuid4().hex}"
        self._records = RecordWriter(tf.io.gfile.GFile(os.path.join(folder, name), "wb"))  # noqa: PTH118 (it may be a URL)
        self._write(Event(wall_time=time.time(), file_version="brain.Event:2"))

    def add_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        values = [Summary.Value(tag=tag, simple_value=float(value)) for tag, value in scalars.items()]
        self._add(Summary(value=values), step)

    def add_histogram(self, tag: str, values: np.ndarray, step: int) -> None:
        self._add(summary.histogram(tag, values, _HISTOGRAM_BINS), step)

    def add_image(self, tag: str, pixels: np.ndarray, step: int) -> None:
        """`pixels` have the shape (height, width, 3)."""
        self._add(summary.image(tag, pixels, dataformats="HWC"), step)

    def add_text(self, tag: str, markdown: str) -> None:
        self._add(summary.text(tag, markdown), 0)

    def add_table_row(self, cells: Mapping[str, str], metrics: Sequence[str]) -> None:
        """This run's row in the HParams tab. `metrics` are the tags of the scalars that make its further columns."""
        columns = [hparams.HParam(name) for name in cells]
        scalars = [hparams.Metric(tag, display_name=tag.partition("/")[2]) for tag in metrics]
        self._add(hparams.hparams_config_pb(columns, scalars), 0)
        # With no name of its own, a row takes that of its run, and runs with equal cells stay apart.
        self._add(hparams.hparams_pb(dict(cells), trial_id=""), 0)

    def close(self) -> None:
        self._records.close()

    def _add(self, content: Summary, step: int) -> None:
        for value in content.value:
            if value.tag not in self._tags:
                self._tags.add(value.tag)
                value.metadata.summary_description = explained(value.tag)
                # TensorBoard keeps an explanation only if it is also told what kind of value this is.
                if kind := _KINDS.get(value.WhichOneof("value")):
                    value.metadata.plugin_data.plugin_name, value.metadata.data_class = kind
        self._write(Event(wall_time=time.time(), step=step, summary=content))

    def _write(self, event: Event) -> None:
        self._records.write(event.SerializeToString())
        self._records.flush()
