"""A kernel's cache follows every file that the kernel can depend on."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import bayes_seir

CALLER = """
from bayes_seir.callee import floor
from bayes_seir.compiling import kernel

@kernel
def floored(x):
    return max(x, floor())
"""
CALLEE = """
from bayes_seir.compiling import kernel
from bayes_seir.constants import FLOOR

@kernel
def floor():
    return FLOOR
"""
RUN = "from bayes_seir.caller import floored as f; print(f(0.0), len(f.stats.cache_hits))"


def test_the_cache_hides_no_change_two_files_away_and_heals_when_damaged(tmp_path):
    package = tmp_path / "bayes_seir"
    package.mkdir()
    for name in ("__init__.py", "compiling.py", "disk.py", "progress.py"):
        shutil.copy(Path(bayes_seir.__file__).with_name(name), package)
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text(CALLEE)
    settings = {"BAYES_SEIR_CACHE": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(floor):
        (package / "constants.py").write_text(f"FLOOR = {floor}")
        command = [sys.executable, "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings).split()

    assert [run(0.5), run(0.5), run(0.7)] == [[b"0.5", b"0"], [b"0.5", b"1"], [b"0.7", b"0"]]

    for path in (tmp_path / "cache").rglob("*.numba-*"):
        content = path.read_bytes()
        flipped = content[:-99] + bytes([content[-99] ^ 1]) + content[-98:]
        path.write_bytes(content[: len(content) // 2] if "floored" in path.name else flipped)
    assert [run(0.7), run(0.7)] == [[b"0.7", b"0"], [b"0.7", b"1"]]
