"""Fresh processes with caches of their own, running this checkout or the released commit."""

import compileall
import io
import os
import signal
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RELEASED = "8b26608"
NO_LIMIT = 3600.0


def released_tree(folder: Path) -> Path:
    """A copy of the released commit in `folder`, from this checkout's history."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASED])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    compileall.compile_dir(folder / "bayes_seir", quiet=1)
    return folder


def environment(caches: Path, tree: Path = ROOT) -> dict[str, str]:
    """For `python -P`, which then imports the package from `tree` wherever it is run."""
    return os.environ | {
        "PYTHONPATH": str(tree),
        "NUMBA_CACHE_DIR": str(caches / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={caches / 'pytensor'}",
        "BAYES_SEIR_CACHE": str(caches / "models"),
        "JAX_COMPILATION_CACHE_DIR": str(caches / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "OMP_NUM_THREADS": "1",
    }


def timed(
    arguments: list[Any], caches: Path, limit: float = NO_LIMIT, tree: Path = ROOT
) -> dict[str, Any]:
    """The wall and CPU time of `python`, its peak memory and last line; None past `limit`.

    CPU time includes the processes that it starts, and memory is that of the largest.
    """
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-P", *map(str, arguments)],
            env=environment(caches, tree),
            stdout=out,
            stderr=errors,
            start_new_session=True,
        )
        alarm = threading.Timer(limit, os.killpg, (process.pid, signal.SIGKILL))
        alarm.start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
        finally:
            alarm.cancel()
        seconds = time.perf_counter() - began
        if seconds >= limit:
            return {"seconds": None}
        out.seek(0), errors.seek(0)
        if status != 0:
            raise SystemExit(f"{' '.join(map(str, arguments))} failed:\n{errors.read()}")
        return {
            "seconds": seconds,
            "cpu_seconds": usage.ru_utime + usage.ru_stime,
            "megabytes": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
            "line": "".join(out.readlines()[-1:]),
        }
