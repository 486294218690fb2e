"""Guaranteed bounds on every trajectory of a box."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.inner import Hull
from bayes_seir.bounds.proof.quantities import Reading, readings, reports_of
from bayes_seir.bounds.proof.quantities import weights_by_name as weights_by_name
from bayes_seir.bounds.proof.run import Method as Method
from bayes_seir.bounds.proof.run import Proof
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.errors import InputError


@dataclass(frozen=True, eq=False)
class Enclosure(Hull):
    """Bounds from `box.first_day` on. They are NaN past the day on which the guarantee ends.

    Attributes:
        lower, upper: Arrays (days + 1,) by name: the compartments, and `total FLOW` for the counted
            flows. The papers' reports add `removed` (R + D) and, with a mapping, `active`,
            `confirmed` and `deaths`.
        certificate: The box, the conditions and how long they hold, ready for JSON.
        within, least_peaks: For all but the observations: the most from each day to the next, and
            what every course reaches on some day.
    """

    box: Box
    certificate: dict[str, Any]
    readings: dict[str, Reading] = field(default_factory=dict, repr=False)
    within: dict[str, Floats] = field(default_factory=dict, repr=False)
    least_peaks: dict[str, float] = field(default_factory=dict, repr=False)

    @property
    def days(self) -> np.ndarray:
        """The day of each entry, counted from day 0 of the data."""
        return np.arange(self.certificate["first_day"], self.certificate["last_day"] + 1)

    @property
    def guaranteed(self) -> np.ndarray:
        """Whether each day's bounds are proven."""
        return self.days <= self.certificate["guaranteed_through"]


def enclose(
    box: Box,
    days: int,
    method: Method = "published",
    mapping: ReportMapping | None = None,
    quantities: Collection[str] | None = None,
) -> Enclosure:
    """Bounds that hold every trajectory of `box` for `days` days, in spite of rounding.

    `published` is the papers' predictor, for discrete models. `tight` is never wider, and covers
    the continuous models too. Naming the `quantities` that are wanted saves time. They may also be
    `total FLOW` for any flow, or an observation, for its expected level, total or count each day.
    """
    return enclose_with_rises(box, days, method, mapping, quantities, {})[0]


def enclose_with_rises(
    box: Box,
    days: int,
    method: Method,
    mapping: ReportMapping | None,
    quantities: Collection[str] | None,
    spans: Mapping[str, tuple[Ints, Ints]],
    cases: bool = True,
) -> tuple[Enclosure, dict[str, Floats]]:
    """From one proof, `enclose` and the change (2, spans) of others over the days (first, last]."""
    wanted = readings(box, mapping, quantities)
    rising = {
        name: x.changes(box) for name, x in (readings(box, mapping, spans) if spans else {}).items()
    }
    plain = {name: reading for name, reading in wanted.items() if not reading.observed}
    later = [*wanted.values(), *rising.values()]
    proof = Proof(box, days, method, plain.values(), later, cases=cases)
    bounds = dict(zip(plain, proof.on_each_day().swapaxes(0, 1), strict=True))
    for name in wanted.keys() - plain.keys():
        skipped = int(not wanted[name].has_first_day(box))
        last = box.first_day + np.arange(skipped, days + 1)
        found = proof.over(wanted[name], last - 1, last)
        bounds[name] = np.pad(found, [(0, 0), (skipped, 0)], constant_values=np.nan)
    lower, upper = ({name: bounds[name][side] for name in wanted} for side in (0, 1))
    within = dict(zip(plain, proof.within_each_day()[1] if days else (), strict=False))
    least_peaks = dict(zip(plain, proof.least_peaks().tolist(), strict=True))
    enclosure = Enclosure(lower, upper, box, proof.certificate(), wanted, within, least_peaks)
    return enclosure, {name: proof.over(rising[name], *spans[name]) for name in spans}


def enclose_reports(
    box: Box, spans: Mapping[str, tuple[Ints, Ints]], method: Method = "tight"
) -> dict[str, Floats]:
    """Bounds (2, reports) on each observation's expected reports, with its share and delay.

    `spans` has each series' (first, last): a report is the sum of the daily values over the days
    (first, last], as in `courses.over_reports`. Each sum is bounded as a whole, which is
    narrower than adding up the days' bounds. It is NaN where the guarantee has ended.
    """
    equations = box.system.equations
    if unknown := spans.keys() - equations.observe.keys():
        raise InputError(f"{equations.name} does not observe {min(unknown)!r}.")
    wanted = readings(box, None, [reports_of(equations, name) for name in spans]) if spans else {}
    found = _over(box, method, list(wanted.values()), list(spans.values()))
    return dict(zip(spans, found, strict=True))


def enclose_rises(
    box: Box,
    method: Method,
    mapping: ReportMapping | None,
    quantities: Collection[str],
    edges: Ints,
) -> Floats:
    """Bounds (2, quantities, spans) on the change between neighbouring days of `edges`.

    For an observed flow that is its count over the span. A fall is negative. NaN where the
    guarantee has ended.
    """
    first, last = np.asarray(edges[:-1]), np.asarray(edges[1:])
    wanted = [reading.changes(box) for reading in readings(box, mapping, quantities).values()]
    return np.stack(_over(box, method, wanted, [(first, last)] * len(wanted)), axis=1)


def _over(
    box: Box, method: Method, wanted: list[Reading], spans: list[tuple[Ints, Ints]]
) -> list[Floats]:
    spans = [(np.asarray(first, dtype=int), np.asarray(last, dtype=int)) for first, last in spans]
    if any((first > last).any() or (first < -1).any() for first, last in spans):
        raise InputError("Each span must end after it starts, and no earlier than on day 0.")
    end = max([box.first_day, *(last.max(initial=0) for _, last in spans)])
    proof = Proof(box, int(end - box.first_day), method, later=wanted)
    return [proof.over(reading, *span) for reading, span in zip(wanted, spans, strict=True)]
