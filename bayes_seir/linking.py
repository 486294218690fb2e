"""Making Numba optimise a program once, and not once more for each level of its calls.

Numba turns every function that it meets into optimised machine code, and then copies its LLVM code
into each caller to do the same again. A PyMC model is hundreds of functions, several calls deep, of
which only the outermost is ever run. This reaches into Numba, so it keeps to the versions tried.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import register_jitable
from numba.np import arrayobj

_TRIED = (0, 65) <= numba.version_info.short <= (0, 68)
_INTERPRETER = ("Py", "_Py", "numba_gil")


class _Library(JITCodeLibrary):
    """Code that has no dealings with Python is only kept for linking, until it is asked for."""

    _called = False
    _unserialize = JITCodeLibrary._unserialize

    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module do this again anyway."""
        module.data_layout = self._codegen._data_layout

    def add_llvm_module(self, module: Any) -> None:
        self._called |= any(f.name.startswith(_INTERPRETER) for f in module.functions)
        super().add_llvm_module(module)

    def _optimize_final_module(self) -> None:
        if self._called:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._called:
            super()._finalize_final_module()
        else:
            self._finalize_dynamic_globals()
            self._finalized = True

    def _complete(self) -> None:
        self._ensure_finalized()
        if not self._called:
            self._called, self._finalized = True, False
            self._optimize_final_module()
            self._finalize_final_module()

    def get_pointer_to_function(self, name: str) -> int:
        if any(f.name == name for f in self._final_module.functions):
            self._complete()
        return super().get_pointer_to_function(name)

    def serialize_using_object_code(self) -> Any:
        self._complete()
        return super().serialize_using_object_code()


@register_jitable
def _shapes_differ(source: Any, target: Any) -> None:
    """Numba's own message names the shapes, and its text handling takes seconds to compile."""
    raise ValueError("cannot assign slice from input of different size")


@contextmanager
def linking_late() -> Iterator[None]:
    """Numba compiles this way within the block, and other threads wait to compile."""
    with global_compiler_lock, ExitStack() as changes:
        codegen = cpu_target.target_context.codegen()
        if _TRIED and codegen._library_class is JITCodeLibrary:
            set_env = codegen.set_env

            def set_env_if_loaded(name: str, environment: Any) -> None:
                if codegen._engine.get_global_value_address(name):
                    set_env(name, environment)

            for owner, name, value in (
                (codegen, "_library_class", _Library),
                (codegen, "set_env", set_env_if_loaded),
                (arrayobj, "raise_with_shape_context", _shapes_differ),
            ):
                changes.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)
        yield
