"""Regions that have columns of their own, as `Cases_Guinea` or just `Guinea`."""

from __future__ import annotations

from collections.abc import Sequence

from bayes_seir.series.counts import SERIES
from bayes_seir.series.readers.header import choose_series
from bayes_seir.series.readers.names import role_of, split_place
from bayes_seir.series.readers.options import ReadOptions
from bayes_seir.series.readers.text import fold


def column_regions(titles: Sequence[str]) -> dict[str, dict[str, str]]:
    """For each place that a header names beside a series, its columns by what they count."""
    spelled: dict[str, str] = {}
    regions: dict[str, dict[str, str]] = {}
    for title in titles:
        if split := split_place(title):
            what, where = split
            regions.setdefault(spelled.setdefault(fold(where), where), {})[what] = title
    return {
        place: columns
        for place, columns in regions.items()
        if any(role_of(what)[0] in SERIES for what in columns)
    }


def has_only_those(titles: Sequence[str], options: ReadOptions) -> bool:
    """Whether such regions are all that a table has, with no counts of a whole beside them."""
    if options.observe or options.counts == "rows" or {*SERIES} & {*options.columns}:
        return False
    placed = any(role_of(title)[0] in ("confirmed", "region", "province") for title in titles)
    return not placed and len(column_regions(titles)) > 1


def roles_among(columns: dict[str, str], options: ReadOptions, label: str) -> dict[str, str]:
    """The column for each role, among one region's."""
    counted = list(columns)
    chosen = choose_series(counted, options, label)[0]
    roles = {role: columns[counted[i]] for role, i in chosen.items()}
    people = [title for what, title in columns.items() if role_of(what)[0] == "population"]
    return roles | ({"population": people[0]} if people else {})
