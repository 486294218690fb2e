"""No trajectory escapes, checked in exact rational arithmetic."""

import json
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from bayes_seir.bounds.box import Box
from bayes_seir.bounds.boxes.intervals import remainder
from bayes_seir.bounds.enclose import enclose, weights_by_name
from bayes_seir.bounds.inner import inner_hull, slack
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.schedule import CONTACTS
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError

pytestmark = pytest.mark.usefixtures("few_cases")

KINDS = ("sir", "seir", "seird", "adaptive")
# Its active cases are a difference, so weights of both signs are tested.
MAPPING = ReportMapping(5.0, 6.0, 1.3, "confirmed")


def exact_trajectory(box, days, rng, switching):
    """The equations written again, in fractions, with parameters that switch inside the box."""
    system = box.system
    scheduled = system.kind in ("seir", "seird")
    population, kappa, eta = map(Fraction, (system.population, system.kappa, system.eta))
    ends = {name: box.daily(name, days) for name in box.parameters}
    places = {name: switching(rng, days) for name in ends}
    level = "b" if scheduled else "beta"
    corner = dict(zip("EIRD", rng.integers(2, size=4), strict=True))
    if rng.random() < 0.6:
        # Chance seldom makes everything pull the same way, which is where the bounds are nearest.
        fast = corner["I"] = corner["E"]
        places |= {name: np.full(days, fast) for name in ends if name[0] in "bpr"}
        places |= {name: np.full(days, 1 - fast) for name in ends if name in ("gamma", "mu")}
    e, i, r, d = (Fraction(box.initial[name][corner[name]]) for name in "EIRD")
    s = population - e - i - r - d
    states = [(s, e, i, r, d)]
    for t, (p_index, r_index) in enumerate(
        zip(*system.schedule.contact_indices(days, box.first_day), strict=True)
    ):
        low, high = ({n: Fraction(ends[n][k, t]) for n in ends} for k in (0, 1))
        now = {n: low[n] + Fraction(float(places[n][t])) * (high[n] - low[n]) for n in ends}
        meetings = e if system.kind == "adaptive" else i
        if scheduled:
            own = "r" + CONTACTS[r_index][1:]
            meetings = now[CONTACTS[p_index]] * i + now.get(own, now[CONTACTS[r_index]]) * e
        meetings *= s / (population * (1 + eta * (i if system.feedback == "I" else d)))
        infected = now[level] * meetings
        if low[level] < high[level] and meetings:
            # Digits double daily. Moving the rate a hair into its interval keeps the flow short.
            inward = math.floor if places[level][t] > 0.5 else math.ceil
            infected = Fraction(inward(infected * 2**400), 2**400)
            assert low[level] <= infected / meetings <= high[level]
        infected = min(infected, s)
        onsets = now.get("sigma", 0) * e
        deaths = (now["mu"] if "mu" in now else now["gamma"] * now["fatality"]) * i
        recoveries = now["gamma"] * i - (0 if "mu" in now else deaths)
        s, r, d = s - infected, r + recoveries + kappa * onsets, d + deaths
        if system.kind == "sir":
            i += infected - recoveries - deaths
        else:
            e, i = e + infected - (1 + kappa) * onsets, i + onsets - recoveries - deaths
        states.append((s, e, i, r, d))
    return states


def escapes(enclosures, states):
    found = []
    for name, weights in weights_by_name(MAPPING).items():
        for day, state in enumerate(states):
            value = sum(Fraction(w) * x for w, x in zip(weights, state, strict=True) if w)
            found += [
                (name, day)
                for bounds in enclosures
                if bounds.guaranteed[day]
                and not float(bounds.lower[name][day]) <= value <= float(bounds.upper[name][day])
            ]
    return found


def both(box, days):
    return [enclose(box, days, method, MAPPING) for method in ("published", "tight")]


def narrowed(bounds, side, share):
    step = {name: share * (bounds.upper[name] - bounds.lower[name]) for name in bounds.lower}
    sign = 1 if side == "lower" else -1
    return replace(
        bounds, **{side: {n: v + sign * step[n] for n, v in getattr(bounds, side).items()}}
    )


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 16), marks=pytest.mark.slow)])
def test_no_exact_trajectory_escapes(kind, feedback, seeds, random_box, switching):
    proven = 0
    for seed in seeds:
        rng = np.random.default_rng([seed, feedback, KINDS.index(kind)])
        box = random_box(rng, kind, feedback=feedback)
        enclosures = both(box, 40)
        proven += enclosures[1].guaranteed.mean()
        for _ in range(3):
            assert not escapes(enclosures, exact_trajectory(box, 40, rng, switching))
    assert proven > 0.6 * len(seeds)


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_rounding_alone_is_covered(kind, feedback, random_box, switching):
    """With every interval a point, all the width is there for rounding."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        box = random_box(rng, kind, spread=0, feedback=feedback)
        enclosures, states = both(box, 5), exact_trajectory(box, 5, rng, switching)
        assert not escapes(enclosures, states)
        for bounds in enclosures:
            np.testing.assert_allclose(bounds.lower["I"], bounds.upper["I"], rtol=1e-11)
            assert escapes([narrowed(bounds, "upper", 1.0)], states)


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_the_check_notices_a_bound_narrowed_by_a_thousandth(side, random_box, switching):
    rng = np.random.default_rng(0)
    box = random_box(rng, "seird", spread=0.1)
    bounds = enclose(box, 12, "tight", MAPPING)
    trajectories = [exact_trajectory(box, 12, rng, switching) for _ in range(40)]
    assert not any(escapes([bounds], states) for states in trajectories)
    wrong = narrowed(bounds, side, 1e-3)
    assert any(day >= 3 for states in trajectories for _, day in escapes([wrong], states))


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_tight_lies_between_the_worst_cases_found_and_published(kind, feedback, random_box):
    ratios = []
    for seed in range(12):
        box = random_box(np.random.default_rng([7, seed]), kind, feedback=feedback)
        (published, tight), hull = both(box, 90), inner_hull(box, 90, MAPPING)
        assert tight.guaranteed.sum() >= published.guaranteed.sum()
        for name in tight.lower:
            chain = [
                published.lower,
                tight.lower,
                hull.lower,
                hull.upper,
                tight.upper,
                published.upper,
            ]
            assert not (np.diff([curves[name] for curves in chain], axis=0) < 0).any(), name
        ratios.append(slack(tight, hull)["I"][15])
    assert np.nanmedian(ratios) < 1.02


def test_asking_for_one_quantity_gives_the_same_bounds(random_box):
    box = random_box(np.random.default_rng(3), "seird", spread=0.1)
    alone = enclose(box, 60, "tight", MAPPING, ["active"])
    assert list(alone.upper) == ["active"]
    np.testing.assert_allclose(alone.upper["active"], both(box, 60)[1].upper["active"], rtol=1e-3)


def simple_box(kind="adaptive", **parameters):
    initial = {"E": (10, 20), "I": (10, 20), "R": (0, 0), "D": (0, 0)}
    defaults = {"beta": (0.2, 0.3), "sigma": (0.2, 0.2), "gamma": (0.1, 0.1)}
    initial["S"] = remainder(1e4, initial.values())
    return Box(System(kind, 1e4), defaults | parameters, initial, first_day=100)


@pytest.mark.parametrize("method", ["published", "tight"])
@pytest.mark.parametrize(
    ("parameters", "condition"),
    [
        ({"beta": (2, 4)}, "λ⁺ ≤ 1"),
        ({"sigma": (0.2, [0.3] * 7 + [1.1])}, "(1+κ)σ⁺ ≤ 1"),
        ({"gamma": (0.1, [0.3] * 7 + [math.nextafter(1, 2)])}, "γ⁺ + μ⁺ ≤ 1"),
    ],
)
def test_nothing_is_shown_past_the_end_of_the_guarantee(parameters, condition, method):
    bounds = enclose(simple_box(**parameters), 60, method)
    certificate = json.loads(json.dumps(bounds.certificate, allow_nan=False))
    last = certificate["guaranteed_through"]
    assert 100 < last == certificate["ends"]["day"] < 160
    assert certificate["ends"]["reason"].startswith(condition)
    assert [c["condition"] for c in certificate["conditions"] if not c["holds"]] == [condition]
    assert max(certificate["force_upper"][:-1]) <= 1
    assert last == 107 or certificate["force_upper"][-1] > 1
    for curve in (*bounds.lower.values(), *bounds.upper.values()):
        np.testing.assert_array_equal(np.isnan(curve), bounds.days > last)


def test_a_rate_of_exactly_one_keeps_the_guarantee():
    assert enclose(simple_box(sigma=(0.5, 1), gamma=(0.5, 1)), 20).certificate["ends"] is None


@pytest.mark.parametrize("method", ["published", "tight"])
def test_no_days_and_no_deaths(method):
    assert enclose(simple_box(), 0, method).upper["I"].tolist() == [20]
    assert not enclose(simple_box(), 30, method).upper["D"].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"days": -1}, "0 to 2,000 days"),
        ({"days": 5, "method": "best"}, "'published' or 'tight'"),
        ({"days": 5, "quantities": ["active"]}, "needs a mapping"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        enclose(simple_box(), **arguments)
