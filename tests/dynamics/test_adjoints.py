"""Every hand-written gradient against central finite differences."""

import numpy as np
import pytest
from scipy import stats

from bayes_seir.dynamics import densities, noise


def negative_binomial(means, sizes, counts):
    return densities.forward(means, sizes, np.zeros(len(counts), int), counts)


def check(kernel, variables, data):
    def outputs(values):
        result = kernel.forward(*values, *data)
        return result if isinstance(result, tuple) else (result,)

    saved = outputs(variables)
    weights = np.random.default_rng(0).normal(size=saved[0].shape)
    gradients = kernel.adjoint(*variables, *data, *saved, weights)
    gradients = gradients if isinstance(gradients, tuple) else (gradients,)
    for k, (variable, gradient) in enumerate(zip(variables, gradients, strict=True)):
        differences = np.zeros(variable.shape)
        for index in np.ndindex(variable.shape):
            step = np.zeros(variable.shape)
            step[index] = 1e-6 * max(abs(variable[index]), 1)
            up, down = (
                outputs([*variables[:k], variable + sign * step, *variables[k + 1 :]])[0]
                for sign in (1, -1)
            )
            differences[index] = np.sum(weights * (up - down)) / (2 * step[index])
        np.testing.assert_allclose(gradient, differences, 2e-5, 1e-6 * abs(differences).max())


def test_negative_binomial_gradient():
    counts = np.array([0, 1, 5, 11, 12, 40, 3000])
    means, sizes = np.array([0.3, 4, 2, 30, 9, 50, 2500]), np.array([0.4, 0.4, 3, 3, 12, 80, 5])
    check(densities, [means, sizes], [0 * counts, counts])


def test_negative_binomial_matches_scipy():
    grid = np.meshgrid([0.02, 3, 700, 4e6], [0.01, 0.9, 11.9, 12, 500], [0, 1, 11, 12, 999, 10**6])
    means, sizes, counts = (np.ascontiguousarray(x.ravel()) for x in grid)
    ours = negative_binomial(means, sizes, counts.astype(np.int64))[0]
    exact = stats.nbinom.logpmf(counts, sizes, sizes / (sizes + means))
    np.testing.assert_allclose(ours, exact, rtol=1e-9, atol=1e-8)


def test_an_infinite_size_is_poisson():
    means, counts = np.array([0.02, 3, 700, 4e6]), np.array([0, 11, 650, 4_001_000])
    logp, slopes = negative_binomial(means, np.full(4, np.inf), counts)
    np.testing.assert_allclose(logp, stats.poisson.logpmf(counts, means), rtol=1e-8)
    np.testing.assert_allclose(slopes, [counts / means - 1, np.zeros(4)])


@pytest.mark.parametrize("bad", [0.0, -1.0, -np.inf, np.nan])
def test_an_impossible_mean_or_size_has_no_probability(bad):
    logp = negative_binomial(np.array([bad, 5]), np.array([5, bad]), np.array([3, 30]))[0]
    assert not np.isfinite(logp).any()
    endless = negative_binomial(np.array([np.inf]), np.array([5.0]), np.array([3]))[0]
    assert not np.isfinite(endless).any()


def test_simulated_counts_have_the_right_distribution():
    means, sizes = np.full((20_000, 1), 30.0), np.full((20_000, 1), 4.0)
    counts = noise.draw_reports(means, sizes, 0, np.random.default_rng(0)).ravel()
    points = np.arange(0, 100, 10)
    expected = stats.nbinom.cdf(points, 4, 4 / 34)
    np.testing.assert_allclose([(counts <= k).mean() for k in points], expected, atol=0.012)
