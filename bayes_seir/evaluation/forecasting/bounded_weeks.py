"""The interval predictor as a forecaster: bounds on each week's new cases and deaths."""

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.enclose import Method, enclose
from bayes_seir.bounds.rates import BETA_I, FATALITY, GAMMA, MU, SIGMA, rate_table
from bayes_seir.dynamics.mapping import ReportMapping


def bounded_rises(
    box: Box, method: Method, mapping: ReportMapping, quantities: list[str], edges: Ints
) -> Floats:
    """(quantities, weeks, 2): the least and greatest rise between neighbouring days of `edges`.

    The daily flows are bounded and summed. Differences of bounds on the totals would be far wider,
    as they count the doubt about all earlier cases twice. NaN where the guarantee has ended.
    """
    days, system = int(edges[-1] - box.first_day), box.system
    bounds = enclose(box, days, method, quantities=["S", "E", "I", "D"])
    s, e, i, d = (np.array([bounds.lower[n][:-1], bounds.upper[n][:-1]]) for n in "SEID")
    rate = rate_table(box, days).T
    caution = 1 + system.eta * (i if system.feedback == "I" else d)[::-1]
    infections = rate[BETA_I] * i * s / (system.population * caution) * (system.kind == "sir")
    recoveries = rate[GAMMA] * (1 - rate[FATALITY][::-1]) * i
    deaths = (rate[GAMMA] * rate[FATALITY] + rate[MU]) * i
    flows = np.array([infections, rate[SIGMA] * e, recoveries, deaths])

    rises = []
    for quantity in quantities:
        _, _, ill, recovered, dead = mapping.weights(quantity)
        worth = np.array([ill, ill + system.kappa * recovered, recovered - ill, dead - ill])
        daily = np.sort(worth[:, None, None] * flows, axis=1).sum(axis=0)
        totals = np.pad(daily.cumsum(axis=1), [(0, 0), (1, 0)])
        totals[:, ~bounds.guaranteed] = np.nan
        rises.append(np.diff(totals[:, edges - box.first_day]).T)
    return np.maximum(rises, 0)
