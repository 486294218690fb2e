"""Bounds for each group, and for their sums, hold simulated courses from the box."""

import numpy as np

import bayes_seir as bs

RANGES = {"q": (0.027, 0.033), "sigma": (0.24, 0.26), "gamma": (0.19, 0.21), "seed": (1e-4, 2e-4)}
SHARES = {"reported": (0.2, 0.3), "reported[60+]": (0.5, 0.6)}


def test_each_group_and_each_sum_is_held_and_nearly_reached():
    table = bs.guaranteed_bounds(None, "seir-ages", days=30, intervals=RANGES | SHARES, delta=0)
    lower, upper = (
        table.pivot(index="day", columns="compartment", values=x) for x in ("lower", "upper")
    )
    assert {"I[0-19]", "I", "cases[60+]", "cases"} <= set(lower)
    rng, ranges = np.random.default_rng(0), RANGES | SHARES
    fastest = {name: ends[name != "gamma"] for name, ends in ranges.items()}
    draws = [{name: rng.choice(ends) for name, ends in ranges.items()} for _ in range(8)]
    for values in (*draws, fastest):
        course = bs.simulate("seir-ages", values, days=30, observed=True).reset_index(drop=True)
        assert (lower[course.columns] <= course * (1 + 1e-6)).all(axis=None)
        assert (upper[course.columns] >= course * (1 - 1e-6)).all(axis=None)
    for name in ("I[0-19]", "I", "cases"):
        assert upper[name].iloc[-1] < 1.05 * course[name].iloc[-1]
