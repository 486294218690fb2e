"""Models that are only files, against published fits and simulated truth."""

import numpy as np
import pandas as pd
import pytest

import bayes_seir as bs
from bayes_seir.dynamics.courses import daily_values
from bayes_seir.dynamics.system import System
from bayes_seir.study import reports
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

SCHOOL = """
time = "continuous"
compartments = ["S", "I", "R"]
days_before = 1
initial.I = 1
derived.r0 = "beta / gamma"
observe.in_bed = { level = "I", dispersion = "1 / phi_inv" }
[flows]
infection = { from = "S", to = "I", rate = "beta * I / N" }
recovery = { from = "I", to = "R", rate = "gamma" }
[priors]
beta = { distribution = "normal", mean = 2, sd = 1, lower = 0 }
gamma = { distribution = "normal", mean = 0.4, sd = 0.5, lower = 0 }
phi_inv = { distribution = "exponential", rate = 5 }
"""
EBOLA = """
time = "continuous"
compartments = ["S", "E", "I", "R", "D"]
days_before = 110
initial.I = 1
derived.r0 = "beta0 * 5.61"
observe.confirmed = { total = "onset", distribution = "poisson" }
observe.deaths = { total = "death", distribution = "poisson" }
[flows]
infection = { from = "S", to = "E", rate = "beta0 * exp(-k * t) * I / N" }
onset = { from = "E", to = "I", rate = "1 / 5.3" }
recovery = { from = "I", to = "R", rate = "(1 - f) / 5.61" }
death = { from = "I", to = "D", rate = "f / 5.61" }
[priors]
beta0 = { distribution = "gamma", shape = 2, rate = 5 }
k = { distribution = "halfnormal", sd = 0.02 }
f = { distribution = "uniform", lower = 0, upper = 1 }
"""


def written(folder, text):
    (folder / "model.toml").write_text(text)
    return folder / "model.toml"


def test_the_boarding_school_matches_quadrature(tmp_path, reference_data):
    boys = bs.load(reference_data / "outbreaks" / "boarding-school-1978.csv", population=763)
    fit = bs.fit(boys, written(tmp_path, SCHOOL), seed=0)
    assert fit.status == "ok"
    found = fit.summary().loc[["beta", "gamma", "r0"]]
    np.testing.assert_allclose(found["mean"], [1.735, 0.542, 3.222], rtol=0.01)
    ends = [[1.635, 1.845], [0.457, 0.637], [2.737, 3.828]]
    np.testing.assert_allclose(found[["lower", "upper"]], ends, rtol=0.03)
    assert fit.to_dict()["predictive_coverage"]["in_bed"]["posterior"] > 0.9


@pytest.mark.slow
def test_guinea_matches_the_published_reproduction_number(tmp_path, reference_data):
    guinea = bs.load(reference_data / "outbreaks" / "ebola-2014.csv", "Guinea", population=10**6)
    fit = bs.fit(guinea, written(tmp_path, EBOLA), seed=0)
    assert fit.status == "ok"
    assert fit.summary().loc["r0", "mean"] == pytest.approx(1.507, rel=0.01)


@pytest.mark.slow
def test_seirs_finds_the_year_in_influenza(reference_data):
    flu = bs.load(reference_data / "hubs" / "flu-final.csv", "US", population=334_914_895)
    fit = bs.fit(flu, "seirs", seed=0)
    assert fit.status == "ok"
    assert fit.summary().loc["period", "median"] == pytest.approx(365.25, rel=0.1)


@pytest.mark.slow
def test_seihr_recovers_the_truth_from_four_simulated_columns():
    spec, rng = load_spec("seihr"), np.random.default_rng(0)
    truth = {name: float(prior.quantile(0.6)) for name, prior in spec.priors.items()}
    system, model = System(spec.equations, 2e6), spec.equations
    start = np.array(model.first_state(truth | system.known))
    columns = system.simulate(truth, start, 100, counted=model.counted)
    table = pd.DataFrame({"date": pd.date_range("2021-01-01", periods=100)})
    for name, observed in model.observe.items():
        mean, size = (
            daily_values(system, model.observables[name], columns, truth)[1:],
            truth[observed.dispersion],
        )
        table[name] = rng.negative_binomial(size, size / (size + mean))
    fit = bs.fit(bs.load(table, population=2_000_000, counts="daily"), "seihr", seed=0)
    assert fit.status == "ok"
    assert fit.trace["observed_data"]["reports"].size == 400
    for name, true in truth.items():
        lower, upper = np.quantile(fit.posterior[name], [0.001, 0.999])
        assert lower < true < upper, name
    assert fit.summary().loc[["admitted", "stay", "fatality"], "contraction"].min() > 0.7


def test_a_model_with_nothing_to_estimate_is_refused(tmp_path):
    fixed = [f'{n} = {{ distribution = "fixed", value = 1 }}' for n in ("beta", "gamma", "phi_inv")]
    text = SCHOOL[: SCHOOL.index("beta = {")] + "\n".join(fixed)
    with pytest.raises(bs.InputError, match="nothing to fit"):
        bs.fit(bs.load(table_of(in_bed=range(6)), population=763), written(tmp_path, text))


@pytest.mark.parametrize("name", ["states", "reports", "per_unit"])
def test_a_parameter_cannot_take_a_name_of_the_pymc_models_own(tmp_path, name):
    with pytest.raises(bs.InputError, match=f"{name} cannot be a parameter's name"):
        load_spec(written(tmp_path, SCHOOL.replace("phi_inv", name)))


def table_of(**columns):
    dates = pd.Timestamp("2021-03-01") + pd.to_timedelta([0, 7, 14, 21, 24, 31], unit="D")
    return pd.DataFrame({"date": dates, **columns})


def reports_of(tmp_path, observation, table, days_before=1, **reading):
    text = SCHOOL.replace('in_bed = { level = "I"', observation)
    spec = load_spec(written(tmp_path, text.replace("before = 1", f"before = {days_before}")))
    setup = prepare(bs.load(table, population=763, **reading), None, {"holdout": 0}, spec=spec)
    rows = reports.reports_of(setup.training, spec.equations)
    return rows[["t0", "t1", "value"]].to_numpy().tolist(), setup.notes


@pytest.mark.parametrize(("before", "first"), [(3, 0), (20, 13)])
def test_a_flow_covers_the_days_since_the_report_before(tmp_path, before, first):
    table = table_of(new=[4, 9, -2, 30, 8, 0])
    rows, notes = reports_of(tmp_path, 'new = { flow = "infection"', table, before)
    later = [[0, 7, 9], [14, 21, 30], [21, 24, 8], [24, 31, 0]]
    assert rows == [[first, before, 4], *([a + before, b + before, n] for a, b, n in later)]
    assert "2021-03-15: it is negative" in notes[0]


def test_a_role_gives_the_same_flow_as_totals_or_as_new_counts(tmp_path):
    new, flow = np.array([4, 9, 2, 30, 8, 1]), 'confirmed = { flow = "infection"'
    daily, _ = reports_of(tmp_path, flow, table_of(confirmed=new), counts="daily")
    totals, notes = reports_of(
        tmp_path, flow, table_of(confirmed=new.cumsum()), counts="cumulative"
    )
    assert [count for *_, count in daily] == list(new)
    assert totals == daily[1:]
    assert "the first total" in notes[0]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"inbed": [1, 2, 3, 4, 5, 6]}, "observe.in_bed.*no column 'in_bed'.*Did you mean 'inbed'"),
        ({"in_bed": [1, 2.5, 3, 4, 5, 6]}, "rates or averages"),
        ({"in_bed": [1, 2, None, None, None, 6]}, "too few reports"),
    ],
)
def test_data_that_do_not_suit_the_model_are_refused(tmp_path, columns, message):
    with pytest.raises(bs.InputError, match=message):
        reports_of(tmp_path, 'in_bed = { level = "I"', table_of(**columns))
