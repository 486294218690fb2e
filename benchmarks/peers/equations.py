"""The peers' shared mathematics, for either `pytensor.tensor` or `jax.numpy` as `xp`.

It is written apart from the package's kernels, so that agreement between them means something.
Every report is taken to cover one day.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

Data = Mapping[str, Any]


def start(data: Data, exposed_ratio: Any) -> list[Any]:
    s, _, i, r, d = data["initial_state"]
    return [s - exposed_ratio * i, exposed_ratio * i, i, r, d]


def seird_day(state: Any, beta_i: Any, beta_e: Any, rates: Any, data: Data) -> list[Any]:
    s, e, i, r, d = state
    sigma, gamma, mu = rates
    population, kappa = float(data["population"]), float(data["kappa"])
    infected = (beta_i * i + beta_e * e) * s / population
    return [
        s - infected,
        e + infected - (1 + kappa) * sigma * e,
        i + sigma * e - (gamma + mu) * i,
        r + gamma * i + kappa * sigma * e,
        d + mu * i,
    ]


def seir_slopes(y: Any, rates: Any, population: float) -> list[Any]:
    beta, sigma, gamma, fatality = (rates[k] for k in range(4))
    infected, removed = beta * y[0] * y[2] / population, gamma * y[2]
    onsets = sigma * y[1]
    return [
        -infected,
        infected - onsets,
        onsets - removed,
        (1 - fatality) * removed,
        fatality * removed,
    ]


def daily_contacts(xp: Any, factors: Any, data: Data) -> tuple[Any, Any]:
    contacts = data["set_contacts"] * xp.concatenate([xp.ones(1), factors])
    return contacts[data["p_index"]], contacts[data["r_index"]]


def report_means(xp: Any, states: Any, data: Data) -> Any:
    series, first, last = data["spans"].T
    if np.any(last - first != 1):
        raise ValueError("The peers take daily reports only.")
    rises = (states[1:, 2:] - states[:-1, 2:]) / data["alphas"]
    cases, recovered, deaths = (rises[:, k] for k in range(3))
    tie = (data["reported_active"][:-1] + 1) / (states[:-1, 2] / data["alphas"][0] + 1)
    means = xp.stack([cases + recovered + deaths, deaths * tie, recovered * tie])[series, first]
    return (means + xp.sqrt(means**2 + 4 * 0.03**2)) / 2
