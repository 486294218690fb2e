"""What differs between the PyMC 5 and PyMC 6 stacks, and what nutpie has no public way to do."""

import ctypes
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from pytensor.graph.op import Op

from bayes_seir.arrays import Floats
from bayes_seir.compiling import callback

NOT_FINITE, FATAL = 4, -2
"""The statuses by which nutpie knows a point to reject, and a reason to stop."""

_REALS = types.CPointer(types.float64)
_DENSITY = types.int64(types.uint64, _REALS, _REALS, _REALS, types.voidptr)
_EXPAND = types.int64(types.uint64, types.uint64, _REALS, _REALS, types.voidptr)

# These models multiply no matrices, and are compiled by Numba.
warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")


class DifferentiableOp(Op):
    """An Op whose reverse-mode rule is `vector_jacobian`, under whichever name PyTensor asks."""

    def vector_jacobian(
        self, inputs: Sequence[Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> list[Any]:
        raise NotImplementedError


setattr(
    DifferentiableOp,
    "pullback" if hasattr(Op, "pullback") else "L_op",
    lambda self, *arguments: self.vector_jacobian(*arguments),
)


def mass_matrix_option(low_rank: bool) -> dict[str, Any]:
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank" if low_rank else "diag"}
    return {"low_rank_modified_mass_matrix": low_rank}


def group(trace: Any, name: str) -> xr.Dataset:
    """One group of what nutpie returns, be it a DataTree or an InferenceData."""
    node = trace[name]
    return node.to_dataset() if isinstance(node, xr.DataTree) else node


def starting_from(compiled: Any, point: Callable[[int], Floats]) -> Any:
    """A compiled model whose chains start at `point(seed)`, in the unconstrained space."""
    return dataclasses.replace(compiled, initial_point_func=point)


def addresses(compiled: Any) -> tuple[int, int, int]:
    """Of the C functions for the density and for the stored variables, and of their data."""
    functions = compiled.compiled_logp_func, compiled.compiled_expand_func
    return functions[0].address, functions[1].address, compiled.user_data.ctypes.data


def around(
    compiled: Any, density: Callable[..., int], expand: Callable[..., int], table: np.ndarray
) -> Any:
    """A copy with these two C functions. Both are given `table`, which may hold `addresses`."""
    return dataclasses.replace(
        compiled,
        compiled_logp_func=callback(density, _DENSITY),
        compiled_expand_func=callback(expand, _EXPAND),
        user_data=table,
        logp_func=compiled,  # nutpie does not call it, and here it keeps the original alive.
    )


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> tuple[Any, Any]:
    """A C function of whole numbers and addresses, by its own address."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.IntType(64), [value.type for value in given])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

    return types.int64(address, arguments), write


def resized(compiled: Any, size: int) -> Any:
    """A copy for `around`, with functions of `size` unknowns, which store one vector, `point`."""
    layout = {"shape_info": (["point"], [slice(0, size)], [(size,)]), "_shapes": {"point": (size,)}}
    labels: dict[str, Any] = {"dims": {}, "_coords": {}}
    if hasattr(compiled, "reparameterized_names"):
        labels["reparameterized_names"] = []
    return dataclasses.replace(compiled, _n_dim=size, n_expanded=size, **layout, **labels)


def log_density(compiled: Any) -> Callable[[Floats], tuple[float, Floats]]:
    """The very function that NUTS calls: an unconstrained point's log-density and gradient."""
    size = compiled.n_dim
    point, gradient, value = np.empty(size), np.empty(size), np.empty(1)
    # PYFUNCTYPE keeps the GIL, which would take far longer to win back than the call lasts.
    signature = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
    call = signature(compiled.compiled_logp_func.address)
    places = [array.ctypes.data for array in (point, gradient, value, compiled.user_data)]

    def evaluate(x: Floats, _owner: Any = compiled) -> tuple[float, Floats]:
        point[:] = x
        if call(size, *places) != 0:
            return -np.inf, np.zeros(size)
        return float(value[0]), gradient.copy()

    return evaluate


def constrained(compiled: Any, point: Floats) -> dict[str, Floats]:
    """The model's stored variables at an unconstrained point."""
    values = np.empty(compiled.n_expanded)
    point = np.ascontiguousarray(point, dtype=float)
    signature = ctypes.PYFUNCTYPE(ctypes.c_int64, *[ctypes.c_uint64] * 2, *[ctypes.c_void_p] * 3)
    places = [array.ctypes.data for array in (point, values, compiled.user_data)]
    if signature(compiled.compiled_expand_func.address)(len(point), len(values), *places) != 0:
        raise FloatingPointError("The model's variables cannot be evaluated at this point.")
    return {
        name: values[part].reshape(shape)
        for name, part, shape in zip(*compiled.shape_info, strict=True)
        if not name.endswith("__")
    }


def with_data(compiled: Any, data: Mapping[str, np.ndarray]) -> Any:
    """A copy that uses `data`, less any entries that the compiled graph has no use for."""
    keyed = getattr(compiled, "shared_var_keys", None)
    used = compiled.shared_data if keyed is None else {variable.name for variable in keyed}
    return compiled.with_data(**{name: value for name, value in data.items() if name in used})


def free_sizes(compiled: Any) -> dict[str, int]:
    """The value variables that make up an unconstrained point, in order, with their sizes."""
    names, parts, _ = compiled.shape_info
    pairs = zip(names, parts, strict=True)
    return {name: part.stop - part.start for name, part in pairs if part.start < compiled.n_dim}
