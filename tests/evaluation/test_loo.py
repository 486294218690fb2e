import numpy as np
from scipy import stats

from bayes_seir.evaluation.comparison.loo import leave_one_out


def test_leave_one_out_is_exact_for_a_normal_mean_even_from_sticky_chains():
    rng = np.random.default_rng(0)
    data = rng.normal(size=30)
    means = rng.normal(data.mean(), 30**-0.5, (4, 1000)).repeat(3, axis=1)
    elpd, pareto_k = leave_one_out(stats.norm.logpdf(data[:, None, None], means))
    exact = stats.norm.logpdf(data, (data.sum() - data) / 29, np.sqrt(1 + 1 / 29))
    np.testing.assert_allclose(elpd, exact, atol=0.02)
    assert pareto_k.max() < 0.5


def test_a_hopeless_report_is_flagged_and_one_that_no_parameter_reaches_is_not():
    spread = np.array([0, 40])[:, None, None] * np.random.default_rng(0).normal(size=(4, 500)) ** 2
    elpd, pareto_k = leave_one_out(-5 - spread)
    assert (elpd[0], pareto_k[0]) == (-5, 0)
    assert pareto_k[1] > 1
