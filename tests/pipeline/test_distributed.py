import os
import socket
import subprocess
import sys

import pytest
import sparse_regression
import torch
from sparse_regression import linear, samples, trainer_of
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_iip as iip


@pytest.mark.skipif(not torch.distributed.is_available(), reason="this torch has no distributed package")
def test_two_processes_with_half_the_data_each_agree_with_one_that_has_all(tmp_path):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    command, environment = [sys.executable, sparse_regression.__file__], os.environ | {"GLOO_SOCKET_IFNAME": loopback}
    processes = [subprocess.Popen([*command, str(rank), tmp_path], env=environment) for rank in (0, 1)]
    try:
        assert [process.wait(600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    alone = iip.select(trainer_of(linear(), alphas=[1.0, 0.1]).fit([samples()]))

    assert all(torch.equal(first[name], second[name]) for name in ("path", "m", "resumed", "recovered"))
    torch.testing.assert_close(first["path"], alone.path.m)
    torch.testing.assert_close(first["m"], alone.m)
    assert torch.equal(first["resumed"], first["m"])
    assert first["failures"] == second["failures"] == 1
    torch.testing.assert_close(first["recovered"], alone.m, atol=1e-3, rtol=0)
    for outcome in (first, second):
        unshared, foreign = outcome["refusals"]
        assert "different gradients" in unshared
        assert "belongs to a run with other" in foreign
    assert len(EventAccumulator(str(tmp_path / "log")).Reload().Scalars("path/alpha")) == 2
