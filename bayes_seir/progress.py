"""What the program is busy with. Any layer can say so, and the command line shows it.

Nothing is shown outside `shown`, nor for work that ends within a few seconds.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

_PATIENCE = 3.0
_LOG_EVERY = 15.0
_TICK = 0.25


@dataclass(eq=False)
class Step:
    """Work under way. With a `total`, add to `done` as it goes."""

    label: str
    total: int | None = None
    done: int = 0
    began: float = field(default_factory=time.monotonic)

    @property
    def age(self) -> float:
        return time.monotonic() - self.began

    def __str__(self) -> str:
        return self.label if self.total is None else f"{self.label}, {self.done} of {self.total}"


_steps: list[Step] = []
_displays: list[Callable[[list[Step]], None]] = []
_lock = threading.RLock()


@contextmanager
def working(label: str, total: int | None = None) -> Iterator[Step]:
    """Say what this block does, such as `Compiling seird`. Blocks may nest, and run in threads."""
    step = Step(label, total)
    with _lock:
        _steps.append(step)
    try:
        yield step
    finally:
        with _lock:
            _steps.remove(step)
            if not _steps:  # At once, as results may be printed next.
                _refresh()


def in_words(steps: list[Step]) -> str:
    """The oldest step, and those within it that are slow themselves."""
    slow = [step for step in steps[1:] if step.age >= _PATIENCE]
    parts = (part for step in (*steps[:1], *slow) for part in str(step).split("; "))
    return "; ".join(filter(None, dict.fromkeys(parts)))


@contextmanager
def shown(display: Callable[[list[Step]], None] | None = None) -> Iterator[None]:
    """Show the steps on standard error, or give them to `display` several times a second."""
    display = display or (_Terminal() if sys.stderr.isatty() else _Log())
    ended = threading.Event()

    def tick() -> None:
        while not ended.wait(_TICK):
            _refresh()

    _displays.append(display)
    threading.Thread(target=tick, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with _lock:
            _displays.remove(display)
            display([])


def _refresh() -> None:
    with _lock, suppress(OSError):
        for display in _displays:
            display(_steps)


class _Stream:
    """Tells a lasting spell of work, which may be many short steps, from a moment's."""

    def __init__(self) -> None:
        self._began = self._seen = -float("inf")

    def line(self, steps: list[Step]) -> str:
        now = time.monotonic()
        if not steps:
            return ""
        if steps[0].began - self._seen > _PATIENCE:
            self._began = steps[0].began
        self._seen = now
        minutes, seconds = divmod(int(now - self._began), 60)
        return f"{in_words(steps)} ({minutes}:{seconds:02})" * (now - self._began >= _PATIENCE)


class _Log(_Stream):
    """A line when the work changes, and now and then while it lasts."""

    _printed = -float("inf")
    _label = ""

    def __call__(self, steps: list[Step]) -> None:
        if line := self.line(steps):
            pause = _LOG_EVERY if steps[0].label == self._label else _PATIENCE
            if time.monotonic() - self._printed >= pause:
                self._printed, self._label = time.monotonic(), steps[0].label
                sys.stderr.write(line + "\n")


class _Terminal(_Stream):
    """One line under all other output, gone when the work ends."""

    _live: Any = None

    def __call__(self, steps: list[Step]) -> None:
        if line := self.line(steps):
            if self._live is None:
                self._start()
            self._spinner.text.plain = line
            self._live.refresh()
        elif self._live is not None:
            self._live.stop()
            self._live = None

    def _start(self) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner

        self._spinner: Any = Spinner("line", " ")
        self._live = Live(
            self._spinner,
            console=Console(stderr=True, highlight=False, soft_wrap=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        )
        self._live.start()
