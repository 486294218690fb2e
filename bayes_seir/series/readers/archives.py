"""A file's bytes, unpacked if it is a gzip or zip archive, and within the size limit."""

from __future__ import annotations

import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

from bayes_seir import limits
from bayes_seir.errors import InputError
from bayes_seir.series.readers.text import fold, listing

ZIP = b"PK\x03\x04"
_TABLES = (".csv", ".tsv", ".xlsx")
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path.stat().st_size, str(path))
        with path.open("rb") as file:
            return _read(file, str(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def check_size(size: int, label: str) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{label} is larger than the limit of {limits.MAX_FILE_BYTES / 2**20:g} MiB. "
            "Keep only the regions and columns that you need."
        )


def unpacked(path: Path, member: str | None) -> tuple[bytes, str, bool]:
    """The table's bytes, its name without endings, and whether `member` chose it from a zip."""
    content, label = read_bytes(path), f"{path}, unpacked,"
    try:
        if content.startswith(b"\x1f\x8b"):
            name = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
            return _read(gzip.GzipFile(fileobj=io.BytesIO(content)), label), name, False
        if content.startswith(ZIP):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if not {"[Content_Types].xml", "mimetype"} & {*archive.namelist()}:
                    name, chosen = _member(archive.namelist(), member, path)
                    with archive.open(name) as file:
                        return _read(file, label), PurePosixPath(name).stem, chosen
    except InputError:
        raise
    except (*_DAMAGE, RuntimeError):  # The last is for a password, or an unknown method.
        raise InputError(
            f"{path} is damaged, or is an archive with a password. Fetch it again, or unpack it."
        ) from None
    return content, path.stem, False


def _member(names: list[str], wanted: str | None, path: Path) -> tuple[str, bool]:
    files = [n for n in names if n[-1:] != "/" and not PurePosixPath(n).name.startswith(".")]
    tables = [name for name in files if name.lower().endswith(_TABLES)] or files
    for name in files if wanted else ():
        if fold(wanted or "") in map(
            fold, (name, PurePosixPath(name).name, PurePosixPath(name).stem)
        ):
            return name, True
    if len(tables) == 1:
        return tables[0], False
    if not tables:
        raise InputError(f"{path} is an empty archive.")
    raise InputError(f"{path} holds {listing(tables)}. Choose one with --set sheet=NAME.")


def _read(file: IO[bytes] | gzip.GzipFile, label: str) -> bytes:
    """A pipe or a packed file has no size that can be trusted beforehand."""
    content = bytearray()
    while chunk := file.read(2**22):
        content += chunk
        check_size(len(content), label)
    return bytes(content)
