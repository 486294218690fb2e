"""The kernels of `adaptive`: that they do what they say, and their gradients."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from bayes_seir.dynamics.adaptive import coordinates, inversion
from bayes_seir.dynamics.adaptive.coordinates import COMPLETENESS, KNOTS, LEVEL, STEADY, WEEKDAYS
from bayes_seir.posterior.adaptive.curves import Drift
from bayes_seir.study.revisions import Revisions
from bayes_seir.study.specs import load_spec

N, ORIGIN, DAYS, LEAD, COUNT = 1e6, 30, 44, 5, 8
DRIFT = Drift(load_spec("adaptive"), ORIGIN, Revisions.none())
DELAY, EARLIER = DRIFT.delays(DAYS)
CALENDAR = np.array(
    [
        DELAY[::-1],
        EARLIER,
        np.resize([N - 4000, 0, 3000, 800, 200, ORIGIN, DAYS, LEAD], DAYS),
    ]
)
SIGMA = np.array([0.2])


def curves(growth):
    values = np.random.default_rng(0).normal(0, 0.02, (3, KNOTS + COUNT))
    values[0] += growth
    values[:, LEVEL], values[:, COMPLETENESS] = [5 / 3, 0.02, 0.07], 0.8
    values[:, WEEKDAYS:KNOTS] = 7 * np.random.default_rng(2).dirichlet([8] * 7, 3)
    return values


def assert_gradient(kernel, variables, data):
    saved = kernel.forward(*variables, *data)
    saved = saved if isinstance(saved, tuple) else (saved,)
    weights = np.random.default_rng(1).normal(size=saved[0].shape)
    gradients = kernel.adjoint(*variables, *data, *saved, weights)
    for k, gradient in enumerate(gradients if isinstance(gradients, tuple) else [gradients]):

        def total(flat, k=k):
            changed = [*variables[:k], flat.reshape(variables[k].shape), *variables[k + 1 :]]
            result = kernel.forward(*changed, *data)
            return np.sum(weights * (result[0] if isinstance(result, tuple) else result))

        x = variables[k].ravel()
        step = 1e-6 * np.maximum(np.abs(x), 1)
        central = (approx_fprime(x, total, step) + approx_fprime(x, total, -step)) / 2
        np.testing.assert_allclose(gradient.ravel(), central, 1e-4, 1e-6 * np.abs(central).max())


def test_growth_is_followed_to_the_origin_and_then_slowed_by_depletion():
    values = curves(0.05)
    states = inversion.forward(values, SIGMA, CALENDAR)[0]
    wanted = np.interp(np.arange(DAYS), 7 * np.arange(COUNT) - LEAD, values[0, KNOTS:])
    found = np.diff(np.log(states[:, 1]))
    np.testing.assert_allclose(states.sum(axis=1), N)
    np.testing.assert_allclose(found[: ORIGIN + 1], wanted[: ORIGIN + 1], atol=1e-4)
    left = states[ORIGIN:-1, 0] / states[ORIGIN, 0]
    slowed = np.log(0.8 + (np.exp(wanted[ORIGIN:]) - 0.8) * left)
    assert left[-1] < 0.95
    np.testing.assert_allclose(found[ORIGIN:], slowed, atol=1e-4)


def test_deaths_are_a_share_of_earlier_cases_whatever_the_recoveries():
    values = curves(0.02)
    values[1, KNOTS:] = 0
    for odds in (1e-4, 0.07):
        values[2, LEVEL] = odds
        states = inversion.forward(values, SIGMA, CALENDAR)[0]
        onsets = 0.2 * states[:-1, 1]
        due = 0.02 * (np.convolve(onsets, DELAY)[:DAYS] + onsets[0] * EARLIER)
        np.testing.assert_allclose(np.diff(states[:, 4]), due, rtol=0.03)


def test_every_case_has_its_delay_and_the_mean_is_the_set_one():
    delay, earlier = DRIFT.delays(300)
    np.testing.assert_allclose(delay.cumsum() + earlier, 1)
    assert delay @ np.arange(300) == pytest.approx(18, abs=0.01)


@pytest.mark.parametrize("growth", [0.05, -0.25], ids=["growing", "at-the-floor"])
def test_inversion_gradient(growth):
    assert_gradient(inversion, [curves(growth), SIGMA], [CALENDAR])


def test_coordinates_gradient():
    rng, count = np.random.default_rng(3), STEADY + 3
    pilot = rng.uniform(0.05, 0.3, (3, count + 1, 2 + count + KNOTS + 4))
    given = [rng.normal(size=(3, count)), rng.uniform(0.5, 2, 3), rng.uniform(5, 20, 3)]
    assert_gradient(coordinates, given, [pilot])
