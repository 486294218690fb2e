"""Which columns name places, how those nest, and what each place is called."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_seir import limits
from bayes_seir.errors import InputError
from bayes_seir.series.readers.grid import Column, Ints, combined, distinct, joined
from bayes_seir.series.readers.header import Layout
from bayes_seir.series.readers.names import PLACES, role_of
from bayes_seir.series.readers.text import fold, tidy

Place = tuple[str, ...]
"""Names in lower case, from the widest place inwards. The whole table is ()."""

_NAMELESS = re.compile(r"[-–—?.]*|#?n/a|nan|<na>|null|none|undefined", re.IGNORECASE)
_COUNTRY = re.compile(r"country\w*|countries\w*|nation|pays|pais|paese|stato")
_VAGUE = ("entity", "area", "territory", "jurisdiction", "place")


@dataclass(frozen=True, eq=False)
class Places:
    """Where each row of a table belongs.

    Attributes:
        positions: The columns that were read as places, the widest first.
        paths: Each row's `Place`.
        spellings: The usual spelling of each name in `paths`.
        listed: How many names deep the places are that count as the table's regions.
        local: True if they are only districts, which may be added up to an unnamed whole.
    """

    positions: list[int]
    paths: Column
    spellings: dict[str, str]
    listed: int = 1
    local: bool = True

    @cached_property
    def levels(self) -> list[Column]:
        """Each row's name at each depth, or "" if it is not placed so finely."""

        def level(depth: int) -> Column:
            return self.paths.map(lambda p: self.spellings[p[depth]] if depth < len(p) else "")

        return [level(depth) for depth in range(len(self.positions))]


@dataclass(frozen=True, eq=False)
class _Level:
    position: int
    title: str
    role: str
    written: Column

    @cached_property
    def names(self) -> Column:
        return self.written.map(str.casefold)


def find_places(
    layout: Layout, columns: Mapping[int, Column], when: Ints, chosen: bool, label: str
) -> Places:
    """`when` is equal for rows of one time. `chosen` says that the user named the region column.

    The best region and province columns are places by their names. Any other is one only if it
    tells apart rows that would otherwise clash.
    """
    levels: list[_Level] = []
    candidates = [
        level for role in PLACES for level in _candidates(layout, columns, when, role, chosen)
    ]
    for level in candidates:
        names, known = level.names, [other.names.codes for other in levels]
        if not any(names.values):
            continue
        leading = level.role != "district" and all(level.role != o.role for o in levels)
        if distinct(when, *known, names.codes) > distinct(when, *known):
            if not leading and fold(level.title) in _VAGUE:
                continue
        elif not leading or (levels and _within(names, combined(*known)) < 1):
            continue
        above = [i for i, other in enumerate(levels) if _is_wider(level, other)]
        levels.insert(above[0] if above else len(levels), level)
    if not levels:
        return Places([], Column(np.zeros(len(when), np.int32), [()]), {})

    wide = [level.names.codes for level in levels if level.role != "district"]
    check_regions(distinct(*wide) if wide else 0, label)
    uses: Counter[str] = Counter()
    for level in levels:
        uses.update(dict(zip(level.written.values, np.bincount(level.written.codes), strict=True)))
    return Places(
        [level.position for level in levels],
        joined(*(level.names for level in levels)).map(lambda path: tuple(filter(None, path))),
        {name.casefold(): name for name, _ in reversed(uses.most_common())},
        levels.index(candidates[0]) + 1 if chosen and candidates[0] in levels else 1,
        local=not wide,
    )


def check_regions(regions: int, label: str) -> None:
    if regions > limits.MAX_REGIONS:
        raise InputError(
            f"{label} has more than the limit of {limits.MAX_REGIONS:,} regions. "
            "Keep only those that you need."
        )


def name_places(paths: Iterable[Place], spellings: Mapping[str, str]) -> dict[Place, str]:
    """The shortest name that means only that place: `Ash`, or else `Ash, Northmark`.

    Of two places with one name, the wider keeps it.
    """
    by_depth: dict[int, dict[Place, None]] = defaultdict(dict)
    for path in paths:
        for depth in range(1, len(path) + 1):
            by_depth[depth][path[:depth]] = None
    names: dict[Place, str] = {}
    for depth, places in sorted(by_depth.items()):
        taken = {name.casefold() for name in names.values()}
        uses = Counter(place[start:] for place in places for start in range(depth))
        for place in places:
            for start in reversed(range(depth)):
                names[place] = ", ".join(spellings[name] for name in reversed(place[start:]))
                if uses[place[start:]] == 1 and names[place].casefold() not in taken:
                    break
    return names


def _candidates(
    layout: Layout, columns: Mapping[int, Column], when: Ints, role: str, chosen: bool
) -> list[_Level]:
    """A role's columns, with `location_name` before a `location` that holds codes."""
    levels = [
        _Level(i, layout.names[i], role, _unified(_names(columns[i]), when))
        for i in layout.found.get(role, [])
    ]
    if len(levels) > 1 and not (chosen and role == "region"):
        first = levels[0]
        if all(re.fullmatch(r"[A-Z]{0,3}|\S*\d\S*", name) for name in first.written.values):
            levels.sort(key=lambda level: fold(level.title) != fold(first.title) + "name")
    return levels


def _names(cells: Column) -> Column:
    names = cells.map(tidy)
    # Among codes of two letters, NA is Namibia or Naples.
    coded = sum(len(name) == 2 for name in names.values) > max(1, len(names.values) / 2)
    return names.map(lambda n: "" if _NAMELESS.fullmatch(n) or (n == "NA" and not coded) else n)


def _unified(names: Column, when: Ints) -> Column:
    """`Reunion` as `Réunion`, if it is a rare spelling or the two never meet."""
    sizes = np.bincount(names.codes)
    usual: dict[str, int] = {}
    spelled = {}
    for code in np.argsort(-sizes, kind="stable").tolist():
        name = names.values[code]
        first = usual.setdefault(name if re.search(r"\d", name) else fold(name) or name, code)
        if first != code and (
            sizes[code] <= sizes[first] / 10
            or not np.isin(when[names.codes == code], when[names.codes == first]).any()
        ):
            spelled[name] = names.values[first]
    return names.map(lambda name: spelled.get(name, name))


def _within(inner: Column, outer: Ints) -> float:
    """The share of the names in `inner` that go with only one code of `outer`."""
    firsts = np.unique(combined(inner.codes, outer), return_index=True)[1]
    homes = np.bincount(inner.codes[firsts])[[bool(name) for name in inner.values]]
    return float((homes == 1).mean())


def _is_wider(new: _Level, old: _Level) -> bool:
    fewer = len(new.names.values) < len(old.names.values)
    if "" in new.names.values or (not fewer and _within(new.names, old.names.codes) == 1):
        return False
    depths = _depth(new.title), _depth(old.title)
    if depths[0] is None or depths[1] is None:
        return fewer and (depths[0] == -1 or _within(old.names, new.names.codes) >= 0.5)
    return fewer if depths[0] == depths[1] else depths[0] < depths[1]


def _depth(title: str) -> int | None:
    role = role_of(title)[0]
    return -1 if _COUNTRY.fullmatch(fold(title)) else PLACES.index(role) if role in PLACES else None
