"""The integrator's error is checked: against SciPy, told where each sharp change lies."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bayes_seir as bs
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.system import System

FAULTS = Path(__file__).parents[1] / "fixtures" / "faults"
N, DAYS = 1e4, 12
START = np.array([N - 100, 100, 0, 0])

# Each changes around the time c, over about w days. The first three are made of straight lines.
SHAPES = {
    "ramp": "min(max((t - c) / w, 0), 1)",
    "box": "min(max((t - c) / w, 0), 1) * min(max((c + 0.4 - t) / w, 0), 1)",
    "spike": "max(0, 1 - max(t - c, c - t) / w) / w",
    "smooth step": "1 / (1 + exp(min(700, (c - t) / w)))",
    "bell": "exp(-((t - c) / w) ** 2) / w",
    "cap on a slope": "max(0.5 * t, (1 - ((t - c) / w) ** 2) * 7) / 7",
    "heavy tails on a wave": "1 + sin(t) + 0.1 * w / (w * w + (t - c) * (t - c))",
}


def campaign(shape):
    flows = {
        "infection": {"from": "S", "to": "I", "rate": "0.5 * I / N"},
        "recovery": {"from": "I", "to": "R", "rate": 0.2},
        "vaccination": {"from": "S", "to": "V", "rate": f"v * ({shape})"},
    }
    return System(Equations(name="jabs", time="continuous", compartments=[*"SIRV"], flows=flows), N)


def scipys(shape, values):
    code = compile(shape, "shape", "eval")

    def change(t, y):
        jabs = values["v"] * eval(code, vars(math) | values | {"t": t}) * y[0]
        infections = 0.5 * y[0] * y[1] / N
        return [-infections - jabs, infections - 0.2 * y[1], 0.2 * y[1], jabs]

    near = values["w"] * np.array([-30, -5, -1, 0, 1, 5, 30])
    cuts = np.concatenate([np.arange(DAYS + 1), values["c"] + near, values["c"] + 0.4 + near])
    states = {0.0: START}
    for span in pairwise(np.unique(cuts.clip(0, DAYS))):
        solved = solve_ivp(change, span, states[span[0]], "DOP853", rtol=1e-10, atol=1e-9)
        states[span[1]] = solved.y[:, -1]
    return np.array([states[day] for day in range(DAYS + 1)])


@pytest.mark.parametrize("name", SHAPES)
def test_sharp_changes_match_scipy_or_are_refused(name, count=8):
    rng, system = np.random.default_rng(list(SHAPES).index(name)), campaign(SHAPES[name])
    for _ in range(count):
        values = {"v": 10 ** rng.uniform(-3, 0), "c": rng.uniform(1, 10)}
        values["w"] = 10 ** rng.uniform(-4.5, 0)
        try:
            ours = system.simulate(values, START, DAYS)
        except bs.InputError as error:
            assert values["w"] < 0.05 and name not in list(SHAPES)[:3]
            days = [math.ceil(values["c"] + k * values["w"]) for k in (-10, 10)]
            assert any(f"on day {day} the flow vaccination" in str(error) for day in days)
        else:
            np.testing.assert_allclose(ours, scipys(SHAPES[name], values), rtol=1e-4, atol=1e-5)


def test_each_draw_is_checked():
    system, widths = campaign(SHAPES["bell"]), np.array([2, 0.01, 0.5])
    values = {"v": 0.1, "c": 5.55}
    ours = system.simulate(values | {"w": widths}, np.tile(START, (3, 1)), DAYS)
    exact = [scipys(SHAPES["bell"], values | {"w": w}) for w in widths]
    np.testing.assert_allclose(ours, exact, rtol=1e-5, atol=1e-5)


def test_gradients_allow_for_corners_that_move():
    system = campaign(f"{SHAPES['box']} * (1 + sin(w * t))")
    weights = np.random.default_rng(0).normal(size=(DAYS + 1, 4))
    values = {"v": 0.5, "c": 3.83, "w": 0.13}
    slopes = system.gradient(values, START, weights[None], steps=2)[2]
    for name, value in values.items():
        above, below, stepped = (
            np.sum(weights * system.simulate(values | {name: value + h}, START, DAYS, steps=2))
            for h in (1e-6, -1e-6, 1e-30j)
        )
        assert slopes[name].item() == pytest.approx((above - below) / 2e-6, rel=1e-5)
        assert slopes[name].item() == pytest.approx(stepped.imag / 1e-30, rel=1e-10)


def test_a_campaign_of_one_day_moves_all_its_people():
    states = bs.simulate(FAULTS / "pulse.toml", {"beta": 0}, days=15, population=N)
    assert states["V"].iloc[-1] == pytest.approx(9990 * -math.expm1(-0.1 * 0.999), rel=1e-7)


def test_an_overdrawn_compartment_is_refused():
    with pytest.raises(bs.InputError, match=r"on day 8\d the flow vaccination.* S below zero"):
        bs.simulate(FAULTS / "doses.toml", {"beta": 0.3}, days=150, population=N)


def fit(name, data, population, method):
    counts = bs.load(FAULTS / f"{data}.csv", population=population)
    return bs.fit(counts, FAULTS / f"{name}.toml", method=method, seed=1)


def test_doses_that_run_out_can_be_fitted():
    found = fit("doses_run_out", "doses_run_out", 100_000, "map")
    assert found.standard_errors["beta"] > 0
    assert found.states().to_numpy().min() >= 0 and found.states()["S"].iloc[-1] < 1


@pytest.mark.parametrize("method", ["map", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_rate_without_n_is_named(method):
    with pytest.raises(bs.InputError, match=r"the flow infection.*divided by N"):
        fit("rate_without_n", "rate_without_n", 1_400_000_000, method)


@pytest.mark.slow
def test_the_posterior_of_a_campaign_holds_the_truth():
    draws = fit("pulse_fit", "pulse", N, "nuts").posterior["v"]
    assert draws.quantile(0.025) < 0.1 < draws.quantile(0.975) < 0.104
