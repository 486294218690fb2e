"""Machine code for a declared model, written through llvmlite.

Numba would spend many seconds on the long, straight code of a Runge–Kutta step and its adjoint, for
each new model. LLVM itself needs a fraction of a second. Arithmetic on a `Register` writes the
instruction and gives the register of its result, so a kernel reads as ordinary Python.
"""

from __future__ import annotations

import ctypes
import hashlib
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from bayes_seir.disk import cache_folder, read_checked, write_checked
from bayes_seir.dynamics.arithmetic import Dual, Quantity

_REAL, _WHOLE = ir.DoubleType(), ir.IntType(64)
_INSTRUCTIONS = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_LOCK = threading.Lock()


class Register(Quantity):
    """A double or a 64-bit integer in the code being written."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def compute(cls, operation: str, *arguments: Any) -> Register:
        if operation == "after":
            return 1.0 - cls.compute("<", *arguments[::-1])
        builder = next(x.builder for x in arguments if isinstance(x, Register))
        whole = operation in ("+", "-", "*", "<", "min", "max") and all(map(_is_whole, arguments))
        values = [_as(_WHOLE if whole else _REAL, x) for x in arguments]
        if operation in _INSTRUCTIONS and whole:
            result = getattr(builder, _INSTRUCTIONS[operation])(*values, flags=["nsw"])
        elif operation in _INSTRUCTIONS:
            result = getattr(builder, "f" + _INSTRUCTIONS[operation])(*values, flags=["contract"])
        elif operation in ("<", "min", "max"):
            compare = builder.icmp_signed if whole else builder.fcmp_ordered
            if operation == "<":
                result = builder.select(compare("<", *values), _REAL(1), _REAL(0))
            else:  # A first argument that is NaN passes through.
                second = compare(">" if operation == "min" else "<", *values)
                result = builder.select(second, values[1], values[0])
        elif operation == "gammainc":
            result = builder.call(_gammainc(builder.module), [*values, ir.IntType(32)(0)])
        else:
            name = "llvm.pow" if operation == "**" else f"llvm.{operation}"
            signature = ir.FunctionType(_REAL, [_REAL] * len(values))
            result = builder.call(
                builder.module.declare_intrinsic(name, [_REAL], signature), values
            )
        return Register(builder, result)


def _gammainc(module: ir.Module) -> ir.Function:
    """SciPy's, from its API for Cython, whose functions take a flag after their arguments."""
    from numba.extending import get_cython_function_address

    name = "bayes_seir_gammainc"
    llvm.add_symbol(name, get_cython_function_address("scipy.special.cython_special", "gammainc"))
    signature = ir.FunctionType(_REAL, [_REAL, _REAL, ir.IntType(32)])
    return module.globals.get(name) or ir.Function(module, signature, name)


def _is_whole(x: Any) -> bool:
    return x.value.type == _WHOLE if isinstance(x, Register) else isinstance(x, int)


def _as(kind: ir.Type, x: Any) -> ir.Value:
    if not isinstance(x, Register):
        return kind(float(x) if kind == _REAL else x)
    return x.value if x.value.type == kind else x.builder.sitofp(x.value, kind)


@dataclass(frozen=True)
class Memory:
    """A flat array. A `dual` one is laid out as NumPy's complex numbers are."""

    builder: ir.IRBuilder
    pointer: ir.Value
    kind: ir.Type
    dual: bool = False

    def at(self, offset: Any) -> Memory:
        """The part from `offset` on."""
        pointer = self._address(offset * (1 + self.dual))
        return Memory(self.builder, pointer, self.kind, self.dual)

    def __getitem__(self, index: Any) -> Any:
        here = self.at(index)
        loads = [self.builder.load(here._address(k)) for k in range(1 + self.dual)]
        parts = [Register(self.builder, load) for load in loads]
        return Dual(*parts) if self.dual else parts[0]

    def __setitem__(self, index: Any, x: Any) -> None:
        here = self.at(index)
        parts = (x.value, x.slope) if isinstance(x, Dual) else (x, 0)
        for k in range(1 + self.dual):
            self.builder.store(_as(self.kind, parts[k]), here._address(k))

    def read(self, count: int) -> list[Any]:
        return [self[k] for k in range(count)]

    def write(self, values: Sequence[Any]) -> None:
        for k, value in enumerate(values):
            self[k] = value

    def row(self, index: Any, names: Sequence[str]) -> dict[str, Any]:
        """One row of a table that has these columns."""
        return dict(zip(names, self.at(index * len(names)).read(len(names)), strict=True))

    def add(self, values: Sequence[Any]) -> None:
        for k, value in enumerate(values):
            self[k] += value

    def _address(self, offset: Any) -> ir.Value:
        return self.builder.gep(self.pointer, [_as(_WHOLE, offset)], inbounds=True)


class Function:
    """A C function to write. An argument is `int`, or an array of `int`, `float` or `complex`.

    Arrays are given in a list, as `states=[float]`, and must not overlap.
    """

    def __init__(self, **arguments: Any) -> None:
        self._kinds = list(arguments.values())
        elements = [_WHOLE if kind in (int, [int]) else _REAL for kind in self._kinds]
        types = [
            x if k is int else x.as_pointer() for x, k in zip(elements, self._kinds, strict=True)
        ]
        self._function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), types), "kernel")
        self._builder = builder = ir.IRBuilder(self._function.append_basic_block())
        self.arguments: list[Any] = []
        for value, element, kind in zip(self._function.args, elements, self._kinds, strict=True):
            if kind is int:
                self.arguments.append(Register(builder, value))
            else:
                value.add_attribute("noalias")
                self.arguments.append(Memory(builder, value, element, kind == [complex]))

    def local(self, values: Sequence[Any], dual: bool = False) -> Memory:
        """Variables that start at `values`, and can change within loops."""
        with self._builder.goto_entry_block():
            pointer = self._builder.alloca(_REAL, max(len(values), 1) * (1 + dual))
        memory = Memory(self._builder, pointer, _REAL, dual)
        memory.write(values)
        return memory

    def table(self, values: Sequence[float]) -> Memory:
        """Constants that a loop can index."""
        module, kind = self._function.module, ir.ArrayType(_REAL, len(values))
        table = ir.GlobalVariable(module, kind, module.get_unique_name("table"))
        table.initializer, table.global_constant = kind([float(x) for x in values]), True
        table.linkage = "private"
        return Memory(self._builder, self._builder.bitcast(table, _REAL.as_pointer()), _REAL)

    @contextmanager
    def loop(
        self, first: Any, end: Any, backward: bool = False, going: Memory | None = None
    ) -> Iterator[Any]:
        """`for k in range(first, end)`, or the same reversed, until `going[0]` is 0."""
        builder, before = self._builder, self._builder.block
        start, stop = _as(_WHOLE, first), _as(_WHOLE, end)
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        counter = builder.phi(_WHOLE)
        counter.add_incoming(start, before)
        more = builder.icmp_signed("<", counter, stop)
        if going is not None:
            more = builder.and_(more, builder.fcmp_ordered("!=", going[0].value, _REAL(0)))
        builder.cbranch(more, body, after)
        builder.position_at_end(body)
        index = Register(builder, counter)
        yield first + end - 1 - index if backward else index
        counter.add_incoming((index + 1).value, builder.block)
        builder.branch(test)
        builder.position_at_end(after)

    def opaque(self) -> None:
        """Keep LLVM from comparing every two loads and stores of the loop that is being written.

        For many groups that takes minutes, and gains nothing. An empty piece of assembly ends it.
        """
        self._builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)

    def whole(self, x: Any) -> Register:
        """A whole number that is held as a double, as an integer."""
        return Register(self._builder, self._builder.fptosi(_as(_REAL, x), _WHOLE))

    def when_below(self, a: Any, b: Any) -> Any:
        """`if a < b`, for whole numbers."""
        return self._builder.if_then(self._builder.icmp_signed("<", _as(_WHOLE, a), _as(_WHOLE, b)))

    def compile(self) -> Compiled:
        self._builder.ret_void()
        with _LOCK:
            return Compiled(str(self._function.module), self._kinds)


class Compiled:
    """Called with whole numbers and C-ordered arrays, whose sizes the caller answers for.

    Other compiled code can call it as the C function `symbol`, which is a hash of the code itself.
    """

    def __init__(self, text: str, kinds: list[Any]) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
        identity = repr((text, processor, llvmlite.__version__, llvm.get_process_triple()))
        self.symbol = "bayes_seir_" + hashlib.sha256(identity.encode()).hexdigest()[:32]
        self.kinds = kinds
        path = cache_folder() / "native" / self.symbol
        try:
            code = read_checked(path)
        except (OSError, ValueError):
            code = _object_code(text, _machine(*processor))
            with suppress(OSError):
                write_checked(path, code)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(*processor))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        address = self._engine.get_function_address("kernel")
        llvm.add_symbol(self.symbol, address)
        types = [ctypes.c_int64 if kind is int else ctypes.c_void_p for kind in kinds]
        self.function = ctypes.CFUNCTYPE(None, *types)(address)
        _LOADED.append(self)

    def __call__(self, *arguments: Any) -> None:
        for kind, x in zip(self.kinds, arguments, strict=True):
            assert kind is int or (x.dtype == np.dtype(kind[0]) and x.flags.c_contiguous)
        self.function(*(x.ctypes.data if isinstance(x, np.ndarray) else int(x) for x in arguments))


_LOADED: list[Compiled] = []
"""Kept for good, since other code may hold their addresses."""


def _machine(name: str, features: str) -> Any:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


def _object_code(text: str, machine: Any) -> bytes:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling, tuning.slp_vectorization = False, False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)
