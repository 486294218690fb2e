"""The reports against a fit and its projection: `Fit.plot`, and what a fit's report opens with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.courses import Courses, over_reports
from bayes_seir.dynamics.observables import Observable
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.envelopes import TAILS, quantiles
from bayes_seir.limits import MAX_DAYS
from bayes_seir.report import envelopes, style, wording
from bayes_seir.study.reports import reports_of

if TYPE_CHECKING:
    from bayes_seir.posterior.fit import Fit

_DAYS_AHEAD = 28
_LOG_FROM = 8.0
"""A median that rises this many times above the reports would flatten them on a linear scale."""
_FITTED: dict[str, Any] = envelopes.TRAINING | {"color": style.INK}
_HELD_OUT: dict[str, Any] = envelopes.HELD_OUT | {"color": style.VERMILION, "marker": "D"}


@dataclass(frozen=True, eq=False)
class Panel:
    """One series, or one drifting parameter.

    Attributes:
        bands: By the envelope's name, its lower, middle and upper curve on the `dates`.
        reports: By date; None for a parameter.
        share: Whether its numbers are shares of a sample.
    """

    title: str
    dates: pd.DatetimeIndex
    bands: dict[str, Floats]
    reports: pd.Series | None = None
    share: bool = False


def plot_fit(fit: Fit, days: int | None = None) -> Figure:
    region = wording.region_label(style.plain(fit.setup.region, 36), fit.setup.counts.simulated)
    last = fit.setup.counts.dates[fit.setup.origin]
    return projection_figure(panels_of(fit, days), last, region, fit.spec.name, fit.status)


def panels_of(fit: Fit, days: int | None = None) -> list[Panel]:
    """From t = 0 to `days` after the last training day: by default the held-out days, or 28."""
    setup, equations = fit.setup, fit.spec.equations
    days = setup.settings.holdout or _DAYS_AHEAD if days is None else days
    if isinstance(days, bool) or not isinstance(days, Integral) or not 0 <= days <= MAX_DAYS:
        raise InputError(f"days is a whole number from 0 to {MAX_DAYS:,}, not {days!r}.")
    end, ahead = setup.origin + int(days), fit.courses(int(days))
    behind = fit.hindcast() if ahead.first_day else ahead
    dates, later = setup.dates(end), reports_of(setup.counts, equations)
    later = later[later["t1"].between(setup.origin + 1, end)]
    panels = []
    for series, fitted in reports_of(setup.training, equations).groupby("series", sort=False):
        name, seen = str(series), equations.observables[str(series)]
        rows = pd.concat([fitted, later[later["series"] == name]])
        usual = _usual_days(rows["t1"] - rows["t0"])
        first, last = _spans(rows["t0"].to_numpy(), rows["t1"].to_numpy(), usual, end)
        bands = {
            envelope: quantiles(paths * usual / (last - first), TAILS)
            for envelope, paths in _paths(name, first, last, behind, ahead).items()
        }
        values = rows["value"] / rows["sample"] * usual / (rows["t1"] - rows["t0"])
        title = wording.series_label(name, seen, usual) + f", share of {seen.of}" * bool(seen.of)
        reports = values.set_axis(dates[rows["t1"]])
        panels.append(Panel(title, dates[last], bands, reports, share=bool(seen.of)))
    for name in (name for name, values in ahead.parameters.items() if np.ndim(values) == 2):
        path = np.hstack([behind.values[name][:, : ahead.first_day], ahead.values[name]])
        bands = {"credible": quantiles(path.take(range(end + 1), 1, mode="clip"), TAILS)}
        panels.append(Panel(f"{name}, which drifts", dates, bands))
    return panels


def stored_panel(name: str, seen: Observable, reports: pd.DataFrame) -> Panel:
    """From one series' rows of `Draws.reports`, which have a predictive band and nothing more."""
    usual, dates = _usual_days(reports["days"]), pd.DatetimeIndex(reports["date"])
    columns = reports[["posterior_lower", "count", "posterior_upper"]].to_numpy().T
    curves = columns * usual / reports["days"].to_numpy()
    title = wording.series_label(name, seen, usual)
    return Panel(title, dates, {"predictive": curves}, pd.Series(curves[1], dates))


def _usual_days(lengths: pd.Series) -> int:
    """The days that most of a series' reports cover. The others are drawn scaled to so many."""
    return int(lengths.mode().iloc[0])


def _spans(first: Ints, last: Ints, usual: int, end: int) -> tuple[Ints, Ints]:
    """Those of the reports, with spans of the `usual` length in every gap and on to the `end`."""
    gaps = zip(last, [*first[1:], end], strict=True)
    added = np.concatenate([np.arange(start + usual, stop + 1, usual) for start, stop in gaps])
    first, last = np.append(first, added - usual), np.append(last, added)
    order = np.argsort(last)
    return first[order], last[order]


def _paths(
    series: str, first: Ints, last: Ints, behind: Courses, ahead: Courses
) -> dict[str, Floats]:
    """By envelope, (draws, reports): as they would be reported, and free of noise."""
    if not ahead.mapping:
        drawn, expected = (of(series, first, last) for of in (ahead.drawn, ahead.expected))
        return {"predictive": drawn, "credible": expected}
    # Totals jump where they restart from the reports, so it is their rises that are joined.
    paths = {}
    for envelope, totals in (("predictive", Courses.noisy), ("credible", Courses.noise_free)):
        before = totals(behind, series)[:, : ahead.first_day + 1]
        rises = np.diff(before, prepend=before[:, :1]), np.diff(totals(ahead, series))
        paths[envelope] = over_reports(np.hstack(rises), first, last)
    return paths


def projection_figure(
    panels: Sequence[Panel], last_fitted: pd.Timestamp, region: str, model: str, status: str
) -> Figure:
    """`region` is ready to print, with its mark if it is simulated."""
    columns, _ = style.wrapped(len(panels))
    fig, axes = style.figure(
        len(panels),
        columns,
        width=style.WIDTH if columns > 1 else 8,
        panel_height=2.7 if len(panels) == columns else 1.85,
        margins=(0.7, 0.2, 0.9, 0.45),
        gaps=(0.7, 0.75),
    )
    dates = np.concatenate([panel.dates for panel in panels])
    for ax, panel in zip(axes, panels, strict=True):
        ax.set_xlim(date2num(dates.min()) - 1, date2num(dates.max()) + 1)
        _draw(ax, panel, last_fitted)
    reported = [panel.reports.index.max() for panel in panels if panel.reports is not None]
    entries: list[Artist] = [Line2D([], [], **_FITTED)]
    entries += [Line2D([], [], **_HELD_OUT)] * bool(max(reported) > last_fitted)
    drawn = {name for panel in panels for name in panel.bands}
    entries += [envelopes.handle(name) for name in style.ENVELOPES if name in drawn]
    if dates.max() > last_fitted:
        end: Any = {"color": style.GREY, "marker": "|", "ms": 10, "ls": ""}
        entries.append(Line2D([], [], label="last fitted day", **end))
    text = f"{region}, {wording.fit_label(style.plain(model, 28), status)}"
    style.heading(fig, text + ": do not use" * (status != "ok"), warning=status != "ok")
    style.legend(fig, entries)
    return fig


def _draw(ax: Axes, panel: Panel, last_fitted: pd.Timestamp) -> None:
    bottom, top, log = _limits(panel, last_fitted)
    style.count_axis(ax, log=log)
    if panel.share:
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    ax.set_ylim(bottom, top)
    style.date_axis(ax, 4)
    x = date2num(panel.dates)
    for name, curves in panel.bands.items():
        look, (lower, middle, upper) = style.ENVELOPES[name], curves.clip(bottom / 10, top * 10)
        envelopes.fill(ax, x, lower, upper, look.colour, look.fill)
        if name == "credible":
            ax.add_line(Line2D(x, middle, color=look.colour, linewidth=1.1, zorder=2))
    if panel.reports is not None:
        held_out, shown = panel.reports.index > last_fitted, panel.reports.clip(lower=bottom)
        for dots, marks in ((shown[~held_out], _FITTED), (shown[held_out], _HELD_OUT)):
            ax.add_line(Line2D(date2num(dots.index), dots.to_numpy(), clip_on=False, **marks))
    if ax.get_xlim()[1] > date2num(last_fitted) + 1:
        envelopes.mark_end_of_training(ax, date2num(last_fitted))
    style.title(ax, style.plain(panel.title, 32) + ", log scale" * log)
    if (highest := max(np.nanmax(curves[2]) for curves in panel.bands.values())) > top:
        reach = f"{highest:.0%}" if panel.share else style.short_number(highest, 2)
        note = f"off scale: up to {reach}"
        ax.text(0.02, 0.99, note, transform=ax.transAxes, va="top", size=7.5, zorder=7)


def _limits(panel: Panel, last_fitted: pd.Timestamp) -> tuple[float, float, bool]:
    """The y range holds the reports and the median, and the bands as far as those stay legible."""
    lower, middle, upper = np.hstack(list(panel.bands.values()))
    known = upper[np.tile(panel.dates <= last_fitted, len(panel.bands))]
    known = known if panel.reports is None else panel.reports.to_numpy()
    peak, highest = np.nanmax(np.abs(known)), np.nanmax(middle)
    if highest > _LOG_FROM * peak > 0 and known.min() >= 0:
        return known[known > 0].min() / 1.5, min(np.nanmax(upper), 10 * highest) * 1.3, True
    reach = 2.5 * max(peak, highest) or np.inf
    top = max(min(np.nanmax(upper), reach), known.max(), 0)
    bottom = 0.0 if panel.reports is not None else max(min(np.nanmin(lower), 0), -reach)
    return 1.05 * bottom, 1.05 * top or float(bottom == 0), False
