"""The choices made for a region when neither the user nor a preset makes them."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.series.counts import Counts
from bayes_seir.study.presets import load_preset
from bayes_seir.study.settings import Settings

DATA_STOP = "The data stop on"

_ESTABLISHED = 100
"""Before this many cases, counts say more about imports and testing than about transmission."""

_LONG_SERIES = 365
_FIRST_WAVE = 100
_MAX_SHARE_INFECTED = 0.5


def settings_without_preset(
    counts: Counts, given: Mapping[str, Any], notes: list[str], borrow: bool
) -> dict[str, Any]:
    """The June report's settings for this region, if the data cover that spring's lockdown.

    Without `borrow`, only the population.
    """
    listed = dict(load_preset("efimov-june").listed(counts.region))
    if not listed:
        return {}
    population = {"population": counts.population or listed["population"]}
    try:
        first = max(counts.dates[0], pd.Timestamp(given.get("start", counts.dates[0])))
    except ValueError:  # Refused by name when the settings are validated.
        return population
    effect = pd.Timestamp(listed["lockdown"]) + pd.Timedelta(days=listed["tau_r"])
    if not (borrow and first <= effect <= counts.dates[-1]):
        return population
    notes.append(f"α, the lockdown and the contacts are the June report's for {counts.region}.")
    for key in ("start", "end", "holdout"):
        listed.pop(key, None)
    return listed | population


def window(counts: Counts, series: list[str], settings: Settings, notes: list[str]) -> Counts:
    """The days from `start` to `end`, trimmed to begin and end on a report of any of `series`."""
    inside = counts.between(settings.start, settings.end).reports.dropna()
    reported = inside["last"][inside["series"].isin(series)]
    if reported.empty:
        raise UnusableRegion(
            f"{counts.region} has no counts from {settings.start or 'the first day'} to "
            f"{settings.end or 'the last day'}: the data run from {counts.dates[0].date()} to "
            f"{counts.dates[-1].date()}. Change --start and --end."
        )
    first, last = reported.min().date(), reported.max().date()
    if settings.start is not None and first > settings.start:
        notes.append(f"The data begin on {first}, after the start of {settings.start}.")
    if settings.end is not None and last < settings.end:
        notes.append(f"{DATA_STOP} {last}, before the end of {settings.end}.")
    return counts.between(first, last)


def whole_window(counts: Counts) -> dict[str, date]:
    """The `start` and `end` settings that keep every day from the eve of the first case on.

    The seasonal phase counts from the first day, so a fit to given data must not move that day.
    """
    confirmed = counts.table["confirmed"].dropna()
    if confirmed.empty:
        return {"start": counts.dates[0].date(), "end": counts.dates[-1].date()}
    eve = max(0, int((confirmed > 0).argmax()) - 1)
    return {"start": confirmed.index[eve].date(), "end": confirmed.index[-1].date()}


def first_wave(counts: Counts, settings: Settings, notes: list[str]) -> Counts:
    """Where `start` or `end` is not given, the days that the papers' fixed rates can describe."""
    confirmed = counts.table["confirmed"].dropna()
    first, last = confirmed.index[0], confirmed.index[-1]
    if confirmed.max() <= 0:
        raise UnusableRegion(
            f"{counts.region} has zero confirmed and zero active cases up to {last.date()}. "
            "Choose a later --end."
        )
    if settings.start is None:
        first, threshold = _default_start(confirmed, settings)
        if first > confirmed.index[0]:
            notes.append(
                f"Starts on {first.date()}, the first day with {threshold:.0f} cases or more; "
                "--start changes that."
            )
    if settings.end is None and (last - first).days > _LONG_SERIES:
        last = confirmed.loc[: first + pd.Timedelta(days=_FIRST_WAVE + settings.holdout)].index[-1]
        notes.append(
            f"Ends on {last.date()}, as fixed rates describe one wave at most; --end changes that."
        )
    return counts.between(first, last)


def _default_start(confirmed: pd.Series, settings: Settings) -> tuple[pd.Timestamp, float]:
    """The first day with enough cases, and how many that is: 100, or fewer in a small outbreak.

    A long series is cut to the days after its start, so each day is judged on the training days
    that it would itself lead to. A long series also waits for an outbreak within them.
    """
    days, totals = (confirmed.index - confirmed.index[0]).days.to_numpy(), confirmed.to_numpy()
    cut = (days[-1] - days > _LONG_SERIES) & (settings.end is None)

    def last_report(by: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(days, by, side="right") - 1, 0)

    ends = days[last_report(np.where(cut, days + _FIRST_WAVE + settings.holdout, days[-1]))]
    reached = np.maximum.accumulate(totals)[last_report(ends - settings.holdout)]
    thresholds = np.clip(reached / 20, 1, _ESTABLISHED)
    first = int(np.argmax((totals >= thresholds) & (~cut | (reached >= _ESTABLISHED))))
    return confirmed.index[first], float(thresholds[first])


def fit_alphas(
    training: Counts, settings: Settings, given: Mapping[str, Any], notes: list[str]
) -> dict[str, float]:
    """Smaller α, where the inherited ones would leave few or no susceptible people."""
    assert settings.population is not None
    totals = training.table.max().fillna(0)
    infected = settings.alpha1 * (totals["confirmed"] - totals["recovered"])
    share = (infected + settings.alpha2 * totals["recovered"]) / settings.population
    if "alpha1" in given or "alpha2" in given:
        if share >= 1:
            raise InputError(
                f"{training.region}: alpha1 = {settings.alpha1:g} and alpha2 = {settings.alpha2:g} "
                "imply more infections than the population. Lower them with --set."
            )
        return {}
    if share <= _MAX_SHARE_INFECTED:
        return {}
    alpha = max(1.0, _MAX_SHARE_INFECTED * settings.population / totals["confirmed"])
    notes.append(f"α is lowered to {alpha:.3g}: the default would infect most of the population.")
    return {"alpha1": alpha, "alpha2": alpha}


def best_step(values: Floats, margin: int = 1) -> int:
    """Where one step between two constant levels fits best: the first index of the second level.

    Each level covers at least `margin` values.
    """
    sizes = np.arange(margin, len(values) - margin + 1)
    before = np.cumsum(values)[sizes - 1]
    explained = before**2 / sizes + (values.sum() - before) ** 2 / (len(values) - sizes)
    return int(sizes[explained.argmax()])


def lockdown_from_growth(training: Counts) -> date | None:
    """The day on which the growth of confirmed cases steps down, if it does."""
    confirmed = training.bridged["confirmed"].interpolate().cummax().clip(lower=1)
    growth = np.diff(np.log(confirmed.to_numpy()))
    step = best_step(growth, margin=3)
    return training.dates[step].date() if growth[step:].mean() < growth[:step].mean() else None
