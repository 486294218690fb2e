"""Least squares, NLS, MAP and the posterior, side by side."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_seir.classical.least_squares import KINDS, identify
from bayes_seir.classical.optimise import point_fits
from bayes_seir.classical.point import PointFit
from bayes_seir.dynamics.courses import over_reports
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.envelopes import quantities_of
from bayes_seir.posterior.fit import Fit

_POINT_COLUMNS = ["least_squares", "nls", "nls_se", "map", "map_se"]


@dataclass(frozen=True, eq=False)
class Estimates:
    """Every estimator's answer for one region and model.

    Attributes:
        parameters: `Fit.summary`, with the columns `least_squares`, `nls`, `nls_se`, `map` and
            `map_se`. They are empty where a method does not have the parameter.
        curves: `method, quantity, date, value`: each point estimate's course from day 0.
        statistics: For `nls` and `map`, what `PointFit.to_dict` gives (J, χ², AIC, BIC and the
            undetermined parameters), or else `{"error": reason}`.
        map: The MAP fit, if there is one.
    """

    parameters: pd.DataFrame
    curves: pd.DataFrame
    statistics: dict[str, dict[str, Any]]
    map: PointFit | None = None


def side_by_side(fit: Fit) -> Estimates:
    table = fit.summary().drop(columns="status")
    table[_POINT_COLUMNS] = float("nan")
    kind = fit.spec.kind
    if kind in KINDS:
        # The comparison gives the reason where least squares cannot run.
        with suppress(InputError):
            table["least_squares"] = pd.Series(identify(fit.setup, kind).rates)
    try:
        points = () if fit.spec.family == "curves" else point_fits(fit.setup, fit.spec)
    except InputError as error:
        failed = {method: {"error": str(error)} for method in ("nls", "map")}
        return Estimates(table.reset_index(), pd.DataFrame(), failed)

    curves, statistics = [], {}
    for point in points:
        table[point.method] = pd.Series(point.parameters, dtype=float)
        table[f"{point.method}_se"] = pd.Series(point.standard_errors, dtype=float)
        course = point.trajectory()
        for own in quantities_of(fit.setup, fit.spec.equations):
            values = over_reports(course[own.series].to_numpy(), own.first, own.last)
            columns = {"date": course.index[own.last], "quantity": own.name, "value": values}
            curves.append(pd.DataFrame(columns).assign(method=point.method))
        statistics[point.method] = point.to_dict()
        del statistics[point.method]["trajectory"]
    stacked = pd.concat(curves, ignore_index=True) if curves else pd.DataFrame()
    return Estimates(table.reset_index(), stacked, statistics, points[-1] if points else None)
