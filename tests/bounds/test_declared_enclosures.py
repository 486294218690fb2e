"""No trajectory of a random declared model leaves its bounds.

The references read the rates' text with Python itself. Discrete time is followed in fractions, and
continuous time with DOP853 at 1e-12, with parameters that switch inside the box.
"""

import math
import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bayes_seir.bounds import emulator, tube
from bayes_seir.bounds.analysis import peaks
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.boxes.intervals import remainder
from bayes_seir.bounds.draws import with_tube
from bayes_seir.bounds.enclose import enclose, enclose_reports, enclose_rises
from bayes_seir.bounds.inner import inner_hull, slack
from bayes_seir.bounds.rounding import Outward
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import evaluate, parse
from bayes_seir.dynamics.schedule import PHASES, Schedule
from bayes_seir.dynamics.system import System

pytestmark = pytest.mark.usefixtures("few_cases")

DAYS, PIECES = 16, 3
FORMS = [
    "{k}",
    "{k} * (1 - f)",
    "{k} - {k} * f",
    "{k} * f / 3",
    "1 / (2 + 9 * {k})",
    "{k} * {k} + {j} / (3 + t)",
    "{k} * {x} / N",
    "3 * ({k} * {x} + {j} * (1 - f) * {y}) / N",
    "{j} / 7 + 4 * {k} * {j} * {x} / N",
    "2 * c * {k} * {x} / N",
    "max({k}, {j}) * min(1, 5 / (1 + t)) * {x} / N",
]
SMOOTH = [
    "3 * {k} * (1 + f * sin(w * t + phi)) * {x} / N",
    "{k} * (1.5 + cos(2 * pi * t / (9 * w + 3)))",
    "exp(-{j} * t / 10) * sqrt({k}) * {x} / N",
    "{k} ** (1 + f) * log(2 + {j})",
]
TIMED = [
    "3 * {k} * (1 - f * after(closure)) * {x} / N",
    "4 * {k} * ramp(2 + 20 * lag, 9 * length) * {x} / N",
    "{k} * between(closure, 37 / 4) + {j} * after(30 * lag)",
    "2 * {k} * (1 + {j} * mobility * mobility) * {x} / N",
]
INPUTS = {"closure": (5.0,), "mobility": (0.0, -1.5, 0.5, 2.0, 0.0, 0.0, -3.0, 1.0)}
SPANS = np.array([-1, 0, 3, 2, 9, 0]), np.array([0, 1, 10, 9, DAYS, DAYS])


def random_box(rng, time, spread=None, timed=False):
    """With `timed`, rates follow dates and inputs, and in discrete time some flows are people."""
    states = list("SIDABC")[: rng.integers(3, 7)]
    forms, flows = FORMS + SMOOTH * (time == "continuous"), {}
    forms += TIMED * 3 * timed
    for n in range(rng.integers(3, 9)):
        source, to = map(str, rng.choice(states, 2, replace=False))
        (k, j), (x, y) = rng.choice(["k0", "k1", "k2"], 2), rng.choice(states, 2)
        rate = rng.choice(forms).format(k=k, j=j, x=x, y=y)
        flow = {"from": source, "to": to, "rate": rate}
        if (end := rng.uniform()) < 0.15:
            flow = {"to": to, "rate": f"N * ({rate}) / 9"}
        elif end < 0.3:
            del flow["to"]
        flows[f"f{n}"] = flow | {"feedback": bool(rng.random() < 0.2)}
    if timed:
        rate = "5 * k0 * (1 + mobility / 9) * (1 - f * after(closure)) * I / N"
        flows["spread"] = {"from": "S", "to": "I", "rate": rate}
    for source in "SI" if timed and time == "discrete" else "":
        people = rng.choice(["N * k1 / 9", "N * k2 * after(closure) / 2", "k1 * D + N / 900"])
        flows[f"moved{source}"] = {"from": source, "to": "D", "people": str(people)}
    delay = {"mean": rng.uniform(1, 6), "shape": rng.uniform(1, 4)}
    observe = {
        "level": {"level": " + ".join(states[-2:]), "delay": delay},
        "flow": {"flow": "f0", "share": "seen", "delay": delay},
        "total": {"total": "f0 + f1", "share": "seen / 3"},
    }
    content = {"name": "random", "time": time, "compartments": states, "flows": flows}
    content["observe"] = {n: seen | {"distribution": "poisson"} for n, seen in observe.items()}
    if any(re.search(r"\bc\b", flow.get("rate", "")) for flow in flows.values()):
        content["schedule"] = {"c": dict(zip(PHASES, ("c0", "c1", "c2", "c0"), strict=True))}
    if timed:
        content |= {"dates": {"closure": "2020-03-16"}, "inputs": {"mobility": {}}}
    equations, population = Equations.model_validate(content), float(10 ** rng.integers(3, 10))
    spread = rng.choice([1e-6, 0.03, 0.1, 0.3]) if spread is None else spread

    def interval(value):
        return tuple(value * (1 + spread * rng.uniform(0.1, 1, 2) * [-1, 1]))

    most = {"f": 0.75, "w": 0.9, "phi": 6, "c0": 1.5, "c1": 1.5, "c2": 1.5}
    parameters = {
        n: interval(rng.uniform(0.1, 1) * most.get(n, 0.25)) for n in equations.all_parameters
    }
    initial = {name: interval(population * 10 ** rng.uniform(-4, -0.9)) for name in states[1:]}
    initial["S"] = remainder(population, initial.values())
    eta, feedback = 10 ** rng.uniform(0, 2) / population, str(rng.choice(["I", "D"]))
    system = System(equations, population, Schedule(2, 1, 4, 6, 4), eta=eta, feedback=feedback)
    return Box(replace(system, inputs=INPUTS if timed else {}), parameters, initial)


def changes(box, values, state):
    """The change of each compartment, then each flow's amount."""
    equations, amounts = box.system.equations, {}
    known = {"max": np.maximum, "min": np.minimum, "pi": np.pi} | values | state
    known |= {name: getattr(np, name) for name in ("sin", "cos", "exp", "sqrt", "log")}
    known["ramp"] = lambda start, days: np.clip((values["t"] - start) / days, 0, 1)
    known["after"] = lambda start: (
        1 * (values["t"] >= start) if equations.continuous else known["ramp"](start - 1, 1)
    )
    known["between"] = lambda start, end: np.maximum(known["after"](start) - known["after"](end), 0)
    for name, flow in equations.flows.items():
        if flow.people:
            others = [n for n in amounts if equations.flows[n].source == flow.source]
            left = state[flow.source] - sum(amounts[n] for n in others)
            amounts[name] = np.minimum(eval(flow.people, known), left)
            continue
        amount = eval(flow.rate, known) * state.get(flow.source, 1)
        crowd = 1 + values["eta"] * state[box.system.feedback] * flow.feedback
        amounts[name] = amount / crowd + 0 * state["S"]
    flows = equations.flows.items()
    return [
        sum(amounts[name] * ((flow.to == column) - (flow.source == column)) for name, flow in flows)
        for column in equations.compartments
    ] + list(amounts.values())


def scheduled(box, day, values):
    row, number = box.system.equations.schedule.get("c"), type(values["N"])
    values |= {name: number(x[min(day, len(x) - 1)]) for name, x in box.system.inputs.items()}
    return values | ({"c": values[row[PHASES[box.phases(DAYS)[day]]]]} if row else {})


def exact_course(box, rng, switching, days=DAYS):
    """(days + 1, columns) of fractions, with every flow counted."""
    system, names = box.system, box.system.equations.parameters
    places = {name: switching(rng, days) for name in names}
    rest = [Fraction(rng.choice(ends)) for ends in list(box.initial.values())[1:]]
    rows = [[Fraction(system.population) - sum(rest), *rest, *[0] * len(system.equations.flows)]]
    for day in range(days):
        values = {"N": Fraction(system.population), "eta": Fraction(system.eta), "t": Fraction(day)}
        for name in names:
            low, high = map(Fraction, box.parameters[name])
            values[name] = low + Fraction(places[name][day]) * (high - low)
        state = dict(zip(system.compartments, rows[-1], strict=False))
        step = changes(box, scheduled(box, day, values), state)
        # Digits would double daily. This cut is 10⁻⁶⁰ of the least allowance for rounding.
        rows.append(
            [
                Fraction(round((x + dx) * 2**540), 2**540)
                for x, dx in zip(rows[-1], step, strict=True)
            ]
        )
    return np.array(rows, dtype=object)


def solved_courses(box, rng, switching, count):
    """(count, DAYS × PIECES + 1, columns), with every flow counted."""
    system, values = box.system, {}
    for name in system.equations.parameters:
        places = np.array([switching(rng, DAYS * PIECES) for _ in range(count)])
        if name in ("w", "phi"):
            places[:] = rng.uniform(-0.5, 1.5, (count, 1)).clip(0, 1)
        values[name] = np.interp(places, [0, 1], box.parameters[name])
    rest = np.array([rng.choice(ends, count) for ends in list(box.initial.values())[1:]])
    counters = np.zeros((len(system.equations.flows), count))
    rows = [np.vstack([system.population - rest.sum(axis=0), rest, counters])]

    def slope(t, flat, now):
        state = dict(zip(system.compartments, flat.reshape(-1, count), strict=False))
        # A step at the end of this span belongs to the next.
        return np.concatenate(changes(box, now | {"t": min(t, np.nextafter(span[1], 0))}, state))

    for n in range(DAYS * PIECES):
        now = {name: value[:, n] for name, value in values.items()}
        now = scheduled(box, n // PIECES, now | {"N": system.population, "eta": system.eta})
        # A step in time cannot be passed to within 1e-14 people.
        least = 1e-14 * (system.population if system.inputs else 1)
        span, accuracy = np.array([n, n + 1]) / PIECES, {"rtol": 1e-12, "atol": least}
        found = solve_ivp(
            slope, span, rows[-1].ravel(), "DOP853", args=(now,), first_step=0.3, **accuracy
        )
        assert found.success
        rows.append(found.y[:, -1].reshape(-1, count))
    return np.array(rows).transpose(2, 0, 1)


def curves(box, course, share):
    """Every quantity's value on each day, from one course."""
    equations, number = box.system.equations, type(share)
    names = [*equations.compartments, *(f"total {flow}" for flow in equations.flows)]
    found = dict(zip(names, course.T, strict=True))
    raw = {
        "level": sum(found[name] for name in equations.compartments[-2:]),
        "flow": np.diff(found["total f0"], prepend=0) * share,
        "total": (found["total f0"] + found["total f1"]) * share / 3,
    }
    for name, curve in raw.items():
        lags = [number(lag) for lag in equations.observables[name].lags]
        days = range(len(curve))
        found[name] = np.array(
            [sum(map(math.prod, zip(lags, curve[d::-1], strict=False))) for d in days]
        )
    return found


class Claims:
    """All that a method says about a box: daily values, reports over spans, and changes."""

    def __init__(self, box, method):
        equations, self.edges = box.system.equations, np.array([0, 2, 9, DAYS])
        totals = [f"total {flow}" for flow in equations.flows]
        self.daily = enclose(box, DAYS, method, None, [*box.initial, *totals, *equations.observe])
        self.reports = enclose_reports(box, dict.fromkeys(equations.observe, SPANS), method)
        self.risen = [*box.initial, "total"]
        self.rises = enclose_rises(box, method, None, self.risen, self.edges)

    def broken_by(self, found, share=0.0):
        pairs = [(n, (x, self.daily.upper[n]), found[n]) for n, x in self.daily.lower.items()]
        for name, ends in self.reports.items():
            sums = [found[name][a + 1 : b + 1].sum() for a, b in zip(*SPANS, strict=True)]
            pairs.append((f"{name} over spans", ends, sums))
        for k, name in enumerate(self.risen):
            pairs.append((f"rise of {name}", self.rises[:, k], np.diff(found[name][self.edges])))
        return [
            (name, k)
            for name, (lower, upper), values in pairs
            for k, (low, value, high) in enumerate(
                zip(lower.tolist(), values, upper.tolist(), strict=True)
            )
            if value < low + share * (high - low) or value > high - share * (high - low)
        ]


@pytest.mark.parametrize("seeds", [range(5), pytest.param(range(5, 30), marks=pytest.mark.slow)])
def test_no_exact_trajectory_escapes(seeds, switching):
    proven = 0
    for seed in seeds:
        rng = np.random.default_rng([1, seed])
        box = random_box(rng, "discrete", spread=None if seed % 4 else 0)
        published, tight = Claims(box, "published"), Claims(box, "tight")
        proven += tight.daily.guaranteed.mean()
        for name, lower in published.daily.lower.items():
            assert not (tight.daily.lower[name] < lower).any()
            assert not (tight.daily.upper[name] > published.daily.upper[name]).any()
        for _ in range(2):
            share = Fraction(rng.choice(box.parameters["seen"]))
            found = curves(box, exact_course(box, rng, switching), share)
            assert not published.broken_by(found)
            assert not tight.broken_by(found)
    assert proven > 0.7 * len(seeds)


@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 20), marks=pytest.mark.slow)])
def test_no_solution_escapes(seeds, switching):
    for seed in seeds:
        rng = np.random.default_rng([2, seed])
        box = random_box(rng, "continuous")
        claims, courses = Claims(box, "tight"), solved_courses(box, rng, switching, 16)
        assert claims.daily.guaranteed.all()
        for course in courses:
            found = curves(box, course[::PIECES], float(rng.choice(box.parameters["seen"])))
            assert not [fault for fault in claims.broken_by(found) if fault != ("S", 0)]
        assert courses[..., 1].max() <= peaks(claims.daily, "I").pessimistic


@pytest.fixture
def refined(few_cases, monkeypatch):
    """Every box is sorted into cases every few days, and a constant one is always cut."""
    cases = {"_WORTH_SORTING": 0, "_FIRST_SORTING": 0, "_MOST_DAYS": 5, "_MOST_CASES": 4}
    for name, value in (cases | {"_BUDGET_A_DAY": 1e12}).items():
        monkeypatch.setattr(f"bayes_seir.bounds.proof.cases.{name}", value)
    monkeypatch.setattr("bayes_seir.bounds.proof.steps._MAX_FINE_STEPS", 2)
    monkeypatch.setattr("bayes_seir.bounds.proof.run._SHORT_FORECAST", 0)
    monkeypatch.setattr("bayes_seir.bounds.proof.pieces.TOLERANCE", -1.0)
    monkeypatch.setattr("bayes_seir.bounds.proof.pieces._MOST_PIECES", 4)


def steady(rng, days):
    """The place of a parameter that never moves."""
    return np.full(days, rng.choice([0, 1, 0.5, rng.integers(9) / 8]))


@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 6), marks=pytest.mark.slow)])
def test_no_course_escapes_its_cases_or_pieces(seeds, time, constant, switching, refined):
    """With feedback, schedules, dates, ramps, inputs and flows in people."""
    places, sorted_ = steady if constant else switching, 0
    for seed in seeds:
        rng = np.random.default_rng([6, seed])
        box = replace(random_box(rng, time, rng.choice([0.03, 0.2]), True), constant=constant)
        claims, share = Claims(box, "tight"), rng.choice(box.parameters["seen"])
        certificate, peak = claims.daily.certificate, peaks(claims.daily, "I")
        sorted_ += certificate["cases"] == 4
        assert ("split" in certificate) == constant
        if time == "discrete":
            days = certificate["guaranteed_through"]
            courses = [exact_course(box, rng, places) for _ in range(4)]
            found = [curves(box, course, Fraction(share)) for course in courses]
        else:
            days, courses = DAYS * PIECES, solved_courses(box, rng, places, 12)
            found = [curves(box, course[::PIECES], float(share)) for course in courses]
        assert not [x for each in found for x in claims.broken_by(each) if x != ("S", 0)]
        for course in courses:
            assert peak.optimistic <= course[: days + 1, 1].max() <= peak.pessimistic
    assert sorted_ >= len(seeds) / 2


def test_the_error_of_coarse_steps_is_covered(switching, monkeypatch):
    monkeypatch.setattr("bayes_seir.bounds.proof.steps._MAX_FINE_STEPS", 1)
    for seed in range(3):
        rng = np.random.default_rng([3, seed])
        box = random_box(rng, "continuous", spread=0)
        [course] = solved_courses(box, rng, switching, 1)
        found = curves(box, course[::PIECES], box.parameters["seen"][0])
        assert not Claims(box, "tight").broken_by(found)


def test_the_checks_notice_narrowed_bounds(switching):
    rng = np.random.default_rng(0)
    box = random_box(rng, "discrete", spread=0.05)
    claims, share = Claims(box, "tight"), Fraction(box.parameters["seen"][1])
    courses = [curves(box, exact_course(box, rng, switching), share) for _ in range(8)]
    names = {name for found in courses for name, k in claims.broken_by(found, 0.2) if k > 1}
    assert {"I", "flow", "total f1", "total over spans"} <= names
    assert any(name.startswith("rise") for name in names)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_the_worst_cases_found_are_inside_and_near(time):
    ratios = []
    for seed in range(3):
        box, names = random_box(np.random.default_rng([4, seed]), time, 0.05), ["I", "flow"]
        bounds, hull = enclose(box, DAYS, "tight", None, names), inner_hull(box, DAYS, None, names)
        ratios += [ratio[-1] for ratio in slack(bounds, hull).values()]
    assert np.nanmin(ratios) > 1 - 1e-4
    # One parameter that acts on several compartments is taken to be free in each.
    assert np.nanmedian(ratios) <= 1.5


def test_a_later_box_owes_its_reports_to_the_past(switching):
    rng = np.random.default_rng(5)
    boxes = [random_box(rng, "discrete", spread=0) for _ in range(6)]
    boxes = [box for box in boxes if enclose(box, DAYS).guaranteed.all()]
    assert {box.form.conserved for box in boxes} == {False, True}
    for box in boxes:
        course = exact_course(box, rng, switching)
        found, day = curves(box, course, Fraction(box.parameters["seen"][0])), 6
        count, near = len(box.initial), np.array([[1 - 1e-9], [1 + 1e-9]])
        known = course[: day + 1].astype(float)
        new = np.diff(known[:, count : count + 2], axis=0, prepend=0)
        past = {
            "level": known[:, count - 2 : count].sum(axis=1),
            "flow": new[:, 0],
            "total": new.sum(axis=1),
        }
        initial = dict(zip(box.initial, (near * known[-1, :count]).T, strict=True))
        later = replace(
            box, first_day=day, initial=initial, past={n: near * x for n, x in past.items()}
        )
        for name, ends in enclose_reports(later, dict.fromkeys(past, SPANS)).items():
            sums = [float(found[name][a + 1 : b + 1].sum()) for a, b in zip(*SPANS, strict=True)]
            assert ((ends[0] <= sums) & (sums <= ends[1])).all()
            np.testing.assert_allclose(ends[0], ends[1], rtol=1e-6, atol=1e-90)


@pytest.mark.parametrize("text", ["a + b", "a - b", "a * b", "a / b", "a * (1 - b) + b / a"])
def test_interval_arithmetic_holds_the_exact_result(text):
    rng = np.random.default_rng(0)
    a, b = rng.choice([-1, 1], (2, 300)) * 10 ** rng.uniform(-3, 3, (2, 300))
    a[:20], b[10:30], a[40:60], b[50:70] = 1, -1, 1e-200, 1e-170
    [found] = evaluate([parse(text)], {"a": Outward(a, a), "b": Outward(b, b)})
    for x, y, lower, upper in zip(a, b, found.lower, found.upper, strict=True):
        exact = eval(text, {"a": Fraction(x), "b": Fraction(y)})
        assert Fraction(lower) <= exact <= Fraction(upper)
    np.testing.assert_allclose(found.lower, found.upper, rtol=1e-11, atol=1e-300)


def followed(box, values, initial):
    """(draws, DAYS × PIECES + 1, compartments and flows); in discrete time only the whole days."""
    system, count = box.system, len(initial)
    rows = [np.vstack([initial.T, np.zeros((len(system.equations.flows), count))])]

    def slope(t, flat):
        state = dict(zip(system.compartments, flat.reshape(-1, count), strict=False))
        moment = {"t": min(t, np.nextafter(day + 1, 0))}
        return np.concatenate([x + np.zeros(count) for x in changes(box, now | moment, state)])

    for day in range(DAYS):
        now = {name: x[:, min(day, x.shape[1] - 1)] for name, x in values.items()}
        now = scheduled(box, day, now | {"N": system.population, "eta": system.eta})
        flat = rows[-1].ravel()
        if system.continuous:
            times, least = day + np.arange(1, PIECES + 1) / PIECES, 1e-13 * system.population
            ends = solve_ivp(
                slope, (day, day + 1), flat, "DOP853", times, rtol=1e-11, atol=least
            ).y.T
        else:
            ends = [flat + slope(day, flat)]
        rows += [end.reshape(-1, count) for end in ends]
    return np.array(rows).transpose(2, 0, 1)


def tubed(seed, time, kept, count=24):
    """A random model's box with a tube around the first `kept` draws; those in it; their paths."""
    rng = np.random.default_rng([7, seed])
    box = random_box(rng, time, rng.choice([0.003, 0.05, 0.3]), timed=seed % 2)
    system, values = box.system, {}
    # A compartment that fills many times over in a day would end the tube at once.
    start = {n: np.add(x, system.population / 12) for n, x in [*box.initial.items()][1:]}
    start = {n: x / 2 for n, x in start.items()}
    box = replace(box, initial={"S": remainder(system.population, start.values())} | start)
    for name, ends in box.parameters.items():
        daily = name in ("k0", "c1") and name in system.equations.parameters and seed % 3
        places = rng.uniform(size=(count, 1)) + rng.normal(0, 0.1, (count, DAYS)).cumsum(axis=1)
        if name in ("lag", "length"):  # The solver must find each draw's own steps in time.
            places[:] = places[0]
        values[name] = np.interp(places[:, : DAYS if daily else 1], [0, 1], ends)
    rest = np.column_stack([rng.uniform(*x, count) for x in start.values()])
    initial = np.column_stack([system.population - rest.sum(axis=1), rest])
    paths = followed(box, values, initial)
    whole = paths[:, :: PIECES if system.continuous else 1]
    draws = {name: x if x.shape[1] > 1 else x[:, 0] for name, x in values.items()}
    for size in kept:
        found = with_tube(box, Courses(system, 0, draws, whole), np.arange(size), DAYS)
        if found.tube:
            inside = found.contains(draws, initial)
            assert inside[:size].all()
            yield found, draws["seen"][inside], paths[inside]


def tube_escapes(box, seen, paths):
    """The sums whose paths leave the tube's ends, on a whole day or between two."""
    equations, steps = box.system.equations, PIECES if box.system.continuous else 1
    names, shares = [*equations.compartments, *equations.flows], {"flow": seen, "total": seen / 3}
    # In discrete time the promise ends with the certificate's conditions.
    proven = enclose(box, DAYS).certificate["guaranteed_through"] if steps == 1 else DAYS
    days, broken = min(box.tube.days, proven), []
    for key, ends in box.tube.ends.items():
        weights = dict(key[0])
        path = paths[:, : days * steps + 1] @ [weights.get(name, 0) for name in names]
        daily = np.c_[shares.get(key[1], 1)] * path[:, ::steps]
        if weights.keys() & equations.flows.keys():
            daily = np.diff(daily, prepend=0)
        pairs = [(ends[:, : days + 1], daily)]
        if key in box.tube.within and steps > 1:
            pairs += [(box.tube.within[key], path[:, k::steps]) for k in range(1, steps)]
        broken += [key for (low, high), x in pairs if ((x < low) | (x > high)).any()]
    return broken


@pytest.fixture
def bare_tube(monkeypatch):
    """With no padding, so that around one draw nothing but the proof keeps its course inside."""
    for name in ("tube._FACTORS_PAD", "tube._ENDS_PAD", "emulator._DRAWS_A_REGRESSOR"):
        monkeypatch.setattr(f"bayes_seir.bounds.{name}", 0)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 12), marks=pytest.mark.slow)])
def test_no_course_leaves_a_tube_whatever_its_emulator(bare_tube, monkeypatch, time, seeds):
    fitted, noise, days = emulator._regression, np.random.default_rng(0), []

    def often_crude(features, targets):
        halved = (targets + targets.mean(axis=0)) / 2 + noise.normal(0, 0.003, targets.shape[1])
        return fitted(features, halved if len(days) % 2 else targets)

    monkeypatch.setattr(emulator, "_regression", often_crude)
    for seed in seeds:
        for box, seen, paths in tubed(seed, time, kept=(1, 1, 3, 12)):
            assert not tube_escapes(box, seen, paths), seed
            days.append(box.tube.days)
    assert sum(days) > 0.5 * 4 * DAYS * len(seeds)


@pytest.mark.parametrize("time", ["discrete", pytest.param("continuous", marks=pytest.mark.slow)])
def test_reports_and_changes_that_are_read_from_a_tube_hold(bare_tube, time):
    for box, seen, paths in tubed(0, time, kept=(1, 6)):
        claims, plain = Claims(box, "tight"), enclose(replace(box), DAYS, "tight")
        assert (claims.daily.upper["I"] < plain.upper["I"]).any()
        for share, path in zip(
            seen, paths[:, :: PIECES if time == "continuous" else 1], strict=True
        ):
            assert not claims.broken_by(curves(box, path, float(share)))


@pytest.mark.parametrize("part", ["_chords", "_range"])
def test_a_tube_that_is_a_little_too_narrow_is_caught(bare_tube, monkeypatch, part):
    true, inward = getattr(tube, part), np.array([1.02, 0.98])[:, None, None]
    monkeypatch.setattr(tube, part, lambda logs, bend: true(logs, bend) * inward)
    assert tube_escapes(*next(tubed(0, "continuous", kept=[1])))
