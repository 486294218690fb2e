"""Least squares, NLS, MAP and the posterior side by side, and constant against periodic β."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import Formula, Node, evaluate, names_in, uses
from bayes_seir.dynamics.scheme import scheme_of
from bayes_seir.report import envelopes, style, wording
from bayes_seir.report.comparison.overview import region_name
from bayes_seir.report.page import interval, number, table
from bayes_seir.runs.store import StoredFit, equations_of

_LOOKS = {
    "least_squares": style.Look(style.ORANGE),
    "nls": style.Look(style.VERMILION, (0, (4, 2))),
    "map": style.Look(style.GREEN, (0, (1, 1.2))),
}
_COLUMNS = {"J": "J", "chi2": "χ²", "aic": "AIC", "bic": "BIC", "error": "Not available"}
_BETA_DRAWS = 1000
_DECISIVE = 10
"""The usual reading of a difference in BIC as strong evidence."""


def estimates_table(fits: Sequence[StoredFit]) -> Markup:
    """A row for each model and main parameter, and a column for each estimator that was run."""
    rows = []
    for fit in fits:
        estimates = fit.table("parameters").set_index("parameter")
        names = [name for name in wording.MEANINGS if name in estimates.index]
        if not wording.in_papers_symbols(model := equations_of(fit.record)):
            names = list(estimates.index)
        for name, row in estimates.loc[names].iterrows():
            first = name == names[0]
            cells = {
                "Model": wording.tagged(fit.model, fit.status) if first else "",
                "Parameter": Markup('{} <span class="muted">{}</span>').format(
                    name, wording.meaning(str(name), model)
                ),
                "Posterior (95%)": _unbroken(interval(row["median"], row["lower"], row["upper"])),
            }
            rows.append(cells | {wording.METHODS[m]: _point(fit, m, row) for m in wording.METHODS})
    return table(pd.DataFrame(rows, dtype=object).dropna(axis="columns", how="all"))


def statistics_table(fits: Sequence[StoredFit]) -> Markup | None:
    """J, χ², AIC and BIC of each point fit, or why there is none."""
    rows = [
        {"Model": wording.tagged(fit.model, fit.status), "Method": wording.METHODS[method]}
        | {heading: result[key] for key, heading in _COLUMNS.items() if key in result}
        for fit in fits
        for method, result in fit.record["point_fits"].items()
    ]
    return table(rows) if rows else None


def constant_or_periodic(fits: Sequence[StoredFit]) -> str | None:
    """Which β the NLS fits favour, if two models differ only in that one's has a wave."""
    results = [
        (fit, equations_of(fit.record), nls)
        for fit in fits
        if _beta(fit) and (nls := fit.record["point_fits"].get("nls", {})).get("bic") is not None
    ]
    pairs = [
        (constant, periodic)
        for steady, one, constant in results
        for _, other, periodic in results
        if not _varies(steady) and scheme_of(other).waves and _apart_from_beta(one, other)
    ]
    if not pairs:
        return None
    constant, periodic = pairs[0]
    gain = constant["bic"] - periodic["bic"]
    verdict = "favours " + ("periodic β" if gain > 0 else "constant β")
    return (
        f"With periodic β, NLS reaches J = {number(periodic['J'])}, against "
        f"{number(constant['J'])} with constant β. BIC differs by {abs(gain):,.0f}, which "
        f"{verdict if abs(gain) >= _DECISIVE else 'does not decide between them'}. "
        "A better fit to the training days need not forecast better."
    )


def _apart_from_beta(one: Equations, other: Equations) -> bool:
    """Whether they have the same data and compartments, and differ in one flow."""
    alike = all(
        getattr(one, k) == getattr(other, k) for k in ("compartments", "reports", "observe")
    )
    flows = one.flows.keys() | other.flows.keys()
    return alike and sum(one.flows.get(name) != other.flows.get(name) for name in flows) == 1


def estimators_figure(
    fits: Sequence[StoredFit], posteriors: Mapping[str, Mapping[str, Floats]]
) -> Figure | None:
    """Each estimator's course of active cases, and β(t). `posteriors` has the draws by model."""
    curves = [(fit, rows) for fit in fits if len(rows := fit.table("point_fits"))]
    rates = [fit for fit in fits if _beta(fit) and fit.model in posteriors]
    rates = rates if any(map(_varies, rates)) else []
    panels = len(curves) + bool(rates)
    if not panels:
        return None
    columns = panels if panels <= 4 else 3
    fig, axes = style.figure(
        panels,
        columns,
        width=style.WIDTH if panels > 1 else 7.5,
        panel_height=1.9,
        margins=(0.72, 0.2, 0.85, 0.42),
        gaps=envelopes.GAPS,
    )
    entries = []
    for (fit, rows), ax in zip(curves, axes, strict=False):
        entries += _courses(ax, fit, rows)
    if rates:
        entries += _rates(axes[-1], rates, posteriors)
    style.legend(fig, list({entry.get_label(): entry for entry in entries}.values()), 4)
    fig.text(0.005, 0.98, region_name(fits[0], 24), size=style.NORMAL, color=style.INK, va="top")
    return fig


def _point(fit: StoredFit, method: str, row: pd.Series) -> str | None:
    if pd.isna(row.get(method)):
        return None
    error = row.get(f"{method}_se")
    vague = row.name in fit.record["point_fits"].get(method, {}).get("undetermined", ())
    spread = "" if pd.isna(error) else f" ± {number(error, 2)}"
    return _unbroken(f"{number(row[method])}{spread}{' †' * vague}")


def _unbroken(text: str) -> str:
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def _courses(ax: Axes, fit: StoredFit, curves: pd.DataFrame) -> list[Artist]:
    drawn = fit.table("envelopes").drop(columns="truth")
    band = drawn[drawn["envelope"] == "credible"]
    if fit.record["kind"] == fit.record["bounds"].get("equations"):
        # The papers' bounds are centred on the course of the least-squares values.
        centre = drawn[drawn["envelope"] == "published"].rename(columns={"middle": "value"})
        curves = pd.concat([centre.assign(method="least_squares"), curves])
    quantity = wording.in_order(band["quantity"])[0]
    envelopes.draw_panel(ax, band, quantity)
    envelopes.name_panel(ax, band, "model")
    entries = envelopes.handles([band], ())
    for method, rows in curves[curves["quantity"] == quantity].groupby("method", sort=False):
        look, label = _LOOKS[str(method)], wording.METHODS[str(method)]
        x, y = date2num(rows["date"].to_numpy()), rows["value"].clip(upper=100 * ax.get_ylim()[1])
        line = Line2D(x, y, color=look.colour, ls=look.line, lw=1.2, zorder=6, label=label)
        entries.append(ax.add_line(line))
    return entries


def _rates(
    ax: Axes, fits: Sequence[StoredFit], posteriors: Mapping[str, Mapping[str, Floats]]
) -> list[Artist]:
    entries: list[Artist] = []
    top = 0.0
    for fit, colour in zip(fits, (style.GREY, style.PURPLE, style.SKY), strict=False):
        setup = fit.record["setup"]
        dates = pd.date_range(fit.record["fitted_from"], setup["settings"]["end"])
        x = date2num(dates.to_numpy())
        beta = transmission(fit, posteriors[fit.model], np.arange(len(x)))
        lower, middle, upper = np.quantile(beta, [0.025, 0.5, 0.975], axis=0)
        envelopes.fill(ax, x, lower, upper, colour, 0.3)
        label = wording.fit_label(f"β of {style.plain(fit.model, 20)}", fit.status)
        entries.append(ax.add_line(Line2D(x, middle, color=colour, label=label)))
        top = max(top, upper.max())
    ax.set(xlim=(x[0], x[-1]), ylim=(0, 1.05 * top))
    envelopes.mark_end_of_training(ax, date2num(np.datetime64(setup["last_training_day"])))
    style.date_axis(ax, 4)
    style.count_axis(ax)
    style.y_label(ax, "Transmission a day")
    style.title(ax, "Posterior of β(t)")
    return entries


def transmission(fit: StoredFit, posterior: Mapping[str, Floats], days: np.ndarray) -> Floats:
    """β as (draws, days), for a fit that has a `_beta`."""
    beta, record = _beta(fit), fit.record
    assert beta is not None
    settings = record.get("setup", {}).get("settings", {})
    values = {"t": days, "N": settings.get("population", 1.0)}
    values |= {name: settings[name] for name in equations_of(record).settings}
    for name in set(names_in([beta])) - values.keys():
        if name in posterior:
            draws = posterior[name].reshape(-1, 1)
            values[name] = draws[:: max(len(draws) // _BETA_DRAWS, 1)]
        else:
            values[name] = record["spec"]["priors"][name]["value"]
    return evaluate([beta], values)[0] * np.ones((1, len(days)))


def _beta(fit: StoredFit) -> Formula | None:
    """β, if the model is in continuous time and has just one rate that is β × a compartment / N."""
    model = equations_of(fit.record)
    pressed = [terms for terms in model.linear_rates.values() if terms is None or {*terms} != {""}]
    if model.rationed:
        return None
    if (
        not model.continuous
        or model.known_by_day
        or len(pressed) != 1
        or len(pressed[0] or ()) != 1
    ):
        return None
    return next(iter((pressed[0] or {}).values())) * Node("N")


def _varies(fit: StoredFit) -> bool:
    return uses(_beta(fit) or 0.0, ["t"])
