"""The compiled kernels as differentiable PyTensor operations."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from bayes_seir.compiling import module_digest
from bayes_seir.dynamics import densities
from bayes_seir.dynamics import product as matrix_product
from bayes_seir.dynamics.adaptive import coordinates, inversion
from bayes_seir.posterior.backend.compat import DifferentiableOp


@dataclass(frozen=True)
class _Layout:
    """A module with `forward(*inputs)` and `adjoint(*inputs, *outputs, weights)`.

    Only the first output is a result; any other is saved work for the adjoint. Only the first
    `differentiable` inputs have gradients; the rest are data.
    """

    module: ModuleType
    output_ranks: tuple[int, ...]
    differentiable: int


_KERNELS = {
    "densities": _Layout(densities, (1, 2), 2),
    "product": _Layout(matrix_product, (1,), 1),
    "coordinates": _Layout(coordinates, (2, 2), 3),
    "inversion": _Layout(inversion, (2, 2), 2),
}


class _Compiled(Op):
    __props__ = ("kernel",)
    function_name: str

    def __init__(self, kernel: str) -> None:
        self.kernel = kernel

    @property
    def layout(self) -> _Layout:
        return _KERNELS[self.kernel]

    @property
    def function(self) -> Any:
        return getattr(self.layout.module, self.function_name)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[list[Any]]) -> None:
        results = self.function(*inputs)
        for cell, result in zip(
            output_storage, results if isinstance(results, tuple) else [results], strict=True
        ):
            cell[0] = result


class Kernel(_Compiled, DifferentiableOp):
    """Runs a kernel's `forward` and returns its result."""

    function_name = "forward"
    default_output = 0

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        count = self.layout.differentiable
        tensors[:count] = [tensor.astype("float64") for tensor in tensors[:count]]
        outputs = [pt.tensor(dtype="float64", shape=(None,) * n) for n in self.layout.output_ranks]
        return Apply(self, tensors, outputs)

    def vector_jacobian(
        self, inputs: Sequence[Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> list[Any]:
        if not all(isinstance(weight.type, DisconnectedType) for weight in weights[1:]):
            raise NotImplementedError("A kernel's saved work cannot be differentiated.")
        gradients = _Adjoint(self.kernel)(*inputs, *outputs, weights[0], return_list=True)
        data = range(len(gradients), len(inputs))
        return [*gradients, *(grad_undefined(self, k, inputs[k]) for k in data)]


class _Adjoint(_Compiled):
    function_name = "adjoint"

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [x.type() for x in tensors[: self.layout.differentiable]])


@register_funcify_default_op_cache_key(_Compiled)
def _as_numba(op: _Compiled, **_: Any) -> tuple[Any, int]:
    # The version keeps PyTensor's cache from serving a graph built on an older kernel.
    return op.function, int(module_digest(op.layout.module.__name__), 16)


report_logp = Kernel("densities")
product = Kernel("product")
drifting_curves = Kernel("coordinates")
following_states = Kernel("inversion")
