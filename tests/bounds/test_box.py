import pickle
from dataclasses import replace

import numpy as np
import pytest

from bayes_seir.bounds.box import delta_box
from bayes_seir.bounds.boxes.intervals import parse_intervals
from bayes_seir.bounds.enclose import enclose
from bayes_seir.classical.least_squares import identify
from bayes_seir.errors import InputError
from bayes_seir.study.selection import Selection


def example(region):
    setup = Selection.of(regions=[region], settings={"holdout": 0}).single()
    return setup, identify(setup)


@pytest.mark.parametrize("name", ["sigma", "p_cluster", "E"])
@pytest.mark.parametrize(
    ("ends", "reason"),
    [
        ((0.5, 0.1), "reversed"),
        ((-0.1, 0.1), "negative"),
        ((0.1, np.inf), "not finite"),
        ((np.nan, 0.1), "not finite"),
        ((0.1, 1e300), "too large"),
        (0.1, "must be a pair"),
    ],
)
def test_a_bad_interval_is_refused_by_name(name, ends, reason, random_box):
    box = random_box(np.random.default_rng(0), "seird")
    field = "initial" if name == "E" else "parameters"
    with pytest.raises(InputError, match=f"interval for {name}.*{reason}"):
        replace(box, **{field: {**getattr(box, field), name: ends}})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma": ([0.1, 0.1, 0.4], 0.3)}, "sigma.*on its day 2, is reversed"),
        ({"omega": ([0.1, 0.2], 0.3)}, "omega takes a number at each end"),
        ({"b": (-1.2, 0)}, "for b.*within 1"),
        ({"fatality": (0, 1.2)}, "for fatality.*within 1"),
        ({"sigmma": (0, 1)}, "no 'sigmma'. Did you mean 'sigma'"),
    ],
)
def test_what_the_periodic_model_cannot_have_is_refused(change, message, random_box):
    box = random_box(np.random.default_rng(0), "periodic")
    with pytest.raises(InputError, match=message):
        replace(box, parameters={**box.parameters, **change})


def test_a_box_needs_a_state_that_adds_up(random_box):
    box = random_box(np.random.default_rng(0), "sir")
    with pytest.raises(InputError, match="leaves out the population"):
        replace(box, initial={**box.initial, "S": (0, 1)})


def test_a_box_survives_pickling(random_box):
    box = random_box(np.random.default_rng(0), "seird")
    assert pickle.loads(pickle.dumps(box)).to_json() == box.to_json()


def test_intervals_from_text():
    assert parse_intervals({"sigma": "1/12:1/2", "b": "-1e-1:0.3"}) == {
        "sigma": (1 / 12, 0.5),
        "b": (-0.1, 0.3),
    }
    for text in ("0.1", "1:2:3", "a:b", "1/0:2", "nan:1", "0.5:0.1"):
        with pytest.raises(InputError, match="interval for sigma"):
            parse_intervals({"sigma": text})


def test_the_restart_widens_the_states_alone():
    setup, estimate = example("Brazil (simulated)")
    box = delta_box(setup, estimate, "end")
    assert box.first_day == len(estimate.states) - 1
    assert box.initial["I"] == pytest.approx(estimate.states["I"].iloc[-1] * np.array([0.04, 1.96]))
    assert box.initial["S"][1] == setup.population
    assert box.parameters["b"] == pytest.approx(estimate.parameters["b"] * np.array([0.88, 1.12]))
    assert delta_box(setup, estimate, "end", delta=0.5).initial["I"][0] == 0


def test_march_holds_p_and_fatality_but_not_r():
    parameters = delta_box(*example("France")).parameters
    assert parameters["p_quarantine"] == parameters["p_cluster"] == (2, 2)
    assert parameters["r_cluster"] == pytest.approx((1.7, 2.3))
    assert np.ptp(parameters["fatality"]) == 0


def test_an_interval_for_p_in_march_leaves_r_as_it_was():
    box = delta_box(*example("France"), intervals={"p_cluster": (1, 2)})
    assert box.parameters["p_cluster"] == (1, 2)
    assert box.parameters["r_cluster"] == pytest.approx((1.7, 2.3))


@pytest.mark.parametrize("method", ["published", "tight"])
def test_sigma_alone_between_two_and_twelve_days(method):
    setup, estimate = example("France")
    box = delta_box(setup, estimate, delta=0, intervals={"sigma": (1 / 12, 1 / 2)})
    assert [name for name, ends in box.parameters.items() if np.ptp(ends)] == ["sigma"]
    bounds = enclose(box, 60, method)
    draws = estimate.parameters | {"sigma": np.linspace(1 / 12, 1 / 2, 9)}
    initial = np.tile(estimate.states.iloc[0], (9, 1))
    assert box.contains(draws, initial).all()
    infectious = estimate.system.simulate(draws, initial, 60)[..., 2]
    assert not ((infectious < bounds.lower["I"]) | (infectious > bounds.upper["I"])).any()
    assert bounds.guaranteed[:20].all()


def test_contains_tests_what_reaches_the_equations():
    setup, estimate = example("France (simulated)")
    box, values = delta_box(setup, estimate), estimate.parameters
    state = estimate.states.iloc[0].to_numpy()
    traded = {name: values[name] / 2 for name in setup.contacts} | {"b": 2 * values["b"]}
    assert box.contains(values | traded, state)
    assert not box.contains(values | {"b": 2 * values["b"]}, state)
    assert not box.contains(values, state * [0.99, 1, 1, 1, 1])

    later = values | {"r_relaxed": 9.0}
    assert box.contains(later, state, days=30)
    assert not box.contains(later, state, days=90)
    late_jump = values | {"gamma": values["gamma"] * np.array([1, 1, 1, 2])}
    assert box.contains(late_jump, state, days=3)
    assert not box.contains(late_jump, state)
