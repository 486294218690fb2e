"""Writing results so that nothing is half-written, overwritten by surprise, or run as a formula."""

from __future__ import annotations

import hashlib
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock, Timeout

from bayes_seir.disk import PARTIAL, replacing, write_atomic
from bayes_seir.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_MARKER = ".bayes-seir"
_LOCK = ".bayes-seir.lock"
_DRAWN = ".drawn"
"""Lists the figures that are ours, a line each. Earlier releases kept the list as JSON."""

_FORMULA = re.compile(r"^(?=\s*[=+\-@]|[\t\r'])")
_RESERVED = re.compile(r"con|prn|aux|nul|com\d|lpt\d|figures", re.IGNORECASE)


def csv_text(frame: pd.DataFrame) -> str:
    """CSV without the index. Text that a spreadsheet would evaluate gets a leading apostrophe."""
    safe = frame.copy()
    for column, kind in frame.dtypes.items():
        texts = (
            {cell for cell in frame[column].tolist() if isinstance(cell, str)}
            if kind.kind == "O"
            else ()
        )
        if risky := {text: "'" + text for text in texts if _FORMULA.match(text)}:
            safe[column] = frame[column].replace(risky)
    return safe.to_csv(index=False, lineterminator="\n")


def csv_files(**tables: pd.DataFrame) -> dict[str, bytes]:
    """Those that have rows, by the name of their file."""
    return {f"{name}.csv": csv_text(table).encode() for name, table in tables.items() if len(table)}


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    write_atomic(path, csv_text(frame))


def write_stacked(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    """Tables with the same columns as one CSV, holding only one of them at a time."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        for frame in filter(len, frames):
            text = csv_text(frame)
            file.write(text.partition("\n")[2] if file.tell() else text)


def write_figure(directory: Path, name: str, content: bytes) -> str:
    """Save an image where `remove_figures` will find it; returns its path from `directory`."""
    folder = directory / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / _DRAWN).open("a", encoding="utf-8") as listing:
        listing.write(name + "\n")
    write_atomic(folder / name, content)
    return f"{folder.name}/{name}"


def remove_figures(directory: Path) -> None:
    """Those of an earlier report, which may be of fits that are gone. A user's own files stay."""
    folder = directory / "figures"
    for listing, read in ((_DRAWN, str.splitlines), (f"{_DRAWN}.json", json.loads)):
        with suppress(FileNotFoundError, ValueError, TypeError):
            for name in (*read((folder / listing).read_text(encoding="utf-8")), listing):
                (folder / Path(name).name).unlink(missing_ok=True)


def folder_name(name: str) -> str:
    """`name` if it is safe as one folder on any system; otherwise a safe, distinct stand-in."""
    plain = re.sub(r"[^\w ,()'-]+", "_", unicodedata.normalize("NFC", name)).strip(" -")
    if plain == name and 0 < len(name) <= 60 and not _RESERVED.fullmatch(name):
        return name
    return f"{plain[:40]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Keep other commands from writing there. The system lifts the lock even after a kill."""
    with ExitStack() as held:
        try:
            held.enter_context(FileLock(directory / _LOCK, timeout=0))
        except Timeout:
            raise InputError(
                f"Another command is writing to {directory}. Wait for it, or choose another --out."
            ) from None
        except (OSError, NotImplementedError):
            pass  # Some network file systems have no locks.
        yield


@contextmanager
def claimed(directory: Path | None, command: str) -> Iterator[None]:
    """Make `directory`, if any, this command's alone, or refuse if it holds anything else."""
    with ExitStack() as held:
        try:
            if directory is not None:
                _check_vacant(directory)
                held.enter_context(locked(directory))
                _mark(directory, command)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(
                f"Cannot use {directory} as a folder ({error.strerror}). Choose another --out."
            ) from None
        yield


def _check_vacant(directory: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    names = [entry.name for entry in directory.iterdir()]
    if _MARKER not in names and not all(name.endswith((PARTIAL, _LOCK)) for name in names):
        raise InputError(
            f"{directory} holds files that bayes-seir did not write. "
            "Choose a new or empty folder with --out."
        )


def _mark(directory: Path, command: str) -> None:
    marker = directory / _MARKER
    if not marker.is_file():
        write_atomic(marker, command + "\n")
    elif (owner := marker.read_text(encoding="utf-8").strip()) != command:
        raise InputError(f"{directory} holds the results of {owner}. Choose another --out.")
    for leftover in directory.rglob(f"*{PARTIAL}"):
        leftover.unlink()
