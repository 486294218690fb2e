"""Taghizadeh and Mohammad-Djafari's forward example and fits to France, recomputed."""

from __future__ import annotations

import math
from datetime import date
from typing import Any

import pandas as pd

from bayes_seir.classical import forward
from bayes_seir.classical.optimise import point_fit
from bayes_seir.classical.point import PointFit
from bayes_seir.classical.published_mapping import daily_rates
from bayes_seir.evaluation.papers.panels import Chapter, Exhibit, Panel, as_printed
from bayes_seir.evaluation.papers.sources import Library
from bayes_seir.series.counts import SERIES
from bayes_seir.study.setup import prepare

_REGION = "France"
_START, _END = date(2020, 3, 1), date(2021, 6, 30)
"""The paper gives no window. This one ends shortly before JHU stopped counting recoveries."""


def chapter(library: Library) -> Chapter:
    result = Chapter(exhibits=[_example()])
    counts = library.covering(_REGION, _START, _END)
    if counts is None:
        return result
    result.source = counts.source
    setup = prepare(counts, None, {"start": _START, "end": _END, "holdout": 0})
    fits = {
        (mapping, model): point_fit(setup, model, mapping=mapping)
        for mapping in ("published", "default")
        for model in ("continuous", "periodic")
    }
    own = fits["published", "continuous"].parameters
    result.values = {(_REGION, name): own[name] for name in ("beta", "sigma", "gamma")}
    result.tables[f"NLS on {_REGION}, {_START} to {_END}"] = pd.DataFrame(
        {"mapping": mapping, "model": model} | _row(fit) for (mapping, model), fit in fits.items()
    )

    compartments, totals = [], []
    weekly = setup.counts.table.iloc[::7]
    for (mapping, model), fit in fits.items():
        title = f"{model}, {mapping} mapping"
        compartments.append(Panel(title, as_printed(fit.states(), model), log=True))
        totals.append(Panel(title, fit.trajectory()[list(SERIES)], weekly))
    rates = daily_rates(setup.counts).set_axis(["γₙ", "σₙ", "qₙ"], axis=1)
    smooth = rates.rolling(7, center=True).mean()
    panels = [
        Panel(name, smooth[[name]].set_axis(["7-day mean"], axis=1), people=False) for name in rates
    ]
    result.exhibits += [
        Exhibit(
            "compartments", "The fitted compartments, with constant and periodic β.", compartments
        ),
        Exhibit(
            "totals", "The same converted back to reports, against every seventh day's.", totals
        ),
        Exhibit("daily-rates", "The daily rates of the paper's equations 10 to 12.", panels, 3),
    ]
    return result


def _example() -> Exhibit:
    rates = {name: forward.EXAMPLE[name] for name in ("beta", "sigma", "gamma")}
    people, population = {"E": forward.EXAMPLE["E"]}, forward.EXAMPLE["population"]
    states = forward.simulate("continuous", rates, people, 420, population=population)
    by_day = as_printed(states, "continuous").reset_index(drop=True)
    caption = "The forward example, simulated for 420 days at β = 0.5, σ = 0.02 and γ = 0.01."
    return Exhibit("example", caption, [Panel("People by day", by_day)])


def _row(fit: PointFit) -> dict[str, Any]:
    values, numbers = fit.parameters, fit.statistics
    return {
        "β or a": values.get("beta", values.get("a")),
        "b": values.get("b", math.nan),
        "period": 2 * math.pi / values.get("omega", math.nan),
        "σ": values["sigma"],
        "γ": values["gamma"],
        "J": numbers["J"],
        "χ²": numbers["chi2"],
        "AIC": numbers["aic"],
        "BIC": numbers["bic"],
        "undetermined": ", ".join(fit.undetermined),
    }
