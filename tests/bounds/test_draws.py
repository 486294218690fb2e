"""Boxes around draws, and the questions asked of bounds."""

from dataclasses import replace

import numpy as np
import pytest

from bayes_seir.bounds.analysis import peaks, smallest_delta, width_shares
from bayes_seir.bounds.box import delta_box
from bayes_seir.bounds.draws import box_probability, posterior_box
from bayes_seir.bounds.enclose import enclose, weights_by_name
from bayes_seir.classical.least_squares import identify
from bayes_seir.dynamics.equations import shipped_equations
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.schedule import Schedule
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError
from bayes_seir.study.selection import Selection

KINDS = ("sir", "seir", "seird", "adaptive", "continuous", "periodic")
MAPPING = ReportMapping(5.0, 5.0, 1.0)
FIRST_DAY, DAYS, POPULATION = 400, 40, 6e7


def draws_like_a_posterior(kind, seed, count=2000):
    """With a posterior's ridges: b against the contacts, and ω against the phase."""
    rng = np.random.default_rng(seed)

    def near(value, sd=0.05):
        return value * np.exp(sd * rng.normal(size=count))

    b, omega = near(0.05, 0.5), near(0.04, 0.02)
    values = {"sigma": near(0.14), "gamma": near(0.06), "fatality": near(0.02), "mu": near(0.001)}
    values |= {"beta": near(0.09), "b": b, "r_normal": 3.0, "r_relaxed": near(0.5, 1)}
    values |= {"p_quarantine": near(0.05) / b, "p_cluster": near(0.03) / b, "p_relaxed": near(1, 1)}
    if kind == "periodic":
        phase = near(1.0) - omega * 350
        values |= {"a": near(0.08), "b": -near(0.5), "omega": omega, "phase": phase}
    if kind == "adaptive":
        walk = 0.1 * rng.normal(size=(count, 6)).cumsum(axis=1).repeat(7, axis=1)[:, :DAYS]
        values["beta"] = values["beta"][:, None] * np.exp(walk)
    initial = MAPPING.states(np.array([9e4, 2e3, 4e4]), near(1e5, 0.1), POPULATION)
    system = System(kind, POPULATION, Schedule(390, 5, 25), kappa=0.1 * (kind == "seird"))
    return system, {name: values[name] for name in shipped_equations(kind).parameters}, initial


@pytest.mark.parametrize("kind", KINDS)
def test_the_box_holds_its_share_and_its_draws_stay_inside(kind):
    system, parameters, initial = draws_like_a_posterior(kind, 1)
    box = posterior_box(system, parameters, initial, FIRST_DAY, days=DAYS)
    inside = box.contains(parameters, initial)
    assert 0.95 <= inside.mean() < 0.953
    # It is not merely fitted to the accidents of these draws.
    assert box.contains(*draws_like_a_posterior(kind, 2, 10_000)[1:], days=DAYS).mean() > 0.925

    bounds = enclose(box, DAYS, "tight", MAPPING)
    states = system.simulate(parameters, initial, DAYS, FIRST_DAY)[inside]
    for name, weights in weights_by_name(MAPPING).items():
        values = states @ weights
        assert (bounds.lower[name] <= values).all(), name
        assert (values <= bounds.upper[name]).all(), name
    active = states[:, -1] @ MAPPING.weights("active")
    width = bounds.upper["active"][-1] - bounds.lower["active"][-1]
    assert width < 3.5 * np.ptp(active)
    assert (active < bounds.lower["active"][-1] + 0.3 * width).any()


def test_the_box_beats_one_with_equal_tails():
    system, parameters, initial = draws_like_a_posterior("continuous", 1)
    box = posterior_box(system, parameters, initial, FIRST_DAY, days=DAYS)
    columns = np.column_stack([*parameters.values(), initial[:, 1]])
    ranks = columns.argsort(axis=0).argsort(axis=0)
    kept = np.abs(ranks - ranks.mean()).max(axis=1).argsort()[:1900]
    some = {name: value[kept] for name, value in parameters.items()}
    even = posterior_box(system, some, initial[kept], FIRST_DAY, level=1)
    ours, theirs = (enclose(b, DAYS, "tight") for b in (box, even))
    assert ours.upper["I"][-1] - ours.lower["I"][-1] < theirs.upper["I"][-1] - theirs.lower["I"][-1]


def test_contacts_out_of_reach_cost_nothing():
    system, parameters, initial = draws_like_a_posterior("seird", 1)
    box = posterior_box(system, parameters, initial, FIRST_DAY, days=DAYS)
    inside = box.contains(parameters, initial)
    calm = parameters | {"r_relaxed": 0.0, "p_relaxed": 0.0}
    other = posterior_box(system, calm, initial, FIRST_DAY, days=DAYS)
    assert other.contains(calm, initial).sum() == inside.sum()
    assert other.parameters["p_cluster"] == pytest.approx(box.parameters["p_cluster"], rel=0.01)


def test_draws_that_cannot_be_boxed_are_refused():
    system, parameters, initial = draws_like_a_posterior("sir", 1, 10)
    for values, states, message in (
        (parameters | {"beta": np.full(10, np.nan)}, initial, "draws of beta are not finite"),
        (parameters | {"beta": np.ones(7)}, initial, "7 draws of beta"),
        (parameters, initial / 2, "add up to the population"),
    ):
        with pytest.raises(InputError, match=message):
            posterior_box(system, values, states)


@pytest.fixture(scope="module")
def france():
    setup = Selection.of(regions=["France (simulated)"]).single()
    return setup, identify(setup)


def test_the_probability_of_a_box(france):
    setup, estimate = france
    factors = np.linspace(0.8, 1.2, 4001)
    draws = estimate.parameters | {"gamma": estimate.parameters["gamma"] * factors}
    box = delta_box(setup, estimate, delta=0.1)
    assert box_probability(box, draws) == pytest.approx(0.5, abs=1e-3)


def test_the_smallest_delta_is_the_one_that_made_the_curves(france):
    setup, estimate = france
    box = delta_box(setup, estimate, "end", delta=0.1234)
    bounds = enclose(box, 30, "tight", setup.mapping, ["active", "deaths"])
    assert smallest_delta(setup, estimate, bounds.lower, bounds.upper) == 0.124
    assert smallest_delta(setup, estimate, bounds.lower, bounds.upper, method="published") <= 0.124

    data = {"active": np.where(np.arange(31) % 3, np.nan, bounds.upper["active"])[3:]}
    assert smallest_delta(setup, estimate, data, first_day=box.first_day + 3) == 0.124
    data = {"active": np.append([1e12, 1e12], bounds.lower["active"])}
    assert smallest_delta(setup, estimate, data, first_day=box.first_day - 2) == 0.124
    assert smallest_delta(setup, estimate, {"active": np.array([np.nan, 1e12])}) is None
    with pytest.raises(InputError, match="no values"):
        smallest_delta(setup, estimate, {"active": np.array([np.nan])})


@pytest.mark.parametrize("kind", ["seird", "continuous", "periodic"])
def test_the_greatest_share_is_the_interval_whose_closing_helps_most(kind):
    box = posterior_box(*draws_like_a_posterior(kind, 1, 500), FIRST_DAY, days=DAYS)
    shares = width_shares(box, DAYS, MAPPING)
    np.testing.assert_allclose(shares.sum(), 1)
    assert "r_relaxed" not in shares.index

    def width_without(name):
        closed = replace(
            box, parameters={**box.parameters, name: [np.mean(box.parameters[name])] * 2}
        )
        bounds = enclose(closed, DAYS, "tight", quantities=["I"])
        return bounds.upper["I"][-1] - bounds.lower["I"][-1]

    assert shares.index[0] == min(box.parameters, key=width_without)


def test_every_peak_lies_between_the_optimistic_and_the_pessimistic(france):
    setup, estimate = france
    peak = peaks(enclose(delta_box(setup, estimate, delta=0.01), 60, "tight"))
    factors = np.random.default_rng(0).uniform(0.99, 1.01, (2, 200))
    draws = {
        name: estimate.parameters[name] * f for name, f in zip(("b", "gamma"), factors, strict=True)
    }
    initial = np.tile(estimate.states.iloc[0], (200, 1))
    infectious = estimate.system.simulate(estimate.parameters | draws, initial, 60)[..., 2]
    heights, days = infectious.max(axis=1), infectious.argmax(axis=1)
    assert peak.optimistic < heights.min() < heights.max() < peak.pessimistic
    assert 0 < peak.earliest_day <= days.min() <= days.max() <= peak.latest_day
    assert peaks(enclose(delta_box(setup, estimate), 5)).still_rising


@pytest.mark.slow
def test_sampled_draws_inside_the_box_stay_inside_its_bounds(france):
    from bayes_seir.posterior.fit import fit_setup

    future = fit_setup(france[0], "periodic", seed=1).courses(DAYS)
    draws = future.parameters, future.states[:, 0]
    box = posterior_box(future.system, *draws, future.first_day, days=DAYS)
    inside = box.contains(*draws)
    assert inside.mean() >= 0.95
    bounds = enclose(box, DAYS, "tight", future.mapping)
    for name, weights in weights_by_name(future.mapping).items():
        values = future.states[inside] @ weights
        assert ((bounds.lower[name] <= values) & (values <= bounds.upper[name])).all(), name
