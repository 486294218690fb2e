"""Fits of models with [groups], against the same models without them and against known truth."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app
from bayes_seir.posterior.fit import family_of
from bayes_seir.posterior.predict import Predictor
from bayes_seir.report.scenarios.writing import scenario_text
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

NAMES, PEOPLE = ["0-19", "20-39", "40+"], [20_000, 30_000, 50_000]
MATRIX = [[6.0, 3.0, 2.5], [2.0, 5.0, 4.0], [1.0, 2.4, 3.0]]
RATE = {"distribution": "lognormal", "median": 0.06, "log_sd": 0.3}
SHARE = {"distribution": "beta", "alpha": 2, "beta": 3}
DATES = pd.date_range("2021-01-01", periods=20, name="date")


def sir(infection, observe, priors, **more):
    flows = {"infection": {"from": "S", "to": "I", "rate": infection}}
    flows["recovery"] = {"from": "I", "to": "R", "rate": 0.25}
    base = {"time": "continuous", "compartments": ["S", "I", "R"], "days_before": 1}
    return (
        base | {"flows": flows, "initial": {"I": 10}, "observe": observe, "priors": priors} | more
    )


def cases(flow="infection", share="seen", **more):
    return {"flow": flow, "share": share, "dispersion": 20, **more}


def prepared(model, columns):
    counts, spec = bs.load(pd.DataFrame(columns, DATES).reset_index()), load_spec(model)
    setup = prepare(counts, None, {"holdout": 0, "population": sum(PEOPLE)}, spec=spec)
    family = family_of(setup.suited(spec))
    return family, family.observe(setup)


def log_density(model, columns, **point):
    family, seen = prepared(model, columns)
    predictor = Predictor(family, seen, {name: np.array([x]) for name, x in point.items()})
    priors = sum(family.spec.priors[n].scipy().logpdf(x).sum() for n, x in point.items())
    return predictor.log_likelihood(predictor.moments()).sum() + priors


def test_one_group_has_the_density_of_the_model_without_groups():
    groups = {"names": ["all"], "population": [sum(PEOPLE)], "contacts": [[8]]}
    given, counts = ({"cases": cases()}, {"q": RATE, "seen": SHARE}), {"cases": np.arange(20)}
    one = log_density(sir("q * contact(I)", *given, groups=groups), counts, q=0.05, seen=0.4)
    plain = log_density(sir("q * 8 * I / N", *given), counts, q=0.05, seen=0.4)
    assert one == pytest.approx(plain, rel=1e-12)


@pytest.mark.slow
def test_three_groups_have_the_density_of_the_model_written_out():
    counts = np.random.default_rng(0).integers(30, size=(3, 20))
    groups = {"names": NAMES, "population": PEOPLE, "contacts": MATRIX}
    priors = {"q": RATE, "seen": SHARE | {"by_group": True}}
    grouped = sir("q * contact(I)", {"cases": cases()}, priors, groups=groups)
    by_hand = sir("", {}, {"q": RATE}, flows={}, initial={"S1": 29_990, "S2": 49_990})
    by_hand["compartments"] = [f"{name}{k}" for name in "SIR" for k in range(3)]
    for k, row in enumerate(MATRIX):
        met = " + ".join(f"{row[j]} * I{j} / {PEOPLE[j]}" for j in range(3))
        by_hand["flows"][f"in{k}"] = {"from": f"S{k}", "to": f"I{k}", "rate": f"q * ({met})"}
        by_hand["flows"][f"out{k}"] = {"from": f"I{k}", "to": f"R{k}", "rate": 0.25}
        by_hand["observe"][f"c{k}"] = cases(f"in{k}", f"seen{k}")
        by_hand["initial"][f"I{k}"], by_hand["priors"][f"seen{k}"] = 10, SHARE
    wide = {f"cases_{name}": row for name, row in zip(NAMES, counts, strict=True)}
    columns = {f"c{k}": row for k, row in enumerate(counts)}
    assert log_density(grouped, wide, q=0.05, seen=[0.2, 0.3, 0.6]) == pytest.approx(
        log_density(by_hand, columns, q=0.05, seen0=0.2, seen1=0.3, seen2=0.6), rel=1e-12
    )


def test_a_sum_of_groups_with_their_own_shares_has_the_right_mean_and_gradient():
    groups = {"names": NAMES, "population": PEOPLE, "contacts": MATRIX}
    late = cases(delay={"mean": "wait", "shape": 2}, weekday=True)
    priors = {"q": RATE, "seen": SHARE | {"by_group": True}}
    priors["wait"] = RATE | {"median": [2, 3, 4]}
    model = sir("q * contact(I)", {"cases": late}, priors, groups=groups, time="discrete")
    family, seen = prepared(model, {"cases_0-19": np.arange(20), "cases_20+": np.arange(20)})
    draws = family.prior(seen, 1, np.random.default_rng(0))
    draws["weekday_unit"][:] = 0
    courses = Predictor(family, seen, draws).hindcast(np.random.default_rng(0))
    older = courses.noise_free("cases[20-39]") + courses.noise_free("cases[40+]")
    np.testing.assert_allclose(family.moments(draws, seen)[0, 0, 20:], older[0, 1:], rtol=1e-7)

    pymc = family.model(seen)
    point = pymc.initial_point()
    density, slopes = (
        pymc.compile_logp(mode="FAST_COMPILE"),
        pymc.compile_dlogp(mode="FAST_COMPILE"),
    )
    differences = []
    for name, value in point.items():
        for step in 1e-6 * np.eye(value.size).reshape(-1, *value.shape):
            up, down = (density(point | {name: np.array(value + x)}) for x in (step, -step))
            differences.append((up - down) / 2e-6)
    np.testing.assert_allclose(slopes(point), differences, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_map_follows_a_walk_in_each_group():
    groups = {"names": NAMES[::2], "population": PEOPLE[::2], "contacts": [[8, 0], [0, 8]]}
    priors, drift = {"q": RATE | {"by_group": True}}, {"q": {"every": 10, "sd": 0.3}}
    observe = {"cases": {"flow": "infection", "distribution": "poisson"}}
    model = sir("q * contact(I)", observe, priors, groups=groups, drift=drift, initial={"I": 200})
    steady = bs.simulate(model, {"q": [0.04, 0.05]}, days=20, observed=True)
    table = steady.filter(like="cases[").iloc[1:].round().reset_index()
    paths = bs.fit(bs.load(table), model, method="map").paths()
    np.testing.assert_allclose(paths[["q[0-19]", "q[40+]"]] / [0.04, 0.05], 1, atol=0.05)
    family, seen = prepared(model, table.drop(columns="date").set_axis(DATES))
    assert np.isfinite(
        family.model(seen).compile_logp(mode="FAST_COMPILE")(family.model(seen).initial_point())
    )
    assert np.isfinite(
        family.moments(family.prior(seen, 2, np.random.default_rng(0)), seen)[0]
    ).all()


@pytest.fixture(scope="module")
def ages(tmp_path_factory):
    truth = {"q": 0.03, "sigma": 0.25, "gamma": 0.2, "seed": 1e-4, "case_dispersion": 20}
    table = bs.simulate(
        "seir-ages", truth | {"reported": [0.1, 0.2, 0.5]}, days=90, noise=True, seed=0
    )
    table.to_csv(path := tmp_path_factory.mktemp("ages") / "ages.csv")
    return path


@pytest.mark.slow
def test_the_posterior_recovers_each_groups_share_and_plans_reach_one_group(ages):
    fit = bs.fit(bs.load(ages), "seir-ages", end="2020-03-20", seed=0)
    assert fit.status == "ok" and fit.posterior["reported"].dims == ("chain", "draw", "group")
    rows = fit.summary().loc[["reported[0-19]", "reported[20-59]", "reported[60+]"]]
    assert (abs(rows["mean"] - [0.1, 0.2, 0.5]) < 3 * rows["sd"]).all()
    assert (rows["sd"] < 0.25 * rows["mean"]).all()
    ahead = fit.project(7)
    parts = sum(ahead[f"cases[{name}]_reported"] for name in fit.posterior["group"].values)
    assert (ahead["cases_reported"] == parts).all()

    shield = [{"parameter": "q", "value": 0, "group": "60+"}]
    result = bs.scenarios(fit, plans={"days": 20, "scenario": {"shield": shield}})
    assert all(f"{name} averted" in scenario_text(result) for name in ("cases", "cases[60+]"))
    totals = result.outcomes.query("measure == 'total' and scenario == 'shield'")
    totals = totals.set_index(["quantity", "envelope"])[["lower", "upper"]]
    assert (
        totals.loc["infection[60+]", "upper"].max() < 1e-3 < totals.loc["infection", "lower"].min()
    )
    for name in ("infection", "cases", "cases[0-19]"):
        band, box = totals.loc[name, "credible"], totals.loc[name, "posterior-box"]
        assert box["lower"] <= band["lower"] < band["upper"] <= box["upper"]


@pytest.mark.slow
def test_a_backtest_scores_each_group_and_their_sum(ages, tmp_path):
    options = f"--data {ages} --model seir-ages --origins 2020-02-29 --out {tmp_path} --jobs 1"
    result = CliRunner().invoke(app, ["backtest", *options.split()])
    assert result.exit_code == 0, result.output
    targets = set(pd.read_csv(tmp_path / "scores.csv")["target"])
    assert targets == {"inc cases", "inc cases[0-19]", "inc cases[20-59]", "inc cases[60+]"}
