"""C functions for nutpie that are written around those of a compiled model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bayes_seir.compiling import callback
from bayes_seir.posterior.backend import compat

NOT_FINITE, FATAL = 4, -2
"""The statuses by which nutpie knows a point to reject, and a reason to stop."""

_REALS = types.CPointer(types.float64)
_DENSITY = types.int64(types.uint64, _REALS, _REALS, _REALS, types.voidptr)
_EXPAND = types.int64(types.uint64, types.uint64, _REALS, _REALS, types.voidptr)


def around(
    model: Any, density: Callable[..., int], expand: Callable[..., int], table: np.ndarray
) -> Any:
    """`model` with these two functions compiled in place of its own. Both are given `table`."""
    return compat.wrapped(model, callback(density, _DENSITY), callback(expand, _EXPAND), table)


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> tuple[Any, Any]:
    """A C function of whole numbers and addresses, by its own address."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.IntType(64), [value.type for value in given])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

    return types.int64(address, arguments), write
