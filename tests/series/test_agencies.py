"""Tables laid out as agencies publish them. `cases.csv` gives the options and the right result."""

import csv
import gzip
import shlex
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from bayes_seir import limits
from bayes_seir.cli.main import app
from bayes_seir.errors import InputError
from bayes_seir.runs.study import Study
from bayes_seir.series.load import load, open_source

TABLES = Path(__file__).parents[1] / "fixtures" / "tables"
CASES = list(csv.DictReader((TABLES / "cases.csv").read_text().splitlines()))
OPTIONS = {case["file"].removesuffix(".csv"): case["options"] for case in CASES}
DAYS = [f"2021-03-{day}" for day in range(13, 21)]
NORTH = np.array([10, 14, 19, 25, 32, 40, 49, 59])
SOUTH = np.array([5, 7, 10, 14, 19, 25, 32, 40])


def data(name, options=None):
    words = shlex.split(OPTIONS[name] if options is None else options)
    return CliRunner().invoke(app, ["data", "--data", str(TABLES / f"{name}.csv"), *words])


def expected(name):
    return (TABLES / f"{name}.expected.csv").read_text()


def long(header, *series):
    """Each series is its labels, then its counts from the first of `DAYS` on; None has no row."""
    rows = [
        [day, *labels, count]
        for *labels, counts in series
        for day, count in zip(DAYS, counts, strict=False)
        if count is not None
    ]
    return pd.DataFrame(rows, columns=["date", *header.split(",")])


def confirmed(frame, *region, **options):
    return load(frame, *region, **options).table["confirmed"].tolist()


@pytest.mark.parametrize("name", [case["file"][:-4] for case in CASES if case["expected"]])
def test_prints_the_right_counts(name):
    result = data(name)
    assert (result.exit_code, result.stdout) == (0, expected(name))


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("province_stops", "'Southtown' was taken to be renamed"),
        ("own_row_stops", "no total on 6 days from 2021-03-15"),
        ("undated_row", "Skipped 1 row(s) with no date"),
        ("undated_row", "They count 5 in all"),
        ("blank_region_code", "line 10"),
        ("weekly_new_named_confirmed", "--set counts=daily"),
        ("prevalence", "added them up"),
        ("prevalence", "`level` in a model file"),
        ("rates_per_100k", "look like rates or averages"),
        ("incomplete_last_days", "The last 3 days look incomplete"),
        ("incomplete_last_days", "--end 2021-04-08"),
        (
            "total_row_province",
            "Of 24 rows, 8 were used (0 of them merged with others) and 16 left",
        ),
        ("daily_province_zero_days_omitted", "Of 13 rows, 13 were used (10 of them merged"),
        ("indicator_value_long", "Of 24 rows, 16 were used (0 of them merged"),
    ],
)
def test_notes(name, said):
    assert said in data(name).stderr


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("same_county_in_two_states", "--region Ash", "'Ash, Northmark', 'Ash, Southmark'"),
        ("line_list_ones", "", "--set counts=rows"),
        (
            "line_list",
            "",
            "--column date=onset_date. If each row is one case, give --set counts=rows",
        ),
        ("mixed_daily_and_totals", "", "--set daily=recovered"),
        ("region_column_unrecognised", "", "differ in the column 'Zona' ('NO', 'SU')"),
        ("region_column_unrecognised", "--where Zona=XX", "It has 'NO', 'SU'"),
        ("region_column_unrecognised", "--where Zone=SU", "Did you mean 'Zona'"),
        ("day_month_no_year", "", "--set year="),
        ("prevalence", "", "--column confirmed=NAME"),
    ],
)
def test_refusals(name, options, said):
    refusal = data(name, options).exception
    assert isinstance(refusal, InputError)
    assert said in str(refusal)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hub_target_variable", "--region AR"),
        ("hub_value", "--region 01 --column confirmed=value"),
        ("hub_value", "--region 1 --column confirmed=value"),
        ("region_column_unrecognised", "--where zona=su"),
        ("region_column_unrecognised", "--region SU --set duplicates=sum"),
        ("all_ages_row", ""),
        (
            "all_ages_row",
            "--where Altersgruppe=60+ --where Altersgruppe=00-59 --set duplicates=sum",
        ),
        ("indicator_value_long", "--column confirmed=Value"),
        ("line_list_ones", "--set counts=rows"),
        ("blank_region_code", "--region AR"),
    ],
)
def test_other_ways_to_the_same_counts(name, options):
    assert data(name, options).stdout == expected(name)


@pytest.mark.parametrize(
    ("name", "people"),
    [("county_population_confirmed", 920_000), ("district_population", 1_500_000)],
)
def test_added_rows_have_their_populations_added(name, people):
    assert load(TABLES / f"{name}.csv", "Northmark", duplicates="sum").population == people


def test_populations_that_must_not_be_added():
    renamed = long(
        "country,state,population,confirmed",
        ("A", "North", 900, NORTH),
        ("A", "Southtown", 600, SOUTH[:3]),
        ("A", "South", 600, [None] * 3 + [*SOUTH[3:]]),
    )
    assert load(renamed).population == 1500
    repeated = long("sex,population,confirmed", ("f", 900, NORTH), ("m", 900, SOUTH))
    assert load(repeated, duplicates="sum").population == 900


@pytest.mark.parametrize(
    ("parts", "whole"),
    [
        ([("x", NORTH), ("y", SOUTH[:4])], NORTH + np.minimum(SOUTH, 14)),
        ([("x", NORTH), ("y", [*SOUTH[:4], *[""] * 4])], NORTH + np.minimum(SOUTH, 14)),
        ([("x", NORTH), ("y", SOUTH[:5]), ("z", [None] * 3 + [*SOUTH[3:]])], NORTH + SOUTH),
        ([("x", NORTH + np.append([0] * 6, SOUTH[6:])), ("y", SOUTH[:6])], NORTH + SOUTH),
        (
            [("x", NORTH), ("y", [1, None, None, 4, None, 6])],
            NORTH + np.repeat([1, 4, 6], [3, 2, 3]),
        ),
        ([("x", NORTH), ("y", SOUTH), ("Arland", NORTH + SOUTH)], NORTH + SOUTH),
        ([("x", NORTH), ("y", SOUTH), ("", [1] * 8)], NORTH + SOUTH + 1),
        ([("x", NORTH), ("", [1] * 8), ("Insgesamt", NORTH + 1)], NORTH + 1),
        ([("x", NORTH), ("All Saints", SOUTH)], NORTH + SOUTH),
        ([("x", NORTH), ("y", SOUTH), ("Total for A", NORTH + SOUTH + 1)], NORTH + SOUTH + 1),
    ],
    ids=lambda value: "+".join(name for name, _ in value) if isinstance(value, list) else "",
)
def test_provinces_make_the_whole(parts, whole):
    frame = long("country,state,confirmed", *(("A", *part) for part in parts))
    assert confirmed(frame) == whole.tolist()


@pytest.mark.parametrize("seed", range(10))
def test_sparse_groups_of_single_cases_are_all_counted(seed):
    rng = np.random.default_rng(seed)
    days = pd.date_range("2021-03-01", periods=40)
    frame = pd.DataFrame({"date": rng.choice(days, 120), "new_cases": 1})
    frame["age"] = rng.choice(["", "child", "adult", "old"], 120, p=[0.55, 0.15, 0.15, 0.15])
    truth = frame.groupby("date").size().asfreq("D", fill_value=0).cumsum()
    assert confirmed(frame, duplicates="sum") == truth.tolist()
    assert confirmed(frame, counts="rows") == truth.tolist()


def test_a_stray_spelling_is_the_same_place():
    frame = long("region,confirmed", ("Réunion", NORTH), ("Pará", SOUTH), ("Para", NORTH))
    frame.loc[0, "region"] = "Reunion."
    assert open_source(frame).names == ["Réunion", "Pará", "Para"]
    assert confirmed(frame, "reunion") == NORTH.tolist()


def test_a_mistyped_region_is_not_a_label():
    frame = long("zone,confirmed", ("Northmark", NORTH), ("Southmark", SOUTH))
    with pytest.raises(InputError, match="Did you mean 'Southmark'"):
        load(frame, "Southmrak", duplicates="sum")
    assert confirmed(frame, "Arland", duplicates="sum") == (NORTH + SOUTH).tolist()


def test_overlapping_ages_are_not_added():
    frame = long("age,confirmed", ("0-59", NORTH), ("20-29", SOUTH), ("60+", SOUTH * 3))
    with pytest.raises(InputError, match="overlap"):
        load(frame, duplicates="sum")


def test_two_ways_of_dividing_the_same_people_are_not_added():
    groups = (
        ("Age", "young", NORTH),
        ("Age", "old", SOUTH),
        ("Sex", "f", SOUTH),
        ("Sex", "m", NORTH),
    )
    frame = long("by,group,confirmed", *groups)
    with pytest.raises(InputError, match="--where by=Age"):
        load(frame, duplicates="sum")
    assert confirmed(frame, duplicates="sum", where={"by": "Age"}) == (NORTH + SOUTH).tolist()


def test_a_column_for_each_region():
    assert open_source(TABLES / "column_per_region.csv").names == ["Northmark", "Southmark"]
    plain = pd.DataFrame({"date": DAYS, "cases": NORTH + SOUTH, "New York": SOUTH})
    assert confirmed(plain, "new york") == SOUTH.tolist()
    beside = pd.DataFrame({"date": DAYS, "CASE_COUNT": NORTH + SOUTH, "BX_CASE_COUNT": SOUTH})
    assert confirmed(beside, "BX") == SOUTH.tolist()
    assert confirmed(beside, "City") == (NORTH + SOUTH).tolist()


@pytest.mark.parametrize(
    ("columns", "options", "dates"),
    [
        ({"year": [2020, 2021], "week": [53, 1]}, {}, ["2021-01-03", "2021-01-10"]),
        ({"year": [2014, 2015], "week": [53, 1]}, {"weeks": "mmwr"}, ["2015-01-03", "2015-01-10"]),
        ({"epiweek": [202152, 202201]}, {}, ["2022-01-01", "2022-01-08"]),
        ({"date": ["2021-10", "2021-11"]}, {"weeks": "iso"}, ["2021-03-14", "2021-03-21"]),
        ({"week": [52, 1]}, {"year": 2021}, ["2022-01-02", "2022-01-09"]),
        ({"date": ["31 Dec", "1 Jan"]}, {"year": 2020}, ["2020-12-31", "2021-01-01"]),
        ({"date": ["28.02.", "01.03."]}, {"year": 2021}, ["2021-02-28", "2021-03-01"]),
        ({"Jahr": 2021, "Monat": ["März", "Mai"], "Tag": 3}, {}, ["2021-03-03", "2021-05-03"]),
        ({"day": [0, 2]}, {"first_day": "1978-01-22"}, ["1978-01-22", "1978-01-24"]),
        ({"day": [1, 2]}, {}, ["2001-01-01", "2001-01-02"]),
        ({"week": [1, 2]}, {"first_day": "2021-03-01"}, ["2021-03-07", "2021-03-14"]),
        ({"week": ["2021-03-01", "2021-03-08"]}, {"weeks": "start"}, ["2021-03-07", "2021-03-14"]),
    ],
)
def test_calendars(columns, options, dates):
    table = load(pd.DataFrame(columns | {"confirmed": [3, 8]}), **options).table["confirmed"]
    assert table.dropna().to_dict() == dict(zip(pd.to_datetime(dates), [3, 8], strict=True))


def test_a_date_in_three_columns_is_judged_whole():
    frame = pd.DataFrame({"year": [2021, None, 2021], "month": 2, "day": [1, 2, 3], "cases": 5})
    assert "1 row(s) with no date" in " ".join(load(frame).notes)
    with pytest.raises(InputError, match="'2021 2 30' is not a date"):
        load(frame.replace(3, 30))


def test_a_month_is_not_taken_for_a_week():
    with pytest.raises(InputError, match="a week or a month"):
        load(pd.DataFrame({"date": ["2021-10", "2021-11"], "confirmed": [3, 8]}))


def test_a_day_that_a_line_list_lacks_has_no_cases():
    frame = pd.DataFrame({"date": [DAYS[0], DAYS[0], None, DAYS[2]], "sex": "f", "age": 30})
    assert confirmed(frame, counts="rows") == [2, 2, 3]


def test_archives(tmp_path, monkeypatch):
    content = (TABLES / "epinow2_names.csv").read_bytes() + b"\n" * 5000
    (tmp_path / "Lyon.csv.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "Lyon.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/cases.csv", content)
        archive.writestr("README.txt", "Cases by day")
    for name in ("Lyon.csv.gz", "Lyon.zip"):
        counts = load(tmp_path / name, counts="daily")
        assert (counts.region, counts.table["confirmed"].iloc[-1]) == ("Lyon", 33)
        (tmp_path / "cut").write_bytes((tmp_path / name).read_bytes()[:60])
        with pytest.raises(InputError, match="damaged"):
            load(tmp_path / "cut")
        with monkeypatch.context() as patch, pytest.raises(InputError, match="unpacked"):
            patch.setattr(limits, "MAX_FILE_BYTES", 1000)
            load(tmp_path / name)
    with zipfile.ZipFile(tmp_path / "Lyon.zip", "a") as archive:
        archive.writestr("other.csv", "date,confirmed\n2021-03-13,7\n")
    with pytest.raises(InputError, match="--set sheet="):
        load(tmp_path / "Lyon.zip")
    assert confirmed(tmp_path / "Lyon.zip", sheet="other") == [7]


def test_a_study_file_chooses_rows(tmp_path):
    path = (TABLES / "region_column_unrecognised.csv").as_posix()
    (tmp_path / "study.toml").write_text(f'data = "{path}"\n[where]\nZona = "SU"\n')
    for flags, counts in (({}, SOUTH), ({"settings": {"where": {"Zona": ["NO"]}}}, NORTH)):
        selection = Study.load(tmp_path / "study.toml", flags).selection()
        assert selection.read(selection.names[0]).table["confirmed"].tolist() == counts.tolist()


def test_a_file_named_after_one_of_its_regions_is_not_taken_for_that_region():
    with pytest.raises(InputError, match="two different rows"):
        load(TABLES / "northmark.csv")
    assert confirmed(TABLES / "northmark.csv", "northmark")[-1] == 106


@pytest.mark.parametrize("corner", ["Fecha", "", "Zona"])
def test_the_first_column_of_a_wide_table_names_series_or_else_regions(corner):
    def wide(*names):
        return pd.DataFrame([[names[0], *NORTH], [names[1], *SOUTH]], columns=[corner, *DAYS])

    table = load(wide("Cases", "Deaths")).table
    assert table[["confirmed", "deaths"]].T.to_numpy().tolist() == [[*NORTH], [*SOUTH]]
    assert confirmed(wide("North", "South"), "South") == [*SOUTH]


@pytest.mark.parametrize(
    "new",
    [
        1000 + np.round(900 * np.sin(np.arange(60) / 32)),
        np.random.default_rng(0).poisson(20_000, 60),
    ],
)
def test_new_counts_that_only_ever_fall_a_little_are_not_totals(new):
    frame = pd.DataFrame({"date": pd.date_range("2021-03-01", periods=60), "cases": new})
    assert confirmed(frame) == new.cumsum().tolist()


def test_a_column_of_deaths_with_only_0_and_1_is_no_flag_beside_cases():
    frame = pd.DataFrame({"date": DAYS, "cases": NORTH, "fatalities": [0] * 6 + [1] * 2})
    assert load(frame).table["deaths"].iloc[-1] == 1


def test_a_vintage_too_short_to_judge_is_read_as_the_newest_is():
    path = TABLES.parent / "faults" / "short_first_vintage.csv"
    vintages = load(path, columns={"confirmed": "observation"}).vintages
    assert {counts.incident for counts in vintages.values()} == {("confirmed",)}


def test_a_hubs_parquet_file_is_read():
    options = ["--region", "01", "--column", "confirmed=observation"]
    path = str(TABLES / "hub_time_series.parquet")
    result = CliRunner().invoke(app, ["data", "--data", path, *options])
    assert (result.exit_code, result.stdout) == (0, expected("hub_time_series"))
