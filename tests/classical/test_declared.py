"""NLS and MAP of models that are only files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

from bayes_seir.classical.forward import simulate
from bayes_seir.classical.optimise import point_fit, point_fits
from bayes_seir.errors import InputError
from bayes_seir.series.load import load
from bayes_seir.shipped import MODELS
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

SCHOOL = (Path(__file__).parents[1] / "fixtures" / "boarding-school.toml").read_text()
EBOLA = """
time = "continuous"
compartments = ["S", "E", "I", "R", "D"]
days_before = 110
flows.infection = { from = "S", to = "E", rate = "beta * exp(-k * t) * I / N" }
flows.onset = { from = "E", to = "I", rate = "1 / 5.3" }
flows.recovery = { from = "I", to = "R", rate = "(1 - f) / 5.61" }
flows.death = { from = "I", to = "D", rate = "f / 5.61" }
initial.I = 1
observe.confirmed = { level = "I + R + D", distribution = "poisson" }
observe.deaths = { total = "death", distribution = "poisson" }
derived.r0 = "beta * 5.61"
priors.f = { distribution = "uniform", lower = 0, upper = 1 }
"""
FLAT = """
priors.beta = { distribution = "uniform", lower = 0, upper = 10 }
priors.k = { distribution = "uniform", lower = 0, upper = 1 }
"""
INFORMATIVE = """
priors.beta = { distribution = "lognormal", median = 0.5, log_sd = 0.2 }
priors.k = { distribution = "gamma", shape = 4, rate = 200 }
"""


@pytest.fixture
def spec_of(tmp_path):
    def read(text):
        (tmp_path / "own.toml").write_text(text)
        return load_spec(tmp_path / "own.toml")

    return read


def prepared(spec, data, population, region=None):
    counts = load(data, region=region, population=population, observe=spec.observes)
    return prepare(counts, None, {"holdout": 0}, spec=spec)


def in_bed(beta, gamma):
    def slope(_, y):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]]

    return solve_ivp(slope, (0, 14), [762, 1], "DOP853", range(1, 15), rtol=1e-10).y[1]


@pytest.fixture
def school(reference_data, spec_of):
    file, spec = reference_data / "outbreaks" / "boarding-school-1978.csv", spec_of(SCHOOL)
    return prepared(spec, file, 763), spec, pd.read_csv(file)["in_bed"].to_numpy()


@pytest.mark.parametrize("weight", [None, 0])
def test_the_schools_map_is_scipys_mode(school, weight):
    setup, spec, counts = school
    names = ("beta", "gamma", "phi_inv")

    def log_likelihood(x):
        return stats.nbinom.logpmf(counts, 1 / x[2], 1 / (1 + x[2] * in_bed(*x[:2]))).sum()

    def criterion(x):
        prior = sum(spec.priors[n].scipy().logpdf(v) for n, v in zip(names, x, strict=True))
        return -log_likelihood(x) - (weight is None) * prior

    mode = optimize.minimize(criterion, [1.7, 0.5, 0.1], method="Nelder-Mead").x
    fit = point_fit(setup, spec, "map", weight=weight)
    assert [fit.parameters[name] for name in names] == pytest.approx(mode, rel=2e-3)
    assert fit.statistics["log_likelihood"] == pytest.approx(log_likelihood(mode), abs=2e-3)
    assert fit.parameters["r0"] == pytest.approx(mode[0] / mode[1], rel=2e-3)
    # The posterior's 95% interval for R₀ is 2.737 to 3.828. At the mode there is less scatter.
    assert 0.5 < fit.independent_errors["r0"] / ((3.828 - 2.737) / 3.92) < 1
    assert fit.summary().loc["r0", "status"] == "derived"
    np.testing.assert_allclose(fit.trajectory()["in_bed"][1:], in_bed(*mode[:2]), rtol=5e-3)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["initial_state"]["I"] == 1


def test_the_schools_nls_is_scipys_and_has_no_dispersion(school):
    setup, spec, counts = school
    rates, covariance = optimize.curve_fit(lambda _, *x: in_bed(*x), range(14), counts, [1.7, 0.5])
    fit = point_fit(setup, spec)
    assert list(fit.parameters) == ["beta", "gamma", "r0"]
    assert list(fit.parameters.values())[:2] == pytest.approx(rates, rel=1e-4)
    slope = np.array([1 / rates[1], -rates[0] / rates[1] ** 2])
    errors = np.sqrt([*np.diag(covariance), slope @ covariance @ slope])
    assert list(fit.independent_errors.values()) == pytest.approx(errors, rel=1e-2)


@pytest.mark.parametrize(("priors", "weight"), [(FLAT, None), (INFORMATIVE, 0)])
def test_guineas_maximum_likelihood_is_the_published_one(reference_data, spec_of, priors, weight):
    """Its total of cases has the first one in it, as I + R + D does."""
    spec = spec_of(EBOLA + priors)
    setup = prepared(spec, reference_data / "outbreaks" / "ebola-2014.csv", 10**6, "Guinea")
    found = point_fit(setup, spec, "map", weight=weight).parameters
    assert found["r0"] == pytest.approx(1.507, abs=1e-3)
    assert (round(found["k"], 5), round(found["f"], 3)) == (0.00234, 0.737)


@pytest.mark.slow
def test_seirs_finds_the_period_among_its_modes():
    truth = {"r0": 1.6, "b": 0.2, "period": 330, "phase": -2.0, "immunity": 400}

    def slope(t, y):
        s, e, i, r, _ = y
        infected = 1.6 * 0.333 * (1 + 0.2 * np.sin(2 * np.pi * t / 330 - 2)) * s * i / 1e7
        return [r / 400 - infected, infected - e / 2, e / 2 - 0.333 * i, 0.333 * i - r / 400, e / 2]

    first = [0.7 * (1e7 - 8330), 3330, 5000, 0.3 * (1e7 - 8330), 0]
    onsets = solve_ivp(slope, (0, 1092), first, "DOP853", range(0, 1093, 7), rtol=1e-9).y[4]
    weekly = np.random.default_rng(0).negative_binomial(50, 50 / (50 + 0.02 * np.diff(onsets)))
    table = pd.DataFrame({"date": pd.date_range("2021-01-02", periods=156, freq="7D")})
    spec = load_spec("seirs")
    fit = point_fit(prepared(spec, table.assign(admissions=weekly), 10**7), spec, "map")
    assert fit.parameters["period"] == pytest.approx(330, rel=0.01)
    for name, value in truth.items():
        assert abs(fit.parameters[name] - value) < 3 * fit.standard_errors[name]


def test_reports_may_come_from_other_compartments(setup_of, spec_of):
    spec = spec_of("""
time = "continuous"
compartments = ["Well", "Dead", "Early", "Late", "Ill", "Immune"]
flows.infection = { from = "Well", to = "Early", rate = "spread * Ill / N" }
flows.midway = { from = "Early", to = "Late", rate = 0.4 }
flows.onset = { from = "Late", to = "Ill", rate = 0.4 }
flows.recovery = { from = "Ill", to = "Immune", rate = "1 / illness" }
flows.death = { from = "Ill", to = "Dead", rate = "dying" }
reports = { active = "Ill", recovered = "Immune", deaths = "Dead" }
initial = { Early = "hidden * Ill", Late = "hidden * Ill" }
priors.spread = { distribution = "gamma", shape = 2, rate = 4 }
priors.illness = { distribution = "lognormal", median = 20, log_sd = 0.7 }
priors.dying = { distribution = "exponential", rate = 100 }
priors.hidden = { distribution = "halfnormal", sd = 3 }
priors.dispersion = { distribution = "fixed", value = 10 }
""")

    def slope(_, y):
        well, _, early, late, ill, _ = y
        infected, midway, onset = 0.3 * well * ill / 1e7, 0.4 * early, 0.4 * late
        closed = 0.002 * ill, ill / 9
        changes = infected - midway, midway - onset, onset - sum(closed)
        return [-infected, closed[0], *changes, closed[1]]

    first = [1e7 - 1070, 20, 200, 200, 500, 150]
    _, dead, _, _, ill, immune = solve_ivp(slope, (0, 80), first, t_eval=range(81), rtol=1e-10).y
    truth = {"spread": 0.3, "illness": 9, "dying": 0.002, "hidden": 0.4, "initial_infectious": 500}
    for fit in point_fits(setup_of(np.column_stack([ill + dead + immune, dead, immune])), spec):
        assert {name: fit.parameters[name] for name in truth} == pytest.approx(truth, rel=1e-3)
        np.testing.assert_allclose(fit.states().iloc[0], first, rtol=1e-3)


def test_seird_continuous_follows_the_lockdown(setup_of):
    state, rows = [1e7 - 1300, 900, 400, 0, 0], []
    for day in range(50):
        rows.append([sum(state[2:]), state[4], state[3]])

        def slope(_, y, p=0.9 if day < 35 else 0.1, r=3 if day < 15 else 0.9 if day < 35 else 0.1):
            infected, e, i = 0.1 * (p * y[2] + r * y[1]) * y[0] / 1e7, y[1], y[2]
            recovered = 0.03 * i + 0.02 * e
            return [-infected, infected - 0.22 * e, 0.2 * e - 0.032 * i, recovered, 0.002 * i]

        state = solve_ivp(slope, (0, 1), state, rtol=1e-10).y[:, -1]
    fit = point_fit(setup_of(rows, lockdown="2020-03-11"), "seird-continuous")
    truth = {"b": 0.1, "sigma": 0.2, "gamma": 0.03, "mu": 0.002, "p_cluster": 0.1}
    assert {name: fit.parameters[name] for name in truth} == pytest.approx(truth, rel=1e-3)


def test_starts_from_the_priors_find_the_optimum_that_the_papers_do(setup_of, solved, spec_of):
    lines = (MODELS / "continuous.toml").read_text().splitlines()
    spec = spec_of("\n".join(line for line in lines if "search = [1" not in line))
    setup = setup_of(solved(a=0.3, b=0.3, omega=0.05, sigma=0.2, gamma=0.1, days=100))
    own, papers = (point_fit(setup, model, "map", weight=1e9) for model in (spec, "continuous"))
    assert own.parameters == pytest.approx(papers.parameters, rel=1e-2)


def test_without_recoveries_day_0_has_two_weeks_of_cases_active(setup_of):
    days = np.arange(30)
    totals = np.column_stack([50_000 + 100 * days, 900 + 2 * days, np.full(30, np.nan)])
    first = point_fit(setup_of(totals), "continuous", "map").states().iloc[0]
    assert first["R"] == 50_000 - 900 - 14 * 100
    assert first["I"] == pytest.approx(14 * 100, rel=0.01)


def test_a_model_with_every_prior_fixed_is_refused(spec_of):
    spec = spec_of(EBOLA.replace("k * t", "0.01 * t").replace("beta", "0.3").rpartition("priors")[0]
                   + 'priors.f = { distribution = "fixed", value = 0.5 }')  # fmt: skip
    table = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=9), "confirmed": range(9)})
    with pytest.raises(InputError, match="nothing to estimate"):
        point_fit(prepared(spec, table.assign(deaths=0), 1000), spec)


def test_seihr_is_recovered_from_several_series_with_their_dispersions():
    truth = {"beta": 0.33, "admitted": 0.05, "stay": 8, "fatality": 0.2, "reported": 0.4}
    rest = {"sigma": 0.25, "gamma": 0.17, "infectious": 300, "exposed_ratio": 1, "beds_ratio": 0.03}
    means = simulate("seihr", truth | rest, days=170, population=10**6, observed=True).iloc[1:, 6:]
    sizes = np.array([5, 40, 40, 10])
    drawn = np.random.default_rng(0).negative_binomial(sizes, sizes / (sizes + means))
    table = pd.DataFrame(drawn, means.index, means.columns).reset_index()
    spec, counts = load_spec("seihr"), load(table, population=10**6, counts="daily")
    fit = point_fit(prepare(counts, None, {"holdout": 0}, spec=spec), spec, "map")
    for name, value in (truth | {"case_dispersion": 5, "hospital_dispersion": 40}).items():
        assert abs(fit.parameters[name] - value) < 3 * fit.standard_errors[name] < value, name


def test_a_delayed_weekly_flow_is_recovered(spec_of):
    seen = 'flow = "infection", share = 0.5, delay = { mean = 6, shape = 3 }'
    spec = spec_of(SCHOOL.replace('level = "I"', seen).replace("before = 1", "before = 7"))
    truth = {"beta": 0.4, "gamma": 0.2}
    daily = simulate(spec, truth, days=140, population=10**6, observed=True)["in_bed"].iloc[1:]
    weekly = daily.resample("W-WED").sum().round().reset_index()
    fit = point_fit(prepared(spec, weekly, 10**6), spec)
    assert fit.parameters == pytest.approx(truth | {"r0": 2}, rel=1e-4)
