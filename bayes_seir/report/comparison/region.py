"""One region's section of the report: its figures, and the tables that explain them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from bayes_seir.report import wording
from bayes_seir.report.comparison import estimators, held, tables
from bayes_seir.report.comparison.checks import checks_figure
from bayes_seir.report.comparison.draws import Draws, read_draws
from bayes_seir.report.comparison.evidence import region_label
from bayes_seir.report.comparison.overview import lockdowns
from bayes_seir.report.envelopes import envelope_figure
from bayes_seir.report.page import day, number, percent, picture, table
from bayes_seir.runs.store import StoredFit

_UNINFORMED = 0.2
"""Below this contraction from prior to posterior, the data have said little."""
_MOST_MODES = 6
_LEAST_HISTORY = 90
"""A long training window is cut, or the held-out days would be a sliver."""

_SCORES = {
    "days": "Days",
    "coverage": "Reports inside",
    "width": "Mean width",
    "interval_score": "Interval score",
    "trajectories_inside": "Posterior courses inside",
    "data_leave": "Reports first leave",
    "band_leaves": "Credible band first leaves",
}


@dataclass(frozen=True, eq=False)
class Section:
    """What region.html shows. `details` has an entry for each fit that did not fail."""

    label: str
    fits: list[StoredFit]
    details: list[dict[str, Any]]
    parts: dict[str, Any]


def region_section(fits: list[StoredFit], directory: Path) -> Section:
    """Draws the region's figures into `directory`/figures."""
    label, region = region_label(fits), fits[0].region
    finished = [fit for fit in fits if fit.status != "failed"]
    if not finished:
        return Section(label, fits, [], {})
    details, posteriors = [], {}
    for fit in finished:
        draws = read_draws(fit)
        posteriors[fit.model] = draws.posterior
        details.append(_details(fit, draws, label, directory))

    rows = pd.concat([fit.table("envelopes") for fit in finished])
    setup = finished[0].record["setup"]
    history = max(_LEAST_HISTORY, 5 * setup["settings"]["holdout"])
    cut = rows.loc[~rows["held_out"], "date"].nunique() > history
    parts: dict[str, Any] = {
        "setup": setup,
        "envelopes": picture(
            envelope_figure(rows, lockdowns=lockdowns(finished[0]), history=history),
            directory,
            f"envelopes-{region}",
            f"{label}: bands and bounds against the reports, a row for each model. Left of the "
            "vertical line the model runs freely from its first day; right of it, it forecasts, "
            "from the last reports if it has the papers' link to them. "
            + "Published and tight bounds are always those of the papers' discrete equations. "
            * bool((rows["envelope"] == "published").any())
            + f"Own-box bounds are those of the model's own equations. {wording.CAVEAT}"
            + f" Only the last {history} training days are shown." * cut,
        ),
        "estimates": estimators.estimates_table(finished),
        "statistics": estimators.statistics_table(finished),
        "beta": estimators.constant_or_periodic(finished),
    }
    if fig := held.new_counts_figure(finished):
        caption = (
            f"{label}: the same in new counts, which show a poor fit that running totals hide. "
            "Thick bars are each model's 95% predictive band, and thin ones its own-box bounds."
        )
        parts["new_counts"] = picture(fig, directory, f"new-counts-{region}", caption)
    if fig := estimators.estimators_figure(finished, posteriors):
        caption = (
            f"{label}: the estimators side by side. NLS and MAP run on from the first day. "
            "Least squares and the posterior (blue) restart from the reports at the vertical line."
        )
        parts["estimators"] = picture(fig, directory, f"estimators-{region}", caption)
    return Section(label, fits, details, parts)


def _details(fit: StoredFit, draws: Draws, label: str, directory: Path) -> dict[str, Any]:
    parameters, scores = fit.table("parameters"), fit.table("comparison")
    caption = (
        f"{label}, {wording.fit_label(fit.model, fit.status)}: prior against posterior, rank, pair "
        "and energy plots, and predictive checks. Positive parameters are on log scales."
    )
    fig = checks_figure(fit, draws, parameters)
    uninformed = parameters.loc[parameters["contraction"] < _UNINFORMED, "parameter"]
    return {
        "fit": fit,
        "forecast": _forecast_in_words(scores),
        "trend": _trend_in_words(fit.table("rates")),
        "scores": _scores(scores),
        "bounds": {
            name: _certificate(fit, name)
            for name in wording.BOUNDS
            if name in fit.record["bounds"]["envelopes"]
        },
        "checks": picture(
            fig, directory, f"checks-{fit.region}-{fit.model}", caption, svg=False, dpi=105
        ),
        "parameters": parameters_table(parameters),
        "uninformed": [name for name in uninformed if name in wording.MEANINGS],
        "modes": modes_table(fit.record["modes"]),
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


def _trend_in_words(rates: pd.DataFrame) -> str:
    if rates.empty:
        return ""
    last = rates.iloc[-1]
    ends = (last[f"reproduction_number{end}"] for end in ("", "_lower", "_upper"))
    pace = "doubling" if last["growth_rate"] > 0 else "halving"
    return (
        f"On {day(last['date'])} R(t) was {estimators.interval(*ends)}, and new cases were growing "
        f"with probability {percent(np.clip(last['probability_growing'], 1e-3, 1 - 1e-3))}; "
        f"the median {pace} time was {number(last[f'{pace}_time'], 2)} days."
    )


def _scores(scores: pd.DataFrame) -> Markup:
    order = wording.in_order(scores["quantity"])
    ordered = scores.sort_values("quantity", key=lambda q: q.map(order.index), kind="stable")
    shown = ordered[["quantity", "envelope", *_SCORES]].rename(columns=_SCORES)
    shares = {_SCORES["coverage"]: percent, _SCORES["trajectories_inside"]: percent}
    return table(shown.rename(columns={"quantity": "Quantity", "envelope": "Envelope"}), shares)


def _certificate(fit: StoredFit, name: str) -> dict[str, Any]:
    details = fit.record["bounds"]["envelopes"][name]
    certificate = details["certificate"]
    box = certificate["box"]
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
        "widest": tables.widest(details, 3),
        "intervals": "; ".join(f"{key} {_span(*ends)}" for key, ends in intervals.items()),
    }


def _span(lower: Any, upper: Any) -> str:
    if isinstance(lower, list) or isinstance(upper, list):
        return f"{_span(pd.Series(lower).min(), pd.Series(upper).max())} (narrower on each day)"
    return number(lower) if lower == upper else f"{number(lower)} to {number(upper)}"


def parameters_table(parameters: pd.DataFrame) -> Markup:
    rows = [
        {
            "Parameter": row.parameter,
            "Posterior (95%)": estimators.interval(row.median, row.lower, row.upper),
            "Prior (95%)": estimators.interval(row.prior_median, row.prior_lower, row.prior_upper),
            "Contraction": row.contraction,
            "R-hat": row.r_hat,
            "Bulk ESS": row.ess_bulk,
            "Tail ESS": row.ess_tail,
        }
        for row in parameters.itertuples()
    ]
    return table(rows, {"Contraction": "{:z.2f}".format, "R-hat": "{:.3f}".format})


def modes_table(modes: list[dict[str, Any]]) -> Markup | None:
    rows = [
        {"Share of the posterior": mode["share"], "Log density": mode["log_density"]}
        | {name: value for name, value in mode["at"].items() if name in wording.MEANINGS}
        for mode in modes[:_MOST_MODES]
    ]
    formats = {"Share of the posterior": percent, "Log density": "{:,.1f}".format}
    return table(rows, formats) if len(modes) > 1 else None
