"""A simulation as it would be reported, in a table that the readers take back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.equations import Equations, of_group, stem
from bayes_seir.dynamics.expressions import evaluate, names_in
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.observables import COUNTS, implied
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError
from bayes_seir.series.counts import SERIES
from bayes_seir.study.presets import SIMULATED


def noise_names(model: Equations) -> list[str]:
    """The numbers that the noise needs beside the model's parameters."""
    samples = (seen.of for seen in model.written.observe.values() if seen.of)
    return [*dict.fromkeys(samples), *["dispersion"] * model.restarts]


def reports(
    system: System, values: Mapping[str, Any], states: Floats, dates: pd.DatetimeIndex, seed: int
) -> pd.DataFrame:
    """A region for each run in `states` (runs, days + 1, columns), with a report on every day.

    `values` has the parameters and the `noise_names`. Weekday effects come from their prior.
    """
    model, rng = system.equations, np.random.default_rng([seed, 1])
    if lacking := [name for name in noise_names(model) if not values.get(name, 0) > 0]:
        raise InputError(f"--noise needs {lacking[0]}, above 0. Give it as --parameter NAME=VALUE.")
    known = {name: np.array([value] * len(states)) for name, value in values.items()}
    known |= {f"dispersion[{name}]": known["dispersion"] for name in SERIES if model.restarts}
    effects = implied(model.observables)
    units = {name: rng.standard_normal() for name in names_in(effects.values())}
    known |= zip(effects, evaluate(effects.values(), units), strict=True)
    samples = {name: round(values[stem(x.of)]) for name, x in model.observables.items() if x.of}
    alpha1, alpha2, alpha3 = system.alphas
    mapping = ReportMapping(alpha1, alpha2, alpha3, "active", model.compartments, model.reported)
    courses = Courses(
        system,
        0,
        known,
        states.astype(float),
        mapping if model.restarts else None,
        seed,
        samples={name: np.array([size], dtype=float) for name, size in samples.items()},
    )

    numbers = ["" if len(states) == 1 else f" {run}" for run in range(1, len(states) + 1)]
    regions = [f"{model.name}{number}{SIMULATED}" for number in numbers]
    table = pd.MultiIndex.from_product([regions, dates], names=["region", "date"]).to_frame(False)
    # With groups the table is a wide one, and has no sums.
    titles = {name: name for name in model.observables if not model.groups} | {
        of_group(name, group): f"{name}_{group}"
        for name in model.written.observe
        for group in (model.groups.names if model.groups else ())
    }
    for name, title in titles.items():
        seen = model.observables[name]
        new = seen.rises and not seen.restarts
        drawn = courses.noisy(name) * samples.get(name, 1)
        drawn[:, 0] = np.nan if seen.kind != "level" and not seen.restarts else drawn[:, 0]
        whole = seen.distribution in (*COUNTS, "binomial")
        column = pd.array(drawn.ravel().round(), "Int64") if whole else drawn.ravel()
        table["new_" * (new and name in SERIES) + title] = column
        if seen.of:
            table[stem(seen.of) + title.removeprefix(stem(name))] = samples[name]
    for name, given in model.inputs.items():
        if not given.file:
            daily = system.by_day(len(dates))[:, model.known_by_day.index(name)]
            table[(given.column or stem(name)) + name.removeprefix(stem(name))] = np.tile(
                np.append(daily[0], daily[:-1]), len(states)
            )
    table["population"] = round(system.population)
    # The first row is where the model file expects it.
    return table[table["date"] >= dates[0] + pd.Timedelta(days=model.days_before)].set_index("date")
