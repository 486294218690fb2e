"""Calls shared among processes, since fitting and drawing mostly hold the interpreter's lock."""

import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from queue import SimpleQueue
from typing import Any

from bayes_seir.runs.helper import Helper, Undelivered

_START_SECONDS = 3.0
"""About how long a helper takes to import the numerical libraries."""

_kept: list[list[Helper]] = []


def cores() -> int:
    """Those that this process may use, which in a container or a batch job are not all."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def keeping_helpers() -> Iterator[None]:
    """Within this, `Processes` take over the helpers of those before, with all their imports."""
    _kept.append([])
    try:
        yield
    finally:
        for helper in _kept.pop():
            helper.close()


class Processes(Executor):
    """This process and `size` − 1 helpers, each taking the next call when it is free.

    A helper first imports `module`, and holds nothing up meanwhile. A call that cannot be pickled,
    or whose helper dies or cannot start, is made in a thread here.
    """

    def __init__(self, size: int, module: str) -> None:
        self._module = module
        self._calls: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._ended = threading.Event()
        self._lock = threading.Lock()
        self._helpers: set[Helper] = set()
        self._busy: set[Helper] = set()
        # With its imports behind it, this process ends short work before a new helper could begin.
        delay = _START_SECONDS if module in sys.modules else 0
        self._threads = [threading.Thread(target=self._work, args=(None,))]
        self._threads += [
            threading.Thread(target=self._help, args=(delay,)) for _ in range(1, size)
        ]
        for thread in self._threads:
            thread.start()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._calls.put((future, partial(function, *args, **kwargs)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Drop the calls that have not begun, and those that helpers are making."""
        with self._lock:
            self._ended.set()
            for helper in self._busy:
                helper.kill()
            idle = self._helpers - self._busy
        for helper in idle:
            _kept[-1].append(helper) if _kept else helper.close()
        for _ in self._threads:
            self._calls.put(None)
        for thread in self._threads if wait else ():
            thread.join()

    def _help(self, delay: float) -> None:
        helper = None
        with suppress(IndexError):
            helper = _kept[-1].pop()
        if helper is None and self._ended.wait(delay):
            return
        with suppress(Undelivered):
            helper = helper or Helper()
            self._call(helper, partial(_warm_up, self._module))
        self._work(helper)

    def _work(self, helper: Helper | None) -> None:
        while (call := self._calls.get()) is not None:
            future, function = call
            if self._ended.is_set():
                future.cancel()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._result(helper, function))
                except BaseException as error:
                    future.set_exception(error)

    def _result(self, helper: Helper | None, function: Callable[[], Any]) -> Any:
        if helper is not None and helper.alive:
            try:
                outcome = self._call(helper, function)
            except Undelivered:
                if self._ended.is_set():
                    raise
            else:
                return outcome.result()
        return function()

    def _call(self, helper: Helper, function: Callable[[], Any]) -> Future[Any]:
        with self._lock:
            self._helpers.add(helper)
            self._busy.add(helper)
        try:
            if self._ended.is_set():
                raise Undelivered
            return helper.call(function)
        finally:
            with self._lock:
                self._busy.remove(helper)
                if self._ended.is_set():
                    helper.close()


def _warm_up(module: str) -> None:
    import_module(module)
    # Or each of the many collections that follow walks through every library.
    gc.freeze()
