"""A declared model as one differentiable PyTensor operation, from its unknowns to its reports."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import types
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayes_seir.arrays import Floats, Ints
from bayes_seir.compiling import module_digest
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expectation import DAYS, REPORTS, WIDTH, WORK, expectation_of
from bayes_seir.dynamics.native import Compiled
from bayes_seir.posterior.compat import DifferentiableOp


def _forward(call: Any) -> Callable[..., Any]:
    def forward(theta: Floats, numbers: Floats, layout: Ints) -> tuple[Floats, ...]:
        theta, days, width = np.ascontiguousarray(theta), layout[DAYS] + 1, layout[WIDTH]
        means, sizes = np.empty(layout[REPORTS]), np.empty(layout[REPORTS])
        states, work = np.empty((days, width)), np.empty(layout[WORK])
        call(
            1, theta.ctypes, numbers.ctypes, layout.ctypes,
            means.ctypes, sizes.ctypes, states.ctypes, work.ctypes,
        )  # fmt: skip
        return means, sizes, states, work

    return forward


def _adjoint(call: Any) -> Callable[..., Any]:
    def adjoint(
        theta: Floats, numbers: Floats, layout: Ints,
        means: Floats, sizes: Floats, states: Floats, work: Floats,
        d_means: Floats, d_sizes: Floats, d_states: Floats,
    ) -> Floats:  # fmt: skip
        theta, d_theta = np.ascontiguousarray(theta), np.empty(len(theta))
        d_means, d_sizes = np.ascontiguousarray(d_means), np.ascontiguousarray(d_sizes)
        worth = np.empty((layout[DAYS] + 1) * (layout[WIDTH] + 1))
        for k in range(len(worth)):
            worth[k] = 0.0
        for day in range(len(d_states)):
            for k in range(layout[WIDTH]):
                worth[day * layout[WIDTH] + k] = d_states[day, k]
        call(
            theta.ctypes, numbers.ctypes, layout.ctypes,
            means.ctypes, sizes.ctypes, states.ctypes, work.ctypes,
            d_means.ctypes, d_sizes.ctypes, worth.ctypes, d_theta.ctypes,
        )  # fmt: skip
        return d_theta

    return adjoint


class _Native(Op):
    """Its Python and its Numba form are one function, around the model's machine code."""

    __props__ = ("equations",)

    def __init__(self, equations: Equations) -> None:
        self.equations = equations

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{self.equations.name}}}"

    def parts(self) -> tuple[Callable[..., Any], Compiled]:
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[list[Any]]) -> None:
        wrapper, kernel = self.parts()
        results = wrapper(kernel.function)(*map(np.ascontiguousarray, inputs))
        for cell, result in zip(
            output_storage, results if node.nout > 1 else [results], strict=True
        ):
            cell[0] = result


class Expected(_Native, DifferentiableOp):
    """(theta, numbers, layout) → each report's mean and size, the daily states, and saved work."""

    def parts(self) -> tuple[Callable[..., Any], Compiled]:
        return _forward, expectation_of(self.equations).forward

    def make_node(self, theta: Any, numbers: Any, layout: Any) -> Apply:
        inputs = [pt.cast(theta, "float64"), pt.cast(numbers, "float64"), pt.cast(layout, "int64")]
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
        d_theta = _Adjoint(self.equations)(*inputs, *outputs, *given)
        return [d_theta, *(grad_undefined(self, k, inputs[k]) for k in (1, 2))]


class _Adjoint(_Native):
    def parts(self) -> tuple[Callable[..., Any], Compiled]:
        return _adjoint, expectation_of(self.equations).adjoint

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])


@register_funcify_and_cache_key(_Native)
def _as_numba(op: _Native, **_: Any) -> tuple[Any, str]:
    wrapper, kernel = op.parts()
    return _jitted(wrapper, kernel), kernel.symbol + module_digest(__name__)


@cache
def _jitted(wrapper: Callable[..., Any], kernel: Compiled) -> Any:
    """Called by name, so that Numba neither optimises the kernel again nor stores its address."""
    kinds = [
        types.int64
        if kind is int
        else types.CPointer(types.int64 if kind == [int] else types.float64)
        for kind in kernel.kinds
    ]
    return numba_njit(wrapper(types.ExternalFunction(kernel.symbol, types.void(*kinds))))
