"""Sampling along a ridge, on a density whose answer is known exactly."""

import numpy as np
import nutpie
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit

import bayes_seir as bs
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.transforms.modes import find_modes
from bayes_seir.posterior.transforms.ridge import straightened, trace_ridge

pytestmark = pytest.mark.slow
WEIGHTS, CENTRES, SPREADS = np.array([0.25, 0.75]), np.array([-3.0, 2.0]), np.array([0.1, 0.3])


@pytest.fixture(scope="module")
def models():
    """Two modes of u that no chain could cross between, and x on a thin, bent, skewed ridge."""
    with pm.Model() as model:
        x, u = pm.Flat("x"), pm.Flat("u")
        parts = np.log(WEIGHTS / SPREADS) - ((u - CENTRES) / SPREADS) ** 2 / 2
        width = 0.01 * pm.math.exp(u / 2)
        off = (x - pm.math.sin(3 * u)) / width
        pm.Potential(
            "shape", pm.math.logaddexp(parts[0], parts[1]) + 5 * off - pm.math.exp(off) - u / 2
        )
    plain = nutpie.compile_pymc_model(model)
    density = compat.log_density(plain)
    crests = np.sin(3 * CENTRES) + 0.01 * np.exp(CENTRES / 2) * np.log(5)
    modes = find_modes(density, np.column_stack([crests, CENTRES]))
    ridge = trace_ridge(density, modes, 1)
    assert len(modes) == len(ridge.branches) == 2
    assert all(map(ridge.holds, modes))
    return straightened(plain, ridge)


def test_the_gradient_is_exact(models):
    density = compat.log_density(models)
    for z in np.random.default_rng(0).normal(size=(10, 2)):
        slopes = [(density(z + h)[0] - density(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(density(z)[1], slopes, rtol=1e-4, atol=1e-4)


def test_each_mode_is_drawn_in_proportion_to_its_mass(models):
    trace = nutpie.sample(models, chains=4, draws=4000, seed=1, progress_bar=False)
    x, u = (compat.group(trace, "posterior")[name].values for name in "xu")
    np.testing.assert_allclose((u < 0).mean(axis=1), WEIGHTS[0], atol=0.04)
    x, u = x[:, ::8].ravel(), u[:, ::8].ravel()
    assert (
        stats.kstest(u, lambda v: stats.norm.cdf(v[:, None], CENTRES, SPREADS) @ WEIGHTS)[1] > 0.01
    )
    assert (
        stats.kstest((x - np.sin(3 * u)) / (0.01 * np.exp(u / 2)), stats.loggamma(5).cdf)[1] > 0.01
    )


def test_others_follow_the_value_of_a_parameter_with_two_limits():
    """x is tied to a share, which levels off while its logit y runs on."""
    with pm.Model() as model:
        y, u = pm.Flat("y"), pm.Normal("u")
        pm.Potential("share", 3 * (y - u) - 6 * pm.math.log1pexp(y - u))
        pm.Normal("x", pm.math.exp(u / 2) * pm.math.sigmoid(y), 0.01)
    plain = nutpie.compile_pymc_model(model)
    own = compat.log_density(plain)
    ridge = trace_ridge(own, find_modes(own, [np.array([0, 0, 0.5])]), 1)
    sheared, linear = (straightened(plain, ridge, logits) for logits in ([0], []))

    density, points = compat.log_density(sheared), np.random.default_rng(0).normal(size=(20, 3))
    for z in points:
        slopes = [(density(z + h)[0] - density(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(density(z)[1], slopes, rtol=1e-4, atol=1e-4)

    def unlike_a_standard_normal(model):
        return np.std([compat.log_density(model)(z)[0] + z @ z / 2 for z in points])

    assert unlike_a_standard_normal(sheared) < 0.5 < 5 < unlike_a_standard_normal(linear)

    trace = nutpie.sample(sheared, chains=4, draws=4000, seed=1, progress_bar=False)
    x, y, u = (compat.group(trace, "posterior")[name].values[:, ::8].ravel() for name in "xyu")
    assert stats.kstest(u, "norm")[1] > 0.01
    assert stats.kstest(expit(y - u), stats.beta(3, 3).cdf)[1] > 0.01
    assert stats.kstest((x - np.exp(u / 2) * expit(y)) / 0.01, "norm")[1] > 0.01


def test_the_step_does_not_collapse_where_chains_cross_between_modes():
    fit = bs.fit(bs.example("Russia"), "periodic", holdout=40, seed=0)
    assert fit.to_dict()["modes"][1]["share"] > 0.1
    assert fit.status == "ok"
    assert fit.trace["sample_stats"]["n_steps"].mean("draw").max() < 64
