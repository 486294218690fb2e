"""Running identified models forward: changed rates, peaks, split fits and the scenario grid."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import pandas as pd

from bayes_seir.classical.least_squares import Identification, identify
from bayes_seir.dynamics.mapping import COMPARTMENTS
from bayes_seir.dynamics.schedule import Schedule
from bayes_seir.errors import InputError
from bayes_seir.study.setup import Setup

ALPHAS = (5.0, 10.0)
CONTACT_PAIRS = ((2.0, 10.0), (1.5, 7.5), (1.0, 5.0))
"""Tomchin and Fradkov's scenarios: α, and the contacts (p, r)."""


@dataclass(frozen=True)
class Peak:
    """The greatest I. With `still_rising` it is only the last day's, and the true peak is later."""

    date: date
    height: float
    still_rising: bool


def peak(states: pd.DataFrame, compartment: str = "I") -> Peak:
    """The peak of a compartment in a trajectory by date."""
    top = states[compartment].idxmax()
    return Peak(top.date(), float(states[compartment].max()), bool(top == states.index[-1]))


def varied(
    found: Identification, schedule: Schedule | None = None, **changes: Any
) -> Identification:
    """The same states, to be run on with another schedule or other parameters."""
    system = replace(found.system, schedule=schedule or found.system.schedule)
    return replace(found, system=system, parameters=found.parameters | changes)


def project(found: Identification, days: int, origin: str = "end") -> pd.DataFrame:
    """S, E, I, R, D by date, for `days` days from the restart day, or from day 0 (`start`)."""
    if origin not in ("start", "end"):
        raise InputError(f"The origin is 'start' or 'end', not {origin!r}.")
    day = 0 if origin == "start" else len(found.states) - 1
    states = found.system.simulate(found.parameters, found.states.to_numpy()[day], days, day)
    dates = pd.date_range(found.states.index[day], periods=days + 1, name="date")
    return pd.DataFrame(states, dates, COMPARTMENTS)


def identify_between(
    setup: Setup, start: date | None, end: date | None, kind: str | None = None
) -> Identification:
    """Least squares on the training days from `start` to `end`."""
    counts = setup.training.between(start, end)
    if len(counts) < 3:
        dates = setup.training.dates
        raise InputError(
            f"{setup.region}: too few days from {start or 'the start'} to {end or 'the end'}. "
            f"Choose a date well inside {dates[0].date()} to {dates[-1].date()}."
        )
    return identify(replace(_with(setup, holdout=0), counts=counts), kind)


def identify_split(
    setup: Setup, split: date, kind: str | None = None
) -> tuple[Identification, Identification]:
    """Separate rates for the days before `split`, and for the days from it on."""
    first, last = (day.date() for day in setup.training.dates[[0, -1]])
    if not first < split < last:
        raise InputError(
            f"{setup.region}: a split at {split} leaves too few days on one side. "
            f"Choose a date well inside {first} to {last}."
        )
    before = identify_between(setup, None, split - timedelta(days=1), kind)
    return before, identify_between(setup, split, None, kind)


def scenarios(
    setup: Setup,
    alphas: Iterable[float] = ALPHAS,
    contacts: Iterable[tuple[float, float]] = CONTACT_PAIRS,
    kind: str | None = None,
) -> dict[tuple[float, float, float], Identification]:
    """A model for each (α, p, r): identified at α with the contacts as set, then held at (p, r)."""
    if (kind or setup.settings.equations) == "sir":
        raise InputError("sir has no contact numbers to vary. Use --model seir or seird.")
    pairs = list(contacts)
    models = {}
    for alpha in alphas:
        if not (0 < alpha < 1e6 and all(0 <= value < 1e6 for pair in pairs for value in pair)):
            raise InputError("α must be above 0 and contacts at least 0, and each below a million.")
        found = identify(_with(setup, alpha1=alpha, alpha2=alpha), kind)
        for p, r in pairs:
            models[alpha, p, r] = varied(found, Schedule(), p_quarantine=p, r_normal=r)
    return models


def scenario_grid(
    setup: Setup,
    alphas: Iterable[float] = ALPHAS,
    contacts: Iterable[tuple[float, float]] = CONTACT_PAIRS,
    days: int = 365,
    kind: str | None = None,
) -> pd.DataFrame:
    """A row for each of `scenarios`: its rates, and the peak of I within `days` of the restart."""
    rows = []
    for (alpha, p, r), found in scenarios(setup, alphas, contacts, kind).items():
        top = peak(project(found, days))
        heights = {"peak_infectious": top.height, "peak_reported": top.height / alpha}
        rows.append(
            {"alpha": alpha, "p": p, "r": r, **found.rates, "peak_date": top.date}
            | heights
            | {"still_rising": top.still_rising}
        )
    return pd.DataFrame(rows)


def _with(setup: Setup, **changes: Any) -> Setup:
    return replace(setup, settings=setup.settings.model_copy(update=changes))
