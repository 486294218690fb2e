"""One run of a method over a box, from which bounds on any quantity are read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.kernels.layout import CARRIER, COLUMN, COUNTER, SOURCE, TARGET, IntervalModel
from bayes_seir.bounds.kernels.predictor import AMOUNT, FORCE, LOSS, START
from bayes_seir.bounds.kernels.simd import WIDTH
from bayes_seir.bounds.proof.cases import narrow_by_cases
from bayes_seir.bounds.proof.certificate import Checks, certify, daily_checks, first_failure
from bayes_seir.bounds.proof.coefficients import interval_models, network_for
from bayes_seir.bounds.proof.flowpipe import Flowpipe, States
from bayes_seir.bounds.proof.pieces import cut_into_pieces
from bayes_seir.bounds.proof.quantities import Reading, counted_in
from bayes_seir.bounds.proof.steps import Survey, season_slices, steps_per_day
from bayes_seir.bounds.rounding import SLACK, TINY, TOTAL_TOLERANCE, Outward, meet, union, weighted
from bayes_seir.bounds.tube import sum_of
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_HORIZON

Method = Literal["published", "tight"]

_SPANS_AT_ONCE, _SPARSE_STOPS = 16, 7

# A backtest bounds a few weeks' counts for thousands of boxes, and cannot afford cases.
_SHORT_FORECAST = 60


class Proof:
    """Bounds for `days` days. Every result is (2, …), and NaN past the end of the guarantee.

    Args:
        daily: Plain sums of columns that are wanted on every day, for `on_each_day`.
        later: Whatever else will be asked for.
        finer: Days of a continuous model to cut into more steps, and to narrow after each.
        cases: Whether courses may be sorted into cases and pieces. With `finer` they are not.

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
        cases: bool = True,
    ) -> None:
        _check_request(box, days, method)
        self.box, self.days, self.method, self._daily = box, days, method, daily
        network = self.network = network_for(box, counted_in(box.equations, [*daily, *later]))
        self._details: dict[str, Any] = {}
        # Past its tube, a posterior's drift leaves bounds so wide that no effort on them pays.
        self._hopeless = bool(box.tube and box.tube.days < days and box.equations.drift)
        steps, slices = 1, {}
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

        quantities = np.array([network.vector(x.weights) for x in daily])
        self._quantities = quantities.reshape(-1, len(network.columns))
        self._pipes = self._flowpipes(box, slices)
        daily_stops = self.edges[:: _SPARSE_STOPS if self._hopeless else 1]
        more = (np.arange(*self.edges[d : d + 2]) for d in finer or ())
        stops = np.unique(np.concatenate([daily_stops, self.edges[-1:], *more]))
        with np.errstate(all="ignore"):
            for pipe in self._pipes:
                pipe.predict() if method == "published" else pipe.tighten(stops)
            self._checks = self._conditions()
            self.proven = first_failure(self._checks, days)[0]
            if method == "tight" and cases and not finer:
                self._refine(self.edges[: self.proven + 1])

    def on_each_day(self) -> Floats:
        """(2, daily, days + 1)."""
        bounds = union([pipe.at(self.edges) for pipe in self._pipes])
        for k, reading in enumerate(self._daily if self.box.tube else ()):
            bounds[:, k] = meet(bounds[:, k], self._in_tube(reading, np.eye(self.days + 1)))
        return self._cut(bounds, np.arange(self.days + 1))

    def within_each_day(self) -> Floats:
        """(2, daily, days): at every moment from one whole day to the next."""
        sides = zip((np.minimum, np.maximum), union([x.during() for x in self._pipes]), strict=True)
        days = np.array([f.reduceat(side, self.edges[:-1], axis=1) for f, side in sides])
        for k, reading in enumerate(self._daily):
            if self.box.tube and (key := sum_of(reading.weights)) in self.box.tube.within:
                known = min(self.days, self.box.tube.days)
                days[:, k, :known] = meet(days[:, k, :known], self.box.tube.within[key][:, :known])
        return self._cut(days, np.arange(self.days) + 1)

    def least_peaks(self) -> Floats:
        """(daily,): what each course reaches on some guaranteed day, though not on the same one."""
        edges = self.edges[: self.proven + 1]
        return np.min([np.fmax(x.peaks, x.at(edges)[0].max(axis=1)) for x in self._pipes], axis=0)

    def over(self, reading: Reading, first: Ints, last: Ints) -> Floats:
        """(2, spans): the sum of a quantity's daily values over each span (`first`, `last`]."""
        if reading.parts:
            # None is negative, so the rounding of their sum is a share of it.
            total = sum(weight * self.over(part, first, last) for weight, part in reading.parts)
            return total * np.array([[1 - SLACK], [1 + SLACK]])
        if reading.lag_ends:
            # Daily values are not negative, so each end of the lags gives that end of the sum.
            ends = (replace(reading, lags=lags, lag_ends=()) for lags in reading.lag_ends)
            return np.array([self.over(end, first, last)[side] for side, end in enumerate(ends)])
        counts, before = reading.spread(self.box, first, last, self.days)
        vector = self.network.vector(reading.weights)
        with np.errstate(all="ignore"):
            bounds = union([self._over(pipe, reading, vector, counts) for pipe in self._pipes])
        if tube := self.box.tube:
            bounds = meet(bounds, self._in_tube(reading, counts))
        if series := reading.observed:
            # None of this is negative, so rounding in the lags and the past is a share of it.
            error = SLACK + 2.0**-51 * (len(reading.lags) + counts.shape[1] + self.box.first_day)
            bounds = (np.maximum(bounds, 0) + before) * reading.shares_over(first, last)
            if tube and (series in tube.past or not before.any()):
                before = reading.spread(self.box, first, last, self.days, tube.past.get(series))[1]
                bounds = meet(bounds, self._in_tube(reading, counts, series) + before)
            bounds = np.maximum(
                bounds * [[1 - error], [1 + error]] + (bounds > 0) * [[-TINY], [TINY]], 0
            )
        return self._cut(bounds, last - self.box.first_day)

    def certificate(self) -> dict[str, Any]:
        forces = np.max([x.flows[:, FORCE, :, 1] for x in self._pipes], axis=0)
        forces = forces[:, self.network.channels[:, CARRIER] >= 0].max(axis=1, initial=0)
        if self.days:
            forces = self.steps * np.maximum.reduceat(forces, self.edges[:-1])
        coefficients = np.max([x.model.coefficients[..., 1] for x in self._pipes], axis=0)
        found = certify(self.box, self.method, self.network, coefficients, self._checks, forces)
        return found | self._details

    def _flowpipes(
        self, box: Box, slices: Mapping[str, Outward], held: Sequence[str] = ()
    ) -> list[Flowpipe]:
        """One from the first states of `box`, for each slice."""
        network, initial, total = self.network, box.initial_ends, box.system.population
        total = total if box.adds_up else initial[1].sum() * (1 + SLACK)
        ranges = np.zeros((len(network.columns), 2))
        ranges[: network.one], ranges[network.one] = np.minimum(initial.T, total), 1
        ranges[:, 1] = np.maximum(ranges[:, 1], TINY * (ranges[:, 1] > 0))
        signs = np.array([-1.0, 1.0] if box.adds_up else [])
        normals = np.outer(signs, np.arange(len(ranges)) < network.one)
        start = States(ranges, normals, total * (signs + TOTAL_TOLERANCE))
        models = interval_models(box, network, self.steps, slices, held)
        return [
            Flowpipe(x, start, total, self._quantities, self._narrowed(x, not held)) for x in models
        ]

    def _refine(self, edges: Ints) -> None:
        """Go through the guaranteed days again: in cases, and if the box is constant in pieces."""
        share = (0.4 if self.box.constant else 1) / len(self._pipes)
        if not len(self._quantities) and self.days < _SHORT_FORECAST:
            share = 0
        if self._hopeless or (self.box.tube and self.box.tube.days >= self.days):
            share = 0
        self._details["cases"] = max(narrow_by_cases(x, edges, share) for x in self._pipes)
        if self.box.constant:
            self._pipes, self._details["split"] = cut_into_pieces(
                self.box, self._pipes, edges, lambda box, held: self._flowpipes(box, {}, held)[0]
            )

    def _narrowed(self, model: IntervalModel, asked: bool) -> Ints:
        """The columns that the planes need, those that are `asked` for, and others in spare lanes.

        A piece narrows, in place of those asked for, all the columns that any flow depends on.
        """
        network, is_sum = self.network, (self._quantities != 0).sum(axis=1) > 1
        carriers = network.channels[:, CARRIER]
        needed = {
            *np.flatnonzero(self._quantities[~is_sum].any(axis=0) & asked),
            *(() if asked else network.terms[:, COLUMN]),
            *carriers,
            model.crowding,
        }
        if model.continuous or self.box.constant:
            needed.update(network.terms[network.carried, COLUMN])
        needed -= {-1, network.one}
        taken = len(needed) + is_sum.sum() + (carriers >= 0).sum() * (not model.continuous)
        spare = [j for j in np.unique(network.terms[:, COLUMN]) if j not in (*needed, network.one)]
        room = -taken % (WIDTH // 2) if taken else WIDTH // 2
        return np.array(sorted([*needed, *spare[:room]]), dtype=np.int64)

    def _conditions(self) -> Checks:
        totals = np.max([x.totals[self.edges[1:]] for x in self._pipes], axis=0)
        losses = np.max([x.states[:-1, LOSS, :, 1] for x in self._pipes], axis=0)
        return daily_checks(self.box, self.network, losses, totals)

    def _over(self, pipe: Flowpipe, reading: Reading, vector: Floats, counts: Floats) -> Floats:
        if reading.rises:
            # Each step's flows, and not differences of totals, which hold all earlier doubt twice.
            channels = self.network.channels
            net = (
                vector[channels[:, TARGET]]
                - vector[channels[:, SOURCE]]
                + vector[channels[:, COUNTER]]
            )
            values = weighted(net[None], pipe.flows[:, AMOUNT].T)
            weights = np.repeat(counts[:, 1:], self.steps, axis=1)
        else:
            values, weights = (
                weighted(vector[None, :-1], pipe.states[self.edges, START, :-1].T),
                counts,
            )
        known = self.edges[self.proven] if reading.rises else self.proven + 1
        bounds = weighted(weights[:, :known], values[:, 0, :known, None])[..., 0]
        on_states = reading.on_states(counts)
        whole = self.method == "tight" and not self._hopeless
        for k in range(0, len(counts) if whole else 0, _SPANS_AT_ONCE):
            part = slice(k, k + _SPANS_AT_ONCE)
            days = np.flatnonzero(on_states[part, : self.proven + 1].any(axis=0))
            if days.size:
                direct = pipe.bound(on_states[part, days, None] * vector, self.edges[days])
                bounds[:, part] = meet(bounds[:, part], direct)
        return bounds

    def _in_tube(self, reading: Reading, counts: Floats, series: str | None = None) -> Floats:
        """Bounds on `counts` times a quantity's daily values, and times the share of `series`."""
        assert self.box.tube
        if reading.weights.keys() <= self.box.initial.keys():
            counts = reading.on_states(counts)
        elif not reading.rises:
            counts = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1]
        return self.box.tube.over(sum_of(reading.weights, series), counts)

    def _cut(self, bounds: Floats, days: Ints) -> Floats:
        return np.where(days <= self.proven, bounds, np.nan)


def _check_request(box: Box, days: int, method: Method) -> None:
    if method not in ("published", "tight"):
        raise InputError(f"The method is 'published' or 'tight', not {method!r}.")
    if not 0 <= days <= MAX_HORIZON:
        raise InputError(f"Bounds run for 0 to {MAX_HORIZON:,} days, not {days}.")
    if box.constant and method == "published":
        raise InputError("The published predictor makes no use of constant parameters. Use tight.")
    if box.system.continuous and method == "published":
        raise InputError(
            "The published predictor covers only discrete models. Use tight for "
            f"{box.system.equations.name}."
        )
