"""Random declared models, against Python's own reading of their text, SciPy, and differences."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from bayes_seir.dynamics.courses import daily_values, over_reports
from bayes_seir.dynamics.equations import Equations, shipped_equations
from bayes_seir.dynamics.expectation import DAYS as LAST_DAY
from bayes_seir.dynamics.expectation import SCRATCH, WIDTH, WORK, Block, Expectation
from bayes_seir.dynamics.expressions import evaluate, gradient, parse
from bayes_seir.dynamics.ranges import Range
from bayes_seir.dynamics.schedule import CONTACTS, Schedule
from bayes_seir.dynamics.scheme import CONSTANTS
from bayes_seir.dynamics.system import System

N, DAYS = 1e4, 30
SPANS = np.array([(0, -1, 0), (0, 8, 9), (1, 0, 1), (1, 1, 8), (1, 20, 30), (2, 29, 30)])
CASES = [(seed, time) for seed in range(6) for time in ("discrete", "continuous")]


def read(text, values):
    names = {name.replace("lambda", "_l"): x for name, x in values.items()}
    return eval(str(text).replace("lambda", "_l"), vars(math) | {"N": N} | names)


def reference(model, values):
    """(days + 1, compartments and then every flow's total), with none of the package's code."""
    states = list(model.compartments)

    def change(t, y):
        known = values | {"t": t} | dict(zip(states, y, strict=False))
        rates = {name: read(flow.rate, known) for name, flow in model.flows.items()}
        dy = np.zeros(len(y))
        for k, (name, flow) in enumerate(model.flows.items()):
            amount = rates[name]
            if flow.source:
                out = sum(rates[n] for n, f in model.flows.items() if f.source == flow.source)
                amount *= known[flow.source] / (1 if model.continuous else max(out, 1))
                dy[states.index(flow.source)] -= amount
            if flow.to:
                dy[states.index(flow.to)] += amount
            dy[len(states) + k] = amount
        return dy

    rest = [read(model.initial[name], values) for name in states[1:]]
    path = [np.array([N - sum(rest), *rest, *[0] * len(model.flows)])]
    if model.continuous:
        days = np.arange(DAYS + 1)
        return solve_ivp(change, (0, DAYS), path[0], "DOP853", days, rtol=1e-11, atol=1e-9).y.T
    for t in range(DAYS):
        path.append(path[-1] + change(t, path[-1]))
    return np.array(path)


def floored(means):
    return (means + np.hypot(means, 2e-6)) / 2


def differences(function, x):
    """Central, and of fourth order, so that the step can stay well above rounding."""
    slopes = []
    for h in 1e-4 * np.diag(np.maximum(np.abs(x), 1e-2)):
        near, far = (function(x + k * h) - function(x - k * h) for k in (1, 2))
        slopes.append((8 * near - far) / (12 * h.sum()))
    return np.array(slopes)


@pytest.mark.parametrize(("seed", "time"), CASES)
def test_trajectories_and_their_gradients(random_model, seed, time):
    rng = np.random.default_rng(seed)
    model, values = random_model(rng, time)
    system, exact, count = System(model, N), reference(model, values), len(model.compartments)
    start, counted = exact[0, :count], list(model.flows)
    ours = system.simulate(values, start, DAYS, counted=counted)
    np.testing.assert_allclose(ours, exact, rtol=1e-5 if model.continuous else 1e-11, atol=1e-7)

    weights, names = rng.normal(size=ours.shape), model.parameters

    def total(x):
        given = dict(zip(names, x[count:], strict=True))
        return np.sum(weights * system.simulate(given, x[:count], DAYS, 3, 2, counted))

    x = np.append(start, [values[name] for name in names])
    _, d_start, d_values = system.gradient(values, start, weights[None], 3, 2, counted)
    adjoint = np.append(d_start, [d_values[name] for name in names])
    np.testing.assert_allclose(adjoint, differences(total, x), rtol=1e-5, atol=1e-5)
    stepped = [total(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(x))]
    np.testing.assert_allclose(adjoint, stepped, rtol=1e-9, atol=1e-9)


def check_adjoint(kernels, theta, numbers, layout, rng):
    means, sizes = kernels.moments([theta[None]], numbers, layout)[:, 0]
    finite = np.isfinite(sizes)
    d_means, d_sizes = rng.normal(size=len(means)), rng.normal(size=len(means)) * finite
    states, work = np.empty((layout[LAST_DAY] + 1, layout[WIDTH])), np.empty(layout[WORK])
    kernels.forward(1, theta, numbers, layout, means, sizes, states, work)
    d_theta, weights = np.empty(len(theta)), (d_means, d_sizes, np.empty(0))
    saved = means, sizes, states, work
    kernels.adjoint(0, theta, numbers, layout, *saved, *weights, np.empty(layout[SCRATCH]), d_theta)

    def total(x):
        means, sizes = kernels.moments([x[None]], numbers, layout)[:, 0]
        return d_means @ means + d_sizes[finite] @ sizes[finite]

    np.testing.assert_allclose(d_theta, differences(total, theta), rtol=2e-5, atol=1e-4)


@pytest.mark.parametrize(("seed", "time"), CASES[:8])
def test_expected_reports_and_their_gradients(random_model, seed, time):
    rng = np.random.default_rng(seed)
    model, values = random_model(rng, time)
    system, exact, count = System(model, N), reference(model, values), len(model.compartments)
    kernels = Expectation(model, (Block(names := (*model.all_parameters, "completeness[flow]")),))
    given, shares = dict(zip(CONSTANTS, system.constants, strict=True)), np.eye(2)[:, [0] * 6]
    numbers, layout = kernels.packed(system, given, SPANS, shares, np.full(DAYS + 1, -1.0), 8)
    theta = np.array([values.get(name, 1.0) for name in names])
    means, sizes = kernels.moments([theta[None]], numbers, layout)[:, 0]

    delay = model.observe["flow"].delay
    due = stats.gamma(delay.shape, scale=delay.mean / delay.shape).cdf(np.arange(-1, DAYS) + 0.5)
    late = values["start"] * np.convolve(exact[:, count], np.diff(due))
    total = values["k1"] * values["k2"] * exact[30, count : count + 2].sum()
    levels = exact[[0, 9], count - 2 : count].sum(axis=1)
    expected = [*levels, *(late[last] - late[first] for _, first, last in SPANS[2:5]), total]
    np.testing.assert_allclose(means, floored(expected), rtol=1e-6)
    np.testing.assert_allclose(sizes, [1 / values["k0"]] * 2 + [np.inf] * 3 + [7])

    columns = system.simulate(values, exact[0, :count], DAYS, 0, 8, model.counted)
    for k, series in enumerate(model.observe):
        own = SPANS[:, 0] == k
        daily = daily_values(system, model.observables[series], columns, values)
        np.testing.assert_allclose(
            floored(over_reports(daily, *SPANS[own, 1:].T)), means[own], rtol=1e-7
        )
    check_adjoint(kernels, theta, numbers, layout, rng)


@pytest.mark.parametrize(
    ("name", "alphas", "scale", "feedback"),
    [
        ("seird", (5, 5, 1), 1, "I"),
        ("seird", (4, 200, 1), 1, "D"),
        ("sir", (5, 5, 1), 100, "I"),
        ("periodic", (5, 5, 1), 1, "I"),
    ],
    ids=["feedback-I", "falling-cases", "capped-force", "wave"],
)
def test_the_papers_reports_have_exact_gradients(name, alphas, scale, feedback):
    rng, content = np.random.default_rng(0), shipped_equations(name).model_dump(by_alias=True)
    content["reports"] |= {"weekday": True, "incomplete": True}
    model = Equations.model_validate(content)
    unknowns = [x for x in model.all_parameters if x not in CONTACTS]
    unknowns += [f"contact_factor[{contact}]" for contact in CONTACTS[1:]]
    for series, seen in model.observables.items():
        unknowns += [f"dispersion[{series}]", seen.completeness, *seen.weekday]
    kernels = Expectation(model, (Block(tuple(unknowns)),))
    system = System(name, N, Schedule(3, 2, 8, 14, 7), 0.1, 1e-4, feedback, alphas)
    given = {f"set {contact}": 0.5 for contact in CONTACTS} | {"I": 300, "R": 80, "D": 20}
    active = np.where(np.arange(DAYS + 1) % 5 == 0, -1.0, 70.0)
    edges = [0, 1, 2, 5, 12, 13, 20, DAYS]
    spans = np.array([(k, edges[n], edges[n + 1]) for k in range(3) for n in range(7)])
    theta = rng.uniform(0.05, 0.3, len(unknowns))
    theta[0] *= scale
    given |= zip(CONSTANTS, system.constants, strict=True)
    shares = rng.uniform(0.5, 1, (2, len(spans))) * [spans[:, 2] > 0, spans[:, 2] > 15]
    check_adjoint(kernels, theta, *kernels.packed(system, given, spans, shares, active, 3), rng)


def test_a_day_cannot_take_more_than_a_compartment_holds():
    flows = {"a": {"from": "X", "to": "Y", "rate": 3}, "b": {"from": "X", "rate": 1}}
    model = Equations(name="hasty", time="discrete", compartments=["X", "Y"], flows=flows)
    np.testing.assert_allclose(System(model, 8).simulate({}, [8, 0], 2)[1:], [[0, 6], [0, 6]])


def test_daily_parameters_hold_their_last_value():
    system, start = System("periodic", N), np.array([N - 50, 20, 30, 0, 0])
    values = {"b": 0.5, "sigma": 0.2, "gamma": 0.1}
    whole = system.simulate(values | {"a": [0.2, 0.4], "omega": [0.1, 0.3]}, start, 9, 5, 4)
    first = system.simulate(values | {"a": 0.2, "omega": 0.1}, start, 1, 5, 4)[-1]
    rest = system.simulate(values | {"a": 0.4, "omega": 0.3}, first, 8, 6, 4)
    np.testing.assert_allclose(whole[1:], rest, rtol=1e-12)


TEXTS = [
    "min(x, y, 0.4) - max(x * y, -x)",
    "x ** 2 - y ** 3 / (2 + x)",
    "sin(9 * x) * cos(4 * y + pi)",
    "(1.5 + x) ** y + exp(-x) * log(2 + y) / sqrt(3 - x)",
]


@pytest.mark.parametrize("text", TEXTS)
def test_expressions_give_values_slopes_and_ranges(text):
    rng, formula = np.random.default_rng(0), pickle.loads(pickle.dumps(parse(text)))
    for ends in np.sort(rng.uniform(-1, 1, (30, 2, 2)), axis=2):
        [reach] = evaluate([formula], {"x": Range(*ends[0]), "y": Range(*ends[1])})
        for point in rng.uniform(*ends.T, (10, 2)):
            values = dict(zip("xy", point, strict=True))
            value, *slopes = evaluate([formula, *gradient(formula, "xy")], values)
            assert value == pytest.approx(read(text, values))
            assert reach.lower <= value <= reach.upper
        numeric = differences(lambda x: read(text, dict(zip("xy", x, strict=True))), point)
        np.testing.assert_allclose(slopes, numeric, rtol=1e-5, atol=1e-6)
