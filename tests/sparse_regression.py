"""A sparse linear model with a free bias, whose answers are known. Run as a script, it is one of two processes."""

import sys
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_iip as iip

WEIGHTS, BIAS = torch.tensor([2.0, 0, 0, -0.5, 0, 0], dtype=torch.float64), 3.0


def samples(seed=0, count=120, weights=WEIGHTS):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(count, len(weights), generator=generator, dtype=torch.float64)
    return x, (x @ weights + BIAS + 0.1 * torch.randn(count, generator=generator, dtype=torch.float64))[:, None]


def linear():
    model = nn.Linear(len(WEIGHTS), 1, dtype=torch.float64)
    nn.init.zeros_(model.weight)
    nn.init.zeros_(model.bias)
    return model


def squared_loss(model, batch):
    return nn.functional.mse_loss(model(batch[0]), batch[1])


def trainer_of(model, loss=squared_loss, method=None, **options):
    """By plain gradient descent, which converges in a few epochs here."""
    settings = {"coefficients": "weight", "patience": 2} | (method or {})
    optimizer = settings.pop("optimizer", None) or torch.optim.SGD(model.parameters(), 0.2)
    return iip.HomotopyTrainer(model, iip.MinibatchDescent(loss, optimizer, **settings), progress=False, **options)


def one_of_two(rank, folder):
    store = (folder / "store").as_uri()
    distributed.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)
    data, calls = TensorDataset(*samples()), []
    loader = DataLoader(data, 60, sampler=DistributedSampler(data))

    def fitted(loss, **options):
        trainer = trainer_of(DistributedDataParallel(linear()), loss, alphas=[1.0, 0.1], **options)
        return iip.select(trainer.fit(loader))

    def fails_once_in_one_process(model, batch):
        calls.append(None)
        return squared_loss(model, batch) * (torch.nan if (rank, len(calls)) == (1, 100) else 1)

    whole = fitted(squared_loss, log_dir=folder / "log", checkpoint=folder / "checkpoint")
    if rank == 0:
        for file in sorted((folder / "checkpoint").glob("*.npz"))[4:]:
            file.unlink()
    resumed = fitted(squared_loss, checkpoint=folder / "checkpoint")
    recovered = fitted(fails_once_in_one_process)
    refusals = []
    for loss, options in [
        (lambda model, batch: squared_loss(model.module, batch), {}),
        (squared_loss, {"checkpoint": folder / "checkpoint", "method": {"tolerance": 0.1}}),
    ]:
        try:
            fitted(loss, **options)
        except iip.InputError as error:
            refusals.append(str(error))
    failures = sum(point.diagnostics["solver/failed_epochs"] for point in recovered.path.points)
    outcome = {"path": whole.path.m, "m": whole.m, "resumed": resumed.m, "recovered": recovered.m}
    torch.save(outcome | {"failures": failures, "refusals": refusals}, folder / f"{rank}.pt")
    distributed.destroy_process_group()


if __name__ == "__main__":
    one_of_two(int(sys.argv[1]), Path(sys.argv[2]))
