"""What the last weeks' counts will be once their reports are complete."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.densities import POISSON
from bayes_seir.posterior.adaptive.hindsight import WEEK
from bayes_seir.posterior.fit import Fit
from bayes_seir.posterior.predict import Predictor
from bayes_seir.study.revisions import AGES, Revisions

_COLUMNS = ["target", "target_end_date", "reported", "output_type_id", "value"]
_STREAM = 100
_THINNING = 2


def nowcast(fit: Fit, targets: Mapping[str, tuple[str, str]], levels: Floats) -> pd.DataFrame:
    """Quantiles of the final count of each last week that may still be revised.

    `targets` gives each target's series and column. A row has the count `reported` so far, and a
    quantile. The table is empty if the model knows nothing of revisions.
    """
    setup, revisions, rows = fit.setup, fit._predictor.observations.revisions, []
    if not np.any([revisions.mean, revisions.spread]):
        return pd.DataFrame(columns=_COLUMNS)
    draws = {name: values[::_THINNING] for name, values in fit._predictor.draws.items()}
    predictor = replace(fit._predictor, draws=draws)
    series, _, last = predictor.observations.spans.T
    open_reports, changes = _changes(predictor, fit._random(_STREAM))
    series, weeks = series[open_reports], (setup.origin - last[open_reports]) // WEEK
    for target, (name, column) in targets.items():
        k, so_far = predictor.observations.series.index(name), setup.training.rises(column, WEEK)
        for week in np.unique(weeks[series == k])[::-1]:
            end = setup.origin - WEEK * week
            if (reported := so_far.iloc[end]) >= 0:
                final = (reported + changes[:, (series == k) & (weeks == week)].sum(axis=1)).clip(0)
                values = np.quantile(final, levels, method="inverted_cdf")
                label = target, so_far.index[end], round(reported)
                rows += [(*label, *pair) for pair in zip(levels, values.astype(int), strict=True)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _changes(predictor: Predictor, rng: np.random.Generator) -> tuple[np.ndarray, Floats]:
    """Which reports are still open, and (draws, those) by how much each will change.

    A negative binomial is a Poisson whose rate is gamma. Given the count so far that rate is gamma
    again, and the missing share of it is Poisson. A share above 1 is thinned instead.
    """
    seen = predictor.observations
    open_reports = seen.revisions.logs(seen.spans, seen.setup.origin).any(axis=0)
    open_reports &= seen.setup.origin - seen.spans[:, 2] < AGES
    means, sizes = predictor.moments()[..., open_reports]
    complete = replace(seen, revisions=Revisions.none(len(seen.series)))
    share = means / replace(predictor, observations=complete).moments()[0][:, open_reports]
    sizes = np.minimum(sizes, POISSON)
    counts = seen.counts[open_reports].astype(int)
    rates = rng.gamma(sizes + counts, means / (sizes + means))
    missing = rng.poisson(rates * np.maximum(1 / share - 1, 0))
    return open_reports, missing - rng.binomial(counts, np.maximum(1 - 1 / share, 0))
