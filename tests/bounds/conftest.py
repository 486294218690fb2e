"""Random boxes, and a check for escapes, shared by the tests of the bounds."""

import numpy as np
import pytest

from bayes_seir.bounds.box import Box
from bayes_seir.bounds.boxes.intervals import remainder
from bayes_seir.dynamics.equations import shipped_equations
from bayes_seir.dynamics.schedule import CONTACTS, Schedule
from bayes_seir.dynamics.system import System

_RANGES = {
    "beta": (0.05, 1.2),
    "a": (0.05, 1.2),
    "b": (0.02, 0.2),
    "sigma": (0.05, 0.6),
    "gamma": (0.01, 0.4),
    "mu": (0.0, 0.05),
    "fatality": (0.0, 0.5),
    "omega": (0.01, 0.5),
    "phase": (-3.0, 3.0),
} | dict.fromkeys(CONTACTS, (0.0, 4.0))

_ORDER = ("beta", "a", "b", "omega", "phase", "sigma", "gamma", "fatality", "mu", *CONTACTS)


def _random_box(rng, kind, spread=None, feedback=False):
    """Populations from a village to the world, from first cases to an epidemic well under way."""
    population = float(round(10 ** rng.uniform(3, 10)))
    spread = rng.choice([1e-6, 0.02, 0.1, 0.4]) if spread is None else spread

    def interval(value, daily=False):
        shape = rng.integers(2, 30) if daily else ()
        value = value * rng.uniform(0.8, 1.2, shape)
        below, above = spread * rng.uniform(0.1, 1, 2)
        return value - below * abs(value), value + above * abs(value)

    ranges = _RANGES | ({"b": (-0.55, 0.55)} if kind == "periodic" else {})
    parameters = {
        name: interval(
            rng.uniform(*ranges[name]), name not in ("omega", "phase") and rng.random() < 0.25
        )
        for name in sorted(shipped_equations(kind).parameters, key=_ORDER.index)
    }
    if kind in ("seir", "seird") and rng.random() < 0.3:
        parameters["r_quarantine"] = interval(rng.uniform(0, 3))
    initial = {name: interval(population * 10 ** rng.uniform(-6, -1)) for name in "EIRD"}
    initial["S"] = remainder(population, initial.values())
    tau_r = int(rng.integers(0, 6))
    schedule = Schedule(
        int(rng.integers(0, 15)),
        tau_r,
        tau_r + int(rng.integers(0, 8)),
        *rng.integers(3, 20, 2).tolist(),
        switches=((25, True), (33, False)) if rng.random() < 0.3 else (),
    )
    system = System(
        kind,
        population,
        schedule,
        kappa=rng.uniform(0, 0.3) if kind == "seird" else 0.0,
        eta=10 ** rng.uniform(0, 4) / population if feedback else 0.0,
        feedback=str(rng.choice(["I", "D"])),
    )
    return Box(system, parameters, initial, first_day=int(rng.integers(0, 12)))


@pytest.fixture
def few_cases(monkeypatch, request):
    """For tests of many wide boxes: the fewest cases if the test is slow, and else none."""
    most = 4 if request.node.get_closest_marker("slow") else 0
    monkeypatch.setattr("bayes_seir.bounds.proof.cases._MOST_CASES", most)


@pytest.fixture(scope="session")
def random_box():
    return _random_box


@pytest.fixture(scope="session")
def switching():
    """Where a parameter lies in its interval on each day, from 0 to 1: mostly at the ends."""

    def places(rng, days):
        first, day = rng.integers(2), np.arange(days)
        return [
            np.full(days, first),
            np.where(day < rng.integers(days + 1), first, 1 - first),
            rng.integers(2, size=days),
            rng.integers(9, size=days) / 8,
        ][rng.choice(4, p=[0.5, 0.3, 0.1, 0.1])].astype(float)

    return places
