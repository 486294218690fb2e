"""A second Python process that makes calls for this one.

It is started afresh and never imports the main script, so a script needs no `__main__` guard. It
leaves Ctrl-C to its parent, and ends when its parent does, even by a kill.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from queue import SimpleQueue
from typing import IO, Any

from bayes_seir import progress
from bayes_seir.runs import GC_THRESHOLDS

# A reader must win the interpreter's lock back for each pipeful.
_PIPE_BYTES = 2**20
_START = "from bayes_seir.runs.helper import serve; serve()"


class Undelivered(Exception):
    """A call or its answer could not cross between the processes."""


class Helper:
    def __init__(self) -> None:
        try:
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    *(f"-W{option}" for option in sys.warnoptions),
                    "-c",
                    _START,
                ],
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
