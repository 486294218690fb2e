"""The likelihood's kernel with every form of observation, against SciPy and finite differences."""

from datetime import date

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from bayes_seir.dynamics import densities, noise
from bayes_seir.dynamics.courses import daily_values, over_reports, weekday_effects
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expectation import SCRATCH, WIDTH, WORK, Block, Expectation
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.observables import KINDS, implied, weekday_units
from bayes_seir.dynamics.scheme import CONSTANTS
from bayes_seir.dynamics.system import System

N, DAYS, WEDNESDAY = 1e5, 30, date(2021, 1, 6)
MODEL = Equations.model_validate(
    {
        "name": "all forms",
        "time": "continuous",
        "compartments": ["S", "I", "R"],
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": "beta * I / N"},
            "recovery": {"from": "I", "to": "R", "rate": "gamma"},
        },
        "initial": {"I": "100 * beta"},
        "drift": {"beta": {"sd": 0.1}, "found": {"sd": 0.1}},
        "observe": {
            "cases": {
                "flow": "infection",
                "share": "found * (1 - 0.5 * after(10)) * exp(-t / 100)",
                "delay": {"mean": "wait", "shape": 2.5},
                "weekday": True,
                "dispersion": "k",
            },
            "positive": {"level": "R", "share": 0.9, "distribution": "binomial", "of": "tested"},
            "virus": {
                "level": "I",
                "share": "k / N",
                "distribution": "lognormal",
                "log_sd": "gamma",
            },
        },
    }
)
UNITS = (*weekday_units([MODEL.observables["cases"]]), "completeness_error_unit[cases]")
STEADY = ("gamma", "wait", "k", *UNITS)
KERNELS = Expectation(MODEL, (Block(STEADY), Block(("beta",), True), Block(("found",), True)))
SYSTEM = System(MODEL, N, start=WEDNESDAY)
SPANS = np.array(
    [
        (0, 0, 1),
        (0, 1, 4),
        (0, 9, 10),
        (0, 10, 11),
        (0, 11, 18),
        (0, 29, 30),
        (1, 19, 20),
        (2, 6, 7),
    ]
)
SHARES = np.array([[1, 1, 1, 1, 1, 0.7, 400, 1], [0, 0, 0, 0, 0, 0.2, 0, 0]])
GIVEN = dict(zip(CONSTANTS, SYSTEM.constants, strict=True))
REGION = KERNELS.packed(SYSTEM, GIVEN, SPANS, SHARES, np.full(DAYS + 1, -1.0), 4)


def unknowns(seed):
    rng = np.random.default_rng(seed)
    steady = np.append(rng.uniform([0.1, 0.5, 2], [0.3, 9, 20]), rng.normal(size=len(UNITS)))
    return [steady, rng.uniform(0.3, 0.6, DAYS + 1), rng.uniform(0.2, 0.8, DAYS + 1)]


def moments(blocks):
    return KERNELS.moments([block[None] for block in blocks], *REGION)[:, 0]


@pytest.mark.parametrize("seed", range(4))
def test_the_means_are_scipys(seed):
    (gamma, wait, k, *units), beta, found = blocks = unknowns(seed)
    states = [np.array([N - 100 * beta[0], 100 * beta[0], 0])]
    for rate in beta[:-1]:

        def change(_, x, rate=rate):
            return [-rate * x[0] * x[1] / N, rate * x[0] * x[1] / N - gamma * x[1], gamma * x[1]]

        states.append(solve_ivp(change, (0, 1), states[-1], rtol=1e-11, atol=1e-9).y[:, -1])
    susceptible, ill, recovered = np.transpose(states)
    days = np.arange(DAYS + 1)
    lags = np.diff(stats.gamma(2.5, scale=wait / 2.5).cdf(days + 0.5), prepend=0)
    late = np.convolve(-np.diff(susceptible, prepend=susceptible[0]), lags)[: DAYS + 1]
    reported = late * found[days - 1] * np.where(days > 10, 0.5, 1) * np.exp(-(days - 0.5) / 100)
    values = dict(zip(STEADY, blocks[0], strict=True))
    formulas = implied(MODEL.observables)
    values |= zip(formulas, evaluate(formulas.values(), values), strict=True)
    week = np.array([values[name] for name in MODEL.observables["cases"].weekday])
    assert week.mean() == pytest.approx(1)
    assert np.linalg.norm(np.log(week) - np.log(week).mean()) == pytest.approx(
        0.3 * np.linalg.norm(units[:6])
    )
    effects = week[(days + WEDNESDAY.weekday()) % 7]
    cases = [reported[a + 1 : b + 1].sum() * effects[a + 1 : b + 1].mean() for _, a, b in SPANS[:6]]
    complete = 0.7 * np.exp(0.2 * units[-1])
    expected = [*cases[:5], cases[5] * complete, 400 * 0.9 * recovered[20] / N, k * ill[7] / N]
    means, sizes = moments(blocks)
    np.testing.assert_allclose(means, expected, rtol=1e-6)
    np.testing.assert_allclose(sizes, [k] * 6 + [400, gamma])

    values |= {"beta": beta, "found": found}
    columns = SYSTEM.simulate(values, states[0], DAYS, counted=MODEL.counted)
    seen, (first, last) = MODEL.observables["cases"], SPANS[:6, 1:].T
    daily = over_reports(daily_values(SYSTEM, seen, columns, values), first, last)
    effect = over_reports(weekday_effects(SYSTEM, seen, values, DAYS), first, last) / (last - first)
    np.testing.assert_allclose(daily * effect, cases, rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_gradient_is_that_of_finite_differences(seed):
    blocks, (numbers, layout) = unknowns(seed), REGION
    weights = np.random.default_rng(seed).normal(size=(2, len(SPANS))) / moments(blocks)
    saved = *np.empty((2, len(SPANS))), np.empty((DAYS + 1, layout[WIDTH])), np.empty(layout[WORK])
    KERNELS.forward(1, *blocks, numbers, layout, *saved)
    gradients, room = [np.empty(len(x)) for x in blocks], np.empty(layout[SCRATCH])
    KERNELS.adjoint(0, *blocks, numbers, layout, *saved, *weights, np.empty(0), room, *gradients)

    point, cuts = np.concatenate(blocks), np.cumsum([len(x) for x in blocks])[:-1]
    differences = [
        np.sum(weights * (moments(np.split(point + h, cuts)) - moments(np.split(point - h, cuts))))
        for h in 1e-6 * np.eye(len(point))
    ]
    np.testing.assert_allclose(np.concatenate(gradients), np.divide(differences, 2e-6), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "size", "values", "reference"),
    [
        ("binomial", 50.0, [0, 3, 49, 50], lambda m, n: stats.binom(n, m / n)),
        ("lognormal", 0.4, [1e-9, 0.5, 12, 3e4], lambda m, sd: stats.lognorm(sd, scale=m)),
    ],
)
def test_densities_and_draws_are_scipys(name, size, values, reference):
    def exact(mean, size):
        own = reference(mean, size)
        return own.logpmf(values) if name == "binomial" else own.logpdf(values)

    arrays = np.full(4, 12.5), np.full(4, size), np.full(4, KINDS[name])
    logp, (by_mean, by_size) = densities.forward(*arrays, np.array(values, dtype=float))
    np.testing.assert_allclose(logp, exact(12.5, size))
    np.testing.assert_allclose(by_mean, (exact(12.5001, size) - exact(12.4999, size)) / 2e-4, 1e-6)
    if name == "lognormal":
        np.testing.assert_allclose(
            by_size, (exact(12.5, 0.40001) - exact(12.5, 0.39999)) / 2e-5, 1e-6
        )
    drawn = noise.draw_reports(np.full(20_000, 12.5), size, KINDS[name], np.random.default_rng(0))
    points = np.arange(5, 25, 3)
    shares = (drawn[:, None] <= points).mean(axis=0)
    np.testing.assert_allclose(shares, reference(12.5, size).cdf(points), atol=0.012)


def test_a_probability_above_one_is_impossible():
    arrays = np.array([51.0]), np.array([50.0]), np.array([KINDS["binomial"]]), np.array([50.0])
    assert densities.forward(*arrays)[0] == -np.inf
