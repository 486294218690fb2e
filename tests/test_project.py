"""Promises about the project as a whole."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import bayes_seir as bs
from bayes_seir.study.specs import model_names

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "bayes_seir"
LAYERS = [
    *("arrays", "errors", "limits", "shipped", "progress", "disk"),
    *("compiling", "validation"),
    *("series", "dynamics", "study", "classical", "posterior", "bounds", "evaluation"),
    *("runs", "report", "api", "cli", "__init__", "__main__"),
]


EDGE = ("cli.", "api")
UPWARD = {("posterior.fit", "report.projection"): "a fit has a `plot`, as every result has"}
"""The one exception to the layers."""
LATE_IMPORTS = UPWARD | {
    ("series.load", "series.readers.downloads"): "requests, for a download alone",
    ("study.examples", "dynamics.courses"): "for a simulated region alone",
    ("classical.likelihood", "dynamics.densities"): "Numba, only for MAP with [observe]",
    ("dynamics.courses", "dynamics.noise"): "Numba, only if there is noise to draw",
    ("study.selection", "series.load"): "a wrong setting is refused before pandas loads",
    ("study.selection", "study.examples"): "the same",
    ("study.selection", "study.grouping"): "the same",
    ("study.selection", "study.setup"): "the same",
    ("evaluation.forecasting.forecast", "posterior.fit"): "PyMC, only if there is a fit to make",
    ("evaluation.forecasting.forecast", "posterior.nowcast"): "the same",
    ("evaluation.forecasting.forecast", "posterior.pooling.sampling"): "the same",
    ("evaluation.forecasting.rates", "posterior.renewal"): "ArviZ, likewise",
    ("runs.job", "posterior.pooling.sampling"): "PyMC, likewise",
    ("runs.job", "posterior.fit"): "the same",
    ("runs.job", "posterior.sampling"): "the same",
    ("runs.job", "runs.results"): "the same",
    ("runs.store", "posterior.idata"): "a run's tables open without xarray and ArviZ",
    ("runs.store", "runs.restore"): "the same",
    ("runs.store", "evaluation.comparison.loo"): "the same",
}
"""Outside the edge: who may import what inside a function, and why."""

PAPERS = (
    "classical.least_squares",
    "classical.delays",
    "classical.projection",
    "evaluation.papers.",
)
NAMING = {
    **dict.fromkeys(("api", "cli.scenario", "cli.simulate", "runs.study"), "default"),
    **dict.fromkeys(("evaluation.forecasting.forecast", "study.forecasters"), "default"),
    "study.settings": "the choices of the papers' least squares",
    "study.examples": "the model behind the simulated June regions",
    "report.style": "a table of colours",
}
"""Modules that may hold a model's name, though never test for it."""


@pytest.fixture(scope="module")
def modules():
    """Each module's syntax tree, by its name within the package."""
    return {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_bytes())
        for path in PACKAGE.rglob("*.py")
    }


def imports(node, modules, for_types=True):
    """The package's modules that are imported anywhere under `node`."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING" and not for_types:
        return set()
    if isinstance(node, ast.Import | ast.ImportFrom):
        stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        own = [
            stem + alias.name
            for alias in node.names
            if (stem + alias.name).startswith("bayes_seir.")
        ]
        names = [name.removeprefix("bayes_seir.") for name in own]
        return {
            name if name in modules else name.rpartition(".")[0] or "__init__" for name in names
        }
    return set().union(*(imports(part, modules, for_types) for part in ast.iter_child_nodes(node)))


def test_imports_follow_the_layers(modules):
    def layer(name):
        return LAYERS.index(name.split(".")[0])

    pairs = {(name, x) for name, tree in modules.items() for x in imports(tree, modules)}
    assert {(name, x) for name, x in pairs if layer(x) > layer(name)} == set(UPWARD)


def test_the_readers_are_reached_only_through_load(modules):
    outside = {name: tree for name, tree in modules.items() if "series.readers" not in name}
    users = [name for name in outside if "series.readers" in str(imports(outside[name], modules))]
    assert users == ["series.load"]


def test_no_imports_run_in_a_circle(modules):
    graph = {name: imports(tree, modules, for_types=False) for name, tree in modules.items()}
    assert "study.specs" in graph["classical.optimise"]
    graphlib.TopologicalSorter(graph).prepare()


def test_imports_sit_inside_functions_only_at_the_edge(modules):
    late = {
        (name, imported)
        for name, tree in modules.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef) and not name.startswith(EDGE)
        for imported in imports(node, modules)
    }
    assert late == set(LATE_IMPORTS)


def quoted_models(tree):
    """The shipped names under `tree`. As a value of the key `time`, continuous is not one."""
    about_time = {
        id(inner)
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare | ast.AnnAssign)
        and re.match(r"(\w+\.)*time\b", ast.unparse(node))
        for inner in ast.walk(node)
    }
    texts = [x for x in ast.walk(tree) if isinstance(x, ast.Constant) and id(x) not in about_time]
    return {text.value for text in texts} & set(model_names())


def test_only_the_papers_methods_branch_on_a_models_name(modules):
    others = {name: tree for name, tree in modules.items() if not name.startswith(PAPERS)}
    assert {name for name, tree in others.items() if quoted_models(tree)} == set(NAMING)
    for name in NAMING:
        tests = [x for x in ast.walk(others[name]) if isinstance(x, ast.Compare | ast.Match)]
        assert not [ast.unparse(test) for test in tests if quoted_models(test)], name
    quoted = re.compile(f"[\"']({'|'.join(model_names())})[\"']")
    for template in PACKAGE.rglob("*.html"):
        assert not quoted.search(template.read_text(encoding="utf-8")), template.name


def test_the_conda_environment_agrees_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "environment.yml").read_text().splitlines()
    listed = {line.removeprefix("  - ") for line in lines if line.startswith("  - ")}
    wanted = {line for line in project["dependencies"] if ";" not in line} | {"python>=3.12"}
    assert listed - {"conda-forge", "pip", "pip:"} == wanted


def test_every_exported_name_exists_and_is_documented():
    manual = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    for name in bs.__all__:
        assert getattr(bs, name).__doc__
        assert f"`{name}" in manual or f"bs.{name}" in manual


def test_the_command_line_starts_without_the_numerical_libraries():
    code = "import sys, bayes_seir.cli.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "typer" in loaded.split()
    assert {"pandas", "numba", "scipy", "pymc", "matplotlib"}.isdisjoint(loaded.split())
