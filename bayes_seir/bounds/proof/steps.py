"""How finely to cut a box: steps a day, and slices of the parameters in a sine's angle."""

import math
from itertools import product

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.kernels.layout import CARRIER, CHANNEL, COLUMN
from bayes_seir.bounds.proof.coefficients import by_columns, coefficients_of, values_over
from bayes_seir.bounds.proof.network import Network, communities
from bayes_seir.bounds.rounding import Outward
from bayes_seir.dynamics.expressions import names_in
from bayes_seir.errors import InputError

_FASTEST = 32
_MAX_SLICES = 12
_MAX_FINE_STEPS = 16
_MAX_WORK = 48  # Steps a day times slices, unless the rates demand more.
_PROBE = 1 / 64
_LONG = 180


class Survey:
    """What makes the coefficients uncertain over `days` days, each as a share of their size.

    Only the tightness and the cost of bounds depend on it.

    Attributes:
        spread: From the parameters that may move. Other errors need only be small beside it.
        swing: From the passing of one day.
        angles: From each of the constants.
        fastest: The greatest rate a day, with everyone, or a whole group, in each pressure.
        typical: The same, with no more people than live in the same community.
    """

    def __init__(self, box: Box, network: Network, days: int) -> None:
        days = max(days, 1)
        self.box, self.days = box, days
        constants, values = box.form.constants, values_over(box, np.ones(days, dtype=int))
        # The trials are: the whole box; constants and time as points; then each opened alone.
        timed = "t" in names_in(box.system.equations.rates.values())
        trials = 3 + len(constants) if timed else 1
        for k, name in enumerate(("t", *constants) if timed else ()):
            opened = np.eye(trials)[0] + np.eye(trials)[2 + k] * (1 if name == "t" else _PROBE)
            lower, upper = values[name].lower, values[name].upper
            half = (upper - lower) / 2 * opened[:, None, None]
            values[name] = Outward((lower + upper) / 2 - half, (lower + upper) / 2 + half)
        coefficients = coefficients_of(box, network, values, (trials, days))[1]
        sizes = coefficients[0, ..., 1].mean(axis=0) + 1e-300
        widths = (coefficients[..., 1] - coefficients[..., 0]) / sizes
        extra = np.maximum(widths[2:] - widths[min(1, trials - 1)], 0).max(axis=(1, 2), initial=0)
        steady = widths[min(1, trials - 1)].mean(axis=0)
        driving = steady[network.carried] if network.carried.any() else steady
        self.spread = max(float(driving.max(initial=0)), 1e-3)
        self.swing, self.angles = float(extra[0]) if timed else 0.0, extra[1:] / _PROBE
        self.fastest, self.typical = _fastest(box, network, coefficients[0, ..., 1])


def steps_per_day(survey: Survey, slices: int) -> int:
    """A power of 2 that keeps each step's rates below ½, and its errors small."""
    fine = max(3 * survey.typical / math.sqrt(survey.spread), 10 * survey.swing / survey.spread)
    if survey.box.constant and survey.days > _LONG:
        fine /= 2  # Over a whole epidemic, the work is better spent on more pieces.
    affordable = min(_MAX_FINE_STEPS, _MAX_WORK // slices)
    return 2 ** math.ceil(math.log2(max(1, min(fine, affordable), 2.001 * survey.fastest)))


def season_slices(survey: Survey) -> dict[str, Outward]:
    """Ranges (slices, 1, 1) for the constants, which together cover the box.

    The enclosure lets an angle move freely within its range, though its parameters are constants.
    Slices take most of that freedom back.
    """
    box, counts = survey.box, np.ones(len(survey.angles), dtype=int)
    while (survey.angles / counts).sum() > survey.spread / 2:
        more = counts + (np.arange(len(counts)) == (survey.angles / counts).argmax())
        if more.prod() > _MAX_SLICES:
            break
        counts = more
    places = np.array(list(product(*map(range, counts))))
    slices = {}
    for name, count, place in zip(box.form.constants, counts, places.T, strict=True):
        cuts = np.clip(np.linspace(*box.parameters[name], count + 1), *box.parameters[name])
        slices[name] = Outward(cuts[place, None, None], cuts[place + 1, None, None])
    return slices


def _fastest(box: Box, network: Network, upper: Floats) -> tuple[float, float]:
    """From the upper `coefficients` (days, terms). A pressure is taken with everyone in it."""
    carriers = network.channels[network.terms[:, CHANNEL], CARRIER]
    people = (network.terms[:, COLUMN] != network.one) * 1 + (
        carriers % len(network.columns) < network.one
    )
    rates = upper * np.array([0, 1, box.system.population])[people]
    if not box.system.continuous or not rates.size:
        return 0.0, 0.0
    sets = communities(network.channels, network.one, len(network.columns))
    sizes = sets[:, : network.one] @ box.initial_ends[1] @ sets / box.system.population
    # No group's compartment can hold everyone, whether the groups are declared or written out.
    grouped = len(box.equations.communities) > 1 or (box.form.conserved and len(sets) > 1)
    most = np.where((people == 2) & grouped, np.minimum(sizes[network.terms[:, COLUMN]], 1), 1)
    pressing = rates * most
    term = int(pressing.max(axis=0).argmax())
    if (rate := pressing.max()) > _FASTEST * (1 + 1e-9):
        flow = network.flows[network.terms[term, CHANNEL]]
        used = [n for n in names_in([box.equations.rates[flow]]) if n in box.parameters]
        same = [name for name in used if np.isclose(np.max(box.parameters[name][1]), rate)]
        raise InputError(
            f"In the flow {flow}, {same[0] if same else 'the rate'} reaches {rate:.3g} a day, and "
            f"continuous bounds allow {_FASTEST}. Narrow the interval of "
            f"{' or '.join(same[:1] or used or ['its parameters'])}."
        )
    kinds = network.draining, network.carried, network.born
    within = (people == 2) & (box.form.conserved or grouped)
    shares = np.where(within, np.minimum(sizes[carriers], 1), 1)
    fastest, typical = (
        float(max((own @ by_columns(network, kind)).max() for kind in kinds))
        for own in (rates, rates * shares)
    )
    if grouped:
        by_channel = np.eye(len(network.channels))[network.terms[:, CHANNEL]]
        fastest = max(typical, float((pressing * network.carried @ by_channel).max()))
    return fastest, typical
