"""Numbers with any usual thousands and decimal mark, settled once for a whole table."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.series.text import shown, tidy

_OTHER = {".": ",", ",": "."}
_UNKNOWN = re.compile(
    r"|[-–—?.:]+|n[./]?[ad]\.?|nan|<na>|null|none|unknown|missing|#[a-z/0]+[!?]?", re.IGNORECASE
)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_NUMBER = {
    # Groups of two before the last are the Indian lakhs and crores.
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}([ '’{other}]\d{{2,3}})*[ '’{other}]\d{{3}})"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_LARGEST = 1e15


class NotANumber(ValueError):
    """The cell at `position` is neither a number nor a mark for an unknown value."""

    def __init__(self, position: int) -> None:
        self.position = position


def decimal_mark(columns: Iterable[Sequence[Any]], usual: str, label: str) -> str:
    """Point or comma. Counts are whole, so 1,234 is a thousand unless something says otherwise.

    `usual` is the decimal mark that goes with the file's separator.
    """
    proofs = {".": 0, ",": 0}
    either: dict[str, list[str]] = {".": [], ",": []}
    ungrouped = small = False
    for column in columns:
        try:
            texts, joined = column, "".join(column)
        except TypeError:  # A workbook or DataFrame, whose real numbers have no marks.
            texts = [cell for cell in column if isinstance(cell, str)]
            joined = "".join(texts)
        if "." not in joined and "," not in joined:
            small = small or any(len(text) < 4 and text.isdigit() for text in texts)
            continue
        for text in map(_plain, texts):
            if match := _EITHER.fullmatch(text):
                either[match[1]].append(text)
            elif text.isdigit():
                ungrouped, small = ungrouped or len(text) > 3, small or len(text) <= 3
            elif len(marks := [m for m in _OTHER if _NUMBER[m].fullmatch(text)]) == 1:
                proofs[marks[0]] += 1

    proven = max((usual, _OTHER[usual]), key=proofs.__getitem__)
    if proofs[proven]:
        # One stray 1.5 must not turn a column of 1.234s into fractions.
        doubtful = either[proven] if len(either[proven]) > proofs[proven] else []
    elif either[usual]:
        proven = _OTHER[usual]
        doubtful = either[usual] if ungrouped or not small or either[proven] else []
    else:
        proven, doubtful = usual, []
    if doubtful:
        raise InputError(
            f"{label}: {shown(doubtful[0])} could be thousands or a fraction. "
            "Name the decimal mark with --set decimal=point or --set decimal=comma."
        )
    return proven


def read_numbers(cells: Sequence[Any], decimal: str) -> Floats:
    """Floats, with NaN for an empty cell or one such as `n/a`. Raises `NotANumber`."""
    with suppress(TypeError, ValueError):
        digits = "".join(cells).replace(".", "" if decimal == "." else ".")
        if digits.isdecimal():
            values = np.array([cell or "nan" for cell in cells], float)
            if not (values >= _LARGEST).any():
                return values
    return np.array([_number(cell, decimal, i) for i, cell in enumerate(cells)], float)


def is_number(cell: Any) -> bool:
    text = _plain(tidy(cell))
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def has_digit(cell: Any) -> bool:
    return bool(re.search(r"\d", tidy(cell)))


def is_unknown(cell: Any) -> bool:
    return bool(_UNKNOWN.fullmatch(_plain(tidy(cell))))


def is_flag(cell: Any) -> bool:
    """Whether a cell is 0, 1 or unknown."""
    return is_unknown(cell) or bool(re.fullmatch(r"[01]([.,]0*)?([eE]\+?0+)?", _plain(tidy(cell))))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().lstrip("'").replace("−", "-")


def _number(cell: Any, decimal: str, position: int) -> float:
    text = _plain(tidy(cell))
    if _UNKNOWN.fullmatch(text):
        return math.nan
    decimal = decimal if isinstance(cell, str) else "."
    if _NUMBER[decimal].fullmatch(text):
        value = float(re.sub(f"[ '’{_OTHER[decimal]}]", "", text).replace(",", "."))
        if abs(value) < _LARGEST:
            return value
    raise NotANumber(position)
