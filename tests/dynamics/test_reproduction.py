"""R₀ and R(t), against the textbooks' formulas and the growth of simulated epidemics."""

import numpy as np
import pytest

from bayes_seir.dynamics.equations import Equations, shipped_equations
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.reproduction import basic_number, effective_numbers, infection_of
from bayes_seir.dynamics.schedule import CONTACTS
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError

N, B, G, S, M = 1e6, 0.9, 0.25, 0.4, 0.02


def system_of(text, time="continuous", **more):
    """From flows such as `S>I b*I/N`. The compartments are in order of appearance."""
    flows = {}
    for k, line in enumerate(text.split(";")):
        ends, rate = line.split()
        flows[f"flow{k}"] = dict(zip(("from", "to"), ends.split(">"), strict=True)) | {"rate": rate}
    flows = {name: {k: x for k, x in flow.items() if x} for name, flow in flows.items()}
    names = dict.fromkeys(x for flow in flows.values() for k, x in flow.items() if k != "rate")
    return System(Equations(name="own", time=time, compartments=[*names], flows=flows, **more), N)


VALUES = {"b": B, "g": G, "s": S, "m": M}
CASES = {
    "S>I b*I/N; I>R g": B / G,
    "S>I b*I/(S+I+R); I>R g; R>S m": B / G,
    "S>I b*I/N; I>S g": B / G,
    "S>E b*I/N; E>I s; I>R g; >S m*(S+E+I+R); S> m; E> m; I> m; R> m": B * S / (S + M) / (G + M),
    "S>E b*(I+A/2)/N; E>I 0.7*s; E>A 0.3*s; I>R g; A>R 2*g": 0.7 * B / G + 0.3 * B / 4 / G,
    "S>E b*I/N+1e-6; S>I 1e-7; E>I s; I>H g; H>R s; R>S m": B / G,
    "S>I b*I/N/(1+I/100); I>R g; S>V s*I/N; V>I b*I/N/10; V>S m": B / G,
    "S>I b*W/N; I>R g; >W s*I; W> m": B * S / G / M,
    "S>I b*I/N; I>R g; R>I m; R> s": B / G / (1 - M / (M + S)),
    "S>E b*I/N; E>F s; F>I s; I>R g; F>R 9*I/N": B / G,
    "S>I b*I/N; S>J s*J/N; I>R g; J>R m": S / M,
    "S>I b*(1-0.9*between(5,6))*(1+0.5*after(0))*I/N; I>R g": 1.5 * B / G,
}


@pytest.mark.parametrize("text", CASES)
def test_r0_is_the_textbooks(text):
    system = system_of(text)
    start = np.full(len(system.compartments), 1e4)
    start[1:] *= [name != "V" and name != "W" for name in system.compartments[1:]]
    start[0] = N - start[1:].sum()
    assert basic_number(system, VALUES, start).item() == pytest.approx(CASES[text], rel=1e-6)


def test_hosts_and_vectors_keep_their_own_numbers():
    system = system_of("S>I b*J/(S+I+R); I>R g; M>J s*I/(S+I+R); J> m; M> m; >M m*(M+J)")
    [number] = basic_number(system, VALUES, np.array([800, 100, 100, 4000, 1000]))
    assert number == pytest.approx(np.sqrt(B / G * S * 5 / M))


@pytest.mark.parametrize("name", ["sir", "seir", "seird", "seird-continuous", "seihr", "periodic"])
def test_it_agrees_with_each_shipped_models_own(name):
    equations, rng = shipped_equations(name), np.random.default_rng(0)
    system = System(equations, N, kappa=0.1)
    values = {n: rng.uniform(0.05, 0.3, 5) for n in (*equations.all_parameters, *CONTACTS)}
    values["phase"] = 0.0
    start = np.tile(N * np.eye(len(system.compartments))[0], (5, 1))
    [own] = evaluate([equations.formulas["derived.r0"]], values | system.known)
    np.testing.assert_allclose(basic_number(system, values, start), own, rtol=1e-9)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_rt_follows_the_susceptibles_and_the_rates(time):
    system = system_of("S>E b*(1-ramp(40,9)/2)*I/(S+E+F+I+R); E>F s; F>I s; I>R g", time)
    values, start = VALUES | {"b": np.array([0.5, 1.0])}, np.tile([N, 1e-3, 0, 0, 0], (2, 1))
    states = system.simulate(values, start, 300)
    numbers, growth = effective_numbers(system, values, states)
    contacts = values["b"][:, None] * (1 - np.clip((np.arange(300) - 40) / 9, 0, 1) / 2)
    np.testing.assert_allclose(numbers, contacts * states[:, :-1, 0] / N / G, rtol=1e-7)
    np.testing.assert_allclose(growth[:, 35], np.log(states[:, 36, 3] / states[:, 35, 3]), 1e-4)
    assert ((growth[1] > 0) == (numbers[1] > 1)).all() and numbers[1, -1] < 1


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("S>V m", "no flow into an infected compartment"),
        ("S>I b; I>R g", "no flow into an infected compartment"),
        ("S>I b*I/N", "nobody ever leaves I"),
        ("S>I b*I**0.9/N; I>R g", "flow0 is not in proportion"),
        ("S>I b*I/N; I>R 10/I", "flow1 is not in proportion"),
    ],
)
def test_where_there_is_none_the_reason_is_given(text, reason):
    system = system_of(text)
    with pytest.raises(InputError, match=reason):
        basic_number(system, VALUES, np.ones(len(system.compartments)))


def test_a_file_can_say_who_is_infected():
    two = "S>I b*I/N; S>J s*J/N; I>R g; J>R m"
    assert infection_of(system_of(two).equations).infected == ("I", "J")
    system = system_of(two, infected=["I"])
    assert basic_number(system, VALUES, np.array([N, 0, 0, 0])).item() == pytest.approx(B / G)
