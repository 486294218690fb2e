"""Calibration and the comparison at equal coverage, on forecasts whose faults are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayes_seir.evaluation.forecasting.conformal import Ladder, choose, widened
from bayes_seir.evaluation.forecasting.equal_coverage import shared, standing, width_ratios
from bayes_seir.evaluation.forecasting.weekly import LEVELS, side_by_side
from bayes_seir.report.forecasting import verdict

FIRST, SECOND = pd.Timestamp("2021-01-02"), pd.Timestamp("2021-01-09")


def bands(regions, origins, log_sd):
    """Lognormal quantiles around 10,000, one week ahead."""
    names = ["location", "reference_date", "output_type_id"]
    table = pd.MultiIndex.from_product([regions, origins, LEVELS], names=names).to_frame(False)
    return table.assign(
        model_id="m",
        target="inc case",
        horizon=1,
        target_end_date=table["reference_date"] + pd.Timedelta(weeks=1),
        value=stats.lognorm(log_sd, scale=10_000).ppf(table["output_type_id"]).round(),
    )


def past(needed, horizon=1):
    """Scores (origins, regions), with a week between origins."""
    needed = np.atleast_2d(needed)
    made = pd.date_range(FIRST, periods=len(needed), freq="7D").repeat(needed.shape[1])
    over = made + pd.Timedelta(weeks=horizon)
    return pd.DataFrame({"reference_date": made, "target_end_date": over, "needed": needed.ravel()})


def test_the_first_rung_is_the_conformal_order_statistic():
    assert np.isnan(choose(past(np.arange(19.0)))[0])
    assert choose(past(np.arange(1.0, 21))) == (20, 20, 1, True, 0.95)
    assert choose(past(np.arange(1.0, 100)[::-1]))[0] == 95
    assert choose(past(np.arange(1.0, 101)))[0] == 96


def test_misses_raise_the_level_and_weeks_that_are_held_lower_it():
    first = np.arange(1.0, 21)
    assert choose(past([first, first]))[-1] == pytest.approx(0.95 - 20 * 0.001)
    assert choose(past([first, first + 1]))[-1] == pytest.approx(0.95)
    assert choose(past([first, first + 2]))[-1] == pytest.approx(0.95 + 2 * 0.019 - 18 * 0.001)
    # Two weeks ahead, the second origin knew no week, and so issued nothing that could miss.
    assert choose(past([first, first + 2], horizon=2))[-1] == 0.95


@pytest.mark.parametrize(("regions", "horizon"), [(5, 1), (30, 1), (30, 4), (300, 4)])
@pytest.mark.parametrize("early", [1, 5])
def test_coverage_stays_near_95_percent_even_after_a_wild_start(regions, horizon, early):
    needed = np.random.default_rng(0).lognormal(0, 0.5, (60, regions))
    needed[:6] *= early
    table = past(needed, horizon)
    held = [
        own["needed"] <= choose(known)[0]
        for origin, own in table.groupby("reference_date")
        if len(known := table[table["target_end_date"] <= origin]) >= 20
    ]
    assert pd.concat(held).mean() == pytest.approx(0.95, abs=0.025)


def test_a_level_that_no_rung_reaches_is_said():
    assert choose(past(np.r_[np.arange(1.0, 37), [np.inf] * 4]))[:4] == (36, 40, 0.9, False)
    assert np.isnan(choose(past(np.full(20, np.inf)))[0])
    learned = pd.DataFrame(
        {"model_id": ["tight", "few"], "weeks": [40, 7], "reached": [False, None], "held": 0.9}
    ).assign(setting="delta", target="inc death")
    short, few = verdict.shortfalls(learned)
    assert "no δ below 1" in short and "90%" in short
    assert "no few-calibrated" in few and "had 7" in few


def test_a_band_three_times_too_narrow_gets_the_margin_that_it_lacks_and_then_holds():
    regions = [f"r{k}" for k in range(1500)]
    ladder = Ladder.of_bands(bands(regions, [FIRST, SECOND], 0.1), dict.fromkeys(regions, 10**7))
    observed = stats.lognorm(0.3, scale=10_000).rvs(3000, np.random.default_rng(0)).round()
    needed = ladder.weeks.assign(needed=ladder.needed(observed))

    assert ladder.issue(ladder.learn(needed, FIRST)).empty
    learned = ladder.learn(needed, SECOND)
    assert learned["weeks"].item() == 1500
    assert learned["value"].item() == pytest.approx(1.96 * (0.3 - 0.1), abs=0.04)
    issued = side_by_side(ladder.issue(learned))
    later = observed[ladder.weeks["reference_date"] == SECOND]
    held = (issued["0.025"] <= later) & (later <= issued["0.975"])
    assert held.mean() == pytest.approx(0.95, abs=0.02)
    assert set(issued["0.5"]) == {10_000}
    truth = stats.lognorm(0.3, scale=10_000).ppf(LEVELS)
    np.testing.assert_allclose(issued.to_numpy()[0, : len(LEVELS)], truth, rtol=0.05)


def test_widened_quantiles_stay_ordered_and_possible():
    quantiles = np.sort(np.random.default_rng(0).poisson([[0.3], [8], [5000]], (3, 23)))
    ceiling = np.full(3, 6000.0)
    np.testing.assert_array_equal(widened(quantiles, 0, ceiling), quantiles)
    for margin in (-3, -0.3, -0.01, 0.1, 10):
        wide = widened(quantiles, margin, ceiling)
        assert (np.diff(wide) >= 0).all()
        lower, median, upper = quantiles[:, [1, 11, 21]].T
        ends = [np.clip((lower + 1) / np.exp(margin) - 1, 0, median)]
        ends += [median, np.clip((upper + 1) * np.exp(margin) - 1, median, 6000)]
        np.testing.assert_array_equal(wide[:, [1, 11, 21]].T, np.round(ends))


def scored(model, widths, median):
    """Two weeks in each region, with intervals of these widths from 100 up."""
    rows = pd.DataFrame({"location": range(len(widths)), "upper_95": 99.0 + np.array(widths)})
    return rows.merge(pd.DataFrame({"horizon": [1, 2]}), "cross").assign(
        model_id=f"{model}-calibrated",
        reference_date=FIRST,
        target="inc case",
        target_end_date=SECOND,
        lower_95=100.0,
        observed=100.0,
        coverage_95=0.95,
        median=median,
    )


def test_the_ratio_of_widths_and_its_interval_agree_with_scipy():
    ratios = np.random.default_rng(0).lognormal(np.log(3), 0.5, 40)
    scores = pd.concat([scored("band", [50] * 41, 120), scored("box", 50 * ratios, np.nan)])
    pairs = width_ratios(scores.reset_index(drop=True))
    pooled = pairs.iloc[0]
    assert pairs["horizon"].tolist() == ["all", "1", "2"]
    assert (pooled["model_id"], pooled["weeks"], pooled["regions"]) == ("box-calibrated", 80, 40)
    assert pooled["width_ratio"] == pytest.approx(stats.gmean(ratios))
    expected = stats.bootstrap([ratios], stats.gmean, method="percentile", rng=1)
    ends = pooled[["width_ratio_lower", "width_ratio_upper"]].to_numpy(float)
    np.testing.assert_allclose(ends, expected.confidence_interval, rtol=0.02)

    rows = shared(scores.reset_index(drop=True))
    assert standing(rows)["weeks"].tolist() == [80, 80]
    assert verdict.answers(rows, pairs)[0][1].endswith("band is the narrower.")
    assert "decides nothing" in verdict.answers(rows, pairs.assign(coverage=0.8))[0][1]
