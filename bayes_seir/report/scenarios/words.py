"""A comparison of schedules in sentences: the search's answers, and what not to read into them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.bounds.draws import box_probability, unopened
from bayes_seir.dynamics.schedule import NORMAL, PHASES
from bayes_seir.evaluation.comparison.envelopes import reported
from bayes_seir.evaluation.scenarios.outcomes import TAILS
from bayes_seir.evaluation.scenarios.plans import ALWAYS, NONE, LockdownPlan
from bayes_seir.evaluation.scenarios.study import Scenarios
from bayes_seir.report.page import day, number
from bayes_seir.report.wording import CAVEAT, counted, fit_label, listed, region_label

PHASE_NAMES = {
    "normal": "before any lockdown",
    "quarantine": "early in a lockdown",
    "cluster": "late in a lockdown",
    "relaxed": "after a lockdown",
}

_FEW_DAYS, _LAG = 14, 7
"""Days that it takes to measure a phase, and for its last infections to reach the counts."""
_WORTH_SAYING = 0.25
"""A posterior probability from which a surprise is pointed out."""
_JUMP, _FEW_A_DAY = 2.5, 10
"""A ratio of daily counts that neither a week's growth nor, past so many, chance explains."""


def subject(result: Scenarios) -> str:
    """Heads every table and figure, so that none travels without its warnings."""
    setup = result.horizon.setup
    region = region_label(setup.region, setup.counts.simulated)
    return f"{region}, {fit_label(result.model, result.status)}"


def label(result: Scenarios, name: str) -> str:
    """A criterion of the search, or a box."""
    delta = 100 * result.horizon.setup.settings.delta
    names = {"probability": "95% probability", "posterior-box": "posterior box"}
    return names.get(name, f"±{delta:g}% box")


def chance(share: float) -> str:
    """A share of the draws, which can never show that something is impossible or certain."""
    return "<0.1%" if share < 0.001 else ">99.9%" if share > 0.999 else f"{share:.1%}"


def describe(plan: LockdownPlan) -> str:
    if plan.cycle and plan.cycle[1]:
        text = f"{counted(plan.cycle[0], 'week')} strict, then {plan.cycle[1]} relaxed, repeated"
    elif plan.periods:
        text = "lockdown on these dates"
    else:
        text = "lockdown throughout" if plan.cycle else "no further lockdown"
    return text + (f", with contacts in lockdown × {plan.factor:g}" if plan.factor != 1 else "")


def answers(result: Scenarios) -> dict[str, str]:
    """What the search found under each criterion."""
    return {
        (
            "With 95% probability"
            if row["criterion"] == "probability"
            else f"Guaranteed for the {label(result, row['criterion'])}"
        ): _answer(result, row)
        for row in result.search.to_dict("records")
    }


def _answer(result: Scenarios, row: dict[Any, Any]) -> str:
    if pd.isna(row["lowest_schedule"]):
        return "No cycle can be: under each, the proof ends before the horizon does."
    if pd.isna(row["schedule"]):
        proven = "stays" if row["criterion"] == "probability" else "is proven to stay"
        return (
            f"No cycle {proven} under capacity. The nearest, {_spoken(row['lowest_schedule'])}, "
            f"would need a capacity of {np.ceil(row['lowest_ceiling']):,.0f}."
        )
    found = _spoken(row["schedule"]).capitalize()
    text = (
        f"{found}: {counted(row['strict_days'], 'strict day')} of {result.horizon.days}, with at "
        f"most {np.ceil(row['ceiling']):,.0f} active cases."
    )
    cost = row["extra_strict_days"]
    if row["criterion"] == "probability":
        return text
    if pd.isna(cost) or cost < 0:
        return f"{text} But the posterior gives that under 95%: this box leaves out likely courses."
    return f"{text} The guarantee costs {counted(cost, 'more strict day') if cost else 'nothing'}."


def warnings(result: Scenarios) -> list[str]:
    """What could make a reader of these numbers decide wrongly, the gravest first."""
    setup, lines = result.horizon.setup, []
    if result.failures:
        lines.append(
            f"The fit is unconverged ({'; '.join(result.failures)}). Do not rely on its bands, "
            "probabilities or posterior box."
        )
    lines += result.warnings
    if setup.counts.simulated:
        lines.append("These counts are simulated, not real.")
    checks = (_passed, _jumps, _phases, _edges, _gaps)
    return lines + [line for check in checks for line in check(result)]


def assumptions(result: Scenarios) -> list[str]:
    """What holds for any such comparison, with this one's dates and settings."""
    horizon = result.horizon
    settings, past = horizon.setup.settings, horizon.lockdowns(NONE)
    spans = listed(f"{day(first)} to {day(last)}" for first, last in past)
    delay = f"{counted(settings.tau_r, 'day')} later" if settings.tau_r else "at once"
    lines = [
        f"Schedules start on {day(horizon.date_of(1))}, and an order changes contacts {delay}. "
        "For the days before, the settings lockdown, strict_weeks and relaxed_weeks give "
        + (f"lockdown from {spans}." if past else "no lockdown.")
    ]
    if past and past[-1][1] == horizon.today:
        lines.append(
            "A lockdown is still in force. A cycle adds its first strict weeks to it, and a "
            "schedule that does not start strict lifts it at once."
        )
    if horizon.free_phase != NORMAL:
        lines.append(
            "Outside lockdowns, contacts are the model's relaxed ones, not those from before the "
            "epidemic. Behaviour, season, testing and treatment never change."
        )
    if horizon.immediate:
        lines.append("New lockdowns have a lockdown's late contacts at once (--immediate).")
    if settings.holdout:
        lines.append(f"The last {counted(settings.holdout, 'day')} of data are held out, unused.")
    lines.append(
        "Counts are reported cases and deaths, without the noise of reporting. Probabilities are "
        f"shares of {len(horizon.draws.states):,} posterior draws, and assume that the model is "
        "right."
    )
    if paper := result.guarantees.get("tight"):
        schedule = horizon.schedule(horizon.every_phase)
        box = replace(paper.box, system=replace(paper.box.system, schedule=schedule))
        share = box_probability(box, horizon.draws.parameters, days=horizon.days)
        shut = [name for name in unopened(box) if name in box.parameters]
        aside = f", leaving aside {listed(shut)}, which ±δ does not open" if shut else ""
        lines.append(
            f"The posterior box holds 95% of the draws. The {label(result, 'tight')} is the "
            "papers', around least-squares rates and the contacts in the settings; it holds the "
            f"parameters of {chance(share)} of the draws{aside}."
        )
    if paper and settings.infectious != "active":
        lines.append("Its least squares take the infectious from active cases, not confirmed ones.")
    return [*lines, CAVEAT]


def _passed(result: Scenarios) -> Iterator[str]:
    horizon = result.horizon
    now = _median(result, "active")[0]
    if result.capacity is not None and now > result.capacity:
        yield (
            f"The capacity of {number(result.capacity)} is already passed: there are {now:,.0f} "
            f"active cases on {day(horizon.today)}. No schedule can stay under it; compare the "
            "days over capacity."
        )


def _jumps(result: Scenarios) -> Iterator[str]:
    """Rates fitted to the whole window can be far from those of its last days."""
    setup = result.horizon.setup
    week = reported(setup).iloc[: setup.origin + 1].tail(8)
    for quantity, noun in (("confirmed", "cases"), ("deaths", "deaths")):
        known, median = week[quantity].dropna(), _median(result, quantity)
        if len(known) < 2 or not len(median):
            continue
        span = (known.index[-1] - known.index[0]).days
        seen, modelled = (known.iloc[-1] - known.iloc[0]) / span, median[1] - median[0]
        if seen >= 0 and max(seen, modelled) > max(_JUMP * min(seen, modelled), _FEW_A_DAY):
            yield (
                f"The model starts with {modelled:,.0f} new {noun} a day, but the last "
                f"{counted(span, 'day')} reported {seen:,.0f} a day. Its rates are fitted to the "
                f"whole window, so the {noun} ahead may be far too "
                f"{'many' if modelled > seen else 'few'} under every schedule."
            )


def _phases(result: Scenarios) -> Iterator[str]:
    horizon = result.horizon
    latest = horizon.setup.schedule.phases(1, horizon.draws.first_day - 1)[0]
    for row in result.phases.to_dict("records"):
        phase, seen = PHASES.index(row["phase"]), row["days_in_data"]
        users = [_spoken(plan.name) for plan in result.plans if phase in horizon.phases(plan)]
        users = ["every schedule"] if len(users) == len(result.plans) else users
        affects = f"This bears on {listed(users + ['the search'] * bool(result.searched))}."
        contacts = f"Contacts {PHASE_NAMES[row['phase']]}"
        if not seen:
            yield (
                f"{contacts} were never seen in the data. They rest on the prior, around the "
                f"contact numbers in the settings. {affects}"
            )
        elif seen < _FEW_DAYS + _LAG * (phase == latest):
            yield (
                f"{contacts} were seen for only {counted(seen, 'day')}, so they may rest largely "
                f"on the prior. {affects}"
            )
        if row["phase"] in ("quarantine", "cluster") and row["p_above_no_lockdown"] > _WORTH_SAYING:
            yield (
                f"{contacts} transmit more than those with no lockdown, with probability "
                f"{chance(row['p_above_no_lockdown'])}, so in this model a lockdown can add cases."
                + _why_early(result)
                * (row["phase"] == "quarantine")
            )


def _why_early(result: Scenarios) -> str:
    settings = result.horizon.setup.settings
    return (
        f" As in the June report, every lockdown repeats the first "
        f"{counted(settings.tau_p - settings.tau_r, 'day')} of the first one, when contacts were "
        "still falling from normal. --immediate leaves those days out."
    )


def _edges(result: Scenarios) -> Iterator[str]:
    summary, bounds, end = result.summary, result.bounds, day(result.horizon.end)
    cut = summary[summary["p_peak_at_end"] > TAILS[0]]
    if len(cut):
        yield (
            f"Active cases may be at their highest on the last day, {end}, under "
            f"{_with_chances(cut['schedule'], cut['p_peak_at_end'])}. The true peak is then later "
            "and higher: raise --days."
        )
    chosen = summary[summary["schedule"].isin(result.search["schedule"])]
    rising = chosen[chosen["p_rising_at_end"] > TAILS[0]]
    if len(rising):
        yield (
            f"The search looks no further than {end}, when cases may be rising under "
            f"{_with_chances(rising['schedule'], rising['p_rising_at_end'])}. The capacity may be "
            "passed afterwards."
        )
    for name, rows in bounds[bounds["verdict"] == "no guarantee"].groupby("envelope"):
        ends = listed(
            f"{_spoken(str(row.schedule))} ({day(row.guaranteed_through)})"
            for row in rows.itertuples()
        )
        yield (
            f"The proof for the {label(result, str(name))} ends early under {ends}, so it "
            "guarantees nothing about the peak, the deaths or the capacity."
        )


def _gaps(result: Scenarios) -> Iterator[str]:
    horizon = result.horizon
    for name, reason in result.unavailable.items():
        yield f"There are no bounds for the {label(result, name)}. {reason}"
    if result.summary["deaths"].isna().all():
        yield "The data have no recent count of deaths, so none are projected."
    if pd.isna(reported(horizon.setup)["active"].iloc[horizon.draws.first_day]):
        yield (
            "The data do not give the last day's active cases. Their level is the model's "
            "estimate, and so is their distance from any capacity."
        )


def _spoken(name: str) -> str:
    return {NONE.name: "no further lockdown", ALWAYS.name: "permanent lockdown"}.get(name, name)


def _median(result: Scenarios, quantity: str) -> np.ndarray:
    """Under the first plan; all plans share their first two days."""
    rows = result.envelopes
    chosen = rows[(rows["envelope"] == "credible") & (rows["quantity"] == quantity)]
    return chosen["middle"].to_numpy()[: result.horizon.days + 1]


def _with_chances(names: Iterable[str], chances: Iterable[float]) -> str:
    pairs = zip(names, chances, strict=True)
    return listed(f"{_spoken(name)} (probability {chance(share)})" for name, share in pairs)
