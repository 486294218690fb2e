"""Further columns, and the counts as they stood on each day of publication."""

import pickle
from datetime import date

import numpy as np
import pandas as pd
import pytest

from bayes_seir.errors import InputError
from bayes_seir.series.load import load, open_source

DAYS = pd.date_range("2021-03-01", periods=5)
ISSUES = {"2021-03-04": [5, 9, 11], "2021-03-05": [5, 9, 14, 15], "2021-03-06": [5, 8, 14, 20, 22]}


def snapshots(issues=ISSUES, **labels):
    return pd.concat(
        pd.DataFrame({"as_of": day, "date": DAYS[: len(counts)], "confirmed": counts, **labels})
        for day, counts in issues.items()
    )


def history(counts):
    return {str(day): c.table["confirmed"].tolist() for day, c in counts.vintages.items()}


@pytest.mark.parametrize("only_changes", [False, True])
def test_each_vintage_is_what_was_known(only_changes):
    rows = snapshots()
    rows = rows.drop_duplicates(["date", "confirmed"]) if only_changes else rows
    counts = load(rows.iloc[::-1], "Lyon", population=900)
    assert history(counts) == ISSUES
    assert counts.table["confirmed"].tolist() == ISSUES["2021-03-06"]
    assert "The newest is of 2021-03-06" in counts.notes[-1]
    assert {(c.region, c.population) for c in counts.vintages.values()} == {("Lyon", 900)}
    assert history(pickle.loads(pickle.dumps(counts))) == ISSUES
    assert counts.between(end=date(2021, 3, 2)).vintages is None


def test_changed_rows_of_one_group_leave_the_others():
    rows = pd.concat(
        [snapshots(sex="f"), snapshots({d: [1] * len(c) for d, c in ISSUES.items()}, sex="m")]
    )
    changes = rows.drop_duplicates(["date", "sex", "confirmed"])
    expected = {day: [count + 1 for count in counts] for day, counts in ISSUES.items()}
    assert history(load(changes, duplicates="sum")) == expected


def test_a_snapshot_withdraws_the_rows_that_it_lacks():
    rows = snapshots().reset_index(drop=True).drop(index=9)
    np.testing.assert_array_equal(load(rows).table["confirmed"], [5, 8, np.nan, 20, 22])


def test_a_later_vintage_does_not_decide_how_an_earlier_one_is_read():
    dates = pd.date_range("2021-03-01", periods=12)
    early = pd.DataFrame({"as_of": "2021-03-04", "date": dates[:3], "cases": [5, 9, 11]})
    late = pd.DataFrame(
        {"as_of": "2021-03-13", "date": dates, "cases": [5, 9, 11, 2] * 2 + [9, 1] * 2}
    )
    counts = load(pd.concat([early, late]))
    assert counts.incident == ("confirmed",)
    assert counts.vintages[date(2021, 3, 4)].digest() == load(early).digest()


def test_further_columns_are_as_reported_and_summed_over_parts():
    rows = pd.DataFrame(
        {
            "date": DAYS[[0, 2]].repeat(2),
            "country": "A",
            "state": ["x", "y"] * 2,
            "fips": [1, 2] * 2,
        }
    ).assign(new_cases=[3, 1, 2, 2], beds=[9, 1, 4, 2], remark=[1, 2, 3, "many"])
    counts = load(rows)
    assert list(counts.columns) == ["beds"]
    np.testing.assert_array_equal(counts.columns["beds"], [10, np.nan, 6])
    assert counts.incident == ("confirmed",)
    later = counts.between(start=date(2021, 3, 2))
    assert later.table.equals(counts.table.loc["2021-03-02":])
    with pytest.raises(InputError, match="'many' is not a count"):
        load(rows, observe=["remark"])
    with pytest.raises(InputError, match=r"no column 'icu'.*'beds'"):
        load(rows, observe=["icu"])
    alone = load(rows.rename(columns={"new_cases": "deaths"}), observe=["Beds"])
    assert list(alone.columns) == ["Beds"]


def test_published_outbreaks(reference_data):
    path = reference_data / "outbreaks" / "boarding-school-1978.csv"
    school = load(path, population=763)
    assert school.columns["in_bed"].tolist() == pd.read_csv(path)["in_bed"].tolist()
    assert school.table.isna().all(axis=None)
    path = reference_data / "outbreaks" / "ebola-2014.csv"
    for region, rows in pd.read_csv(path).groupby("region"):
        table = load(path, region).table[["confirmed", "deaths"]].dropna(how="all")
        np.testing.assert_array_equal(table, rows[["confirmed", "deaths"]].dropna(how="all"))


@pytest.mark.slow
def test_the_influenza_vintages(reference_data):
    path = reference_data / "hubs" / "flu-vintages.csv.gz"
    vintages = open_source(path).get("Montana").vintages
    for day, rows in pd.read_csv(path).query("region == 'Montana'").dropna().groupby("as_of"):
        read = vintages[date.fromisoformat(day)].columns["admissions"].dropna()
        assert read.tolist() == rows.sort_values("date")["admissions"].tolist()
