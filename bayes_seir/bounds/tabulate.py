"""Bounds as a table with dates."""

import numpy as np
import pandas as pd

from bayes_seir.bounds.box import Box, Estimate
from bayes_seir.bounds.boxes.intervals import from_day
from bayes_seir.bounds.boxes.papers import counts_dead_as_removed
from bayes_seir.bounds.enclose import Enclosure, Method, enclose
from bayes_seir.bounds.proof.quantities import (
    FINAL_SIZE,
    counted_in,
    lacking,
    readings,
    reports_of,
)
from bayes_seir.dynamics.courses import daily_values
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.study.setup import Setup


def bounds_table(
    setup: Setup, estimate: Estimate, box: Box, days: int, method: Method, reported: bool
) -> tuple[pd.DataFrame, Enclosure]:
    """The bounds on `box` as a table, and the enclosure that they are read from.

    The columns are `day, date, compartment, lower, nominal, upper`; `nominal` follows the estimate.
    Where a paper counts the dead within R, so does this, and D shows them apart. If `reported`,
    rows follow for the flows and for what the reports measure. Past the end of the guarantee
    `lower` and `upper` are NaN.
    """
    mapping = estimate.mapping if reported else None
    sizes = [FINAL_SIZE] if box.form.infections else []
    enclosure = enclose(box, days, method, mapping, [*_quantities(box, mapping, reported), *sizes])
    system, equations = estimate.system, estimate.system.equations
    first_day = box.first_day
    rows = {
        n: n for n in enclosure.lower if n != "removed" or n in (*box.initial, *equations.observe)
    }
    rows.pop(FINAL_SIZE, None)
    if counts_dead_as_removed(equations):
        rows[equations.reported[1]] = "removed"

    wanted = enclosure.readings
    counted, known = (
        counted_in(equations, wanted.values()),
        np.asarray(estimate.states, dtype=float),
    )
    states = system.simulate(
        from_day(estimate.parameters, first_day), known[first_day], days, first_day, counted=counted
    )
    columns = (*equations.compartments, *counted)
    nominal = {n: states @ [x.weights.get(c, 0.0) for c in columns] for n, x in wanted.items()}
    if observed := {name: x.observed for name, x in wanted.items() if x.observed}:
        whole = system.simulate(
            estimate.parameters, known[0], first_day + days, counted=equations.counted
        )
        for name, series in observed.items():
            seen = equations.observables[series]
            nominal[name] = daily_values(system, seen, whole, estimate.parameters)[first_day:]

    curves = {"lower": enclosure.lower, "nominal": nominal, "upper": enclosure.upper}
    table = pd.DataFrame(
        {
            "day": enclosure.days.repeat(len(rows)),
            "date": setup.dates(days, first_day).repeat(len(rows)),
            "compartment": list(rows) * (days + 1),
        }
        | {k: np.column_stack([x[n] for n in rows.values()]).ravel() for k, x in curves.items()}
    )
    return table, enclosure


def _quantities(box: Box, mapping: ReportMapping | None, reported: bool) -> list[str]:
    """What to enclose for a table: the compartments, and if `reported` what the reports measure."""
    equations = box.system.equations
    if not reported:
        return [
            name
            for name in readings(box, None)
            if name in (*equations.compartments, *equations.sums, "removed")
        ]
    # A series whose share has no value cannot be bounded, and is left out.
    series = [name for name in equations.observe if not lacking(box, name)]
    return [*readings(box, mapping), *(reports_of(equations, name) for name in series)]
