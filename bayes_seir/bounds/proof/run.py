"""One run of a method over a box, from which bounds on any quantity are read."""

from collections.abc import Collection
from typing import Any, Literal

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.kernels.layout import CARRIER, COLUMN, COUNTER, SOURCE, TARGET
from bayes_seir.bounds.kernels.predictor import AMOUNT, DURING, FORCE, LOSS, START
from bayes_seir.bounds.kernels.simd import WIDTH
from bayes_seir.bounds.proof.certificate import Checks, certify, daily_checks, first_failure
from bayes_seir.bounds.proof.coefficients import interval_models, network_for
from bayes_seir.bounds.proof.flowpipe import Flowpipe
from bayes_seir.bounds.proof.quantities import Reading, counted_in
from bayes_seir.bounds.proof.steps import Survey, season_slices, steps_per_day
from bayes_seir.bounds.rounding import SLACK, TINY, meet, union, weighted
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_HORIZON

Method = Literal["published", "tight"]

_SPANS_AT_ONCE = 16


class Proof:
    """Bounds for `days` days. Every result is (2, …), and NaN past the end of the guarantee.

    Args:
        daily: Plain sums of columns that are wanted on every day, for `on_each_day`.
        later: Whatever else will be asked for.
        finer: Days of a continuous model to cut into more steps, and to narrow after each.

    Attributes:
        proven: For how many days the guarantee holds.
    """

    def __init__(
        self,
        box: Box,
        days: int,
        method: Method,
        daily: Collection[Reading] = (),
        later: Collection[Reading] = (),
        finer: dict[int, int] | None = None,
    ) -> None:
        _check_request(box, days, method)
        self.box, self.days, self.method = box, days, method
        network = self.network = network_for(box, counted_in(box.equations, [*daily, *later]))
        self._details, steps, slices = {}, 1, {}
        if box.system.continuous or (box.form.constants and method == "tight"):
            survey = Survey(box, network, days)
            slices = season_slices(survey)
            count = max((len(ends.lower) for ends in slices.values()), default=1)
            if box.system.continuous:
                steps = self._details["steps_per_day"] = steps_per_day(survey, count)
            self._details["slices"] = count
        self.steps = np.full(days, steps)
        for day, wanted in (finer or {}).items():
            self.steps[day] = max(steps, wanted)
        self.edges = np.append(0, np.cumsum(self.steps))

        initial, total = box.initial_ends, box.system.population
        total = total if box.adds_up else initial[1].sum() * (1 + SLACK)
        initial = np.minimum(initial, total)
        initial[1] = np.maximum(initial[1], TINY * (initial[1] > 0))
        models = interval_models(box, network, self.steps, slices)
        self._slices = [Flowpipe(model, initial, total) for model in models]
        self._vectors = np.array([network.vector(x.weights) for x in daily]).reshape(
            -1, len(network.columns)
        )
        self._sums = (self._vectors != 0).sum(axis=1) > 1
        self._found: list[Floats] = []
        with np.errstate(all="ignore"):
            self._run(list(finer or ()))
        self._checks = self._conditions()
        self.proven = first_failure(self._checks, days)[0]

    def on_each_day(self) -> Floats:
        """(2, daily, days + 1)."""
        parts = []
        for k, ranges in enumerate(self._slices):
            bounds = self._sum(ranges.states[self.edges, START], ranges.totals[self.edges])
            if self._found:
                bounds[:, self._sums] = meet(bounds[:, self._sums], self._found[k])
            parts.append(bounds)
        return self._cut(union(parts), np.arange(self.days + 1))

    def within_each_day(self) -> Floats:
        """(2, daily, days): at every moment from one whole day to the next."""
        steps = union([self._sum(x.states[:-1, DURING], x.totals[1:]) for x in self._slices])
        sides = zip((np.minimum, np.maximum), steps, strict=True)
        days = np.array([f.reduceat(side, self.edges[:-1], axis=1) for f, side in sides])
        return self._cut(days, np.arange(self.days) + 1)

    def over(self, reading: Reading, first: Ints, last: Ints) -> Floats:
        """(2, spans): the sum of a quantity's daily values over each span (`first`, `last`]."""
        counts, before = reading.spread(self.box, first, last, self.days)
        vector = self.network.vector(reading.weights)
        with np.errstate(all="ignore"):
            bounds = union([self._over(ranges, reading, vector, counts) for ranges in self._slices])
        if reading.observed:
            # None of this is negative, so rounding in the lags and the past is a share of it.
            error = SLACK + 2.0**-51 * (len(reading.lags) + counts.shape[1] + self.box.first_day)
            bounds = (np.maximum(bounds, 0) + before) * np.array(reading.share)[:, None]
            bounds = np.maximum(
                bounds * [[1 - error], [1 + error]] + [[-TINY], [TINY]] * (bounds > 0), 0
            )
        return self._cut(bounds, last - self.box.first_day)

    def certificate(self) -> dict[str, Any]:
        forces = np.max([x.flows[:, FORCE, :, 1] for x in self._slices], axis=0)
        forces = forces[:, self.network.channels[:, CARRIER] >= 0].max(axis=1, initial=0)
        if self.days:
            forces = self.steps * np.maximum.reduceat(forces, self.edges[:-1])
        coefficients = np.max([x.model.coefficients[..., 1] for x in self._slices], axis=0)
        found = certify(self.box, self.method, self.network, coefficients, self._checks, forces)
        return found | self._details

    def _run(self, finer: list[int]) -> None:
        if self.method == "published":
            for ranges in self._slices:
                ranges.predict()
            return
        stops = np.unique(
            np.concatenate([self.edges, *(np.arange(*self.edges[d : d + 2]) for d in finer)])
        )
        columns, whole = self._narrowed(), np.searchsorted(stops, self.edges)
        for ranges in self._slices:
            self._found.append(
                ranges.tighten(stops, columns, self._vectors[self._sums])[..., whole]
            )

    def _narrowed(self) -> Ints:
        """The columns that are asked for, those that the planes need, and others in spare lanes."""
        network, model = self.network, self._slices[0].model
        carriers = network.channels[:, CARRIER]
        needed = {
            *np.flatnonzero(self._vectors[~self._sums].any(axis=0)),
            *carriers,
            model.crowding,
        }
        if model.continuous:
            needed.update(network.terms[network.carried, COLUMN])
        needed -= {-1, network.one}
        taken = len(needed) + self._sums.sum() + (carriers >= 0).sum() * (not model.continuous)
        spare = [j for j in np.unique(network.terms[:, COLUMN]) if j not in (*needed, network.one)]
        room = -taken % (WIDTH // 2) if taken else WIDTH // 2
        return np.array(sorted([*needed, *spare[:room]]), dtype=np.int64)

    def _conditions(self) -> Checks:
        totals = np.max([x.totals[self.edges[1:]] for x in self._slices], axis=0)
        losses = np.max([x.states[:-1, LOSS, :, 1] for x in self._slices], axis=0)
        return daily_checks(self.box, self.network, losses, totals)

    def _sum(self, ranges: Floats, totals: Floats) -> Floats:
        """Bounds (2, daily, times) from the columns' own `ranges` (times, columns, 2)."""
        vectors, one = self._vectors, self.network.one
        with np.errstate(all="ignore"):
            bounds = weighted(vectors[:, :-1], ranges[:, :-1].T)
        # No sum can pass what it would be with everyone in its heaviest compartment.
        heaviest = np.maximum(vectors, 0).max(axis=1, keepdims=True)
        ceiling = heaviest * totals * np.where(heaviest == 1, 1, 1 + SLACK)
        plain = ~vectors[:, one:].any(axis=1)
        bounds[1, plain] = np.minimum(bounds[1], ceiling)[plain]
        return bounds

    def _over(self, ranges: Flowpipe, reading: Reading, vector: Floats, counts: Floats) -> Floats:
        if reading.rises:
            # Each step's flows, and not differences of totals, which hold all earlier doubt twice.
            channels = self.network.channels
            net = (
                vector[channels[:, TARGET]]
                - vector[channels[:, SOURCE]]
                + vector[channels[:, COUNTER]]
            )
            values = weighted(net[None], ranges.flows[:, AMOUNT].T)
            weights = np.repeat(counts[:, 1:], self.steps, axis=1)
        else:
            values, weights = (
                weighted(vector[None, :-1], ranges.states[self.edges, START, :-1].T),
                counts,
            )
        known = self.edges[self.proven] if reading.rises else self.proven + 1
        bounds = weighted(weights[:, :known], values[:, 0, :known, None])[..., 0]
        on_states = reading.on_states(counts)
        for k in range(0, len(counts) if self.method == "tight" else 0, _SPANS_AT_ONCE):
            part = slice(k, k + _SPANS_AT_ONCE)
            days = np.flatnonzero(on_states[part, : self.proven + 1].any(axis=0))
            if days.size:
                direct = ranges.bound(on_states[part, days, None] * vector, self.edges[days])
                bounds[:, part] = meet(bounds[:, part], direct)
        return bounds

    def _cut(self, bounds: Floats, days: Ints) -> Floats:
        return np.where(days <= self.proven, bounds, np.nan)


def _check_request(box: Box, days: int, method: Method) -> None:
    if method not in ("published", "tight"):
        raise InputError(f"The method is 'published' or 'tight', not {method!r}.")
    if not 0 <= days <= MAX_HORIZON:
        raise InputError(f"Bounds run for 0 to {MAX_HORIZON:,} days, not {days}.")
    if box.system.continuous and method == "published":
        raise InputError(
            "The published predictor covers only discrete models. Use tight for "
            f"{box.system.equations.name}."
        )
