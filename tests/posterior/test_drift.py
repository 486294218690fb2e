"""Parameters under `[drift]`, and the observations that go with them, from file to forecast."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, logit

import bayes_seir as bs
from bayes_seir.posterior import sampling
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.calibration import simulated, template
from bayes_seir.posterior.data import WalkPilot
from bayes_seir.posterior.fit import family_of, fit_setup
from bayes_seir.posterior.models.priors import parameter_of
from bayes_seir.posterior.predict import Predictor
from bayes_seir.posterior.transforms.bending import bent
from bayes_seir.runs.restore import restored, setup_text
from bayes_seir.runs.results import sampled
from bayes_seir.study.priors import unconstrained
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec
from bayes_seir.study.walks import walks

FIXTURES = Path(__file__).parents[1] / "fixtures"
N, DAYS = 1_000_000, 56
MODEL = """
time = "discrete"
compartments = ["S", "I", "R"]
days_before = 1
flows.infection = { from = "S", to = "I", rate = "beta * I / N" }
flows.recovery = { from = "I", to = "R", rate = 0.2 }
initial.I = 500
drift.beta = { sd = "volatility" }
drift.found = { every = 14, sd = 0.2, memory = 0.5 }
observe.visits = { flow = "infection", share = "found", weekday = true, dispersion = 200, delay = { mean = "wait", shape = 3 } }
observe.immune = { level = "R", distribution = "binomial", of = "sampled" }
observe.virus = { level = "I", share = "shed / N", distribution = "lognormal", log_sd = 0.1 }
priors.beta = { distribution = "lognormal", median = 0.28, log_sd = 0.2 }
priors.volatility = { distribution = "lognormal", median = 0.1, log_sd = 0.3 }
priors.found = { distribution = "beta", alpha = 5, beta = 5 }
priors.wait = { distribution = "lognormal", median = 4, log_sd = 0.3 }
priors.shed = { distribution = "lognormal", median = 20, log_sd = 0.5 }
"""  # noqa: E501


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("drift") / "town.toml").write_text(MODEL)
    return path


@pytest.fixture(scope="module")
def town(file):
    """Simulated counts, and the true values behind them."""
    spec, rng = load_spec(file), np.random.default_rng(0)
    family, blank = family_of(spec), template(spec, N, DAYS)
    truth = family.prior(seen := family.observe(blank), 1, rng)
    return simulated(blank, spec, truth, rng), {**truth, **family.derived(truth, seen)}


def test_a_walk_is_straight_between_knots_that_remember_their_steps(file):
    found = walks(load_spec(file))[1]
    knots = logit(0.4) + np.cumsum([0, 1, 0.5 - 2, 0.25 - 1])
    expected = expit(np.interp(np.arange(43), [0, 14, 28, 42], knots))
    np.testing.assert_allclose(found.paths(0.4, np.array([1.0, -2.0]), 42), expected)


def test_the_samplers_coordinates_leave_the_posterior_as_it_is(file, town):
    """With any pilot, PyMC's density is the priors, the likelihood, and a Jacobian."""
    spec, rng = load_spec(file), np.random.default_rng(1)
    family, turn = family_of(spec), stats.ortho_group.rvs(8, random_state=0)
    pilot = WalkPilot(turn, *rng.uniform(1, 300, (2, 8)) * [[1], [0.01]], rng.uniform(1, 3, 8))
    seen = replace(family.observe(town[0]), pilots={"beta": pilot})
    model = pm.model.transform.conditioning.remove_value_transforms(family.model(seen))
    steps = model.replace_rvs_by_values([model["beta_steps"], model["found_steps"]])
    density = pytensor.function(model.value_vars, [model.logp(), *steps], mode="FAST_COMPILE")

    at = {name: prior.quantile(0.6) for name, prior in spec.priors.items()}
    at |= {name: rng.normal(size=size) for name, size in family.latent(seen).items()}
    found, beta_steps, found_steps = density(**at)
    draw = at | {"beta_steps": beta_steps, "found_steps": found_steps}
    predictor = Predictor(family, seen, {name: np.array([x]) for name, x in draw.items()})
    expected = predictor.log_likelihood(predictor.moments()).sum()
    expected += sum(prior.scipy().logpdf(at[name]) for name, prior in spec.priors.items())
    expected += stats.norm.logpdf(at["weekday_unit"]).sum()
    expected += stats.norm.logpdf(beta_steps, scale=at["volatility"]).sum()
    expected += np.log(pilot.scale / np.sqrt(pilot.precision + at["volatility"] ** -2)).sum()
    expected += stats.norm.logpdf(found_steps, scale=0.2).sum() + 8 * np.log(0.2)
    assert found == pytest.approx(expected, rel=1e-10)


def test_a_projection_carries_the_walk_on(file, town):
    family, rng = family_of(load_spec(file)), np.random.default_rng(0)
    draws = {name: np.repeat(x, 4000, axis=0) for name, x in town[1].items()}
    beta = Predictor(family, family.observe(town[0]), draws).project(DAYS + 64, rng).values["beta"]
    np.testing.assert_allclose(beta[0, : DAYS + 1], town[1]["beta_path"][0])
    assert np.log(beta[:, DAYS + 63]).std() == pytest.approx(3 * town[1]["volatility"][0], rel=0.05)


def test_map_follows_the_walks_and_says_what_it_held(file, town):
    setup, truth = town
    fit = bs.fit(setup.counts, file, method="map", population=N)
    np.testing.assert_allclose(fit.paths()["beta"][:-7], truth["beta_path"][0, :-7], rtol=0.15)
    week = [fit.parameters[f"weekday[visits, {day}]"] for day in ("Mon", "Sun")]
    np.testing.assert_allclose(week, truth["weekday"][0, 0, [0, 6]], rtol=0.1)
    assert "The sd of the walk of beta is held at 0.1" in fit.notes[0]
    with pytest.raises(bs.InputError, match="least squares has no prior"):
        bs.fit(setup.counts, file, method="nls", population=N)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("drift.beta", "drift.betta", "'betta' is not a parameter of a rate or a share"),
        ("dispersion = 200", 'dispersion = "found"', "cannot use found, which changes with time"),
        ('"beta", alpha = 5, beta = 5', '"fixed", value = 0.5', "between which limits found"),
        ("sd = 0.2, memory", "sd = -0.2, memory", "drift.found.sd: it can be negative"),
        ("memory = 0.5", "memory = 2", "drift.found.memory"),
        (', of = "sampled"', "", "a binomial needs the column of its sample sizes"),
        ("log_sd = 0.1", "dispersion = 3", "a lognormal distribution has no dispersion"),
        ('level = "R"', 'total = "recovery", share = "found"', "so observe its flow"),
        ('"wait"', '"-wait"', "delay.mean: it can be negative"),
        ("shed", "beta_path", "beta_path cannot be a name"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    (tmp_path / "wrong.toml").write_text(MODEL.replace(old, new))
    with pytest.raises(bs.InputError, match=message):
        load_spec(tmp_path / "wrong.toml")


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("immune", 501, "on 2021-01-04 immune is 501 and sampled is 500"), ("sampled", None, "blank")],
)
def test_a_sample_must_hold_its_count(file, town, column, value, message):
    table = town[0].counts.columns.dropna().reset_index()
    table.loc[3, column] = value
    with pytest.raises(bs.InputError, match=message):
        bs.fit(bs.load(table, population=N), file, method="map")


def test_incomplete_last_reports_are_not_taken_for_a_fall(file, town):
    table = town[0].counts.columns.dropna()[["visits", "immune", "sampled", "virus"]]
    short = table.assign(visits=(table["visits"] * ([1] * (DAYS - 7) + [0.5] * 7)).round())
    whole, told, untold = (
        bs.fit(bs.load(x.reset_index(), population=N), file, method="map", **given).paths()["found"]
        for x, given in ((table, {}), (short, {"completeness": [0.5]}), (short, {}))
    )
    assert told.iloc[-1] == pytest.approx(whole.iloc[-1], rel=0.03)
    assert untold.iloc[-1] < 0.8 * whole.iloc[-1]


@pytest.mark.slow
def test_the_posterior_holds_the_true_paths(file, town):
    setup, truth = town
    fit = fit_setup(setup, file, seed=0)
    assert fit.status == "ok"
    assert fit.posterior["beta_path"].indexes["date"].equals(setup.counts.dates)
    assert "beta_path[2021-01-07]" in fit.summary().index
    record, files = sampled(fit)
    with xr.open_datatree(io.BytesIO(files["posterior.nc"]), engine="h5netcdf") as trace:
        again = restored(record, setup_text(fit), trace)
    np.testing.assert_array_equal(again.model["beta axes"].eval(), fit.model["beta axes"].eval())
    for name in ("beta_path", "found_path", "wait", "volatility"):
        lower, upper = fit.posterior[name].quantile([0.001, 0.999], ("chain", "draw")).values
        assert ((lower < truth[name][0]) & (truth[name][0] < upper)).all(), name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*k_beds")
def test_italys_winter_is_cmdstans(reference_data):
    counts = bs.load(reference_data / "fits" / "winter.csv", population=59_600_000)
    fit = bs.fit(counts, FIXTURES / "winter.toml", seed=1)
    assert (fit.status, fit.attempts) == ("ok", 1)
    for label, expected in pd.read_csv(FIXTURES / "winter-expected.csv", index_col=0).iterrows():
        name, _, day = label.partition(" at t=")
        draws = fit.posterior["beta_path"].isel(date=int(day)) if day else fit.posterior[name]
        room = (expected["upper"] - expected["lower"]) / 10
        np.testing.assert_allclose(draws.quantile([0.025, 0.5, 0.975]), expected, 0, room)


def changed(tmp_path, *pairs):
    text = MODEL
    for old, new in pairs:
        text = text.replace(old, new)
    (tmp_path / "changed.toml").write_text(text)
    return load_spec(tmp_path / "changed.toml")


def test_a_walk_keeps_within_a_stretched_beta(tmp_path, town):
    spec = changed(tmp_path, ("beta = 5 }", "beta = 5, lower = 0.1, upper = 0.5 }"))
    family = family_of(spec)
    assert "found_path" in family.model(family.observe(town[0])).named_vars
    given = {"beta": 0.3, "volatility": 0.1, "found": 0.6, "wait": 3, "shed": 9, "sampled": 50}
    with pytest.raises(bs.InputError, match=r"must start between 0\.1 and 0\.5, not at 0\.6"):
        bs.simulate(spec, given, days=20, noise=True, population=N)


def test_map_leaves_out_a_walk_that_no_report_sees(tmp_path, town):
    spec = changed(tmp_path, ("weekday = true", "optional = true"))
    table = town[0].counts.columns.dropna().drop(columns="visits").reset_index()
    assert list(bs.fit(bs.load(table, population=N), spec, method="map").paths()) == ["beta"]


def test_a_step_in_a_share_holds_t_0_in_place(tmp_path, town):
    timed = ('share = "found"', 'share = "found * (1 + after(30)) / 2"')
    spec = changed(tmp_path, timed, ("initial.I = 500", 'initial.I = "25 * shed"'))
    counts = bs.load(town[0].counts.columns.dropna().reset_index(), population=N)
    setup = prepare(counts, None, {"end": counts.dates[-1].date()}, spec=spec, train=21)
    assert setup.counts.dates[0] == town[0].counts.dates[0]


@pytest.mark.slow
def test_bent_coordinates_keep_the_density_its_gradient_and_jacobian(file, town):
    family, rng = family_of(load_spec(file)), np.random.default_rng(0)
    seen = sampling.with_pilots(family, family.observe(town[0]), rng)
    model = sampling.compiled(family, seen)
    mode = sampling.searched(model, family, seen, rng)[1][0]
    curved = bent(model, mode, rng)
    density, steps = compat.log_density(curved), 1e-5 * np.eye(model.n_dim)

    def place(z):
        at = compat.constrained(curved, z)
        names, priors = map(parameter_of, compat.free_sizes(model)), family.spec.priors
        return np.hstack([unconstrained(priors[n], at[n]) if n in priors else at[n] for n in names])

    for z in rng.normal(size=(2, model.n_dim)):
        slopes = [(density(z + h)[0] - density(z - h)[0]) / 2e-5 for h in steps]
        np.testing.assert_allclose(density(z)[1], slopes, atol=1e-4)
        volume = np.linalg.slogdet([(place(z + h) - place(z - h)) / 2e-5 for h in steps])[1]
        # Laplace's axes stretch all volumes alike.
        own = compat.log_density(model)(place(z))[0] + volume + np.log(mode.curvatures).sum() / 2
        assert density(z)[0] == pytest.approx(own, abs=1e-4)
