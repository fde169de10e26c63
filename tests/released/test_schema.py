"""The saved format and the fingerprint of a checkpoint hold every field, under keys that do not change."""

import dataclasses
from unittest.mock import patch

import numpy as np
import pytest
import torch

import torch_iip as iip
from torch_iip.discovery import system_for
from torch_iip.dynamics.module import Dynamics
from torch_iip.results.schema import RECORDS, SETTINGS
from torch_iip.search.weak.method import WeakForm

# Whether the columns came with names matters only while the data are matched to a model.
# A method's laws enter its fingerprint as a digest, and a result saves the law that won.
# Only a design, which is never saved, knows the places of its rows and runs in its table.
NOT_SAVED = {"Observations": {"named", "run_header"}, "Run": {"rows"}, "GaussNewton": {"laws"}}
# The folder of a log belongs to the process that writes it.
NOT_SAVED |= {"Path": {"log_dir"}, "Trace": {"log_dir"}}
# A pipeline describes these itself, and checks a loss by its value.
NOT_SAVED |= {"MinibatchDescent": {"loss", "optimizer", "coefficients"}}


@pytest.mark.parametrize("key", [*RECORDS, *SETTINGS])
def test_every_field_of_a_saved_class_has_a_key(key):
    kind, attributes = (RECORDS | SETTINGS)[key]
    fields = {field.name for field in dataclasses.fields(kind)}
    assert fields - NOT_SAVED.get(key, set()) == set(attributes.values())


@pytest.fixture
def renamed_classes():
    names = {kind: (kind.__name__, kind.__qualname__) for kind, _ in (RECORDS | SETTINGS).values()}
    for kind in names:
        kind.__name__ = kind.__qualname__ = "Renamed"
    yield
    for kind, own in names.items():
        kind.__name__, kind.__qualname__ = own


@pytest.mark.usefixtures("renamed_classes")
@pytest.mark.parametrize(
    ("method", "digest"),
    [
        (iip.GaussNewton(), "fbd48b9f13abd697ec5ffee45e0b36d57836b47b537cecc7b543eb9e0f15d093"),
        (iip.AdjointDescent(), "e8119ab28e0d520527847c80a4615fbc0142d87764766eef66ec0fdb031e765b"),
        (iip.QuasiNewton(), "fafa32826c6cde3642d5b39d9e8284ac34fc76b80f8ab43951eaa2043d7a9e59"),
        (WeakForm(), "1d496165bff6c2693de5945b94e520ab8fae474318029a7ab5cf01eb95fb0937"),
    ],
)
def test_the_fingerprint_is_the_released_one_whatever_the_classes_are_called(method, digest, tmp_path, monkeypatch):
    """The digests are those that 5d5f1df writes, as version 0.2.0."""
    monkeypatch.setattr("torch_iip.trainer.version", lambda _: "0.2.0")
    t = np.arange(12.0)
    data = iip.observe(np.c_[t % 5, t % 2], t, names=["x", "u"])
    equations = "x' = a + b*u - k*x; steady state with u = 0; x += 2 at 5; sd(x) = s; k >= 0"
    trainer = iip.HomotopyTrainer(
        Dynamics(system_for(data, None, equations), torch.float64), method, checkpoint=tmp_path
    )
    with patch.object(type(method), "start", side_effect=InterruptedError), pytest.raises(InterruptedError):
        trainer.fit(data)
    assert (tmp_path / "fingerprint").read_text() == digest
