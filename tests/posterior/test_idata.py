"""ArviZ and PyMC take `fit.idata` as their own, and get our numbers from it."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import bayes_seir as bs
from bayes_seir.evaluation.comparison.loo import pointwise_loo
from bayes_seir.study.specs import load_spec, model_names


def uncompiled():
    """The graphs are a few nodes around our kernels, so compiling them would only take longer."""
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}


def brief(name):
    spec = load_spec(name)
    effort = {"chains": 2, "tune": 200, "draws": 200, "starts": 2, "retries": 0}
    return spec.model_copy(update={"sampler": spec.sampler.model_copy(update=effort)})


def assert_pymc_agrees(fit):
    stored = fit.trace["log_likelihood"]["reports"].values
    computed = pm.compute_log_likelihood(
        fit.idata, model=fit.model, extend_inferencedata=False, **uncompiled()
    )
    np.testing.assert_allclose(computed["reports"], stored, rtol=1e-4, atol=1e-5)
    drawn = pm.sample_posterior_predictive(fit.idata, fit.model, random_seed=0, **uncompiled())
    totals = [
        tree["posterior_predictive"]["reports"].values.sum(axis=2) for tree in (drawn, fit.trace)
    ]
    middle, spread = float(np.median(totals[1])), float(totals[1].std())
    assert np.median(totals[0]) == pytest.approx(middle, abs=0.35 * spread)
    assert totals[0].std() == pytest.approx(spread, rel=0.35)


def arviz_elpd(idata, efficiency):
    loo = az.loo(idata, pointwise=True, reff=efficiency)
    return np.array(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name", [n if n == "seird" else pytest.param(n, marks=pytest.mark.slow) for n in model_names()]
)
def test_arviz_and_pymc_agree_with_us(name):
    fit = bs.fit(bs.example("Italy"), brief(name), end="2020-04-05", seed=1)
    idata, ours = fit.idata, fit.summary()
    assert {variable.name for variable in fit.model.free_RVs} <= set(fit.posterior)

    theirs = az.summary(idata, round_to=12)
    theirs = theirs.set_axis(theirs.index.str.replace(r"[T ]00:00:00[.0]*", "", regex=True))
    theirs = theirs.loc[ours.index]
    np.testing.assert_allclose(
        theirs[["mean", "ess_bulk"]], ours[["mean", "ess_bulk"]], rtol=1e-5, atol=1e-9
    )
    elpd, own = arviz_elpd(idata, 1.0), pointwise_loo(fit.trace)["elpd"]
    # ArviZ takes one relative efficiency for all reports, and ours has each report's.
    for report in np.flatnonzero(~np.isclose(elpd, own, rtol=1e-3)):
        likelihood = np.exp(fit.trace["log_likelihood"]["reports"].values[..., report], dtype=float)
        efficiency = float(az.ess(likelihood, method="mean")) / likelihood.size
        elpd[report] = arviz_elpd(idata, efficiency)[report]
    np.testing.assert_allclose(elpd, own, rtol=1e-3)
    ranked = az.compare({"one": idata, "same": idata})
    total = ranked["elpd" if "elpd" in ranked else "elpd_loo"]
    np.testing.assert_allclose(total, float(elpd.sum()), rtol=0.02)
    assert az.plot_trace(idata, var_names=[fit.model.free_RVs[0].name]) is not None
    plt.close("all")
    assert_pymc_agrees(fit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_pymc_agrees_with_a_pooled_fit():
    regions = [bs.example(name) for name in ("Italy", "Spain")]
    assert_pymc_agrees(bs.fit(regions, brief("seird"), pool=["sigma"], end="2020-04-05", seed=1))
