"""`simulate` for models that are only files."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app

SIRS = """
time = "continuous"
compartments = ["S", "I", "R"]
flows.infection = { from = "S", to = "I", rate = "beta * I / N" }
flows.recovery = { from = "I", to = "R", rate = "gamma" }
flows.waning = { from = "R", to = "S", rate = "delta" }
initial = { I = "seeds", R = "0.1 * N" }
observe.cases = { flow = "infection", share = 0.5, distribution = "poisson" }
derived.r0 = "beta / gamma"
parameters.delta = { default = 0.01 }
priors.beta = { distribution = "lognormal", median = 0.4, log_sd = 1 }
priors.gamma = { distribution = "fixed", value = 0.2 }
priors.delta = { distribution = "exponential", rate = 50 }
priors.seeds = { distribution = "lognormal", median = 10, log_sd = 2 }
"""


@pytest.fixture
def sirs(tmp_path):
    (tmp_path / "sirs.toml").write_text(SIRS)
    return tmp_path / "sirs.toml"


def table(line, *more):
    result = CliRunner().invoke(app, [*line.split(), *map(str, more)], catch_exceptions=False)
    return pd.read_csv(io.StringIO(result.stdout))


def solved(beta=0.5, delta=0.01, ill=20, immune=10_000):
    def slope(_, y):
        infected = beta * y[0] * y[1] / 1e5
        return [delta * y[2] - infected, infected - 0.2 * y[1], 0.2 * y[1] - delta * y[2], infected]

    first = [1e5 - ill - immune, ill, immune, 0]
    return solve_ivp(slope, (0, 90), first, "DOP853", range(91), rtol=1e-10).y.T


def test_a_file_gives_what_the_call_leaves_out(sirs):
    states = bs.simulate(sirs, {"beta": 0.5, "seeds": 20}, days=90, population=100_000)
    assert list(states) == ["S", "I", "R"]
    np.testing.assert_allclose(states, solved()[:, :3], rtol=1e-4)


def test_compartments_replace_the_first_state_and_a_parameter_may_be_named_as_a_setting(sirs):
    given = "--set beta=1/2 --set delta=0.05 --set I0=7 --parameter R=0 --set population=100000"
    states = table(f"simulate --days 90 --observed {given} --model", sirs)
    truth = solved(delta=0.05, ill=7, immune=0)
    np.testing.assert_allclose(states[["S", "I", "R"]], truth[:, :3], rtol=1e-4)
    np.testing.assert_allclose(states["cases"][1:], 0.5 * np.diff(truth[:, 3]), rtol=1e-4)


def test_with_data_the_rest_is_estimated_and_the_first_state_follows_its_parameters(sirs, tmp_path):
    cases = (0.5 * np.diff(solved()[:, 3], prepend=0)).round()
    dates = pd.date_range("2021-01-01", periods=91)
    pd.DataFrame({"date": dates, "cases": cases}).to_csv(tmp_path / "own.csv", index=False)
    line = "simulate --days 90 --set population=100000 --parameter seeds=200 --model"
    states = table(line, sirs, "--data", tmp_path / "own.csv")
    np.testing.assert_allclose(states["I"], solved(ill=200)[:, 1], rtol=0.02)


@pytest.mark.parametrize(
    ("parameters", "initial", "message"),
    [
        ({"beta": 0.5}, {}, "sirs needs seeds"),
        ({"beta": -1}, {"I": 1}, "flows.infection.rate can be negative with beta = -1"),
        ({"beta": 1, "seeds": -1}, {}, "initial.I can be negative with seeds = -1"),
        ({"beta": 1, "seeds": 990}, {}, "above the population"),
        ({"r0": 2}, {}, "r0 is derived. Give beta, gamma"),
        ({"beta": 1}, {"I": 1, "E": 3}, "starts from I, R, not 'E'"),
        ({"beta": 1e5}, {"I": 1}, "hundreds a day"),
    ],
)
def test_refusals(sirs, parameters, initial, message):
    with pytest.raises(bs.InputError, match=message):
        bs.simulate(sirs, parameters, initial, population=1000)


def test_drifting_rates_cannot_be_simulated():
    with pytest.raises(bs.InputError, match="drift"):
        bs.simulate("adaptive", population=1000)
