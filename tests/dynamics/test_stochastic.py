"""Runs in whole people, against distributions that are known exactly."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from typer.testing import CliRunner

from bayes_seir.cli.main import app
from bayes_seir.dynamics import stochastic
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.system import System

pytestmark = pytest.mark.slow  # For compiling the kernel.

SIR = {"infection": ("S", "I", "beta * I / N"), "recovery": ("I", "R", "gamma")}


def model(flows, compartments="SIR", time="continuous"):
    flows = {n: dict(zip(("from", "to", "rate"), f, strict=True)) for n, f in flows.items()}
    content = {"name": "m", "time": time, "compartments": list(compartments), "flows": flows}
    return Equations.model_validate(content)


def runs(equations, first, days, count, seed=0, **values):
    system = System(equations, float(sum(first)))
    return stochastic.simulate(system, values, np.tile(first, (count, 1)), days, seed=(seed,))


def agrees(counts, chances):
    """By Pearson's test, with the unlikely values together."""
    seen = np.bincount(counts.astype(int), minlength=len(chances))
    expected = len(counts) * np.asarray(chances) / np.sum(chances)
    rare = expected < 5
    cells = [np.r_[x[~rare], [x[rare].sum()] * int(rare.any())] for x in (seen, expected)]
    return stats.chisquare(*cells).pvalue > 0.001


@pytest.mark.parametrize("r0", [1.5, 3])
def test_one_case_dies_out_with_probability_one_over_r0(r0):
    days = round(9 / (r0 - 1))
    infectious = runs(model(SIR), [1e8, 1, 0], days, 2000, beta=r0, gamma=1)[:, -1, 1]
    assert stats.binomtest(int((infectious == 0).sum()), 2000, 1 / r0).pvalue > 0.001


def test_a_small_population_has_the_exact_final_sizes():
    people, r0 = 20, 2.0
    reach = np.zeros((people, people + 2))
    reach[people - 1, 1] = 1
    for s in reversed(range(people)):
        for i in reversed(range(1, people + 1)):
            infection = r0 * s / (r0 * s + people)
            reach[s, i - 1] += reach[s, i] * (1 - infection)
            reach[s - 1, i + 1] += reach[s, i] * infection
    ends = runs(model(SIR), [people - 1, 1, 0], 40, 5000, beta=r0, gamma=1)[:, -1]
    assert not ends[:, 1].any()
    assert (ends[:, 3] == people - 1 - ends[:, 0]).all()
    assert agrees(ends[:, 0], reach[:, 0])


@pytest.mark.parametrize("people", [15, 10**6], ids=["exact", "leaps"])
def test_rates_that_change_in_t_and_by_day_give_the_right_hazard(people):
    rate = "k * (1 + sin(5 * t)) + 4 * max(0, 1 - 20 * max(t - 1.3, 1.3 - t))"
    k = np.array([0.05, 0.0, 0.4])

    def hazard(t):
        return k[int(t)] * (1 + np.sin(5 * t)) + 4 * max(0, 1 - 20 * abs(t - 1.3))

    found = runs(model({"out": ("S", "R", rate)}, "SR"), [people, 0], 3, 1500, k=k[None])
    for day in (1, 2, 3):
        points = [x for x in (1, 1.25, 1.3, 1.35, 2) if x < day]
        left = stats.binom(people, np.exp(-integrate.quad(hazard, 0, day, points=points)[0]))
        assert found[:, day, 0].mean() == pytest.approx(left.mean(), abs=4 * left.std() / 1500**0.5)
        assert found[:, day, 0].std() == pytest.approx(left.std(), rel=0.08)


def test_leaps_keep_the_mean_and_the_spread_of_growth_and_a_rare_flow_stays_exact():
    flows = SIR | {"rare": ("I", "V", "1e-5"), "waning": ("V", "R", "1e-9")}
    found = runs(model(flows, "SIRV"), [1e13, 5000, 0, 0], 8, 1500, beta=1, gamma=0.5)[:, -1]
    growth = np.exp((0.5 - 1e-5) * 8)
    sd = np.sqrt(5000 * 1.5 / 0.5 * growth * (growth - 1))
    assert found[:, 1].mean() == pytest.approx(5000 * growth, abs=4 * sd / 1500**0.5)
    assert found[:, 1].std() == pytest.approx(sd, rel=0.06)
    assert agrees(found[:, 3], stats.poisson.pmf(range(40), 1e-5 * 5000 * (growth - 1) / 0.5))


@pytest.mark.parametrize("people", [12, 400])
def test_discrete_time_is_a_chain_binomial(people):
    flows = {"a": ("S", "I", "0.3"), "b": ("S", "R", "0.5"), "birth": (None, "S", "2")}
    day = runs(model(flows, time="discrete"), [people, 0, 0], 1, 3000)[:, 1]
    for column, chance in ((1, 0.3), (2, 0.5)):
        assert agrees(day[:, column], stats.binom.pmf(range(people + 1), people, chance))
    assert agrees(day[:, 5], stats.poisson.pmf(range(30), 2))
    assert (day[:, :3].sum(axis=1) == people + day[:, 5]).all()


def test_runs_are_whole_seeded_and_independent_of_their_number():
    given = model(SIR), [99_999.7, 0.3, 0], 60
    many = runs(*given, 300, beta=0.6, gamma=0.2)
    assert (many == many.round()).all() and many.min() == 0
    assert (many[..., :3].sum(axis=-1) == 100_000).all()
    assert many[:, 0, 1].mean() == pytest.approx(0.3, abs=0.1)
    np.testing.assert_array_equal(runs(*given, 20, beta=0.6, gamma=0.2), many[:20])
    assert (runs(*given, 20, seed=1, beta=0.6, gamma=0.2) != many[:20]).any()


def test_people_a_day_move_from_their_date_for_as_long_as_there_are_any():
    flows = {"dose": {"from": "S", "to": "V", "people": "40 * after(1.5)"}}
    content = {"name": "m", "time": "continuous", "compartments": ["S", "V"], "flows": flows}
    found = runs(Equations.model_validate(content), [100, 0], 12, 2000)[..., 1]
    assert not found[:, 1].any() and (found[:, -1] == 100).all()
    assert agrees(found[:, 2], stats.poisson.pmf(range(60), 20))


def test_the_command_prints_each_run_and_how_many_died_out():
    school = Path(__file__).parents[1] / "fixtures" / "boarding-school.toml"
    command = f"simulate --model {school} --parameter beta=2 --parameter gamma=0.5 --days 60"
    command += " --set population=763 --stochastic --runs 400 --observed --seed"
    one, same, other = (CliRunner().invoke(app, [*command.split(), seed]) for seed in "112")
    assert one.stdout == same.stdout != other.stdout
    assert one.stdout.startswith("run,day,date,S,I,R,in_bed\n1,0,2020-01-01,762,1,0,1")
    ends = pd.read_csv(io.StringIO(one.stdout)).query("day == 60")
    assert ends["run"].tolist() == list(range(1, 401))
    early = (ends["R"] < 84).sum()
    assert stats.binomtest(early, 400, 1 / 4).pvalue > 0.001
    assert f"In {early} of 400 runs" in one.stderr
