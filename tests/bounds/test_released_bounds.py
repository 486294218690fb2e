"""No bound is wider than that of release 8b26608, which wrote `claims` to the fixture."""

import json
from pathlib import Path

import numpy as np
import pytest

from bayes_seir.bounds.analysis import peaks
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.enclose import enclose, enclose_reports, enclose_rises
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.schedule import Schedule
from bayes_seir.dynamics.system import System

RELEASED = Path(__file__).parents[1] / "fixtures" / "released-bounds.json"
N, DAYS = 1e6, 84
WEEKS = np.arange(0, DAYS + 1, 14)
VALUES = {
    **{"beta": 0.3, "sigma": 0.25, "gamma": 0.1, "mu": 0.004, "fatality": 0.03, "a": 0.3},
    **{"b": 0.08, "omega": 0.05, "phase": 1.0, "admitted": 0.05, "stay": 9.0, "reported": 0.3},
    **{"r0": 1.8, "period": 365.0, "immunity": 400.0},
}
CASES = {
    "sir, published": ("sir", "published", {}),
    "sir, tight": ("sir", "tight", {}),
    "seir, tight": ("seir", "tight", {}),
    "seird, published": ("seird", "published", {"kappa": 0.1}),
    "seird, tight": ("seird", "tight", {"kappa": 0.1}),
    "seird with feedback": ("seird", "tight", {"eta": 1e-4}),
    "continuous": ("continuous", "tight", {}),
    "periodic": ("periodic", "tight", {}),
    "seihr": ("seihr", "tight", {}),
    "seirs": ("seirs", "tight", {}),
}


def claims(model, method, settings):
    """Bounds (2, …) by name, for ±5% around `VALUES`."""
    system = System(model, N, Schedule(20, 5, 10, 14, 14), **settings)
    equations, around = system.equations, np.array([0.95, 1.05])
    names = [*equations.parameters, *{"reported"} & {*equations.all_parameters}]
    parameters = {name: tuple(VALUES.get(name, 2.0) * around) for name in names}
    initial = {name: tuple(200 * around) for name in equations.compartments} | {"S": (0, N)}
    box, declared = Box(system, parameters, initial), model in ("seihr", "seirs")
    mapping = None if declared else ReportMapping()
    daily = enclose(box, DAYS, method, mapping)
    found = {name: [daily.lower[name][WEEKS], daily.upper[name][WEEKS]] for name in daily.lower}
    peak = peaks(daily, "I")
    found["peak"] = [[peak.optimistic], [peak.pessimistic]]
    found["rises"] = enclose_rises(box, method, mapping, ["confirmed"], WEEKS)[:, 0]
    if declared:
        spans = dict.fromkeys(equations.observe, (WEEKS[:-1], WEEKS[1:]))
        found |= {f"reports of {n}": x for n, x in enclose_reports(box, spans, method).items()}
    return {name: np.array(ends) for name, ends in found.items()}


@pytest.mark.parametrize("case", CASES)
def test_no_bound_is_wider_than_the_released_one(case):
    found = claims(*CASES[case])
    for name, ends in json.loads(RELEASED.read_text())[case].items():
        lower, upper = np.array(ends)
        # The fixture has 11 digits, and the allowance for rounding follows the model's size.
        room = 1e-9 * np.abs(ends).max(axis=0) + 1e-90
        assert (found[name][0] >= lower - room).all(), name
        assert (found[name][1] <= upper + room).all(), name
