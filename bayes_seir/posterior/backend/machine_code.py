"""Compiled models kept on disk, so that a later process starts sampling at once.

PyTensor caches the pieces of a graph, but rewriting it and linking nutpie's callbacks still takes
several times as long as sampling does. This keeps the finished object code. It is an optimisation
only: whatever cannot be stored or loaded is compiled in the ordinary way.
"""

import dataclasses
import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np
import pytensor
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from bayes_seir.compiling import module_digest
from bayes_seir.disk import cache_folder, read_checked, taking_turns, write_checked

_LOG = logging.getLogger(__name__)
_TOOLCHAIN = ("pymc", "pytensor", "nutpie", "numba", "llvmlite", "numpy", "pandas")
_FLAGS = ("floatX", "numba__fastmath", "optimizer_including", "optimizer_excluding")
_CALLBACKS = ("compiled_logp_func", "compiled_expand_func")


@dataclass(frozen=True)
class _Named:
    """All that nutpie needs of a shared variable."""

    name: str


@dataclass(frozen=True)
class _Loaded:
    """All that nutpie needs of a callback. The engine owns the memory at `address`."""

    address: int
    engine: Any


@dataclass(frozen=True)
class _ObjectCode:
    code: bytes
    symbol: str
    imports: tuple[str, ...]

    @classmethod
    def of(cls, callback: Any) -> "_ObjectCode":
        library = callback._library
        if library.has_dynamic_globals:
            raise ValueError("the code holds addresses that only this process has")
        module = library._final_module
        imports = [
            item.name
            for item in (*module.functions, *module.global_variables)
            if item.is_declaration and not item.name.startswith("llvm.")
        ]
        return cls(library._get_compiled_object(), callback.native_name, tuple(imports))

    def load(self) -> _Loaded:
        rtsys.initialize(cpu_target.target_context)
        # An engine of its own, since Numba's symbol names are unique within one process only.
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        # LLVM would abort the process over a missing symbol.
        if missing := [name for name in self.imports if not llvm.address_of_symbol(name)]:
            raise ValueError(f"{missing[0]} is not loaded")
        engine.add_object_file(llvm.ObjectFileRef.from_data(self.code))
        engine.finalize_object()
        if not (address := engine.get_function_address(self.symbol)):
            raise ValueError(f"{self.symbol} is not in the code")
        return _Loaded(address, engine)


def cached(description: str, compile_model: Callable[[], Any]) -> Any:
    """The nutpie model that `description` stands for, with no data and no starting points."""
    path = _path(description)
    with taking_turns(path):
        try:
            return _load(read_checked(path))
        except Exception as error:
            _LOG.debug("Compiling, as %s cannot be used: %r", path, error)
        compiled = compile_model()
        try:
            write_checked(path, content := _dump(compiled))
            # Numba's own copy may round differently, and equal seeds must give equal draws.
            return _load(content)
        except Exception as error:
            _LOG.debug("The compiled model cannot be kept: %r", error)
        return compiled


def _path(description: str) -> Path:
    identity = (
        description,
        module_digest(__name__),
        [version(name) for name in _TOOLCHAIN],
        sys.version,
        [getattr(pytensor.config, flag, None) for flag in _FLAGS],
        cpu_target.target_context.codegen().magic_tuple(),
    )
    return cache_folder() / "compiled" / hashlib.sha256(repr(identity).encode()).hexdigest()


def _dump(compiled: Any) -> bytes:
    fields: dict[str, Any] = dict.fromkeys(("logp_func", "expand_func", "initial_point_func"))
    fields |= {name: _ObjectCode.of(getattr(compiled, name)) for name in _CALLBACKS}
    fields["shared_data"] = {key: np.zeros_like(old) for key, old in compiled.shared_data.items()}
    if keyed := getattr(compiled, "shared_var_keys", None):
        fields["shared_var_keys"] = {_Named(shared.name): key for shared, key in keyed.items()}
    return pickle.dumps(dataclasses.replace(compiled, **fields))


def _load(content: bytes) -> Any:
    compiled = pickle.loads(content)
    callbacks = {name: getattr(compiled, name).load() for name in _CALLBACKS}
    return dataclasses.replace(compiled, **callbacks).with_data()
