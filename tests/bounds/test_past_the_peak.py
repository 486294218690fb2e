"""Bounds over a whole epidemic: sound against courses sought to be extreme, and near to them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, linprog

import bayes_seir as bs
from bayes_seir.bounds.analysis import peaks
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.boxes.forms import form_of, with_twins
from bayes_seir.bounds.enclose import enclose
from bayes_seir.bounds.inner import inner_hull
from bayes_seir.bounds.kernels.polytope import maximise, polytope, vertices
from bayes_seir.bounds.proof.certificate import describe
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.schedule import PHASES
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError

FLOWS = {
    "infection": {"from": "S", "to": "I", "rate": "beta * I / N"},
    "recovery": {"from": "I", "to": "R", "rate": "gamma"},
}
SIR = {"name": "town", "time": "continuous", "compartments": ["S", "I", "R"], "flows": FLOWS}
PRIOR = {"distribution": "lognormal", "median": 0.4, "log_sd": 1}
INTERVALS = {"beta": (0.55, 0.65), "gamma": (0.28, 0.32), "I": (90.0, 110.0)}


def town(days=80, **options):
    settings = {"population": 10**6, "delta": 0}
    model = SIR | {"priors": dict.fromkeys(("beta", "gamma"), PRIOR)}
    return bs.guaranteed_bounds(None, model, days=days, intervals=INTERVALS, **options, **settings)


def assert_holds(enclosure, hull, tolerance=0.0):
    for name, lower in hull.lower.items():
        assert not (lower < enclosure.lower[name] - tolerance).any(), name
        assert not (hull.upper[name] > enclosure.upper[name] + tolerance).any(), name


def test_the_peak_and_the_final_size_are_near_their_closed_forms():
    def exact(r0, first):
        left = 1 - first / 1e6
        size = brentq(lambda z: left * (1 - np.exp(-r0 * (z + 1 - left))) - z, 0.1, 1)
        return 1e6 * (1 - (1 + np.log(r0 * left)) / r0), 1e6 * size

    (low_peak, low_size), (high_peak, high_size) = exact(0.55 / 0.32, 90), exact(0.65 / 0.28, 110)
    found = town(130).attrs
    assert found["certificate"]["cases"] > 1
    assert high_peak <= found["peak"]["pessimistic"] <= 1.15 * high_peak
    assert 0.75 * low_peak <= found["peak"]["optimistic"] <= low_peak
    assert high_size * (1 - 1e-6) <= found["final_size"]["upper"] <= 1.005 * high_size
    assert 0.99 * low_size <= found["final_size"]["lower"] <= low_size


def test_constant_parameters_give_narrower_bounds_and_another_promise():
    free, held = (town(50, constant=constant) for constant in (False, True))
    certificate = held.attrs["certificate"]
    assert certificate["constant"]
    assert not free.attrs["certificate"]["constant"]
    assert "do not change with time" in describe(certificate)[0]
    assert certificate["split"]["excess"] <= certificate["split"]["tolerance"]

    beta, gamma, first = (
        x.ravel() for x in np.meshgrid(*(np.linspace(*ends, 9) for ends in INTERVALS.values()))
    )
    initial = np.column_stack([1e6 - first, first, 0 * first])
    system = System(Equations.model_validate(SIR), 1e6)
    courses = system.simulate({"beta": beta, "gamma": gamma}, initial, 50, steps=8)[..., 1]
    free, held = (table.query("compartment == 'I'") for table in (free, held))
    assert (held["lower"] <= courses.min(axis=0)).all()
    assert (held["upper"] - courses.max(axis=0)).between(0, 0.09 * courses.max()).all()
    assert (free["upper"] - held["upper"]).max() > 0.1 * courses.max()


def test_a_constant_box_refuses_what_moves():
    system, state = System(Equations.model_validate(SIR), 100), dict.fromkeys("SIR", (0, 100))
    box = Box(system, {"beta": (0.5, 0.7), "gamma": (0.3, 0.3)}, state, constant=True)
    draws = {"beta": np.array([[0.6, 0.6], [0.5, 0.7]]), "gamma": 0.3}
    assert box.contains(draws, np.tile([99, 1, 0], (2, 1))).tolist() == [True, False]
    with pytest.raises(InputError, match="beta takes a number at each end"):
        replace(box, parameters={"beta": ([0.5, 0.6], 0.7), "gamma": (0.3, 0.3)})
    with pytest.raises(InputError, match="no use of constant"):
        town(constant=True, method="published")


@pytest.mark.parametrize("kind", ["seird", "continuous"])
@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 8), marks=pytest.mark.slow)])
def test_cases_hold_the_worst_courses_from_a_restart(seeds, kind, random_box):
    """These boxes start on a later day, with feedback, lockdowns and intervals that vary by day."""
    sorted_ = 0
    for seed in seeds:
        box = random_box(np.random.default_rng([8, seed]), kind, 0.1, feedback=seed % 2)
        bounds = enclose(box, 45, "tight", ReportMapping())
        assert_holds(bounds, inner_hull(box, 45, ReportMapping(), checkpoints=9))
        sorted_ += bounds.certificate["cases"] > 1
    assert sorted_


@pytest.mark.parametrize("returning", [0.0, 0.02])
def test_a_flow_in_people_stops_when_its_source_is_empty(returning):
    flows = FLOWS | {
        "vaccination": {"from": "S", "to": "V", "people": "doses * after(5.5)"},
        "waning": {"from": "V", "to": "S", "rate": returning},
    }
    model = Equations.model_validate(SIR | {"compartments": [*"SIRV"], "flows": flows})
    parameters = {"beta": (0.38, 0.42), "gamma": (0.3, 0.3), "doses": (480.0, 520.0)}
    box = Box(
        System(model, 1e4), parameters, {"S": (0, 1e4), "I": (9, 11), "R": (0, 0), "V": (0, 0)}
    )
    bounds, hull = enclose(box, 40, "tight"), inner_hull(box, 40, checkpoints=10)
    # The integrator takes an overdraft back to within a hundredth of a person.
    assert_holds(bounds, hull, tolerance=0.01)
    assert bounds.upper["S"][-1] == 0
    assert bounds.upper["V"][20] - bounds.lower["V"][20] <= 1.05 * np.ptp(
        [hull.lower["V"][20], hull.upper["V"][20]]
    )
    assert peaks(bounds, "I").pessimistic <= 1.02 * hull.upper["I"].max()


def test_the_most_over_a_polytope_is_that_of_a_linear_programme():
    rng = np.random.default_rng(0)
    for _ in range(5):
        box = np.sort(rng.uniform(0, 10, (6, 2)))
        box[-1], faces = 1, rng.normal(size=(15, 6))
        faces[:, -1] = -faces[:, :-1] @ box[:-1].mean(axis=1) - rng.uniform(0, 2, 15)
        start, weights, most = polytope(box, faces), rng.normal(size=(2, 1, 6, 8)), np.zeros((2, 8))
        maximise(start, vertices(start, 16), weights, most, np.zeros((2, 6, 8)))
        rows = weights[:, 0].swapaxes(1, 2).reshape(16, 6)
        best = [-linprog(-w, faces, np.zeros(15), bounds=box).fun for w in rows]
        np.testing.assert_allclose(most.ravel(), best, rtol=1e-8)


def test_a_rate_that_steps_between_the_stops_of_a_piece(monkeypatch):
    monkeypatch.setattr("bayes_seir.bounds.proof.pieces._MOST_PIECES", 8)
    monkeypatch.setattr("bayes_seir.bounds.proof.pieces.TOLERANCE", 0.01)
    rate = "beta * (1 - 0.5 * after(10) + 0.4 * after(33)) * I / N"
    flows = FLOWS | {"infection": FLOWS["infection"] | {"rate": rate}}
    system = System(Equations.model_validate(SIR | {"time": "discrete", "flows": flows}), 1e6)
    state = {"S": (0, 1e6), "I": (9, 11), "R": (0, 0)}
    box = Box(system, {"beta": (0.5, 0.6), "gamma": (0.19, 0.21)}, state, constant=True)
    bounds = enclose(box, 120, "tight")
    assert bounds.certificate["split"]["pieces"] > 1
    assert_holds(bounds, inner_hull(box, 120), tolerance=1e-9)


@pytest.mark.parametrize("share", ["b", "c1 / 9"])
def test_a_factor_that_a_share_uses_is_not_folded_into_the_contacts(share):
    phases = dict(zip(PHASES, ("c0", "c1", "c1", "c0"), strict=True))
    flows = {name: FLOWS["infection"] | {"rate": f"b * {name} * I / N"} for name in "cd"}
    content = SIR | {"flows": flows, "schedule": dict.fromkeys("cd", phases)}
    seen = {"flow": "c", "share": share, "distribution": "poisson"}
    model = Equations.model_validate(content | {"observe": {"cases": seen}})
    assert form_of(Equations.model_validate(content)).scale == "b"
    assert form_of(model).scale is None
    assert "d_normal" in with_twins(model, ("d_normal",)).parameters
