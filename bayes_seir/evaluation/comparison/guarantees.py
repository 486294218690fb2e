"""The bounds of a comparison: around the posterior, or on ±δ around a point estimate."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.analysis import smallest_delta, width_shares
from bayes_seir.bounds.box import Box, delta_box
from bayes_seir.bounds.boxes.estimates import Fitted
from bayes_seir.bounds.boxes.intervals import from_day
from bayes_seir.bounds.draws import from_restart, restarted_box
from bayes_seir.bounds.enclose import Enclosure, Method, enclose, enclose_reports, enclose_rises
from bayes_seir.bounds.inner import Hull, inner_hull, slack
from bayes_seir.bounds.proof.certificate import describe
from bayes_seir.bounds.proof.quantities import reports_of
from bayes_seir.classical.least_squares import KINDS, Identification, identify
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.envelopes import (
    LEVEL,
    Envelope,
    Quantity,
    by_day,
    quantities_of,
)
from bayes_seir.evaluation.comparison.new_counts import NEW, week_ends
from bayes_seir.study.forecasters import OWN_BOX
from bayes_seir.study.setup import Setup


@dataclass(frozen=True, eq=False)
class Guarantees:
    """One box, enclosed up to the last day of data.

    Attributes:
        methods: The method for each envelope's name.
        middles: The courses whose median is each envelope's middle.
        late: The day of `setup` that is day 0 of the box.
        centre: The estimate, if the box is ±δ around one.
    """

    setup: Setup
    box: Box
    methods: Mapping[str, Method]
    mapping: ReportMapping | None
    middles: Courses
    late: int = 0
    centre: Identification | Fitted | None = None

    @property
    def days(self) -> int:
        return len(self.setup.counts) - 1 - self.late - self.box.first_day

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """By the name that the bounds have for each: from a restart on, or else those held out."""
        equations = self.box.system.equations
        first = self.late + self.box.first_day if equations.restarts else self.setup.origin + 1
        every = quantities_of(self.setup, equations)
        return {reports_of(equations, each.series): each.since(first) for each in every}

    @cached_property
    def enclosures(self) -> dict[str, Enclosure]:
        return {
            name: enclose(self.box, self.days, method, self.mapping, self.quantities)
            for name, method in self.methods.items()
        }

    @cached_property
    def envelopes(self) -> list[Envelope]:
        """Days past the end of a guarantee stay empty."""
        envelopes = []
        for name, enclosure in self.enclosures.items():
            for key, own in self.quantities.items():
                first, last = own.first - self.late, own.last - self.late
                if (last - first > 1).any():
                    lower, upper = enclose_reports(self.box, {own.series: (first, last)})[
                        own.series
                    ]
                else:
                    sides = np.array([enclosure.lower[key], enclosure.upper[key]])
                    lower, upper = by_day(sides, enclosure.days, last)
                middle = np.median(own.expected(self.middles, self.late), axis=0)
                curves = np.array([lower, np.where(np.isnan(lower), np.nan, middle), upper])
                envelopes += [Envelope(name, own.name, own.last, curves)] * bool(len(last))
        return envelopes

    @cached_property
    def weeks(self) -> dict[str, Floats]:
        """By envelope, bounds (2, `NEW`, held-out weeks) on the new counts of totals."""
        edges = week_ends(self.setup)
        edges = edges[edges >= self.setup.origin]
        return {
            name: enclose_rises(self.box, method, self.mapping, NEW, edges)
            for name, method in self.methods.items()
        }

    @cached_property
    def details(self) -> dict[str, dict[str, Any]]:
        """By envelope: the certificate, and the last day's slack and sources of width.

        The width of a tube is owed to no single interval, so it has no such sources.
        """
        wanted = self.box, self.days, self.mapping, list(self.quantities)
        hull = self._among_draws() if self.box.tube else inner_hull(*wanted, checkpoints=1)
        shares = {} if self.box.tube else width_shares(*wanted).to_dict()
        names = {key: own.name for key, own in self.quantities.items()}
        return {
            name: {
                "certificate": enclosure.certificate,
                "in_words": describe(enclosure.certificate),
                "slack": {names[key]: ratio[-1] for key, ratio in slack(enclosure, hull).items()},
                "width_shares": {names[key]: own for key, own in shares.items()},
            }
            for name, enclosure in self.enclosures.items()
        }

    def _among_draws(self) -> Hull:
        """A search of the intervals would leave a tube, so its slack is against the draws in it."""
        courses, done = self.middles, self.box.first_day - self.middles.first_day
        inside = self.box.contains(
            from_restart(courses, self.box.first_day), courses.states[:, done]
        )
        paths = {n: courses.noise_free(x.series)[inside, done:] for n, x in self.quantities.items()}
        return Hull(*({n: end(x, axis=0) for n, x in paths.items()} for end in (np.min, np.max)))

    @cached_property
    def delta_for_data(self) -> dict[str, float | None]:
        """For the quantities whose held-out reports are each of one day."""
        days, deltas = np.arange(self.setup.origin + 1, len(self.setup.counts)), {}
        for key, own in self.quantities.items():
            curve = by_day(own.observed, own.last, days)
            if (own.last - own.first == 1).all() and not np.isnan(curve).all():
                with suppress(InputError):
                    deltas[own.name] = self.delta_to_hold(key, curve, curve)
        return deltas

    def delta_to_hold(self, quantity: str, lower: Floats, upper: Floats) -> float | None:
        """The smallest δ whose tight bounds hold these curves over the held-out days."""
        assert self.centre is not None
        return smallest_delta(
            self.setup,
            self.centre,
            {quantity: np.asarray(lower)},
            {quantity: np.asarray(upper)},
            first_day=self.setup.origin + 1,
            mapping=self.mapping,
        )


def posterior_bounds(setup: Setup, courses: Courses, late: int) -> Guarantees:
    """From the last fitted day."""
    day = courses.first_day if courses.mapping else setup.origin - late
    box = restarted_box(courses, day, LEVEL)
    return Guarantees(setup, box, {"posterior-box": "tight"}, courses.mapping, courses, late)


def delta_bounds(
    setup: Setup, centre: Identification | Fitted, methods: Mapping[str, Method] | None = None
) -> Guarantees:
    """From the end of the training days. Their middle is the course of the estimate itself."""
    box, system = delta_box(setup, centre, "end"), centre.system
    # Delays and totals reach back before the box, unless the totals are part of the state.
    first, state = (box.first_day, -1) if system.equations.restarts else (0, 0)
    days, initial = len(setup.counts) - 1 - first, centre.states.to_numpy()[[state]]
    values = {
        n: x[None] if np.ndim(x) else x for n, x in from_day(centre.parameters, first).items()
    }
    columns = system.simulate(values, initial, days, first, None, system.equations.counted)
    nominal = Courses(system, first, values, columns, centre.mapping)
    return Guarantees(setup, box, methods or {OWN_BOX: "tight"}, centre.mapping, nominal, 0, centre)


def paper_bounds(setup: Setup, kind: str) -> Guarantees:
    """The papers' bounds that a model of this `kind` is set against.

    They are those of its own equations if least squares can identify them, and else those of the
    region's paper. Raises `InputError` if that cannot be done either.
    """
    region = _Region((setup.region, setup.counts.digest(), setup.settings.model_dump_json()), setup)
    if kind in KINDS:
        with suppress(InputError):
            return _least_squares(region, kind)
    return _least_squares(region, setup.settings.equations)


@dataclass(frozen=True)
class _Region:
    """Equal for equal setups, though each job is handed a copy of its own."""

    content: tuple[str, str, str]
    setup: Setup = field(compare=False)


@lru_cache(maxsize=32)
def _least_squares(region: _Region, equations: str) -> Guarantees:
    """Kept, since a region's models share it."""
    methods: dict[str, Method] = {"published": "published", "tight": "tight"}
    return delta_bounds(region.setup, identify(region.setup, equations), methods)
