"""A source made of tables: its regions, and the other things that `--region` can mean."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property, partial

import numpy as np

from bayes_seir.arrays import Mask
from bayes_seir.errors import InputError
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.series.names import (
    PLACES,
    is_code,
    mentions_place,
    role_of,
    series_named,
    split_place,
)
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers.dimensions import Place, Table, name_places, read_table
from bayes_seir.series.readers.grid import Column, Grid, distinct
from bayes_seir.series.readers.header import choose_series, named
from bayes_seir.series.readers.layouts import Contents, read_contents
from bayes_seir.series.readers.region import Reader
from bayes_seir.series.source import Found, Source, amended
from bayes_seir.series.text import fold, listing, matching, shown, tidy

_MOST_IN_A_COUNTRY = 60


@dataclass(frozen=True, eq=False)
class Tables:
    """Grids that hold different series of the same places.

    Attributes:
        grids: Each with the series that it counts, if that is known from elsewhere.
        stem: The region's name, if the grids have none.
    """

    grids: Mapping[Grid, str | None]
    options: ReadOptions
    label: str
    stem: str = "data"
    populations: Mapping[Place, int] = field(default_factory=dict)
    notes: Sequence[str] = ()
    _variants: dict[tuple[tuple[str, str], ...], Source] = field(default_factory=dict, init=False)

    def source(self) -> Source:
        if self._has_only_column_regions():
            own = {name: partial(self._read_columns, name) for name in self._column_regions}
            return Source(self.label, list(own), own, find=self._find)
        reader = self._reader
        reader.counting()
        readers = {name: partial(reader.read, name, place) for place, name in self._names.items()}
        if self._anonymous:
            labels = [c.values for c in self._dimensions().values() if len(c.values) > 1]
            places: list[Collection[str]] = [*labels, self._names.values(), self._column_regions]
            # A file that is named after one of its places still stands for all of its rows.
            parted = any(
                len(names) > 1 and matching(self.stem, map(tidy, names)) for names in places
            )
            whole = f"{self.stem} (all rows)" if parted else self.stem
            readers = {whole: partial(reader.read, whole, ())} | readers
            mixed = bool(self._paths or labels)
            return Source(self.label, [whole], readers, True, self._find, mixed=mixed)
        depth = self._contents[0].table.places.listed
        leaves = {path[:depth] for path in self._paths}
        regions = [name for place, name in self._names.items() if place in leaves]
        return Source(self.label, regions, readers, find=self._find, whole=self._whole(regions))

    def _whole(self, regions: Sequence[str]) -> str:
        """How to add up a country's regions. The world's countries come with too many subtotals."""
        layout = self._contents[0].table.layout
        if layout.days or not 1 < len(regions) <= _MOST_IN_A_COUNTRY:
            return ""
        unplaced = " ".join(f"--column {role}=none" for role in PLACES if role in layout.found)
        return f" For the sum of them all, give {unplaced} --set duplicates=sum."

    @cached_property
    def _contents(self) -> list[Contents]:
        contents = [
            read_contents(read_table(grid, self.options), self.options, series)
            for grid, series in self.grids.items()
        ]
        series = [name for each in contents for name in each.series]
        if len(set(series)) < len(series):
            raise several_sheets(self.label, [grid.sheet.name for grid in self.grids])
        return contents

    @cached_property
    def _reader(self) -> Reader:
        unnamed = [] if self._anonymous else [_unnamed(each.table) for each in self._contents]
        notes = [*filter(None, unnamed), *self.notes]
        return Reader(self._contents, self.options, self.label, self.populations, notes)

    @cached_property
    def _paths(self) -> list[Place]:
        return [path for each in self._contents for path in each.table.places.paths.values if path]

    @cached_property
    def _names(self) -> dict[Place, str]:
        places = [each.table.places for each in reversed(self._contents)]
        return name_places(self._paths, {k: v for p in places for k, v in p.spellings.items()})

    @property
    def _anonymous(self) -> bool:
        adding = self.options.duplicates == "sum" or self.options.counts == "rows"
        return not self._paths or (adding and all(c.table.places.local for c in self._contents))

    def _find(self, name: str) -> Found | None:
        """A name that is not one of the readers'."""
        found = self._by_path(name) or self._by_label(name) or self._by_column(name)
        if found is None and self._anonymous and name != self.stem:
            # As a mere label, a mistyped name would be given to the counts of all.
            known = [tidy(v) for cells in self._dimensions().values() for v in cells.values]
            columns = [t for t in self._contents[0].further if not role_of(t)[0] and t != name]
            if near := get_close_matches(name, [*known, *self._names.values(), *columns], 3, 0.8):
                raise InputError(
                    f"{self.label} has no region {name!r}. Did you mean {listing(near)}?"
                )
        return found

    def _by_path(self, name: str) -> Found | None:
        """`Ash, Northmark` where `Ash` would do, `1` for `01`, or a name that several share."""
        forms = {fold(name).lstrip("0"), fold(name)}
        places = [
            place
            for place in self._names
            for start in range(len(place))
            if fold("".join(reversed(place[start:]))).lstrip("0") in forms - {""}
        ]
        if len(places) > 1:
            raise InputError(
                f"{self.label}: {name!r} is ambiguous. Give --region with one of "
                f"{listing([self._names[place] for place in places], 6)}."
            )
        return self._found(places[0]) if places else None

    def _by_label(self, name: str) -> Found | None:
        """A place's code, or a value in a column that was not known to hold places."""
        contents, hits = self._contents[0], {}
        for title, cells in self._dimensions().items():
            texts = cells.map(tidy)
            if values := matching(name, texts.values):
                hits[title] = values[0], texts.where(set(values).__contains__), texts.where(bool)
        # M is Madrid before it is male, and 01 is a code before it is the number 1.
        ranks = {t: (mentions_place(t), fold(hit[0]) == fold(name)) for t, hit in hits.items()}
        hits = {title: hit for title, hit in hits.items() if ranks[title] == max(ranks.values())}
        paths = contents.table.places.paths
        for _, rows, filled in hits.values():
            place = _common(paths.take(rows).values)
            while len(place) > 1 and rows[_inside(paths, place[:-1])].all():
                place = place[:-1]
            if place and not (filled & ~rows)[_inside(paths, place)].any():
                return self._found(place)
        if not hits:
            return None
        (title, (value, rows, _)), *others = hits.items()
        if rivals := [other for other, hit in others if (hit[1] != rows).any()]:
            raise InputError(
                f"{self.label} has {name!r} in the columns {listing([title, *rivals])}. Name the "
                "one that holds regions with --column region=NAME."
            )
        if self.options.columns.get("region") == title:
            return None
        note = f"Column {shown(title)} was read as region."
        source = self._variant({"region": title}, note)
        return source.spelled(value), partial(source.get, value)

    def _by_column(self, name: str) -> Found | None:
        if len(self.grids) > 1 or self._paths:
            return None
        if {*SERIES} & {*self.options.columns}:
            self._check_not_elsewhere(name)
            return None
        for place in self._column_regions:
            if fold(place) == fold(name):
                return place, partial(self._read_columns, place)
        titles = list(self._contents[0].further)
        if name == self.stem or not (found := named(name, titles)):
            return None
        title, series = titles[found[0]], series_named(self.stem) or "confirmed"
        return title, partial(self._read_columns, title, {series: title})

    def _check_not_elsewhere(self, name: str) -> None:
        """Refuse to give one column's counts the name of a region that has another."""
        regions = {fold(place): [*own.values()] for place, own in self._column_regions.items()}
        own = regions.get(fold(name)) or [self._titles[i] for i in named(name, self._titles)]
        if own and not any(named(title, own) for title in self.options.columns.values()):
            raise InputError(
                f"{self.label} has the counts of {name!r} in {listing(own)}, but --column names "
                "others. Leave out either --column or --region."
            )

    def _read_columns(self, name: str, roles: dict[str, str] | None = None) -> Counts:
        roles = roles or self._roles_among(self._column_regions[name])
        read = ", ".join(f"{shown(title)} as {role}" for role, title in roles.items())
        # Other columns are other regions', but rows that name a series are this one's too.
        labels = self._dimensions().values() if len(roles) == 1 and name in self._titles else ()
        stacked = {role_of(tidy(value))[0] for cells in labels for value in cells.values[:200]}
        columns = {role: "none" for role in (*SERIES, "population") if role not in stacked} | roles
        source = self._variant(columns, f"{name} has columns of its own: read {read}.")
        counts = source.readers[source.names[0]]()
        return amended(
            counts, region=name, columns=counts.columns if self.options.observe else None
        )

    @cached_property
    def _titles(self) -> list[str]:
        return [tidy(cell) for grid in self.grids for cell in grid.header]

    @cached_property
    def _column_regions(self) -> dict[str, dict[str, str]]:
        """For each place that a header names beside a series, its columns by what they count."""
        spelled: dict[str, str] = {}
        regions: dict[str, dict[str, str]] = {}
        for title in self._titles:
            if split := split_place(title):
                what, where = split
                regions.setdefault(spelled.setdefault(fold(where), where), {})[what] = title
        return {
            place: columns
            for place, columns in regions.items()
            if any(role_of(what)[0] in SERIES for what in columns)
        }

    def _has_only_column_regions(self) -> bool:
        """Whether such regions are all that a table has, with no counts of a whole beside them."""
        options = self.options
        if options.observe or options.counts == "rows" or {*SERIES} & {*options.columns}:
            return False
        roles = {role_of(title)[0] for title in self._titles}
        return not roles & {"confirmed", "region", "province"} and len(self._column_regions) > 1

    def _roles_among(self, columns: dict[str, str]) -> dict[str, str]:
        """The column for each role, among one region's."""
        counted = list(columns)
        chosen = choose_series(counted, self.options, self.label)[0]
        roles = {role: columns[counted[i]] for role, i in chosen.items()}
        people = [title for what, title in columns.items() if role_of(what)[0] == "population"]
        return roles | ({"population": people[0]} if people else {})

    def _variant(self, columns: dict[str, str], note: str) -> Source:
        """The same grids, read with other roles."""
        if (key := tuple(columns.items())) not in self._variants:
            options = self.options.model_copy(update={"columns": self.options.columns | columns})
            self._variants[key] = replace(self, options=options, notes=[*self.notes, note]).source()
        return self._variants[key]

    def _dimensions(self) -> dict[str, Column]:
        """The labels that could name places: text, codes, or numbers that recur on every day."""
        contents = self._contents[0]
        each_day = len(contents.table.rows) / distinct(contents.table.days)
        return {
            title: cells
            for title, cells in contents.labels.items()
            if not cells.numeric or is_code(title) or 1 < len(cells.values) <= np.ceil(each_day)
        }

    def _found(self, place: Place) -> Found:
        return self._names[place], partial(self._reader.read, self._names[place], place)


def several_sheets(label: str, names: Sequence[str]) -> InputError:
    return InputError(
        f"{label} has counts on the sheets {', '.join(map(repr, names))}. "
        "Choose one with --set sheet=NAME."
    )


def _unnamed(table: Table) -> str | None:
    """A note on the rows that name no region. They are refused if they seem to belong to one."""
    paths = table.places.paths
    nameless = paths.where(lambda path: not path)
    if not nameless.any():
        return None
    where = table.at(nameless.argmax())
    holes = False
    if len(paths.values) == 2 and not table.layout.days:
        own, stray = table.days[~nameless], table.days[nameless]
        holes = bool(((stray > own.min()) & (stray < own.max()) & ~np.isin(stray, own)).all())
    if holes or nameless.mean() > 0.5:
        raise InputError(f"{where} has counts but no region. Fill it in or remove it.")
    return f"Skipped {nameless.sum()} row(s) with no region, the first at {where}."


def _common(paths: Sequence[Place]) -> Place:
    depth = 0
    while all(len(path) > depth and path[depth] == paths[0][depth] for path in paths):
        depth += 1
    return paths[0][:depth]


def _inside(paths: Column, place: Place) -> Mask:
    return paths.where(lambda path: path[: len(place)] == place)
