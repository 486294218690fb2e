"""Real sampling throughout. All counts are simulated unless they come from `reference_data`."""

import warnings
from dataclasses import replace

import arviz_stats
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_seir as bs
from bayes_seir.evaluation.comparison.loo import pointwise_loo
from bayes_seir.posterior.calibration import ranks, simulated, uniformity
from bayes_seir.posterior.fit import fit_setup
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

COMMON = {"sigma": 0.15, "gamma": 0.05, "exposed_ratio": 1.5, "dispersion": [30, 20, 15]}
CONTACTS = {"b": 0.1, "contact_factor": [0.8, 1.3, 1.1, 0.9]}
TRUTHS = {
    "sir": {"beta": 0.11, "gamma": 0.05, "fatality": 0.03, "dispersion": [30, 20, 15]},
    "seir": COMMON | CONTACTS | {"fatality": 0.03},
    "seird": COMMON | CONTACTS | {"mu": 0.0015},
    "continuous": COMMON | {"beta": 0.13, "fatality": 0.03},
    "periodic": COMMON | {"a": 0.1, "b": 0.6, "omega": 0.1, "phase": 0.0, "fatality": 0.03},
}


def template(**settings):
    return prepare(bs.example("France (simulated)"), "efimov-june", {"holdout": 0} | settings)


def simulation(kind):
    truth = {name: np.array([value], dtype=float) for name, value in TRUTHS[kind].items()}
    return simulated(template(), load_spec(kind), truth, np.random.default_rng(0))


def with_effort(kind, **effort):
    spec = load_spec(kind)
    return spec.model_copy(update={"sampler": spec.sampler.model_copy(update=effort)})


@pytest.fixture(scope="module")
def seird():
    return fit_setup(simulation("seird"), "seird", seed=1)


@pytest.mark.parametrize(
    "kind", [k if k == "seird" else pytest.param(k, marks=pytest.mark.slow) for k in TRUTHS]
)
def test_known_parameters_are_recovered(kind):
    fit = fit_setup(simulation(kind), kind, seed=1)
    assert fit.status == "ok"
    for name, true in TRUTHS[kind].items():
        draws = fit.posterior[name].values.reshape(-1, np.size(true))
        lower, upper = np.quantile(draws, [0.001, 0.999], axis=0)
        assert np.all((lower <= true) & (true <= upper)), name
    # Covering the truth must not come from merely repeating the prior.
    learnt = fit.summary()["contraction"].filter(["a", "b", "beta", "gamma", "mu", "omega"])
    assert learnt.min() > 0.7


def test_equal_seeds_give_equal_results(seird):
    again, other = (fit_setup(seird.setup, "seird", seed) for seed in (1, 2))
    xr.testing.assert_equal(again.trace, seird.trace)
    np.testing.assert_array_equal(again.project(10).reported, seird.project(10).reported)
    assert not np.array_equal(other.posterior["b"], seird.posterior["b"])


def test_diagnostics_and_loo_are_arvizs(seird):
    posterior = seird.trace["posterior"].to_dataset()
    assert seird.diagnostics.r_hat_max == pytest.approx(
        max(float(x.max()) for x in arviz_stats.rhat(posterior).values())
    )
    assert seird.diagnostics.ess_bulk_min == pytest.approx(
        min(float(x.min()) for x in arviz_stats.ess(posterior, method="bulk").values())
    )
    ours, likelihood = pointwise_loo(seird.trace), seird.trace["log_likelihood"].to_dataset()
    # ArviZ takes one relative ESS for all reports, so it is given each report's own in turn.
    r_eff = arviz_stats.ess(np.exp(likelihood.astype(float)), method="mean", relative=True)[
        "reports"
    ].values
    for report in (r_eff.argmin(), r_eff.argmax()):
        theirs = arviz_stats.loo(seird.trace, pointwise=True, reff=r_eff[report])
        assert ours["elpd"][report] == pytest.approx(float(theirs.elpd_i[report]), rel=1e-5)
        assert ours["pareto_k"][report] == pytest.approx(float(theirs.pareto_k[report]), abs=1e-3)


def test_the_predictive_check_covers_data_from_the_model_itself(seird):
    for coverage in seird.to_dict()["predictive_coverage"].values():
        assert coverage["posterior"] > 0.88


def test_a_failing_fit_is_retried_and_then_marked_everywhere(tmp_path):
    path = tmp_path / "hasty.toml"
    path.write_text('kind = "seird"\n[sampler]\nchains = 2\ntune = 30\ndraws = 20\nretries = 1')
    with pytest.warns(UserWarning, match="unconverged.*ESS"):
        fit = bs.fit(bs.example("Italy"), path, holdout=10, seed=1)
    # Two chains of 80 draws, of which every other one is kept.
    assert (fit.to_dict()["attempts"], fit.diagnostics.draws) == (2, 160)
    assert fit.posterior.sizes["draw"] == 40
    comparison = bs.compare(fit)
    assert fit.trace.attrs["status"] == "unconverged"
    for table in (fit.summary(), comparison.summary(), comparison.envelopes):
        assert set(table["status"]) == {"unconverged"}


def test_held_out_days_do_not_reach_the_fit():
    setup = template(holdout=20)
    table = setup.counts.table.copy()
    table.iloc[-20:] *= 7
    other = replace(setup, counts=replace(setup.counts, table=table))
    first, second = (
        fit_setup(s, with_effort("seird", draws=100, retries=0), 1) for s in (setup, other)
    )
    np.testing.assert_array_equal(first.project(20).reported, second.project(20).reported)


def test_revisions_backlogs_and_missing_days_do_not_derail_a_fit(seird):
    table = seird.setup.counts.table.copy()
    backlog = 20 * table["confirmed"].diff().max()
    table.iloc[[10, 11, 12, 50]] = np.nan
    table.iloc[30:33] = table.iloc[29].to_numpy()
    table.iloc[40:, 0] += backlog
    table.iloc[60:, 0] -= backlog
    counts = replace(seird.setup.counts, table=table)
    fit = fit_setup(replace(seird.setup, counts=counts), "seird", seed=1)
    assert fit.status == "ok"
    clean, dirty = seird.summary()["median"], fit.summary()["median"]
    rates, dispersions = ["b", "gamma", "mu"], clean.filter(like="dispersion").index
    np.testing.assert_allclose(dirty[rates], clean[rates], rtol=0.1)
    assert (dirty[dispersions] > 0.6 * clean[dispersions]).all()


@pytest.mark.parametrize("missing", [["recovered"], ["deaths", "recovered"]])
def test_a_fit_uses_the_series_that_exist(missing):
    counts = bs.example("Germany")
    counts = replace(counts, table=counts.table.assign(**dict.fromkeys(missing, np.nan)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        fit = bs.fit(counts, "seird", holdout=10, seed=1)
    assert set(fit.trace["observed_data"]["report_series"].values).isdisjoint(missing)
    comparison = bs.compare(fit)
    assert "recover" in comparison.details["unavailable"]["published"]
    row = comparison.summary().query("envelope == 'predictive' and quantity == 'confirmed'")
    assert row["absolute_error"].item() < 0.1 * row["mean_observed"].item()


def test_predictions_start_from_the_last_reported_totals(seird):
    ahead = seird.project(5)
    last = seird.setup.counts.table.iloc[-1].to_numpy()
    np.testing.assert_allclose(ahead.mapping.totals(ahead.states[:, 0]) / last, 1)
    np.testing.assert_allclose(ahead.states.sum(axis=-1), seird.setup.population)


def test_a_time_out_stops_the_sampler(seird):
    with pytest.raises(TimeoutError):
        fit_setup(seird.setup, with_effort("seird", draws=100_000), 1, timeout=0.01)


def test_ranks_of_the_truth_are_uniform():
    spec = with_effort("seird", chains=2, tune=300, draws=200, starts=3, retries=0)
    table = ranks(template(end="2020-04-15"), spec, simulations=40, seed=0)
    assert len(table) >= 35
    p_values = uniformity(table)
    assert p_values.min() > 0.01 / len(p_values)


def test_the_rank_test_notices_a_biased_posterior():
    biased = pd.DataFrame({"status": "ok", "b": np.arange(40) + 55})
    assert uniformity(biased)["b"] < 1e-4


def test_a_projection_is_a_dataset_from_the_first_day_that_adds_up(seird):
    found, last = seird.project(10), seird.setup.counts.dates[seird.setup.origin]
    assert isinstance(found, xr.Dataset)
    assert found["S"].dims == ("chain", "draw", "date")
    assert found.indexes["date"].equals(seird.setup.dates(seird.setup.origin + 10))
    assert (found.attrs["status"], found.attrs["last_fitted_day"]) == ("ok", str(last.date()))
    np.testing.assert_allclose(sum(found[name] for name in "SEIRD"), seird.setup.population)
    ahead = found.isel(date=slice(-9, None))
    np.testing.assert_allclose(ahead["D"].diff("date"), ahead["death"][..., 1:], rtol=1e-6)
    np.testing.assert_array_equal(
        ahead["deaths_reported"].values.reshape(-1, 9), seird.courses(10).noisy("deaths")[:, -9:]
    )
    np.testing.assert_array_equal(found.values["gamma"], seird.posterior["gamma"].values.ravel())
    assert len(found.values()) == len(found.data_vars)
    assert found.mean(("chain", "draw"))["active"].shape == (seird.setup.origin + 11,)
    with pytest.raises(bs.InputError, match="0 to 2,000 days"):
        seird.project(-1)
