"""One region's section of the report: its figures, and the tables that explain them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from bayes_seir.arrays import Floats
from bayes_seir.evaluation.forecasting.rates import informed
from bayes_seir.report import wording
from bayes_seir.report.comparison import checks, estimators, findings, held, tables
from bayes_seir.report.comparison.draws import Draws, read_draws
from bayes_seir.report.comparison.evidence import region_label
from bayes_seir.report.comparison.overview import lockdowns, of_samples
from bayes_seir.report.envelopes import envelope_figure
from bayes_seir.report.page import day, interval, number, percent, picture, render
from bayes_seir.runs.store import StoredFit, equations_of

_UNINFORMED = 0.2
"""Below this contraction from prior to posterior, the data have said little."""
_LEAST_HISTORY = 90
"""A long training window is cut, or the held-out days would be a sliver."""


def region_section(fits: list[StoredFit], directory: Path) -> Markup:
    """Draws the region's figures into `directory`/figures."""
    finished = [fit for fit in fits if fit.status != "failed"]
    details, posteriors = [], {}
    for fit in finished:
        draws = read_draws(fit)
        posteriors[fit.model] = draws.posterior
        details.append(_details(fit, draws, region_label(*fits), directory))
    pictures = {
        name: picture(fig, directory, f"{name}-{fits[0].region}", f"{region_label(*fits)}: {text}")
        for name, fig, text in (_figures(finished, posteriors) if finished else ())
        if fig is not None
    }
    helpers = {"estimators": estimators, "findings": findings, "tables": tables}
    return render(
        "region.html", fits=fits, finished=finished, details=details, pictures=pictures, **helpers
    )


def _figures(
    fits: list[StoredFit], posteriors: dict[str, dict[str, Floats]]
) -> Iterator[tuple[str, Figure | None, str]]:
    """Those that set the models side by side, each with its name and caption."""
    rows = pd.concat([fit.table("envelopes") for fit in fits])
    history = max(_LEAST_HISTORY, 5 * fits[0].record["setup"]["settings"]["holdout"])
    cut = rows.loc[~rows["held_out"], "date"].nunique() > history
    caption = (
        "bands and bounds against the reports, a row for each model. Left of the "
        "vertical line the model runs freely from its first day; right of it, it forecasts, "
        "from the last reports if it has the papers' link to them. "
        + "Published and tight bounds are always those of the papers' discrete equations. "
        * bool((rows["envelope"] == "published").any())
        + f"Own-box bounds are those of the model's own equations. {wording.CAVEAT}"
        + f" Only the last {history} training days are shown." * cut
        + of_samples(fits)
    )
    yield "envelopes", envelope_figure(rows, lockdowns=lockdowns(fits[0]), history=history), caption
    caption = (
        "the same in new counts, which show a poor fit that running totals hide. "
        "Thick bars are each model's 95% predictive band, and thin ones its own-box bounds."
    )
    yield "new-counts", held.new_counts_figure(fits), caption
    caption = (
        "the estimators side by side. NLS and MAP run on from the first day."
        + " Least squares and the posterior (blue) restart from the reports at the vertical line."
        * any(equations_of(fit.record).restarts for fit in fits)
    )
    yield "estimators", estimators.estimators_figure(fits, posteriors), caption


def _details(fit: StoredFit, draws: Draws, label: str, directory: Path) -> dict[str, Any]:
    parameters = fit.table("parameters")
    caption = f"{label}, {wording.fit_label(fit.model, fit.status)}: {checks.CAPTION}"
    fig, name = checks.checks_figure(fit, draws, parameters), f"checks-{fit.region}-{fit.model}"
    uninformed = parameters.loc[parameters["contraction"] < _UNINFORMED, "parameter"]
    bounds = [name for name in wording.BOUNDS if name in fit.record["bounds"]["envelopes"]]
    return {
        "fit": fit,
        "forecast": _forecast_in_words(fit.table("comparison")),
        "trend": _trend_in_words(fit),
        "bounds": {name: _certificate(fit, name) for name in bounds},
        "checks": picture(fig, directory, name, caption, svg=False, dpi=105),
        "uninformed": [name for name in uninformed if name in wording.MEANINGS],
    }


def _forecast_in_words(scores: pd.DataFrame) -> str:
    rows = scores[(scores["envelope"] == "predictive") & (scores["days"] > 0)]
    if rows.empty:
        return "There is no trusted held-out report to score."
    held = [
        f"{wording.quantity(row.quantity)} on {row.coverage * row.days:.0f} of {row.days}"
        for row in rows.itertuples()
    ]
    held[0] += " held-out days"
    first = rows["data_leave"].min()
    leaving = "" if pd.isna(first) else f" The first miss is on {day(first)}."
    return f"Its predictive band held {wording.listed(held)}.{leaving}"


def _trend_in_words(fit: StoredFit) -> str:
    rates, latest = fit.table("rates"), fit.record.get("reproduction", "")
    if not informed(rates).any():
        return str(latest)
    last = rates[informed(rates)].iloc[-1]
    ends = (last[f"reproduction_number{end}"] for end in ("", "_lower", "_upper"))
    latest = latest or f"On {day(last['date'])} R(t) was {interval(*ends)}."
    pace = "doubling" if last["growth_rate"] > 0 else "halving"
    return (
        f"{latest} The epidemic was then growing with probability "
        f"{percent(np.clip(last['probability_growing'], 1e-3, 1 - 1e-3))}; "
        f"the median {pace} time was {number(last[f'{pace}_time'], 2)} days."
    )


def _certificate(fit: StoredFit, name: str) -> dict[str, Any]:
    details = fit.record["bounds"]["envelopes"][name]
    certificate = details["certificate"]
    box, tube = certificate["box"], certificate["box"].get("tube")
    # The posterior's box counts days from the start of that model's own window.
    own = name == "posterior-box"
    start = pd.Timestamp(
        fit.record["fitted_from"] if own else fit.record["setup"]["settings"]["start"]
    )
    intervals = box["parameters"] | {f"initial {key}": ends for key, ends in box["initial"].items()}
    return certificate | {
        "from": start + pd.Timedelta(days=certificate["first_day"]),
        "until": start + pd.Timedelta(days=certificate["guaranteed_through"]),
        "slack": " / ".join(map(tables.ratio, details["slack"].values())),
        "quantities": [wording.quantity(name) for name in details["slack"]],
        "tube_until": start + pd.Timedelta(days=tube["through"]) if tube else None,
        "widest": tables.widest(details, 3),
        "intervals": "; ".join(f"{key} {_span(*ends)}" for key, ends in intervals.items()),
    }


def _span(lower: Any, upper: Any) -> str:
    if isinstance(lower, list) or isinstance(upper, list):
        return f"{_span(pd.Series(lower).min(), pd.Series(upper).max())} (narrower on each day)"
    return number(lower) if lower == upper else f"{number(lower)} to {number(upper)}"
