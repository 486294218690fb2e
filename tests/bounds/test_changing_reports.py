"""Bounds on reports whose share changes or whose delay is estimated, and on a model that drifts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import gamma

from bayes_seir.bounds.box import Box
from bayes_seir.bounds.draws import from_restart, restarted_box
from bayes_seir.bounds.enclose import enclose, enclose_reports
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError

DAYS, DRAWS = 30, 400
TESTS = (1.0, 1.2, 0.8, 2.0, 1.5, 1.5, 0.5, 1.0, 1.3)
MODEL = {
    "name": "changing",
    "time": "continuous",
    "compartments": ["S", "I", "R"],
    "inputs": {"tests": {}},
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * I / N"},
        "recovery": {"from": "I", "to": "R", "rate": 0.2},
    },
    "drift": {"beta": {"every": 7, "sd": 0.1}, "seen": {"every": 7, "sd": 0.1}},
    "observe": {
        "cases": {
            "flow": "infection",
            "share": "seen * tests * (1 + ramp(10, 8))",
            "delay": {"mean": "lag", "shape": 2},
            "distribution": "poisson",
        }
    },
}


@pytest.fixture(scope="module")
def courses():
    rng = np.random.default_rng(0)
    system = System(Equations.model_validate(MODEL), 1e6, inputs={"tests": TESTS})
    walks = np.exp(rng.normal(0, 0.002, (2, DRAWS, DAYS + 1)).cumsum(axis=2))
    values = {"beta": 0.3 * walks[0], "seen": 0.2 * walks[1], "lag": rng.uniform(3.8, 4.2, DRAWS)}
    first = rng.uniform(95, 105, DRAWS)
    initial = np.column_stack([1e6 - first, first, 0 * first])
    return Courses(
        system, 0, values, system.simulate(values, initial, DAYS, 0, 8, ["infection"]), None
    )


def reported(courses):
    """(draws, days + 1), by SciPy's gamma distribution."""
    days, values = np.arange(DAYS + 1), courses.values
    new, rows = np.diff(courses.columns[..., -1], prepend=0), np.maximum(days - 1, 0)
    lags = np.diff(gamma.cdf(days + 0.5, 2, scale=values["lag"][:, None] / 2), prepend=0)
    delayed = np.array([np.convolve(*pair)[: DAYS + 1] for pair in zip(new, lags, strict=True)])
    rising = 1 + np.clip((days - 0.5 - 10) / 8, 0, 1)
    return delayed * values["seen"][:, rows] * np.take(TESTS, rows, mode="clip") * rising


@pytest.mark.parametrize("day", [0, 6, 16])
def test_the_reports_of_draws_in_a_restarted_box_are_inside(courses, day):
    box = restarted_box(courses, day, 0.95)
    inside = box.contains(from_restart(courses, day), courses.states[:, day])
    assert inside.mean() >= 0.95
    cases, bounds = reported(courses)[inside], enclose(box, DAYS - day, "tight", None, ["cases"])
    lower, upper = bounds.lower["cases"][1:], bounds.upper["cases"][1:]
    assert ((lower <= cases[:, day + 1 :]) & (cases[:, day + 1 :] <= upper)).all()
    assert np.median((upper - lower) / np.ptp(cases[:, day + 1 :], axis=0)) < 4
    [[least], [most]] = enclose_reports(box, {"cases": ([day + 1], [day + 8])})["cases"]
    weekly = cases[:, day + 2 : day + 9].sum(axis=1)
    assert least <= weekly.min() < weekly.max() <= most


def test_what_drifts_is_not_constant_and_a_delay_needs_its_interval(courses):
    state = {"S": (0, 1e6), "I": (1, 2), "R": (0, 0)}
    box = Box(courses.system, {"beta": (0.2, 0.3), "seen": (0.1, 0.2)}, state)
    with pytest.raises(InputError, match="drifts, so its parameters are not constant"):
        replace(box, constant=True)
    with pytest.raises(InputError, match="need an interval for lag"):
        enclose(box, 5, "tight", None, ["cases"])
