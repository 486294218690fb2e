"""`simulate --noise`: reports that `fit` reads back."""

import numpy as np
import pytest
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app

TRUTH = {"beta": 0.3, "sigma": 0.25, "gamma": 0.17, "admitted": 0.04, "stay": 10, "fatality": 0.15}
TRUTH |= {"reported": 0.4, "infectious": 2000, "exposed_ratio": 1, "beds_ratio": 0.03}
TRUTH |= {f"{name}_dispersion": 300 for name in ("case", "hospital", "death")}


def test_the_command_writes_what_fit_reads_back(tmp_path):
    given = [f"--parameter={name}={value}" for name, value in TRUTH.items()]
    command = ["simulate", "--model=seihr", "--noise", "--seed=1", "--days=90", *given]
    result = CliRunner().invoke(app, [*command, "--set", "population=2000000"])
    (tmp_path / "made.csv").write_text(result.stdout)
    fit = bs.fit(counts := bs.load(tmp_path / "made.csv"), "seihr", method="map")
    assert (counts.simulated, counts.population, len(counts)) == (True, 2_000_000, 90)
    for name in ("reported", "admitted", "stay", "fatality"):
        assert fit.parameters[name] == pytest.approx(TRUTH[name], rel=0.1)


def test_the_noise_has_the_dispersion_that_was_given():
    how = {"days": 400, "population": 10**8}
    slow = TRUTH | {"beta": 0.18, "infectious": 1e5}
    mean = bs.simulate("seihr", slow, observed=True, **how)["confirmed"].iloc[1:]
    drawn = bs.simulate("seihr", slow, noise=True, seed=0, **how)["new_confirmed"]
    residuals = (drawn - mean) / np.sqrt(mean + mean**2 / 300)
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.12)


def test_a_walk_is_random_with_noise_and_flat_without():
    how = {"days": 60, "population": 10**7}
    flat = bs.simulate("hospital", TRUTH, **how)
    np.testing.assert_allclose(flat, bs.simulate("seihr", TRUTH, **how))
    with pytest.raises(bs.InputError, match="needs volatility"):
        bs.simulate("hospital", TRUTH, noise=True, **how)
    ends = [
        bs.simulate("hospital", TRUTH | {"volatility": 0.2}, noise=True, seed=seed, **how)["beds"]
        for seed in (0, 0, 1, 2, 3, 4)
    ]
    assert ends[0].equals(ends[1])
    assert np.ptp(np.log([beds.iloc[-1] for beds in ends])) > 1


def test_the_papers_models_need_their_dispersion_and_runs_are_regions():
    how = {"initial": {"I": 50}, "days": 30, "population": 10**5, "noise": True, "seed": 0}
    rates = {"beta": 0.3, "gamma": 0.1}
    with pytest.raises(bs.InputError, match="needs dispersion"):
        bs.simulate("sir", rates, **how)
    table = bs.simulate("sir", rates | {"dispersion": 20}, stochastic=True, runs=2, alpha1=1, **how)
    assert list(table["region"].unique()) == ["sir 1 (simulated)", "sir 2 (simulated)"]
    assert bs.load(table.reset_index(), "sir 2 (simulated)").table["confirmed"].iloc[0] == 50
