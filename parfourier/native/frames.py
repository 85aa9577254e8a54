"""How a kernel reads its arguments from the frame of 64-bit words that its caller packs.

A named tuple stays in the frame, and only its address is handed from function to function. numba would copy every
word of every array in it at each call, which makes more code to compile.
"""

import hashlib
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

_WORD = ir.IntType(64)


class Frame(types.Type):
    """The address of some named values. `kinds` are their types, as `Kernel` describes them.

    Attributes:
        fields: each name's numba type and first word.
        words: how many words the frame holds in all.
    """

    def __init__(self, names: tuple[str, ...], kinds: tuple[Any, ...]) -> None:
        self.fields: dict[str, tuple[Any, int]] = {}
        self.words = 0
        for name, kind in zip(names, kinds, strict=True):
            numba_type, words = _type_and_words(kind)
            self.fields[name] = numba_type, self.words
            self.words += words
        # numba tells types apart by their names.
        digest = hashlib.sha256(repr(self.fields).encode()).hexdigest()
        super().__init__(name=f"Frame{digest[:16]}")


def _type_and_words(kind: Any) -> tuple[Any, int]:
    """The numba type of an argument as `Kernel` describes it, and the words that it takes in a frame."""
    if isinstance(kind, tuple):
        tuple_class, *field_kinds = kind
        frame = Frame(tuple_class._fields, tuple(field_kinds))
        return frame, frame.words
    if kind == "int":
        return types.int64, 1
    if kind == "float":
        return types.float64, 1
    # An array takes a word for its address, and one for its length along each axis.
    dtype, ndim = kind.split(":")
    return types.Array(numba.from_dtype(np.dtype(dtype)), int(ndim), "C"), 1 + int(ndim)


@register_model(Frame)
class _FrameModel(models.PrimitiveModel):
    """Tells numba that a frame is a pointer to words."""

    def __init__(self, manager: Any, kind: Frame) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    """Tells numba the type of `frame.name`."""

    key = Frame

    def generic_resolve(self, frame: Frame, name: str) -> Any:  # type: ignore[override]
        return frame.fields[name][0] if name in frame.fields else None


@lower_getattr_generic(Frame)
def _field(context: Any, builder: Any, frame: Frame, address: Any, name: str) -> Any:
    """Emit the code that reads `frame.name`."""
    kind, first = frame.fields[name]

    def word(number: int) -> Any:
        value = builder.load(builder.gep(address, [_WORD(first + number)]))
        # No store can change the frame, so the load may leave a loop.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, Frame):
        return builder.gep(address, [_WORD(first)])
    if not isinstance(kind, types.Array):
        return builder.bitcast(word(0), context.get_value_type(kind))
    array = context.make_array(kind)(context, builder)
    element = context.get_data_type(kind.dtype)
    element_bytes = _WORD(context.get_abi_sizeof(element))
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    strides = [element_bytes]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word(0), element.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=element_bytes, meminfo=None)
    return array._getvalue()
