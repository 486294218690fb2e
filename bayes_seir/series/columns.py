"""Which row is the header, and which column holds what."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.series.counts import SERIES
from bayes_seir.series.dates import looks_like_date
from bayes_seir.series.numbers import is_number
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.text import fold, shown, tidy, unaccented

# Folded names, the preferred first. "Infected" and "positivi" are left out on purpose: as often
# as not they mean active cases.
_SYNONYMS = {
    "date": "date datereported reportdate reportingdate dateofreport daterep observationdate "
    "datum meldedatum fecha data jour weekending weekenddate weekend datetime timestamp "
    "day dia time week",
    "region": "region countryregion country countryname countriesandterritories location "
    "locationname entity regionname areaname area nation pays pais land paese stato territory "
    "jurisdiction place",
    "province": "provincestate province state provincename statename denominazioneregione "
    "bundesland",
    "confirmed": "confirmed cases case confirmedcases casesconfirmed positive positives "
    "positivecases infections casi cas casconfirmes confirmes casos confirmados casosconfirmados "
    "falle faelle",
    "deaths": "deaths death dead died deceased fatalities confirmeddeaths deceduti decessi morti "
    "deces fallecidos muertes defunciones obitos mortes todesfalle todesfaelle tote verstorbene",
    "recovered": "recovered recoveries recovery recoveredcases cured healed dimessiguariti "
    "guariti gueris recuperados genesen genesene",
    "population": "population pop inhabitants popdata2019 popdata2020 popolazione poblacion "
    "einwohner",
    "as_of": "asof",
    "series": "series type casetype variable indicator metric",
}
_KNOWN = {
    name: (role, rank)
    for role, names in _SYNONYMS.items()
    for rank, name in enumerate(names.split())
}
_NAMED_WITHIN = 300
_TOTAL = re.compile(r"tot(al[ei]?)?|cum(ul\w*)?|gesamt|acumulados?")
_NEW = re.compile(r"new|daily|weekly|incident|increase|nuovi|nouveaux|nuevos|novos|neue")
_FILLER = re.compile(r"covid|19|number|num|no|n|of|reported|counts?|people|persons|to|date")


@dataclass(frozen=True)
class Layout:
    """A header's meaning.

    Attributes:
        names: The header's cells.
        roles: The position of each role's column.
        days: For a wide table, the positions of the dates. Empty for a long one.
    """

    names: list[str]
    roles: dict[str, int]
    days: list[int]
    notes: list[str]


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", unaccented(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)))


def declared_counting(name: str) -> str | None:
    """`daily` or `cumulative`, if a column's name says which it is."""
    for counting, marker in (("daily", _NEW), ("cumulative", _TOTAL)):
        if any(map(marker.fullmatch, words(name))):
            return counting
    return None


@lru_cache(maxsize=4096)
def role_of(name: str) -> tuple[str, int] | None:
    """The role that a column's name suggests, and its rank among that role's synonyms."""
    known = _KNOWN.get(fold(re.sub(r"[(\[].*[)\]]\s*$", "", name)))
    # After a count, a bracket may hold a unit, but also "per 100,000" or "7-day mean".
    if known and known[0] not in SERIES:
        return known
    core = [w for w in words(name) if not any(p.fullmatch(w) for p in (_TOTAL, _NEW, _FILLER))]
    known = _KNOWN.get("".join(core))
    return known if known and known[0] in (*SERIES, "population") else None


def find_header(rows: Sequence[Sequence[Any]], options: ReadOptions) -> int | None:
    """The first row that names a date and a confirmed column, or else heads a wide table."""
    wide, indexed = [], []
    for index, cells in enumerate(rows):
        found = _candidates(cells[:_NAMED_WITHIN], options)
        blank_corner = found.get("date") == [0] and not tidy(cells[0])
        if found.get("date") and found.get("confirmed"):
            if not blank_corner:
                return index
            indexed.append(index)  # Or a row of group names, above the real header.
        elif "region" in found or "province" in found or blank_corner:
            days = _day_columns(cells[:_NAMED_WITHIN])
            # Without a named column, a row of five-digit counts would pass for serial dates.
            if "region" not in found and "province" not in found:
                days = [i for i in days if not is_number(cells[i])]
            if len(days) > 100:
                return index
            wide += [(-len(days), index)] if len(days) > 1 else []
    return indexed[0] if indexed else min(wide)[1] if wide else _further(rows, options)


def _further(rows: Sequence[Sequence[Any]], options: ReadOptions) -> int | None:
    for index, cells in enumerate(rows[:-1]):
        found = _candidates(cells[:_NAMED_WITHIN], options)
        counted = {*found, *options.columns} & set(SERIES)
        if "date" in found and len(cells) > 1 and (options.observe or not counted):
            return index
    return None


def no_header(rows: Sequence[Sequence[Any]], options: ReadOptions, label: str) -> InputError:
    """Why `find_header` found none."""
    if not any(tidy(cell) for cells in rows for cell in cells):
        return InputError(f"{label} is empty.")

    def promise(cells: Sequence[Any]) -> tuple[int, int]:
        return len(_candidates(cells[:_NAMED_WITHIN], options)), sum(
            bool(tidy(cell)) for cell in cells
        )

    cells = max((cells for cells in rows if any(map(tidy, cells))), key=promise)
    names = [tidy(cell) for cell in cells]
    found = _candidates(cells, options)
    _check_named(found, names, options, label)
    role = "confirmed" if found.get("date") else "date"
    return InputError(
        f"{label} has no {role} column that can be recognised among {_listing(names)}. "
        f"Name it with --column {role}=NAME."
    )


def read_header(cells: Sequence[Any], options: ReadOptions, label: str) -> Layout:
    """The meaning of the row that `find_header` chose."""
    names = [tidy(cell) for cell in cells]
    found = _candidates(cells[:_NAMED_WITHIN], options)
    _check_named(found, names, options, label)
    days = [] if found.get("date") and found.get("confirmed") else _day_columns(cells)
    days = days if len(days) > 1 else []
    if days:
        # Whatever stands between two dates has to be one, or a day would be lost unnoticed.
        days = [i for i in range(days[0], days[-1] + 1) if names[i]]
        found = {role: found[role] for role in found if role not in ("date", *SERIES)}
        if "region" not in found and "province" not in found:
            found["region"] = [0]
    else:
        found.pop("series", None)
    if "region" not in found and "province" in found:
        found["region"] = found.pop("province")

    notes = []
    for role, (best, *others) in found.items():
        if others and _preference(names[best], options) == _preference(names[others[0]], options):
            raise InputError(
                f"{label} has two columns for {role}, {shown(names[best])} and "
                f"{shown(names[others[0]])}. Rename one, or choose with --column {role}=NAME."
            )
        if others or (role in SERIES and fold(names[best]) != role and role not in options.columns):
            rivals = f", not {_listing([names[i] for i in others])}" if others else ""
            notes.append(f"Column {shown(names[best])} was read as {role}{rivals}.")
    roles = {role: positions[0] for role, positions in found.items()}
    unused = [name for i, name in enumerate(names) if name and i not in roles.values()]
    for series in SERIES if unused and "confirmed" in roles else ():
        if series not in roles and series not in options.columns:
            notes.append(
                f"No column was read as {series}. If it is among {_listing(unused)}, "
                f"give --column {series}=NAME."
            )
    return Layout(names, roles, days, notes)


def _candidates(cells: Sequence[Any], options: ReadOptions) -> dict[str, list[int]]:
    """For each role, the columns that could hold it, the best first."""
    names = {i: tidy(c) for i, c in enumerate(cells) if not isinstance(c, str) or not c.isdigit()}
    found: dict[str, list[int]] = {}
    for role, wanted in options.columns.items():
        exact = [i for i, name in names.items() if name == wanted]
        if matches := exact or [i for i, name in names.items() if fold(name) == fold(wanted) != ""]:
            found[role] = matches
    named = {i for positions in found.values() for i in positions}
    for i, name in names.items():
        role, _ = role_of(name) or ("", 0)
        if role and role not in options.columns and i not in named:
            found.setdefault(role, []).append(i)
    if "date" not in found and "date" not in options.columns and names.get(0) == "":
        found["date"] = [0]  # An index, as pandas and R write it.
    return {
        role: sorted(positions, key=lambda i: _preference(names[i], options))
        for role, positions in found.items()
    }


def _preference(name: str, options: ReadOptions) -> tuple[int, int]:
    """Totals come before plain names and those before new counts, unless daily is asked for."""
    role, rank = role_of(name) or ("", 0)
    order = ["cumulative", None, "daily"].index(declared_counting(name))
    return -order if options.counts == "daily" else order, min(rank, 1) if role in SERIES else rank


def _day_columns(cells: Sequence[Any]) -> list[int]:
    return [i for i, cell in enumerate(cells) if looks_like_date(cell)]


def _check_named(
    found: dict[str, list[int]], names: list[str], options: ReadOptions, label: str
) -> None:
    for role, wanted in options.columns.items():
        if role not in found and wanted.casefold() != "none":
            hint = did_you_mean(wanted, names) or f" It has {_listing(names)}."
            raise InputError(f"{label} has no column {wanted!r} for --column {role}.{hint}")


def _listing(names: list[str]) -> str:
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(shown, names[:12])) + more
