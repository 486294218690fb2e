import os
import subprocess
import sys
import textwrap
import time
from functools import partial

import pytest

from bayes_seir import progress
from bayes_seir.runs.processes import Helper, Processes, Undelivered, keeping_helpers

# Not yet imported, so a helper starts at once; and quick to import.
MODULE = "this_is_no_module"


def meet(folder, count):
    """A call that ends, with its process id, only once `count` processes are making it."""
    code = f"""
import os, pathlib, time
folder = pathlib.Path({str(folder)!r})
(folder / str(os.getpid())).touch()
deadline = time.monotonic() + 120
while len(list(folder.iterdir())) < {count} and time.monotonic() < deadline:
    time.sleep(0.01)
"""
    folder.mkdir(exist_ok=True)
    return partial(eval, f"exec({code!r}, {{}}) or __import__('os').getpid()", {})


def processes(folder):
    processes = Processes(2, MODULE)
    ids = {future.result() for future in [processes.submit(meet(folder, 2)) for _ in range(2)]}
    processes.shutdown()
    return ids


def test_later_processes_take_over_kept_helpers_and_none_outlives_them(tmp_path):
    with keeping_helpers():
        first, second = processes(tmp_path / "a"), processes(tmp_path / "b")
    assert first == second
    (helper,) = first - {os.getpid()}
    with pytest.raises(ProcessLookupError):
        os.kill(helper, 0)


def test_a_helper_survives_what_it_prints_raises_or_cannot_send():
    helper = Helper()
    assert helper.call(partial(print, "noise")).result() is None
    with pytest.raises(ZeroDivisionError):
        helper.call(partial(divmod, 1, 0)).result()
    for call in (lambda: 1, partial(eval, "lambda: 1", {})):
        with pytest.raises(Undelivered):
            helper.call(call)
    assert helper.call(partial(bytes, 3_000_000)).result() == bytes(3_000_000)
    helper.close()


def test_a_helpers_progress_is_shown_here(tmp_path):
    flag, seen = tmp_path / "seen", []
    code = f"""
import os, time
from bayes_seir.progress import working
with working("Compiling elsewhere"):
    for _ in range(12_000):
        os.path.exists({str(flag)!r}) or time.sleep(0.01)
"""

    def display(steps):
        if line := progress.in_words(steps):
            seen.append(line)
            flag.touch()

    helper = Helper()
    with progress.shown(display):
        helper.call(partial(exec, code, {})).result()
    helper.close()
    assert set(seen) == {"Compiling elsewhere"}


def test_a_script_needs_no_guard_and_its_helper_ends_when_it_is_killed(tmp_path):
    script = tmp_path / "script.py"
    code = """
        import os, time
        from functools import partial
        from bayes_seir.runs.processes import Helper
        helper = Helper()
        print(helper.call(os.getpid).result(), flush=True)
        helper.call(partial(time.sleep, 600))
    """
    script.write_text(textwrap.dedent(code))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, script], **pipes) as parent:
        assert int(parent.stdout.readline()) != parent.pid
        parent.kill()
        # The helper shares standard error, which closes only when both have ended.
        assert parent.communicate(timeout=120) == ("", "")


def test_a_log_gets_a_line_for_lasting_work_and_none_for_brief(capsys, monkeypatch):
    clock = [time.monotonic()]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    log = progress._Log()
    fitting = progress.Step("Fitting", 32, 3, began=clock[0])
    for second in range(20):
        inner = progress.Step("Compiling seird", began=fitting.began + 5)
        log([fitting, inner] if second >= 5 else [fitting])
        clock[0] += 1.001
    assert capsys.readouterr().err.splitlines() == [
        "Fitting, 3 of 32 (0:03)",
        "Fitting, 3 of 32; Compiling seird (0:18)",
    ]
