"""One region's reported counts."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_seir.arrays import Floats
from bayes_seir.series.holes import Ints, Spans, spans

SERIES = ("confirmed", "deaths", "recovered")

_EPOCH = date(1970, 1, 1).toordinal()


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


@dataclass(frozen=True, eq=False, init=False)
class Counts:
    """One region's reports, exactly as they were published.

    The readers give `reports` and `dates`. A caller may give a `table` and `columns` instead, laid
    out as the views of those names.

    Attributes:
        region: The region's name.
        reports: `series, first, last, value, least`, by series and day. Each value has the days
            that it covers if it is a new count, both included; a total or a level is that of the
            `last`. A hole has the value NaN, and `least` is as much of it as is known.
        dates: Every calendar day from the first to the last.
        population: Inhabitants, if the source or the caller gave them.
        source: Where the counts came from, in words.
        notes: What the reader assumed or changed, a sentence each.
        truth: For simulated counts only, the noise-free trajectory, laid out as `table`.
        incident: Those of cases, deaths and recoveries that are new counts, and not totals.
            One group's are named as `deaths[0-19]`.
            What any other series holds is for a model file to say.
        vintages: If the table has an `as_of` column, the counts as they stood on each of those
            days, oldest first. These counts are then the newest.
        peers: The confirmed totals of the source's other regions, a column for each, if they
            were attached for a model that learns from them.
        titles: The name that each series had in the table.
        rows: What became of the table's rows.
        hole_notes: By series, what was assumed of its holes, should it hold new counts.
        earlier: The reports that `between` cut off at the start, which the totals still include.
    """

    region: str
    reports: pd.DataFrame = field(repr=False)
    dates: pd.DatetimeIndex = field(repr=False)
    population: int | None
    source: str
    notes: tuple[str, ...]
    truth: pd.DataFrame | None = field(repr=False)
    incident: tuple[str, ...] = field(repr=False)
    vintages: Mapping[date, Counts] | None = field(repr=False)
    peers: pd.DataFrame | None = field(repr=False)
    titles: Mapping[str, str] = field(repr=False)
    rows: RowTally | None = field(repr=False)
    hole_notes: Mapping[str, str] = field(repr=False)
    earlier: pd.DataFrame | None = field(repr=False)

    def __init__(
        self,
        region: str,
        table: pd.DataFrame | None = None,
        population: int | None = None,
        source: str = "",
        notes: tuple[str, ...] = (),
        truth: pd.DataFrame | None = None,
        columns: pd.DataFrame | None = None,
        incident: tuple[str, ...] = (),
        vintages: Mapping[date, Counts] | None = None,
        peers: pd.DataFrame | None = None,
        titles: Mapping[str, str] | None = None,
        rows: RowTally | None = None,
        *,
        reports: pd.DataFrame | None = None,
        dates: pd.DatetimeIndex | None = None,
        hole_notes: Mapping[str, str] | None = None,
        earlier: pd.DataFrame | None = None,
    ) -> None:
        if table is not None:
            dates, earlier = pd.DatetimeIndex(table.index), None
        for frame, main in ((table, True), (columns, False)):
            if frame is not None:
                kept = [] if reports is None else [reports[reports["series"].isin(SERIES) != main]]
                reports = pd.concat([*kept, _reports_in(frame, incident)], ignore_index=True)
        if reports is None or dates is None:
            raise TypeError("Counts needs a table, or reports and dates.")
        vars(self).update(
            region=region, reports=reports, dates=dates, population=population, source=source,
            notes=notes, truth=truth, incident=incident, vintages=vintages, peers=peers,
            titles=titles or {}, rows=rows, hole_notes=hole_notes or {}, earlier=earlier,
        )  # fmt: skip

    def __len__(self) -> int:
        return len(self.dates)

    @property
    def simulated(self) -> bool:
        """Whether they have a known truth, or their region says so, as `simulate` writes it."""
        return self.truth is not None or self.region.endswith("(simulated)")

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The series that have any number."""
        return tuple(self.reports["series"][self.reports["value"].notna()].unique())

    @cached_property
    def table(self) -> pd.DataFrame:
        """The totals `confirmed`, `deaths` and `recovered` by date; NaN on a day with no report.

        New counts are added up from 0, without what their holes hide.
        """
        return pd.DataFrame({series: self._totals(series) for series in SERIES}, self.dates)

    @cached_property
    def bridged(self) -> pd.DataFrame:
        """`table`, with an estimate of what each hole hides in the totals after it."""
        totals = np.column_stack([self._totals(series, bridge=True) for series in SERIES])
        return pd.DataFrame(np.where(self.table.isna(), np.nan, totals), self.dates, list(SERIES))

    @cached_property
    def columns(self) -> pd.DataFrame | None:
        """The further series by date, as reported, for a model file to observe."""
        further = {name: self.values(name) for name in self.names if name not in SERIES}
        return pd.DataFrame(further) if further else None

    @property
    def active(self) -> pd.Series:
        """Confirmed less deaths and recovered, as reported."""
        return active_cases(self.table)

    def is_total(self, series: str) -> bool:
        return series.partition("[")[0] in SERIES and series not in self.incident

    def of(self, series: str) -> pd.DataFrame:
        """One series' rows of `reports`."""
        return self.reports[self.reports["series"].to_numpy() == series]

    def values(self, series: str) -> pd.Series:
        """Any series by date, as reported."""
        own = self._spans(series)
        return pd.Series(self._by_date(own.last, own.value), self.dates)

    def holes(self, series: str) -> pd.Series:
        """By date, whether a new count was due and is unknown."""
        own = self._spans(series)
        unknown = np.isnan(own.value) * float(not self.is_total(series))
        return pd.Series(self._by_date(own.last, unknown) == 1, self.dates)

    def totals(self, series: str, bridge: bool = False) -> pd.Series:
        """Any series' running total by date, if it is not one already.

        With `bridge`, a hole between two reports counts as if the rate moved evenly, on the log
        scale, from one to the other, and has a total of its own.
        """
        return pd.Series(self._totals(series, bridge), self.dates)

    def rises(self, series: str, days: int) -> pd.Series:
        """For each date, the new count reported in so many days up to it; NaN if one is a hole.

        A day with no report takes the last total of the six days before it.
        """
        rises = self.totals(series, bridge=True).ffill(limit=6).diff(days)
        return rises.mask(self.holes(series).rolling(days, min_periods=1).sum() > 0)

    def between(self, start: date | None = None, end: date | None = None) -> Counts:
        """The days from `start` to `end`, both included, with no vintages to look ahead in."""
        days = slice(start and pd.Timestamp(start), end and pd.Timestamp(end))
        reports, earlier = self.reports, self.earlier
        if (
            days.stop is not None
            and (later := reports["last"].to_numpy() > np.datetime64(days.stop)).any()
        ):
            reports = reports[~later]
        if (
            days.start is not None
            and (before := reports["last"].to_numpy() < np.datetime64(days.start)).any()
        ):
            earlier, reports = pd.concat([earlier, reports[before]]), reports[~before]
        truth, peers = (None if f is None else f.loc[days] for f in (self.truth, self.peers))
        dates = self.dates[self.dates.slice_indexer(days.start, days.stop)]
        cut = replace(self, reports=reports, dates=dates, earlier=earlier)
        return replace(cut, truth=truth, peers=peers, vintages=None)

    def digest(self) -> str:
        """A SHA-256 of the dates and values, the same however the file was written."""
        values = pd.concat([self.bridged, self.columns], axis=1, sort=True)
        text = values.to_csv(float_format="%.17g", lineterminator="\n")
        digest = hashlib.sha256(text.encode())
        for series in self.names:
            digest.update(np.flatnonzero(self.holes(series)).tobytes())
        if (peers := self.peers) is not None:  # Too many numbers to write out for every fit.
            digest.update(f"{list(peers.columns)} {[str(day) for day in peers.index[:1]]}".encode())
            digest.update(peers.fillna(-1).to_numpy(float).tobytes())
        return digest.hexdigest()

    def _totals(self, series: str, bridge: bool = False) -> Floats:
        if self.is_total(series):
            return self._by_date(*self._spans(series)[1:3])
        first, last, values, least, _ = self._spans(series, earlier=True)
        if bridge and 0 < (known := np.isfinite(values)).sum() < len(values):
            middle, length = (first + last) / 2, last - first + 1
            rates = np.log1p(values.clip(0) / length)
            between = np.expm1(np.interp(middle, middle[known], rates[known], np.nan, np.nan))
            values = np.where(known, values, np.maximum((between * length).round(), least))
        running = np.where(np.isnan(values), least, values).cumsum()
        own = len(last) - len(self._spans(series).last)
        return self._by_date(last[own:], np.where(np.isnan(values), np.nan, running)[own:])

    def _spans(self, series: str, earlier: bool = False) -> Spans:
        names, *columns, own = self._arrays
        return Spans(*(column[(names == series) & (own | earlier)] for column in columns))

    @cached_property
    def _arrays(self) -> list[Any]:
        """The columns of `earlier` and `reports`, and a mark on the latter. Frames are slow."""
        frames = [frame for frame in (self.earlier, self.reports) if frame is not None]
        columns = [np.concatenate([f[name].to_numpy() for f in frames]) for name in self.reports]
        columns[1:3] = map(ordinals, columns[1:3])
        return [*columns, np.arange(len(columns[0]))[::-1] < len(self.reports)]

    def _by_date(self, last: Ints, values: Floats) -> Floats:
        cells = np.full(len(self), np.nan)
        cells[ordinals(self.dates).searchsorted(last)] = values
        return cells


def reports_table(series: Mapping[str, Spans]) -> pd.DataFrame:
    """`Counts.reports`, from each series' own."""
    first, last, value, least = (
        np.concatenate([[], *(one[column] for one in series.values())]) for column in range(4)
    )
    names = np.repeat(np.array(list(series), object), [len(one.last) for one in series.values()])
    first, last = (np.array([first, last]) - _EPOCH).astype(np.int64).astype("datetime64[D]")
    columns = {"first": first, "last": last, "value": value, "least": least}
    return pd.DataFrame({"series": pd.Series(names, dtype=object), **columns})


def ordinals(days: ArrayLike) -> Ints:
    return np.asarray(days).astype("datetime64[D]").astype(np.int64) + _EPOCH


def _reports_in(frame: pd.DataFrame, incident: tuple[str, ...]) -> pd.DataFrame:
    series = {}
    for name in frame:
        known = frame[name].dropna()
        days, values = ordinals(pd.DatetimeIndex(known.index)), known.to_numpy(float)
        if name in incident:
            series[str(name)] = spans(days, np.diff(values, prepend=0), "covered")
        else:
            series[str(name)] = spans(days, values)
    return reports_table(series)


def active_cases(totals: pd.DataFrame) -> pd.Series:
    """Confirmed less deaths and recovered; NaN where any of them is."""
    return (totals["confirmed"] - totals["deaths"] - totals["recovered"]).rename("active")
