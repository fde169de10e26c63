"""Every private name of torch, torchdiffeq and openpyxl that the package uses.

A release of those libraries may drop any of these names. So none is looked up until it is needed, and one that is
missing raises a `PrivateApiError`, which says what to install. Import the module, as in `from .. import private_api`,
and not the names in it: importing a name would look it up at once.
"""

import pkgutil
import sys
from collections.abc import Callable
from typing import Any

# Releases with which the tests pass, and which therefore have all of the names.
_TESTED = {"torch": "torch>=2.6,<2.14", "torchdiffeq": "torchdiffeq==0.2.5", "openpyxl": "openpyxl==3.1.5"}

# Each becomes an attribute of this module on its first use, after which it costs no more than any other.
_LOCATIONS = {
    # Whether a tensor has memory of its own, which the batched gradients of `is_grads_batched=True` do not.
    "has_storage": "torch:_C._has_storage",
    # The state of `torch.func`: the running transforms, their kinds, and a context that suspends them.
    "transforms_are_active": "torch:_C._are_functorch_transforms_active",
    "transform_stack": "torch:_C._functorch.get_interpreter_stack",
    "GRAD_TRANSFORM": "torch:_C._functorch.TransformType.Grad",
    "transforms_disabled": "torch:_C._DisableFuncTorch",
    # The wrappers that a transform puts around tensors. The batch axis is negative for a wrapper that has none.
    "is_wrapped": "torch:_C._functorch.is_functorch_wrapped_tensor",
    "unwrapped": "torch:_C._functorch.get_unwrapped",
    "batch_axis": "torch:_C._functorch.maybe_get_bdim",
    # A context in which no `TorchFunctionMode` sees the calls.
    "torch_function_disabled": "torch:_C.DisableTorchFunction",
    # A context that switches forward mode on or off.
    "set_forward_mode": "torch.autograd.forward_ad:_set_fwd_grad_enabled",
    # The sequence number that autograd will give to its next node.
    "next_sequence_number": "torch:_C._autograd._get_sequence_nr",
    # torchdiffeq's methods by name, and the parameters that its adjoint method differentiates by default.
    "TORCHDIFFEQ_METHODS": "torchdiffeq._impl.odeint:SOLVERS",
    "adjoint_parameters": "torchdiffeq._impl.adjoint:find_parameters",
    # openpyxl's parser of a sheet, and the XML tag of a cell's formula.
    "SheetParser": "openpyxl.worksheet._reader:WorkSheetParser",
    "FORMULA_TAG": "openpyxl.worksheet._reader:FORMULA_TAG",
}

# The name under which a `TorchFunctionMode` sees `torch.no_grad` and `torch.enable_grad`.
GRAD_MODE_CALL = "_set_grad_enabled"


class PrivateApiError(ImportError):
    """The installed release of a library lacks a private name that this call needs."""


def __getattr__(name: str) -> Any:
    if name not in _LOCATIONS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    path = _LOCATIONS[name].replace(":", ".")
    try:
        value = pkgutil.resolve_name(_LOCATIONS[name])
    except (ImportError, AttributeError) as error:
        raise _missing(path.partition(".")[0], path) from error
    globals()[name] = value
    return value


def _missing(library: str, name: str) -> PrivateApiError:
    release = getattr(sys.modules.get(library), "__version__", "of an unknown release")
    return PrivateApiError(
        f"This call needs {name}, which is private to {library}, and the installed {library} {release} lacks it. "
        f'Install a release that has it: pip install "{_TESTED[library]}"'
    )


def _reader(library: str, owner: str, attribute: str) -> Callable[[Any], Any]:
    """A function that reads a private attribute from an object of the class `owner`."""

    def read(instance: Any) -> Any:
        try:
            return getattr(instance, attribute)
        except AttributeError as error:
            raise _missing(library, f"{owner}.{attribute}") from error

    return read


# How often a tensor has been changed in place, and the tensor of which it is a view, or None.
tensor_version = _reader("torch", "Tensor", "_version")
view_base = _reader("torch", "Tensor", "_base")
# The shape and dtype of each gradient that a node of autograd's graph takes.
input_metadata = _reader("torch", "Node", "_input_metadata")
# The table of texts to which the cells of a sheet refer.
shared_strings = _reader("openpyxl", "ReadOnlyWorksheet", "_shared_strings")

_forward_hooks = _reader("torch", "Module", "_forward_hooks")
_forward_pre_hooks = _reader("torch", "Module", "_forward_pre_hooks")
_sequence_nr = _reader("torch", "Node", "_sequence_nr")
_get_source = _reader("openpyxl", "ReadOnlyWorksheet", "_get_source")
_current_level = _reader("torch", "torch.autograd.forward_ad", "_current_level")


def sequence_number(node: Any) -> int:
    """The place of a node of autograd's graph in the order in which the nodes were made."""
    return _sequence_nr(node)()


def has_forward_hooks(module: Any) -> bool:
    """Whether any hook of a `torch.nn.Module`'s own runs before or after its `forward`."""
    return bool(_forward_hooks(module) or _forward_pre_hooks(module))


def open_sheet(sheet: Any) -> Any:
    """The XML of a read-only sheet, as a binary stream."""
    return _get_source(sheet)()


def forward_mode_is_active() -> bool:
    """Whether a `torch.autograd.forward_ad.dual_level` is open."""
    return _current_level(sys.modules["torch.autograd.forward_ad"]) >= 0
