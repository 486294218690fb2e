"""One fit's credible bands against the guaranteed bounds, on the held-out days."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.bounds.boxes.estimates import centred_on
from bayes_seir.bounds.draws import box_probability, posterior_box, unopened
from bayes_seir.bounds.enclose import enclose
from bayes_seir.classical.optimise import point_fit
from bayes_seir.classical.point import PointFit
from bayes_seir.dynamics.mapping import QUANTITIES
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.agreement import score, widths_by_horizon
from bayes_seir.evaluation.comparison.delta_bounds import (
    DeltaBounds,
    explain,
    own_bounds,
    paper_bounds,
)
from bayes_seir.evaluation.comparison.envelopes import (
    BANDS,
    BOUNDS,
    LEVEL,
    Drawn,
    Envelope,
    bands,
    bounds,
    envelope_table,
    reported,
    with_active,
)
from bayes_seir.evaluation.comparison.new_counts import new_counts
from bayes_seir.evaluation.comparison.observed import observed_envelopes
from bayes_seir.posterior.fit import Fit
from bayes_seir.posterior.predict import Projection
from bayes_seir.study.forecasters import OWN_BOX


@dataclass(frozen=True, eq=False)
class Tables:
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


def compare_fit(fit: Fit, point: PointFit | None = None) -> Tables:
    """`point` is the model's MAP fit, if that has been made already."""
    setup = fit.whole
    if setup.settings.holdout == 0:
        raise InputError("A comparison needs days to test on. Fit with a holdout of 1 or more.")
    drawn = (_papers_envelopes if fit.spec.equations.reports else observed_envelopes)(fit, point)
    drawn.envelopes.sort(key=lambda envelope: (*BANDS, *BOUNDS).index(envelope.name))
    credible = {each.quantity: each for each in drawn.envelopes if each.name == "credible"}
    held_out, scores, widths = np.arange(setup.origin + 1, len(setup.counts)), [], []
    for envelope in drawn.envelopes:
        q = envelope.quantity
        observed = drawn.observed[q].iloc[held_out]
        scores.append(score(envelope, credible[q], drawn.paths[q], observed, held_out))
        widths.append(widths_by_horizon(envelope, credible[q], held_out))
    return Tables(
        envelope_table(drawn, setup),
        pd.DataFrame(scores),
        pd.concat(widths, ignore_index=True),
        drawn.new_counts,
        drawn.details,
    )


def _papers_envelopes(fit: Fit, point: PointFit | None) -> Drawn:
    """Those of active cases, confirmed cases and deaths, for a model with the papers' reports."""
    setup = fit.whole
    held_out = np.arange(setup.origin + 1, len(setup.counts))
    observed = reported(setup)
    quantities = [q for q in QUANTITIES if q != "deaths" or observed["deaths"].notna().any()]
    projection = fit.project(len(held_out))

    details: dict[str, Any] = {"envelopes": {}, "unavailable": {}}
    hindcast = fit.hindcast()
    own = [band for quantity in quantities for band in bands(hindcast, projection, quantity)]
    own += _around_posterior(projection, quantities, details)
    # A model fitted to a recent window counts its days from that window's start.
    late = setup.origin - fit.setup.origin
    envelopes = [replace(envelope, first_day=envelope.first_day + late) for envelope in own]
    credible = {each.quantity: each for each in envelopes if each.name == "credible"}
    weeks: dict[str, Floats] = {}
    for box in _delta_boxes(fit, point, details["unavailable"]):
        envelopes += box.envelopes(quantities)
        weeks |= box.weeks
        details["envelopes"] |= box.details
        if OWN_BOX in box.methods:
            details["own_box"] = _against_box(box, projection)
        else:
            details |= _against_box(box, projection) | _of_the_papers(box, credible, held_out)
    return Drawn(
        envelopes,
        observed,
        None if setup.counts.truth is None else with_active(setup.counts.truth),
        {q: projection.noise_free(q)[:, -len(held_out) :] for q in quantities},
        details,
        new_counts(setup, late, (hindcast, projection), weeks, quantities),
    )


def _around_posterior(
    projection: Projection, quantities: list[str], details: dict[str, Any]
) -> list[Envelope]:
    days, initial = projection.states.shape[1] - 1, projection.states[:, 0]
    try:
        box = posterior_box(
            projection.system, projection.parameters, initial, projection.first_day, LEVEL, days
        )
        enclosure = enclose(box, days, "tight", projection.mapping, QUANTITIES)
    except InputError as error:
        details["unavailable"]["posterior-box"] = str(error)
        return []
    details["envelopes"] |= explain({"posterior-box": enclosure}, projection.mapping)
    return [
        bounds("posterior-box", enclosure, np.median(projection.noise_free(q), axis=0), q)
        for q in quantities
    ]


def _delta_boxes(
    fit: Fit, point: PointFit | None, unavailable: dict[str, str]
) -> list[DeltaBounds]:
    """The papers' bounds and the model's own, or else the reason in `unavailable`."""
    boxes, setup, spec = [], fit.whole, fit.spec
    try:
        boxes.append(paper_bounds(setup, spec.kind))
    except InputError as error:
        unavailable |= dict.fromkeys(("published", "tight"), str(error))
    if not spec.drifts:
        try:
            boxes.append(
                own_bounds(setup, centred_on(point or point_fit(setup, spec, "map"), spec))
            )
        except InputError as error:
            unavailable[OWN_BOX] = str(error)
    return boxes


def _against_box(found: DeltaBounds, projection: Projection) -> dict[str, Any]:
    same_model = found.box.system.equations == projection.system.equations
    return {
        "delta": found.setup.settings.delta,
        "box_probability": box_probability(found.box, projection.parameters, days=found.days)
        if same_model
        else None,
        "untested": unopened(found.box),
        "delta_for_data": found.delta_for_data,
    }


def _of_the_papers(
    paper: DeltaBounds, credible: dict[str, Envelope], days: np.ndarray
) -> dict[str, Any]:
    return {
        "equations": paper.box.system.kind,
        "least_squares": paper.centre.parameters,
        "delta_for_band": {
            quantity: paper.delta_to_hold(quantity, *band.on(days)[::2])
            for quantity, band in credible.items()
        },
    }
