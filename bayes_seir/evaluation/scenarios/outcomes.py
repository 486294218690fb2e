"""What one plan leads to, as rows: peaks, deaths and the capacity, and the phases behind them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.bounds.analysis import peaks
from bayes_seir.bounds.enclose import Enclosure
from bayes_seir.dynamics.expressions import evaluate, gradient, names_in
from bayes_seir.dynamics.schedule import PHASES
from bayes_seir.evaluation.comparison.envelopes import LEVEL
from bayes_seir.evaluation.scenarios.horizon import Horizon
from bayes_seir.evaluation.scenarios.plans import LockdownPlan

TAILS = ((1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2)
BOUNDS_COLUMNS = (
    *("schedule", "envelope", "guaranteed_through", "peak_lower", "peak_upper"),
    *("peak_date_lower", "peak_date_upper", "deaths_lower", "deaths_upper"),
    "verdict",
)
Row = dict[str, Any]


def posterior_row(horizon: Horizon, paths: dict[str, Floats], capacity: float | None) -> Row:
    """From each quantity's (draws, days + 1). Every draw has its own peak and date of peak."""
    active = paths["active"]
    deaths = paths.get("deaths", np.full((1, 2), np.nan))
    tops, when = active.max(axis=1), active.argmax(axis=1)
    dates = [horizon.date_of(day) for day in np.quantile(when, TAILS, method="inverted_cdf")]
    over = np.full((1, 2), np.nan) if capacity is None else active > capacity
    return {
        **_spread("peak", np.quantile(tops, TAILS)),
        **_spread("peak_date", dates),
        "p_peak_at_end": np.mean(when == horizon.days),
        "p_rising_at_end": np.mean(active[:, -1] > active[:, -2]),
        **_spread("deaths", np.quantile(deaths[:, -1], TAILS)),
        **_spread("further_deaths", np.quantile(deaths[:, -1] - deaths[:, 0], TAILS)),
        "p_over_capacity": over.max(axis=1).mean(),
        **_spread("days_over_capacity", np.quantile(over[:, 1:].sum(axis=1, dtype=float), TAILS)),
    }


def bounds_row(horizon: Horizon, bounds: dict[str, Enclosure], capacity: float | None) -> Row:
    """From each quantity's enclosure. A proof that ends early bounds neither peak nor deaths."""
    origin, active = horizon.setup.origin, bounds["active"]
    through = active.certificate["guaranteed_through"] - origin
    row: Row = {"guaranteed_through": horizon.date_of(through), "verdict": "no guarantee"}
    if not active.guaranteed.all():
        return row
    top = peaks(active, "active")
    if capacity is None:
        row["verdict"] = None
    elif top.pessimistic <= capacity:
        row["verdict"] = "stays under"
    else:
        row["verdict"] = "passes" if top.optimistic > capacity else "undecided"
    if deaths := bounds.get("deaths"):
        row["deaths_lower"] = deaths.lower["deaths"][-1]
        row["deaths_upper"] = deaths.upper["deaths"][-1]
    return row | {
        "peak_lower": top.optimistic,
        "peak_upper": top.pessimistic,
        "peak_date_lower": horizon.date_of(top.earliest_day - origin),
        "peak_date_upper": horizon.date_of(top.latest_day - origin),
    }


def phase_table(horizon: Horizon, plans: Iterable[LockdownPlan]) -> pd.DataFrame:
    """For each phase that the plans use: its days in the data, and its reproduction number.

    `p_above_no_lockdown` is the posterior probability that it transmits more than `none` does.
    """
    draws = horizon.draws
    seen = np.bincount(draws.system.schedule.phases(draws.first_day), minlength=len(PHASES))
    used = np.unique([horizon.phases(plan) for plan in plans])
    numbers = _reproduction_numbers(horizon)
    free = numbers[horizon.free_phase]
    return pd.DataFrame(
        {"phase": PHASES[phase], "days_in_data": int(seen[phase])}
        | _spread("r", np.quantile(numbers[phase], TAILS))
        | {"p_above_no_lockdown": np.mean(numbers[phase] > free)}
        for phase in used
    )


def _reproduction_numbers(horizon: Horizon) -> Floats:
    """(phases, draws): infections for each infection, with the susceptibles of the last report.

    It is the spectral radius of the next-generation matrix. A flow is an infection if its rate
    depends on the compartments, and the infected are those on the way from it to these.
    """
    draws, equations = horizon.draws, horizon.draws.system.equations
    system, flows, rates = draws.system, equations.flows, equations.rates
    values: dict[str, Any] = {**system.known, **draws.parameters, "t": draws.first_day}
    values |= zip(system.compartments, draws.states[:, 0].T, strict=True)
    for name, row in equations.schedule.items():
        values[name] = np.array(np.broadcast_arrays(*(values.get(row[p], 0) for p in PHASES)))
    pressing = {
        n: set(names_in([rates[n]])) & set(system.compartments) for n in flows if flows[n].source
    }
    infections = [name for name in pressing if pressing[name]]
    exposed_to = {flows[name].source for name in infections}
    found = set().union(*pressing.values()) - exposed_to
    for _ in system.compartments:
        found |= {
            flow.source for flow in flows.values() if flow.source and flow.to in found
        } - exposed_to
    infected = [name for name in system.compartments if name in found]

    # The last row and column take whatever involves the others.
    new, moves = np.zeros((2, len(infected) + 1, len(infected) + 1, len(PHASES), len(draws.states)))
    for name, flow in flows.items():
        source, to = (infected.index(x) if x in found else -1 for x in (flow.source, flow.to))
        crowd = 1 + system.eta * values[system.feedback] if flow.feedback else 1
        if flow.source and flow.source in exposed_to and name in infections:
            for k, slope in enumerate(evaluate(gradient(rates[name], infected), values)):
                new[to, k] += slope * values[flow.source] / crowd
        else:
            rate = evaluate([rates[name]], values)[0] / crowd
            moves[source, source] += rate
            moves[to, source] -= rate
    new, moves = (np.moveaxis(x[:-1, :-1], (0, 1), (2, 3)) for x in (new, moves))
    lasting = moves + 1e-100 * np.eye(len(infected))
    return np.abs(np.linalg.eigvals(new @ np.linalg.inv(lasting))).max(axis=-1, initial=0)


def _spread(name: str, values: Iterable[Any]) -> Row:
    return dict(zip((f"{name}_lower", name, f"{name}_upper"), values, strict=True))
