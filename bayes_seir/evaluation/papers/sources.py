"""Which of the given data each paper can be recomputed from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import islice
from pathlib import Path

from bayes_seir.errors import InputError
from bayes_seir.series.counts import Counts
from bayes_seir.series.load import open_source
from bayes_seir.series.options import DOWNLOADS
from bayes_seir.series.source import Source
from bayes_seir.study.presets import load_preset

_TABLES = (".csv", ".tsv", ".xlsx", ".m")
_MOST_FILES = 50
_SPARE_DAYS = timedelta(days=3)
"""The authors' files run this little past the days that their reports use."""


@dataclass(eq=False)
class Library:
    """The sources that were named, or found in a named folder, JHU's first."""

    sources: list[Source] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unnamed: dict[Source, Path] = field(default_factory=dict)
    """The files among `sources` that were only found in a folder."""

    @classmethod
    def of(cls, data: Iterable[str]) -> Library:
        """A file that was named must be readable. In a folder, one that is not is passed over."""
        library = cls()
        for name in data:
            if name in DOWNLOADS or not Path(name).is_dir():
                library.sources.append(open_source(name))
                continue
            found = list(_contents(Path(name), depth=1))
            if len(found) > _MOST_FILES:
                raise InputError(
                    f"{name} has over {_MOST_FILES} tables. Name the files with --data."
                )
            for path in sorted(found, key=Path.is_file):
                try:
                    library.sources.append(source := open_source(path))
                    library.unnamed |= {source: path} if path.is_file() else {}
                except InputError:
                    if path.is_dir():
                        raise
                    library._pass_over(path)
        return library

    def covering(self, region: str, start: date, end: date) -> Counts | None:
        """The first source's counts that span these days."""
        for source in self.sources:
            counts = self._read(source, region)
            if counts and counts.dates[0].date() <= start and end <= counts.dates[-1].date():
                return counts
        return None

    def authors(self, preset: str) -> list[Counts]:
        """The series of a report's regions that begin and end when its authors' do.

        Other counts for the same days give other rates, and so would prove nothing.
        """
        found: list[Counts] = []
        for region, listed in load_preset(preset).regions.items():
            series = (self._read(source, region) for source in self.sources)
            theirs = (c for c in series if c and _runs(c, listed["start"], listed["end"]))
            found += islice(theirs, 1)
        return found

    def _read(self, source: Source, region: str) -> Counts | None:
        try:
            # A file with no region column could be of anywhere.
            return source.get(region) if not source.anonymous and region in source else None
        except InputError:
            if source not in self.unnamed:
                raise
            self._pass_over(self.unnamed[source])
            return None

    def _pass_over(self, path: Path) -> None:
        note = f"{path} does not read as counts. Name it with --data to see why."
        self.notes += [note] * (note not in self.notes)


def _runs(counts: Counts, start: date, end: date) -> bool:
    return counts.dates[0].date() == start and end <= counts.dates[-1].date() <= end + _SPARE_DAYS


def _contents(folder: Path, depth: int) -> Iterator[Path]:
    if any(folder.glob("time_series_covid19_*")):
        yield folder
        return
    for path in sorted(folder.iterdir()):
        if path.is_dir() and depth and not path.name.startswith("."):
            yield from _contents(path, depth - 1)
        elif path.suffix.lower() in _TABLES and path.is_file():
            yield path
