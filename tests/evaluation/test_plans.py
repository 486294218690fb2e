"""What-if plans on made-up draws, against SciPy."""

import re
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app
from bayes_seir.dynamics.courses import Courses
from bayes_seir.evaluation.scenarios.horizon import Horizon
from bayes_seir.evaluation.scenarios.plans import read_plans
from bayes_seir.evaluation.scenarios.study import compare_plans
from bayes_seir.report.scenarios.words import answers, headline
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

MODEL = """
time = "continuous"
compartments = ["S", "I", "R"]
days_before = 1
priors.doses = { distribution = "fixed", value = 1 }
flows.infection = { from = "S", to = "I", rate = "beta * I / N" }
flows.recovery = { from = "I", to = "R", rate = "gamma" }
flows.vaccination = { from = "S", to = "R", rate = "doses / 1000" }
initial.I = "first"
derived.r0 = "beta / gamma"
observe.beds = { level = "I", share = 0.1, distribution = "poisson" }
observe.cases = { flow = "infection", delay = { mean = 2, shape = 3 }, distribution = "poisson" }
priors.beta = { distribution = "lognormal", median = 0.4, log_sd = 0.3 }
priors.gamma = { distribution = "lognormal", median = 0.2, log_sd = 0.3 }
priors.first = { distribution = "lognormal", median = 20, log_sd = 1 }
sampler = { chains = 2, tune = 200, draws = 200, retries = 0 }
"""
N, TODAY, DAYS, DRAWS = 100_000, 10, 30, 40
RNG = np.random.default_rng(0)
VALUES = {
    name: x * RNG.lognormal(0, 0.03, DRAWS) for name, x in {"beta": 0.4, "gamma": 0.2}.items()
}
VALUES["doses"] = np.ones(DRAWS)
FIRST = RNG.uniform(18, 22, DRAWS)
CUT = {"parameter": "beta", "times": 0.7, "from": date(2021, 1, 14), "to": date(2021, 2, 2)}


def counts():
    dates, growth = (
        pd.date_range("2021-01-01", periods=TODAY),
        np.exp(0.2 * np.arange(1, TODAY + 1)),
    )
    columns = {"beds": (2 * growth).round(), "cases": (5 * growth).round(), "given": 1}
    return pd.DataFrame({"date": dates, "population": N} | columns)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plans")
    (folder / "sir.toml").write_text('name = "mine"' + MODEL)
    counts().to_csv(folder / "counts.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def horizon(folder):
    return horizon_of(folder / "sir.toml")


def horizon_of(model):
    spec = load_spec(model)
    setup = prepare(bs.load(model.with_name("counts.csv")), None, {"holdout": 0}, spec=spec)
    first = np.column_stack([N - FIRST, FIRST, 0 * FIRST, 0 * FIRST])[:, None]
    return Horizon(setup, Courses(setup.system(spec.equations), 0, VALUES, first), DAYS)


def compared(horizon, boxes=True, **plans):
    boxes = {"posterior-box": horizon.posterior_guarantee} if boxes else {}
    return compare_plans(horizon, read_plans({"days": DAYS} | plans), boxes)


def by_scipy(factor=lambda day: 1, doses=lambda day: 1):
    """Each draw's beds, infections and reported cases on days 0 to the end. Day 1 is 1 January."""

    def change(t, x, day):
        s, i, _ = x.reshape(3, -1)
        new = factor(day) * VALUES["beta"] * s * i / N
        return np.concatenate([-new - doses(day) / 1000 * s, new - VALUES["gamma"] * i, new])

    states = [np.concatenate([N - FIRST, FIRST, 0 * FIRST])]
    for day in range(1, TODAY + DAYS + 1):
        states.append(solve_ivp(change, (0, 1), states[-1], args=(day,), rtol=1e-9).y[:, -1])
    _, infectious, total = np.reshape(states, (-1, 3, DRAWS)).transpose(1, 2, 0)
    new = np.diff(total, prepend=0)
    lags = np.diff(stats.gamma(3, scale=2 / 3).cdf(np.arange(60) + 0.5), prepend=0)
    cases = np.array([np.convolve(own, lags)[: new.shape[1]] for own in new])
    return {"beds": infectious / 10, "infection": new, "cases": cases}


def row(result, scenario, quantity, measure, envelope="credible"):
    rows = result.outcomes.set_index(["scenario", "quantity", "measure", "envelope"])
    return (
        rows.sort_index()
        .loc[(scenario, quantity, measure, envelope), ["lower", "middle", "upper"]]
        .to_numpy(float)
    )


def spread(values, **how):
    return np.quantile(values, [0.025, 0.5, 0.975], **how)


@pytest.fixture(scope="module")
def result(horizon):
    campaign = {"parameter": "doses", "value": 20, "from": date(2021, 1, 20)}
    scenario = {"cut": [CUT], "both": [CUT, campaign], "nothing": [CUT | {"times": 1}]}
    return compared(horizon, scenario=scenario, capacity={"beds": 1000})


def test_outcomes_are_scipys_on_the_same_draws(result):
    def cut(day):
        return 0.7 if 14 <= day <= 33 else 1

    base = by_scipy()
    wanted = {"unchanged": base, "cut": by_scipy(cut)}
    wanted["both"] = by_scipy(cut, lambda day: 20 if day >= 20 else 1)
    for name, paths in wanted.items():
        beds = paths["beds"][:, TODAY:]
        np.testing.assert_allclose(row(result, name, "beds", "peak"), spread(beds.max(1)), 1e-4)
        np.testing.assert_allclose(
            result.found[name, "credible", "beds"].curve, spread(beds, axis=0), 1e-4
        )
        days = spread(beds.argmax(1), method="inverted_cdf")
        np.testing.assert_array_equal(row(result, name, "beds", "peak_day"), days)
        assert row(result, name, "beds", "p_over_capacity")[1] == (beds.max(1) > 1000).mean()
        for flow in ("infection", "cases"):
            total, before = (x[flow][:, TODAY + 1 :].sum(axis=1) for x in (paths, base))
            np.testing.assert_allclose(row(result, name, flow, "total"), spread(total), 1e-4)
            np.testing.assert_allclose(
                row(result, name, flow, "averted"), spread(before - total), 1e-4
            )
    over = base["beds"][:, TODAY:] > 1000
    first = spread(over[over.any(axis=1)].argmax(axis=1), method="inverted_cdf")
    np.testing.assert_array_equal(row(result, "unchanged", "beds", "first_day_over"), first)
    assert f"will pass 1,000 is {over.any(axis=1).mean():.1%}, first around" in headline(result)
    assert "under cut" in headline(result)


def test_nothing_averts_nothing_and_no_change_reaches_back(result):
    nothing = result.outcomes.query("scenario == 'nothing' and measure == 'averted'")
    assert set(nothing["envelope"]) == {"credible", "posterior-box"}
    assert (nothing[["lower", "upper"]] == 0).all(axis=None)
    bands = result.envelopes.query("envelope == 'credible' and quantity == 'I'")
    middle = bands.pivot(index="date", columns="scenario", values="middle")
    assert (middle["cut"] != middle["unchanged"]).idxmax() == pd.Timestamp("2021-01-14")
    assert (middle["both"] != middle["cut"]).idxmax() == pd.Timestamp("2021-01-20")


def test_the_bounds_hold_every_draw_of_their_box(result):
    horizon, box = result.horizon, result.guarantees["posterior-box"].box
    base = horizon.run(result.scenarios["unchanged"])
    inside = box.contains(VALUES, base.columns[:, TODAY, :3])
    assert inside.mean() >= 0.95
    for (name, envelope, quantity), outcome in result.found.items():
        if envelope == "posterior-box":
            paths = horizon.run(result.scenarios[name]).path(quantity)[inside, 1:]
            lower, _, upper = outcome.curve[:, 1:]
            assert ((lower <= paths * (1 + 1e-5)) & (paths * (1 - 1e-5) <= upper)).all()
            if horizon.quantities[quantity].kind == "flow":
                averted = base.path(quantity)[inside, 1:].sum(axis=1) - paths.sum(axis=1)
                for measure, values in (("total", paths.sum(axis=1)), ("averted", averted)):
                    lower, _, upper = outcome.measures[measure]
                    assert lower <= values.min() <= values.max() <= upper
    verdicts = result.bounds.set_index("scenario")["verdict"]
    assert verdicts[["unchanged", "both"]].tolist() == ["undecided", "stays under"]


@pytest.fixture(scope="module")
def many(folder):
    """Enough draws for a tube, of a model with two groups and an input."""
    text = re.sub("priors.doses.*", 'inputs.doses = { column = "given" }', MODEL)
    text = text.replace("I / N", "contact(I)").replace("0.3 }", "0.3, by_group = true }", 1)
    text += '[groups]\nnames = ["a", "b"]\npopulation = [5e4, 5e4]\n'
    text += "contacts = [[0.7, 0.3], [0.3, 0.7]]"
    (folder / "two.toml").write_text(text)
    spec, rng = load_spec(folder / "two.toml"), np.random.default_rng(1)
    setup = prepare(bs.load(folder / "counts.csv"), None, {"holdout": 0}, spec=spec)
    system, gamma = setup.system(spec.equations), 0.2 * rng.lognormal(0, 0.15, 1500)
    values = {f"beta[{n}]": gamma + rng.normal(0.1, 0.005, 1500) for n in "ab"} | {"gamma": gamma}
    sick, people = rng.uniform(9, 11, 1500), {"S": (N / 2, -1), "I": (0, 1)}
    parts = [people.get(name.split("[")[0], (0, 0)) for name in system.equations.columns]
    first = np.column_stack([a + b * sick for a, b in parts])[:, None]
    return Horizon(setup, Courses(system, 0, values, first), 14)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ahead", "past", "chance"])
def test_each_scenario_has_a_tube_that_holds_its_own_draws(many, kind):
    changes = {
        "cut": {"parameter": "beta", "times": 0.6},
        "set": {"parameter": "gamma", "value": 0.3},
        "input": {"parameter": "doses", "times": 20},
        "group": {"parameter": "beta", "times": 0.3, "group": "a"},
    }
    plans = {"days": 14, "capacity": {"I": 150}, "search": {"parameter": "beta"}}
    if kind != "ahead":
        changes, plans = {"cut": changes["cut"]}, {"days": 14}
    if kind == "past":
        many, changes["cut"]["from"] = replace(many, back=7), date(2021, 1, 4)
    shown = many
    if kind == "chance":
        few = {name: x[:20] for name, x in many.draws.values.items()}
        draws = replace(many.draws, values=few, columns=many.draws.columns[:20])
        shown = replace(many, draws=draws, seed=1)
    plans = read_plans(plans | {"scenario": {name: [x] for name, x in changes.items()}})
    found = compare_plans(shown, plans, {"posterior-box": many.posterior_guarantee})
    assert len(found.scenarios) > len(changes) + (kind == "ahead")
    for name, scenario in found.scenarios.items():
        assert many.box_under(scenario, found.guarantees["posterior-box"]).tube
        held = np.ones(1500, dtype=bool)
        for (own, envelope, quantity), outcome in found.found.items():
            if (own, envelope) == (name, "posterior-box"):
                paths, curve = many.run(scenario).path(quantity)[:, 1:], outcome.curve[:, 1:]
                held &= ((curve[0] <= paths) & (paths <= curve[2])).all(axis=1)
        assert 0.95 <= held.mean() < 1, name


def test_an_input_is_changed_as_a_parameter_is(folder, horizon):
    text = re.sub("priors.doses.*", 'inputs.doses = { column = "given" }', MODEL)
    (folder / "input.toml").write_text(text)
    scenario = {"a": [{"parameter": "doses", "times": 20, "from": date(2021, 1, 20)}]}
    one, other = (
        compared(each, False, scenario=scenario).outcomes["upper"]
        for each in (horizon, horizon_of(folder / "input.toml"))
    )
    np.testing.assert_allclose(one, other, rtol=1e-5)


def test_a_date_in_the_past_asks_what_would_have_happened(horizon):
    earlier = CUT | {"from": date(2021, 1, 4)}
    found = compared(replace(horizon, back=7), False, scenario={"sooner": [earlier]})
    new = by_scipy()["infection"] - by_scipy(lambda day: 0.7 if 4 <= day <= 33 else 1)["infection"]
    np.testing.assert_allclose(
        row(found, "sooner", "infection", "averted"), spread(new.sum(1)), 1e-4
    )


def test_the_smallest_change_is_the_first_that_keeps_to_the_capacity(horizon):
    found = compared(horizon, capacity={"beds": 300}, search={"parameter": "beta"})
    likely, proven = found.search["times"]

    def share(times):
        beds = by_scipy(lambda day: times if day > TODAY else 1)["beds"]
        return (beds[:, TODAY:].max(axis=1) <= 300).mean()

    assert share(likely) >= 0.95 > share(likely + 0.01)
    assert 0 < proven <= likely
    chosen = found.bounds.set_index("scenario")["verdict"][found.search["scenario"][1]]
    assert (found.bounds["verdict"][0], chosen) == ("passes", "stays under")
    assert answers(found)["With 95% probability"].startswith(f"A cut of {1 - likely:.0%}")


@pytest.mark.slow
def test_by_chance_an_outbreak_dies_out_as_a_branching_process_does(horizon):
    first = np.tile([N - 2.0, 2, 0, 0], (2000, 1, 1))
    draws = replace(horizon.draws, values={"beta": 0.6, "gamma": 0.3, "doses": 0.0}, columns=first)
    sooner = CUT | {"from": date(2021, 1, 1), "to": None}
    scenario = {"cut": [sooner], "nothing": [sooner | {"times": 1}]}
    found = compared(replace(horizon, draws=draws, back=TODAY, seed=1), False, scenario=scenario)
    for name, r0 in (("unchanged", 2), ("cut", 1.4)):
        assert row(found, name, "I", "p_extinct")[1] == pytest.approx(r0**-2, abs=0.04)
    assert not row(found, "nothing", "infection", "averted").any()


@pytest.mark.parametrize(
    ("plans", "message"),
    [
        ('[[scenario.a]]\nparameter = "bet"\ntimes = 1', "Did you mean 'beta'"),
        ('[[scenario.a]]\nparameter = "r0"\nvalue = 1', "r0 follows from beta, gamma"),
        ('[[scenario.a]]\nparameter = "first"\ntimes = 2', "no flow of mine depends on first"),
        ('[[scenario.a]]\nparameter = "beta"', "either times or value"),
        ('[[scenario.a]]\nparameter = "beta"\ntimes = -1', "greater than or equal to 0"),
        ('[[scenario.a]]\nparameter = "beta"\ntimes = 1\nfrom = 12', "must be a date"),
        ('[[scenario.a]]\nparameter = "beta"\ntimes = 1\nform = 2021-01-12', "'from'"),
        ('[[scenario.a]]\nparameter = "beta"\ntimes = 1\nfrom = 2020-01-12', "runs from the end"),
        ('[[scenario.a]]\nparameter = "beta"\ntimes = 1\nfrom = 2022-01-12', "Raise days"),
        ('[[scenario.a]]\nparameter = "beta"\ntimes = 1\nto = 2021-01-05', "needs a from"),
        ('[[scenario.unchanged]]\nparameter = "beta"\ntimes = 1', "added for you"),
        ('[[scenario]]\nparameter = "beta"\ntimes = 1', "needs a name"),
        ("capacity = { bed = 5 }", "Did you mean 'beds'"),
        ("capacity = 5", "must name its series"),
        ('search.parameter = "beta"', "needs a capacity"),
    ],
)
def test_a_faulty_plan_is_refused_before_any_fit(folder, plans, message, tmp_path):
    (tmp_path / "plans.toml").write_text(plans)
    with pytest.raises(bs.InputError, match=message):
        run(
            "scenario", *source(folder), "--plans", tmp_path / "plans.toml", "--out", tmp_path / "o"
        )
    assert not (tmp_path / "o").exists()


def test_a_change_that_makes_a_rate_negative_is_refused(horizon):
    with pytest.raises(bs.InputError, match=r"flows\.vaccination\.rate can be negative"):
        compared(horizon, scenario={"a": [{"parameter": "doses", "value": -1}]})


def source(folder):
    return "--data", folder / "counts.csv", "--model", folder / "sir.toml", "--seed", 1


def run(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)


@pytest.mark.slow
def test_a_stored_fit_gives_what_a_fresh_one_does(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plans.toml").write_text(
        'days = 30\ncapacity.beds = 1000\n[[scenario."=<b>"]]\nparameter = "beta"\ntimes = 0.7'
    )
    run("fit", *source(folder), "--out", "fit")
    run("scenario", *source(folder), "--plans", "plans.toml", "--out", "fresh")
    run("scenario", "--fit", "fit", "--plans", "plans.toml", "--out", "stored")
    text = Path("stored/outcomes.csv").read_text(encoding="utf-8")
    assert text == Path("fresh/outcomes.csv").read_text(encoding="utf-8")
    assert text.startswith("scenario,quantity,measure,envelope,lower,middle,upper")
    table = bs.open_run("stored").table("outcomes")
    assert set(table["scenario"]) == {"unchanged", "=<b>"}
    assert set(table["envelope"]) == {"credible", "posterior-box", "own-box"}
    assert "under =&lt;b&gt;" in Path("stored/report.html").read_text(encoding="utf-8")
    again = bs.scenarios(bs.open_run("fit").fits[0].restore(), plans="plans.toml").outcomes
    np.testing.assert_allclose(again["upper"], table["upper"])
