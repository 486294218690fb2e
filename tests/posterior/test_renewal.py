"""R by date of infection, on epidemics that are simulated here by the renewal equation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app
from bayes_seir.posterior.renewal import Renewal, growth_rate
from bayes_seir.study.lags import probabilities

GENERATION, DELAY = probabilities("5:2", 1), probabilities("7:3", 0)
DAYS = np.arange(70)
LOCKDOWN = np.where(DAYS < 40, 1.5, 0.7)


def expected(numbers):
    """The reports of the last days, after a long run at the first R, scaled to start at 20."""
    infections = [1.0] * len(GENERATION)
    for number in np.pad(numbers, (200, 0), "edge"):
        infections.append(number * sum(g * infections[-s] for s, g in enumerate(GENERATION) if s))
    means = np.convolve(infections, DELAY)[len(infections) - len(numbers) : len(infections)]
    return 20 * means / means[0]


def drawn(numbers, seed):
    means = expected(numbers) * np.resize([1.2, 1.1, 1, 1, 1.1, 0.9, 0.7], len(numbers))
    return np.random.default_rng(seed).negative_binomial(30, 30 / (30 + means))


def renewal(daily, every=1, shares=1.0):
    covered = np.repeat(np.eye(len(daily) // every), every, axis=1)
    completeness = np.zeros((2, len(covered))) + np.outer([1, 0], np.log(shares))
    return Renewal(covered @ daily, covered, DAYS % 7, 0.3, completeness, GENERATION, DELAY)


def test_the_means_follow_the_renewal_equation_and_their_jacobian_is_exact():
    model = renewal(np.ones(70))
    point = np.append(np.log(np.pad(LOCKDOWN, (model.lead, 0), "edge")), np.zeros(8))
    _, means, jacobian = model.course(point)
    np.testing.assert_allclose(20 * means / means[0], expected(LOCKDOWN), rtol=1e-8)
    steps = 1e-6 * np.eye(len(point))
    slopes = [np.log(model.course(point + h)[1] / model.course(point - h)[1]) / 2e-6 for h in steps]
    np.testing.assert_allclose(jacobian, np.transpose(slopes), atol=1e-5)


def test_growth_is_that_of_a_gamma_generation_time():
    exact = (2 ** (1 / 16) - 1) / 0.5
    weights = np.append(0, stats.gamma(16, scale=0.5).pdf(np.arange(1, 60)))
    assert growth_rate(np.log(2), weights) == pytest.approx(exact, rel=1e-6)


def test_a_steady_r_is_found_from_incomplete_reports_and_the_last_days_are_marked():
    shares = np.interp(DAYS, [60, 69], [1, 0.5])
    found = renewal(drawn(np.full(70, 1.6), 0) * shares, shares=shares).sample(
        np.random.default_rng(0)
    )
    assert found.converged
    assert found.informed.tolist() == [True] * 63 + [False] * 7
    np.testing.assert_allclose(np.median(found.draws, axis=(0, 1))[:63], 1.6, rtol=0.05)


def test_no_cases_inform_no_day():
    assert not renewal(np.zeros(70), 7).sample(np.random.default_rng(0)).informed.any()


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 7])
def test_the_band_holds_a_lockdown_and_a_wave(every):
    for seed, true in enumerate([LOCKDOWN, 1.1 + 0.3 * np.sin(DAYS / 10)]):
        draws, informed, _ = renewal(drawn(true, seed), every).sample(np.random.default_rng(0))
        lower, middle, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=(0, 1))
        assert ((lower <= true) & (true <= upper))[informed].mean() >= 0.85
        assert np.abs(middle / true - 1)[informed].mean() < 0.08


@pytest.mark.slow
def test_the_command_leads_with_the_latest_informed_r(tmp_path):
    dates = pd.date_range("2025-01-01", periods=70, name="date")
    pd.DataFrame({"new_cases": drawn(LOCKDOWN, 0)}, dates).to_csv(data := tmp_path / "town.csv")
    pd.Series(DELAY).to_csv(tmp_path / "delay.csv", header=["probability"], index_label="day")
    sets = ["population=10000000", "generation_time=5:2", f"report_delay={tmp_path / 'delay.csv'}"]
    options = ["--data", data, "--out", tmp_path / "run", *(f"--set={each}" for each in sets)]
    result = CliRunner().invoke(app, ["forecast", *map(str, options)])
    assert result.exit_code == 0, result.output

    run = bs.open_run(tmp_path / "run")
    rates = run.table("rates").set_index("date")
    last = rates[rates["informed"]].iloc[-1]
    assert last.name == dates[-8]
    assert last["reproduction_number_lower"] < 0.7 < last["reproduction_number_upper"] < 1
    assert result.stdout.startswith(f"town, adaptive: R was {last['reproduction_number']:.2f} ")
    for text in (result.stdout, (run.directory / "report.html").read_text()):
        assert "on 2025-03-04, the last day that the reports inform" in text
        assert "5.0 days (sd 2.0), and 7.0 days (sd 3.0) from infection to report" in text
        assert "eek 1, to 2025-03-18" in text

    plain = bs.forecast(bs.load(data, population=10_000_000))
    assert plain.rates["informed"].all()
    assert plain.table["value"].tolist() == run.table("forecasts")["value"].tolist()
