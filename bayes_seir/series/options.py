"""The choices that settle how a file is read."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from bayes_seir.series.bands import bands_of
from bayes_seir.series.text import fold, tidy

DOWNLOADS = ("jhu", "efimov-april", "efimov-june")
_SERIES = ("confirmed", "deaths", "recovered")
ROLES = (
    *("date", "region", "province", "district", *_SERIES, "population"),
    *("as_of", "series", "value", "year", "month", "group"),
)
_MARKS = {"comma": ",", "point": ".", "dot": ".", "semicolon": ";", "tab": "\t", "\\t": "\t"}


def column_options(
    columns: Mapping[str, str], observe: Iterable[str], is_models: Callable[[str], bool]
) -> dict[str, Any]:
    """The options for `--column`, whose keys are roles, or else names that a model reads."""
    renamed = {
        n: title for n, title in columns.items() if n.casefold() not in ROLES and is_models(n)
    }
    roles = {role: title for role, title in columns.items() if role not in renamed}
    return {
        "columns": roles,
        "renamed": renamed,
        "observe": (*dict.fromkeys([*observe, *renamed]),),
    }


class ReadOptions(BaseModel):
    """Each is worked out from the file if left unset; a file that leaves it open is refused.

    Attributes:
        columns: The column that holds each role, as `{"confirmed": "totale_casi"}`. The name
            `none` leaves a role without a column.
        date_order: The order of day, month and year in dates written with numbers.
        counts: Whether the numbers are running totals or new counts since the previous row, or
            each row is one case.
        daily: The series that are new counts, in a table whose others are running totals.
        holes: Whether a new count that is missing is unknown, covered by the next report, or 0.
        weeks: Numbered weeks are ISO's, to Sunday, or MMWR's, to Saturday. With `start`, each
            date is the first day of the week that it counts.
        year: The year of the earliest date, if dates have none.
        first_day: The date of the lowest number, if days or weeks are numbered from an outbreak's
            start.
        encoding: A text encoding that Python knows, such as `cp1251`.
        separator: The character between cells, or `comma`, `semicolon` or `tab`.
        decimal: The decimal mark. The other of point and comma then groups thousands.
        sheet: The worksheet of an xlsx file, or the file in a zip archive.
        where: Keep only the rows that have one of these values in each of these columns.
        observe: Further columns that a model needs, to be read into `Counts.columns`. With any,
            the table need not have confirmed cases.
        renamed: The column that holds one of those, if it has another name in the table.
        grouped: Those that may instead have a column for each group, as `cases_0-19`. With any,
            the table need not have the column that is named for the role `group`.
        duplicates: What to do with different rows for one date and region.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    columns: dict[str, str] = {}
    date_order: Literal["ymd", "dmy", "mdy", "ydm"] | None = None
    counts: Literal["cumulative", "daily", "rows"] | None = None
    daily: tuple[str, ...] = ()
    holes: Literal["unknown", "covered", "zero"] | None = None
    weeks: Literal["iso", "mmwr", "start"] | None = None
    year: Annotated[int, Field(ge=1800, le=2200)] | None = None
    first_day: Annotated[date, Field(ge=date(1800, 1, 1), le=date(2200, 1, 1))] | None = None
    encoding: str | None = None
    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    duplicates: Literal["first", "last", "sum"] | None = None
    where: dict[str, tuple[str, ...]] = {}
    observe: tuple[str, ...] = ()
    renamed: dict[str, str] = {}
    grouped: tuple[str, ...] = ()

    def needs(self, series: str) -> bool:
        """Whether a fault in this series must be refused, where a spare column's is passed over."""
        if series.partition("[")[0] in (*_SERIES, *self.observe) or series in self.observe:
            return True
        own = any(fold(series).startswith(fold(name)) for name in self.grouped)
        return own or bool(self.grouped and bands_of([series]))

    @property
    def observed_titles(self) -> list[str]:
        """What the table calls each of `observe`."""
        return [self.renamed.get(name, name) for name in self.observe]

    @field_validator("columns")
    @classmethod
    def _known_roles(cls, columns: dict[str, str]) -> dict[str, str]:
        for role in columns:
            if role.casefold() not in ROLES:
                raise ValueError(
                    f"{role!r} is not a role; use one of {', '.join(ROLES)}, or a name that the "
                    "model file reads"
                )
        return {role.casefold(): name for role, name in columns.items()}

    @field_validator("daily", "observe", "grouped", mode="before")
    @classmethod
    def _listed_names(cls, names: Any) -> Any:
        return [name.strip() for name in names.split(",")] if isinstance(names, str) else names

    @field_validator("daily")
    @classmethod
    def _known_series(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not {name.casefold() for name in names} <= set(_SERIES):
            raise ValueError(f"name some of {', '.join(_SERIES)}, with commas between them")
        return tuple(name.casefold() for name in names)

    @field_validator("where", mode="before")
    @classmethod
    def _listed_values(cls, where: Any) -> Any:
        if not isinstance(where, Mapping):
            raise ValueError("give columns with their values, as --where sex=female")
        return {
            column: tuple(map(tidy, values if isinstance(values, list | tuple | set) else [values]))
            for column, values in where.items()
        }

    @field_validator("separator", "decimal", mode="before")
    @classmethod
    def _named_marks(cls, mark: Any) -> Any:
        return _MARKS.get(mark.casefold(), mark) if isinstance(mark, str) else mark

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except (LookupError, UnicodeError):
            raise ValueError("not a known text encoding; try utf-8 or cp1252") from None
        return encoding and codecs.lookup(encoding).name
