"""The parameters of a module that are to be sparse, seen as one vector."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor, nn

from ..dynamics.module import Dynamics
from ..errors import InputError
from ..formulas.parser import suggestion

ParameterNames = str | Tensor | Iterable[str | Tensor]


class CoefficientVector:
    """The `m` of every `Dynamics` in `module`, or else the parameters that are `chosen`, by name or as tensors.

    Attributes:
        parameters: each of them by its name in the module.
        dynamics: the model of each that is the `m` of one, by the same name.
        is_allowed: (N,) False for the entries that a mask held at zero to begin with.
    """

    def __init__(self, module: nn.Module, chosen: ParameterNames | None) -> None:
        named = dict(module.named_parameters())
        models = {id(each.m): each for each in module.modules() if isinstance(each, Dynamics) and each.m.numel()}
        if chosen is None:
            self.parameters = {name: each for name, each in named.items() if id(each) in models and each.requires_grad}
        else:
            items = [chosen] if isinstance(chosen, str | Tensor) else chosen
            self.parameters = {name: named[name] for name in (_name_among(named, item) for item in items)}
        if not self.parameters:
            raise InputError(
                f"This {type(module).__name__} has no sparse coefficients to train. Give it a BasisDynamics, or name "
                'any of its parameters, as in MinibatchDescent(loss, coefficients=["linear.weight"]).'
            )
        if frozen := [name for name, each in self.parameters.items() if not each.requires_grad]:
            raise InputError(f"The coefficients {frozen[0]} are frozen. Call requires_grad_() on them.")
        self.dynamics = {name: models[id(each)] for name, each in self.parameters.items() if id(each) in models}
        self.is_allowed = self._joined(
            self.dynamics[name].mask if name in self.dynamics else torch.ones_like(each, dtype=torch.bool)
            for name, each in self.parameters.items()
        )

    @property
    def shape(self) -> torch.Size:
        """That of the only parameter, or else (N,)."""
        first, *others = self.parameters.values()
        return self.is_allowed.shape if others else first.shape

    @property
    def labels(self) -> list[str]:
        """What to call each entry."""
        labels = []
        for name, parameter in self.parameters.items():
            if name in self.dynamics:
                prefix = self._prefix(name)
                labels += [prefix + self.dynamics[name].system.label(index) for index in range(parameter.numel())]
            else:
                labels += [f"{name}[{', '.join(map(str, place))}]" for place in np.ndindex(*parameter.shape)]
        return labels

    @property
    def equations(self) -> list[str]:
        """Those of every `Dynamics`, with their present values."""
        return [self._prefix(name) + line for name, model in self.dynamics.items() for line in model.equations]

    def values(self) -> Tensor:
        """(N,) a copy."""
        return self._joined(each.detach() for each in self.parameters.values())

    @torch.no_grad()
    def assign(self, values: Tensor) -> None:
        for parameter, part in zip(self.parameters.values(), self._parts(values), strict=True):
            parameter.copy_(part)

    def gradient(self) -> Tensor:
        """(N,) that of the last backward pass."""
        if unused := [
            name for name, each in self.parameters.items() if each.grad is None and name not in self.dynamics
        ]:
            raise InputError(
                f"The loss does not depend on {unused[0]}. Compute it from the model with torch operations."
            )
        return self._joined(
            torch.zeros_like(each) if each.grad is None else each.grad for each in self.parameters.values()
        )

    def set_gradient(self, gradient: Tensor) -> None:
        for parameter, part in zip(self.parameters.values(), self._parts(gradient), strict=True):
            parameter.grad = torch.empty_like(parameter).copy_(part)

    def penalty(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        """The sum of `function` over the parameters, if they had these `values`."""
        return torch.stack([function(part).reshape(()) for part in self._parts(values)]).sum()

    @torch.enable_grad()
    def penalty_gradient(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        values = values.detach().requires_grad_()
        return torch.autograd.grad(self.penalty(function, values), values)[0]

    def keep_only(self, is_kept: Tensor) -> None:
        """Set the other entries to zero. Each `Dynamics` masks them, so that they stay there."""
        self.assign(torch.where(is_kept, self.values(), 0))
        for name, part in zip(self.parameters, self._parts(is_kept), strict=True):
            if name in self.dynamics:
                self.dynamics[name].mask.copy_(part)

    def _prefix(self, name: str) -> str:
        return f"{name.removesuffix('.m')}: " if len(self.dynamics) > 1 else ""

    def _joined(self, parts: Iterable[Tensor]) -> Tensor:
        device = next(iter(self.parameters.values())).device
        return torch.cat([part.flatten().to(device) for part in parts])

    def _parts(self, vector: Tensor) -> list[Tensor]:
        parameters = self.parameters.values()
        parts = vector.split([each.numel() for each in parameters])
        return [part.view(each.shape) for part, each in zip(parts, parameters, strict=True)]


def _name_among(named: dict[str, nn.Parameter], item: str | Tensor) -> str:
    for name, parameter in named.items():
        if parameter is item or (isinstance(item, str) and item == name):
            return name
    if isinstance(item, str):
        hint = suggestion(item, list(named)) or " Take a name from model.named_parameters()."
        raise InputError(f"The model has no parameter {item!r}.{hint}")
    raise InputError("One of the coefficients is no parameter of the model. Give its name in model.named_parameters().")
