"""Bounds on model files: the command, the questions asked of a box, and what is refused."""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.bounds.analysis import peaks, smallest_delta, width_shares
from bayes_seir.bounds.box import Box, delta_box
from bayes_seir.bounds.boxes.estimates import Fitted
from bayes_seir.bounds.boxes.intervals import remainder
from bayes_seir.bounds.draws import box_probability, posterior_box, unopened
from bayes_seir.bounds.enclose import enclose, enclose_reports, enclose_rises
from bayes_seir.bounds.inner import inner_hull, slack
from bayes_seir.classical.least_squares import identify
from bayes_seir.cli.main import app
from bayes_seir.dynamics.courses import daily_values, over_reports
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError
from bayes_seir.study.selection import Selection
from bayes_seir.study.setup import without_counts
from bayes_seir.study.specs import load_spec

SCHOOL = """
time = "continuous"
compartments = ["S", "I", "R"]
flows.infection = { from = "S", to = "I", rate = "beta * I / N" }
flows.recovery = { from = "I", to = "R", rate = "gamma" }
initial.I = "2 * first"
observe.in_bed = { level = "I", share = 0.9, distribution = "poisson" }
derived.r0 = "beta / gamma"
priors.beta = { distribution = "fixed", value = 1.7 }
priors.gamma = { distribution = "fixed", value = 0.5 }
priors.first = { distribution = "fixed", value = 1 }
"""
FREE_BETA = '"fixed", value = 1.7', '"lognormal", median = 1, log_sd = 1'


@pytest.fixture
def run(tmp_path):
    def bounds(*arguments, change=("", "")):
        (path := tmp_path / "school.toml").write_text(SCHOOL.replace(*change))
        flags = ["--model", str(path), "--set", "population=763", "--days", "12", *arguments]
        result = CliRunner().invoke(app, ["bounds", *flags], catch_exceptions=False)
        table = pd.read_csv(io.StringIO(result.stdout)).set_index(["compartment", "day"])
        return table, result.stderr

    return bounds


def centre(name, last_day=0, **changed):
    """A shipped model at its priors' medians, in a region with no data."""
    spec = load_spec(name)
    setup = without_counts(spec, {"population": 10**7})
    values = {n: float(prior.quantile(0.5)) for n, prior in spec.priors.items()} | changed
    system = setup.system(spec.equations)
    start = np.array(spec.equations.first_state(values | system.known))
    return setup, Fitted(system, None, values, system.simulate(values, start, last_day), ())


def test_fixed_priors_need_no_data(run, tmp_path):
    table, notes = run("--reported", "--certificate", str(tmp_path / "proof.json"))
    assert list(table.index.unique(0)) == ["S", "I", "R", "in_bed"]
    assert table.loc["I", 0][["lower", "nominal", "upper"]].tolist() == [1.85, 2, 2.15]
    assert table["nominal"].between(table["lower"], table["upper"]).all()
    np.testing.assert_allclose(table["upper"]["in_bed"], 0.9 * table["upper"]["I"], rtol=0.05)
    assert "Nothing is fitted" in notes
    box = json.loads((tmp_path / "proof.json").read_text())["box"]
    assert box["parameters"]["beta"] == pytest.approx([1.7 * 0.925, 1.7 * 1.075])
    assert box["equations"]["flows"]["recovery"]["rate"] == "gamma"


def test_intervals_stand_in_for_priors_and_reach_the_first_state(run):
    flags = "--set", "delta=0", "--interval", "beta=1.5:2", "--interval", "first=1:4"
    table, _ = run(*flags, change=FREE_BETA)
    assert table.loc["I", 0][["lower", "upper"]].tolist() == pytest.approx([2, 8], rel=1e-14)
    fastest = solve_ivp(
        lambda _, x: [-2 * x[0] * x[1] / 763, 2 * x[0] * x[1] / 763 - x[1] / 2],
        (0, 2),
        [755, 8],
        rtol=1e-10,
    ).y[1, -1]
    assert fastest <= table["upper"]["I", 2] < 1.05 * fastest
    table, notes = run("--interval", "R=100:300", "--interval", "I=1:1", "--interval", "first=0:9")
    assert table.loc["S", 0][["lower", "upper"]].tolist() == pytest.approx([462, 662])
    assert "do not depend on first" in notes
    assert "still vary by δ = 0.075" in notes


@pytest.mark.parametrize("pressure", ["(N - S) / N", "(1 - S / N)"])
def test_the_rest_of_a_closed_population_is_a_pressure(run, pressure):
    summed = run(change=("I / N", "(I + R) / N"))[0]
    pd.testing.assert_frame_equal(run(change=("I / N", pressure))[0], summed, rtol=1e-9)


@pytest.mark.parametrize("days", ["0", "5"])
def test_a_model_of_births_alone(run, days):
    flows = SCHOOL[SCHOOL.index("flows.") : SCHOOL.index("initial.")]
    change = flows, 'flows.born = { to = "I", rate = "beta * gamma" }\n'
    table, _ = run("--days", days, "--set", "delta=0", "--reported", change=change)
    ends = table.loc["in_bed", int(days)][["lower", "upper"]].tolist()
    assert ends == pytest.approx([0.9 * (2 + 0.85 * int(days))] * 2)


def test_with_data_the_box_is_around_the_estimate(run, tmp_path):
    truth = run("--reported")[0].loc["in_bed"]
    truth.assign(in_bed=truth["nominal"].round())[["date", "in_bed"]].to_csv(
        tmp_path / "beds.csv", index=False
    )
    table, notes = run("--data", str(tmp_path / "beds.csv"), "--reported", change=FREE_BETA)
    assert "MAP" in notes
    np.testing.assert_allclose(table["nominal"]["in_bed"], truth["nominal"], rtol=0.02)


@pytest.mark.parametrize(
    ("flags", "change", "message"),
    [
        ([], ("beta * I / N", "beta * I / (S + I + R + 1)"), "flow infection.*not linear"),
        ([], ("beta * I / N", "beta * (1 - 0.5 * R / N)"), "flow infection.*can be negative"),
        ([], FREE_BETA, "no value of beta. Give each as --interval"),
        (["--interval", "r0=2:3"], ("", ""), "r0 is derived.*beta, gamma"),
        (["--interval", "first=-1:3"], ("", ""), "for first.*negative"),
        (["--interval", "gama=0:1"], ("", ""), "Did you mean 'gamma'"),
        (["--interval", "S=0:10"], ("", ""), "leaves out the population"),
        (
            ["--interval", "gamma=0:1"],
            ('rate = "gamma"', 'rate = "1 / gamma"'),
            "flow recovery.*undefined",
        ),
        (["--origin", "end"], ("", ""), "need --data"),
    ],
)
def test_what_has_no_bounds_is_refused(run, flags, change, message):
    with pytest.raises(InputError, match=message):
        run(*flags, change=change)


def test_python_takes_a_model_with_observations(tmp_path):
    table = bs.guaranteed_bounds(bs.example("France"), "seihr", days=20, origin="end")
    assert {"H", "total admission", "beds", "confirmed"} <= set(table["compartment"])
    known = table.dropna()
    assert len(known) == len(table) - 3
    assert known["nominal"].between(known["lower"], known["upper"]).all()
    (path := tmp_path / "school.toml").write_text(SCHOOL)
    assert bs.guaranteed_bounds(None, path, days=3, population=763)["upper"].max() < 763


def test_a_discrete_model_names_the_compartment_that_would_be_overdrawn(tmp_path):
    text = SCHOOL.replace("continuous", "discrete").replace("1.7", "0.7").replace("0.5", "1")
    (path := tmp_path / "school.toml").write_text(text)
    ends = [
        bs.guaranteed_bounds(None, path, days=5, population=763, delta=delta).attrs["certificate"][
            "ends"
        ]
        for delta in (0, 0.1)
    ]
    assert ends == [None, {"day": 0, "reason": "outflows of I ≤ 1 fails on day 0, at 1.1"}]


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("seihr", {}),
        ("seihr", {"beta": 0.5}),
        ("seirs", {}),
        ("seirs", {"phase": 2.2, "period": 380}),
    ],
)
def test_little_slack_is_left_on_day_40(name, changed):
    box = delta_box(*centre(name, **changed), delta=0.075)
    bounds = enclose(box, 40, "tight")
    for ratio in slack(bounds, inner_hull(box, 40, checkpoints=1)).values():
        assert 1 - 1e-4 <= ratio[40] <= 1.15
    assert bounds.certificate["constant_in_time"] == ["period", "phase"] * (name == "seirs")


def test_a_share_of_a_whole_stops_at_one():
    box = delta_box(*centre("seihr", admitted=0.99), delta=0.1)
    assert box.parameters["admitted"] == pytest.approx((0.891, 1))
    assert enclose(box, 5, "tight").guaranteed.all()


@pytest.mark.parametrize("name", ["seihr", "seirs"])
def test_draws_in_a_posterior_box_have_their_reports_inside(name):
    _, point = centre(name)
    system, equations, rng = point.system, point.system.equations, np.random.default_rng(0)
    draws = {n: value * rng.lognormal(0, 0.03, 400) for n, value in point.parameters.items()}
    if name == "seirs":
        draws["phase"] = 7 - 2 * np.pi / draws["period"] * 30 + rng.normal(0, 0.001, 400)
    initial = np.column_stack(np.broadcast_arrays(*equations.first_state(draws | system.known)))
    box = posterior_box(system, draws, initial, days=42)
    inside = box.contains(draws, initial)
    assert 0.95 <= inside.mean() == box_probability(box, draws, initial) < 0.96
    assert box.phase_day == 30 * (name == "seirs")

    first = np.arange(0, 42, 7)
    lower, upper = enclose_reports(box, {"confirmed": (first, first + 7)})["confirmed"]
    states = system.simulate(draws, initial, 42, counted=equations.counted)
    weeks = over_reports(
        daily_values(system, equations.observables["confirmed"], states, draws), first, first + 7
    )[inside]
    assert ((lower <= weeks) & (weeks <= upper)).all()
    shares = width_shares(box, 42)
    assert shares["confirmed"]["reported"] > 0 == shares["I"]["reported"]


def test_the_smallest_delta_of_a_series():
    setup, point = centre("seihr", last_day=20)
    bounds = enclose(delta_box(setup, point, "end", 0.1234), 10, "tight", quantities=["deaths"])
    assert smallest_delta(setup, point, bounds.lower, bounds.upper) == 0.124
    with pytest.raises(InputError, match="infectious only sets the state on day 0"):
        delta_box(setup, point, "end", intervals={"infectious": (1, 2)})


def test_a_zero_that_no_delta_opens_does_not_empty_the_box():
    setup = Selection.of(regions=["Italy (simulated)"], settings={"p_cluster": 0}).single()
    estimate = identify(setup)
    box = delta_box(setup, estimate, delta=0.1)
    gamma = estimate.parameters["gamma"] * np.linspace(0.8, 1.2, 4001)
    draws = estimate.parameters | {"gamma": gamma, "p_cluster": 0.006}
    assert "p_cluster" in unopened(box)
    assert box_probability(box, draws) == pytest.approx(0.5, abs=1e-3)
    assert not box.contains(draws, np.tile(box.central_state, (4001, 1))).any()

    # The same holds for an estimated rate, or a first count, of 0.
    closed = replace(
        box, parameters={**box.parameters, "mu": (0, 0)}, initial={**box.initial, "D": (0, 0)}
    )
    states = np.tile(box.central_state, (4001, 1))
    assert box_probability(closed, draws, states) == pytest.approx(0.5, abs=1e-3)


def point_box(kind, exposed, **rates):
    initial = {"E": (exposed, exposed), "I": (1e3, 1e3), "R": (0, 0), "D": (0, 0)}
    initial["S"] = remainder(1e6, initial.values())
    return Box(System(kind, 1e6), {name: (x, x) for name, x in rates.items()}, initial)


def seir_course(box, times):
    beta, sigma, gamma = (box.parameters[name][0] for name in ("beta", "sigma", "gamma"))

    def slope(_, x):
        flows = beta * x[0] * x[2] / 1e6, sigma * x[1], gamma * x[2]
        return -np.diff(flows, prepend=0, append=0)

    return solve_ivp(slope, (0, times[-1]), box.central_state[:4], "DOP853", times, rtol=1e-12).y


@pytest.mark.parametrize("first", ["I=2:700", "first=1:350"])
def test_middles_above_the_population_do_not_refuse_a_box(run, first):
    flags = "--interval", first, "--interval", "R=300:700"
    table, _ = run(*flags, change=('"fixed", value = 1 ', '"lognormal", median = 1, log_sd = 1 '))
    start = table.xs(0, level="day")
    assert start["nominal"].sum() == pytest.approx(763)
    assert start.loc["R", ["lower", "upper"]].tolist() == [300, 700]
    assert table["nominal"].between(table["lower"], table["upper"]).all()


def test_the_search_finds_a_late_epidemic():
    """The best single switch from the slowest to the fastest rates is a floor for the search."""
    values, days = {"beta": 0.3, "sigma": 0.25, "gamma": 0.2}, 365
    ends = {name: (0.925 * x, 1.075 * x) for name, x in values.items()}
    system, start = System("continuous", 1e6), np.array([999_800, 100, 100, 0, 0.0])
    box = Box(system, ends, {n: (x, x) for n, x in zip("SEIRD", start, strict=True)})
    late = np.arange(days) >= np.arange(0, days, 5)[:, None]
    courses = {n: np.where(late ^ (n == "gamma"), high, low) for n, (low, high) in ends.items()}
    best = system.simulate(courses, np.tile(start, (len(late), 1)), days)[..., 2].max(axis=0)
    found = inner_hull(box, days, quantities=["I"]).upper["I"]
    assert (found[[122, 183, 365]] >= best[[122, 183, 365]]).all()


def test_a_campaign_of_one_day_is_inside_its_bounds():
    model, intervals = Path(__file__).parents[1] / "fixtures/faults/pulse.toml", {"beta": (0, 0)}
    table = bs.guaranteed_bounds(
        None, model, days=15, intervals=intervals, population=10_000, delta=0
    )
    assert table["nominal"].between(table["lower"] - 1e-3, table["upper"] + 1e-3).all()
    last = table.query("compartment == 'V'").iloc[-1]
    assert last["lower"] <= 9990 * -np.expm1(-0.1 * 0.999) <= last["upper"]
    assert last["nominal"] == pytest.approx(949.8, rel=1e-3)


def test_the_peak_is_bounded_between_whole_days():
    times, missed = np.linspace(0, 30, 6001), []
    for exposed in (0, 300, 700, 1000):
        box = point_box("continuous", exposed, beta=1.5, sigma=0.5, gamma=0.25)
        bounds, infectious = enclose(box, 30, "tight"), seir_course(box, times)[2]
        peak = peaks(bounds)
        assert peak.optimistic <= infectious.max() <= peak.pessimistic < 1.0005 * infectious.max()
        assert peak.earliest_day <= times[infectious.argmax()] <= peak.latest_day
        missed.append(infectious.max() / bounds.upper["I"].max())
    assert max(missed) > 1.003, "whole days alone should miss one of these peaks"


@pytest.mark.parametrize("kind", ["continuous", "sir"])
def test_a_week_in_which_the_total_falls_is_not_cut_at_zero(kind):
    """With α₂ above α₁, a recovery takes more from active cases than it adds to closed ones."""
    rates = {"beta": 0.02, "gamma": 0.2} | ({"sigma": 0.3} if kind == "continuous" else {})
    box, mapping, edges = point_box(kind, 0, **rates), ReportMapping(2, 10, 1), np.array([0, 7, 14])
    if kind == "sir":
        states = box.system.simulate(rates, box.central_state, 14)[edges, :4].T
    else:
        states = seir_course(box, edges)
    falls = np.diff(states[2] / 2 + states[3] / 10)
    lower, upper = enclose_rises(box, "tight", mapping, ["confirmed"], edges)[:, 0]
    assert ((lower <= falls) & (falls <= upper) & (upper < 0)).all()
    np.testing.assert_allclose(lower, upper, rtol=1e-3)
