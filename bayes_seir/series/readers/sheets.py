"""Text files, workbooks, Parquet, archives and DataFrames as one thing: numbered rows of cells."""

from __future__ import annotations

import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, compress, islice, product
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pandas as pd

from bayes_seir import limits
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.series.names import series_named
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers.header import find_header
from bayes_seir.series.text import decode, fold, listing

Row = tuple[int, Sequence[Any]]

_HEADER_WITHIN = 100
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"%PDF": "a PDF",
}
ZIP = b"PK\x03\x04"
_TABLES = (".csv", ".tsv", ".xlsx", ".parquet")
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass
class Sheet:
    """Rows with their numbers. A cell is text, a number, a date or None.

    Attributes:
        label: What messages call it.
        name: The worksheet's or the file's name, which may say what a wide table counts.
        head: The first rows, among which the header must be.
        rest: The other rows, read as they are needed, since most columns are thrown away.
        separator: The character between cells; empty unless the sheet is a text file.
    """

    label: str
    name: str
    head: list[Row]
    rest: Iterator[Row]
    separator: str = ""
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, label: str, name: str, rows: Iterator[Row], separator: str = "") -> Sheet:
        return cls(label, name, list(islice(rows, _HEADER_WITHIN)), rows, separator)

    def below(self, header: int) -> Iterator[Row]:
        return chain(self.head[header + 1 :], self.rest)

    def at(self, number: int) -> str:
        """Where a row is, for a message."""
        return f"{self.label}, {'line' if self.separator else 'row'} {number}"


def file_sheets(path: Path, options: ReadOptions) -> list[Sheet]:
    """The one sheet of a text file, or those of a workbook that hold a table of counts."""
    content, name, chosen = unpacked(path, options.sheet)
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"{path} is {kind}. Save the table as CSV or xlsx.")
    if content.startswith(b"PAR1"):
        return [frame_sheet(read_parquet(io.BytesIO(content), path), str(path), name)]
    if content.startswith(ZIP):
        own = options.model_copy(update={"sheet": None}) if chosen else options
        sheets = _workbook_sheets(content, path, own)
        if len(sheets) == 1 and series_named(sheets[0].name) is None:
            sheets[0].name = name
        return sheets
    text, notes = decode(content, options.encoding, str(path))
    start = text[:10_000]
    if len(re.findall("[\x01-\x08\x0e-\x1a]", start)) > len(start) / 50:
        raise InputError(f"{path} is not a text file. Save the table as CSV or xlsx.")
    sheet = _text_sheet(text, str(path), name, options)
    sheet.notes += notes
    return [sheet]


def read_parquet(file: Path | IO[bytes], path: Path) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

    try:
        opened = parquet.ParquetFile(file)
        # A column that repeats itself takes no room in the file, and 8 bytes a cell here.
        check_size(8 * opened.metadata.num_rows * opened.metadata.num_columns, f"{path}, unpacked,")
        frame: pd.DataFrame = opened.read().to_pandas()
    except (ArrowException, OSError):
        raise InputError(f"{path} is damaged, or is not a Parquet file. Fetch it again.") from None
    return frame


def frame_sheet(frame: pd.DataFrame, label: str, name: str = "data") -> Sheet:
    """Rows are numbered by position. An index that holds dates or names becomes columns."""
    if frame.index.names != [None] or not pd.api.types.is_integer_dtype(frame.index):
        levels = [level or "" for level in frame.index.names]
        fresh = [level not in frame.columns for level in levels]
        index = frame.index.to_frame(index=False).set_axis(levels, axis=1).loc[:, fresh]
        frame = pd.concat([index, frame.reset_index(drop=True)], axis=1)
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    return Sheet.of(label, name, enumerate(chain([list(frame.columns)], cells), -1))


def _text_sheet(text: str, label: str, name: str, options: ReadOptions) -> Sheet:
    """The separator is the first with which a header appears."""
    start = text[: 2**21]
    for loosely, separator in product((False, True), options.separator or ",;\t| "):
        head = []
        # A wrong separator may break the parser, which says nothing about the file.
        with suppress(InputError):
            for _, cells in islice(_text_rows(start, separator, ""), _HEADER_WITHIN):
                head.append(cells)
        if find_header(head, options, loosely) is not None:
            break
    else:
        separator = max(options.separator or ",;\t|", key=start.count)
    return Sheet.of(label, name, _text_rows(text, separator, label), separator)


def _text_rows(text: str, separator: str, label: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallowed_rows(cells, separator):
                raise csv.Error
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{label}, line {line}: a cell runs on and on. "
            "Close its quotation mark, or save the table again as CSV."
        ) from None


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether an unclosed quotation mark has made one cell of the rows after it."""
    return any(
        sum(piece.strip(' "')[:1].isdigit() for piece in line.split(separator)) >= 2
        for cell in cells
        for line in cell.split("\n")[1:]
    )


def _workbook_sheets(content: bytes, path: Path, options: ReadOptions) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_size(size, f"{path}, unpacked,")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML parsers raise.
        raise _damaged(path) from None

    titles = [worksheet.title for worksheet in book.worksheets]
    chosen = [t for t in titles if options.sheet is None or fold(t) == fold(options.sheet)]
    if not chosen:
        hint = did_you_mean(options.sheet or "", titles) or f" It has {', '.join(titles)}."
        raise InputError(f"{path} has no sheet {options.sheet!r}.{hint}")
    sheets = [
        Sheet.of(f"{path}, sheet {title!r}", title, _worksheet_rows(book[title], path))
        for title in chosen
    ]
    for loosely in (False, True):
        heads = ([cells for _, cells in sheet.head] for sheet in sheets)
        found = [find_header(head, options, loosely) is not None for head in heads]
        if any(found):
            return list(compress(sheets, found))
    return [max(sheets, key=lambda sheet: len(sheet.head))]


def _worksheet_rows(worksheet: Any, path: Path) -> Iterator[Row]:
    # Some programs store a wrong size, and the rows beyond it would be lost.
    worksheet.reset_dimensions()
    try:
        for number, cells in enumerate(worksheet.iter_rows(values_only=True), 1):
            if any(cell is not None for cell in cells):
                yield number, cells
    except Exception:
        raise _damaged(path) from None


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged, or is not an xlsx workbook. Save it as CSV or xlsx.")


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
