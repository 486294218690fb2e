import os
import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[1]

# Stands in for an interpreter, whose pip ends with `status`.
PYTHON = """#!/bin/sh
case "$1 $2" in
    -c*) echo "{minor} $0" ;;
    "-m venv") mkdir -p .venv/bin && cp "$0" .venv/bin/python && cp "$0" .venv/bin/pip ;;
    "-m pip") echo {minor} >> tried; exit {status} ;;
esac
"""


def test_setup_takes_the_newest_python_that_the_dependencies_install_on(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for minor, status in ((99, 0), (100, 0), (101, 1)):
        python = tmp_path / "pyenv" / "versions" / f"3.{minor}.0" / "bin" / "python"
        python.parent.mkdir(parents=True)
        python.write_text(PYTHON.format(minor=minor, status=status))
        python.chmod(0o755)
    settings = {"PYENV_ROOT": str(tmp_path / "pyenv"), "PYTHON": "", "PATH": os.defpath}
    for _ in range(2):
        subprocess.run([tmp_path / "scripts" / "setup"], env=os.environ | settings, check=True)
    assert (tmp_path / "tried").read_text().split() == ["101", "100"]
