"""The warnings of a fit, and which parameters are angles."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app
from bayes_seir.study.angles import turns, unwrapped
from bayes_seir.study.criticism import misfit, prior_conflicts
from bayes_seir.study.specs import load_spec

SIR = """
time = "continuous"
compartments = ["S", "I", "R"]
initial = {{ I = 20 }}
observe.beds = {{ level = "I", dispersion = "k" }}
[flows]
infection = {{ from = "S", to = "I", rate = "beta * ({wave}) * I / N" }}
recovery = {{ from = "I", to = "R", rate = "0.2" }}
[priors]
beta = {{ distribution = "lognormal", median = 0.4, log_sd = 0.1 }}
k = {{ distribution = "exponential", rate = 0.1 }}
{more}
"""
X = 'x = { distribution = "uniform", lower = 0, upper = 7 }\n'


def model(folder, wave="1", more=""):
    (path := folder / "sir.toml").write_text(SIR.format(wave=wave, more=more))
    return path


@pytest.mark.parametrize(
    ("wave", "period"),
    [
        ("2 + sin(0.1 * t + x)", 2 * math.pi),
        ("2 + cos(2 * pi * (t - x) / 365)", 365),
        ("3 + sin(t - x) + cos(2 * (t - x))", 2 * math.pi),
        ("2 + sin(x * t)", None),
        ("2 + x + sin(t + x)", None),
        ("3 + sin(t + x) + sin(t + 1.5 * x)", None),
        ("2 + sin(t + x * x)", None),
    ],
)
def test_an_angle_is_what_only_waves_use(tmp_path, wave, period):
    expected = {} if period is None else {"x": pytest.approx(period)}
    assert turns(load_spec(model(tmp_path, wave, X))) == expected


def test_angles_are_laid_together_by_whole_turns():
    true = np.random.default_rng(0).normal(3.1, 0.2, 1000)
    np.testing.assert_allclose(unwrapped((true + np.pi) % (2 * np.pi) - np.pi, 2 * np.pi, 0), true)
    np.testing.assert_allclose(unwrapped(true - 2, 2 * np.pi, 0), true - 2)


def test_only_an_estimate_far_out_in_its_prior_is_named(tmp_path):
    spec, rng = load_spec(model(tmp_path)), np.random.default_rng(0)
    (line,) = prior_conflicts({"beta": 0.6, "k": 1e-9, "r0": 1e9}, spec)
    assert line.startswith("beta is 0.6, far out in its prior, lognormal(median 0.4")
    draws = {name: prior.quantile(rng.random(500)) for name, prior in spec.priors.items()}
    rows = pd.DataFrame(draws).to_dict("records")
    assert np.mean([bool(prior_conflicts(row, spec)) for row in rows]) < 0.02


@pytest.mark.parametrize("size", [0.3, 3, 1000])
@pytest.mark.parametrize("height", [2, 5000])
def test_noise_alone_is_no_misfit(size, height):
    mean = height * np.exp(-((np.linspace(-3, 3, 150)) ** 2))
    draws = np.random.default_rng(0).negative_binomial(size, size / (size + mean), (400, 150))
    lower, middle, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    assert np.mean([bool(misfit("x", row, middle, (lower, upper))) for row in draws]) < 0.01


def test_a_band_that_is_far_too_narrow_is_a_misfit():
    counts, flat = np.random.default_rng(0).normal(1000, 200, 40), np.full(40, 1000)
    assert "of the 40 fitted reports" in misfit("beds", counts, flat, (flat - 60, flat + 60))[0]


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_wave_fitted_by_a_line_is_a_misfit_in_any_unit(unit):
    wave = unit * np.round(10 + 1000 * np.exp(-(np.linspace(-3, 3, 60) ** 2)))
    assert "in long runs" in misfit("sewage", wave, np.full(60, wave.mean()))[0]


def test_one_wave_fitted_to_two_warns_in_python_and_at_the_terminal(tmp_path):
    days = np.arange(90)
    beds = 20 + 3000 * (np.exp(-(((days - 20) / 6) ** 2)) + np.exp(-(((days - 70) / 6) ** 2)))
    table = pd.DataFrame({"date": pd.date_range("2021-01-01", periods=90), "beds": beds.round()})
    table.to_csv(data := tmp_path / "beds.csv", index=False)
    with pytest.warns(UserWarning, match="misses beds grossly"):
        fit = bs.fit(bs.load(data, population=20_000), model(tmp_path), method="map")
    options = ["--data", data, "--model", model(tmp_path), "--set", "population=20000"]
    result = CliRunner().invoke(app, ["fit", *map(str, options), "--method", "map", "--json"])
    assert json.loads(result.stdout)["warnings"] == list(fit.warnings)
    assert all(f"warning: {line}" in result.stderr for line in fit.warnings)
