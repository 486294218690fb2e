"""The report's tables: those across regions, and those of one fit."""

from typing import Any

import pandas as pd
from markupsafe import Markup

from bayes_seir.report import wording
from bayes_seir.report.comparison.evidence import INSIDE, Evidence
from bayes_seir.report.page import MISSING, interval, number, percent, table
from bayes_seir.runs.store import StoredFit, equations_of
from bayes_seir.study.priors import Prior

_SLASH = "\N{NO-BREAK SPACE}/\N{NO-BREAK SPACE}"
_DIAGNOSTICS = {
    "r_hat_max": "R-hat",
    "ess_bulk_min": "Bulk ESS",
    "ess_tail_min": "Tail ESS",
    "divergences": "Divergences",
    "bfmi_min": "BFMI",
    "tree_depth_max": "Tree depth",
    "draws": "Draws",
}
_SCORES = {
    "quantity": "Quantity",
    "envelope": "Envelope",
    "days": "Days",
    "coverage": "Reports inside",
    "width": "Mean width",
    "interval_score": "Interval score",
    "trajectories_inside": "Posterior courses inside",
    "data_leave": "Reports first leave",
    "band_leaves": "Credible band first leaves",
}
_MOST_MODES = 6


def scoreboard(evidence: Evidence, quantity: str) -> dict[tuple[str, str], dict[str, Any]]:
    """One quantity's scores by region and model, and then by envelope."""
    board: dict[tuple[str, str], dict[str, Any]] = {}
    for row in evidence.scores[evidence.scores["quantity"] == quantity].itertuples():
        board.setdefault((row.region, row.model), {})[row.envelope] = row
    return board


def band_verdict(row: Any) -> str:
    """How long the credible band stays inside the bounds of a row of the scores."""
    if row is None or pd.isna(row.guaranteed_until):
        return MISSING
    if row.relation == INSIDE:
        return "throughout"
    if pd.isna(row.band_leaves):
        return f"until the proof ends, {row.guaranteed_until.day} {row.guaranteed_until:%b}"
    return f"leaves {row.band_leaves.day} {row.band_leaves:%b}"


def diagnostics(evidence: Evidence) -> Markup:
    rows = [
        {"Region": evidence.labels[fit.region], "Model": wording.tagged(fit.model, fit.status)}
        | {heading: fit.record["diagnostics"][name] for name, heading in _DIAGNOSTICS.items()}
        | {"Attempts": fit.record["attempts"]}
        | ({"Remarks": found} if (found := _remarks(fit)) else {})
        for fit in evidence.finished
    ]
    return table(rows, {"R-hat": "{:.3f}".format, "BFMI": "{:.2f}".format})


def _remarks(fit: StoredFit) -> str:
    return "; ".join(filter(None, [*fit.record["failures"], " ".join(fit.record["warnings"])]))


def loo(evidence: Evidence) -> Markup | None:
    """A row for each region with several models, and a column for each model."""
    ranking = evidence.run.loo()
    rows = []
    for region, fits in ranking.groupby("region", sort=False) if len(ranking) else ():
        if len(fits) > 1:
            cells = {fit.model: _loo_cell(fit) for fit in fits.itertuples()}
            rows.append(
                [evidence.labels[region], fits["reports"].iloc[0]]
                + [cells.get(model) for model in evidence.models]
                + [evidence.best_forecast.get(region)]
            )
    if not rows:
        return None
    columns = ["Region", "Reports", *evidence.models, "Best on held-out days"]
    return table(pd.DataFrame(rows, columns=columns, dtype=object))


def deltas(evidence: Evidence) -> Markup | None:
    """For each region's leading model: the δ in use, the δ that was needed, and the slack."""
    rows = []
    for fit in evidence.finished:
        bounds = fit.record["bounds"]
        if fit.model != evidence.leading_model or "delta" not in bounds:
            continue
        row = {
            "Region": evidence.labels[fit.region],
            "Model": wording.tagged(fit.model, fit.status),
            "δ in use": delta(bounds["delta"]),
            "Initial state ±": delta(
                bounds["delta"] * fit.record["setup"]["settings"]["restart_factor"]
            ),
            "Box's probability": percent(bounds["box_probability"]),
            "δ to hold the band": needed_deltas(bounds["delta_for_band"]),
            "δ to hold the reports": needed_deltas(bounds["delta_for_data"]),
        }
        slack = [
            bounds["envelopes"][name]["slack"].get("active") for name in ("published", "tight")
        ]
        row["Slack, published / tight"] = _SLASH.join(map(ratio, slack))
        rows.append(row | {"Most width from": widest(bounds["envelopes"]["tight"], 1)})
    return table(rows) if rows else None


def needed_deltas(by_quantity: dict[str, float | None]) -> str:
    """Active cases / confirmed cases / deaths."""
    cells = [delta(by_quantity[q]) if q in by_quantity else MISSING for q in wording.QUANTITIES]
    return _SLASH.join(cells)


def widest(details: dict[str, Any], count: int) -> str:
    """The intervals that add most to the width of the bounds on the first quantity."""
    shares: dict[str, float] = next(iter(details["width_shares"].values()), {})
    names = sorted(shares, key=lambda name: -(shares[name] or 0))[:count]
    return ", ".join(
        f"{'initial ' * name.isupper()}{name} ({percent(shares[name])})" for name in names
    )


def ratio(value: float | None) -> str:
    if value is None or pd.isna(value):
        return MISSING
    if value < 0.01:
        return "<0.01×"
    return f"{value:.2f}×" if value < 10 else f"{number(value, 2)}×"


def scores(fit: StoredFit) -> Markup:
    rows = fit.table("comparison")[list(_SCORES)]
    order = wording.in_order(rows["quantity"])
    rows = rows.sort_values("quantity", key=lambda q: q.map(order.index), kind="stable")
    shares = {_SCORES["coverage"]: percent, _SCORES["trajectories_inside"]: percent}
    return table(rows.rename(columns=_SCORES), shares)


def parameters(fit: StoredFit) -> Markup:
    rows = [
        {
            "Parameter": row.parameter,
            "Posterior (95%)": interval(row.median, row.lower, row.upper),
            "Prior (95%)": interval(row.prior_median, row.prior_lower, row.prior_upper),
            "Contraction": row.contraction,
            "R-hat": row.r_hat,
            "Bulk ESS": row.ess_bulk,
            "Tail ESS": row.ess_tail,
        }
        for row in fit.table("parameters").itertuples()
    ]
    caption = "Contraction is how far the data narrowed the prior: 0 not at all, 1 to a point."
    if drifting := list(equations_of(fit.record).drift):
        caption += (
            f" A parameter that drifts, and whatever is derived from it, is given at t = 0. The "
            f"rows of {wording.listed(f'{name}_path' for name in drifting)} follow it from there."
        )
    return table(rows, {"Contraction": "{:z.2f}".format, "R-hat": "{:.3f}".format}, caption)


def modes(fit: StoredFit) -> Markup | None:
    rows = [
        {"Share of the posterior": mode["share"], "Log density": mode["log_density"]}
        | {name: value for name, value in mode["at"].items() if name in wording.MEANINGS}
        for mode in fit.record["modes"][:_MOST_MODES]
    ]
    formats = {"Share of the posterior": percent, "Log density": "{:,.1f}".format}
    return table(rows, formats) if len(rows) > 1 else None


def priors(fit: StoredFit) -> Markup:
    rows = [
        {
            "Parameter": name,
            "Prior": str(Prior.model_validate(prior)),
            "Why": prior.get("reason", ""),
        }
        for name, prior in fit.record["spec"]["priors"].items()
    ]
    for name, walk in equations_of(fit.record).drift.items():
        steps = f"random walk: every {walk.every}, sd {walk.sd}, memory {walk.memory:g}"
        rows.append({"Parameter": f"{name}_path", "Prior": steps, "Why": ""})
    return table(rows)


def data_notes(fits: list[StoredFit]) -> list[str]:
    """Of one region. Faults in totals are treated only for models with the papers' link."""
    cleaned = [fit for fit in fits if equations_of(fit.record).restarts]
    setup = (cleaned or fits)[0].record["setup"]
    found = [finding["text"] for finding in setup["findings"]]
    notes = found or ["No revision, backlog, gap or typo was found in these days."]
    if as_reported := [fit.model for fit in fits if fit not in cleaned]:
        kept = f"For {wording.listed(as_reported)}, no report is taken for a backlog or a typo."
        notes = [*notes * bool(cleaned), kept]
    return [*setup["notes"], *notes]


def delta(share: float | None) -> str:
    return "none" if share is None else f"{100 * share:.1f}%"


def _loo_cell(fit: Any) -> Markup:
    behind = f"{number(round(fit.elpd_difference))} ± {fit.difference_se:,.0f}"
    cell = wording.tagged(Markup("<b>best</b>") if fit.elpd_difference == 0 else behind, fit.status)
    warning = Markup(' <span class="tag bad">{} high k</span>').format(fit.bad_k)
    return cell + warning if fit.bad_k else cell
