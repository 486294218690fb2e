"""The printed numbers, and whether ours agree with them."""

from __future__ import annotations

import csv
import tomllib
from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from functools import cache
from typing import Any

import pandas as pd

from bayes_seir.evaluation.papers.panels import Chapter
from bayes_seir.shipped import DATA

COLUMNS = ["paper", "region", "quantity", "printed", "ours", "difference", "status", "reason"]
_UNEXPLAINED = "We know of no reason. Are these the counts that the paper used?"


@cache
def about() -> dict[str, Any]:
    """`papers`, each with its title, citation and the data that it `needs`; and `reasons`."""
    return tomllib.loads((DATA / "printed" / "papers.toml").read_text(encoding="utf-8"))


@cache
def printed_rows() -> list[dict[str, str]]:
    with (DATA / "printed" / "numbers.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def printed_value(paper: str, quantity: str) -> float:
    """A printed rate of a paper that has one region."""
    rows = (row for row in printed_rows() if (row["paper"], row["quantity"]) == (paper, quantity))
    return float(next(rows)["printed"])


def ledger(chapters: Mapping[str, Chapter]) -> pd.DataFrame:
    """A row of `COLUMNS` for each printed number; `status` is reproduced, differs or not run.

    `difference` is ours less the printed value, in days for a date. For a statement in words it is
    how far ours lies outside the range that we read into them.
    """
    rows: list[dict[str, Any]] = []
    for row in printed_rows():
        ours = chapters[row["paper"]].values.get((row["region"], row["quantity"]))
        if ours is None:
            needs = about()["papers"][row["paper"]]["needs"]
            rows.append(row | {"status": "not run", "reason": f"Needs --data {needs}."})
            continue
        difference, agrees = compare(row, ours)
        reason = "" if agrees else about()["reasons"].get(row["reason"], _UNEXPLAINED)
        status = "reproduced" if agrees else "differs"
        outcome = {"ours": ours, "difference": difference, "status": status, "reason": reason}
        rows.append(row | outcome)
    table = pd.DataFrame(rows, columns=COLUMNS)
    order = list(about()["papers"])
    return table.sort_values("paper", key=lambda c: c.map(order.index), kind="stable")


def compare(row: Mapping[str, str], ours: float | date) -> tuple[float, bool]:
    """The difference from a row of numbers.csv, and whether it is within the print's precision."""
    if not row["low"]:
        assert not isinstance(ours, date)
        printed = Decimal(row["printed"])
        return ours - float(printed), Decimal(ours).quantize(printed) == printed
    read = (lambda text: date.fromisoformat(text).toordinal()) if isinstance(ours, date) else float
    value = ours.toordinal() if isinstance(ours, date) else ours
    low, high = read(row["low"]), read(row["high"])
    try:
        reference = read(row["printed"])
    except ValueError:
        reference = min(max(value, low), high)
    return value - reference, low <= value <= high
