"""The envelopes of a model that declares its own observations, on the days of their reports.

Each is in the units of its reports, so a flow that is reported weekly has weekly envelopes.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.analysis import smallest_delta
from bayes_seir.bounds.box import Box, delta_box
from bayes_seir.bounds.boxes.estimates import Fitted, centred_on
from bayes_seir.bounds.draws import box_probability, posterior_box, unopened
from bayes_seir.bounds.enclose import enclose, enclose_reports
from bayes_seir.bounds.proof.quantities import reports_of
from bayes_seir.classical.optimise import point_fit
from bayes_seir.classical.point import PointFit
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.observables import over_reports
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.delta_bounds import explain
from bayes_seir.evaluation.comparison.envelopes import LEVEL, TAILS, Drawn, Envelope, quantiles
from bayes_seir.posterior.courses import ObservedProjection
from bayes_seir.posterior.fit import Fit
from bayes_seir.series.counts import SERIES
from bayes_seir.study import reports as study_reports
from bayes_seir.study.forecasters import OWN_BOX
from bayes_seir.study.setup import Setup


@dataclass(frozen=True, eq=False)
class Reports:
    """A region's reports of each observation: `spans` has their (first, last) days."""

    setup: Setup
    equations: Equations
    spans: dict[str, tuple[Ints, Ints]]
    counts: dict[str, Ints]

    @classmethod
    def of(cls, setup: Setup, equations: Equations) -> Reports:
        """Of the series that have any in the training days."""
        table = study_reports.reports_of(setup.counts, equations)
        own = {
            str(series): rows[["t0", "t1", "value"]].to_numpy(int).T
            for series, rows in table.groupby("series", sort=False)
            if rows["t1"].min() <= setup.origin
        }
        spans = {series: (rows[0], rows[1]) for series, rows in own.items()}
        return cls(setup, equations, spans, {series: rows[2] for series, rows in own.items()})

    @property
    def held_out(self) -> dict[str, tuple[Ints, Ints]]:
        origin = self.setup.origin
        return {
            series: (first[last > origin], last[last > origin])
            for series, (first, last) in self.spans.items()
            if last.max() > origin
        }

    def quantity(self, series: str) -> str:
        """Its name in the tables, where `confirmed`, `deaths` and `recovered` mean totals."""
        new = series in SERIES and self.equations.observe[series].kind == "flow"
        return f"new_{series}" if new else series

    def by_day(self, series: str, values: Floats | Ints) -> Floats:
        """(…, days), from the `values` (…, reports) of a series' last reports; NaN elsewhere."""
        daily = np.full((*values.shape[:-1], len(self.setup.counts)), np.nan)
        last = self.spans[series][1]
        daily[..., last[len(last) - values.shape[-1] :]] = values
        return daily

    def envelope(self, name: str, series: str, curves: Floats) -> Envelope:
        last = self.spans[series][1]
        days = last[len(last) - curves.shape[1] :]
        return Envelope(name, self.quantity(series), 0, self.by_day(series, curves), days)

    def curves(self, point: PointFit) -> pd.DataFrame:
        """A point estimate's expected reports by date."""
        course = point.trajectory()
        columns = {
            self.quantity(series): self.by_day(
                series, over_reports(course[series].to_numpy(), *span)
            )
            for series, span in self.spans.items()
        }
        return pd.DataFrame(columns, self.setup.counts.dates)


def observed_envelopes(fit: Fit, point: PointFit | None) -> Drawn:
    """The bands, and the own box and the posterior's box where the model has bounds."""
    setup, spec = fit.setup, fit.spec
    reports = Reports.of(setup, spec.equations)
    course = cast(ObservedProjection, fit.project(setup.settings.holdout))
    details: dict[str, Any] = {"envelopes": {}, "unavailable": {}}
    envelopes, paths, medians = [], {}, {}
    for series, span in reports.spans.items():
        expected = course.expected(series, *span)
        for name, draws in (("credible", expected), ("predictive", course.drawn(series, *span))):
            envelopes.append(reports.envelope(name, series, quantiles(draws, TAILS)))
        paths[reports.quantity(series)] = reports.by_day(series, expected)[:, setup.origin + 1 :]
        medians[reports.quantity(series)] = reports.by_day(series, np.median(expected, axis=0))

    try:
        point = point or point_fit(setup, spec, "map")
        centre = centred_on(point, spec)
        box = delta_box(setup, centre, "end")
        envelopes += _bounds(OWN_BOX, box, reports, dict(reports.curves(point)), details)
        details["own_box"] = {
            "delta": setup.settings.delta,
            "box_probability": box_probability(box, course.values, days=setup.settings.holdout),
            "untested": unopened(box),
            "delta_for_data": _deltas_for_data(centre, reports),
        }
    except InputError as error:
        details["unavailable"][OWN_BOX] = str(error)
    try:
        days = len(setup.counts) - 1
        box = posterior_box(course.system, course.values, course.states[:, 0], 0, LEVEL, days)
        envelopes += _bounds("posterior-box", box, reports, medians, details)
    except InputError as error:
        details["unavailable"]["posterior-box"] = str(error)

    observed = {reports.quantity(s): reports.by_day(s, n) for s, n in reports.counts.items()}
    return Drawn(envelopes, pd.DataFrame(observed, setup.counts.dates), None, paths, details)


def _bounds(
    name: str, box: Box, reports: Reports, middles: Mapping[Any, Any], details: dict[str, Any]
) -> list[Envelope]:
    """On the held-out reports, around `middles` by day. It adds the certificate to `details`."""
    spans = reports.held_out
    found = enclose_reports(box, spans)
    names = {reports_of(reports.equations, s): reports.quantity(s) for s in reports.spans}
    whole = enclose(box, len(reports.setup.counts) - 1 - box.first_day, "tight", None, list(names))
    own = explain({name: whole}, None, list(names))[name]
    for key in ("slack", "width_shares"):
        own[key] = {names[series]: value for series, value in own[key].items()}
    details["envelopes"][name] = own
    envelopes = []
    for series, (lower, upper) in found.items():
        middle = np.asarray(middles[reports.quantity(series)])[spans[series][1]]
        curves = np.array([lower, np.where(np.isnan(lower), np.nan, middle), upper])
        envelopes.append(reports.envelope(name, series, curves))
    return envelopes


def _deltas_for_data(centre: Fitted, reports: Reports) -> dict[str, float | None]:
    """Of the series whose reports are each of one day."""
    setup, deltas = reports.setup, {}
    for series, (first, last) in reports.held_out.items():
        curve = reports.by_day(series, reports.counts[series])[setup.origin + 1 :]
        with suppress(InputError):
            if (last - first == 1).all():
                wanted = {reports_of(reports.equations, series): curve}
                deltas[reports.quantity(series)] = smallest_delta(
                    setup, centre, wanted, first_day=setup.origin + 1
                )
    return deltas
