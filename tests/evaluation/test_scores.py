"""Scores, true weekly counts and the baseline, against their definitions and exact enumeration."""

from datetime import date
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayes_seir.evaluation.forecasting import scores
from bayes_seir.evaluation.forecasting.weekly import LEVELS, baseline_quantiles, weekly_counts
from bayes_seir.series.counts import Counts

RNG = np.random.default_rng(0)
QUANTILES = np.sort(RNG.gamma(2, 50, (200, 23)))
OBSERVED = RNG.gamma(1, 120, 200)


def counts_of(weeks):
    dates = pd.date_range("2021-01-02", periods=len(weeks) + 1, freq="7D", name="date")
    totals = pd.DataFrame({"confirmed": 1000.0 + np.append(0, np.cumsum(weeks))}, dates)
    return Counts("Testland", totals.asfreq("D"))


def interval_score(lower, upper, count, alpha):
    """As Gneiting and Raftery (2007) define it."""
    below, above = (lower - count) * (count < lower), (count - upper) * (count > upper)
    return upper - lower + 2 / alpha * (below + above)


def test_wis_is_the_weighted_sum_of_interval_scores():
    """Bracher et al. (2021), with weights α/2 for the 11 intervals and 1/2 for the median."""
    total = abs(OBSERVED - QUANTILES[:, 11]) / 2
    for k, alpha in enumerate([0.02, 0.05, *np.arange(1, 10) / 10]):
        total += alpha / 2 * interval_score(QUANTILES[:, k], QUANTILES[:, -1 - k], OBSERVED, alpha)
    np.testing.assert_allclose(scores.weighted_interval_score(QUANTILES, OBSERVED), total / 11.5)


def test_the_interval_score_is_that_of_the_central_interval():
    expected = interval_score(QUANTILES[:, 1], QUANTILES[:, -2], OBSERVED, 0.05)
    found = scores.interval_score(*scores.central(QUANTILES, 95), OBSERVED)
    np.testing.assert_allclose(found, expected)


def test_bias_is_positive_for_a_forecast_that_is_too_high():
    found = scores.bias(np.tile(100 * LEVELS, (5, 1)), np.array([0, 26, 50, 74, 100]))
    np.testing.assert_allclose(found, [1, 0.5, 0, -0.5, -1])


def test_the_baseline_is_the_sum_of_symmetric_changes_cut_at_zero():
    past = pd.Series([np.nan, 10, 37, 30, 71, 58, 60, 40])
    steps = [sign * change for change in np.diff(past[1:]) for sign in (1, -1)]
    for horizon, found in enumerate(baseline_quantiles(past), start=1):
        exact = np.maximum(40 + np.sum(list(product(steps, repeat=horizon)), axis=1), 0)
        below, above = (
            np.quantile(exact, LEVELS + shift, method="inverted_cdf") for shift in (-0.005, 0.005)
        )
        assert ((below <= found) & (found <= above)).all()
        assert found[11] == 40
    assert np.isnan(baseline_quantiles(past[:2])).all()


def test_weeks_end_on_the_origins_weekday_even_between_weekly_rows():
    counts = counts_of([5, -2, 9])
    assert weekly_counts(counts, "confirmed", date(2021, 1, 9)).tolist()[1:] == [5, -2, 9]
    assert weekly_counts(counts, "confirmed", date(2021, 1, 11)).tolist()[1:] == [5, -2]


def test_negative_and_unknown_weeks_are_left_out():
    origin = pd.Timestamp("2021-01-16")
    rows = [
        ("m", origin, "inc case", h, origin + pd.Timedelta(weeks=h), level, 100 * level)
        for h, level in product(range(1, 5), LEVELS)
    ]
    columns = "model_id reference_date target horizon target_end_date output_type_id value"
    table = scores.score(
        pd.DataFrame(rows, columns=columns.split()), counts_of([9, 20, 50, -3, 90])
    )
    assert table[["horizon", "observed"]].to_numpy().tolist() == [[1, 50], [3, 90]]
    assert table["coverage_50"].tolist() == [1, 0]
    assert table["coverage_95"].tolist() == [1, 1]


def test_relative_wis_is_the_geometric_mean_of_each_regions_ratio_of_totals():
    table = pd.DataFrame(
        {"location": [*"aab"], "wis": [1.0, 9, 800], "baseline_wis": [30.0, 10, 200]}
    ).assign(model_id="m", target="t", status=["ok", "unconverged", "ok"])
    others = [
        "interval_score_95",
        "baseline_interval_score_95",
        "coverage_50",
        "coverage_95",
        "bias",
    ]
    table[others] = 1.0
    pooled = scores.summarise(table).iloc[0]
    assert pooled["relative_wis"] == pytest.approx(np.sqrt(10 / 40 * 4))
    assert (pooled["forecasts"], pooled["unconverged"]) == (3, 1)
    assert scores.summarise(table, ["location"])["relative_wis"].tolist() == pytest.approx(
        [0.25, 4]
    )


@pytest.mark.parametrize("spread", [1, 2])
def test_calibration_shows_how_often_counts_fall_below_each_quantile(spread):
    quantiles, counts = stats.norm.ppf(LEVELS), RNG.normal(0, spread, (20_000, 1))
    sides = {"quantiles_below": quantiles < counts, "quantiles_above": quantiles > counts}
    table = pd.DataFrame({name: side.sum(axis=1) for name, side in sides.items()})
    expected = stats.norm.cdf(quantiles / spread)
    np.testing.assert_allclose(scores.calibration(table), expected, atol=0.015)
