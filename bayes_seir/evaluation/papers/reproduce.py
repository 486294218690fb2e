"""All five papers at once."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from bayes_seir.evaluation.papers import continuous, efimov, tomchin
from bayes_seir.evaluation.papers.delay_bias import delay_bias
from bayes_seir.evaluation.papers.ledger import about, ledger
from bayes_seir.evaluation.papers.panels import Chapter
from bayes_seir.evaluation.papers.sources import Library
from bayes_seir.study.examples import MARCH_FRANCE, example
from bayes_seir.study.presets import SIMULATED


@dataclass(frozen=True, eq=False)
class Reproduction:
    """`numbers` is the `ledger`, and `chapters` holds each paper's figures and tables."""

    numbers: pd.DataFrame
    chapters: dict[str, Chapter]
    delay_bias: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def missing(self) -> list[str]:
        """The values of --data that the numbers which were not run need."""
        papers = self.numbers.loc[self.numbers["status"] == "not run", "paper"]
        return list(dict.fromkeys(about()["papers"][paper]["needs"] for paper in papers))


def reproduce(data: Iterable[str] = ()) -> Reproduction:
    """Recompute what the shipped table and `data` allow: files, folders or named downloads."""
    data = list(data)
    library = Library.of(data)
    june = library.authors("efimov-june") or [example(MARCH_FRANCE + SIMULATED)]
    chapters = {
        "march": efimov.chapter("efimov-march", [example(MARCH_FRANCE)]),
        "april": efimov.chapter("efimov-april", library.authors("efimov-april")),
        "june": efimov.chapter("efimov-june", june),
        "tomchin": tomchin.chapter(library),
        "continuous": continuous.chapter(library),
    }
    notes = list(library.notes)
    if data and not any(chapters[paper].values for paper in chapters if paper != "march"):
        notes.append("Nothing in --data has the regions and the days of any of the papers.")
    return Reproduction(ledger(chapters), chapters, delay_bias(), tuple(notes))
