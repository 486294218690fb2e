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
from pytensor.graph.op import Op

from bayes_seir.arrays import Floats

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


def wrapped(compiled: Any, density: Any, expand: Any, data: np.ndarray) -> Any:
    """A copy with other C functions and data, which may hold the `addresses` of its own."""
    functions = {"compiled_logp_func": density, "compiled_expand_func": expand}
    # nutpie does not call `logp_func`, which here keeps the original alive.
    return dataclasses.replace(compiled, **functions, user_data=data, logp_func=compiled)


def resized(compiled: Any, size: int) -> Any:
    """A copy for `wrapped` functions of `size` unknowns, which store one vector, `point`."""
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
