"""One fit's credible bands against the guaranteed bounds, on the held-out days."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.bounds.draws import box_probability, posterior_box
from bayes_seir.bounds.enclose import enclose
from bayes_seir.dynamics.mapping import QUANTITIES
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.agreement import score, widths_by_horizon
from bayes_seir.evaluation.comparison.envelopes import (
    BANDS,
    BOUNDS,
    LEVEL,
    Envelope,
    bands,
    bounds,
    envelope_table,
    reported,
)
from bayes_seir.evaluation.comparison.paper_bounds import PaperBounds, explain, paper_bounds
from bayes_seir.posterior.fit import Fit
from bayes_seir.posterior.predict import Projection


@dataclass(frozen=True, eq=False)
class Tables:
    """A fit's rows of `envelopes.csv`, `comparison.csv` and `widths.csv`, and what explains them.

    `details` has:
        envelopes: For each kind of bounds, its `certificate`, that `in_words`, and on the last day
            its `slack` (outer over inner width) and `width_shares`, each by quantity.
        unavailable: For each kind of bounds that could not be drawn, the reason.
        equations, delta, least_squares: The model, half-width and centre of the papers' box.
        box_probability: The posterior probability of that box's parameters; None if the posterior
            is of another model.
        delta_for_band, delta_for_data: By quantity, the smallest δ whose tight bounds hold the
            credible band, or the held-out reports; None if no δ below 1 does.
    """

    envelopes: pd.DataFrame
    scores: pd.DataFrame
    widths: pd.DataFrame
    details: dict[str, Any]


def compare_fit(fit: Fit) -> Tables:
    setup = fit.whole
    if setup.settings.holdout == 0:
        raise InputError("A comparison needs days to test on. Fit with a holdout of 1 or more.")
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
    try:
        paper = paper_bounds(setup, fit.spec.kind)
    except InputError as error:
        details["unavailable"] |= dict.fromkeys(("published", "tight"), str(error))
    else:
        envelopes += _around_least_squares(paper, quantities)
        details["envelopes"] |= paper.details
        details |= _against_box(paper, projection, credible, held_out)
    envelopes.sort(key=lambda envelope: (*BANDS, *BOUNDS).index(envelope.name))

    paths = {q: projection.noise_free(q)[:, -len(held_out) :] for q in quantities}
    scores, widths = [], []
    for envelope in envelopes:
        q = envelope.quantity
        scores.append(score(envelope, credible[q], paths[q], observed[q].iloc[held_out], held_out))
        widths.append(widths_by_horizon(envelope, credible[q], held_out))
    return Tables(
        envelope_table(envelopes, setup),
        pd.DataFrame(scores),
        pd.concat(widths, ignore_index=True),
        details,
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


def _around_least_squares(paper: PaperBounds, quantities: list[str]) -> list[Envelope]:
    weights = paper.identification.mapping.weights
    return [
        bounds(name, enclosure, paper.nominal @ weights(quantity), quantity)
        for name, enclosure in paper.enclosures.items()
        for quantity in quantities
    ]


def _against_box(
    paper: PaperBounds, projection: Projection, credible: dict[str, Envelope], days: np.ndarray
) -> dict[str, Any]:
    same_model = paper.box.system.kind == projection.system.kind
    horizon = len(paper.nominal) - 1
    return {
        "equations": paper.box.system.kind,
        "delta": paper.setup.settings.delta,
        "least_squares": paper.identification.parameters,
        "box_probability": box_probability(paper.box, projection.parameters, days=horizon)
        if same_model
        else None,
        "delta_for_band": {
            quantity: paper.delta_to_hold(quantity, *band.on(days)[::2])
            for quantity, band in credible.items()
        },
        "delta_for_data": paper.delta_for_data,
    }
