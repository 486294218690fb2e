from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_seir.series.cleaning.quality import findings, reports, trusted_totals
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.series.load import open_source

STEADY = [100] * 14
RHYTHM = [900, 400, 400, 400, 300, 40, 20]


def counts_of(**totals):
    table = pd.DataFrame(totals).reindex(columns=list(SERIES)).astype(float)
    table.index = pd.date_range("2020-03-01", periods=len(table), name="date")
    return Counts("Here", table)


def totals_of(rises, start=5000):
    return np.cumsum([start, *rises]).astype(float)


def rows(counts, series="confirmed"):
    frame = reports(counts)
    return [tuple(row[1:]) for row in frame[frame["series"] == series].itertuples(index=False)]


def kinds(counts, series="confirmed"):
    return [finding.kind for finding in findings(counts) if finding.series == series]


@pytest.mark.parametrize(
    "rises",
    [
        STEADY,
        RHYTHM * 4,
        [*RHYTHM * 3, 900],
        [2**day for day in range(14)],
        [round(50 * 1.3**day * RHYTHM[day % 7] / 400) for day in range(22)],
        [*STEADY, 700],
        [*STEADY, 2000, 2000],
        [1, 0, 0, 2, 0, 1, 0, 0, 0, 1, 0, 0],
        [9, 6, 5, 3, 2, 1, 1, 0, 1, 1, *[0] * 40],
        [*[0] * 30, 25, *[0] * 30],
    ],
    ids=[
        "steady",
        "rhythm",
        "monday",
        "doubling",
        "growth+rhythm",
        "high-last",
        "step",
        "rare",
        "ended",
        "cluster",
    ],
)
def test_ordinary_series_are_kept_day_by_day(rises):
    counts = counts_of(confirmed=totals_of(rises))
    assert rows(counts) == [(day, day + 1, rise) for day, rise in enumerate(rises)]
    assert kinds(counts) == []


def test_silent_days_merge_into_the_next_report():
    counts = counts_of(confirmed=totals_of([*STEADY, 0, 0, 300, 100]))
    assert rows(counts)[-2:] == [(14, 17, 300), (17, 18, 100)]
    assert kinds(counts) == ["gap"]


def test_trailing_silent_days_are_not_zeros():
    counts = counts_of(confirmed=totals_of([*STEADY, 0, 0]))
    assert rows(counts)[-1] == (13, 14, 100)
    assert kinds(counts) == ["pending"]


@pytest.mark.parametrize("carried", [False, True])
def test_weekly_data_give_weekly_reports(carried):
    totals = pd.Series(totals_of([100] * 38)).where(np.arange(39) % 7 == 0)
    counts = counts_of(confirmed=totals.ffill() if carried else totals)
    assert rows(counts) == [(day, day + 7, 700) for day in range(0, 35, 7)]


@pytest.mark.parametrize("factor", [0.1, 0.95, 10])
@pytest.mark.parametrize("width", [1, 2])
def test_typos_are_bridged(factor, width):
    totals = totals_of(STEADY)
    totals[7 : 7 + width] *= factor
    counts = counts_of(confirmed=totals)
    assert (6, 7 + width, 100 * (width + 1)) in rows(counts)
    assert kinds(counts) == ["typo"]
    untrusted = np.flatnonzero(trusted_totals(counts)["confirmed"].isna())
    assert list(untrusted) == list(range(7, 7 + width))


@pytest.mark.parametrize(
    ("rise", "kind"), [(-800, "revision"), (-30, "revision"), (3000, "backlog")]
)
@pytest.mark.parametrize("after", [0, 1, 14])
def test_revisions_and_backlogs_are_left_out_but_set_the_level(rise, kind, after):
    counts = counts_of(confirmed=totals_of([*STEADY, rise, *[100] * after]))
    assert [count for *_, count in rows(counts)] == [100] * (14 + after)
    finding = findings(counts)[0]
    assert (finding.kind, finding.first, finding.size) == (kind, date(2020, 3, 16), abs(rise))
    assert trusted_totals(counts).equals(counts.table)


@pytest.mark.parametrize("fall", [5000, 2000])
def test_a_backlog_is_no_part_of_the_level_if_a_fall_of_its_size_takes_it_back(fall):
    true = np.array(totals_of([100] * 42), dtype=float)
    totals = true + 5000 * (np.arange(43) >= 15) - fall * (np.arange(43) >= 30)
    counts = counts_of(confirmed=totals)
    assert ("withdrawn" in kinds(counts)) == (fall == 5000)
    assert trusted_totals(counts)["confirmed"].tolist() == list(true if fall == 5000 else totals)


@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_typo_on_the_last_day_is_no_level_to_restart_from(factor):
    totals = totals_of(STEADY)
    totals[-1] *= factor
    counts = counts_of(confirmed=totals)
    assert rows(counts)[-1] == (12, 13, 100)
    assert trusted_totals(counts)["confirmed"].last_valid_index() == counts.dates[-2]


@pytest.mark.parametrize(
    ("recovered", "kind", "usable_days"),
    [
        ([0] * 31, "always-zero", 0),
        (totals_of([50] * 15 + [0] * 15, 10), "frozen", 16),
        ([*totals_of([50] * 29, 10), 0], "reset", 30),
    ],
)
def test_unusable_recoveries_end_where_they_fail(recovered, kind, usable_days):
    counts = counts_of(confirmed=totals_of([100] * 30), deaths=[1] * 31, recovered=recovered)
    assert kinds(counts, "recovered") == [kind]
    assert rows(counts, "recovered") == [(day, day + 1, 50) for day in range(usable_days - 1)]
    assert trusted_totals(counts)["recovered"].notna().sum() == usable_days
    assert len(rows(counts)) == 30


def test_more_outcomes_than_cases():
    counts = counts_of(confirmed=[9, 10, 10], deaths=[1, 1, 1], recovered=[8, 9, 10])
    assert trusted_totals(counts)["recovered"].isna().tolist() == [False, False, True]
    assert kinds(counts, "recovered") == ["excess"]


def test_fractions_are_rounded_for_reports_but_not_as_levels():
    counts = counts_of(confirmed=[10.2, 20.7, 30.1])
    assert rows(counts) == [(0, 1, 11), (1, 2, 9)]
    assert trusted_totals(counts).equals(counts.table)


def test_overdispersed_noise_is_seldom_taken_for_a_backlog():
    rng = np.random.default_rng(1)
    mean = np.resize(RHYTHM, 5000)
    counts = counts_of(confirmed=totals_of(rng.negative_binomial(5, 5 / (5 + mean))))
    assert kinds(counts).count("backlog") <= 5


_values = st.one_of(st.integers(0, 3), st.integers(0, 10**6), st.just(np.nan))


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(st.lists(st.tuples(_values, _values, _values), max_size=30), st.booleans())
def test_any_table_gives_consistent_answers(values, accumulate):
    table = pd.DataFrame(values, columns=SERIES, dtype=float)
    counts = counts_of(**(table.cumsum() if accumulate else table))
    before = counts.digest()
    for series in SERIES:
        totals, reached = counts.table[series].to_numpy(), 0
        for first, last, count in rows(counts, series):
            assert reached <= first < last
            assert count == totals[last] - totals[first] >= 0
            reached = last
    trusted = trusted_totals(counts)
    kept = [series for series in SERIES if "withdrawn" not in kinds(counts, series)]
    assert trusted.fillna(counts.table)[kept].equals(counts.table[kept])
    assert not (trusted < 0).any(axis=None)
    assert not (trusted["confirmed"] < trusted["deaths"] + trusted["recovered"]).any()
    explained = {finding.series for finding in findings(counts)}
    assert {s for s in SERIES if not trusted[s].equals(counts.table[s])} <= explained
    assert counts.digest() == before


@pytest.fixture(scope="module")
def real(reference_data):
    return {
        "jhu": open_source(reference_data / "jhu"),
        "june": open_source(reference_data / "efimov" / "june.csv"),
    }


@pytest.mark.parametrize(
    ("source", "region", "series", "kind", "first", "size"),
    [
        ("jhu", "France", "confirmed", "revision", "2020-04-04", 17_105),
        ("jhu", "Spain", "deaths", "revision", "2020-05-25", 1_918),
        ("jhu", "France", "confirmed", "backlog", "2020-04-12", 50_740),
        ("jhu", "Turkey", "confirmed", "backlog", "2020-12-10", 823_225),
        ("jhu", "Sweden", "confirmed", "gap", "2020-08-28", None),
        ("jhu", "Sweden", "recovered", "always-zero", "2020-01-22", None),
        ("jhu", "Spain", "recovered", "frozen", "2020-05-19", None),
        ("jhu", "US", "recovered", "reset", "2020-12-14", None),
        ("jhu", "Italy", "recovered", "reset", "2021-08-05", None),
        ("june", "China", "confirmed", "backlog", "2020-02-16", 30_541),
        ("june", "China", "deaths", "backlog", "2020-04-16", 1_290),
        ("june", "Germany", "confirmed", "typo", "2020-05-25", None),
        ("june", "New York", "recovered", "backlog", "2020-05-03", 16_859),
        ("june", "Spain", "recovered", "frozen", "2020-05-19", 14),
    ],
)
def test_known_faults_are_found(real, source, region, series, kind, first, size):
    found = {(f.series, f.kind, str(f.first)): f for f in findings(real[source].get(region))}
    finding = found[series, kind, first]
    assert size in (None, finding.size)
    assert first in finding.text


def test_spanish_weekends_are_three_day_reports(real):
    autumn = real["jhu"].get("Spain").between(date(2020, 9, 4), date(2020, 9, 27))
    spans = [last - first for first, last, _ in rows(autumn)]
    assert spans == [3, 1, 1, 1, 1] * 3


def test_a_clean_real_series_is_left_alone(real):
    assert findings(real["june"].get("Russia")) == []
