"""An `Expectation` as one differentiable PyTensor operation, from the unknowns to the reports."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import types
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayes_seir.compiling import module_digest
from bayes_seir.dynamics.expectation import DAYS, REPORTS, SCRATCH, WIDTH, WORK, Expectation
from bayes_seir.dynamics.native import Compiled
from bayes_seir.posterior.backend.compat import DifferentiableOp


class _Native(Op):
    """Its Python and its Numba form are one function, around the model's machine code.

    The function is written as text, since it has an argument for each of the model's blocks.
    """

    __props__ = ("model",)

    def __init__(self, model: Expectation) -> None:
        self.model = model

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{self.model.equations.name}}}"

    @property
    def kernel(self) -> Compiled:
        raise NotImplementedError

    def signature(self, blocks: list[str]) -> tuple[list[str], str, dict[str, str]]:
        """The inputs, the kernel's first argument, and each output's shape."""
        raise NotImplementedError

    def function(self, kernel: Any) -> Any:
        blocks = [f"block{k}" for k in range(len(self.model.blocks))]
        inputs, count, outputs = self.signature(blocks)
        arrays = [f"np.ascontiguousarray({name})" for name in inputs] + [*outputs]
        lines = [
            f"def call({', '.join(inputs)}):",
            *(f"{name} = np.empty({shape})" for name, shape in outputs.items()),
            f"kernel({count}, {', '.join(f'{array}.ctypes' for array in arrays)})",
            f"return {', '.join(name for name in outputs if name != 'scratch')}",
        ]
        names = {"np": np, "kernel": kernel}
        return compile_numba_function_src("\n    ".join(lines), "call", names)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[list[Any]]) -> None:
        results = _in_python(self)(*inputs)
        results = results if isinstance(results, tuple) else [results]
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result


class Expected(_Native, DifferentiableOp):
    """From (*blocks, numbers, layout): each report's mean and size, the states, and saved work."""

    @property
    def kernel(self) -> Compiled:
        return self.model.forward

    def signature(self, blocks: list[str]) -> tuple[list[str], str, dict[str, str]]:
        outputs = dict.fromkeys(("means", "sizes"), f"layout[{REPORTS}]")
        outputs |= {"states": f"(layout[{DAYS}] + 1, layout[{WIDTH}])", "work": f"layout[{WORK}]"}
        return [*blocks, "numbers", "layout"], "1", outputs

    def make_node(self, *values: Any) -> Apply:
        inputs = [*(pt.cast(x, "float64") for x in values[:-1]), pt.cast(values[-1], "int64")]
        return Apply(self, inputs, [pt.dvector(), pt.dvector(), pt.dmatrix(), pt.dvector()])

    def vector_jacobian(
        self, inputs: Sequence[Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> list[Any]:
        # Weights on no states at all cost nothing, whereas zeros for each would.
        absent = *map(pt.zeros_like, outputs[:2]), pt.constant(np.zeros((0, 0)))
        given = [
            none if isinstance(weight.type, DisconnectedType) else weight
            for weight, none in zip(weights, absent, strict=False)
        ]
        d_blocks = _Adjoint(self.model)(*inputs, *outputs, *given, return_list=True)
        data = range(len(d_blocks), len(inputs))
        return [*d_blocks, *(grad_undefined(self, k, inputs[k]) for k in data)]


class _Adjoint(_Native):
    @property
    def kernel(self) -> Compiled:
        return self.model.adjoint

    def signature(self, blocks: list[str]) -> tuple[list[str], str, dict[str, str]]:
        saved = ["numbers", "layout", "means", "sizes", "states", "work"]
        outputs = {"scratch": f"layout[{SCRATCH}]"} | {f"d_{x}": f"{x}.shape" for x in blocks}
        return [*blocks, *saved, "d_means", "d_sizes", "d_states"], "len(d_states)", outputs

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in inputs[: len(self.model.blocks)]])


@cache
def _in_python(op: _Native) -> Any:
    return op.function(op.kernel.function)


@register_funcify_and_cache_key(_Native)
def _in_numba(op: _Native, **_: Any) -> tuple[Any, str]:
    """Called by name, so that Numba neither optimises the kernel again nor stores its address."""
    kinds = [
        types.int64
        if kind is int
        else types.CPointer(types.int64 if kind == [int] else types.float64)
        for kind in op.kernel.kinds
    ]
    external = types.ExternalFunction(op.kernel.symbol, types.void(*kinds))
    return numba_njit(op.function(external)), op.kernel.symbol + module_digest(__name__)
