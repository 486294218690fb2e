"""A tube follows a posterior's ridges. `test_declared_enclosures` attacks its proof."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from bayes_seir.bounds.analysis import peaks
from bayes_seir.bounds.draws import from_restart, restarted_box
from bayes_seir.bounds.enclose import enclose, enclose_reports
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.system import System

pytestmark = pytest.mark.usefixtures("few_cases")


RIDGE = {
    "name": "ridge",
    "time": "continuous",
    "compartments": ["S", "I", "R"],
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * I / N"},
        "recovery": {"from": "I", "to": "R", "rate": "gamma"},
    },
    "observe": {
        "cases": {"flow": "infection", "share": "seen", "delay": {"mean": "lag", "shape": 2}},
        "ever": {"total": "infection", "share": "seen"},
    },
}
START, END = 10, 38


def on_a_ridge(seed, count, flows=None):
    """Only the growth and the reported cases are known well, and none of their factors."""
    observe = {n: x | {"distribution": "poisson"} for n, x in RIDGE["observe"].items()}
    model = RIDGE | {"observe": observe, "flows": RIDGE["flows"] | (flows or {})}
    system, z = System(Equations.model_validate(model), 1e8), np.random.default_rng(seed).normal
    gamma, seen = 0.2 * np.exp(z(0, 0.25, count)), 0.2 * np.exp(z(0, 0.4, count))
    values = {"gamma": gamma, "beta": gamma + z(0.05, 0.003, count), "seen": seen}
    values["lag"] = z(3, 0.02, count)
    first = 100 * np.exp(z(0, 0.03, count)) / (seen * values["beta"])
    initial = np.column_stack([1e8 - first, first, 0 * first])
    return Courses(system, 0, values, system.simulate(values, initial, END, 0, 8, ["infection"]))


def held(box, courses):
    return box.contains(from_restart(courses, START), courses.states[:, START])


def test_a_tube_follows_a_ridge_and_holds_fresh_draws():
    courses, fresh = on_a_ridge(1, 2000), on_a_ridge(2, 4000)
    box = restarted_box(courses, START, 0.95)
    assert 0.95 <= held(box, courses).mean() < 0.985
    inside = held(box, fresh)
    assert inside.mean() > 0.925
    names = ["cases", "ever", "I"]
    bounds, plain = (enclose(b, END - START, "tight", None, names) for b in (box, replace(box)))
    for name in names[:2]:
        paths = courses.noise_free(name)[:, START + 1 :]
        lower, upper, own = bounds.lower[name][1:], bounds.upper[name][1:], held(box, courses)
        assert ((lower <= paths[own]) & (paths[own] <= upper)).all()
        band = np.ptp(np.quantile(paths[:, -1], [0.025, 0.975]))
        assert upper[-1] - lower[-1] < 2 * band < (plain.upper[name] - plain.lower[name])[-1] / 20
    [[least], [most]] = enclose_reports(box, {"cases": ([END - 7], [END])})["cases"]
    weekly = fresh.noise_free("cases")[inside, -7:].sum(axis=1)
    assert least <= weekly.min() < weekly.max() <= most < least + 1.5 * np.ptp(weekly)
    assert fresh.states[inside, START:, 1].max() <= peaks(bounds, "I").pessimistic
    assert bounds.certificate["box"]["tube"]["through"] == END


@pytest.mark.parametrize(("doses", "lasts"), [("1e6", True), ("4e6", False)])
def test_a_tube_follows_a_flow_in_people_until_its_source_may_run_out(doses, lasts):
    courses = on_a_ridge(1, 1000, {"doses": {"from": "S", "to": "R", "people": doses}})
    box = restarted_box(courses, START, 0.95)
    assert box.tube.days == END - START if lasts else 10 < box.tube.days < 25 - START
    bounds, states = enclose(box, END - START, "tight"), courses.states[held(box, courses), START:]
    for k, name in enumerate("SIR"):
        # The simulator's own error is allowed for.
        assert (bounds.lower[name] * (1 - 1e-6) - 1 <= states[..., k]).all()
        assert (states[..., k] <= bounds.upper[name] * (1 + 1e-6) + 1).all()


def test_a_tube_is_stored_with_its_box_and_passed_on_to_no_other():
    courses = on_a_ridge(1, 1500)
    box = restarted_box(courses, START, 0.95)
    assert (held(pickle.loads(pickle.dumps(box)), courses) == held(box, courses)).all()
    assert held(box, courses).sum() < held(replace(box), courses).sum()
    assert replace(box, first_day=START + 1).tube is None


def test_too_few_draws_leave_the_intervals_alone():
    courses = on_a_ridge(1, 100)
    box = restarted_box(courses, START, 0.95)
    assert box.tube is None
    assert held(box, courses).mean() == 0.95
