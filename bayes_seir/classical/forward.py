"""Forward simulation from given parameters, with every value checked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.dynamics.equations import model_names, shipped_equations
from bayes_seir.dynamics.mapping import COMPARTMENTS
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.limits import MAX_DAYS
from bayes_seir.series.counts import Counts
from bayes_seir.study.settings import Settings, validate
from bayes_seir.study.setup import Setup

EXAMPLE = {"population": 65_256_000, "beta": 0.5, "sigma": 0.02, "gamma": 0.01, "E": 5000}
"""The forward example of Taghizadeh and Mohammad-Djafari."""

_FASTEST = 100.0
"""A day. The Runge–Kutta step shrinks with the rates, so a faster one would never finish."""


def simulate(
    model: str,
    parameters: Mapping[str, float],
    initial: Mapping[str, float],
    days: int,
    start: date | str = "2020-01-01",
    **settings: Any,
) -> pd.DataFrame:
    """S, E, I, R, D by date, from `start` to `days` later.

    `initial` has any of E, I, R and D in people, and S is the rest. `settings` are keys of
    `Settings`: `population` is needed, and `seir` and `seird` also read the lockdown, the contacts
    and σ. `fatality` and `phase` default to 0.
    """
    settled = validate(Settings, settings | {"start": start}, "Settings")
    if settled.population is None:
        raise InputError("A simulation needs the population. Give it with --set population=N.")
    dates = pd.DatetimeIndex([settled.start], name="date")
    setup = Setup(Counts(model, pd.DataFrame(index=dates)), settled)
    known = names_of(model)
    preset = {"sigma": settled.sigma} | setup.contacts
    values = {name: preset[name] for name in known if name in preset} | dict(parameters)
    return run(setup.system(model), values, initial, days, dates[0])


def names_of(model: str) -> tuple[str, ...]:
    """The parameters that a simulation of `model` takes."""
    kinds = [kind for kind in model_names() if kind != "adaptive"]
    if model not in kinds:
        hint = did_you_mean(model, kinds) or f" Use one of {', '.join(kinds)}."
        raise InputError(f"Cannot simulate {model!r} from fixed parameters.{hint}")
    return shipped_equations(model).parameters


def run(
    system: System,
    parameters: Mapping[str, float],
    initial: Mapping[str, float],
    days: int,
    start: pd.Timestamp,
    first_day: int = 0,
) -> pd.DataFrame:
    """As `simulate`, for a `system` whose day `first_day` is `start`."""
    if not 0 <= days <= MAX_DAYS:
        raise InputError(f"A simulation runs for 0 to {MAX_DAYS:,} days, not {days}.")
    _check_parameters(system, parameters)
    states = system.simulate(parameters, _state(system, initial), days, first_day)
    return pd.DataFrame(states, pd.date_range(start, periods=days + 1, name="date"), COMPARTMENTS)


def _check_parameters(system: System, parameters: Mapping[str, float]) -> None:
    kind, known = system.kind, names_of(system.kind)
    for name, value in parameters.items():
        if name not in known:
            hint = did_you_mean(name, known) or f" It has {', '.join(known)}."
            raise InputError(f"{kind} has no parameter {name!r}.{hint}")
        low, high = {"fatality": (0, 1), "phase": (-_FASTEST, _FASTEST)}.get(name, (0, _FASTEST))
        if name == "b" and kind == "periodic":
            low, high = -1, 1
        if not low <= value <= high:
            raise InputError(f"{name} must lie between {low:g} and {high:g}, not {value:g}.")
    if missing := [n for n in known if n not in (*parameters, "fatality", "phase")]:
        raise InputError(f"{kind} needs {', '.join(missing)}. Give each as --parameter NAME=VALUE.")
    if system.continuous:
        if system.eta:
            raise InputError(f"{kind} has no feedback. Set eta=0, or choose a discrete model.")
        return
    onset = (1 + system.kappa) * parameters.get("sigma", 0)
    if max(onset, parameters["gamma"] + parameters.get("mu", 0)) > 1:
        raise InputError(
            f"In {kind} a day cannot empty a compartment more than once: (1 + kappa) × sigma and "
            "gamma + mu must each be at most 1. The continuous models have no such limit."
        )


def _state(system: System, initial: Mapping[str, float]) -> np.ndarray:
    allowed = COMPARTMENTS[2:] if system.kind == "sir" else COMPARTMENTS[1:]
    for name, people in initial.items():
        if name not in allowed and people:
            raise InputError(
                f"{system.kind} starts from {', '.join(allowed)}, not {name!r}. S is the rest."
            )
        if not 0 <= people < math.inf:
            raise InputError(f"{name} must start at 0 people or more, not {people:g}.")
    rest = [float(initial.get(name, 0)) for name in COMPARTMENTS[1:]]
    if sum(rest) > system.population:
        raise InputError(
            f"E, I, R and D start at {sum(rest):,.0f} in all, above the population of "
            f"{system.population:,.0f}."
        )
    return np.array([system.population - sum(rest), *rest])
