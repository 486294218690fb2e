"""The days that a new count covers, where cells are empty or dates are skipped."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import bayes_seir as bs
from bayes_seir.evaluation.forecasting.weekly import baseline_quantiles, weekly_counts
from bayes_seir.series.cleaning.quality import findings, reports, trusted_totals

DATES = pd.date_range("2021-03-01", periods=210)
NEW = pd.Series(np.round(300 + 900 * np.exp(-(((np.arange(210) - 90) / 35) ** 2))), DATES)


def loaded(values, **reading):
    return bs.load(values.rename("new_cases").rename_axis("date").to_frame(), **reading)


def reported_on(days, new=NEW):
    """Each count covers the days since the one before."""
    totals = new.cumsum()[days]
    return totals.diff().fillna(totals.iloc[0])


def assert_true(counts, new=NEW):
    """Every known report after the first is the sum over the days that it claims."""
    rows = counts.of("confirmed").dropna().iloc[1:]
    sums = [new[first:last].sum() for first, last in zip(rows["first"], rows["last"], strict=True)]
    assert rows["value"].tolist() == sums


@pytest.mark.parametrize("step", [1, 3, 7, 14])
@pytest.mark.parametrize("rows_kept", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_a_report_does_not_cover_the_holes_before_it(step, rows_kept, seed):
    values = reported_on(DATES[step - 1 :: step])
    values[np.random.default_rng(seed).random(len(values)) < 0.3] = np.nan
    counts = loaded(values if rows_kept else values.dropna())
    assert_true(counts)
    fitted = reports(counts)
    assert fitted["count"].tolist() == values.dropna().iloc[1:].tolist()
    assert set(fitted["last"] - fitted["first"]) == {step}
    assert any("as unknown" in note and "holes=covered" in note for note in counts.notes)


SCHEDULES = {
    "working days": DATES[DATES.day_of_week < 5],
    "three times a week": DATES[DATES.day_of_week.isin([0, 2, 4])],
    "daily, and later weekly": DATES[:70].union(DATES[76::7]),
    "weekly, with a late one": DATES[6::7].delete(9).union(DATES[[71]]),
    "monthly": DATES[DATES.is_month_end],
    "irregular": DATES[np.random.default_rng(0).integers(1, 6, 50).cumsum()],
    "seldom and irregular": DATES[np.random.default_rng(0).integers(4, 15, 18).cumsum()],
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("every_day_has_a_row", [False, True])
def test_a_schedule_has_no_holes(schedule, every_day_has_a_row):
    values = reported_on(SCHEDULES[schedule])
    counts = loaded(values.asfreq("D") if every_day_has_a_row else values)
    assert_true(counts)
    assert not counts.holes("confirmed").any()


@pytest.mark.parametrize("schedule", ["working days", "daily, and later weekly"])
def test_a_hole_in_a_schedule_is_found(schedule):
    days = SCHEDULES[schedule]
    counts = loaded(reported_on(days).drop(days[[17, -6]]))
    assert_true(counts)
    assert counts.dates[counts.holes("confirmed")].equals(days[[17, -6]])


def test_a_table_that_leaves_out_its_zero_days_has_no_holes():
    new = pd.Series(np.random.default_rng(0).poisson((NEW - 290) / 40), DATES, float)
    counts = loaded(new[new > 0])
    assert_true(counts, new)
    assert not counts.holes("confirmed").any()


@pytest.mark.parametrize(
    ("holes", "expected"),
    [("unknown", [[1, np.nan], [1, 30]]), ("covered", [[2, 30]]), ("zero", [[1, 0], [1, 30]])],
)
def test_the_option_settles_a_hole(holes, expected):
    counts = loaded(pd.Series([10, 20, np.nan, 30], DATES[:4]), holes=holes)
    rows = counts.of("confirmed").iloc[2:]
    days = (rows["last"] - rows["first"]).dt.days + 1
    np.testing.assert_array_equal(np.column_stack([days, rows["value"]]), expected)
    assert not any("holes=" in note for note in counts.notes)


def test_the_next_total_covers_a_blank():
    counts = bs.load(NEW.cumsum().mask(DATES[50] == DATES).to_frame("total_cases"))
    assert [49, 51, NEW.iloc[50:52].sum()] in reports(counts).iloc[:, 1:].to_numpy().tolist()
    assert not any("holes=" in note for note in counts.notes)


def test_later_levels_include_an_estimate_of_a_hole_whatever_the_window():
    counts = loaded(NEW.mask(DATES.isin(DATES[40:43])))
    assert counts.table["confirmed"].iloc[-1] == NEW.sum() - NEW.iloc[40:43].sum()
    assert [found.kind for found in findings(counts) if found.series == "confirmed"] == ["hole"]
    for start in (None, date(2021, 4, 11), date(2021, 6, 1)):
        levels = trusted_totals(counts.between(start))["confirmed"]
        assert levels.iloc[-1] == pytest.approx(NEW.sum(), abs=10)


@pytest.mark.parametrize("step", [1, 7])
def test_a_week_with_a_hole_has_no_truth_and_does_not_widen_the_baseline(step):
    values = pd.Series(100.0 * step, DATES[step - 1 :: step]).mask(lambda v: v.index == DATES[69])
    weeks = weekly_counts(loaded(values), "confirmed", DATES[-1].date()).iloc[1:]
    assert weeks.index[weeks.isna()].tolist() == [DATES[69]]
    assert set(weeks.dropna()) == {700}
    assert (baseline_quantiles(weeks) == 700).all()
