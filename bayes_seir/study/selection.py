"""From what the user asked for to the regions that it means."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.series.options import ReadOptions, column_options
from bayes_seir.series.text import fold
from bayes_seir.study.presets import SIMULATED, load_preset
from bayes_seir.study.settings import Settings, validate, with_dates

if TYPE_CHECKING:
    from bayes_seir.dynamics.equations import Equations
    from bayes_seir.series.counts import Counts
    from bayes_seir.series.source import Source
    from bayes_seir.study.setup import Setup
    from bayes_seir.study.specs import ModelSpec

_FEW_REGIONS = 20
"""A source with more regions than this is never run whole unless `all` is asked for."""

_USUAL_PRESET = "efimov-june"
_OWN_PRESET = ("efimov-april", "efimov-june")


@dataclass(frozen=True)
class Selection:
    """Data, regions and settings. Building one checks the settings and reads nothing yet.

    `data` of None means the shipped examples. `by_region` overrides `settings` for one region.
    `populations` are by folded name, for the regions of which the data give none.
    `grouped` are the models for whose groups the counts are gathered, if those agree.
    """

    data: str | None
    regions: tuple[str, ...]
    preset: str | None
    reading: ReadOptions
    settings: Mapping[str, Any]
    by_region: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    dates: tuple[str, ...] = ()
    populations: Mapping[str, int] = field(default_factory=dict)
    grouped: tuple[Equations, ...] = ()

    @classmethod
    def of(
        cls,
        data: str | None = None,
        regions: Sequence[str] = (),
        preset: str | None = None,
        columns: Mapping[str, str] | None = None,
        settings: Mapping[str, Any] | None = None,
        by_region: Mapping[str, Mapping[str, Any]] | None = None,
        specs: Sequence[ModelSpec] = (),
    ) -> Selection:
        """`settings` may mix keys of `Settings` and of `ReadOptions`, and the dates of `specs`.

        `columns` may name those that any of `specs` reads.
        """
        own = dict(settings or {})
        reading = {key: own.pop(key) for key in ReadOptions.model_fields if key in own}
        dates = tuple(name for spec in specs for name in spec.equations.dates)
        needed = [name for spec in specs for name in (*spec.observes, *spec.equations.written.read)]
        seen = [pair for spec in specs for pair in spec.equations.written.observe.items()]
        known = {*needed, *(column for name, one in seen for column in (name, *one.or_columns))}
        given = validate(ReadOptions, reading, "Reading").observe
        if groups := next(filter(None, (spec.equations.groups for spec in specs)), None):
            needed = reading["grouped"] = [*dict.fromkeys([*needed, *sorted(known)])]
            columns = ({"group": groups.column} if groups.column else {}) | dict(columns or {})
        reading |= column_options(columns or {}, [*given, *needed], known.__contains__)
        options = validate(ReadOptions, reading, "Reading")
        if data is None and options.where:
            raise InputError("--where chooses rows of a table, so it needs --data.")
        preset = data if preset is None and data in _OWN_PRESET else preset
        if preset is not None:
            load_preset(preset)
        _check(with_dates(own, dates), "Settings", dates)
        for region, values in (by_region or {}).items():
            _check(with_dates(own | dict(values), dates), f"Settings for {region}", dates)
        grouped = tuple(spec.equations for spec in specs if spec.equations.groups)
        agree = len({model.groups and model.groups.names for model in grouped}) == 1
        chosen = data, tuple(regions), preset, options, own, dict(by_region or {}), dates
        return cls(*chosen, grouped=grouped * agree)

    @property
    def everything(self) -> bool:
        return any(region.casefold() == "all" for region in self.regions)

    @cached_property
    def names(self) -> list[str]:
        """The regions meant: those named, or else the preset's, or else all of a small source."""
        names = self._chosen()
        named = list(dict.fromkeys([*names, *self.by_region]))
        if self._source.anonymous and len(named) > 1 and not all(n in self._source for n in named):
            raise InputError(
                f"{self._source.label} has no region column, so it cannot be both {named[0]!r} and "
                f"{named[1]!r}. Name one region, or the column with --column region=NAME."
            )
        return names

    @property
    def notes(self) -> list[str]:
        """A sentence, if a preset's list left out some of the data's regions."""
        taken, available = len(self.names), len(self._source.names)
        if self.data is None or self.regions or taken == available:
            return []
        return [
            f"Took {taken} of the {available} regions in {self._source.label}: those that "
            f"{self.preset or _USUAL_PRESET} lists. --region chooses others, or all."
        ]

    def _chosen(self) -> list[str]:
        available = self._source.names
        if self.everything:
            return list(available)
        if self.regions:
            return list(dict.fromkeys(self._spelled(region) for region in self.regions))
        if self.preset is None and len(available) <= _FEW_REGIONS:
            return list(available)
        folded = {name.casefold(): name for name in available}
        listed = map(self._example_name, load_preset(self.preset or _USUAL_PRESET).regions)
        found = [folded[name.casefold()] for name in listed if name.casefold() in folded]
        if not found and len(available) > _FEW_REGIONS:
            raise InputError(
                f"{self._source.label} has {len(available)} regions. Choose with --region, "
                "or take them all with --region all."
            )
        return found or list(available)

    def read(self, name: str) -> Counts:
        from bayes_seir.study.grouping import gathered

        counts = self._source.get(name, self.populations.get(fold(name)))
        return reduce(gathered, self.grouped, counts)

    def with_peers(self, counts: Counts) -> Counts:
        """`Source.with_peers`. The shipped examples have none, as all but one are simulated."""
        return counts if self.data is None else self._source.with_peers(counts)

    def setup(
        self, name: str, spec: ModelSpec | None = None, whole: bool = False, peers: bool = False
    ) -> Setup:
        """One of `names`, prepared for `spec`; by default as the papers' models take it."""
        from bayes_seir.study.setup import prepare

        counts, preset = self.read(name), self.preset_of(name)
        counts = self.with_peers(counts) if peers else counts
        return prepare(counts, preset, self.overrides(name), spec=spec, whole=whole)

    def preset_of(self, name: str) -> str | None:
        """The preset that was asked for, or else a shipped example's own."""
        from bayes_seir.study.examples import example_presets

        return self.preset or (example_presets()[name] if self.data is None else None)

    def overrides(self, name: str) -> dict[str, Any]:
        """The settings that the user gave for one of `names`."""
        own = {self._spelled(region): values for region, values in self.by_region.items()}
        return with_dates({**self.settings, **own.get(name, {})}, self.dates)

    def setups(self) -> list[Setup]:
        return [self.setup(name) for name in self.names]

    def single(self, spec: ModelSpec | None = None) -> Setup:
        """The one region meant; of the shipped examples, the first. A file is taken whole."""
        if len(self.names) > 1 and (self.data is not None or self.regions):
            raise InputError(
                f"This command takes one region. Choose --region from {self._source.listing()}."
            )
        whole = bool(self.data and Path(self.data).is_file())
        return self.setup(self.names[0], spec, whole, peers=bool(spec and spec.reads_peers))

    @cached_property
    def _source(self) -> Source:
        if self.data is None:
            from bayes_seir.study.examples import example_source

            return example_source()
        from bayes_seir.series.load import open_source

        return open_source(self.data, self.reading)

    def _spelled(self, region: str) -> str:
        """The source's own spelling of a region."""
        return self._source.spelled(self._example_name(region))

    def _example_name(self, region: str) -> str:
        return example_name(region, self.preset) if self.data is None else region


def example_name(region: str, preset: str | None = None) -> str:
    """Among the examples a country means its simulated twin, bar the March report's France."""
    real = region.casefold() == "france" and preset in (None, "efimov-march")
    return region if real or region.casefold().endswith(SIMULATED) else region + SIMULATED


def _check(settings: Mapping[str, Any], where: str, dates: Sequence[str]) -> None:
    known = [*Settings.model_fields, *ReadOptions.model_fields, *dates]
    for key in settings:
        if key not in known:
            raise InputError(f"{where}: unknown key {key!r}.{did_you_mean(key, known)}")
    # A delay that is not given may come from a preset, so it cannot be out of order yet.
    validate(Settings, {"tau_r": 0, "tau_p": 365} | dict(settings), where)
