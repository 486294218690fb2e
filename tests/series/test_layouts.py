"""One true series in random mixtures of layouts, read by a user who follows the advice given."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from bayes_seir.errors import InputError
from bayes_seir.series.load import load

PERIODS = 30
SERIES = ["cases", "deaths"]


class Bulletin:
    """Arland's counts as some agency might write them, and what its user knows to be so."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.facts = set()
        self.weekly = self.either(False, False, True)
        self.daily = self.either(False, True)
        first = pd.Timestamp("2020-12-05") + pd.Timedelta(weeks=self.rng.integers(4))
        self.days = pd.date_range(first, periods=PERIODS, freq="7D" if self.weekly else "D")
        self.provinces = self.either([""], ["North", "South"], ["North", "South", "East"])
        self.ages = self.either([""], [""], ["0-19", "20-59", "60+"])
        self.countries = self.either(["Arland"], ["Arland", "Borland"])
        index = pd.MultiIndex.from_product(
            [self.countries, self.provinces, self.ages, self.days],
            names=["country", "province", "age", "day"],
        )
        sizes = np.repeat(self.rng.uniform(10, 60, len(index) // PERIODS), PERIODS)
        cases = self.rng.poisson(sizes) * (self.rng.random(len(index)) < 0.9)
        cases[::PERIODS] += 1
        cases[PERIODS - 1 :: PERIODS] += 1
        self.new = pd.DataFrame({"cases": cases, "deaths": self.rng.binomial(cases, 0.2)}, index)
        self.truth = self.new.loc["Arland"].groupby("day").sum().cumsum()

    def either(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def write(self, path):
        rows = self.new if self.daily else self.new.groupby(level=[0, 1, 2]).cumsum()
        rows = self.parts(rows.reset_index())
        rows = self.series(self.places(self.dates(rows)))
        rows = rows.sample(frac=1, random_state=1) if self.either(False, True) else rows
        rows[self.rng.permutation(rows.columns)].to_csv(path, index=False, sep=self.either(*",;\t"))

    def parts(self, rows):
        for column, names in (("age", self.ages), ("province", self.provinces)):
            total = self.either(None, "TOTAL", "Tous", "", "XX") if len(names) > 1 else None
            if total is not None:
                keys = [key for key in ("country", "province", "age", "day") if key != column]
                sums = rows.groupby(keys, as_index=False)[SERIES].sum().assign(**{column: total})
                rows = pd.concat([rows, sums], ignore_index=True)
        if len(self.ages) > 1:
            self.facts.add("--set duplicates=sum")
        south, late = rows["province"] == "South", rows["day"] > self.days[PERIODS // 2]
        habit = self.either("steady", "renamed", "no zeros")
        if habit == "renamed":
            rows.loc[south & late, "province"] = "Southmark"
        elif habit == "no zeros" and self.daily:
            rows = rows[~south | (rows["cases"] > 0)]
        return rows.drop(columns=[c for c in ("province", "age") if not rows[c].any()])

    def dates(self, rows):
        day = rows.pop("day")
        if self.weekly:
            middle = day - pd.Timedelta(days=3)  # An MMWR week belongs to its Wednesday's year.
            year, week = middle.dt.year, (middle.dt.day_of_year - 1) // 7 + 1
            forms = [
                {"week_ending": day},
                {"week_start": day - pd.Timedelta(days=6)},
                {"MMWR year": year, "MMWR week": week},
                {"epiweek": 100 * year + week},
            ]
        else:
            forms = [
                {"date": day},
                {"Published": day.dt.strftime("%d/%m/%Y")},
                {"year": day.dt.year, "month": day.dt.month, "day": day.dt.day},
                {"Date": day.dt.strftime("%d %B")},
            ]
        self.facts |= {"--column date=Published", "--set year=2020"}
        return rows.assign(**self.either(*forms))

    def places(self, rows):
        if self.either(False, True):
            rows["iso"] = rows["country"].str[:2].str.upper()
        self.region = self.either("Arland", "AR") if "iso" in rows else "Arland"
        province = self.either("state", "county", "Teilgebiet")
        if province == "Teilgebiet" and "province" in rows:
            self.facts.add("--set duplicates=sum")
        country = self.either("Country", "location_name", "Zona")
        return rows.rename(columns={"country": country, "province": province})

    def series(self, rows):
        prefix = self.either("", "new_" if self.daily else "total_")
        rows = rows.rename(columns={name: prefix + name for name in SERIES})
        if self.either(False, False, True):
            keys = [column for column in rows if column.removeprefix(prefix) not in SERIES]
            rows[prefix + "tests"] = 20 * rows[prefix + "cases"]
            return rows.melt(keys, var_name=self.either("indicator", "what"), value_name="value")
        return rows

    def advice_to_follow(self, message):
        """The options that the message offers and that are true of this table."""
        offered = message.replace("year=2021", "year=2020")
        return [fact for fact in self.facts if re.search(re.escape(fact) + r"\b", offered)]


@pytest.mark.parametrize("seed", range(120))
def test_read_back_exactly_or_refused_with_advice_that_does(seed, tmp_path):
    bulletin, path = Bulletin(seed), tmp_path / "bulletin.csv"
    bulletin.write(path)
    options = {"columns": {}}
    while True:
        try:
            counts = load(path, bulletin.region, **options)
            break
        except InputError as refusal:
            advice = bulletin.advice_to_follow(str(refusal))
            assert advice, refusal
        for flag, pair in map(shlex.split, advice):
            (options["columns"] if flag == "--column" else options).update([pair.split("=")])
        bulletin.facts -= set(advice)
    read = counts.table[["confirmed", "deaths"]].dropna(how="all")
    assert list(read.index) == list(bulletin.days)
    np.testing.assert_array_equal(read, bulletin.truth)
