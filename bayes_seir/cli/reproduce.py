"""`bayes-seir reproduce`: the five papers' printed numbers beside ours."""

from pathlib import Path
from typing import Annotated

import typer

from bayes_seir.cli import options
from bayes_seir.runs.files import claimed


def reproduce(
    data: Annotated[
        list[str] | None,
        typer.Option(
            help="A file, a folder of them, a JHU folder, or a download: jhu, efimov-april, "
            "efimov-june. Repeatable. Default: only the shipped data."
        ),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the report.")] = Path(
        "reproduction"
    ),
) -> None:
    """Recompute the papers' numbers, redraw their figures, and write a report."""
    with claimed(out, "reproduce"):
        from bayes_seir.evaluation.papers import reproduce as papers
        from bayes_seir.report.papers.writing import tally, write_reproduction

        result = papers.reproduce(data or ())
        page = write_reproduction(result, out)
    ran = result.numbers[result.numbers["status"] != "not run"].drop(columns="reason")
    figures = {
        "ours": lambda x: f"{x:.5g}" if isinstance(x, float) else str(x),
        "difference": "{:.2g}".format,
    }
    print(ran.to_string(index=False, formatters=figures), end="\n\n")
    print(tally(result).to_string(index=False), end="\n\n")
    print(f"Reasons and figures: {page}")
    options.note(result.notes)
    if result.missing:
        needs = " ".join(f"--data {name}" for name in result.missing)
        options.note([f"The rest needs {needs}, which download, or the paths of your own copies."])
