"""How far the two delay estimators miss delays that are known, on simulated counts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_seir.classical.delays import estimate_delays
from bayes_seir.classical.least_squares import identify
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.study.settings import Settings
from bayes_seir.study.setup import Setup

# The June report's France, with more days before the lockdown.
_RATES = {"b": 0.0918, "gamma": 0.0184, "mu": 0.00053, "sigma": 1 / 7}
_POPULATION, _FIRST_CASES = 67_064_000, 500.0
_DATES = pd.date_range("2020-03-06", periods=67, name="date")
_LOCKDOWN = 10
_DELAYS = range(2, 15)
_SECOND_FALL = 20
_NOISE = 0.2
_REPEATS = 5


def delay_bias() -> pd.DataFrame:
    """The median and the range of estimate less truth, in days, over τ_r from 2 to 14.

    Contacts fall once, or again 20 days later. Noise multiplies each daily count by a lognormal
    factor with 20% spread, in five series for each delay.
    """
    rng = np.random.default_rng(0)
    rows = []
    for falls in (1, 2):
        for noise in (0.0, _NOISE):
            for tau_r in [*_DELAYS] * (_REPEATS if noise else 1):
                truth = {"τ_r": tau_r, "τ_p": tau_r + _SECOND_FALL * (falls - 1)}
                setup = simulated(truth["τ_r"], truth["τ_p"], noise, rng)
                for method, found in estimate_delays(identify(setup))[0].items():
                    both = falls == 2 and method == "method_2"
                    for name, value in [("τ_r", found.tau_r), ("τ_p", found.tau_p)][: 1 + both]:
                        error = np.nan if value is None else value - truth[name]
                        rows.append((falls, f"{noise:.0%}", int(method[-1]), name, error))
    keys = ["falls", "noise", "method", "delay"]
    errors = pd.DataFrame(rows, columns=[*keys, "error"]).groupby(keys, sort=False)["error"]
    table = errors.agg(series="size", found="count", median="median", least="min", most="max")
    return table.round(1).reset_index()


def simulated(tau_r: int, tau_p: int, noise: float, rng: np.random.Generator) -> Setup:
    """Counts from `seird` with these delays. If they are equal, contacts fall only once."""
    lockdown = _DATES[_LOCKDOWN].date()
    settings = Settings(
        population=_POPULATION,
        holdout=0,
        lockdown=lockdown,
        tau_r=tau_r,
        tau_p=tau_p,
        p_cluster=0.2,
    )
    setup = Setup(Counts("simulated", pd.DataFrame(index=_DATES)), settings)
    start = np.array([_FIRST_CASES, 0, 0])
    initial = setup.mapping.states(start, 2 * settings.alpha1 * _FIRST_CASES, _POPULATION)
    states = setup.system("seird").simulate(_RATES | setup.contacts, initial, len(_DATES) - 1)
    truth = setup.mapping.totals(states)
    daily = np.diff(truth, axis=0) * rng.lognormal(-(noise**2) / 2, noise, (len(truth) - 1, 3))
    totals = np.cumsum([start, *daily], axis=0)
    table, truth = (pd.DataFrame(values, _DATES, SERIES) for values in (totals, truth))
    return Setup(Counts("simulated", table, _POPULATION, truth=truth), settings)
