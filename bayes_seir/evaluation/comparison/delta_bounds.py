"""Bounds on ±δ around a point estimate: the papers' least squares, or a model's own MAP."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.analysis import smallest_delta, width_shares
from bayes_seir.bounds.box import Box, delta_box
from bayes_seir.bounds.boxes.estimates import Fitted
from bayes_seir.bounds.enclose import Enclosure, Method, enclose
from bayes_seir.bounds.inner import inner_hull, slack
from bayes_seir.bounds.proof.certificate import describe
from bayes_seir.classical.least_squares import KINDS, Identification, identify
from bayes_seir.dynamics.mapping import QUANTITIES, ReportMapping
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.envelopes import Envelope, bounds, reported
from bayes_seir.evaluation.comparison.new_counts import NEW, week_ends
from bayes_seir.evaluation.forecasting.bounded import bounded_rises
from bayes_seir.study.forecasters import OWN_BOX
from bayes_seir.study.setup import Setup


@dataclass(frozen=True, eq=False)
class DeltaBounds:
    """The box at the end of the training days, enclosed up to the last day of data.

    `methods` has the method for each envelope's name.
    """

    setup: Setup
    centre: Identification | Fitted
    box: Box
    methods: Mapping[str, Method]
    enclosures: dict[str, Enclosure]

    @classmethod
    def around(
        cls, setup: Setup, centre: Identification | Fitted, methods: Mapping[str, Method]
    ) -> "DeltaBounds":
        box = delta_box(setup, centre, "end")
        days = len(setup.counts) - 1 - box.first_day
        enclosures = {
            name: enclose(box, days, method, centre.mapping, QUANTITIES)
            for name, method in methods.items()
        }
        return cls(setup, centre, box, methods, enclosures)

    @property
    def days(self) -> int:
        return len(self.setup.counts) - 1 - self.box.first_day

    def envelopes(self, quantities: list[str]) -> list[Envelope]:
        """Their middle is the course of the estimate itself."""
        centre, restart = self.centre, self.centre.states.to_numpy()[-1]
        nominal = centre.system.simulate(centre.parameters, restart, self.days, self.box.first_day)
        assert centre.mapping is not None
        return [
            bounds(name, enclosure, nominal @ centre.mapping.weights(quantity), quantity)
            for name, enclosure in self.enclosures.items()
            for quantity in quantities
        ]

    @cached_property
    def weeks(self) -> dict[str, Floats]:
        """By envelope, bounds (`NEW`, held-out weeks, 2) on the new counts."""
        edges = week_ends(self.setup)
        return {
            name: bounded_rises(
                self.box, method, self.centre.mapping, list(NEW), edges[edges >= self.setup.origin]
            )
            for name, method in self.methods.items()
        }

    @cached_property
    def details(self) -> dict[str, dict[str, Any]]:
        return explain(self.enclosures, self.centre.mapping)

    @cached_property
    def delta_for_data(self) -> dict[str, float | None]:
        held_out = reported(self.setup).iloc[self.setup.origin + 1 :]
        return {
            str(quantity): self.delta_to_hold(str(quantity), curve.to_numpy(), curve.to_numpy())
            for quantity, curve in held_out.dropna(axis="columns", how="all").items()
        }

    def delta_to_hold(self, quantity: str, lower: Floats, upper: Floats) -> float | None:
        """The smallest δ whose tight bounds hold these curves over the held-out days."""
        return smallest_delta(
            self.setup,
            self.centre,
            {quantity: np.asarray(lower)},
            {quantity: np.asarray(upper)},
            first_day=self.setup.origin + 1,
            mapping=self.centre.mapping,
        )


def own_bounds(setup: Setup, centre: Fitted) -> DeltaBounds:
    return DeltaBounds.around(setup, centre, {OWN_BOX: "tight"})


def paper_bounds(setup: Setup, kind: str) -> DeltaBounds:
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
def _least_squares(region: _Region, equations: str) -> DeltaBounds:
    """Kept, since a region's models share it."""
    methods: dict[str, Method] = {"published": "published", "tight": "tight"}
    return DeltaBounds.around(region.setup, identify(region.setup, equations), methods)


def explain(
    enclosures: dict[str, Enclosure],
    mapping: ReportMapping | None,
    quantities: Collection[str] = QUANTITIES,
) -> dict[str, dict[str, Any]]:
    """For enclosures of one box: the certificate, and the last day's slack and sources of width."""
    first = next(iter(enclosures.values()))
    days = len(first.days) - 1
    hull = inner_hull(first.box, days, mapping, quantities, checkpoints=1)
    shares = width_shares(first.box, days, mapping, quantities).to_dict()
    return {
        name: {
            "certificate": enclosure.certificate,
            "in_words": describe(enclosure.certificate),
            "slack": {quantity: ratio[-1] for quantity, ratio in slack(enclosure, hull).items()},
            "width_shares": shares,
        }
        for name, enclosure in enclosures.items()
    }
