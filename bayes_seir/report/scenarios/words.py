"""Scenarios in sentences: the answer, what a search found, and what not to read into them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.bounds.draws import box_probability, unopened
from bayes_seir.dynamics.equations import stem
from bayes_seir.dynamics.schedule import NORMAL, PHASES
from bayes_seir.evaluation.comparison.envelopes import quantities_of, reported
from bayes_seir.evaluation.scenarios.lockdowns import ALWAYS, NONE
from bayes_seir.evaluation.scenarios.outcomes import TAILS, Ends
from bayes_seir.evaluation.scenarios.plans import UNCHANGED
from bayes_seir.evaluation.scenarios.study import CREDIBLE, Lockdowns, Scenarios
from bayes_seir.report.page import day, number
from bayes_seir.report.style import short_number
from bayes_seir.report.wording import (
    CAVEAT,
    counted,
    fit_label,
    listed,
    quantity,
    quantity_label,
    region_label,
)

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


def estimate(ends: Ends) -> str:
    lower, middle, upper = map(short_number, ends)
    return middle if lower == upper else f"{middle} ({lower} to {upper})"


def headline(result: Scenarios) -> str:
    """The answer in two sentences: under the first scenario, and then under the others."""
    name, capacity = next(iter(result.capacities.items()))
    first, *others = result.asked
    measures = {each: result.found[each, CREDIBLE, name].measures for each in result.scenarios}
    own, horizon = measures[first], result.horizon
    opening = "With nothing changed" if first == UNCHANGED else f"Under {_spoken(first)}"
    peak = f"{estimate(own['peak'])} around {day(horizon.date_of(own['peak_day'][1]))}"
    if own["peak_day"][1] == 0:
        peak = f"{estimate(own['peak'])}, which is most likely now"
    elif own["peak_day"][1] == horizon.days:
        peak = f"{estimate(own['peak'])} or more, as it is still rising on {day(horizon.end)}"
    if capacity is None:
        text = f"{opening}, the peak of {quantity(name)} is {peak}."
        told = [f"{estimate(measures[each]['peak'])} under {_spoken(each)}" for each in others]
        return text + f" It is {listed(told, 4)}." * bool(others)

    what = "the number in " * (stem(name) in horizon.model.written.compartments)
    what += quantity(name)
    text = (
        f"{opening}, the probability that {what} will pass {number(capacity)} is "
        f"{chance(own['p_over_capacity'][1])}"
    )
    if own["p_over_capacity"][1] >= 0.5:
        text += f", first around {day(horizon.date_of(own['first_day_over'][1]))}"
    told = [f"{chance(measures[n]['p_over_capacity'][1])} under {_spoken(n)}" for n in others]
    rows = result.bounds.query("quantity == @name and envelope == 'posterior-box'")
    rows = rows[rows["scenario"].isin(result.asked)]
    safe = listed(map(_spoken, rows.loc[rows["verdict"] == "stays under", "scenario"]), 4)
    proven = f"staying under is proven, for the posterior's box, only of {safe}"
    if rows.empty:
        proven = "there are no bounds for the posterior's box"
    elif not safe:
        proven = "none is proven to stay under the capacity"
    elif (rows["verdict"] == "stays under").sum() == len(result.asked):
        proven = "staying under is proven, for the posterior's box, of every scenario"
    second = f"That probability is {listed(told, 4)}; {proven}"
    if not others:
        second = f"Staying under is {'not ' * (not safe)}proven for the posterior's box"
    return f"{text}, with a peak of {peak}. {second}."


def question(result: Scenarios) -> str:
    """What the search asked."""
    limits = listed(f"{number(c)} {quantity(name)}" for name, c in result.capacities.items())
    until = f"stays under {limits} until {day(result.horizon.end)}?"
    if isinstance(result, Lockdowns):
        return f"Of {result.searched} cycles, which has the fewest strict days and {until}"
    return f"Which is the smallest change of {result.search['parameter'].iloc[0]} that {until}"


def answers(result: Scenarios) -> dict[str, str]:
    """What the search found under each criterion."""
    return {
        (
            "With 95% probability"
            if row["criterion"] == "probability"
            else f"Guaranteed for the {label(result, row['criterion'])}"
        ): _cycle(result, row) if isinstance(result, Lockdowns) else _change(result, row)
        for row in result.search.to_dict("records")
    }


def _change(result: Scenarios, row: dict[Any, Any]) -> str:
    if pd.isna(row["times"]):
        proven = "stays" if row["criterion"] == "probability" else "is proven to stay"
        return f"No factor that was tried, from 1 to {row['furthest']:g}, {proven} under capacity."
    text = "No change is needed."
    if row["times"] != 1:
        way, meaning = (
            "cut" if row["times"] < 1 else "rise",
            result.scenarios[row["scenario"]].meaning,
        )
        text = f"A {way} of {100 * abs(1 - row['times']):.3g}%: {meaning}."
    summary = result.summary
    risk = summary.loc[summary["scenario"] == row["scenario"], "p_over_capacity"].max()
    if risk > 2 * TAILS[0]:
        text += (
            f" But the posterior then passes the capacity with probability {chance(risk)}: this "
            "box leaves out likely courses."
        )
    return text


def _cycle(result: Lockdowns, row: dict[Any, Any]) -> str:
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
    lines += [*_passed(result), *_jumps(result)]
    if isinstance(result, Lockdowns):
        lines += [*_phases(result), *_search_edge(result), *_gaps(result)]
    return [*lines, *_edges(result)]


def assumptions(result: Scenarios) -> list[str]:
    """What holds for any such comparison, with this one's dates and settings."""
    horizon, settings = result.horizon, result.horizon.setup.settings
    lines = _of_lockdowns(result) if isinstance(result, Lockdowns) else _of_plans(result)
    if settings.holdout:
        lines.append(f"The last {counted(settings.holdout, 'day')} of data are held out, unused.")
    draws = "posterior draws" if horizon.seed is None else "runs, each from a posterior draw"
    lines.append(
        "Counts are without the noise of reporting. Probabilities are shares of "
        f"{len(horizon.draws.states):,} {draws}, and assume that the model is right."
    )
    lines += [
        f"There are no bounds for the {label(result, name)}. {reason}"
        for name, reason in result.unavailable.items()
    ] * (not isinstance(result, Lockdowns))
    return [*lines, CAVEAT]


def _of_plans(result: Scenarios) -> list[str]:
    horizon = result.horizon
    lines = [
        "All scenarios share their draws, so what one averts is worked out draw by draw. Peaks and "
        f"totals are of the days from {day(horizon.date_of(-horizon.back))} to {day(horizon.end)}."
    ]
    if horizon.back:
        lines.append(
            "A change is dated within the fitted days, so every scenario runs on from the model's "
            "own state before it, and not from the last reports."
        )
    if any(np.ndim(x) == 2 and x.shape[1] > 1 for x in horizon.draws.parameters.values()):
        lines.append(
            "Rates that drift go on drifting by chance, in the same way in every scenario. A "
            "factor multiplies that path, and a value replaces it."
        )
    if horizon.seed is not None:
        lines.append(
            f"The runs are in whole people, by chance, with the seed {horizon.seed}. The fit and "
            "the bounds are still those of the deterministic model, and a run can leave the bounds."
        )
    if "own-box" in result.guarantees:
        lines.append(
            f"The posterior box holds 95% of the draws. The {label(result, 'own-box')} is around "
            "the MAP estimate, and need not hold the posterior."
        )
    return lines


def _of_lockdowns(result: Lockdowns) -> list[str]:
    horizon, cycles = result.horizon, result.cycles
    settings, past = horizon.setup.settings, cycles.past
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
    if cycles.free_phase != NORMAL:
        lines.append(
            "Outside lockdowns, contacts are the model's relaxed ones, not those from before the "
            "epidemic. Behaviour, season, testing and treatment never change."
        )
    if cycles.immediate:
        lines.append("New lockdowns have a lockdown's late contacts at once (--immediate).")
    if paper := result.guarantees.get("tight"):
        box = replace(paper.box, system=replace(paper.box.system, schedule=cycles.every_phase))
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
    return lines


def _passed(result: Scenarios) -> Iterator[str]:
    horizon = result.horizon
    for name, capacity in result.capacities.items():
        now = _median(result, name)[0]
        if capacity is not None and horizon.quantities[name].kind != "flow" and now > capacity:
            yield (
                f"The capacity of {number(capacity)} is already passed: there are {now:,.0f} "
                f"{quantity(name)} on {day(horizon.date_of(-horizon.back))}. No scenario can stay "
                "under it; compare the days over capacity."
            )


def _jumps(result: Scenarios) -> Iterator[str]:
    """Rates fitted to the whole window can be far from those of its last days."""
    horizon, origin = result.horizon, result.horizon.setup.origin
    reports = {each.series: each for each in quantities_of(horizon.setup, horizon.model)}
    for name in result.quantities:
        output = horizon.quantities[name]
        if not output.observed or output.source not in reports or name == "active":
            continue
        own = reports[output.source]
        week = (origin - 7 <= own.last) & (own.last <= origin) & ~np.isnan(own.observed)
        if week.sum() < 1 + (output.kind == "total"):
            continue
        values, last = own.observed[week], own.last[week]
        today, tomorrow = _median(result, name)[horizon.back : horizon.back + 2]
        if output.kind == "total":
            seen, modelled = (values[-1] - values[0]) / (last[-1] - last[0]), tomorrow - today
        elif output.kind == "flow":
            seen, modelled = values.sum() / (last - own.first[week]).sum(), tomorrow
        else:
            seen, modelled = values[-1], today
        if seen >= 0 and max(seen, modelled) > max(_JUMP * min(seen, modelled), _FEW_A_DAY):
            rate = " a day" * (output.kind != "level")
            yield (
                f"The model starts with {modelled:,.0f} {quantity(name)}{rate}, but the last "
                f"week's reports give {seen:,.0f}. It is fitted to the whole window, so the "
                f"{quantity(name)} ahead may be far too {'many' if modelled > seen else 'few'} "
                "under every scenario."
            )


def _phases(result: Lockdowns) -> Iterator[str]:
    horizon = result.horizon
    latest = horizon.setup.schedule.phases(1, horizon.draws.first_day - 1)[0]
    for row in result.phases.to_dict("records"):
        phase, seen = PHASES.index(row["phase"]), row["days_in_data"]
        users = [_spoken(plan.name) for plan in result.plans if phase in result.cycles.phases(plan)]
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
    summary, bounds, horizon = result.summary, result.bounds, result.horizon
    for name, cut in summary[summary["p_peak_at_end"] > TAILS[0]].groupby("quantity", sort=False):
        if horizon.quantities[str(name)].kind != "total":
            yield (
                f"{quantity_label(str(name))} may be at their highest on the last day, "
                f"{day(horizon.end)}, under {_with_chances(cut['scenario'], cut['p_peak_at_end'])}"
                ". The true peak is then later and higher: run for more days."
            )
    unproven = bounds[bounds["verdict"] == "no guarantee"].drop_duplicates(["scenario", "envelope"])
    for name, rows in unproven.groupby("envelope"):
        ends = listed(
            f"{_spoken(str(row.scenario))} ({day(row.guaranteed_through)})"
            for row in rows.itertuples()
        )
        yield (
            f"The proof for the {label(result, str(name))} ends early under {ends}, so it "
            "guarantees nothing about peaks, totals or the capacity."
        )


def _search_edge(result: Lockdowns) -> Iterator[str]:
    summary, end = result.summary, day(result.horizon.end)
    chosen = summary[summary["schedule"].isin(result.search["schedule"])]
    rising = chosen[chosen["p_rising_at_end"] > TAILS[0]]
    if len(rising):
        yield (
            f"The search looks no further than {end}, when cases may be rising under "
            f"{_with_chances(rising['schedule'], rising['p_rising_at_end'])}. The capacity may be "
            "passed afterwards."
        )


def _gaps(result: Lockdowns) -> Iterator[str]:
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


def _median(result: Scenarios, name: str) -> np.ndarray:
    """Under the first scenario."""
    return result.found[next(iter(result.scenarios)), CREDIBLE, name].curve[1]


def _with_chances(names: Iterable[str], chances: Iterable[float]) -> str:
    pairs = zip(names, chances, strict=True)
    return listed(f"{_spoken(name)} (probability {chance(share)})" for name, share in pairs)
