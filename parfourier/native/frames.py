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
        words: how many there are in all.
    """

    def __init__(self, names: tuple[str, ...], kinds: tuple[Any, ...]) -> None:
        self.fields: dict[str, tuple[Any, int]] = {}
        self.words = 0
        for name, kind in zip(names, kinds, strict=True):
            own, words = _type_and_words(kind)
            self.fields[name] = own, self.words
            self.words += words
        super().__init__(name=f"Frame{hashlib.sha256(repr(self.fields).encode()).hexdigest()[:16]}")


def _type_and_words(kind: Any) -> tuple[Any, int]:
    if isinstance(kind, tuple):
        frame = Frame(kind[0]._fields, kind[1:])
        return frame, frame.words
    if kind in ("int", "float"):
        return types.int64 if kind == "int" else types.float64, 1
    code, rank = kind.split(":")
    return types.Array(numba.from_dtype(np.dtype(code)), int(rank), "C"), 1 + int(rank)


@register_model(Frame)
class _FrameModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Frame) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = Frame

    def generic_resolve(self, frame: Frame, name: str) -> Any:  # type: ignore[override]
        return frame.fields[name][0] if name in frame.fields else None


@lower_getattr_generic(Frame)
def _field(context: Any, builder: Any, frame: Frame, address: Any, name: str) -> Any:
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
    array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    extents, strides = [word(1 + axis) for axis in range(kind.ndim)], [_WORD(context.get_abi_sizeof(item))]
    for extent in reversed(extents[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    data = builder.inttoptr(word(0), item.as_pointer())
    context.populate_array(array, data=data, shape=extents, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()
