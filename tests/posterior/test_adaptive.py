"""`adaptive` against counts simulated without any of its code."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayes_seir.dynamics.adaptive.coordinates import STEADY
from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.rates import rates
from bayes_seir.posterior import sampling
from bayes_seir.posterior.adaptive.curves import LEVELS
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.fit import family_of, fit_setup
from bayes_seir.posterior.predict import Predictor
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.study.examples import example
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

DATES = pd.date_range("2021-01-04", periods=120, name="date")
GROWTH = pd.Series(0.04 * np.sin(np.arange(120) / 14), DATES)
RHYTHM = np.array([0.6, 1.1, 1.2, 1.2, 1.2, 1.0, 0.7])
FAMILY = family_of(load_spec("adaptive"))


def epidemic(daily=1000, population=50_000_000, earlier=0):
    cases = daily * np.exp(GROWTH.cumsum())
    means = np.array([cases, 0.02 * cases.shift(14).bfill(), 0.98 * cases.shift(12).bfill()])
    means = means * RHYTHM[DATES.day_of_week]
    new = np.random.default_rng(5).negative_binomial(50, 50 / (50 + means)).T
    totals = new.cumsum(axis=0) + np.array([earlier + 15 * daily, 0, earlier])
    return Counts("Testland", pd.DataFrame(totals, DATES, SERIES, float), population)


def setup_of(counts, **settings):
    return prepare(counts, overrides={"holdout": 14, **settings})


def changed(counts, change):
    table = counts.table.copy()
    change(table)
    return replace(counts, table=table)


def assert_follows_the_truth(fit, error):
    assert fit.status == "ok"
    table = rates(fit).table
    true = GROWTH[table.index]
    assert true.between(table["growth_rate_lower"], table["growth_rate_upper"]).mean() > 0.85
    assert (table["growth_rate"] - true).abs().mean() < error


@pytest.fixture(scope="module")
def fit():
    def faults(table):
        table.loc["2021-03-03":, "confirmed"] += 60_000
        table.loc["2021-03-18":, "deaths"] -= 300

    return fit_setup(setup_of(changed(epidemic(), faults)), "adaptive", seed=1)


def test_growth_and_weekdays_are_recovered_past_a_backlog_and_a_revision(fit):
    assert fit.setup.origin == 70
    assert_follows_the_truth(fit, 0.008)
    weekday = fit.posterior["weekday"].mean(["chain", "draw"]).sel(series="confirmed")
    np.testing.assert_allclose(weekday, RHYTHM, rtol=0.15)


def test_the_rates_agree_with_each_other(fit):
    table = rates(fit).table
    growth = table["growth_rate"]
    np.testing.assert_allclose(table["reproduction_number"], 1 + 5 * np.expm1(growth), rtol=1e-6)
    np.testing.assert_allclose(table["doubling_time"][growth > 0], np.log(2) / growth[growth > 0])
    np.testing.assert_allclose(table["halving_time"][growth < 0], -np.log(2) / growth[growth < 0])
    assert np.isinf(table["doubling_time"][growth < 0]).all()
    assert (table["doubling_time_lower"] <= table["doubling_time_upper"]).all()
    assert ((table["probability_growing"] > 0.5) == (growth > 0)).all()


def test_the_projection_starts_from_the_reports_and_keeps_the_fitted_flows(fit):
    """The backlog leaves reported active cases far above the fitted ones, which must not matter."""
    course, before = fit.project(14), fit.hindcast()
    table = fit.setup.counts.table
    assert (course.reported[:, 0] == table.iloc[70].to_numpy()).all()
    assert (
        course.noise_free("active")[:, 0].mean() > 1.3 * before.noise_free("active")[:, -1].mean()
    )
    for quantity in ("confirmed", "deaths"):
        first = np.median(np.diff(course.noise_free(quantity))[:, 0])
        last = np.median(np.diff(before.noise_free(quantity))[:, -1])
        assert first == pytest.approx(last, rel=0.06)
        lower, upper = np.quantile(course.noisy(quantity)[:, -1], [0.025, 0.975])
        assert lower < table[quantity].iloc[-1] < upper


def test_simulated_reports_follow_the_likelihood():
    rng = np.random.default_rng(0)
    seen = FAMILY.observe(FAMILY.window(setup_of(epidemic())))
    series, first, last = seen.spans.T
    residuals = []
    for _ in range(100):
        truth = FAMILY.prior(seen, 1, rng) | {"dispersion": np.full((1, 3), 10.0)}
        course = Predictor(FAMILY, seen, truth).hindcast(rng)
        given = replace(seen, active=course.noisy("active")[0])
        mean = FAMILY.moments(truth, given)[0, 0]
        counts = course.reported[0, last, series] - course.reported[0, first, series]
        residuals.append((counts - mean) / np.sqrt(mean + mean**2 / (10 * seen.lengths)))
    for index in range(len(SERIES)):
        own = np.array(residuals)[:, series == index]
        assert (own.mean(), own.std()) == pytest.approx((0, 1), abs=0.05)


def test_the_sampler_sees_the_documented_posterior():
    """Its coordinates must change nothing: priors, Jacobian and likelihood are rebuilt here."""
    seen = FAMILY.observe(FAMILY.window(setup_of(epidemic(), holdout=0, completeness=[0.7, 0.9])))
    model, drift = sampling.compiled(FAMILY, seen), FAMILY.drift(seen)
    rng = np.random.default_rng(0)

    def coefficients(x):
        draw = compat.constrained(model, x)
        logs = np.log(draw["weekday"])
        levels = np.log([np.ones(3), [draw[name] for name in LEVELS], draw["completeness"]]).T
        values = np.hstack([levels, logs - logs.mean(axis=1, keepdims=True), draw["trend"]])
        return (np.linalg.pinv(drift.loadings()) @ (values - drift.centres())[..., None])[..., 0]

    def rebuilt(x):
        draw = {name: value[None] for name, value in compat.constrained(model, x).items()}
        predictor = Predictor(FAMILY, seen, draw | {"sigma": np.array([0.2])})
        total = predictor.log_likelihood(predictor.moments()).sum()
        for name in ("dispersion", "drift"):
            total += (
                FAMILY.spec.priors[name].scipy().logpdf(draw[name]) + np.log(draw[name])
            ).sum()
        found = coefficients(x)
        total += stats.norm.logpdf(found[:, :STEADY]).sum()
        total += stats.norm.logpdf(found[:, STEADY:], scale=draw["drift"].T).sum()
        jacobian = [(coefficients(x + step) - found).ravel() for step in np.eye(len(x))[6:]]
        return total + np.linalg.slogdet(jacobian)[1]

    density = compat.log_density(model)
    for x in rng.normal(size=(2, model.n_dim)):
        assert density(x)[0] == pytest.approx(rebuilt(x), abs=1e-5)
        along = 1e-6 * rng.normal(size=len(x))
        rise = (density(x + along)[0] - density(x - along)[0]) / 2
        assert density(x)[1] @ along == pytest.approx(rise, rel=1e-4)


def test_weekly_rows_without_recoveries():
    def weekly(table):
        table.loc[DATES.day_of_week != 0] = np.nan
        table["recovered"] = np.nan

    assert_follows_the_truth(fit_setup(setup_of(changed(epidemic(), weekly)), "adaptive", 1), 0.01)


@pytest.mark.slow
def test_silent_weekends_and_cases_alone():
    def weekdays_only(table):
        table.loc[DATES.day_of_week > 4] = np.nan
        table["confirmed"] = table["confirmed"].ffill()
        table[["deaths", "recovered"]] = np.nan

    fit = fit_setup(setup_of(changed(epidemic(), weekdays_only)), "adaptive", 1)
    assert fit.setup.counts.dates[0].day_of_week < 5
    assert_follows_the_truth(fit, 0.008)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "error"),
    [(epidemic(daily=2), 0.02), (epidemic(population=2_000_000, earlier=1_200_000), 0.008)],
    ids=["tiny", "late"],
)
def test_any_stage(counts, error):
    fit = fit_setup(setup_of(counts), "adaptive", 1)
    assert_follows_the_truth(fit, error)
    assert np.median(fit.project(28).states[:, -1, 0]) > 0.1 * counts.population


@pytest.mark.slow
def test_twelve_days_are_enough():
    setup = prepare(example("France"), "efimov-march", {"holdout": 3})
    fit = fit_setup(setup, "adaptive", 1)
    assert fit.status == "ok"
    lower, upper = np.quantile(fit.project(3).noisy("confirmed")[:, -1], [0.025, 0.975])
    assert lower < setup.counts.table["confirmed"].iloc[-1] < upper < 1.5 * lower


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[options]\nweeks = 2.5", "whole number from 2"),
        ("[options]\ngrowth_memory = 1.2", "growth_memory must be from 0 to 1"),
        ("[priors.recovery]\ndistribution = 'fixed'\nvalue = 0.1", "must be lognormal"),
        ("[priors.sigma]\ndistribution = 'fixed'\nvalue = 2", "between 0 and 1"),
    ],
)
def test_impossible_model_files_are_refused(tmp_path, text, message):
    (tmp_path / "own.toml").write_text(f"kind = 'adaptive'\n{text}")
    with pytest.raises(InputError, match=message):
        load_spec(tmp_path / "own.toml")
