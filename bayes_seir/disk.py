"""Writing a file whole or not at all, and the cache that lasts between runs."""

import hashlib
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_dir

PARTIAL = ".bayes-seir-partial"
"""Ends the name of a file that is still being written."""

_LONGEST_WAIT = 300


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` only once it is completely written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}-{threading.get_ident()}{PARTIAL}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomic(path: Path, content: bytes | str) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


@contextmanager
def taking_turns(path: Path) -> Iterator[None]:
    """Let one process at a time make `path`, so that the others find it made.

    Where files cannot be locked, or the other process seems stuck, this one goes ahead.
    """
    with ExitStack() as held:
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(path.with_name(f"{path.name}.lock"), _LONGEST_WAIT))
        yield


def cache_folder() -> Path:
    """Where downloads and compiled models are kept. It is always safe to delete."""
    return Path(os.environ.get("BAYES_SEIR_CACHE") or user_cache_dir("bayes-seir"))


@cache
def source_digest(*layers: str) -> str:
    """A hash of these subpackages' code. Installs from git share a version number; this differs."""
    digest = hashlib.sha256()
    for layer in layers:
        for path in sorted((Path(__file__).parent / layer).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def write_checked(path: Path, content: bytes) -> None:
    """Write compiled code with its checksum, since running a damaged copy could crash."""
    write_atomic(path, hashlib.sha256(content).digest() + content)


def read_checked(path: Path) -> bytes:
    stored = path.read_bytes()
    if hashlib.sha256(stored[32:]).digest() != stored[:32]:
        raise ValueError(f"{path} is damaged")
    return stored[32:]
