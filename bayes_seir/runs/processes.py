"""Calls shared among processes, since fitting and drawing mostly hold the interpreter's lock.

A helper is started afresh and never imports the main script, so a script needs no `__main__` guard.
It leaves Ctrl-C to its parent, and ends when its parent does, even by a kill.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib import import_module
from queue import SimpleQueue
from typing import IO, Any

from bayes_seir import progress
from bayes_seir.runs import GC_THRESHOLDS

_START_SECONDS = 3.0
"""About how long a helper takes to import the numerical libraries."""

_kept: list[list["Helper"]] = []


# A reader must win the interpreter's lock back for each pipeful.
_PIPE_BYTES = 2**20
_START = "from bayes_seir.runs.processes import serve; serve()"


class Undelivered(Exception):
    """A call or its answer could not cross between the processes."""


class Helper:
    """A second Python process that makes calls for this one."""

    def __init__(self) -> None:
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", *(f"-W{each}" for each in sys.warnoptions), "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                pipesize=_PIPE_BYTES,
                process_group=0 if os.name == "posix" else None,
            )
        except (OSError, TypeError) as error:
            raise Undelivered from error

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, function: Callable[[], Any]) -> Future[Any]:
        """Wait for the outcome, showing the helper's progress as this process's own."""
        assert self._process.stdin and self._process.stdout
        try:
            _send(self._process.stdin, function)
            with ExitStack() as busy:
                while isinstance(answer := pickle.loads(pickle.load(self._process.stdout)), tuple):
                    busy.close()
                    busy.enter_context(progress.working(answer[0])).began -= answer[1]
        except Exception as error:
            raise Undelivered from error
        if answer is None:
            raise Undelivered
        outcome: Future[Any] = Future()
        if "error" in answer:
            outcome.set_exception(answer["error"])
        else:
            outcome.set_result(answer["result"])
        return outcome

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        self.kill()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()


def serve() -> None:
    """The helper's side: answer each call with its `result` or `error`, or None if undelivered."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(*GC_THRESHOLDS)
    # The pipes are moved aside, so that nothing that a library prints or reads can touch them.
    calls, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    waiting: SimpleQueue[bytes] = SimpleQueue()
    sending = threading.Lock()

    def listen() -> None:
        try:
            while True:
                waiting.put(pickle.load(calls))
        finally:
            os._exit(0)

    def tell(message: Any) -> None:
        with sending:
            _send(answers, message)

    def relay(steps: list[progress.Step]) -> None:
        tell((progress.in_words(steps), steps[0].age if steps else 0))

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            function = pickle.loads(waiting.get())
            with progress.shown(relay):
                answer = _answer(function)
            tell(answer)
        except BrokenPipeError:
            os._exit(0)
        except Exception:
            tell(None)


def _answer(function: Callable[[], Any]) -> dict[str, Any]:
    try:
        return {"result": function()}
    except Exception as error:
        error.add_note(f"In a helper process:\n{traceback.format_exc()}")
        return {"error": error}


def _send(pipe: IO[bytes], message: Any) -> None:
    """Pickled twice, so that a message that cannot be read leaves the pipe in step."""
    pipe.write(pickle.dumps(pickle.dumps(message)))
    pipe.flush()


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
