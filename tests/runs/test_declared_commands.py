"""A model that declares its own observations, in `compare`, `forecast` and `backtest`."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app

MODEL = """
time = "continuous"
compartments = ["S", "I", "R"]
flows.infection = { from = "S", to = "I", rate = "beta * I / N" }
flows.recovery = { from = "I", to = "R", rate = "gamma" }
initial.I = 200
observe.in_bed = { level = "I", distribution = "poisson" }
observe.visits = { flow = "infection", share = 0.5, distribution = "poisson" }
observe.back = { total = "recovery", distribution = "poisson" }
priors.beta = { distribution = "lognormal", median = 0.3, log_sd = 0.5 }
priors.gamma = { distribution = "lognormal", median = 0.1, log_sd = 0.5 }
sampler = { chains = 2, tune = 300, draws = 500, retries = 0 }
"""
ORIGIN = "2021-02-06"


def run(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def truth():
    """A daily level and total, and a weekly flow, free of noise."""

    def slopes(_, state):
        infections = 0.25 * state[0] * state[1] / 1e5
        return [-infections, infections - 0.15 * state[1]]

    s, i = solve_ivp(slopes, (0, 63), [1e5 - 200, 200], t_eval=range(64), rtol=1e-10).y
    table = pd.DataFrame(
        {"in_bed": i, "back": 1e5 - s - i}, pd.date_range("2021-01-02", periods=64)
    )
    table["visits"] = -0.5 * pd.Series(s, table.index)[::7].diff()
    return table.mask(table < 1e-6).rename_axis("date")


@pytest.fixture
def options(tmp_path, truth):
    counts = pd.DataFrame(
        np.random.default_rng(0).poisson(truth.fillna(0)), truth.index, truth.columns
    )
    counts.where(truth.notna()).assign(population=100_000).to_csv(tmp_path / "in.csv")
    (tmp_path / "town.toml").write_text(MODEL)
    return [
        "--data",
        tmp_path / "in.csv",
        "--model",
        tmp_path / "town.toml",
        "--out",
        tmp_path / "out",
    ]


@pytest.mark.slow
def test_a_backtest_forecasts_and_scores_levels_flows_and_totals(options, truth):
    more = ["--model", "own-box", "--origins", ORIGIN, "--set", "delta=0.02"]
    assert run("backtest", *options, *more).exit_code == 0
    scores = bs.open_run(options[-1]).table("scores").set_index(["model_id", "target"])
    weeks, reported = truth[ORIGIN::7], pd.read_csv(options[1], index_col="date")[ORIGIN::7]
    for target, true, seen in (
        ("in_bed", weeks["in_bed"], reported["in_bed"]),
        ("inc visits", weeks["visits"], reported["visits"]),
        ("inc back", weeks["back"].diff(), reported["back"].diff()),
    ):
        band, box = scores.loc["town"].loc[target], scores.loc["town-own-box"].loc[target]
        assert band["observed"].tolist() == seen[1:].tolist()
        np.testing.assert_allclose(band["median"], true[1:], rtol=0.04)
        assert (box["lower_95"].to_numpy() < true[1:]).all() and (
            true[1:] < box["upper_95"].to_numpy()
        ).all()
    printed = run("forecast", *options[:-1], options[-1].with_name("next")).stdout
    reproduction, table = printed.split("\n\n", 1)
    assert "town: R was 0.84" in reproduction and table.count("town") == 3


@pytest.mark.slow
def test_a_comparison_is_in_the_units_of_the_reports(options, truth):
    assert run("compare", *options, "--holdout", 21).exit_code == 0
    stored = bs.open_run(options[-1])
    rows = (
        stored.table("envelopes").query("held_out").set_index(["envelope", "quantity"]).sort_index()
    )
    for name in ("credible", "predictive", "own-box", "posterior-box"):
        for quantity, true in truth[-21:].items():
            own = rows.loc[name, quantity]
            assert own["date"].tolist() == true.dropna().index.tolist()
            np.testing.assert_allclose(own["middle"], true.dropna(), rtol=0.04)
            assert own["middle"].between(own["lower"], own["upper"]).all()
    scores = stored.table("comparison").set_index("envelope")
    assert scores.loc["predictive", "days"].tolist() == [21, 3, 21]
    assert (scores.loc["posterior-box", "trajectories_inside"] >= 0.95).all()
    page = (options[-1] / "report.html").read_text(encoding="utf-8")
    assert "in_bed on the held-out days" in page and "Inside the own-box bounds" in page
