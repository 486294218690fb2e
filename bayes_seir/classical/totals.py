"""A complete daily table of totals, which the papers' difference equations need."""

import numpy as np
import pandas as pd

from bayes_seir.errors import UnusableRegion
from bayes_seir.series.cleaning.quality import findings
from bayes_seir.series.counts import SERIES, Counts, active_cases

_ABANDONED_DAYS = 28
"""Recoveries that stand still for this long, to the end, are no longer being reported."""


def daily_totals(counts: Counts) -> tuple[pd.DataFrame, list[str]]:
    """Confirmed, deaths and recovered on every day from the first, and a note on each change.

    Values stay as reported, revisions included, as in the papers. Days without a value are
    interpolated, and the table stops where a series does.
    """
    table = counts.bridged.copy()
    notes = _drop_dead_recoveries(counts, table)
    for series in SERIES:
        if table[series].count() < 2:
            raise UnusableRegion(
                f"{counts.region} has no usable {series} counts in these days, and least squares "
                "needs all of confirmed, deaths and recovered. Change --start and --end, or use "
                "`bayes-seir fit`, which takes whichever series there are."
            )
    last = min(table[series].last_valid_index() for series in SERIES)
    if last < table.index[-1]:
        notes.append(f"Least squares stops on {last.date()}, the last day with all three totals.")
    if missing := int(table.loc[:last].isna().any(axis=1).sum()):
        notes.append(f"Least squares interpolates the totals on {missing} days that lack one.")
        table = _filled(table)
    table = table.loc[:last]
    if not (active_cases(table) > 0).any():
        raise UnusableRegion(
            f"{counts.region} has zero active cases on every day, so no rate can be estimated. "
            "Change --start and --end."
        )
    return table, notes


def _drop_dead_recoveries(counts: Counts, table: pd.DataFrame) -> list[str]:
    """Blank, in `table`, the recoveries that are not counts at all; note the other faults."""
    notes = []
    for found in findings(counts):
        if found.kind == "typo":
            notes.append(
                f"The {found.series} total of {found.first} looks like a typo. Least squares takes "
                "it as reported, as the papers do; blank it to have it interpolated."
            )
        if found.series != "recovered":
            continue
        abandoned = found.size >= _ABANDONED_DAYS and found.last == counts.dates[-1].date()
        if found.kind in ("reset", "always-zero") or (found.kind == "frozen" and abandoned):
            table.loc[pd.Timestamp(found.first) : pd.Timestamp(found.last), "recovered"] = np.nan
        elif found.kind == "frozen":
            notes.append(
                f"Recoveries stand still from {found.first} to {found.last}. Least squares takes "
                "them as reported."
            )
    if (negative := active_cases(table) < 0).any():
        notes.append(
            f"Active cases are below 0 on {negative.sum()} days, first on "
            f"{negative.idxmax().date()}. Least squares takes them as reported."
        )
    return notes


def _filled(table: pd.DataFrame) -> pd.DataFrame:
    # E is a second difference of the totals, so straight lines would put a spike at every report.
    filled = table.interpolate(method="pchip", limit_area="inside")
    confirmed = filled["confirmed"].bfill()
    # Before a series begins it keeps the share of confirmed cases that it begins with.
    shares = filled.div(confirmed.clip(lower=1), axis=0).bfill()
    filled = filled.fillna(shares.mul(confirmed, axis=0))
    filled["recovered"] = filled["recovered"].clip(upper=confirmed - filled["deaths"])
    return filled
