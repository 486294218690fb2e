"""Simulation-based calibration: a sound posterior ranks the simulated truth uniformly."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_seir.errors import InputError
from bayes_seir.posterior.diagnostics import scalars
from bayes_seir.posterior.fit import family_of, fit_setup
from bayes_seir.posterior.models.family import Draws
from bayes_seir.posterior.predict import Predictor
from bayes_seir.posterior.trace import as_dataset
from bayes_seir.series.counts import SERIES
from bayes_seir.series.load import load
from bayes_seir.study.angles import turns, unwrapped
from bayes_seir.study.reports import reports_of
from bayes_seir.study.setup import Setup, prepare
from bayes_seir.study.specs import ModelSpec

RANKS = 100
"""A rank is the number of draws below the truth, out of `RANKS` − 1 evenly spaced ones."""

_SAMPLE = 500
"""The people in each sample of a binomial."""


def template(spec: ModelSpec, population: int, days: int, **settings: Any) -> Setup:
    """A region in which everything that `spec` observes is reported daily."""
    dates = pd.date_range("2021-01-01", periods=days, name="date")
    observables = spec.equations.observables
    counts = pd.DataFrame(1.0, dates, list(observables)).cumsum()
    counts = counts.assign(**{seen.of: _SAMPLE for seen in observables.values() if seen.of})
    settings = {"population": population, "holdout": 0} | settings
    return prepare(load(counts.reset_index()), None, settings, spec=spec)


def simulated(template: Setup, spec: ModelSpec, truth: Draws, rng: np.random.Generator) -> Setup:
    """`template` with its counts replaced by reports drawn for one set of true values."""
    family = family_of(spec)
    setup = family.window(template)
    predictor, counts = Predictor(family, family.observe(setup), truth), setup.training
    courses = predictor.hindcast(rng)
    true = pd.DataFrame(np.nan, counts.dates, SERIES)
    if courses.mapping:
        true[:] = courses.mapping.totals(courses.states[0])
        drawn: Any = {"table": pd.DataFrame(courses.reported[0], counts.dates, SERIES)}
    else:
        values = predictor.replicate(predictor.moments(), rng)[0]
        reports = reports_of(counts, spec.equations).assign(value=values, least=0.0)
        flows = (name for name, seen in spec.equations.observables.items() if seen.rises)
        others = counts.reports[~counts.reports["series"].isin(reports["series"])]
        drawn = {
            "reports": pd.concat([reports[others.columns], others]),
            "incident": tuple(n for n in flows if n in SERIES),
        }
    settings = setup.settings.model_copy(update={"holdout": 0})
    return replace(setup, counts=replace(counts, truth=true, **drawn), settings=settings)


def ranks(template: Setup, spec: ModelSpec, simulations: int, seed: int) -> pd.DataFrame:
    """A row for each simulation from the prior: each scalar's true rank, status and warnings.

    The data go through the same cleaning as real ones, so the check covers that too. A simulation
    that is refused, as an epidemic that dies at once may be, is left out: selecting on the data
    alone does not bias the ranks.
    """
    family, rng = family_of(spec), np.random.default_rng(seed)
    seen = family.observe(family.window(template))
    rows, periods = [], turns(spec)
    for number in range(simulations):
        truth = family.prior(seen, 1, rng)
        try:
            fit = fit_setup(simulated(template, spec, truth, rng), spec, seed + number)
        except InputError:
            continue
        derived = family.derived(truth, seen)
        shown = {name: x for name, x in derived.items() if x.ndim > 1}  # Paths and weekdays.
        true = scalars(as_dataset({**truth, **shown}, (1, 1), family, seen), constant=True)
        row: dict[str, object] = {"status": fit.status, "warnings": " ".join(fit.warnings)}
        for name, draws in scalars(fit.posterior).items():
            if name in true:
                spaced = np.linspace(0, draws.size - 1, RANKS - 1).astype(int)
                values = np.append(draws.ravel()[spaced], true[name])
                values = unwrapped(values, periods[name], 0) if name in periods else values
                row[name] = int((values < values[-1]).sum())
        rows.append(row)
    return pd.DataFrame(rows)


def uniformity(table: pd.DataFrame) -> pd.Series:
    """For each scalar of `ranks`, the Cramér–von Mises p-value against the uniform distribution."""
    positions = (table.select_dtypes("number") + 0.5) / RANKS
    return positions.apply(lambda column: stats.cramervonmises(column, "uniform").pvalue)
