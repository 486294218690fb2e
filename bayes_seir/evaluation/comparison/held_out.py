"""One fit's credible bands against the guaranteed bounds, on the held-out days."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.bounds.boxes.estimates import centred_on
from bayes_seir.bounds.draws import box_probability, from_restart, unopened
from bayes_seir.classical.optimise import point_fit
from bayes_seir.classical.point import PointFit
from bayes_seir.dynamics.courses import Courses
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.agreement import score, widths_by_horizon
from bayes_seir.evaluation.comparison.envelopes import (
    BANDS,
    BOUNDS,
    bands,
    by_day,
    envelope_table,
    quantities_of,
)
from bayes_seir.evaluation.comparison.guarantees import (
    Guarantees,
    delta_bounds,
    paper_bounds,
    posterior_bounds,
)
from bayes_seir.evaluation.comparison.new_counts import new_counts
from bayes_seir.posterior.fit import Fit
from bayes_seir.study.forecasters import OWN_BOX


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A fit's rows of the files of these names (`scores` is `comparison.csv`), and their `details`.

    `details` has:
        envelopes: For each kind of bounds, its `certificate`, that `in_words`, and on the last day
            its `slack` (outer over inner width) and `width_shares`, each by quantity.
        unavailable: For each kind of bounds that could not be drawn, the reason.
        equations, delta, least_squares: The model, half-width and centre of the papers' box.
        box_probability: The posterior probability of that box's parameters; None if the posterior
            is of another model. It leaves out the intervals in `untested`, which no δ can open.
        delta_for_band, delta_for_data: By quantity, the smallest δ whose tight bounds hold the
            credible band, or the held-out reports; None if no δ below 1 does.
        own_box: `delta`, `box_probability`, `untested` and `delta_for_data` of the model's own box.
    """

    envelopes: pd.DataFrame
    scores: pd.DataFrame
    widths: pd.DataFrame
    new_counts: pd.DataFrame
    details: dict[str, Any]


def compare_fit(fit: Fit, point: PointFit | None = None) -> HeldOut:
    """`point` is the model's MAP fit, if that has been made already."""
    setup = fit.whole
    if setup.settings.holdout == 0:
        raise InputError("A comparison needs days to test on. Fit with a holdout of 1 or more.")
    held_out = np.arange(setup.origin + 1, len(setup.counts))
    quantities = {each.name: each for each in quantities_of(setup, fit.spec.equations)}
    projection = fit.courses(len(held_out))
    hindcast = fit.hindcast() if projection.first_day else projection
    # A model fitted to a recent window counts its days from that window's start.
    late = setup.origin - fit.setup.origin
    envelopes = [e for own in quantities.values() for e in bands(own, hindcast, projection, late)]
    credible = {each.quantity: each for each in envelopes if each.name == "credible"}

    boxes, unavailable = _guarantees(fit, point, projection, late)
    details: dict[str, Any] = {"envelopes": {}, "unavailable": unavailable}
    for found in boxes:
        envelopes += found.envelopes
        details["envelopes"] |= found.details
        if OWN_BOX in found.methods:
            details["own_box"] = _against_box(found, projection)
        elif found.centre:
            details |= _against_box(found, projection) | {
                "equations": found.box.system.kind,
                "least_squares": found.centre.parameters,
                "delta_for_band": {
                    name: found.delta_to_hold(name, *band.on(held_out)[::2])
                    for name, band in credible.items()
                },
            }

    envelopes.sort(key=lambda envelope: (*BANDS, *BOUNDS).index(envelope.name))
    scores, widths = [], []
    for envelope in envelopes:
        own, band = quantities[envelope.quantity].since(held_out[0]), credible[envelope.quantity]
        paths = by_day(own.expected(projection, late), own.last, held_out)
        observed = pd.Series(by_day(own.observed, own.last, held_out), setup.counts.dates[held_out])
        scores.append(score(envelope, band, paths, observed, held_out))
        widths.append(widths_by_horizon(envelope, band, held_out))
    weekly = pd.DataFrame()
    if fit.spec.equations.restarts:
        weeks = {name: x for found in boxes if found.centre for name, x in found.weeks.items()}
        weekly = new_counts(setup, late, (hindcast, projection), weeks, list(quantities))
    table = envelope_table(envelopes, quantities, setup)
    return HeldOut(
        table, pd.DataFrame(scores), pd.concat(widths, ignore_index=True), weekly, details
    )


def _guarantees(
    fit: Fit, point: PointFit | None, projection: Courses, late: int
) -> tuple[list[Guarantees], dict[str, str]]:
    """The bounds that apply to this model, and the reason for each that cannot be drawn."""
    setup, spec = fit.whole, fit.spec
    makers: dict[tuple[str, ...], Any] = {}
    makers["posterior-box",] = lambda: posterior_bounds(setup, projection, late)
    if spec.equations.restarts:
        makers["published", "tight"] = lambda: paper_bounds(setup, spec.kind)
    if spec.family != "curves":
        makers[OWN_BOX,] = lambda: delta_bounds(
            setup, centred_on(point or point_fit(setup, spec, "map"), spec)
        )
    boxes, unavailable = [], dict[str, str]()
    for names, make in makers.items():
        try:
            found = make()
            _ = found.envelopes
            boxes.append(found)
        except InputError as error:
            unavailable |= dict.fromkeys(names, str(error))
    return boxes, unavailable


def _against_box(found: Guarantees, projection: Courses) -> dict[str, Any]:
    values = from_restart(projection, found.box.first_day)
    same_model = found.box.system.equations == projection.system.equations
    return {
        "delta": found.setup.settings.delta,
        "box_probability": box_probability(found.box, values, days=found.days)
        if same_model
        else None,
        "untested": unopened(found.box),
        "delta_for_data": found.delta_for_data,
    }
