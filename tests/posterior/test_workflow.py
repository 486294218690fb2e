"""Around a fit: models as dicts, other priors, the effort of the sampler, prior predictions."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app
from bayes_seir.study.specs import load_spec

FILE = Path(__file__).parents[1] / "fixtures" / "boarding-school.toml"
MODEL = tomllib.loads(FILE.read_text())
TRUTH = {"beta": 1.7, "gamma": 0.5}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Simulated, with no noise."""
    states = bs.simulate(MODEL, TRUTH, {"I": 1}, 14, population=763)
    path = tmp_path_factory.mktemp("school") / "school.csv"
    pd.DataFrame({"in_bed": states["I"].iloc[1:].round()}).to_csv(path)
    return path


def test_a_dict_is_the_file_that_has_its_keys():
    assert load_spec(MODEL) == load_spec(FILE)
    assert tomllib.loads(FILE.read_text()) == MODEL
    assert (
        load_spec({"kind": "seird", "sampler": {"draws": 50}}).priors == load_spec("seird").priors
    )


def test_priors_replace_the_models(data):
    counts = bs.load(data, population=763)
    firm = {"distribution": "normal", "mean": 1.6, "sd": 1e-4, "lower": 0}
    found = bs.fit(counts, MODEL, method="map", priors={"beta": firm, "gamma": 0.45}).parameters
    assert (found["beta"], found["gamma"]) == pytest.approx((1.6, 0.45), abs=1e-3)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"priors": {"bta": 1.0}}, "bta"),
        ({"priors": {"beta": {"distribution": "normal", "mean": 1}}}, "takes mean and sd"),
        ({"priors": {"gamma": -1}}, "gamma"),
        ({"priors": [1]}, "priors must be a dict"),
        ({"draws": 1}, "sampler.draws"),
        ({"sampler": {"drws": 100}}, "Did you mean 'draws'"),
        ({"method": "map", "chains": 2}, "chains is for the method 'nuts'"),
        ({"timeout": -1}, "timeout"),
        ({"model": MODEL | {"flow": {}}}, "unknown key 'flow'"),
        ({"model": 3}, "a TOML file or a dict"),
    ],
)
def test_faulty_options_are_refused(data, options, reason):
    with pytest.raises(bs.InputError, match=reason):
        bs.fit(bs.load(data, population=763), **{"model": MODEL} | options)


def test_prior_predictions_have_the_models_means(data):
    counts, priors = bs.load(data, population=763), TRUTH | {"phi_inv": 0.01}
    check = bs.prior_predictive(counts, MODEL, priors=priors, seed=0)
    means = check.trace["prior_predictive"]["reports"].mean(["chain", "draw"])
    np.testing.assert_allclose(means, pd.read_csv(data)["in_bed"], rtol=0.03, atol=0.8)
    assert check.summary().loc["in_bed", "held"] == 1
    wrong = bs.prior_predictive(counts, MODEL, priors=priors | {"beta": 0.3}, seed=0)
    assert wrong.summary().loc["in_bed", "held"] < 0.2


def test_the_command_draws_the_check_and_fits_nothing(data, tmp_path):
    options = ["--data", data, "--model", FILE, "--set", "population=763", "--seed", 0, "--json"]
    options += ["--prior-predictive", tmp_path / "priors.svg"]
    found = json.loads(CliRunner().invoke(app, ["fit", *map(str, options)]).stdout)
    assert found["parameters"]["beta"]["median"] == pytest.approx(2.03, abs=0.15)
    assert found["series"]["in_bed"]["reports"] == 14
    assert "100% inside the 95% band" in (tmp_path / "priors.svg").read_text()


@pytest.mark.slow
def test_the_samplers_settings_and_timeout(data):
    counts = bs.load(data, population=763)
    fit = bs.fit(counts, MODEL, chains=3, sampler={"draws": 700, "retries": 0}, seed=1)
    assert (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]) == (3, 700)
    with pytest.raises(TimeoutError):
        bs.fit(counts, MODEL, draws=100_000, timeout=0)
    options = ["--data", data, "--model", FILE, "--set", "population=763", "--timeout", 0]
    result = CliRunner().invoke(app, ["fit", *map(str, options)])
    assert result.exit_code == 1
    assert "Allow longer with --timeout" in result.stderr
