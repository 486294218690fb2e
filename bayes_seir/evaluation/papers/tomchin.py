"""Tomchin and Fradkov's forecasts for Russia, recomputed."""

from __future__ import annotations

from datetime import date
from typing import Any

import pandas as pd

from bayes_seir.classical.least_squares import Identification, identify
from bayes_seir.classical.projection import (
    identify_between,
    identify_split,
    peak,
    project,
    scenario_grid,
    scenarios,
    varied,
)
from bayes_seir.evaluation.papers.ledger import printed_value
from bayes_seir.evaluation.papers.panels import Chapter, Exhibit, Panel, as_printed
from bayes_seir.evaluation.papers.sources import Library
from bayes_seir.study.presets import load_preset
from bayes_seir.study.setup import Setup, prepare

_REGION = "Russia"
_ISOLATION = date(2020, 3, 28)
_STRETCHES = {
    "11 to 20 March": (date(2020, 3, 11), date(2020, 3, 20)),
    "21 March to 15 April": (date(2020, 3, 21), date(2020, 4, 15)),
}
_EARLIER_END = date(2020, 4, 15)
_HORIZON = 500
"""The paper shows 120 days, but on other counts the peak can come much later."""
_SHOWN = 240
_OWN = ", from the printed rates"


def chapter(library: Library) -> Chapter:
    preset = load_preset("tomchin-sir")
    counts = library.covering(_REGION, preset.listed(_REGION)["start"], preset.defaults["end"])
    if counts is None:
        return Chapter()
    result = Chapter(source=counts.source)
    numbers = _sir(prepare(counts, "tomchin-sir", {"holdout": 0}), result)
    numbers |= _seir(prepare(counts, "tomchin-seir", {"holdout": 0}), result)
    result.values = {(_REGION, quantity): value for quantity, value in numbers.items()}
    return result


def _sir(setup: Setup, result: Chapter) -> dict[str, Any]:
    whole, (before, after) = identify(setup), identify_split(setup, _ISOLATION)
    numbers: dict[str, Any] = {f"SIR {name}": rate for name, rate in whole.rates.items()}
    for words, (start, end) in _STRETCHES.items():
        rates = identify_between(setup, start, end).rates
        numbers |= {f"SIR {name}, {words}": rate for name, rate in rates.items()}
    earlier = identify_between(setup, None, _EARLIER_END).rates
    numbers |= {f"SIR {name}, if the data end on 15 April": rate for name, rate in earlier.items()}
    cases = (("", whole, ""), (" before isolation", before, ", 11 to 20 March"))
    for words, found, stretch in cases:
        printed = {n: printed_value("tomchin", f"SIR {n}{stretch}") for n in ("beta", "gamma")}
        for suffix, model in (("", found), (_OWN, varied(found, None, **printed))):
            numbers[f"SIR peak{words}{suffix}"] = peak(project(model, _HORIZON)).date

    panels = [_calibration("One fit", whole), _calibration("Split on 28 March", before, after)]
    panels += [_forecast("From 20 April", whole), _forecast("From 27 March", before)]
    caption = (
        "SIR against the data, in one piece and split at the isolation order, and its forecasts."
    )
    result.exhibits.append(Exhibit("sir", caption, panels))
    return numbers


def _seir(setup: Setup, result: Chapter) -> dict[str, Any]:
    numbers: dict[str, Any] = {f"SEIR {name}": x for name, x in identify(setup).rates.items()}
    printed = {name: printed_value("tomchin", f"SEIR {name}") for name in ("b", "gamma")}
    calibrations, forecasts = {}, []
    for (alpha, p, r), found in scenarios(setup).items():
        theirs = project(varied(found, None, **printed), _HORIZON)
        curves = {"": project(found, _HORIZON)["I"], _OWN: theirs["I"]}
        for suffix, curve in (curves | {f"{_OWN}, if of E": theirs["E"]}).items():
            where = f"at α = {alpha:g}, p = {p:g}{suffix}"
            numbers[f"SEIR peak {where}"] = curve.idxmax().date()
            numbers[f"SEIR peak height {where}"] = curve.max()
        if p == setup.settings.p_quarantine:
            calibrations[alpha] = _calibration(f"α = {alpha:g}", found)
        forecasts.append(_forecast(f"α = {alpha:g}, p = {p:g}, r = {r:g}", found))
    earlier = identify_between(setup, None, _EARLIER_END)
    numbers["SEIR peak at α = 5, p = 2, data to 15 April"] = peak(project(earlier, _HORIZON)).date

    result.exhibits += [
        Exhibit("seir", "SEIR against the data.", list(calibrations.values())),
        Exhibit("grid", "SEIR's forecasts on the grid of α and contacts.", forecasts, 3),
    ]
    grid = scenario_grid(setup, days=_HORIZON).drop(columns="mu")
    result.tables["The scenario grid at our rates"] = grid.rename(
        columns=lambda c: c.replace("_", " ")
    )
    return numbers


def _calibration(title: str, *pieces: Identification) -> Panel:
    lines = pd.concat(project(found, len(found.states) - 1, "start") for found in pieces)
    return Panel(title, lines[["I"]], pd.concat(found.states[["I"]] for found in pieces), log=True)


def _forecast(title: str, found: Identification) -> Panel:
    return Panel(title, as_printed(project(found, _SHOWN), found.system.kind))
