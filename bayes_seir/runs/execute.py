"""Many independent tasks, on this machine's cores or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from bayes_seir.errors import InputError
from bayes_seir.progress import working
from bayes_seir.runs.processes import Processes, cores

Task = TypeVar("Task")
Result = TypeVar("Result")

_MAX_PROCESSES = 8
"""Each fit samples its chains in parallel too, so more fits at once only cost memory."""

_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Resources:
    """`jobs` tasks at once on this machine (by default one a core), or a Dask `scheduler`."""

    jobs: int | None = None
    scheduler: str | None = None

    def check(self) -> None:
        """Refuse a scheduler that does not answer."""
        with _executor(self, 1):
            pass


def execute(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    resources: Resources,
    label: str,
    total: int,
    preparations: Sequence[Callable[[], object]] = (),
) -> Iterator[tuple[Task, Result | Exception]]:
    """Each task with its result, or the exception that it raised, in the order they finish.

    Only a few tasks are under way or waiting at a time, so memory does not grow with their number.
    `preparations` are shared out first, to compile side by side what all tasks will need. Their
    errors are left for the tasks to meet.
    """
    if total == 0:
        return
    # A cluster's workers may each have a disk of their own.
    ahead = preparations if resources.scheduler is None else ()
    waiting = iter(tasks)
    with (
        _executor(resources, total + len(ahead)) as (executor, slots),
        working(label, total) as step,
    ):
        for preparation in ahead:
            executor.submit(preparation)
        running: dict[Future[Result], Task] = {}
        while True:
            for task in islice(waiting, max(0, 2 * slots() + 1 - len(running))):
                running[executor.submit(function, task)] = task
            if not running:
                return
            done = wait(running, return_when=FIRST_COMPLETED).done
            for future in [future for future in running if future in done]:
                outcome: Result | Exception
                try:
                    outcome = future.result()
                except Exception as error:
                    outcome = error
                step.done += 1
                yield running.pop(future), outcome


@contextmanager
def _executor(resources: Resources, most: int) -> Iterator[tuple[Executor, Callable[[], int]]]:
    if resources.scheduler is None:
        jobs = resources.jobs or min(cores(), _MAX_PROCESSES)
        processes = Processes(min(jobs, most), "bayes_seir.posterior.fit")
        try:
            yield processes, lambda: jobs
        finally:
            processes.shutdown(wait=False)
        return

    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install ".[dask]" in the checkout.') from None
    try:
        client = Client(resources.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"No Dask scheduler answers at {resources.scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False), lambda: sum(client.nthreads().values())
