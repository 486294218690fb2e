"""Which forecasts a run will make, and exactly what each of them is given."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property
from typing import Any

from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.evaluation.forecasting.origin import (
    as_known,
    as_of,
    last_reported,
    setup_at,
    vintages_digest,
)
from bayes_seir.evaluation.forecasting.weekly import WEEK
from bayes_seir.limits import MIN_TRAINING_DAYS
from bayes_seir.runs.keys import fit_key, pooled_keys
from bayes_seir.runs.store import Entry
from bayes_seir.runs.study import ForecastStudy
from bayes_seir.series.counts import Counts
from bayes_seir.series.hubverse import ORACLE, is_hub, target_file
from bayes_seir.series.options import ReadOptions
from bayes_seir.study.defaults import DATA_STOP
from bayes_seir.study.forecasters import Forecaster, spec_of, takes_train
from bayes_seir.study.pooling import PooledSpec
from bayes_seir.study.selection import Selection
from bayes_seir.study.settings import Settings
from bayes_seir.study.setup import Setup

_DEFAULT_WEEKS_BACK = (8, 6, 4)


@dataclass
class ForecastPlan:
    """Each forecast's key, or the reason to skip it.

    It holds no counts, which are prepared again when their turn comes, so that memory stays flat.
    """

    study: ForecastStudy
    say: Callable[[str], None]
    populations: Mapping[str, int] = field(default_factory=dict)
    keys: dict[Entry, str] = field(default_factory=dict)
    reasons: dict[Entry, str] = field(default_factory=dict)
    notes: dict[Entry, list[str]] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    companies: dict[tuple[Any, ...], list[Entry]] = field(default_factory=dict)
    """The pooled forecasts of each model, origin and vintage: only those may share a fit."""

    def __post_init__(self) -> None:
        self.models = {model.name: model for model in self.study.forecasters(self.say)}
        for spec in filter(None, map(spec_of, self.models.values())):
            kinds = {seen.distribution: name for name, seen in spec.equations.observe.items()}
            if self.study.calibrates and "lognormal" in kinds:
                raise InputError(
                    f"Calibration works in whole counts, and {kinds['lognormal']} of {spec.name} "
                    "is lognormal. Use this model's forecasts as they are issued."
                )
        self.selection = replace(
            self.study.selection(self.study.specs()), populations=self.populations
        )
        for line in self.selection.notes:
            self.say(line)
        for region in self.selection.names:
            self._add(region)
        for company in self.companies.values():
            self.keys |= pooled_keys({entry: self.keys[entry] for entry in company})
            if len(company) == 1:
                del self.keys[entry := company[0]]
                self.reasons[entry] = (
                    f"{entry.region}: no other region has counts of the same vintage for the "
                    f"origin {entry.origin}, so there is nothing to pool."
                )
        if not self.keys:
            raise InputError(next(iter(self.reasons.values())))

    @property
    def entries(self) -> list[Entry]:
        """By region, model and origin."""
        regions, models = (
            {name: place for place, name in enumerate(names)}
            for names in (self.selection.names, self.models)
        )
        return sorted(
            [*self.keys, *self.reasons],
            key=lambda entry: (regions[entry.region], models[entry.model], str(entry.origin)),
        )

    def setups(self, entries: list[Entry]) -> Iterator[tuple[Entry, Setup | InputError]]:
        """Neighbours with the same region and origin share the work of preparing."""
        counts: Counts | None = None
        made: dict[tuple[Any, ...], Setup | InputError] = {}
        last = None
        for entry in entries:
            assert entry.origin is not None
            if counts is None or last is None or entry.region != last.region:
                counts = self.selection.read(entry.region)
            if last is None or (entry.region, entry.origin) != (last.region, last.origin):
                made = {}
            last, model = entry, self.models[entry.model]
            needs = self._needs(model)
            if needs not in made:
                try:
                    made[needs] = self._setup(entry.region, counts, entry.origin, model)
                except InputError as error:
                    made[needs] = error
            yield entry, made[needs]

    def known(self, counts: Counts, origin: date) -> Counts:
        """The vintage of a region's counts that a forecast from `origin` starts from."""
        return as_known(counts, origin) if self.study.command == "backtest" else counts

    def truth(self, region: str) -> Counts:
        return self._truth.read(region).between(end=self._settings(region).end)

    @cached_property
    def _truth(self) -> Selection:
        if (file := self.study.truth) is None:
            return self.selection
        reading = self.selection.reading
        if is_hub(file) and self.study.data != str(file):
            reading = ReadOptions(
                where={"target": (self.study.target,)} if self.study.target else {}
            )
        if is_hub(file) and target_file(file, ORACLE):
            reading = reading.model_copy(update={"sheet": ORACLE})
        return replace(self.selection, data=str(file), reading=reading)

    def _add(self, region: str) -> None:
        try:
            counts = self.selection.read(region)
            if self.study.truth is not None:
                self.truth(region)
        except InputError as error:
            self.reasons |= {Entry(region, name, None): self._reason(error) for name in self.models}
            return
        for line in counts.notes:
            self.say(f"{region}: {line}")
        self.digests[region] = counts.digest()
        origins = self.study.origins or self._default_origins(region, counts)
        entries = [Entry(region, name, origin) for origin in origins for name in self.models]
        said = set()
        for entry, setup in self.setups(entries):
            if isinstance(setup, InputError):
                self.reasons[entry] = self._reason(setup)
                continue
            model, earlier = self.models[entry.model], vintages_digest(setup.counts)
            self.keys[entry] = fit_key(
                setup, spec_of(model), self.study.seed, *entry, earlier, self.study.weeks
            )
            if isinstance(model, PooledSpec):
                known = entry.model, entry.origin, as_of(setup.counts)
                self.companies.setdefault(known, []).append(entry)
            notes = [line for line in setup.counts.notes if line not in counts.notes]
            # Drifting rates come with their own window and α, so notes on those would mislead.
            notes += [n for n in setup.notes if takes_train(model) or n.startswith(DATA_STOP)]
            self.notes[entry] = notes + self._late_vintage(setup, entry.origin)
            for line in (f"{region}, {entry.origin}: {note}" for note in self.notes[entry]):
                if line not in said:
                    said.add(line)
                    self.say(line)

    def _late_vintage(self, setup: Setup, origin: date | None) -> list[str]:
        published = as_of(setup.counts)
        late = (published - origin).days if published and origin else 0
        if self.study.command != "backtest" or late < 2 * WEEK:
            return []
        return [
            f"The first vintage that reaches this origin is of {published}, {late} days later. It "
            "may hold revisions that no forecaster had, which flatters the scores."
        ]

    def _needs(self, model: Forecaster) -> tuple[int | None, bool, str | None]:
        """A model's `train`, whether it pools regions, and its name if it has its own columns."""
        spec = spec_of(model)
        pools = spec is not None and spec.reads_peers
        own = spec.name if spec and (spec.equations.observe or spec.equations.inputs) else None
        return self.study.train if takes_train(model) else None, pools, own

    def _setup(self, region: str, counts: Counts, origin: date, model: Forecaster) -> Setup:
        known, (train, pools, _) = self.known(counts, origin), self._needs(model)
        if pools:
            known = self.selection.with_peers(known)
        given = self.selection.overrides(region)
        backtest = self.study.command == "backtest"
        return setup_at(known, origin, self.study.preset, given, train, spec_of(model), backtest)

    def _settings(self, region: str) -> Settings:
        given = {"holdout": 0, **self.selection.overrides(region)}
        return Settings(**{key: given[key] for key in ("end", "holdout") if key in given})

    def _default_origins(self, region: str, counts: Counts) -> list[date]:
        """The end; for a backtest, three origins two weeks apart whose weeks are all known."""
        settings = self._settings(region)
        first, last = (
            counts.dates[0].date(),
            last_reported(counts, map(spec_of, self.models.values())),
        )
        if self.study.command == "forecast":
            return [(settings.end or last) - timedelta(settings.holdout)]
        if settings.end and settings.end > last:
            self.say(f"{region}: {DATA_STOP} {last}, before the end of {settings.end}.")
        last = min(last, settings.end or last)
        origins = [last - timedelta(weeks=weeks) for weeks in _DEFAULT_WEEKS_BACK]
        enough = [origin for origin in origins if (origin - first).days >= MIN_TRAINING_DAYS]
        return enough or [last - timedelta(WEEK)]

    def _reason(self, error: InputError) -> str:
        """A region that was asked for by name must have settings that make sense."""
        if not (self.selection.everything or isinstance(error, UnusableRegion)):
            raise error
        return str(error)
