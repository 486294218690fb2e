"""Few, round ticks for dates and logarithmic scales. Matplotlib's own are slow to find."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker

_STEPS = (
    *(("D", days) for days in (1, 2, 3, 7, 14)),
    *(("M", months) for months in (1, 2, 3, 6)),
    *(("Y", years) for years in (1, 2, 5, 10, 20, 50, 100, 1000)),
)


def log_ticks(low: float, high: float, most: int = 5) -> np.ndarray:
    """At most `most` round numbers for a logarithmic axis, whether it spans 1% or ten decades."""
    if high < 6 * low:
        ticks = np.asarray(ticker.MaxNLocator(most - 1, steps=[1, 2, 5, 10]).tick_values(low, high))
        return ticks[(ticks >= low) & (ticks <= high)]
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for multiples in ((1, 2, 5), (1, 3), (1,)):
        ticks = np.outer(decades, multiples).ravel()
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        if len(ticks) <= most:
            break
    return ticks[:: -(-len(ticks) // most)]


def date_ticks(low: float, high: float, most: int) -> np.ndarray:
    """At most `most` days, first days of months, or first days of years."""
    epoch = np.datetime64(dates.get_epoch(), "D")
    first, last = (epoch + np.timedelta64(int(day), "D") for day in (np.ceil(low), np.floor(high)))
    found: Any = np.array([first])
    for unit, step in _STEPS:
        start, stop = (day.astype(f"M8[{unit}]").astype(int) for day in (first, last))
        marks = np.arange(start - start % step, stop + 1, step).astype(f"M8[{unit}]")
        marks = marks[marks >= first].astype("M8[D]")
        # One mark alone gives no scale, so the finer step stays even if it has a few too many.
        if len(marks) < 2:
            break
        found = marks
        if len(found) <= most:
            break
    return (found[:: -(-len(found) // (most + 1))] - epoch).astype(float)


class Few(ticker.Locator):
    """The ticks that `log_ticks` or `date_ticks` finds for whatever the axis shows."""

    def __init__(self, find: Callable[[float, float, int], np.ndarray], most: int) -> None:
        self.find, self.most = find, most

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        return self.find(low, high, self.most)


class DateLabels(ticker.Formatter):
    """5 May, May or 2020, as the ticks need, with the year under the first tick of each year."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{dates.num2date(x):%Y-%m-%d}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        days = [dates.num2date(value) for value in values]
        monthly = all(day.day == 1 for day in days)
        if monthly and all(day.month == 1 for day in days):
            return [str(day.year) for day in days]
        labels = [f"{day:%b}" if monthly else f"{day.day} {day:%b}" for day in days]
        return [
            label if k and day.year == days[k - 1].year else f"{label}\n{day.year}"
            for k, (day, label) in enumerate(zip(days, labels, strict=True))
        ]
