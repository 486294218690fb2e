"""Whether counts are fit for the models of cases, deaths and recoveries."""

from __future__ import annotations

from bayes_seir.errors import InputError
from bayes_seir.series.counts import Counts
from bayes_seir.series.text import listing


def require_series(counts: Counts) -> None:
    """Refuse a table that has only further columns, which a model file alone can observe."""
    if counts.columns is not None and counts.table.isna().all(axis=None):
        raise InputError(
            f"{counts.source} has no confirmed column that can be recognised among "
            f"{listing(counts.columns)}. Name it with --column confirmed=NAME, or observe it in "
            "a model file."
        )
