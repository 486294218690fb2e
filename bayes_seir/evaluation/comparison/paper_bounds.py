"""The papers' side of the comparison: least squares, its ±δ box, and that box's bounds."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.analysis import smallest_delta, width_shares
from bayes_seir.bounds.box import Box, delta_box
from bayes_seir.bounds.certificate import describe
from bayes_seir.bounds.enclose import Enclosure, enclose
from bayes_seir.bounds.inner import inner_hull, slack
from bayes_seir.classical.least_squares import KINDS, Identification, identify
from bayes_seir.dynamics.mapping import QUANTITIES, ReportMapping
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.envelopes import reported
from bayes_seir.study.setup import Setup


@dataclass(frozen=True, eq=False)
class PaperBounds:
    """The predictor restarted at the end of the training days, and run to the last day of data.

    `nominal` is the states of the least-squares values themselves, from the restart day on.
    """

    setup: Setup
    identification: Identification
    box: Box
    nominal: Floats
    enclosures: dict[str, Enclosure]
    details: dict[str, dict[str, Any]]
    delta_for_data: dict[str, float | None]

    def delta_to_hold(self, quantity: str, lower: Floats, upper: Floats) -> float | None:
        """The smallest δ whose tight bounds hold these curves over the held-out days."""
        return _delta_to_hold(self.setup, self.identification, quantity, lower, upper)


def paper_bounds(setup: Setup, kind: str) -> PaperBounds:
    """The bounds that a model of this `kind` is set against.

    They are those of its own equations if least squares can identify them, and else those of the
    region's paper. Raises `InputError` if that cannot be done either.
    """
    if kind in KINDS:
        with suppress(InputError):
            return _bounds_of(setup, kind)
    return _bounds_of(setup, setup.settings.equations)


@lru_cache(maxsize=32)
def _bounds_of(setup: Setup, equations: str) -> PaperBounds:
    """Kept, since a region's models share it."""
    found = identify(setup, equations)
    box = delta_box(setup, found, "end")
    days = len(setup.counts) - 1 - box.first_day
    restart = found.states.to_numpy()[-1]
    nominal = found.system.simulate(found.parameters, restart, days, box.first_day)
    enclosures = {
        "published": enclose(box, days, "published", found.mapping, QUANTITIES),
        "tight": enclose(box, days, "tight", found.mapping, QUANTITIES),
    }
    held_out = reported(setup).iloc[setup.origin + 1 :].dropna(axis="columns", how="all")
    delta_for_data = {
        str(quantity): _delta_to_hold(setup, found, str(quantity), *[curve.to_numpy()] * 2)
        for quantity, curve in held_out.items()
    }
    details = explain(enclosures, found.mapping)
    return PaperBounds(setup, found, box, nominal, enclosures, details, delta_for_data)


def explain(enclosures: dict[str, Enclosure], mapping: ReportMapping) -> dict[str, dict[str, Any]]:
    """For enclosures of one box: the certificate, and the last day's slack and sources of width."""
    first = next(iter(enclosures.values()))
    days = len(first.days) - 1
    hull = inner_hull(first.box, days, mapping, QUANTITIES, checkpoints=1)
    shares = width_shares(first.box, days, mapping).to_dict()
    return {
        name: {
            "certificate": enclosure.certificate,
            "in_words": describe(enclosure.certificate),
            "slack": {quantity: ratio[-1] for quantity, ratio in slack(enclosure, hull).items()},
            "width_shares": shares,
        }
        for name, enclosure in enclosures.items()
    }


def _delta_to_hold(
    setup: Setup, found: Identification, quantity: str, lower: Floats, upper: Floats
) -> float | None:
    return smallest_delta(
        setup,
        found,
        {quantity: np.asarray(lower)},
        {quantity: np.asarray(upper)},
        first_day=setup.origin + 1,
        mapping=found.mapping,
    )
