"""Drawing on several cores. Matplotlib holds the interpreter's lock, so that takes processes."""

import gc
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import Any

MAX_PROCESSES = 4
"""Each costs 200 MB and seconds of imports, which a report does not repay beyond this many."""

Task = Callable[[], Any]


def share_out(tasks: Sequence[Task], processes: int) -> list[Any]:
    """The tasks' results, in order. This process is one of the `processes`.

    Each takes the next task when it is free, so a helper that is slow to start holds nothing up.
    What a helper drops by dying, or is never given because it cannot start, is done here.
    """
    waiting = deque(range(len(tasks)))
    results: dict[int, Any] = {}

    def work(run: Callable[[Task], Any]) -> None:
        while (index := _take(waiting)) is not None:
            results[index] = run(tasks[index])

    def help_out() -> None:
        spawn = multiprocessing.get_context("spawn")
        with (
            suppress(BrokenExecutor, OSError, NotImplementedError),
            ProcessPoolExecutor(1, spawn, _follow_parent) as pool,
        ):
            pool.submit(_warm_up).result()
            work(lambda task: pool.submit(task).result())

    helpers = max(min(processes, MAX_PROCESSES, len(tasks)) - 1, 0)
    with ThreadPoolExecutor(max(helpers, 1)) as threads:
        helping = [threads.submit(help_out) for _ in range(helpers)]
        # Or each of the many collections that drawing sets off walks through every library.
        gc.freeze()
        try:
            work(lambda task: task())
        finally:
            gc.unfreeze()
            waiting.clear()
    for helper in helping:
        helper.result()
    return [results[index] if index in results else task() for index, task in enumerate(tasks)]


def _take(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()

    def wait() -> None:
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _warm_up() -> None:
    import_module("bayes_seir.report.comparison.writing")
    gc.freeze()
