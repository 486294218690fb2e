"""One region's reported counts."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import NamedTuple

import pandas as pd

SERIES = ("confirmed", "deaths", "recovered")


class RowTally(NamedTuple):
    """What became of a table's rows. Those that were `merged` are among those `used`."""

    used: int
    merged: int
    left_out: int

    def __str__(self) -> str:
        return (
            f"Of {self.used + self.left_out:,} rows, {self.used:,} were used ({self.merged:,} of "
            f"them merged with others) and {self.left_out:,} left out."
        )


@dataclass(frozen=True, eq=False)
class Counts:
    """Cumulative counts for one region, exactly as they were reported.

    Attributes:
        region: The region's name.
        table: One row for every calendar day (a `DatetimeIndex` named `date`), with the float
            columns `confirmed`, `deaths` and `recovered`. A value that is not known is NaN.
        population: Inhabitants, if the source or the caller gave them.
        source: Where the counts came from, in words.
        notes: What the reader assumed or changed, a sentence each.
        truth: For simulated counts only, the noise-free trajectory, laid out as `table`.
        columns: Further numeric columns for a model file to observe, by their own names, on the
            dates of `table`. Nothing is accumulated or filled in.
        incident: The series that were given as new counts. Their first total is the first
            row's own count, whereas any other first total covers all that went before.
        vintages: If the table has an `as_of` column, the counts as they stood on each of those
            days, oldest first. These counts are then the newest.
        peers: The confirmed totals of the source's other regions, a column for each, if they
            were attached for a model that learns from them.
        titles: The name that each series had in the table.
        rows: What became of the table's rows.
    """

    region: str
    table: pd.DataFrame = field(repr=False)
    population: int | None = None
    source: str = ""
    notes: tuple[str, ...] = ()
    truth: pd.DataFrame | None = field(default=None, repr=False)
    columns: pd.DataFrame | None = field(default=None, repr=False)
    incident: tuple[str, ...] = field(default=(), repr=False)
    vintages: Mapping[date, Counts] | None = field(default=None, repr=False)
    peers: pd.DataFrame | None = field(default=None, repr=False)
    titles: Mapping[str, str] = field(default_factory=dict, repr=False)
    rows: RowTally | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def simulated(self) -> bool:
        return self.truth is not None

    @property
    def dates(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.table.index)

    @property
    def active(self) -> pd.Series:
        """Confirmed less deaths and recovered, as reported."""
        return active_cases(self.table)

    def between(self, start: date | None = None, end: date | None = None) -> Counts:
        """The days from `start` to `end`, both included, with no vintages to look ahead in."""
        days = slice(start and pd.Timestamp(start), end and pd.Timestamp(end))
        frames = {name: getattr(self, name) for name in ("table", "truth", "columns", "peers")}
        cut = {name: frame.loc[days] for name, frame in frames.items() if frame is not None}
        # Once the first row is cut off, the first total is no longer one row's count.
        earlier = self.table.iloc[: self.dates.searchsorted(days.start) if days.start else 0]
        incident = tuple(series for series in self.incident if earlier[series].isna().all())
        return replace(self, **cut, incident=incident, vintages=None)

    def digest(self) -> str:
        """A SHA-256 of the dates and values, the same however the file was written."""
        values = pd.concat([self.table[list(SERIES)], self.columns], axis=1, sort=True)
        text = values.to_csv(float_format="%.17g", lineterminator="\n")
        digest = hashlib.sha256(text.encode())
        if (peers := self.peers) is not None:  # Too many numbers to write out for every fit.
            digest.update(f"{list(peers.columns)} {[str(day) for day in peers.index[:1]]}".encode())
            digest.update(peers.fillna(-1).to_numpy(float).tobytes())
        return digest.hexdigest()


def active_cases(totals: pd.DataFrame) -> pd.Series:
    """Confirmed less deaths and recovered; NaN where any of them is."""
    return (totals["confirmed"] - totals["deaths"] - totals["recovered"]).rename("active")
