"""Drawing on several cores. Matplotlib holds the interpreter's lock, so that takes processes."""

import gc
import threading
from collections.abc import Callable, Sequence
from typing import Any

from bayes_seir.progress import working
from bayes_seir.runs.processes import Processes

MAX_PROCESSES = 4
"""Each costs 200 MB and seconds of imports, which a report does not repay beyond this many."""

_DRAWING = threading.Lock()
"""Matplotlib is not safe for threads, in which the work of a lost helper is done."""

Task = Callable[[], Any]


def share_out(tasks: Sequence[Task], processes: int) -> list[Any]:
    """The tasks' results, in order. This process is one of the `processes`."""
    size = min(processes, MAX_PROCESSES, len(tasks))
    workers = Processes(size, "bayes_seir.report.comparison.writing")
    # Or each of the many collections that drawing sets off walks through every library.
    gc.freeze()
    try:
        with working("Drawing the report", len(tasks)) as step:
            results = []
            for future in [workers.submit(_alone, task) for task in tasks]:
                results.append(future.result())
                step.done += 1
            return results
    finally:
        gc.unfreeze()
        workers.shutdown()


def _alone(task: Task) -> Any:
    with _DRAWING:
        return task()
