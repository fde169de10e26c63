"""Passing a named tuple to a kernel by its address.

Numba passes a tuple as all the words of all its arrays. The solver's tuples have some hundreds of those, and handing
them from one kernel to the next would make up most of the code, and most of the time that it takes to compile.
"""

from typing import Any

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class Reference(types.Type):
    """The Numba type of the address of a named tuple. It has the same attributes as the tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")

    @property
    def mangling_args(self) -> tuple[str, tuple]:
        # The names of all the parts would make each symbol thousands of characters long.
        return f"Reference{self.target.instance_class.__name__}", ()

    def attribute(self, name: str) -> Any:
        """The type of an attribute. A named tuple within this one is passed by its address too."""
        part = self.target[self.target.fields.index(name)]
        return Reference(part) if isinstance(part, types.BaseNamedTuple) else part


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


@infer_getattr
class _ReferenceAttributes(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:  # type: ignore[override]
        return reference.attribute(name) if name in reference.target.fields else None


@lower_getattr_generic(Reference)
def _load_attribute(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    place = cgutils.gep_inbounds(builder, address, 0, reference.target.fields.index(name))
    return place if isinstance(reference.attribute(name), Reference) else builder.load(place)


@intrinsic
def _address(typing_context: Any, parts: Any) -> Any:
    is_reference = isinstance(parts, Reference)

    def store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, builder.load(arguments[0]) if is_reference else arguments[0])

    return (parts if is_reference else Reference(parts))(parts), store


# In a kernel, `by_reference(parts)` stands for a copy of the named tuple `parts` until that kernel returns.
by_reference: Any = _address
