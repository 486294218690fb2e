"""Tables in which a careless sum, date or label would give a wrong count with no error."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from bayes_seir.errors import InputError
from bayes_seir.series.cleaning.suitability import require_counts
from bayes_seir.series.load import load

DAYS = pd.date_range("2021-03-01", periods=28)
A, B, C, FEW = np.random.default_rng(1).integers([30, 20, 10, 2], [90, 50, 30, 9], (28, 4)).T


def table(header, *blocks, date=DAYS):
    """Each block has a label or a series for each column of `header`."""
    rows = [dict(zip(header.split(","), block, strict=True)) for block in blocks]
    return pd.concat([pd.DataFrame({"date": date} | row) for row in rows], ignore_index=True)


def new(frame, *region, series="confirmed", **options):
    totals = load(frame, *region, **options).table[series].dropna()
    return np.diff(totals, prepend=0).tolist()


def advised(frame, *region, **options):
    """The `where` that a refusal offers."""
    with pytest.raises(InputError) as refusal:
        load(frame, *region, **options)
    where = {}
    for pair in re.findall(r"--where ('[^']*'|[^\s.]+)", str(refusal.value)):
        column, value = shlex.split(pair)[0].split("=")
        where.setdefault(column, []).append(value)
    return where


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize(
    ("parts", "whole"),
    [
        ({"n": A, "m": B, "North": A + B, "s": C, "t": FEW, "South": C + FEW}, A + B + C + FEW),
        ({"n": A, "m": B, "North": A + B, "s": C, "XX": A + B + C}, A + B + C),
        ({"n": A, "m": B, "Subtotal": A + B, "s": C}, A + B + C),
        ({"n": A, "m": B, "Arland": A + B + C * 2 // 5}, A + B + C * 2 // 5),
        ({"n": A, "m": B, "Arland": A + B + C}, 2 * A + 2 * B + C),
        ({"n": A, "TOTAL ARLAND": A + B}, A + B),
        ({"n": A, "Arland": A}, A),
        ({"n": B, "m": FEW, "Arland": 3 * A}, 3 * A + B + FEW),
        ({"n": B, "m": FEW, "National Capital Region": 3 * A}, 3 * A + B + FEW),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_each_person_counts_once(parts, whole, cumulative):
    blocks = [("Arland", name, x.cumsum() if cumulative else x) for name, x in parts.items()]
    assert new(table("country,province,cases", *blocks)) == whole.tolist()


@pytest.mark.parametrize(
    ("groups", "whole"),
    [
        ({"f": A + C, "m": B + FEW, "0-59": A + B, "60+": C + FEW}, A + B + C + FEW),
        ({"upper tier": A, "lower tier": A, "other": B}, A + B),
        ({"per 100,000": 2 * A, "count": A}, A),
        ({"daily": A, "cumulative": A.cumsum()}, A),
    ],
)
def test_groups_that_cannot_be_added_are_refused_with_advice_that_works(groups, whole):
    frame = table("group,new_cases", *groups.items())
    where = advised(frame, duplicates="sum")
    assert new(frame, duplicates="sum", where=where) == whole.tolist()


def test_groups_that_only_sound_like_measures_are_added():
    for names in (("Mobile", "Ash"), ("died", "recovered")):
        frame = table("group,new_cases", *zip(names, (A, B), strict=True))
        assert new(frame, duplicates="sum") == (A + B).tolist()


@pytest.mark.parametrize("lacking", [["North"], ["n", "m"]])
@pytest.mark.parametrize("days", [DAYS[:3], DAYS[-3:]])
def test_a_subtotal_or_its_parts_may_lack_days(lacking, days):
    parts = {"n": A, "m": B, "North": A + B, "s": C}
    frame = table("country,province,cases", *(("A", name, x.cumsum()) for name, x in parts.items()))
    frame = frame[~(frame["province"].isin(lacking) & frame["date"].isin(days))]
    assert new(frame) == (A + B + C).tolist()


def test_open_age_groups_overlap():
    frame = table("age,new_cases", ("<18", A), ("5-17", FEW), ("18+", B))
    with pytest.raises(InputError, match="overlap"):
        load(frame, duplicates="sum")


def test_tests_are_no_dimension():
    ages = [("01", "09", A), ("01", "19", B), ("01", "0", A + B)]
    frame = table("dep,cl_age90,P,T,pop", *((*row, 9 * row[2], 1) for row in ages))
    options = {"columns": {"confirmed": "P"}, "duplicates": "sum"}
    assert new(frame, "01", **options) == (A + B).tolist()


def test_a_code_is_a_place_before_it_is_a_sex():
    frame = table("provincia_iso,sexo,num_casos", ("M", "H", A), ("M", "M", B), ("B", "M", C))
    assert new(frame, "M", duplicates="sum") == (A + B).tolist()


def test_the_sum_of_all_regions():
    frame = table("region,province,cases", ("N", "n", A), ("N", "m", B), ("S", "s", C))
    with pytest.raises(InputError, match="region=none --column province=none --set duplicates=sum"):
        load(frame, "Arland")
    options = {"columns": {"region": "none", "province": "none"}, "duplicates": "sum"}
    assert new(frame, "Arland", **options) == (A + B + C).tolist()
    assert "only a label" in load(frame, "Arland", **options).notes[-1]


@pytest.mark.parametrize("region", ["Southmark", "Southmrak"])
def test_a_column_does_not_lend_its_name_to_another(region):
    frame = table("Total,Northmark,Southmark", (A + B, A, B))
    with pytest.raises(InputError, match="'Southmark'"):
        load(frame, region, columns={"confirmed": "Total"}, counts="daily")
    assert new(frame, "Southmark", columns={"confirmed": "Southmark"}) == B.tolist()


def test_series_in_rows_and_regions_in_columns():
    frame = table("Status,AN,AP", ("Confirmed", A, B), ("Deceased", C, FEW))
    assert (new(frame, "AP"), new(frame, "AP", series="deaths")) == (B.tolist(), FEW.tolist())


def test_series_in_rows_under_a_column_of_cases():
    frame = table("type,cases", ("infected", A), ("deaths", FEW), ("recovered", B))
    assert new(frame, duplicates="sum", series="deaths") == FEW.tolist()
    assert new(frame, columns={"confirmed": "infected"}) == A.tolist()
    assert new(table("name,value", ("cases", A))) == A.tolist()


def test_the_day_of_export_dates_nothing():
    frame = table("Date_of_publication,new_cases", (DAYS, A), date="2021-04-01")
    assert new(frame) == A.tolist()


@pytest.mark.parametrize(
    "columns",
    [
        {"PeriodStartDate": ["2020-12-21", "2020-12-28"]},
        {"period": ["2020-12-21 to 2020-12-27", "2020-12-28 to 2021-01-03"]},
        {"week": [52, 53], "year": [2020, 2021]},
    ],
)
def test_a_week_is_dated_by_its_end(columns):
    frame = pd.DataFrame(columns | {"confirmed": [3, 8]})
    days = load(frame, columns={"date": frame.columns[0]}).table["confirmed"].dropna().index
    assert list(days.strftime("%F")) == ["2020-12-27", "2021-01-03"]


def test_rare_deaths_beside_daily_cases():
    deaths = np.repeat([0, 1, 0], [20, 1, 7])
    frame = table("new_cases,deaths", (A, deaths))
    with pytest.raises(InputError, match="--set counts=daily"):
        load(frame)
    assert new(frame, counts="daily", series="deaths") == deaths.tolist()


def test_the_advice_names_every_total_that_falls():
    with pytest.raises(InputError, match="daily=confirmed,deaths"):
        load(table("Total cases,Total deaths", (A, FEW)))


@pytest.mark.parametrize("title", ["casos diarios", "casi giornalieri", "Fälle täglich"])
def test_daily_in_other_languages(title):
    assert new(table(title, (np.sort(A),))) == sorted(A)


def test_a_rolling_sum_is_not_fitted():
    options = {"columns": {"confirmed": "cases_7_days"}}
    with pytest.raises(InputError, match="sum over several days"):
        require_counts(load(table("cases_7_days", (A,)), **options))
    weeks = pd.date_range("2021-03-07", periods=28, freq="7D")
    require_counts(load(table("cases_7_days", (A,), date=weeks), **options))


def test_case_numbers_are_not_added_up():
    frame = pd.DataFrame({"date": DAYS.repeat(FEW), "case": np.arange(FEW.sum()) + 1})
    with pytest.raises(InputError, match="--set counts=rows"):
        load(frame, duplicates="sum")
    assert new(frame, counts="rows") == FEW.tolist()


def test_rows_with_counts_are_not_counted():
    with pytest.raises(InputError, match="--set duplicates=sum"):
        load(table("sex,cases", ("f", A), ("m", B)), counts="rows")


def test_discarded_cases_are_pointed_out():
    frame = table("status", ("confirmed",), ("discarded",))
    assert "'discarded' in the column 'status'" in " ".join(load(frame, counts="rows").notes)


def test_the_unassigned_need_no_population():
    parts = ("A", "n", 900, A), ("A", "s", 600, B), ("A", "Non attribué", "", FEW)
    assert load(table("country,province,estimated_population,cases", *parts)).population == 1500
