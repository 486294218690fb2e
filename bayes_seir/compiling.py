"""Numba kernels, cached under a hash of all the source that they can depend on.

Numba's own cache watches only the file that a function is in, and so goes on serving a kernel whose
callee, or constant, has changed in another file. It also trusts whatever it finds on disk.
"""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from numba import __version__, config, njit
from numba.core.caching import CompileResultCacheImpl, FunctionCache, UserWideCacheLocator
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

from bayes_seir.disk import cache_folder, read_checked, taking_turns, write_checked
from bayes_seir.progress import working

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^\s*from (bayes_seir[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Any = None, /, **options: Any) -> Any:
    """`numba.njit`, with no interpreter lock, NumPy's arithmetic errors, and that cache."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled = njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
        # With no folder to write to, it is compiled in each process.
        with suppress(RuntimeError):
            if not config.DISABLE_JIT:
                compiled._cache = _Cache(function)
                compiled.compile = partial(_compile_once, compiled, compiled.compile)
        return compiled

    return decorate if function is None else decorate(function)


def inlined(function: Any = None, /, **options: Any) -> Any:
    """A part of other kernels. It is quicker to compile, as Python cannot call it."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    decorate = njit(forceinline=True, error_model="numpy", **wrappers, **options)
    return decorate if function is None else decorate(function)


@cache
def callback(function: Callable[..., Any], signature: Any) -> Any:
    """`numba.cfunc`, with that cache."""
    compiled = CFunc(
        function, (signature.args, signature.return_type), {}, {"error_model": "numpy"}
    )
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    compiled.compile()
    return compiled


@cache
def module_digest(name: str) -> str:
    """A hash of a module's name and source, and of all that it imports from this package."""
    sources: dict[Path, str] = {}
    waiting = [Path(str(sys.modules[name].__file__))]
    while waiting:
        if (path := waiting.pop()) not in sources and path.is_file():
            sources[path] = path.read_text(encoding="utf-8")
            for module, names in _IMPORT.findall(sources[path]):
                folder = _ROOT.joinpath(*module.split("."))
                waiting.append(folder.with_suffix(".py"))
                waiting += [folder / f"{inner}.py" for inner in re.findall(r"\w+", names)]
    return hashlib.sha256("".join([name, *sorted(sources.values())]).encode()).hexdigest()[:24]


def _compile_once(dispatcher: Any, compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """Processes take turns, so that one compiles a kernel and the others find it made."""
    path = Path(dispatcher._cache.cache_path) / dispatcher.__name__
    with working("Compiling kernels"), global_compiler_lock, taking_turns(path):
        return compile_for(signature)


class _Locator(UserWideCacheLocator):
    def __init__(self, function: Any, file: str) -> None:
        self._py_file, self._lineno = file, function.__code__.co_firstlineno
        self._digest = module_digest(function.__module__)

    def get_cache_path(self) -> str:
        return str(cache_folder() / "kernels" / self._digest)

    def get_source_stamp(self) -> str:
        return self._digest


class _Storage(CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Overloads:
    """A kernel's machine code by signature, in one file. A damaged file counts as empty."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def load(self, key: Any) -> Any:
        return self._stored().get(key)

    def save(self, key: Any, code: Any) -> None:
        write_checked(self._path, dumps(self._stored() | {key: code}))

    def _stored(self) -> dict[Any, Any]:
        try:
            return pickle.loads(read_checked(self._path))
        except (OSError, ValueError):
            return {}


class _Cache(FunctionCache):
    _impl_class = _Storage

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{self._impl.filename_base}.numba-{__version__}"
        self._cache_file = _Overloads(Path(self.cache_path) / name)
