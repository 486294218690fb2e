"""`bayes-seir data`: the counts as they were read, and what is wrong with them."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

import typer

from bayes_seir.cli import options
from bayes_seir.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from bayes_seir.series.counts import Counts
    from bayes_seir.study.selection import Selection


def data(source: options.Source, seed: options.UnusedSeed = None) -> None:
    """Print the counts as they were read, as CSV, with notes on their quality."""
    from bayes_seir.study.selection import Selection

    selection = Selection.of(
        source.data, source.region or [], source.preset, source.columns, source.settings
    )
    from bayes_seir.runs.files import csv_text

    options.note(selection.notes)
    several = len(selection.names) > 1
    header, failed = True, 0
    for name in selection.names:
        try:
            counts = _in_window(selection, name)
        except InputError as error:
            if not several:
                raise
            print(f"error: {name}: {error}", file=sys.stderr)
            failed += 1
            continue
        table = _printable(counts)
        text = csv_text(table.assign(region=counts.region) if several else table)
        # As bytes, so that the CSV is UTF-8 whatever the terminal's encoding.
        typer.echo((text if header else text.partition("\n")[2]).encode(), nl=False)
        header = False
        options.note(f"{counts.region}: {line}" for line in _remarks(counts))
    if failed:
        raise typer.Exit(2 if header else 1)


def _in_window(selection: Selection, name: str) -> Counts:
    from bayes_seir.series.cleaning.suitability import require_series
    from bayes_seir.study.settings import Settings

    whole = selection.read(name)
    require_series(whole)
    given = selection.overrides(name)
    window = Settings(start=given.get("start"), end=given.get("end"))
    counts = whole.between(window.start, window.end)
    if not len(counts):
        raise InputError(
            f"{whole.region} has counts from {whole.dates[0]:%Y-%m-%d} to "
            f"{whole.dates[-1]:%Y-%m-%d}, and none between --start and --end."
        )
    return counts


def _printable(counts: Counts) -> pd.DataFrame:
    table = counts.table.map(lambda value: f"{value:.15g}" if value == value else "")
    table.insert(0, "date", counts.dates.strftime("%Y-%m-%d"))
    return table


def _remarks(counts: Counts) -> list[str]:
    from bayes_seir.series.cleaning.quality import findings
    from bayes_seir.series.cleaning.suitability import incomplete_end, require_counts

    tally = [str(counts.rows)] if counts.rows else []
    remarks = [*tally, *counts.notes, *map(str, findings(counts)), *incomplete_end(counts)]
    try:
        require_counts(counts)
    except InputError as refusal:
        remarks.append(
            f"A fit will refuse these: {str(refusal).removeprefix(f'{counts.region}: ')}"
        )
    if counts.simulated:
        remarks.insert(0, options.SIMULATED_NOTE)
    if counts.population is None:
        remarks.append(
            "The source gives no population. A fit needs a preset or --set population=N."
        )
    return remarks
