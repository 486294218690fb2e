from fractions import Fraction

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bayes_seir import example
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.schedule import CONTACTS, PHASES, Schedule
from bayes_seir.dynamics.system import System
from bayes_seir.posterior.fit import family_of
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

N = 65_256_000
START = np.array([N - 7000.0, 5000, 2000, 0, 0])
SCHEDULE = Schedule(lockdown=4, tau_r=5, tau_p=25, strict_days=56, relaxed_days=14)
LEVELS = dict(zip(CONTACTS, [3, 0.75, 0.25, 0.5, 0.375], strict=True))
PARAMETERS = {
    "sir": {"beta": 0.3, "gamma": 0.1, "fatality": 0.05},
    "seir": {"b": 0.2, "sigma": 0.14, "gamma": 0.05, "fatality": 0.1, **LEVELS},
    "seird": {"b": 0.2, "sigma": 0.14, "gamma": 0.05, "mu": 0.001, **LEVELS},
    "continuous": {"beta": 0.5, "sigma": 0.02, "gamma": 0.01, "fatality": 0.1},
    "periodic": {"a": 0.4, "b": 0.8, "omega": 0.1, "phase": 1, "sigma": 0.2, "gamma": 0.1},
}


def dop853(values, days, first_day=0):
    fatality = values.get("fatality", 0)

    def slopes(t, y):
        season = values.get("b", 0) * np.sin(values.get("omega", 0) * t + values.get("phase", 0))
        infected = values.get("a", values.get("beta")) * (1 + season) * y[0] * y[2] / N
        ill, removed = values["sigma"] * y[1], values["gamma"] * y[2]
        return [
            -infected,
            infected - ill,
            ill - removed,
            (1 - fatality) * removed,
            fatality * removed,
        ]

    times = first_day + np.arange(days + 1)
    return solve_ivp(slopes, times[[0, -1]], START, "DOP853", times, rtol=1e-12, atol=1e-9).y.T


@pytest.mark.parametrize("kind", ["continuous", "periodic"])
def test_ode_matches_dop853(kind):
    ours = System(kind, N).simulate(PARAMETERS[kind], START, 420, first_day=30)
    np.testing.assert_allclose(ours, dop853(PARAMETERS[kind], 420, 30), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", ["continuous", "periodic"])
def test_the_samplers_steps_suffice_for_what_the_priors_allow(kind):
    spec, rng = load_spec(kind), np.random.default_rng(0)
    steps = family_of(spec).observe(prepare(example("Italy"))).steps
    levels = [dict.fromkeys(spec.priors, 0.995)]
    levels += [{name: rng.uniform() for name in spec.priors} for _ in range(20)]
    for level in levels:
        values = {name: float(prior.quantile(level[name])) for name, prior in spec.priors.items()}
        ours = System(kind, N).simulate(values, START, 120, steps=steps)
        np.testing.assert_allclose(ours, dop853(values, 120), rtol=1e-5, atol=1e-3)


def test_the_ode_method_has_order_five():
    exact = dop853(PARAMETERS["periodic"], 60)[-1, 2]
    errors = [
        abs(
            System("periodic", N).simulate(PARAMETERS["periodic"], START, 60, steps=n)[-1, 2]
            - exact
        )
        for n in (3, 6)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("kind", PARAMETERS)
def test_the_population_is_conserved(kind):
    states = System(kind, N, SCHEDULE, kappa=0.1).simulate(PARAMETERS[kind], START, 600)
    np.testing.assert_allclose(states.sum(axis=1), N, rtol=1e-13)
    assert states.min() >= 0


@pytest.mark.parametrize(("eta", "feedback"), [(0, "I"), (2**-14, "I"), (2**-6, "D")])
def test_seird_matches_exact_arithmetic(eta, feedback):
    values = {name: Fraction(value) for name, value in PARAMETERS["seird"].items()}
    schedule, kappa = Schedule(lockdown=1, tau_r=1, tau_p=3, strict_days=3), Fraction(1, 8)
    names = ["p_quarantine r_normal"] * 2 + ["p_quarantine p_quarantine"] * 2
    names += ["p_cluster p_cluster"] + ["p_relaxed r_relaxed"] * 2
    s, e, i, r, d = map(Fraction, START)
    for p_name, r_name in map(str.split, names):
        b = values["b"] / (1 + Fraction(eta) * (i if feedback == "I" else d))
        f = b * (values[p_name] * i + values[r_name] * e) * s / N
        onset, cured, dead = values["sigma"] * e, values["gamma"] * i, values["mu"] * i
        s, e, i = s - f, e + f - (1 + kappa) * onset, i + onset - cured - dead
        r, d = r + cured + kappa * onset, d + dead
    system = System("seird", N, schedule, float(kappa), eta, feedback)
    ours = system.simulate(PARAMETERS["seird"], START, len(names))[-1]
    np.testing.assert_allclose(ours, [float(x) for x in (s, e, i, r, d)], rtol=1e-14)


def test_an_enormous_force_empties_s_and_no_more():
    states = System("sir", 100.0).simulate({"beta": 50, "gamma": 0.1}, [90.0, 0, 10, 0, 0], 1)
    np.testing.assert_allclose(states[1], [0, 0, 99, 1, 0])


def test_draws_are_simulated_independently():
    system, b = System("seird", N, SCHEDULE, 0.1), np.array([0.1, 0.2, 0.3])
    together = system.simulate(PARAMETERS["seird"] | {"b": b}, np.tile(START, (3, 1)), 50)
    for value, states in zip(b, together, strict=True):
        alone = system.simulate(PARAMETERS["seird"] | {"b": value}, START, 50)
        np.testing.assert_array_equal(states, alone)


@pytest.mark.parametrize("first_day", [0, 37, 200])
@pytest.mark.parametrize("lockdown", [-20, 4])
def test_phases_follow_the_delayed_cycle(first_day, lockdown):
    def expected(t):
        u = t - lockdown - 5
        if u < 0:
            return "normal"
        return "quarantine" if u % 70 < 20 else "cluster" if u % 70 < 56 else "relaxed"

    phases = Schedule(lockdown, 5, 25, 56, 14).phases(150, first_day)
    assert [PHASES[k] for k in phases] == [expected(first_day + t) for t in range(150)]


@pytest.mark.parametrize("infectious", ["active", "confirmed"])
def test_the_mapping_goes_both_ways(infectious):
    mapping, totals = ReportMapping(5, 6, 1, infectious), np.array([1000.0, 50, 200])
    state = mapping.states(totals, 77.0, N)
    assert state[2] == 5 * (750 if infectious == "active" else 1000)
    assert state.sum() == N
    np.testing.assert_allclose(mapping.totals(state), totals)
    assert state @ mapping.weights("active") == pytest.approx(750)
