"""Promises about the project as a whole."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import bayes_seir as bs

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("arrays", "errors", "limits", "shipped", "progress", "disk", "compiling", "validation"),
    *("series", "dynamics", "study", "classical", "posterior", "bounds", "evaluation"),
    *("runs", "report", "api", "cli", "__init__", "__main__"),
]


def test_imports_follow_the_layers():
    for path in (ROOT / "bayes_seir").rglob("*.py"):
        own = LAYERS.index(path.relative_to(ROOT / "bayes_seir").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bayes_seir."):
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{path}: {node.module}"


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
