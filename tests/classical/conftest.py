import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.study.defaults import whole_window
from bayes_seir.study.setup import prepare

POPULATION = 10_000_000


@pytest.fixture(scope="session")
def setup_of():
    """Totals (days, 3) as a region in which every case is reported."""

    def build(totals, **settings):
        dates = pd.date_range("2020-03-01", periods=len(totals), name="date")
        table = pd.DataFrame(np.array(totals, dtype=float), dates, SERIES)
        counts = Counts("Test", table, POPULATION)
        plain = {"alpha1": 1, "alpha2": 1, "holdout": 0, "lockdown": "none"}
        return prepare(counts, None, whole_window(counts) | plain | settings)

    return build


@pytest.fixture(scope="session")
def solved():
    """Noise-free totals of the periodic model by SciPy, sharing no code with the package."""

    def solve(a, b, omega, sigma, gamma, days=200, phase=0.0, exposed=800.0, infectious=300.0):
        def slope(t, y):
            infected = a * (1 + b * np.sin(omega * t + phase)) * y[0] * y[2] / POPULATION
            return [-infected, infected - sigma * y[1], sigma * y[1] - gamma * y[2], gamma * y[2]]

        first = [POPULATION - exposed - infectious, exposed, infectious, 0]
        times = np.arange(days + 1)
        _, _, ill, removed = solve_ivp(slope, (0, days), first, "DOP853", times, rtol=1e-11).y
        return np.column_stack([ill + removed, 0.03 * removed, 0.97 * removed])

    return solve


@pytest.fixture(scope="session")
def stepped():
    """Noise-free totals of the discrete models, by a plain loop. `contacts(t)` gives p and r."""

    def step(b, gamma, mu, contacts, kappa=0.0, sigma=1 / 7, eta=0.0, days=50):
        e, i, r, d = 900.0, 400.0, 0.0, 0.0
        totals = []
        for t in range(days):
            totals.append([i + r + d, d, r])
            p, q = contacts(t)
            infected = b * (p * i + q * e) * (1 - (e + i + r + d) / POPULATION) / (1 + eta * i)
            e, i, r, d = (
                e + infected - (1 + kappa) * sigma * e,
                i + sigma * e - (gamma + mu) * i,
                r + gamma * i + kappa * sigma * e,
                d + mu * i,
            )
        return np.array(totals)

    return step
