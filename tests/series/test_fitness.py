"""Counts that would mislead a fit: rates, averages, and last days that are still filling up."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from bayes_seir.cli.main import app
from bayes_seir.errors import InputError
from bayes_seir.series.cleaning.suitability import incomplete_end
from bayes_seir.series.load import load
from bayes_seir.study.setup import prepare

TABLES = Path(__file__).parents[1] / "fixtures" / "tables"
RHYTHM = np.tile([1.2, 1.3, 1.2, 1.1, 1.0, 0.6, 0.5], 8)
NOISY = np.random.default_rng(0).poisson(300 * RHYTHM)


def counts_of(values, name="new_cases", freq="D"):
    dates = pd.date_range("2021-03-01", periods=len(values), freq=freq)
    frame = pd.DataFrame({"date": dates, name: values})
    return load(frame, population=10**7, columns={"confirmed": name})


@pytest.mark.parametrize(
    ("values", "name"),
    [
        (np.convolve(NOISY, np.ones(7) / 7, "valid"), "new_cases"),
        (np.convolve(NOISY.cumsum(), np.ones(7) / 7, "valid"), "total_cases"),
        (NOISY.cumsum() / 8.336817, "total_cases"),
        ((NOISY / 8.336817).round(1), "new_cases"),
        (NOISY, "new_cases_per_million"),
        (NOISY, "new cases per 100,000"),
    ],
)
def test_rates_and_averages_are_refused(values, name):
    with pytest.raises(InputError, match="look like rates or averages"):
        prepare(counts_of(values, name))


def test_a_models_output_and_a_stray_fraction_are_not():
    curve = 5000 / (1 + np.exp(4 - np.arange(56) / 8))
    for values in (curve, NOISY.cumsum() + 0.5 * (np.arange(56) == 9)):
        assert (
            prepare(counts_of(values, "total per state")).counts.table["confirmed"].iloc[-1]
            == values[-1]
        )


@pytest.mark.parametrize(
    "shares", [[0.1], [0.6, 0.3, 0.05], [0.65, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05]]
)
def test_incomplete_last_days_are_found(shares):
    new = NOISY.copy()
    new[-len(shares) :] = new[-len(shares) :] * shares
    counts = counts_of(new)
    [note] = incomplete_end(counts)
    assert note.endswith(f"--end {counts.dates[-1 - len(shares)].date()}.")


def test_an_incomplete_last_week_is_found():
    [note] = incomplete_end(counts_of([300, 340, 390, 420, 480, 510, 560, 150], freq="7D"))
    assert "The last week looks incomplete" in note


@pytest.mark.parametrize("growth", [0.05, 0, -0.08])
def test_weekends_and_declines_are_not_taken_for_them(growth):
    counts = counts_of(
        np.random.default_rng(1).poisson(2000 * RHYTHM * np.exp(growth * np.arange(56)))
    )
    assert not [note for day in counts.dates for note in incomplete_end(counts.between(end=day))]


def test_only_the_training_days_are_judged():
    counts = load(TABLES / "incomplete_last_days.csv", population=10**6)
    for holdout, noted in ((0, True), (7, False)):
        notes = prepare(counts, None, {"holdout": holdout}).counts.notes
        assert any("look incomplete" in note for note in notes) == noted


def test_commands_say_so():
    def fit(name, *more, command="fit"):
        return CliRunner().invoke(app, [command, "--data", str(TABLES / name), *more])

    assert "rates or averages" in str(fit("rates_per_100k.csv", "--set", "counts=daily").exception)
    result = fit("incomplete_last_days.csv", "--set", "population=1000000", command="identify")
    assert "--end 2021-04-08" in result.stderr
