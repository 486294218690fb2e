"""The contact matrices and populations of `[groups]`, from the forms in which users have them."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.series.bands import bands_of, same_label, tiling
from bayes_seir.series.text import decode, fold, listing, shown, tidy

_LARGEST_FILE = 2**20
_POPULATION = ("population", "pop", "people")

_FAR, _NEAR = 0.25, 0.05
"""Shares of contacts that are not returned: too many in any case, and too few to suspect."""


@dataclass(frozen=True)
class _Matrix:
    """`labels` are those of its rows, and its columns are in the same order."""

    rows: Floats
    labels: list[str] | None = None
    population: Floats | None = None


def settled(groups: Any, folder: Path, where: str) -> Any:
    """The table `[groups]` with its files read, and its numbers in the order of its `names`.

    What is not of the right form is left for `Groups` to refuse.
    """
    names = groups.get("names") if isinstance(groups, Mapping) else None
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        return groups
    contacts, notes, merged = groups.get("contacts", {}), [], {}
    several = contacts if isinstance(contacts, Mapping) else {"all": contacts}
    key, people = "population", None
    try:
        given = _population(groups.get("population"), folder)
        for name, source in several.items():
            key = "contacts" + f".{name}" * (several is contacts)
            matrix = _matrix(source, folder)
            members = _members(matrix.labels, len(matrix.rows), names, "matrix")
            sizes = _sizes(matrix, given, members, names)
            people = members @ sizes if people is None else people
            merged[name] = (
                (members * sizes) @ matrix.rows @ members.T / (members @ sizes)[:, None]
            ).tolist()
            if len(matrix.rows) > len(names):
                notes.append(
                    f"The {len(sizes)} bands of {key} were merged into {len(names)} groups, "
                    "by population."
                )
            notes += _reciprocity(matrix.rows, sizes, key)
        key = "population"
        if given and (given[0] or len(given[1]) == len(names) or people is None):
            people = _members(given[0], len(given[1]), names, "population") @ given[1]
    except ValueError as error:
        raise InputError(f"{where}: groups.{key}: {str(error).rstrip('.')}.") from None
    own = {"contacts": merged, "notes": [*groups.get("notes", ()), *notes]}
    return {**groups, **own} | ({} if people is None else {"population": people.tolist()})


def _population(given: Any, folder: Path) -> tuple[list[str] | None, Floats] | None:
    """Its labels, if it has any, and its numbers."""
    if given is None:
        return None
    if isinstance(given, str | Path):
        cells = _cells(folder / Path(given).expanduser())
        cells = cells[not _is_number(cells[0][-1]) :]
        if not cells or {len(row) for row in cells} not in ({1}, {2}):
            raise ValueError(f"{given} must have a row for each group: its name, and its people")
        labels = [row[0] for row in cells] if len(cells[0]) == 2 else None
        sizes = _numbers([[row[-1] for row in cells]])[0]
    elif hasattr(given, "items"):
        labels, sizes = (
            [str(key) for key, _ in given.items()],
            _numbers([[x for _, x in given.items()]])[0],
        )
    elif np.ndim(given) == 1:
        labels, sizes = None, _numbers([list(given)])[0]
    else:
        raise ValueError("it must be a list with each group's people, or a CSV file of them")
    if not sizes.all():
        raise ValueError("every group needs some people")
    return labels, sizes


def _matrix(source: Any, folder: Path) -> _Matrix:
    if isinstance(source, str | Path):
        return _labelled(_cells(folder / Path(source).expanduser()))
    if hasattr(source, "to_csv"):
        return _labelled(list(csv.reader(source.to_csv().splitlines())))
    rows = source.tolist() if isinstance(source, np.ndarray) else source
    if not (isinstance(rows, list | tuple) and all(isinstance(row, list | tuple) for row in rows)):
        raise ValueError("it must be a CSV file's name, or rows of numbers, as [[4, 1], [1, 3]]")
    return _Matrix(_square(rows))


def _cells(path: Path) -> list[list[str]]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > _LARGEST_FILE or content[:2] in (b"PK", b"\xd0\xcf", b"\x1f\x8b"):
        raise ValueError(f"{path} is not a small table in text. Save its numbers as CSV")
    lines = decode(content, None, str(path))[0].splitlines()
    lines = [line for line in lines if line.strip(" ,;\t") and not line.startswith(("#", "sep="))]
    if not lines:
        raise ValueError(f"{path} is empty")
    mark = next((mark for mark in "\t;," if mark in lines[-1]), " ")
    lines = [line.strip() for line in lines] if mark == " " else lines
    rows = [
        list(map(tidy, row)) for row in csv.reader(lines, delimiter=mark, skipinitialspace=True)
    ]
    while len(rows) > 1 and sum(map(bool, rows[0])) == 1 and sum(map(bool, rows[-1])) > 2:
        del rows[0]  # A title.
    if len(set(map(len, rows))) == 1:
        rows = [list(row) for row in zip(*filter(any, zip(*rows, strict=True)), strict=True)]
    if mark == ",":
        return rows
    return [[re.sub(r"^(\d+),(\d+([eE].\d+)?)$", r"\1.\2", cell) for cell in row] for row in rows]


def _labelled(cells: list[list[str]]) -> _Matrix:
    """Labels may stand above, to the left, in both places or in neither."""
    first, width, population = cells[0], len(cells[-1]), None
    if len(first) == width - 1:  # As R writes a table with row names.
        cells = [first := ["", *first], *cells[1:]]
    if short := [k for k, row in enumerate(cells) if len(row) != len(first)]:
        raise ValueError(
            f"row {short[0] + 1} has {len(cells[short[0]])} cells, and not {len(first)}"
        )
    for k in [k for k, title in enumerate(first) if k and fold(title) in _POPULATION][:1]:
        population = _numbers([[row[k] for row in cells[1:]]])[0]
        cells, width = [row[:k] + row[k + 1 :] for row in cells], width - 1
    above = len(cells) == width + 1 or (len(cells) == width and not _is_number(first[0]))
    above = above or not any(map(_is_number, cells[0]))
    beside = width == len(cells) - above + 1 or not _is_number(cells[-1][0])
    rows = _square([row[beside:] for row in cells[above:]])
    across = _telling(cells[0][beside:]) if above else None
    down = _telling([row[0] for row in cells[above:]]) if beside else None
    if across and down:
        rows = rows[:, _order(across, down)]
    return _Matrix(rows, down or across, population)


def _telling(labels: list[str]) -> list[str] | None:
    """None for V1, V2 and so on, which programs give to a table that has no labels."""
    numbered = [re.fullmatch(r"[VX](\d+)", label) for label in labels]
    counted = [found and int(found[1]) for found in numbered] == [*range(1, len(labels) + 1)]
    return None if counted else labels


def _order(across: list[str], down: list[str]) -> list[int]:
    """Which column is each row's."""
    prefix = re.match(r"[^\W\d_]+[_. ]", across[0])
    for labels in (across, [label.removeprefix(prefix[0] if prefix else "") for label in across]):
        found = [same_label(label, labels) for label in down]
        if None not in found and len(set(found)) == len(down):
            return [labels.index(label or "") for label in found]
        starts = [[low for low, _ in bands_of(own).values()] for own in (labels, down)]
        if sorted(starts[0]) == sorted(starts[1]) and len(set(starts[0])) == len(down):
            return [starts[0].index(low) for low in starts[1]]
    if _by_position(across) or _by_position(down):
        return list(range(len(down)))
    raise ValueError(f"its rows, {listing(down, 4)}, are not its columns, {listing(across, 4)}")


def _by_position(labels: Sequence[str]) -> bool:
    return any(list(labels) == [str(k + first) for k in range(len(labels))] for first in (0, 1))


def _square(rows: Sequence[Sequence[Any]]) -> Floats:
    if not rows or any(len(row) != len(rows) for row in rows):
        widths = " or ".join(map(str, sorted({len(row) for row in rows}))) or "no"
        raise ValueError(f"it has {len(rows)} rows of {widths} numbers, and must be square")
    return _numbers(rows)


def _numbers(rows: Sequence[Sequence[Any]]) -> Floats:
    for k, row in enumerate(rows, 1):
        for cell in row:
            if not (_is_number(cell) and 0 <= float(cell) < math.inf):
                place = f" in row {k}" * (len(rows) > 1)
                raise ValueError(f"{shown(cell)}{place} is not a number of 0 or more")
    return np.array(rows, dtype=float)


def _is_number(cell: Any) -> bool:
    try:
        return not isinstance(cell, bool) and "_" not in str(cell) and not math.isnan(float(cell))
    except (TypeError, ValueError):
        return False


def _members(labels: list[str] | None, count: int, names: Sequence[str], what: str) -> Floats:
    """(groups, `count`): 1 where a row of the table is part of a group."""
    found = [same_label(label, names) for label in labels or ()]
    if set(found) == set(names) and count == len(names):
        return np.array([[float(name == own) for own in found] for name in names])
    if labels is None or (_by_position(labels) and count == len(names)):
        if count != len(names):
            raise ValueError(
                f"it is for {count} groups, and names has {len(names)}. For finer bands to be "
                f"merged, the {what} needs their ages as labels"
            )
        return np.eye(count)
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"it has {shown(twice[0])} twice")
    bands, groups = bands_of(labels), bands_of(names)
    if len(bands) < count or len(groups) < len(names):
        raise ValueError(f"it is for {listing(labels, 6)}, and names has {listing(names, 6)}")
    for own in (bands, groups):  # The oldest stands for everyone above it too.
        last = max(own, key=own.__getitem__)
        own[last] = own[last][0], math.inf
    parts = {name: tiling(groups[name], bands) for name in names}
    if wrong := [name for name in names if parts[name] is None]:
        raise ValueError(
            f"the group {shown(wrong[0])} is not made of whole bands of the {what}, which has "
            f"{listing(labels, 20)}. Choose groups that begin where those do"
        )
    members = np.array([[float(x in (parts[name] or ())) for x in labels] for name in names])
    if wrong := [x for x, n in zip(labels, members.sum(axis=0), strict=True) if n != 1]:
        raise ValueError(f"its band {shown(wrong[0])} must be in exactly one of the groups")
    return members


def _sizes(
    matrix: _Matrix,
    given: tuple[list[str] | None, Floats] | None,
    members: Floats,
    names: Sequence[str],
) -> Floats:
    """The people in each of a matrix's own bands."""
    count = len(matrix.rows)
    if given and count == len(names):
        return members.T @ _members(given[0], len(given[1]), names, "population") @ given[1]
    if given and matrix.labels and len(given[1]) >= count:
        return _members(given[0], len(given[1]), matrix.labels, "population") @ given[1]
    if matrix.population is not None and matrix.population.all():
        return matrix.population
    raise ValueError(
        f"it needs the people in each of its {count} bands. Give those as groups.population, or "
        "in a column of the matrix named population"
    )


def _reciprocity(rows: Floats, sizes: Floats, key: str) -> list[str]:
    """All of group i's contacts with j are also j's with i, so Nᵢ Cᵢⱼ should be near Nⱼ Cⱼᵢ."""

    def unreturned(matrix: Floats) -> float:
        totals = sizes[:, None] * matrix * (1 - np.eye(len(sizes)))
        return float(np.abs(totals - totals.T).sum() / (2 * totals.sum() or 1))

    own, turned = unreturned(rows), unreturned(rows.T)
    if own < _NEAR or (own < _FAR and turned > own / 2):
        return []
    way = f"Transposed it is off by {turned:.0%}, so it is probably the wrong way round: row"
    way = way if turned < own / 2 else "Check that it is not transposed, and its populations: row"
    return [
        f"The matrix {key} is far from reciprocal: the contacts of one group with another differ "
        f"from those in return by {own:.0%} of their sum. {way} i must be the daily contacts of "
        "one person of group i."
    ]
