"""What `adaptive` learns from the past, on weekly counts simulated without any of its code."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest

from bayes_seir import load
from bayes_seir.evaluation.forecasting.origin import setup_at
from bayes_seir.posterior.adaptive.window import recent
from bayes_seir.posterior.fit import family_of
from bayes_seir.posterior.predict import Predictor
from bayes_seir.report import wording
from bayes_seir.runs.forecast_plan import ForecastPlan
from bayes_seir.runs.study import ForecastStudy
from bayes_seir.series.counts import Counts
from bayes_seir.shipped import MODELS
from bayes_seir.study.selection import Selection
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

SPEC = load_spec("adaptive")
WEEKS = pd.date_range("2021-01-02", periods=18, freq="7D")


def walks(memory=0.7, step=0.1, weeks=60, regions=30, seed=0):
    """Log weekly counts, whose weekly change keeps `memory` and takes a normal `step`."""
    rng, change, logs = np.random.default_rng(seed), np.zeros(regions), [np.zeros(regions)]
    for _ in range(weeks):
        change = memory * change + rng.normal(0, step, regions)
        logs.append(logs[-1] + change)
    return 8 + np.array(logs) - np.mean(logs, axis=0)


def setup_of(logs):
    """The first column is the region, and the rest are its peers."""
    dates = pd.date_range("2021-01-02", periods=len(logs), freq="7D", name="date")
    totals = pd.DataFrame(np.random.default_rng(1).poisson(np.exp(logs.T)).T.cumsum(axis=0), dates)
    totals = totals.astype(float).asfreq("D")
    table = totals[0].to_frame("confirmed").assign(deaths=np.nan, recovered=np.nan)
    counts = Counts("Testland", table, 10**10, peers=totals.drop(columns=0))
    return prepare(counts, overrides={"end": dates[-1].date(), "holdout": 0})


def learned(logs, **options):
    return recent(setup_of(logs), load_spec({"kind": "adaptive", "options": options})).hindsight


def weeks_ahead(logs, spec=SPEC):
    """The log of the next four weeks' expected cases, from draws that are flat at 3,000."""
    family, rng = family_of(spec), np.random.default_rng(0)
    seen = family.observe(family.window(setup_of(logs)))
    draws = family.prior(seen, 400, rng)
    draws["trend"] = rng.normal(0, 0.01, draws["trend"].shape)
    active = seen.initial_state[2] / seen.setup.settings.alpha1
    draws["exposed_ratio"] = np.full(400, 3000 / 7 / 0.2 / active)
    totals = Predictor(family, seen, draws).project(70 + 28, rng).noise_free("confirmed")
    return np.log(np.diff(totals[:, ::7]))


def test_the_surprise_follows_the_size_of_the_true_steps():
    calm, wild = (learned(walks(step=step), reversion=0).surprise for step in (0.1, 0.3))
    assert wild / calm == pytest.approx(3, rel=0.2)


def test_trends_carry_as_far_as_they_did():
    brief, lasting = (learned(walks(memory), reversion=0).memory for memory in (0.1, 0.9))
    assert brief + 0.2 < SPEC.options["growth_memory"] < lasting - 0.1


def test_waves_that_turn_raise_the_reversion_and_lasting_growth_lowers_it():
    weeks = np.arange(61.0)[:, None]
    waves = 8 + np.sin(weeks / 2 + np.arange(30))
    growing = 5 + 0.08 * weeks + np.zeros(30)
    assert learned(growing).reversion < SPEC.options["reversion"] / 2
    assert learned(waves).reversion > SPEC.options["reversion"]


@pytest.mark.parametrize(("weeks", "options"), [(4, {}), (60, {"hindsight": 0})])
def test_with_no_past_to_go_by_the_files_numbers_stand(weeks, options):
    found = learned(walks(weeks=weeks, regions=1), **options)
    assert (found.memory, found.reversion, found.surprise) == (0.72, 0.025, 1)
    assert np.isnan(found.apart).all()


def test_one_series_learns_less_than_many():
    calm = walks(step=0.03, weeks=16)
    assert learned(calm).surprise < learned(calm[:, :1]).surprise < 1
    assert learned(calm, pooling=0).surprise == learned(calm[:, :1]).surprise


def test_the_update_from_the_peers_is_that_of_normal_theory():
    rng, lags = np.random.default_rng(0), np.abs(np.arange(4)[:, None] - np.arange(4))
    prior, apart, shared = 0.6**lags, np.array([0.5, np.nan, 2]), np.array([1.0, 9, -1])
    knots = rng.multivariate_normal(np.zeros(4), prior, 100_000)
    found = replace(learned(walks(weeks=4, regions=1)), shared=shared, apart=apart)
    moved = knots + found.shifts(knots, knots, rng)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag([2, 0, 0.5, 0]))
    np.testing.assert_allclose(np.cov(moved.T), covariance, atol=0.015)
    np.testing.assert_allclose(moved.mean(axis=0), covariance @ [2, 0, -0.5, 0], atol=0.015)


def test_a_region_follows_a_surge_of_peers_that_it_has_been_like():
    surge = np.zeros((61, 30))
    surge[-2:, 1:] = [[0.2], [0.4]]
    gains = [
        np.median(weeks_ahead(logs + surge)[:, 0] - weeks_ahead(logs)[:, 0])
        for logs in (np.full((61, 30), 8.0), walks(step=0.3))
    ]
    # The knots' variance of 0.0001 against the reading's 0.00008 gives a gain of 0.55.
    assert gains[0] == pytest.approx(0.9 * 0.55 * 0.4, abs=0.03)
    assert 0 < gains[1] < gains[0] / 3


def test_the_projection_is_narrower_after_a_calm_year_and_falls_from_a_height():
    calm, wild = (weeks_ahead(walks(step=step)[:, :1]) for step in (0.02, 0.4))
    assert np.std(calm[:, 3] - calm[:, 0]) < np.std(wild[:, 3] - wild[:, 0]) / 2
    usually_low, usually_high = (weeks_ahead(np.full((5, 1), usual)) for usual in (4, 12))
    assert np.median(usually_low[:, 3] - usually_high[:, 3]) < -0.5


def test_counts_that_have_been_steady_are_projected_to_stay_so():
    steady = weeks_ahead(np.full((61, 1), np.log(3000)))
    assert np.median(steady[:, 3]) == pytest.approx(np.log(3000), abs=0.04)


@pytest.mark.parametrize("fault", [0.0, np.nan, -5000.0, 1e6])
def test_a_faulty_week_of_a_few_peers_changes_little(fault):
    setup = setup_of(walks(step=0.05))
    weekly = setup.counts.peers.dropna().diff().fillna(0)
    weekly.iloc[-1, :3] = fault
    peers = weekly.cumsum().reindex(setup.counts.dates).assign(nobody=0.0, nowhere=np.nan)
    sound, faulty = (
        recent(replace(setup, counts=replace(setup.counts, peers=each)), SPEC).hindsight
        for each in (setup.counts.peers, peers)
    )
    np.testing.assert_allclose(faulty.shared, sound.shared, atol=0.007)
    assert faulty.surprise == pytest.approx(sound.surprise, rel=0.1)


def vintages(folder, later=1, early=1000):
    """Flat counts whose newest week is a fifth short, and `later` times as many from week 15 on.

    `early` is the newest week of the region C in the vintage of week 12 alone.
    """
    parts = []
    for last, region in product(range(6, 18), "ABC"):
        new = np.append(np.full(last, 1000), 0.8 * (early if (last, region) == (12, "C") else 1000))
        vintage = {"date": WEEKS[: last + 1], "as_of": WEEKS[last] + pd.Timedelta(days=4)}
        totals = new.cumsum() * (later if last > 14 else 1)
        parts.append(pd.DataFrame(vintage | {"region": region, "confirmed": totals}))
    pd.concat(parts).assign(population=10**8).to_csv(path := folder / "vintages.csv", index=False)
    return str(path)


def planned(data, command="backtest"):
    """The key of the forecast of A, and what it learns."""
    options = {"origins": [WEEKS[14].date()]} if command == "backtest" else {}
    study = ForecastStudy(command=command, data=data, regions=["A"], out="unused", **options)
    plan = ForecastPlan(study, print)
    [(entry, setup)] = plan.setups(plan.entries)
    return plan.keys[entry], recent(setup, SPEC).hindsight


def test_a_backtest_learns_from_all_regions_as_they_stood_and_from_nothing_later(tmp_path):
    (key, found), (same_key, same) = (planned(vintages(tmp_path, later)) for later in (1, 3))
    np.testing.assert_equal((key, vars(found)), (same_key, vars(same)))
    assert found.peers == 2
    # Taken as they stand, the peers would have fallen by 0.032 a day.
    np.testing.assert_allclose(found.shared, 0, atol=0.003)
    # An earlier vintage of another region is learned from, so a change to it is never resumed over.
    other_key, other = planned(vintages(tmp_path, early=500))
    assert other_key != key
    assert other.shared[-1] > found.shared[-1]


def test_without_vintages_the_peers_days_after_the_origin_are_not_used():
    logs, origin = walks(weeks=30, regions=5), pd.Timestamp("2021-01-02") + pd.Timedelta(weeks=20)
    counts = setup_of(logs).counts
    surged = counts.peers.mul(np.where(counts.dates > origin, 5, 1), axis=0)
    found, same = (
        recent(setup_at(replace(counts, peers=peers), origin.date(), None, {}), SPEC).hindsight
        for peers in (counts.peers, surged)
    )
    np.testing.assert_equal(vars(found), vars(same))


def test_python_and_the_commands_learn_alike(tmp_path):
    path = vintages(tmp_path)
    counts = load(path, "A", peers=True)
    forecasting = recent(setup_at(counts, WEEKS[-1].date(), None, {}), SPEC).hindsight
    np.testing.assert_equal(vars(forecasting), vars(planned(path, "forecast")[1]))
    fitting = recent(Selection.of(path, ["A"], settings={"holdout": 0}).single(SPEC), SPEC)
    assert forecasting.peers == fitting.hindsight.peers == 2
    assert load(path, "A").peers is None
    assert "its own past and that of 2 other regions" in wording.hindsight(forecasting.learned)


def test_a_stated_completeness_holds_for_the_peers_too(tmp_path):
    counts = load(vintages(tmp_path), "A", peers=True)
    for share in (0.8, 0.5):
        setup = setup_at(counts, WEEKS[-1].date(), None, {"completeness": [share]})
        shared = recent(setup, SPEC).hindsight.shared
        assert shared[-1] == pytest.approx(np.log(0.8 / share) / 7, abs=1e-4)


def test_real_counts_among_the_examples_learn_nothing_from_the_simulated_ones():
    assert recent(Selection.of(regions=["France"]).single(SPEC), SPEC).hindsight.peers == 0


def test_a_copy_of_the_file_from_before_these_options_keeps_its_constants(tmp_path):
    later = ("hindsight =", "reversion =", "pooling =")
    lines = (MODELS / "adaptive.toml").read_text().splitlines()
    (tmp_path / "own.toml").write_text("\n".join(x for x in lines if not x.startswith(later)))
    own = load_spec(tmp_path / "own.toml")
    np.testing.assert_array_equal(weeks_ahead(walks(), own), weeks_ahead(walks()[:, :1], own))
    found = recent(setup_of(walks()), own).hindsight.learned
    assert found == {"peers": 0, "memory": 0.72, "reversion": 0, "surprise": 1}
