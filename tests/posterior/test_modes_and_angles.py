"""Posteriors with two modes or a phase, and the warnings of a posterior. The counts are made up."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app
from bayes_seir.posterior import sampling
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.fit import family_of
from bayes_seir.posterior.transforms import coordinates
from bayes_seir.posterior.transforms.rotation import Rotation

pytestmark = pytest.mark.slow
FAULTS = Path(__file__).parents[1] / "fixtures" / "faults"


def case(name, population):
    return bs.load(FAULTS / f"{name}.csv", population=population), FAULTS / f"{name}.toml"


def test_a_mode_that_the_files_pivot_hides_is_sampled():
    fit = bs.fit(*case("two_modes", 1_000_000), seed=1)
    assert (fit.status, fit.warnings) == ("ok", ())
    assert (fit.posterior["sigma"] < fit.posterior["gamma"]).mean() == pytest.approx(0.23, abs=0.04)


def test_a_mode_that_no_pivot_reaches_fails_the_status(monkeypatch):
    monkeypatch.setattr(coordinates, "_PIVOTS", 0)
    with pytest.warns(UserWarning, match="no chain reaches modes with about 23%"):
        assert bs.fit(*case("two_modes", 1_000_000), seed=1).status == "unconverged"


def test_a_phase_has_no_ends():
    fit = bs.fit(*case("phase_wraps", 10_000_000), seed=1)
    assert (fit.status, fit.attempts, fit.warnings) == ("ok", 1, ())
    mean, sd = fit.summary().loc["phase", ["mean", "sd"]]
    assert (mean % (2 * np.pi), sd) == pytest.approx((3.197, 0.104), abs=0.01)

    family = family_of(fit.spec)
    model = sampling.compiled(family, family.observe(fit.setup))
    rotation = Rotation(np.array([0, 0, 0.4]), np.array([0, 0, 0.5]))
    own, density = compat.log_density(model), compat.log_density(rotation.applied(model))
    for z in np.random.default_rng(0).normal([0.26, -0.8, 0], [0.02, 0.1, 1], (5, 3)):
        steps = 1e-6 * np.eye(3)
        slopes = [(density(z + h)[0] - density(z - h)[0]) / 2e-6 for h in steps]
        np.testing.assert_allclose(density(z)[1], slopes, rtol=1e-4, atol=1e-3)
        stretch = (rotation.to_own(z + steps[2]) - rotation.to_own(z - steps[2]))[2] / 2e-6
        assert density(z)[0] == pytest.approx(own(rotation.to_own(z))[0] + np.log(stretch))


def test_each_pooled_regions_phase_has_no_ends():
    counts, model = case("phase_wraps", 10_000_000)
    joint = bs.fit([replace(counts, region=name) for name in "AB"], model, pool=["r0"], seed=1)
    assert (joint.status, joint.warnings) == ("ok", ())
    for fit in joint.values():
        assert fit.posterior["phase"].mean() % (2 * np.pi) == pytest.approx(3.197, abs=0.02)


def test_a_warning_reaches_the_terminal_the_summary_and_the_report(tmp_path):
    table = pd.read_csv(FAULTS / "two_modes.csv")
    table["removals"] *= np.resize([1, 2], len(table))
    table.to_csv(tmp_path / "uneven.csv", index=False)
    options = ["--data", tmp_path / "uneven.csv", "--model", FAULTS / "two_modes.toml"]
    options += ["--set", "population=2000000", "--seed", 1, "--out", out := tmp_path / "run"]
    result = CliRunner().invoke(app, ["fit", *map(str, options)])
    assert CliRunner().invoke(app, ["report", str(out)]).exit_code == 0
    summary, report = pd.read_csv(out / "summary.csv"), (out / "report.html").read_text()
    for text in (result.stderr, summary["warnings"][0], report):
        assert "The fit misses removals grossly" in text
