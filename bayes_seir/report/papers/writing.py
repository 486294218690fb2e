"""The files of `bayes-seir reproduce`."""

from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_seir.evaluation.papers.ledger import about
from bayes_seir.evaluation.papers.reproduce import Reproduction
from bayes_seir.report import page
from bayes_seir.report.papers.figures import draw
from bayes_seir.runs.files import remove_figures, write_csv

STATUSES = ("reproduced", "differs", "not run")


def tally(result: Reproduction) -> pd.DataFrame:
    """For each paper, how many of its numbers have each status."""
    # A row with an "if" tries our explanation of a miss. It must not count as a success.
    stated = result.numbers[~result.numbers["quantity"].str.contains(", if ")]
    counts = pd.crosstab(stated["paper"], stated["status"])
    table = counts.reindex(index=list(result.chapters), columns=STATUSES, fill_value=0)
    titles = {key: paper["title"] for key, paper in about()["papers"].items()}
    return table.rename(index=titles).rename_axis(index="paper", columns=None).reset_index()


def write_reproduction(result: Reproduction, directory: Path) -> Path:
    """Write numbers.csv, figures/ and report.html, and return the path of the page."""
    write_csv(directory / "numbers.csv", result.numbers)
    remove_figures(directory)
    papers = []
    for key, chapter in result.chapters.items():
        pictures = [
            page.picture(
                draw(one.panels, one.columns),
                directory,
                f"{key}-{one.name}",
                one.caption,
                svg=False,
            )
            for one in chapter.exhibits
        ]
        rows = result.numbers[result.numbers["paper"] == key]
        reasons = list(dict.fromkeys(rows.loc[rows["status"] == "differs", "reason"]))
        shown = {"rows": [_shown(row, reasons) for row in rows.to_dict("records")]}
        own = {"key": key, "chapter": chapter, "pictures": pictures, "reasons": reasons}
        papers.append(about()["papers"][key] | shown | own)
    return page.write_page(
        directory / "report.html", "papers.html", papers=papers, result=result, tally=tally(result)
    )


def _shown(row: dict[Any, Any], reasons: list[str]) -> dict[Any, Any]:
    difference = page.number(row["difference"], 2)
    if isinstance(row["ours"], date):
        difference += " days"
    footnote = reasons.index(row["reason"]) + 1 if row["status"] == "differs" else None
    return row | {"ours": page.number(row["ours"], 5), "difference": difference, "note": footnote}
