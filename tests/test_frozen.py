"""The numbers of commit 8b26608, which `fixtures/frozen` holds with their simulated counts."""

import json
from dataclasses import replace
from pathlib import Path

import pymc
import pytensor
import pytest
from pymc.model.transform.conditioning import remove_value_transforms

import bayes_seir as bs
from bayes_seir.classical.optimise import point_fits
from bayes_seir.posterior.fit import family_of
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

FROZEN = Path(__file__).parent / "fixtures" / "frozen"
CASES = json.loads((FROZEN / "densities.json").read_text())


def posed(case):
    spec, counts = load_spec(case["model"]), bs.load(FROZEN / f"{case['counts']}.csv")
    return spec, prepare(counts, None, case["settings"], spec=spec)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["model"])
def test_log_densities(case):
    spec, setup = posed(case)
    family = family_of(spec)
    seen = replace(family.observe(family.window(setup)), steps=case["steps"])
    model = remove_value_transforms(family.model(seen))
    density = pytensor.function(model.value_vars, model.logp(), mode="FAST_COMPILE")
    for point in case["points"]:
        # PyMC 5 rounds some of its priors' constants to single precision, so each has its own.
        frozen = point["log_density"][pymc.__version__.partition(".")[0]]
        assert density(**point["at"]) == pytest.approx(frozen, rel=1e-12, abs=1e-9)


@pytest.mark.parametrize(
    "case", [case for case in CASES if "point_fits" in case], ids=lambda case: case["model"]
)
def test_point_fits(case):
    spec, setup = posed(case)
    for fit in point_fits(setup, spec):
        frozen = case["point_fits"][fit.method]
        assert fit.statistics["J"] == pytest.approx(frozen["J"], rel=1e-3)
        found = {name: fit.parameters[name] for name in frozen["parameters"]}
        assert found == pytest.approx(frozen["parameters"], rel=1e-3)
