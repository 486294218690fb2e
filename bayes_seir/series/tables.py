"""A source made of tables: its regions, and the other things that `--region` can mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property, partial

import numpy as np

from bayes_seir.errors import InputError
from bayes_seir.series.columned import column_regions, has_only_those, roles_among
from bayes_seir.series.columns import named
from bayes_seir.series.contents import Contents, read_contents
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.series.faults import Mask
from bayes_seir.series.grid import Column, Grid, distinct
from bayes_seir.series.names import is_code, series_named
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.places import Place, name_places
from bayes_seir.series.reading import Reader
from bayes_seir.series.source import Found, Source
from bayes_seir.series.table import Table, read_table
from bayes_seir.series.text import fold, listing, matching, shown, tidy
from bayes_seir.series.vintages import amended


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
        if has_only_those(self._titles, self.options):
            own = {name: partial(self._read_columns, name) for name in column_regions(self._titles)}
            return Source(self.label, list(own), own, find=self._find)
        reader = self._reader
        reader.counting()
        readers = {name: partial(reader.read, name, place) for place, name in self._names.items()}
        if self._anonymous:
            readers = {self.stem: partial(reader.read, self.stem, ())} | readers
            return Source(self.label, [self.stem], readers, True, self._find)
        depth = self._contents[0].table.places.listed
        leaves = {path[:depth] for path in self._paths}
        regions = [name for place, name in self._names.items() if place in leaves]
        return Source(self.label, regions, readers, find=self._find)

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
            known = [tidy(v) for _, cells in self._dimensions().items() for v in cells.values]
            if near := get_close_matches(name, [*known, *self._names.values()], 3, 0.8):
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
        if len(self.grids) > 1 or self._paths or {*SERIES} & {*self.options.columns}:
            return None
        for place in column_regions(self._titles):
            if fold(place) == fold(name):
                return place, partial(self._read_columns, place)
        titles = list(self._contents[0].further)
        if name == self.stem or not (found := named(name, titles)):
            return None
        title, series = titles[found[0]], series_named(self.stem) or "confirmed"
        return title, partial(self._read_columns, title, {series: title})

    def _read_columns(self, name: str, roles: dict[str, str] | None = None) -> Counts:
        roles = roles or roles_among(column_regions(self._titles)[name], self.options, self.label)
        read = ", ".join(f"{shown(title)} as {role}" for role, title in roles.items())
        columns = dict.fromkeys((*SERIES, "population"), "none") | roles
        source = self._variant(columns, f"{name} has columns of its own: read {read}.")
        counts = source.readers[source.names[0]]()
        return amended(
            counts, region=name, columns=counts.columns if self.options.observe else None
        )

    @cached_property
    def _titles(self) -> list[str]:
        return [tidy(cell) for grid in self.grids for cell in grid.header]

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
