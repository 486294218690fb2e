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
from bayes_seir.posterior.backend.compat import DifferentiableOp


def _joined(first: Floats, second: Floats, third: Floats) -> Floats:
    """PyTensor's own Join, and the Split of its gradient, take seconds to compile."""
    whole = np.empty(len(first) + len(second) + len(third))
    for k in range(len(first)):
        whole[k] = first[k]
    for k in range(len(second)):
        whole[len(first) + k] = second[k]
    for k in range(len(third)):
        whole[len(first) + len(second) + k] = third[k]
    return whole


def _forward(call: Any, joined: Any) -> Callable[..., Any]:
    def forward(
        scalars: Floats, contacts: Floats, dispersions: Floats, numbers: Floats, layout: Ints
    ) -> tuple[Floats, ...]:
        theta, days, width = joined(scalars, contacts, dispersions), layout[DAYS] + 1, layout[WIDTH]
        means, sizes = np.empty(layout[REPORTS]), np.empty(layout[REPORTS])
        states, work = np.empty((days, width)), np.empty(layout[WORK])
        call(
            1, theta.ctypes, numbers.ctypes, layout.ctypes,
            means.ctypes, sizes.ctypes, states.ctypes, work.ctypes,
        )  # fmt: skip
        return means, sizes, states, work

    return forward


def _adjoint(call: Any, joined: Any) -> Callable[..., Any]:
    def adjoint(
        scalars: Floats, contacts: Floats, dispersions: Floats, numbers: Floats, layout: Ints,
        means: Floats, sizes: Floats, states: Floats, work: Floats,
        d_means: Floats, d_sizes: Floats, d_states: Floats,
    ) -> tuple[Floats, ...]:  # fmt: skip
        theta, none = joined(scalars, contacts, dispersions), np.empty(0)
        d_means, d_sizes = joined(d_means, none, none), joined(d_sizes, none, none)
        d_theta = np.empty(len(theta))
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
        first, second = len(scalars), len(scalars) + len(contacts)
        return d_theta[:first], d_theta[first:second], d_theta[second:]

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
        results = wrapper(kernel.function, lambda *parts: np.concatenate(parts))(
            *map(np.ascontiguousarray, inputs)
        )
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result


class Expected(_Native, DifferentiableOp):
    """Each report's mean and size, the daily states, and saved work.

    It takes `theta` in three parts, any of which may be empty, then `numbers` and `layout`.
    """

    def parts(self) -> tuple[Callable[..., Any], Compiled]:
        return _forward, expectation_of(self.equations).forward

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
        d_theta = _Adjoint(self.equations)(*inputs, *outputs, *given)
        return [*d_theta, *(grad_undefined(self, k, inputs[k]) for k in (3, 4))]


class _Adjoint(_Native):
    def parts(self) -> tuple[Callable[..., Any], Compiled]:
        return _adjoint, expectation_of(self.equations).adjoint

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [part.type() for part in inputs[:3]])


_JOINED = numba_njit(_joined)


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
    return numba_njit(wrapper(types.ExternalFunction(kernel.symbol, types.void(*kinds)), _JOINED))
