"""The three reports of Efimov and Ushirobira, recomputed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import pandas as pd

from bayes_seir.bounds.analysis import peaks
from bayes_seir.bounds.box import Box, delta_box
from bayes_seir.bounds.enclose import enclose
from bayes_seir.classical.delays import estimate_delays
from bayes_seir.classical.least_squares import Identification, daily_contacts, identify
from bayes_seir.classical.projection import peak, project, varied
from bayes_seir.evaluation.papers.panels import (
    Chapter,
    Exhibit,
    Panel,
    as_printed,
    identification_panels,
)
from bayes_seir.series.counts import Counts
from bayes_seir.study.presets import load_preset
from bayes_seir.study.setup import Setup, prepare

_HORIZON = 240
_BOUNDS_HORIZON = 150
_PEAK_HORIZON = 1000
_CYCLES = ((6, 2), (12, 4))
_CHINA = {"gamma": 0.155, "b": 0.0525}
_INCUBATION = {"sigma": (1 / 12, 1 / 2)}
_UNPROVEN = "Bounds stop on the day their proof does."


@dataclass(frozen=True, eq=False)
class _Region:
    """Least squares on all of a region's days, and on those before the report's hold-out."""

    setup: Setup
    found: Identification
    tested: Setup

    @property
    def name(self) -> str:
        return self.setup.region


def chapter(preset: str, series: Sequence[Counts]) -> Chapter:
    """One report on the given regions. Simulated ones give figures, but no numbers."""
    regions = []
    for counts in series:
        setup = prepare(counts, preset, {"holdout": 0})
        regions.append(
            _Region(setup, identify(setup), prepare(counts, preset, _held(preset, counts)))
        )
    result = Chapter(source="; ".join(dict.fromkeys(counts.source for counts in series)))
    if not regions:
        return result
    for region in regions:
        if not region.setup.counts.simulated:
            result.values |= {(region.name, key): x for key, x in _numbers(region).items()}

    first = regions[0]
    result.exhibits += _june_model(first) if preset == "efimov-june" else _cycles(first)
    rows = [identification_panels(region.name, region.found) for region in regions]
    caption = (
        "Each window's estimate and their average, then the step of delay method 1 and the lines "
        "of method 2. Windows that are left out are hollow, or not shown if far off the scale."
    )
    result.exhibits.append(Exhibit("windows", caption, [p for r in rows for p in r], len(rows[0])))
    across = 2 if len(regions) < 3 else 3
    panels = [_bounds(r.name, r.found, delta_box(r.setup, r.found)) for r in regions]
    caption = f"The interval predictor from day 0, at each region's ±δ. {_UNPROVEN}"
    result.exhibits.append(Exhibit("bounds", caption, panels, across))
    result.tables["Delays in days: chosen by the authors, and estimated"] = _delays(regions)
    if preset != "efimov-march":
        panels, summaries = zip(*map(_validation, regions), strict=True)
        caption = (
            "The predictor for I, identified without the hollow points and restarted before them."
        )
        result.exhibits.append(Exhibit("validation", caption, list(panels), across))
        result.tables["Held-out days on which I is inside the bounds"] = pd.DataFrame(summaries)
    return result


def _held(preset: str, counts: Counts) -> dict[str, int]:
    """The report's hold-out, which must not be shortened for being over half of the days."""
    paper = load_preset(preset)
    return {"holdout": (paper.defaults | paper.listed(counts.region))["holdout"]}


def _numbers(region: _Region) -> dict[str, Any]:
    numbers: dict[str, Any] = dict(region.found.rates)
    origins: dict[Literal["start", "end"], str] = {"start": "", "end": " after the restart"}
    for origin, words in origins.items():
        bounds = enclose(delta_box(region.setup, region.found, origin), _HORIZON)
        day = peaks(bounds).optimistic_day
        numbers[f"optimistic peak{words}"] = region.setup.dates(0, day)[0].date()
    for label, found in _by_cycle(region.found).items():
        numbers[f"peak with {label}"] = peak(project(found, _PEAK_HORIZON, "start")).date
    return numbers


def _by_cycle(found: Identification) -> dict[str, Identification]:
    schedule = found.system.schedule
    return {
        f"{strict}+{relaxed} weeks": varied(
            found, replace(schedule, strict_days=7 * strict, relaxed_days=7 * relaxed)
        )
        for strict, relaxed in _CYCLES
    }


def _cycles(region: _Region) -> list[Exhibit]:
    """The March and April experiments, which both reports make on their first region."""
    setup, name, cycles = region.setup, region.name, _by_cycle(region.found)
    contacts = [_contacts(f"{name}: {label}", found) for label, found in cycles.items()]
    exhibits = [Exhibit("contacts", "Contacts under the two cycles of lockdown.", contacts)]
    for key, rates, changes in (("china", "China's", _CHINA), ("rates", "the identified", {})):
        panels = [
            _course(f"{name}: {k}", varied(one, None, **changes)) for k, one in cycles.items()
        ]
        panels.append(_against_data(name, varied(region.found, None, **changes)))
        caption = f"The model with {rates} rates under both cycles, and against the data."
        exhibits.append(Exhibit(key, caption, panels, 3))

    panels = []
    for label, found in cycles.items():
        box = delta_box(setup, found)
        alone = replace(
            delta_box(setup, found, delta=0, intervals=_INCUBATION), initial=box.initial
        )
        panels.append(_bounds(f"{name}: ±{setup.settings.delta:.0%}, {label}", found, box))
        panels.append(_bounds(f"{name}: σ alone, {label}", found, alone))
    caption = f"The predictor for ±δ on all rates, and for σ alone in [1/12, 1/2]. {_UNPROVEN}"
    exhibits.append(Exhibit("intervals", caption, panels))

    panels = []
    for p in (2.0, 1.0):
        found = varied(region.found, p_quarantine=p, p_cluster=p, p_relaxed=p)
        panels.append(_bounds(f"{name}: p = {p:g}", found, delta_box(setup, found, "end"), ["I"]))
    caption = "A stricter quarantine: the predictor from the restart day, at p = 2 and p = 1."
    return [*exhibits, Exhibit("quarantine", caption, panels)]


def _june_model(region: _Region) -> list[Exhibit]:
    found, name = region.found, region.name
    panels = [
        _contacts(f"{name}: contacts", found),
        _course(name, found),
        _against_data(name, found),
    ]
    caption = "The contact schedule, the identified model, and the same against the data."
    exhibits = [Exhibit("model", caption, panels, 3)]
    # The report suggests the feedback but gives no η, so ours halves b at the largest I seen.
    eta = 1 / found.states["I"].max()
    curves = {"no feedback": project(found, _HORIZON, "start")["I"]}
    for compartment in ("I", "D"):
        system = replace(found.system, eta=eta, feedback=compartment)
        states = project(replace(found, system=system), _HORIZON, "start")
        curves[f"b / (1 + η{compartment})"] = states["I"]
    caption = f"I with the feedback of Remark 2, at the same rates and η = {eta:.2g} (our choice)."
    return [*exhibits, Exhibit("feedback", caption, [Panel(name, pd.DataFrame(curves), log=True)])]


def _contacts(title: str, found: Identification) -> Panel:
    p, r = daily_contacts(found.system, found.parameters, _HORIZON)
    dates = pd.date_range(found.states.index[0], periods=_HORIZON)
    return Panel(title, pd.DataFrame({"r": r, "p": p}, dates), people=False)


def _course(title: str, found: Identification) -> Panel:
    return Panel(title, as_printed(project(found, _HORIZON, "start"), found.system.kind), log=True)


def _against_data(title: str, found: Identification) -> Panel:
    fitted = project(found, len(found.states) - 1, "start")
    lines, points = (
        as_printed(s, found.system.kind).drop(columns="S") for s in (fitted, found.states)
    )
    return Panel(f"{title}: data", lines, points, log=True)


def _bounds(
    title: str,
    found: Identification,
    box: Box,
    names: Sequence[str] = ("E", "I"),
    days: int = _BOUNDS_HORIZON,
) -> Panel:
    bounds = enclose(box, days, quantities=names)
    lines = project(found, days, "end" if box.first_day else "start")[list(names)]
    lower, upper = (pd.DataFrame(side, lines.index) for side in (bounds.lower, bounds.upper))
    return Panel(title, lines, found.states[list(names)], lower=lower, upper=upper, log=True)


def _validation(region: _Region) -> tuple[Panel, dict[str, Any]]:
    tested, found = region.tested, identify(region.tested)
    box = delta_box(tested, found, "end")
    panel = _bounds(region.name, found, box, ["I"], len(tested.counts) - 1 - box.first_day)
    later = tested.counts.active.iloc[tested.origin + 1 :] * tested.settings.alpha1
    inside = later.between(panel.lower["I"][later.index], panel.upper["I"][later.index])
    summary = {"region": region.name, "held out": len(later), "inside": int(inside.sum())}
    return replace(panel, left_out=later.to_frame("I")), summary


def _delays(regions: Sequence[_Region]) -> pd.DataFrame:
    rows = []
    for region in regions:
        settings, estimates = region.setup.settings, estimate_delays(region.found)[0]
        row: dict[str, Any] = {"region": region.name, "τ_r chosen": settings.tau_r}
        row |= {f"τ_r, {key.replace('_', ' ')}": one.tau_r for key, one in estimates.items()}
        if settings.tau_p > settings.tau_r and "method_2" in estimates:
            row |= {"τ_p chosen": settings.tau_p, "τ_p, method 2": estimates["method_2"].tau_p}
        rows.append(row)
    return pd.DataFrame(rows)
