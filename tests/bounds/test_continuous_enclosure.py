"""No solution of the differential equations escapes, checked against DOP853 at 1e-12."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bayes_seir.bounds.enclose import enclose, weights_by_name
from bayes_seir.bounds.inner import inner_hull, slack
from bayes_seir.bounds.proof.coefficients import atoms_of, network_for, values_over
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.errors import InputError

pytestmark = pytest.mark.usefixtures("few_cases")

KINDS = ("continuous", "periodic")
MAPPING = ReportMapping(5.0, 6.0, 1.3, "confirmed")
# Parameters switch three times a day, so that switches fall inside the enclosure's steps.
PIECES = 3


def solve(box, days, rng, switching, count):
    """`count` trajectories (count, days + 1, 5), integrated together."""
    population = box.system.population
    values = {}
    for name in box.parameters:
        low, high = np.repeat(box.daily(name, days), PIECES, axis=1)
        places = np.array([switching(rng, days * PIECES) for _ in range(count)])
        if name in ("omega", "phase"):
            places = rng.uniform(-0.5, 1.5, (count, 1)).clip(0, 1)
        values[name] = low + places * (high - low)
    rest = np.array([rng.choice(box.initial[name], count) for name in "EIRD"])
    state = np.vstack([population - rest.sum(axis=0), rest])

    def slope(t, flat, now):
        s, e, i, _, _ = flat.reshape(5, -1)
        if "beta" in now:
            beta = now["beta"]
        else:
            beta = now["a"] * (
                1 + now["b"] * np.sin(now["omega"] * (t - box.phase_day) + now["phase"])
            )
        infected, onsets, removed = beta * s * i / population, now["sigma"] * e, now["gamma"] * i
        deaths = now["fatality"] * removed
        return np.concatenate(
            [-infected, infected - onsets, onsets - removed, removed - deaths, deaths]
        )

    states = [state]
    for n in range(days * PIECES):
        span = box.first_day + np.array([n, n + 1]) / PIECES
        now = {name: value[:, n] for name, value in values.items()}
        solution = solve_ivp(
            slope,
            span,
            states[-1].ravel(),
            "DOP853",
            rtol=1e-12,
            atol=1e-30,
            args=(now,),
            first_step=0.1,
        )
        states.append(solution.y[:, -1].reshape(5, -1))
    return np.array(states[::PIECES]).transpose(2, 0, 1)


def escapes(bounds, states, share=0.0):
    """The days after the first on which something is outside the bounds narrowed by `share`."""
    outside = np.zeros(states.shape[1], dtype=bool)
    for name, weights in weights_by_name(MAPPING).items():
        values, lower, upper = states @ weights, bounds.lower[name], bounds.upper[name]
        margin = share * (upper - lower)
        outside |= ~((lower + margin <= values) & (values <= upper - margin)).all(axis=0)
    return np.flatnonzero(outside[1:]) + 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 30), marks=pytest.mark.slow)])
def test_no_solution_escapes(kind, seeds, random_box, switching):
    for seed in seeds:
        rng = np.random.default_rng([seed, KINDS.index(kind)])
        box = replace(random_box(rng, kind), first_day=int(rng.choice([0, 30, 500])))
        box = replace(box, phase_day=int(rng.choice([0, box.first_day + 10])))
        bounds = enclose(box, 40, "tight", MAPPING)
        assert bounds.certificate["ends"] is None
        assert not escapes(bounds, solve(box, 40, rng, switching, 100)).size


@pytest.mark.parametrize("kind", KINDS)
def test_the_error_of_coarse_steps_is_covered(kind, random_box, switching, monkeypatch):
    """With every interval a point and the longest steps allowed, all the width is for stepping."""
    monkeypatch.setattr("bayes_seir.bounds.proof.steps._MAX_FINE_STEPS", 1)
    for seed in range(5):
        rng = np.random.default_rng([1, seed])
        box = random_box(rng, kind, spread=0)
        bounds = enclose(box, 30, "tight", MAPPING)
        assert bounds.certificate["steps_per_day"] <= 8
        assert not escapes(bounds, solve(box, 30, rng, switching, 1)).size


def test_the_width_of_a_point_falls_as_the_square_of_the_step(random_box, monkeypatch):
    box, widths = random_box(np.random.default_rng(2), "continuous", spread=0), []
    for steps in (8, 16, 32):
        monkeypatch.setattr(
            "bayes_seir.bounds.proof.run.steps_per_day", lambda *_, steps=steps: steps
        )
        bounds = enclose(box, 10, "tight")
        widths.append(bounds.upper["I"][-1] - bounds.lower["I"][-1])
    assert all(fall > 3.5 for fall in np.divide(widths[:-1], widths[1:]))


@pytest.mark.parametrize("kind", KINDS)
def test_the_check_notices_a_narrowed_bound(kind, random_box, switching):
    rng = np.random.default_rng(0)
    box = random_box(rng, kind, spread=0.1)
    bounds, states = enclose(box, 15, "tight", MAPPING), solve(box, 15, rng, switching, 500)
    assert not escapes(bounds, states).size
    assert 15 in escapes(bounds, states, share=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_worst_cases_found_are_inside_and_near(kind, random_box):
    ratios = []
    for seed in range(6):
        box = random_box(np.random.default_rng([5, seed]), kind, spread=0.075)
        bounds = enclose(box, 40, "tight", quantities=["I"])
        hull = inner_hull(box, 40, quantities=["I"])
        assert (bounds.lower["I"] <= hull.lower["I"]).all()
        assert (hull.upper["I"] <= bounds.upper["I"]).all()
        ratios.append(slack(bounds, hull)["I"][40])
    assert np.median(ratios) <= 1.5


def test_the_range_of_the_sine_holds_its_values_and_little_else(random_box):
    for seed in range(20):
        box = replace(random_box(np.random.default_rng(seed), "periodic"), phase_day=20)
        grid = [np.linspace(*box.parameters[name], 21) for name in ("omega", "phase")]
        omega, phase, within = (x.ravel() for x in np.meshgrid(*grid, np.linspace(0, 1, 5)))
        sines = np.sin(omega * (box.first_day - 20 + np.arange(40)[:, None] + within) + phase)
        network = network_for(box)
        [name] = (name for name, atom in network.atoms.items() if atom.head == "sin")
        sine = atoms_of(box, network, values_over(box, np.ones(40, dtype=int)))[name]
        lower, upper = sine.lower, sine.upper
        gaps = np.array([sines.min(axis=1) - lower, upper - sines.max(axis=1)])
        assert 0 <= gaps.min() <= gaps.max() < 0.01


def test_what_cannot_be_enclosed_is_refused(random_box):
    box = random_box(np.random.default_rng(0), "continuous")
    with pytest.raises(InputError, match="only discrete models"):
        enclose(box, 10, "published")
    with pytest.raises(InputError, match="beta reaches 100 a day"):
        enclose(replace(box, parameters={**box.parameters, "beta": (0, 100)}), 10, "tight")
