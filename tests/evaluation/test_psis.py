import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from bayes_seir.evaluation.comparison.psis import leave_one_out


@pytest.mark.parametrize("draws", [200, 4000])
def test_leave_one_out_is_arvizs_from_light_tails_to_hopeless_ones(draws):
    scales = np.array([0.001, 0.05, 0.3, 1, 5, 40, 0.3])[:, None]
    log_likelihood = -5 - scales * np.random.default_rng(0).normal(size=(7, draws)) ** 2
    log_likelihood[-1, ::2] = log_likelihood[-1, 1::2]  # Rejected proposals repeat a draw.
    log_weights, pareto_k = array_stats.psislw(log_likelihood)
    expected = logsumexp(log_weights + log_likelihood, axis=1), pareto_k
    np.testing.assert_allclose(leave_one_out(log_likelihood), expected, rtol=1e-8)
