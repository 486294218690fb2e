"""Scenarios on made-up draws, against a day-by-day model that shares no code with them."""

import json
import math
from dataclasses import replace
from datetime import date
from itertools import product

import numpy as np
import pandas as pd
import pytest

from bayes_seir.dynamics.courses import Courses
from bayes_seir.errors import InputError
from bayes_seir.evaluation.scenarios.cycles import Cycles, cheapest
from bayes_seir.evaluation.scenarios.horizon import Horizon
from bayes_seir.evaluation.scenarios.lockdowns import (
    ALWAYS,
    DEFAULT_PLANS,
    NONE,
    check_lockdowns,
    cycle,
    parse_plans,
)
from bayes_seir.evaluation.scenarios.outcomes import within_box
from bayes_seir.evaluation.scenarios.plans import Change
from bayes_seir.evaluation.scenarios.study import compare_lockdowns
from bayes_seir.report.scenarios import figures as scenario_figures
from bayes_seir.report.scenarios.words import answers, assumptions, warnings
from bayes_seir.report.scenarios.writing import scenario_text, write_scenarios
from bayes_seir.shipped import MODELS
from bayes_seir.study.examples import example
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

DAYS = 56
CENTRE = {"b": 0.06, "sigma": 1 / 7, "gamma": 0.05, "mu": 0.0005, "r_normal": 3.0}
CENTRE |= {"p_quarantine": 0.5, "p_cluster": 0.2, "r_relaxed": 1.6, "p_relaxed": 1.0}
PLANS = ["none", "always", "2+1", "1+2@0.3", "2020-06-10:2020-06-30,2020-07-10:@1.5"]


def cycles_of(days=DAYS, immediate=False, lag=0, counts=None, centre=None, **settings):
    """France, whose lockdown ran from 16 March to 10 May; the data end on 1 June 2020."""
    french = {"holdout": 0, "lockdown": "2020-03-16", "alpha1": 16.7, "alpha2": 16.7, "tau_p": 15}
    setup = prepare(counts or example("France (simulated)"), "efimov-june", french | settings)
    rng, mapping, first = np.random.default_rng(1), setup.active_mapping, setup.origin - lag
    values = {n: v * rng.lognormal(0, 0.05, 200) for n, v in (CENTRE | (centre or {})).items()}
    totals = example("France (simulated)").table.to_numpy()[first]
    initial = mapping.states(totals, 5e5 * rng.lognormal(0, 0.05, 200), setup.population)
    draws = Courses(setup.system("seird"), first, values, initial[:, None], mapping)
    return Cycles(Horizon(setup, draws, days), immediate)


def by_hand(horizon, orders, factor=1.0, immediate=False):
    """Active cases and deaths, (draws, days + 1), when `orders` follow the data."""
    settings, origin = horizon.setup.settings, horizon.setup.origin
    v, delay = horizon.draws.parameters, settings.tau_r
    past = [0 <= t - 4 < 7 * settings.strict_weeks for t in range(origin + 1)]
    felt = [False] * delay + past + list(orders)
    s, e, i, _, d = horizon.draws.states[:, 0].T
    history = [(i, d)]
    for t in range(horizon.draws.first_day, origin + horizon.days):
        p, r = v["p_relaxed"], v["r_relaxed"]
        if felt[t]:
            new, lasted = t - delay > origin, felt[t::-1].index(False)
            early = lasted <= settings.tau_p - delay and not (new and immediate)
            p = r = v["p_quarantine" if early else "p_cluster"] * (factor if new else 1)
        f = v["b"] * (p * i + r * e) * s / settings.population
        s, e, i, d = (
            s - f,
            e + f - 1.1 * v["sigma"] * e,
            i + v["sigma"] * e - (v["gamma"] + v["mu"]) * i,
            d + v["mu"] * i,
        )
        history.append((i, d))
    infectious, dead = np.transpose(history[-horizon.days - 1 :], (1, 2, 0))
    return infectious / settings.alpha1, dead


def bounds_of(cycles, plan, guarantee, name):
    found = within_box(cycles.horizon, cycles.scenario(plan), guarantee, [name], {})
    return found[name].curve[::2]


def compared(schedules=("2+1",), capacity=None, failures=(), **options):
    return compare_lockdowns(
        cycles_of(**options), parse_plans(schedules), capacity, failures=failures
    )


@pytest.fixture(scope="module")
def result():
    return compared(DEFAULT_PLANS, 200_000)


def test_orders_fall_on_the_days_written():
    today = date(2020, 6, 1)
    weeks, dates = parse_plans([" 2 + 1 ", "2020-06-09:,2020-06-02:2020-06-04", "2+1"])
    assert weeks.strict(today, 23).tolist() == [True] * 14 + [False] * 7 + [True] * 2
    assert dates.strict(today, 9).tolist() == [True] * 3 + [False] * 4 + [True] * 2


@pytest.mark.parametrize(
    "options",
    [{}, {"immediate": True}, {"lag": 3}, {"strict_weeks": 20}, {"end": "2020-03-26"}],
    ids=["relaxed", "immediate", "stale report", "still strict", "early in a lockdown"],
)
def test_courses_are_the_model_and_stay_within_their_bounds(options):
    cycles = cycles_of(**options)
    horizon = cycles.horizon
    guarantee = cycles.posterior_guarantee()
    today = horizon.run(cycles.scenario(NONE)).columns[:, -DAYS - 1, :5]
    inside = guarantee.box.contains(horizon.draws.parameters, today)
    assert 0.95 <= inside.mean() < 1
    for plan in parse_plans(PLANS):
        expected = by_hand(horizon, plan.strict(horizon.today, DAYS), plan.factor, cycles.immediate)
        for name, paths in zip(("active", "deaths"), expected, strict=True):
            ours = horizon.run(cycles.scenario(plan)).path(name)
            np.testing.assert_allclose(ours, paths, rtol=1e-10)
            bounds = bounds_of(cycles, plan, guarantee, name)
            assert (bounds[0] <= paths[inside]).all()
            assert (paths[inside] <= bounds[1]).all()


@pytest.mark.parametrize("immediate", [False, True])
@pytest.mark.parametrize("vary_p", [False, True])
def test_a_box_of_no_width_gives_the_least_squares_course(immediate, vary_p):
    cycles = cycles_of(immediate=immediate, delta=0, vary_p=vary_p)
    horizon = cycles.horizon
    paper = cycles.paper_guarantee()
    values = {name: np.array([paper.box.parameters[name][0]]) for name in CENTRE}
    start = {"first_day": paper.box.first_day, "columns": paper.box.central_state[None, None]}
    point = replace(horizon, draws=replace(horizon.draws, values=values, **start))
    for plan in parse_plans(PLANS):
        (active,), _ = by_hand(
            point, plan.strict(horizon.today, DAYS), plan.factor, cycles.immediate
        )
        bounds = bounds_of(cycles, plan, paper, "active")
        np.testing.assert_allclose([bounds[0], bounds[1]], [active] * 2)


@pytest.mark.parametrize("change", [{"value": 0.08}, {"times": 1.3}])
def test_a_change_to_a_factor_of_the_contacts_stays_within_its_bounds(change):
    horizon = cycles_of(days=21).horizon
    guarantee = horizon.posterior_guarantee()
    inside = guarantee.box.contains(horizon.draws.parameters, horizon.draws.states[:, 0])
    scenario = horizon.scenario("a", [Change(parameter="b", **change)])
    paths = horizon.run(scenario).path("active")[inside]
    lower, _, upper = within_box(horizon, scenario, guarantee, ["active"], {})["active"].curve
    assert ((lower <= paths) & (paths <= upper)).all()
    assert lower[-1] > paths[:, -1].min() / 2


def test_the_march_mapping_gives_no_negative_cases():
    march = compared(["none"], days=200, infectious="confirmed", end="2020-04-20")
    assert march.envelopes.query("envelope == 'tight'")["lower"].min() >= 0
    assert "not confirmed ones" in " ".join(assumptions(march))


def test_no_plan_changes_the_past_or_beats_the_delay():
    cycles = cycles_of(strict_weeks=20, immediate=True)
    horizon = cycles.horizon
    origin, delay = horizon.setup.origin, horizon.setup.settings.tau_r
    for plan in parse_plans(PLANS):
        assert (cycles.schedule(plan).phases(origin) == horizon.setup.schedule.phases(origin)).all()
    # Contacts change on day 1 + delay, the exposed a day later, and the cases a day after that.
    differ = (
        horizon.run(cycles.scenario(NONE)).path("I")[0]
        != horizon.run(cycles.scenario(ALWAYS)).path("I")[0]
    )
    assert differ.argmax() == delay + 3


def test_the_summary_is_of_each_draws_own_peak(result):
    active, deaths = by_hand(result.horizon, [True] * 42 + [False] * 14)
    row = result.summary.set_index("schedule").loc["6+2"]
    assert row["strict_days"] == 42
    expected = np.percentile(active.max(axis=1), [2.5, 50, 97.5])
    assert [row["peak_lower"], row["peak"], row["peak_upper"]] == pytest.approx(expected)
    assert (row["peak_date"] - date(2020, 6, 1)).days == np.sort(active.argmax(axis=1))[99]
    assert row["further_deaths"] == pytest.approx(np.median(deaths[:, -1] - deaths[:, 0]))
    capacity = np.sort(active.max(axis=1))[149:151].mean()
    assert compared(["6+2"], capacity).summary["p_over_capacity"][0] == 0.25


def test_a_phase_grows_exactly_when_its_reproduction_number_passes_one(result):
    v, start = result.horizon.draws.parameters, result.horizon.draws.states[:, 0]
    force = v["b"] * start[:, 0] / result.horizon.setup.population
    new = np.array([[force * v["r_relaxed"], force * v["p_relaxed"]], [0 * force] * 2])
    moves = np.array([[1.1 * v["sigma"], 0 * force], [-v["sigma"], v["gamma"] + v["mu"]]])
    generation = new.transpose(2, 0, 1) @ np.linalg.inv(moves.transpose(2, 0, 1))
    phases = result.phases.set_index("phase")
    assert phases["r"]["relaxed"] == pytest.approx(np.median(np.linalg.eigvals(generation).max(1)))
    assert phases["days_in_data"].to_dict() == {"quarantine": 10, "cluster": 46, "relaxed": 16}


@pytest.mark.parametrize("early", [0.5, 1.6], ids=["lockdowns help", "they first do harm"])
@pytest.mark.parametrize("box", ["posterior", "paper"])
def test_the_search_agrees_with_exhaustive_enumeration(early, box):
    cycles = cycles_of(centre={"p_quarantine": early}, r_relaxed=1.6, p_relaxed=1.0)
    horizon = cycles.horizon
    guarantee = getattr(cycles, f"{box}_guarantee")()
    tops, proven, strict = {}, {}, {}
    for weeks in product(range(10), repeat=2):
        orders = tuple(any(weeks) and t // 7 % sum(weeks) < weeks[0] for t in range(DAYS))
        plan = cycle(*weeks) if weeks[0] else NONE
        tops[orders], strict[orders] = by_hand(horizon, orders)[0].max(axis=1), sum(orders)
        proven[orders] = bounds_of(cycles, plan, guarantee, "active")[1].max()
    plans = cycles.candidates()
    assert sorted(tuple(plan.strict(horizon.today, DAYS)) for plan in plans) == sorted(tops)
    assert any(
        strict[a] > strict[b] and np.median(tops[a]) > np.median(tops[b])
        for a, b in product(tops, repeat=2)
    ), "this case should punish a search that takes more strict days to be safer"

    probable = cycles.frontier(plans, cycles.probable_ceiling())
    certain = cycles.frontier(plans, cycles.proven_ceiling(guarantee))
    edges = [np.sort(top)[189] for top in tops.values()] + list(proven.values())
    answers_seen = set()
    for capacity in np.outer(edges, [1 - 1e-9, 1 + 1e-9]).ravel():
        likely = [o for o in tops if (tops[o] <= capacity).mean() >= 0.95]
        safe = [o for o in tops if proven[o] <= capacity]
        assert box == "paper" or set(safe) <= set(likely)
        for steps, allowed in ((probable, likely), (certain, safe)):
            step = cheapest(steps, capacity)
            assert (step and step.strict_days) == min(map(strict.get, allowed), default=None)
            assert not step or tuple(step.plan.strict(horizon.today, DAYS)) in allowed
            answers_seen.add(step and step.strict_days)
    assert None in answers_seen
    assert len(answers_seen) > 3


def test_the_answers_are_shown_and_priced(result):
    found = result.search.set_index("criterion")
    likely, safe = found.loc["probability"], found.loc["posterior-box"]
    assert safe["extra_strict_days"] == safe["strict_days"] - likely["strict_days"] > 0
    assert result.summary.set_index("schedule")["p_over_capacity"][likely["schedule"]] <= 0.05
    row = result.bounds.set_index(["schedule", "envelope"]).loc[safe["schedule"], "posterior-box"]
    assert (row["verdict"], row["peak_upper"]) == ("stays under", safe["ceiling"])
    text = answers(result)["Guaranteed for the posterior box"]
    assert f"costs {safe['extra_strict_days']} more strict days" in text


def test_printed_bounds_are_rounded_outward(result):
    altered = replace(result)
    altered.bounds = result.bounds.assign(peak_lower=12_399.0, peak_upper=45_601.0)
    assert "12.3k to 45.7k" in scenario_text(altered)


def test_a_capacity_already_passed_has_no_answer():
    passed = compared(capacity=1000, days=14)
    assert passed.search["schedule"].isna().all()
    assert passed.summary[["p_over_capacity", "days_over_capacity"]].values.tolist() == [[1, 14]]
    assert all(text.startswith("No cycle") for text in answers(passed).values())
    assert "already passed" in " ".join(warnings(passed))


def test_a_guarantee_that_ends_early_is_none(tmp_path):
    wild = compared(["none"], 1e12, days=28, centre={"b": 3.0})
    row = wild.bounds.set_index("envelope").loc["posterior-box"]
    assert row["verdict"] == "no guarantee"
    assert row["guaranteed_through"] < wild.horizon.end
    assert math.isnan(row["peak_upper"])
    assert pd.isna(wild.search.set_index("criterion")["schedule"]["posterior-box"])
    assert "proof ends" in answers(wild)["Guaranteed for the posterior box"]
    assert "ends early" in write_scenarios(wild, tmp_path).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"end": "2020-05-01", "schedules": ["2+1"]}, "after a lockdown were never seen"),
        ({"lockdown": "none"}, "late in a lockdown were never seen"),
        ({"end": "2020-05-20"}, "after a lockdown were seen for only 4 days"),
        ({"centre": {"p_quarantine": 3.0}}, "a lockdown can add cases"),
        ({"centre": {"mu": 0.005}}, "deaths ahead may be far too many"),
        ({"schedules": ["none"]}, "highest on the last day"),
        ({"failures": ["R-hat 1.2 > 1.01"]}, "unconverged (R-hat 1.2"),
    ],
)
def test_a_warning_comes_only_with_its_cause(options, said):
    assert said in " ".join(warnings(compared(**{"schedules": ["always"]} | options)))
    assert said not in " ".join(warnings(compared(["always"])))


def test_cases_alone_give_no_deaths_and_say_so():
    counts = example("France (simulated)")
    bare = compared(
        counts=replace(counts, table=counts.table.assign(deaths=np.nan, recovered=np.nan))
    )
    assert bare.summary["deaths"].isna().all()
    assert set(bare.envelopes["quantity"]) == {"active", "confirmed"}
    said = " ".join(warnings(bare))
    assert "none are projected" in said
    assert "do not give the last day's active cases" in said
    assert "no bounds for the ±7.5% box" in said
    assert "nan" not in scenario_text(bare)


def test_dates_may_not_reach_into_the_past():
    with pytest.raises(InputError, match="cannot change the past"):
        compared(["2020-06-01:2020-07-01"])
    assert compared(["2020-05-25:2020-05-31"], holdout=8).summary["strict_days"][0] == 7


def test_every_table_and_figure_carries_the_warnings(tmp_path):
    counts = replace(example("France (simulated)"), region="=<b>$x")
    bad = compared(capacity=2e5, failures=["bulk ESS 9 < 400"], days=21, counts=counts)
    html = write_scenarios(bad, tmp_path, seed=3).read_text(encoding="utf-8")
    mark = "(simulated), seird (unconverged)"
    assert scenario_text(bad).count(mark) == 3
    assert html.count(f'<p class="caption">=&lt;b&gt;$x {mark}') == html.count("<table") == 3
    assert "<b>" not in html
    assert html.count('src="data:image') == html.count("src=") == 4
    assert [mark in svg.read_text("utf-8") for svg in tmp_path.glob("figures/*.svg")] == [True] * 4
    tables = [pd.read_csv(path) for path in tmp_path.glob("*.csv")]
    assert len(tables) == 7
    for table in tables:
        marks = table[["region", "status", "simulated"]].drop_duplicates().values.tolist()
        assert marks == [["'=<b>$x", "unconverged", True]]
    record = json.loads((tmp_path / "scenario.json").read_text(encoding="utf-8"))
    assert (record["seed"], record["assumptions"]) == (3, assumptions(bad))
    assert "noise or a wrong model" in record["assumptions"][-1]

    write_scenarios(compared(days=1), tmp_path)
    assert not list(tmp_path.glob("figures/search.*"))
    assert pd.read_csv(tmp_path / "search.csv").empty


def test_panels_share_a_scale_that_cuts_off_no_rise(result):
    (limits,) = {ax.get_ylim() for ax in scenario_figures.courses(result, "active").axes}
    assert limits[1] > result.envelopes.query("quantity == 'active'")["upper"].max()


def declared(tmp_path, *changes):
    text = (MODELS / "seird-continuous.toml").read_text(encoding="utf-8")
    for old, new in changes:
        text = text.replace(old, new)
    (tmp_path / "own.toml").write_text(text, encoding="utf-8")
    return load_spec(tmp_path / "own.toml")


def test_a_declared_model_is_held_between_whole_days(tmp_path):
    """It has no scale for its contacts, immunity that wanes, and no least squares."""
    waning = '[flows]\nwaning = { from = "R", to = "S", rate = "0.01" }'
    spec = declared(
        tmp_path, ("[flows]", waning), ("b * (p * I + r * E)", "(b * p * I + r * E / 17)")
    )
    cycles = cycles_of(days=21, immediate=True, centre={"gamma": 0.1, "r_relaxed": 4.0})
    horizon = cycles.horizon
    draws = replace(horizon.draws, system=horizon.setup.system(spec.equations))
    horizon, [plan] = replace(horizon, draws=draws), parse_plans(["always@0.2"])
    cycles = replace(cycles, horizon=horizon)
    result = compare_lockdowns(cycles, [plan], 1e9)
    assert "least squares cover only" in result.unavailable["tight"]
    guarantee = result.guarantees["posterior-box"]
    inside = guarantee.box.contains(draws.parameters, draws.states[:, 0])
    active = horizon.run(cycles.scenario(plan)).path("active")[inside]
    bounds = bounds_of(cycles, plan, guarantee, "active")
    assert ((bounds[0] <= active) & (active <= bounds[1])).all()
    ceiling = cycles.proven_ceiling(guarantee)(plan, math.inf)
    assert ceiling == result.bounds["peak_upper"][0] > bounds[1].max()

    v, share = draws.parameters, draws.states[:, 0, 0] / horizon.setup.population
    each = v["r_relaxed"] / 17 / v["sigma"] + v["b"] * v["p_relaxed"] / (v["gamma"] + v["mu"])
    assert result.phases.set_index("phase")["r"]["relaxed"] == pytest.approx(
        np.median(share * each / 1.1)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            ('cluster = "p_cluster", relaxed = "r_', 'cluster = "p_quarantine", relaxed = "r_'),
            "another way",
        ),
        (('rate = "gamma" }', 'rate = "gamma * (1 + p_cluster)" }'), "another way"),
    ],
)
def test_other_uses_of_a_schedule_are_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        check_lockdowns(declared(tmp_path, change), 30, None)
    with pytest.raises(InputError, match="no contact schedule"):
        check_lockdowns(load_spec("seihr"), 30, None)
