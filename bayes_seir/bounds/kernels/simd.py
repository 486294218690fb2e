"""Eight doubles as one number in a Numba kernel, so that eight bounds are worked out at once.

The kernels' loops follow a model's tables, and are too short for the compiler to vectorise. A
`Vector` has + − × ÷ and `abs`, mixes with plain numbers, and rounds in each lane as doubles do.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class Vector(types.Type):
    """The type, as Numba knows it."""


_VECTOR_TYPE = Vector("Vector")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _VECTOR_TYPE:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _lowered(write: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return write(builder, *(_spread(context, builder, *pair) for pair in pairs))

    return lower


def _define(function: Any, write: Callable[..., Any], arity: int = 2) -> None:
    @infer_global(function)
    class _Typing(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            return _VECTOR_TYPE(*kinds) if _VECTOR_TYPE in kinds else None

    mixed = [(Vector, types.Number), (types.Number, Vector)] if arity == 2 else []
    for kinds in [(Vector,) * arity, *mixed]:
        lower_builtin(function, *kinds)(_lowered(write))


def _magnitude(builder: Any, x: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    name = f"llvm.fabs.v{WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (_name, f"i{_name}"):
        _define(getattr(operator, _function), getattr(ir.IRBuilder, _instruction))
_define(abs, _magnitude, arity=1)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index = signature.args[:2]
    parts = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
    indices = [context.cast(builder, *part, types.intp) for part in parts]
    array = context.make_array(kind)(context, builder, values[0])
    shape = cgutils.unpack_tuple(builder, array.shape)
    row = indices[0]
    for size, place in zip(shape[1:-1], indices[1:], strict=True):
        row = builder.add(builder.mul(row, size), place)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [row], inbounds=True)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`, for a tuple and a C-ordered array of doubles whose last axis is `WIDTH`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _VECTOR_TYPE(array, index), lower


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _spread(context, builder, values[2], value)
        builder.store(lanes, _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), lower


@intrinsic
def add(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] += value`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        builder.store(builder.fadd(builder.load(address, align=8), values[2]), address, align=8)
        return context.get_dummy_value()

    return types.none(array, index, _VECTOR_TYPE), lower


@intrinsic
def pick(_: Any, test: Any, above: Any, otherwise: Any) -> Any:
    """In each lane, `above` if `test` is above 0, and `otherwise` if not or if it is NaN."""

    def write(builder: Any, test: Any, above: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", test, _VECTOR(None)), above, otherwise)

    return _VECTOR_TYPE(test, above, otherwise), _lowered(write)


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _VECTOR_TYPE(number), _lowered(lambda _, spread: spread)
