"""One region's figure: each forecaster's weeks over the reports, and R(t) where it has one."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes

from bayes_seir.evaluation.forecasting.rates import informed
from bayes_seir.evaluation.forecasting.weekly import REPORTED_WEEK
from bayes_seir.report import page, style, wording
from bayes_seir.report.forecasting.figures import (
    looks_of,
    plot_forecasts,
    plot_nowcast,
    plot_reproduction,
    target_name,
    title,
)
from bayes_seir.runs.store import ForecastRun
from bayes_seir.study.forecasters import CALIBRATED

_LEAD_IN = {"forecast": pd.Timedelta(weeks=16), "backtest": pd.Timedelta(weeks=6)}
_MOST_VECTOR_ROWS = 20


def region_pictures(run: ForecastRun, regions: list[str]) -> Iterator[tuple[str, page.Picture]]:
    """Each region's label and figure."""
    tables = {name: run.table(name) for name in ("forecasts", "rates", "nowcast", "observed")}
    if tables["observed"].empty and len(scores := run.table("scores")):
        # The first release kept no counts but those that it scored.
        tables["observed"] = scores.drop_duplicates(REPORTED_WEEK).sort_values("target_end_date")
    summary = run.summary()
    looks = looks_of(summary["model"])
    svg = len(regions) * len(looks) <= _MOST_VECTOR_ROWS
    for region in regions:
        simulated = summary.loc[summary["region"] == region, "simulated"].eq(True).any()
        own = {name: _where(table, location=region) for name, table in tables.items()}
        yield wording.region_label(region, simulated), _picture(run, own, looks, simulated, svg)


def _picture(
    run: ForecastRun,
    tables: dict[str, pd.DataFrame],
    looks: dict[str, style.Look],
    simulated: bool,
    svg: bool,
) -> page.Picture:
    command, forecasts, rates = run.settings["command"], tables["forecasts"], tables["rates"]
    models = [name for name in looks if (forecasts["model_id"] == name).any()]
    targets = list(forecasts["target"].unique())
    since = forecasts["reference_date"].min() - _LEAD_IN[command]
    columns, places = style.wrapped(len(targets) + bool(len(rates)))
    fig, axes = style.figure(
        len(models) * places,
        columns,
        width=style.WIDTH if columns > 1 else 7,
        panel_height=2.4 if len(models) * places < 3 * columns else 1.5,
        margins=(0.6, 0.2, 0.3, 0.45),
    )
    for row, model in enumerate(models):
        panels, colour = iter(axes[row * places : (row + 1) * places]), looks[model].colour
        label = model + " (simulated)" * bool(simulated)
        for target, ax in zip(targets, panels, strict=False):
            fans = _where(forecasts, model_id=model, target=target)
            if fans.empty:
                ax.remove()
                continue
            calibrated = _where(forecasts, model_id=model + CALIBRATED, target=target)
            plot_forecasts(ax, fans, _weeks(tables["observed"], target, since), colour, calibrated)
            if len(nowcast := _where(tables["nowcast"], model_id=model, target=target)):
                plot_nowcast(ax, nowcast, colour)
            title(ax, f"{target_name(target)}, {label}", fans)
        if len(fits := _where(rates, model_id=model)):
            title(_stretches(next(panels), fits, since, colour), f"R(t), {label}", fits)
        for ax in panels:
            ax.remove()
    region = forecasts["location"].iloc[0]
    caption = (
        f"{region}: reported weeks in black, and each origin's median with its 50% and 95% bands, "
        "or its bounds. Counts below 1 are drawn at 1."
    )
    if forecasts["model_id"].str.endswith(CALIBRATED).any():
        caption += " Dotted lines are the calibrated 95% intervals, cut at the panel's edge."
    if len(tables["nowcast"]):
        caption += " Bars are the nowcast: 95% intervals for what the last weeks will settle at."
    if len(rates):
        caption += " Each stretch of R(t), with its 95% band, is as estimated at one origin."
    if len(rates) and not informed(rates).all():
        caption += " It is left out on days that the reports do not inform."
    return page.picture(fig, run.directory, f"{command} {region}", caption, svg=svg, stacked=svg)


def _weeks(observed: pd.DataFrame, target: str, since: pd.Timestamp) -> pd.Series:
    rows = _where(observed, target=target).reindex(columns=["target_end_date", "observed"])
    weeks = pd.Series(rows["observed"].to_numpy(float), pd.DatetimeIndex(rows["target_end_date"]))
    return weeks.loc[since:]


def _stretches(ax: Axes, rates: pd.DataFrame, since: pd.Timestamp, colour: str) -> Axes:
    """Each origin's R(t), back to the last day that the origin before it informed."""
    for _, fit in rates.groupby("reference_date"):
        plot_reproduction(ax, fit.set_index("date").loc[since:], colour)
        since = max([since, *fit["date"][informed(fit)]])
    return ax


def _where(table: pd.DataFrame, **values: str) -> pd.DataFrame:
    for column, value in values.items() if len(table) else ():
        table = table[table[column] == value]
    return table
