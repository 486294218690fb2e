"""The answers on the report's first screen, in sentences computed from the scores."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import PurePath

import pandas as pd

from bayes_seir.posterior.diagnostics import MAX_DIVERGENT_SHARE, MAX_R_HAT, MIN_ESS
from bayes_seir.report.comparison.evidence import (
    APART,
    INSIDE,
    OVERLAP,
    Evidence,
    coverage,
    coverages,
)
from bayes_seir.report.page import percent
from bayes_seir.report.wording import BOUNDS, ENVELOPES, counted, listed, listed_regions, quantity
from bayes_seir.runs.store import StoredFit

POOR_COVERAGE = 0.5
"""A 95% band that holds fewer of the held-out reports than this is called unfit for forecasts."""
RIVAL_SHARE = 0.05
"""Other modes that hold more of the posterior than this make a fit's intervals too narrow."""

THRESHOLDS = (
    f"R-hat is above {MAX_R_HAT}, the effective sample size (ESS) is below {MIN_ESS}, "
    f"more than {MAX_DIVERGENT_SHARE:.1%} of the draws diverged, or a known mode was not sampled"
)

_CALIBRATED = 0.9
_KINDS = {False: "real", True: "simulated"}
_RELATIONS = {
    INSIDE: ("Inside them on every day", "stays inside the {}"),
    OVERLAP: ("Overlapping, but not inside", "overlaps the {}, but reaches outside"),
    APART: ("Wholly apart on some days", "lies wholly outside the {} on some days"),
}


@dataclass(frozen=True)
class Answer:
    """A headline, and points that each have a lead and a text."""

    headline: str
    points: list[tuple[str, str]] = field(default_factory=list)


def scope(evidence: Evidence) -> str:
    """What was fitted to what."""
    regions = list(evidence.labels.values())
    where = listed(regions) if len(regions) <= 3 else counted(len(regions), "region")
    text = f"Epidemic models ({listed(evidence.models)}) fitted to {where}"
    setups = [fit.record["setup"] for fit in evidence.finished]
    if not setups:
        return f"{text}."
    days = sorted({setup["settings"]["holdout"] for setup in setups})
    span = f"{days[0]} to " * (len(days) > 1) + counted(days[-1], "day")
    # A path's folders mean nothing to whoever is sent the report.
    sources = dict.fromkeys(PurePath(setup["source"]).name for setup in setups)
    return (
        f"{text}, then tested on the last {span}, which were held out. Data: {'; '.join(sources)}."
    )


def worst(evidence: Evidence) -> str:
    summary = evidence.run.summary()
    least = summary[["ess_bulk_min", "ess_tail_min"]].min(axis=None)
    return (
        f"Over {counted(len(evidence.finished), 'fit')}: R-hat at most "
        f"{summary['r_hat_max'].max():.3f}, ESS at least {least:,.0f}, "
        f"{counted(int(summary['divergences'].sum()), 'divergence')}"
    )


def agreement(evidence: Evidence) -> Answer:
    """Where the leading model's credible band meets the published bounds, or its own."""
    rows = evidence.scores[evidence.scores["quantity"] == evidence.quantity]
    rows = rows[rows["status"] == "ok"].dropna(subset="relation")
    published, bounds = rows[rows["envelope"] == evidence.reference], ENVELOPES[evidence.reference]
    if published.empty:
        return _without_published(evidence, rows)
    model = evidence.leading_model
    model = model if (published["model"] == model).any() else published["model"].iloc[0]
    own = published[published["model"] == model]
    others = published[published["model"] != model]
    headline = f"For {quantity(evidence.quantity)}, {model}'s credible band "
    if len(evidence.regions) == 1:
        headline += f"{_RELATIONS[own['relation'].iloc[0]][1].format(bounds)}."
        points = _by_relation(published["relation"], published["model"]) if len(others) else []
    else:
        headline += (
            f"overlaps the {bounds} on every held-out day in "
            f"{_meeting(own)} of {counted(len(own), 'region')}."
        )
        points = _by_relation(own["relation"], own["region"].map(evidence.labels))
        tallies = [
            f"{name} in {_meeting(fits)} of {len(fits)}"
            for name, fits in others.groupby("model", sort=False)
        ]
        points += [("Other models overlap them", f"{listed(tallies)}.")] if tallies else []
    ratios = rows[rows["model"] == model].groupby("envelope", sort=False)["width_ratio"].median()
    widths = [f"{name} {ratio:.2g}×" for name, ratio in ratios.reindex(BOUNDS).dropna().items()]
    if widths:
        points.append(
            (
                f"Width of the bounds over {model}'s band" + " (median)" * (len(own) > 1),
                listed(widths) + ".",
            )
        )
    return Answer(headline, points)


def _without_published(evidence: Evidence, rows: pd.DataFrame) -> Answer:
    reasons = [fit.record["bounds"]["unavailable"].get("published") for fit in evidence.finished]
    distinct = list(dict.fromkeys(filter(None, reasons)))
    points = [("Why" if len(distinct) == 1 else "For example", distinct[0])] if distinct else []
    boxes = rows[rows["envelope"] == "posterior-box"].groupby("model", sort=False)["width_ratio"]
    if widths := [f"{model} {ratio:.2g}×" for model, ratio in boxes.median().dropna().items()]:
        lead = f"Posterior-box width over the band's, for {quantity(evidence.quantity)}"
        points.append((lead, f"{listed(widths)}."))
    return Answer(
        f"No converged fit has {ENVELOPES[evidence.reference]} for all its held-out days.", points
    )


def holding(evidence: Evidence) -> tuple[Answer, dict[str, pd.Series]]:
    """Which envelopes held the held-out reports, and each one's share by kind of data.

    Real and simulated data are never pooled, and the headline is about the more plentiful.
    """
    scores = evidence.scores[evidence.scores["days"] > 0]
    groups = {
        _KINDS[bool(simulated)]: coverages(rows) for simulated, rows in scores.groupby("simulated")
    }
    groups = {kind: shares for kind, shares in groups.items() if len(shares)}
    if not groups:
        return Answer("There are no held-out reports and converged fits to score."), {}
    sizes = scores.groupby(scores["simulated"].map(_KINDS))["days"].sum()
    kind = max(groups, key=lambda kind: sizes[kind])
    shares = groups[kind]
    counts = f"the {kind} held-out counts"
    if "predictive" not in shares.index.get_level_values(0):
        return Answer(f"No fit converged, so only the papers' bounds meet {counts}."), groups
    bands = shares["predictive"]
    if bands.min() == bands.max():
        headline = f"The 95% predictive band{'s' * (len(bands) > 1)} held {percent(bands.max())}"
    else:
        headline = (
            f"The 95% predictive bands held from {percent(bands.min())} ({bands.idxmin()}) "
            f"to {percent(bands.max())} ({bands.idxmax()})"
        )
    headline += f" of {counts}" + ", which is too few" * bool(bands.max() < _CALIBRATED)
    if "published" in shares.index.get_level_values(0):
        headline += f". The published bounds held {percent(shares['published'].iloc[0])}"
        headline += ", with boxes set region by region" * bool(evidence.regional_boxes)
    wins = Counter(evidence.best_forecast.values()).most_common()
    several = len(evidence.regions) > 1
    best = listed(model + f" in {counted(regions, 'region')}" * several for model, regions in wins)
    points = [("Best forecast by interval score", f"{best}.")] if wins else []
    weeks = evidence.new_scores[evidence.new_scores["simulated"] == (kind == _KINDS[True])]
    if len(new := coverages(weeks[weeks["envelope"] == "predictive"])):
        held = listed(f"{model} {percent(share)}" for (_, model), share in new.items())
        points.insert(0, ("Weekly new counts inside the predictive band", f"{held}."))
    return Answer(f"{headline}.", points), groups


def trust(evidence: Evidence) -> Answer:
    """The fits that failed, did not converge, have rival modes, or forecast badly."""
    fits = evidence.run.fits
    statuses = Counter(fit.status for fit in fits)
    faults = [
        f"{statuses[status]} {verb}"
        for status, verb in (("failed", "failed"), ("unconverged", "did not converge"))
        if statuses[status]
    ]
    if faults:
        headline = f"Of {counted(len(fits), 'fit')}, {listed(faults)}."
    else:
        headline = f"All {len(fits)} fits converged." if len(fits) > 1 else "The fit converged."
    points = [
        (lead, f"{text}.")
        for lead, chosen in (
            ("Failed", [fit for fit in fits if fit.status == "failed"]),
            ("Unconverged, do not use", [fit for fit in fits if fit.status == "unconverged"]),
            ("Other modes fit nearly as well", [fit for fit in fits if has_rivals(fit)]),
        )
        if (text := _by_model((fit.model, evidence.labels[fit.region]) for fit in chosen))
    ]
    if poor := list(_poor_forecasts(evidence)):
        headline += f" {'But ' * (not faults)}{len(poor)} forecast badly."
        lead = f"Converged, yet the predictive band held under {percent(POOR_COVERAGE)}"
        points.append((lead, f"{_by_model(iter(poor))}."))
    return Answer(headline, points)


def has_rivals(fit: StoredFit) -> bool:
    """Whether modes that were not sampled matter. An older run sampled only the first."""
    others = sum(mode["share"] or 0 for mode in fit.record.get("modes", [])[1:])
    return fit.record.get("diagnostics", {}).get("mass_missed", others) > RIVAL_SHARE


def _by_relation(relations: pd.Series, names: pd.Series) -> list[tuple[str, str]]:
    return [
        (lead, f"{listed_regions(names[relations == relation])}.")
        for relation, (lead, _) in _RELATIONS.items()
        if (relations == relation).any()
    ]


def _meeting(rows: pd.DataFrame) -> int:
    return int((rows["relation"] != APART).sum())


def _poor_forecasts(evidence: Evidence) -> Iterator[tuple[str, str]]:
    if evidence.finished:
        rows = evidence.scores.query("envelope == 'predictive' and status == 'ok'")
        for (region, model), part in rows.groupby(["region", "model"], sort=False):
            if coverage(part) < POOR_COVERAGE:
                yield str(model), evidence.labels[str(region)]


def _by_model(pairs: Iterator[tuple[str, str]]) -> str:
    regions: dict[str, list[str]] = {}
    for model, region in pairs:
        regions.setdefault(model, []).append(region)
    models: dict[str, list[str]] = {}
    for model, names in regions.items():
        models.setdefault(listed_regions(names), []).append(model)
    return "; ".join(f"{listed(names)} in {where}" for where, names in models.items())
