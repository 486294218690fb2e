"""Models with [groups]: the language, matrices as users have them, and data by group."""

import copy
import re

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import bayes_seir as bs
from bayes_seir.dynamics.reproduction import basic_number
from bayes_seir.errors import InputError
from bayes_seir.series.bands import bands_of
from bayes_seir.study.reports import reports_of
from bayes_seir.study.selection import Selection
from bayes_seir.study.setup import prepare, without_counts
from bayes_seir.study.specs import ModelSpec, load_spec

NAMES, PEOPLE = ["0-19", "20-39", "40+"], np.array([2000, 3000, 5000])
MATRIX = np.array([[6.0, 3.0, 2.5], [2.0, 5.0, 4.0], [1.0, 2.4, 3.0]])


def fixed(value):
    return {"distribution": "fixed", "value": value}


def model(groups=(), priors=(), rate="q * susceptibility * contact(I)", **more):
    own = {"names": NAMES, "population": PEOPLE.tolist(), "contacts": MATRIX.tolist()}
    return {
        "time": "continuous",
        "compartments": ["S", "I", "R"],
        "days_before": 1,
        "groups": {k: x for k, x in (own | dict(groups)).items() if x is not None},
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": rate},
            "recovery": {"from": "I", "to": "R", "rate": "gamma"},
        },
        "initial": {"I": [5, 0, 1]},
        "observe": {"cases": {"flow": "infection", "distribution": "poisson"}},
        "priors": {"q": fixed(0.08), "gamma": fixed(0.25), "susceptibility": fixed([1, 0.5, 0.7])}
        | dict(priors),
    } | more


def test_a_simulation_is_that_of_the_matrix_equations():
    home = np.diag([1.0, 2.0, 3.0])
    rate = "q * susceptibility * (contact(I) - contact(I, home) / 2) + total(I) / total(N) / 50"
    given = model({"contacts": {"home": home.tolist(), "away": MATRIX.tolist()}}, rate=rate)

    def change(_, state):
        s, i, _ = state.reshape(3, 3)
        force = 0.08 * np.array([1, 0.5, 0.7]) * ((MATRIX + home / 2) @ (i / PEOPLE))
        new = (force + i.sum() / PEOPLE.sum() / 50) * s
        return np.ravel([-new, new - 0.25 * i, 0.25 * i])

    first = [*(PEOPLE - [5, 0, 1]), 5, 0, 1, 0, 0, 0]
    exact = solve_ivp(change, (0, 60), first, "DOP853", np.arange(61), rtol=1e-11, atol=1e-9).y.T
    table = bs.simulate(given, days=60, observed=True)
    assert list(table)[3:6] == ["I[0-19]", "I[20-39]", "I[40+]"]
    np.testing.assert_allclose(table.iloc[:, :9], exact, rtol=2e-5, atol=1e-5)
    np.testing.assert_allclose(table["I"], exact[:, 3:6].sum(axis=1), rtol=2e-5)
    np.testing.assert_allclose(table["cases"][1:], -table["S"].diff()[1:], rtol=1e-9)


def test_the_uk_model_has_the_printed_final_sizes_and_r0(reference_data):
    people = [14799290, 16526302, 28961159]
    groups = {"population": people, "contacts": str(reference_data / "fits" / "uk-contacts.csv")}
    priors = {"q": fixed(1.5), "gamma": fixed(1), "susceptibility": fixed([1, 0.5, 0.5])}
    spec = load_spec(model(groups, priors))
    table = bs.simulate(spec, days=400)
    sizes = table.filter(like="R[").iloc[-1] / people
    np.testing.assert_allclose(sizes, [0.32850, 0.10532, 0.06995], atol=1e-5)
    values = {name: prior.value for name, prior in spec.each_prior.items()}
    system = without_counts(spec, {}).system(spec.equations)
    assert basic_number(system, values, table.to_numpy()[0, :9]) == pytest.approx(1.17176, abs=1e-5)


def test_values_are_given_for_all_groups_by_list_or_by_name():
    alike = bs.simulate(model(), {"susceptibility": [1, 1, 0.2]}, {"I": {"0-19": 2}}, 5)
    named = bs.simulate(
        model(), {"susceptibility[40+]": 0.2, "susceptibility": 1}, {"I[0-19]": 2}, 5
    )
    assert alike.equals(named) and alike["I"].iloc[0] == 3
    doubled = bs.simulate(model(), days=0, population=20_000).iloc[0]
    assert doubled["S[20-39]"] == 6000
    with pytest.raises(InputError, match="q is not by group"):
        bs.simulate(model(), {"q": [1, 2, 3]})
    with pytest.raises(InputError, match=r"I\[0-19\].* above the population of 2,000"):
        bs.simulate(model(), initial={"I[0-19]": 2001})


def test_a_stored_model_comes_back_and_its_priors_can_change():
    spec = load_spec(model(priors={"q": {"distribution": "halfnormal", "sd": [1, 2, 3]}}))
    stored = spec.model_dump(mode="json", exclude_unset=True, by_alias=True)
    assert ModelSpec.model_validate(stored).each_prior["q[40+]"].sd == 3
    assert load_spec(spec, {"q": 0.1, "gamma": [1, 2, 3]}).equations.parameters[::4] == (
        "q",
        "gamma[0-19]",
    )


@pytest.mark.parametrize(
    "text",
    [
        "6,3,2.5\n2,5,4\n1,2.4,3\n",
        "6 3  2.5\n2 5 4\n1 2.4 3\n",
        "V1,V2,V3\n6,3,2.5\n2,5,4\n1,2.4,3\n",
        "Daily contacts,,,\n6,,3,2.5\n2,,5,4\n1,,2.4,3\n",
        ",0,1,2\n0,6,3,2.5\n1,2,5,4\n2,1,2.4,3\n",
        "40+,0-19,20-39\n3,1,2.4\n2.5,6,3\n4,2,5\n",
        "40+,3,1,2.4\n0-19,2.5,6,3\n20-39,4,2,5\n",
        "\ufeffage;20-39;0-19;40+\r\n40+;2,4;1;3\r\n0-19;3;6;2,5\r\n20-39;5;2;4\r\n",
        '"","[0,20)","[20,40)","40+"\n"[0,20)",6,3,2.5\n"[20,40)",2,5,4\n"40+",1,2.4,3\n',
        "age,with_0,with_20,with_40\n0,6,3,2.5\n20,2,5,4\n40,1,2.4,3\n",
    ],
)
def test_a_matrix_is_read_in_any_layout(tmp_path, text):
    (tmp_path / "m.csv").write_text(text, encoding="utf-8")
    groups = load_spec(model({"contacts": str(tmp_path / "m.csv")})).equations.groups
    np.testing.assert_allclose(groups.contacts["all"], MATRIX)
    assert not groups.notes


def test_finer_bands_are_merged_by_population(tmp_path):
    table = pd.DataFrame(MATRIX, NAMES, NAMES).assign(population=PEOPLE)
    table.to_csv(path := tmp_path / "m.csv")
    given = {"names": ["0-39", "40+"], "population": None, "contacts": str(path)}
    spec = load_spec(model(given, {"susceptibility": fixed(1)}, initial={"I": 1}))
    assert spec.equations.groups.population == (5000, 5000)
    young = [0.4 * 9 + 0.6 * 7, 0.4 * 2.5 + 0.6 * 4]
    np.testing.assert_allclose(spec.equations.groups.contacts["all"], [young, [3.4, 3]])


def test_a_transposed_matrix_gets_a_note():
    spec = load_spec(model({"contacts": MATRIX.T.tolist()}))
    assert "probably the wrong way round" in without_counts(spec, {}).notes[0]


@pytest.mark.parametrize(
    ("labels", "bands"),
    [
        ("under_1 1_4 65_plus", [(0, 1), (1, 5), (65, np.inf)]),
        ("0-5 5-10 10-120", [(0, 5), (5, 10), (10, np.inf)]),
        ("A00-A04 [5,15) >=15", [(0, 5), (5, 15), (15, np.inf)]),
        ("0 5 75", [(0, 5), (5, 75), (75, np.inf)]),
        ("0 1-4 north", [(0, 1), (1, 5)]),
    ],
)
def test_labels_are_read_as_ages(labels, bands):
    assert list(bands_of(labels.split()).values()) == bands


@pytest.mark.parametrize(
    ("given", "fault"),
    [
        (model({"contacts": [[1, 2], [3, 4]]}), "it is for 2 groups, and names has 3"),
        (model({"contacts": [[1, 2, 3]] * 2}), "must be square"),
        (model({"contacts": [[1, -2, 3]] * 3}), "'-2' in row 1 is not a number of 0 or more"),
        (model({"contacts": "absent.csv"}), "cannot read"),
        (model({"contacts": None}), "contact() needs a matrix"),
        (model({"population": [1, 0, 1]}), "every group needs some people"),
        (model({"names": ["a", "A", "b"]}), "names has a twice"),
        (model(rate="q * susceptibility * contact(I, work)"), "'work' is not a contact matrix"),
        (model(priors={"q": fixed([1, 2])}), "it has 2 numbers, for 3 groups"),
        (model(priors={"q": fixed([1, -1, 1])}), "flows.infection[20-39].rate: it can be negative"),
        (model(initial={"I": {"old": 1}}), "'old' is not a group"),
        ({k: x for k, x in model(initial={"I": 1}).items() if k != "groups"}, "needs [groups]"),
        (
            model(
                {
                    "names": list("abcdefghijklmnopq"),
                    "population": [9] * 17,
                    "contacts": np.eye(17),
                },
                {"susceptibility": fixed(1)},
                compartments=list("SIRABCDEFG"),
                initial={"I": 1},
            ),
            "17 groups of 10 compartments make 170",
        ),
    ],
)
def test_a_mistake_is_named(given, fault):
    with pytest.raises(InputError, match=re.escape(fault)):
        load_spec(given)


def test_people_that_are_moved_in_each_group_alike_get_a_warning():
    given = copy.deepcopy(model())
    given["flows"]["jab"] = {"from": "S", "to": "R", "people": 10}
    assert "in each group" in load_spec(given).equations.warnings[0]
    given["flows"]["jab"]["people"] = "10 * N / total(N)"
    assert not load_spec(given).equations.warnings


DATES = pd.date_range("2021-01-01", periods=10, name="date")
FINE = pd.DataFrame(
    np.random.default_rng(0).integers(1, 9, (10, 5)), DATES, ["0-9", "10-19", "20-39", "40+", "NA"]
)


def fitted(tmp_path, table, given=None):
    """The reports by series, and the notes, as a command reads them."""
    table.to_csv(path := tmp_path / "counts.csv")
    spec = load_spec(given or model({"column": "age"}))
    setup = Selection.of(str(path), settings={"holdout": 0}, specs=[spec]).single(spec)
    reports = reports_of(setup.training, setup.suited(spec).equations)
    found = {name: rows.tolist() for name, rows in reports.groupby("series")["value"]}
    return found, " ".join([*setup.counts.notes, *setup.notes])


def long(table, name="cases"):
    return table.melt(var_name="age", value_name=name, ignore_index=False)


@pytest.mark.parametrize(
    "table",
    [
        FINE,
        FINE.add_prefix("cases_"),
        FINE.add_suffix(" cases").assign(cases=FINE.sum(axis=1)),
        long(FINE),
        long(FINE.assign(Total=FINE.sum(axis=1))),
        long(FINE).assign(what="cases").rename(columns={"cases": "value"}),
    ],
)
def test_long_and_wide_tables_give_the_same_reports(tmp_path, table):
    found, notes = fitted(tmp_path, table)
    assert found == {
        "cases[0-19]": (FINE["0-9"] + FINE["10-19"]).tolist(),
        "cases[20-39]": FINE["20-39"].tolist(),
        "cases[40+]": FINE["40+"].tolist(),
    }
    assert f"{FINE['NA'].sum()} reports of unknown group" in notes


def test_a_long_table_is_loaded_in_python_by_its_group_column():
    table = long(FINE).reset_index()
    with pytest.raises(InputError, match="--column group=age"):
        bs.load(table, counts="daily")
    spec = load_spec(model())
    setup = prepare(bs.load(table, columns={"group": "age"}), None, {"holdout": 0}, spec=spec)
    assert setup.counts.values("cases[40+]").dropna().tolist() == FINE["40+"].tolist()


def test_sums_and_coarser_bands_stand_beside_groups(tmp_path):
    seen = {"distribution": "poisson"}
    observe = {"cases": seen | {"flow": "infection"}, "ill": seen | {"level": "I"}}
    table = pd.DataFrame({"cases_0-19": 1, "cases_20-64": 2, "cases_65+": 3, "ill": 7}, DATES)
    found, _ = fitted(tmp_path, table, model(observe=observe))
    assert found == {"cases[0-19]": [1] * 10, "cases[20+]": [5] * 10, "ill": [7] * 10}


def test_a_sum_is_fitted_only_on_the_days_without_groups(tmp_path):
    table = pd.DataFrame({f"cases_{name}": 2 for name in NAMES}, DATES[4:]).reindex(DATES)
    found, _ = fitted(tmp_path, table.assign(cases=6))
    assert found["cases"] == [6] * 4 and found["cases[40+]"] == [2] * 6


@pytest.mark.parametrize("layout", [lambda x: x.add_prefix("deaths_"), lambda x: long(x, "deaths")])
@pytest.mark.parametrize("running", [False, True])
def test_a_roles_running_totals_become_new_counts(tmp_path, layout, running):
    new = FINE.iloc[:, 1:4].set_axis(NAMES, axis=1)
    observe = {"deaths": {"flow": "recovery", "distribution": "poisson"}}
    given = model({"column": "age"}, observe=observe)
    found, _ = fitted(tmp_path, layout(new.cumsum() if running else new), given)
    assert found["deaths[40+]"] == new["40+"].tolist()[running:]


@pytest.mark.parametrize(
    ("table", "fault"),
    [
        (FINE.drop(columns="0-9").add_prefix("cases_"), "'10-19', which overlap or leave gaps"),
        (long(FINE.rename(columns={"NA": "north"})), "has counts for 'north'"),
        (FINE.astype(object).replace({3: "three"}).add_prefix("cases_"), "'three' is not a count"),
        (FINE.add_prefix("cases_") * 100, "the population of 0-19 (2,000) is below"),
    ],
)
def test_counts_that_do_not_suit_the_groups_are_refused(tmp_path, table, fault):
    with pytest.raises(InputError, match=re.escape(fault)):
        fitted(tmp_path, table)


def test_an_input_has_rows_for_each_group(tmp_path):
    long(pd.DataFrame([[1, 2, 3]], DATES[:1], NAMES), "doses").to_csv(path := tmp_path / "d.csv")
    given = model({"column": "age"}, {"q": fixed(0)}, initial={}, observe={})
    given["inputs"] = {"doses": {"file": str(path), "by_group": True}}
    given["flows"] = given["flows"] | {"jab": {"from": "S", "to": "R", "people": "doses"}}
    table = bs.simulate(given, days=10, start="2020-12-31")
    np.testing.assert_allclose(table.filter(like="R[").iloc[-1], [10, 20, 30])


def test_r0_of_many_groups_is_the_matrixs_greatest_eigenvalue():
    rng, names = np.random.default_rng(0), list("abcdefghij")
    dense = rng.uniform(size=(10, 10))
    for matrix in (dense, np.triu(dense)):
        groups = {"names": names, "population": [100] * 10, "contacts": matrix}
        spec = load_spec(model(groups, {"susceptibility": fixed(1)}, initial={"I": 1}))
        system = without_counts(spec, {}).system(spec.equations)
        values = {"q": 0.08, "gamma": 0.25, "susceptibility": 1}
        found = basic_number(system, values, np.repeat([99.0, 1, 0], 10))
        assert found == pytest.approx(0.32 * np.linalg.eigvals(matrix).real.max(), rel=1e-10)
