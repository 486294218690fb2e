"""The `bayes-seir` command.

Commands import the numerical libraries inside their bodies, so that help and refusals are quick.
"""

import codecs
import gc
import io
import os
import re
import sys
import unicodedata
from typing import Any

import typer
from typer.core import TyperCommand

from bayes_seir import progress
from bayes_seir.cli import (
    bounds,
    compare,
    data,
    diagnose,
    fit,
    forecast,
    identify,
    model,
    options,
    reproduce,
    scenario,
    simulate,
)
from bayes_seir.errors import InputError
from bayes_seir.runs import GC_THRESHOLDS

_INTERRUPTED = 130
_SIGNS = {"−": "-", "–": "-", "→": "->", "≤": "<=", "≥": ">=", "≈": "~", "×": "x", "±": "+/-"}


class _Command(TyperCommand):
    """Some commands take many regions and models. The others must not just keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = [arg.partition("=")[0] for arg in args]
        for name in (p.name for p in self.params if not p.multiple):
            if name in ("region", "model") and given.count(f"--{name}") > 1:
                raise InputError(f"{self.name} takes one --{name}. Run it once for each.")
        return super().parse_args(ctx, args)


app = typer.Typer(
    help="Bayesian SEIR models, set against guaranteed bounds.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _command in (
    compare.compare,
    compare.report,
    diagnose.diagnose,
    data.data,
    model.model,
    bounds.bounds,
    identify.identify,
    fit.fit,
    simulate.simulate,
    forecast.forecast,
    forecast.backtest,
    scenario.scenario,
    reproduce.reproduce,
):
    app.command(cls=_Command)(options.flattened(_command))


def main() -> None:
    """Exit with 0 when done, 1 when some region failed, and 2 on bad input."""
    # The matrices here are tiny: BLAS threads would only take cores from the sampler.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    gc.set_threshold(*GC_THRESHOLDS)
    codecs.register_error("spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell-out")
    try:
        with progress.shown():
            app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        _stop(f"error: {error}. Finished work is kept; the same command resumes.", 1)
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:
            _stop("Interrupted. Finished work is kept; the same command resumes.", _INTERRUPTED)
        raise
    finally:
        # Python's last collections would spend a second on objects that end with the process.
        gc.freeze()


def _spell_out(error: Any) -> tuple[str, int]:
    """A character that the output's encoding lacks: β as beta, R₀ as R0, and others by number."""
    sign = error.object[error.start]
    name, plain = unicodedata.name(sign, ""), unicodedata.normalize("NFKC", sign)
    if re.fullmatch(r"GREEK SMALL LETTER \w+", name):
        plain = name.split()[-1].lower().replace("lamda", "lambda")
    return _SIGNS.get(sign, plain).encode("ascii", "backslashreplace").decode(), error.start + 1


def _stop(message: str, status: int) -> None:
    """Leave at once, without waiting for the fit that another thread is still running."""
    print(message, file=sys.stderr, flush=True)
    sys.stdout.flush()
    os._exit(status)
