"""Incomplete last reports, on counts whose final values and delays are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bayes_seir.dynamics.equations import shipped_equations
from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.rates import rates
from bayes_seir.posterior.fit import fit_setup
from bayes_seir.posterior.nowcast import nowcast
from bayes_seir.series.counts import Counts
from bayes_seir.study.revisions import revisions_of
from bayes_seir.study.setup import prepare

DATES = pd.date_range("2022-01-01", periods=211, name="date")
GROWTH = 0.02
ASKED = {"inc case": ("confirmed", "confirmed")}, [0.025, 0.5, 0.975]
FINAL = np.random.default_rng(0).poisson(100 * np.exp(GROWTH * np.arange(len(DATES))))


def published(shares, days=211, weekly=False):
    """The table after so many days, with `shares` of the last days' cases in, the newest first."""
    new = FINAL[:days] * np.pad(shares, (0, days - len(shares)), constant_values=1)[::-1]
    table = pd.DataFrame({"confirmed": new.round().cumsum()}, DATES[:days])
    if weekly:
        table[np.arange(days) % 7 != 0] = np.nan
    return Counts("Testland", table.assign(deaths=np.nan, recovered=np.nan), 10**8)


def of_adaptive(setup):
    return revisions_of(setup, shipped_equations("adaptive"))


def with_vintages(shares, count=16, weekly=False, **settings):
    vintages = {
        DATES[days - 1].date(): published(shares(days), days, weekly)
        for days in range(211 - 7 * count, 212, 7)
    }
    setup = prepare(vintages[DATES[-1].date()], overrides={"holdout": 0, **settings})
    return replace(setup, counts=replace(setup.counts, vintages=vintages))


def test_each_days_share_is_learned():
    shares = [0.2, 0.5, 0.8, 0.95]
    learned = of_adaptive(with_vintages(lambda _: shares))
    np.testing.assert_allclose(np.exp(learned.mean[0, :6]), [*shares, 1, 1], rtol=0.02)
    assert not learned.mean[1:].any()


def test_the_spread_is_that_of_the_vintages_and_one_outlier_does_not_rule():
    def shares(days):
        return [0.01 if days == 141 else 0.8 * np.exp(0.15 * (-1) ** days)] * 7

    learned = of_adaptive(with_vintages(shares, weekly=True))
    assert learned.weekly_shares[:2] == pytest.approx([0.8, 1], abs=0.04)
    assert 0.14 < learned.spread[0, 0] < 0.22
    assert learned.spread[0, 7] < 0.02


def test_a_silent_last_day_is_no_revision():
    learned = of_adaptive(with_vintages(lambda days: [0.0 if days < 211 else 1.0]))
    assert not learned.mean.any()


def test_the_first_vintage_has_only_doubt_and_old_days_have_none():
    first = of_adaptive(with_vintages(lambda _: [0.5], count=0))
    assert not first.mean.any()
    assert first.spread[0, 0] == pytest.approx(0.05)
    assert not of_adaptive(with_vintages(lambda _: [0.5], holdout=40)).spread.any()


def test_a_stated_share_comes_first_and_counts_from_the_end_of_the_data():
    stated = of_adaptive(with_vintages(lambda _: [0.5], completeness="0.6,0.9"))
    assert stated.weekly_shares == pytest.approx([0.6, 0.9, 1, 1])
    held_out = of_adaptive(with_vintages(lambda _: [0.5], completeness=[0.6, 0.9], holdout=7))
    assert held_out.weekly_shares == pytest.approx([0.9, 1, 1, 1])


@pytest.mark.parametrize("text", ["0", "90", "most", "1,1,1,1,1"])
def test_impossible_shares_are_refused(text):
    with pytest.raises(InputError, match="completeness"):
        prepare(published([1]), overrides={"completeness": text})


def test_a_short_last_week_is_not_taken_for_a_turn():
    setup = with_vintages(lambda _: [0.6] * 7, weekly=True)
    fit = fit_setup(setup, "adaptive", 1)
    assert fit.status == "ok"
    assert rates(fit).table["growth_rate"].iloc[-7] == pytest.approx(GROWTH, abs=0.006)
    table = nowcast(fit, *ASKED).set_index(["target_end_date", "output_type_id"]).loc[DATES[-1]]
    assert table["reported"].iloc[0] == pytest.approx(0.6 * FINAL[-7:].sum(), abs=4)
    assert table["value"][0.5] == pytest.approx(FINAL[-7:].sum(), rel=0.03)
    assert table["value"][0.025] < FINAL[-7:].sum() < table["value"][0.975]

    unaware = fit_setup(replace(setup, counts=replace(setup.counts, vintages=None)), "adaptive", 1)
    assert rates(unaware).table["growth_rate"].iloc[-7] < GROWTH / 2
    assert nowcast(unaware, *ASKED).empty
