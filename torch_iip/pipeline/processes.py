"""The processes that train one model together under `DistributedDataParallel`.

That wrapper averages the gradients. Every decision of the trainer must be shared too, or the processes would part ways.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from ..errors import InputError

Value = TypeVar("Value")


class Processes:
    """Those that share `model`. Without the wrapper there is one. All of them must make the same calls.

    Attributes:
        module: the model without the wrapper.
    """

    def __init__(self, model: nn.Module) -> None:
        wrapper = next((each for each in model.modules() if isinstance(each, DistributedDataParallel)), None)
        self.module = model.module if isinstance(model, DistributedDataParallel) else model
        self._group = None if wrapper is None else wrapper.process_group
        self.count = 1 if wrapper is None else distributed.get_world_size(self._group)
        self.rank = 0 if wrapper is None else distributed.get_rank(self._group)

    @property
    def is_first(self) -> bool:
        """Whether this is the process that writes logs and checkpoints."""
        return self.rank == 0

    def gathered(self, value: Value) -> list[Value]:
        """The value that each process has given."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        distributed.all_gather_object(values, value, group=self._group)
        return values

    def all_agree(self, holds: bool, device: torch.device) -> bool:
        """Whether something holds in every process. It is quick enough to be asked at each step."""
        if self.count == 1:
            return holds
        objections = torch.tensor(int(not holds), device=device)
        distributed.all_reduce(objections, group=self._group)
        return not objections.item()

    def from_first(self, compute: Callable[[], Value]) -> Value:
        """What the first process computes, given to all. If it refuses its input, they all do."""
        if self.count == 1:
            return compute()
        outcome: list[Any] = [None]
        if self.is_first:
            try:
                outcome = [compute()]
            except (InputError, OSError) as error:
                outcome = [error]
        distributed.broadcast_object_list(outcome, group=self._group, group_src=0)
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        return outcome[0]
