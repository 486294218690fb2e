"""Steps, ramps and flows in people, against SciPy, plain loops and finite differences."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import evaluate, parse
from bayes_seir.dynamics.ranges import Range
from bayes_seir.dynamics.system import System

N, DAYS = 1e4, 16
START = np.array([N - 100, 100, 0, 0])
TIMES = ["continuous", "discrete"]


def system_of(time, **flows):
    flows = {name: dict(zip(("from", "to", key), ends_and_text, strict=True))
             for name, (key, *ends_and_text) in flows.items()}  # fmt: skip
    return System(Equations(name="timed", time=time, compartments=[*"SIRV"], flows=flows), N)


def timed(time):
    contacts = "beta * (1 - 0.6 * ramp(a, d)) * (1 + 0.2 * sin(t)) * exp(-after(c)) * I / N"
    return system_of(
        time,
        infection=("rate", "S", "I", contacts),
        recovery=("rate", "I", "R", "0.2 + 0.1 * after(7)"),
        vaccination=("rate", "S", "V", "v * between(b, b + w) / w"),
    )


def drawn(rng, whole=False):
    values = dict(zip("abc", rng.uniform(-1, 12, 3), strict=True))
    values |= {"d": 10 ** rng.uniform(-3, 1), "w": 10 ** rng.uniform(-3, 0.5)}
    values = {name: np.ceil(x) if whole else x for name, x in values.items()}
    return values | {"beta": rng.uniform(0.3, 1), "v": rng.uniform(0.05, 0.3)}


def changes(t, y, p, after):
    ramp = np.clip((t - p["a"]) / p["d"], 0, 1)
    contacts = p["beta"] * (1 - 0.6 * ramp) * (1 + 0.2 * np.sin(t)) * np.exp(-after(p["c"]))
    infections, recoveries = contacts * y[0] * y[1] / N, (0.2 + 0.1 * after(7)) * y[1]
    jabs = p["v"] * (after(p["b"]) - after(p["b"] + p["w"])) / p["w"] * y[0]
    return np.array([-infections - jabs, infections - recoveries, recoveries, jabs])


def reference(time, p):
    states, cuts = {0: START}, [p["a"], p["a"] + p["d"], p["b"], p["b"] + p["w"], p["c"]]
    for t in range(DAYS) if time == "discrete" else ():
        states[t + 1] = states[t] + changes(
            t, states[t], p, lambda a, t=t: np.clip(t + 1 - a, 0, 1)
        )
    for t, end in pairwise(np.unique([*range(DAYS + 1), *cuts]).clip(0, DAYS)):
        if time == "continuous" and t < end:
            given = {"args": (p, lambda a, t=t: float(a <= t)), "rtol": 1e-11, "atol": 1e-9}
            states[end] = solve_ivp(changes, (t, end), states[t], "DOP853", **given).y[:, -1]
    return np.array([states[day] for day in range(DAYS + 1)])


@pytest.mark.parametrize("time", TIMES)
def test_steps_and_ramps_are_exact_wherever_they_fall(time):
    rng, system = np.random.default_rng(0), timed(time)
    for k in range(20):
        values = drawn(rng, whole=k < 4)
        ours = system.simulate(values, START, DAYS)
        np.testing.assert_allclose(ours, reference(time, values), rtol=1e-6, atol=1e-6)
        later = system.simulate(values, ours[5], DAYS - 5, first_day=5)
        np.testing.assert_allclose(later, ours[5:], rtol=1e-6, atol=1e-6)


def check_gradients(system, values, rng, steps, rtol=1e-4):
    counted = list(system.equations.flows)
    weights = rng.normal(size=(DAYS + 1, 4 + len(counted)))
    slopes = system.gradient(values, START, weights[None], 0, steps, counted)[2]

    def total(name, h):
        moved = values | {name: values[name] + h}
        return np.sum(weights * system.simulate(moved, START, DAYS, 0, steps, counted))

    for name, value in values.items():
        # From above, since at the start of a day the derivative from below is another.
        h = 1e-5 * min(abs(value) or 1, 1) if name in "abcdw" else 1e-6 * value
        above = (4 * total(name, h) - total(name, 2 * h) - 3 * total(name, 0)) / (2 * h)
        assert slopes[name].item() == pytest.approx(above, rel=rtol, abs=2e-2), name
        assert slopes[name].item() == pytest.approx(total(name, 1e-30j).imag * 1e30, abs=1e-5)


@pytest.mark.parametrize("time", TIMES)
def test_their_times_have_exact_gradients(time):
    rng, system = np.random.default_rng(1), timed(time)
    for _ in range(10):
        check_gradients(system, drawn(rng), rng, 2)


def test_so_do_times_that_fall_on_a_days_start_or_on_each_other():
    values = {"a": 3.0, "d": 4.0, "b": 7.0, "w": 2.0, "c": 7.0, "beta": 0.8, "v": 0.2}
    check_gradients(timed("continuous"), values, np.random.default_rng(2), 8)


@pytest.mark.parametrize("text", ["after(a)", "between(a, a + d)", "ramp(a, d)"])
def test_their_ranges_hold_every_value(text):
    rng, formula = np.random.default_rng(3), parse(text)
    ends = np.sort(rng.integers(0, 6, (3, 2, 400)) / 2, axis=1)
    [reach] = evaluate([formula], {n: Range(*x) for n, x in zip("tad", ends, strict=True)})
    for _ in range(20):
        places = np.array([rng.choice([0, 0.3, 0.99], 400), *rng.choice([0, 0.4, 1], (2, 400))])
        point = ends[:, 0] + places * (ends[:, 1] - ends[:, 0])
        [value] = evaluate([formula], dict(zip("tad", point, strict=True)))
        assert ((reach.lower <= value) & (value <= reach.upper)).all()
    for day, value in ((4, 0), (5, 1)):
        [step] = evaluate([parse("after(5)")], {"t": Range(day, day + 1)})
        assert step.lower == step.upper == value


def campaign(time):
    return system_of(
        time,
        infection=("rate", "S", "I", "beta * I / N"),
        recovery=("rate", "I", "R", "0.2"),
        waning=("rate", "V", "S", "wane"),
        vaccination=("people", "S", "V", "doses * (1 - after(stop))"),
        departure=("people", "S", None, "doses / 4 * (1 - after(stop))"),
    )


def rationed(time, p):
    """With SciPy finding the moment at which S is empty. It stays so until the doses stop."""

    def change(t, y, taken):
        infections, waned = p["beta"] * y[0] * y[1] / N, p["wane"] * y[3]
        taken = waned if taken is None else taken
        recoveries = 0.2 * y[1]
        return np.array(
            [waned - infections - taken, infections - recoveries, recoveries, 0.8 * taken - waned]
        )

    def empty(t, y, taken):
        return y[0] if taken else 1.0

    empty.terminal, states, y, t = True, [START], START, 0.0
    for day in range(DAYS) if time == "discrete" else ():
        wanted = 1.25 * p["doses"] * np.clip(p["stop"] - day, 0, 1)
        states.append(y := y + change(day, y, min(wanted, y[0] * (1 - p["beta"] * y[1] / N))))
    for taken, end in ((1.25 * p["doses"], p["stop"]), (None, p["stop"]), (0.0, DAYS)):
        if time == "continuous" and t < end:
            how = {"events": empty, "args": (taken,), "rtol": 1e-11, "atol": 1e-9}
            solved = solve_ivp(change, (t, end), y, "DOP853", dense_output=True, **how)
            t, y = solved.t[-1], solved.y[:, -1]
            states += [solved.sol(day) for day in range(len(states), int(t) + 1)]
    return np.array(states)


@pytest.mark.parametrize("time", TIMES)
def test_flows_in_people_stop_when_their_source_is_empty(time):
    rng, system, emptied = np.random.default_rng(4), campaign(time), 0
    for _ in range(8):
        values = {"beta": rng.uniform(0.3, 1), "wane": rng.uniform(0.001, 0.03)}
        values |= {"doses": rng.uniform(400, 2500), "stop": rng.uniform(9, 14)}
        ours = system.simulate(values, START, DAYS)
        np.testing.assert_allclose(ours, rationed(time, values), rtol=2e-5, atol=1e-4)
        assert ours.min() >= 0
        emptied += ours[:, 0].min() <= values["wane"] * N
        assert system.steps_needed(values, START, DAYS) <= 4
        check_gradients(system, values, rng, 3)
    assert emptied >= 4


def test_an_overdraft_passes_down_a_chain_of_flows_in_people():
    second, first = ("people", "V", "R", 3000), ("people", "S", "V", 2000)
    states = system_of("continuous", second=second, first=first).simulate({}, START, 7)
    np.testing.assert_allclose(states[:, 2], np.minimum(2000 * np.arange(8), N - 100))
    assert not states[:, 3].any()
