"""`bayes-seir bounds`: guaranteed bounds around a point estimate."""

from __future__ import annotations

import json
import math
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_seir.cli import options
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_HORIZON

if TYPE_CHECKING:
    from bayes_seir.bounds.boxes.intervals import Interval
    from bayes_seir.bounds.enclose import Enclosure
    from bayes_seir.study.setup import Setup


_SEARCHED = 40


class Method(StrEnum):
    published = "published"
    tight = "tight"


class Origin(StrEnum):
    start = "start"
    end = "end"


def bounds(
    source: options.OneRegion,
    model: Annotated[
        str | None,
        typer.Option(
            help="sir, seir, seird (least squares); any other model or a TOML file (MAP). "
            "Default: the preset's."
        ),
    ] = None,
    method: Annotated[
        Method | None,
        typer.Option(help="Default: published, or tight for the continuous models and --constant."),
    ] = None,
    origin: Annotated[
        Origin, typer.Option(help="Start on the first day, or on the restart day.")
    ] = Origin.start,
    days: Annotated[int, typer.Option(min=0, max=MAX_HORIZON, help="Days from the origin.")] = 120,
    interval: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LO:HI",
            help="Replace ±δ for a parameter or compartment, as sigma=1/12:1/2. Repeatable.",
        ),
    ] = None,
    reported: Annotated[
        bool, typer.Option("--reported", help="Add rows for what the reports measure.")
    ] = False,
    constant: Annotated[
        bool,
        typer.Option(
            "--constant", help="Narrower bounds, for parameters that do not move in time."
        ),
    ] = False,
    certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the certificate as JSON.")
    ] = None,
    seed: options.UnusedSeed = None,
) -> None:
    """Print bounds that hold every trajectory within ±δ of a point estimate, as CSV.

    A model file needs no data if each parameter has a fixed prior or an --interval.
    """
    from bayes_seir.bounds.boxes.intervals import parse_intervals

    intervals = parse_intervals(options.pairs(interval, "--interval"))
    if certificate is not None:
        _check_target(certificate)

    from bayes_seir.bounds.box import delta_box
    from bayes_seir.bounds.boxes import estimates
    from bayes_seir.series.counts import SERIES
    from bayes_seir.study.setup import without_counts

    spec = estimates.boundable(model, intervals) if model else None
    fits = spec is None or spec.equations.observables
    if source.named or spec is None:
        setup = source.setup(spec if fits else None)
    elif fits and estimates.lacking(spec, intervals) and set(spec.observes) <= set(SERIES):
        setup = source.setup(spec)
        options.note([f"No --data was given, so these are the shipped counts of {setup.region}."])
    elif (
        origin is Origin.end
        or source.column
        or {"end", "holdout", "where"} & source.settings.keys()
    ):
        raise InputError("--origin, --end, --holdout, --column and --where need --data.")
    else:
        setup = without_counts(spec, source.settings)
    estimate = estimates.central_estimate(setup, model, intervals)
    box = delta_box(setup, estimate, origin.value, intervals=intervals, constant=constant)

    from bayes_seir.bounds.analysis import outcomes
    from bayes_seir.bounds.tabulate import bounds_table
    from bayes_seir.runs.files import csv_text, write_atomic

    method = method or (Method.tight if box.system.continuous or constant else Method.published)
    table, enclosure = bounds_table(setup, estimate, box, days, method.value, reported)
    sys.stdout.write(csv_text(table))
    found = outcomes(enclosure)
    options.note(
        [
            *estimate.notes,
            *_about_box(enclosure, setup, intervals, reported),
            *_remarks(enclosure, found),
        ]
    )
    if certificate is not None:
        about = {
            "region": setup.region,
            "simulated": setup.counts.simulated,
            "day_0": str(setup.counts.dates[0].date()),
        }
        write_atomic(
            certificate, json.dumps(about | enclosure.certificate | found, indent=1) + "\n"
        )


def _check_target(path: Path) -> None:
    """Only an earlier certificate may be overwritten."""
    try:
        ours = not path.exists() or "guaranteed_through" in json.loads(path.read_bytes())
    except (OSError, ValueError, TypeError):
        ours = False
    if any(parent.is_file() for parent in path.parents):
        raise InputError(f"{path} is inside a file, not a folder. Choose another --certificate.")
    if not ours:
        raise InputError(f"{path} exists and is not a certificate. Choose another --certificate.")


def _about_box(
    enclosure: Enclosure, setup: Setup, intervals: dict[str, Interval], reported: bool
) -> list[str]:
    from bayes_seir.dynamics.groups import in_each

    box, lines = enclosure.box, []
    equations, delta = box.equations, setup.settings.delta
    intervals = in_each(equations, intervals)
    starts = [equations.formulas[f"initial.{n}"] for n in equations.initial if n not in intervals]
    acting = {*equations.parameters, *equations.parameters_in(starts), *box.form.shares}
    if idle := [name for name in intervals if name not in (*acting, *box.initial)]:
        lines.append(f"These bounds do not depend on {', '.join(idle)}.")
    if reported and (unknown := [n for n in box.form.shares if n not in box.parameters]):
        lines.append(
            f"Reports whose share needs {', '.join(unknown)} are left out. Give --interval."
        )
    if intervals and delta:
        lines.append(
            f"The other parameters and first counts still vary by δ = {delta:g}; "
            "--set delta=0 holds them."
        )
    return lines


def _remarks(enclosure: Enclosure, found: dict[str, Any]) -> list[str]:
    import numpy as np

    from bayes_seir.bounds.boxes.papers import counts_dead_as_removed
    from bayes_seir.bounds.inner import inner_hull, slack
    from bayes_seir.bounds.proof.certificate import describe

    box, proven = enclosure.box, int(enclosure.guaranteed.sum()) - 1
    lines = describe(enclosure.certificate)
    if enclosure.certificate["ends"]:
        other = "" if enclosure.certificate["method"] == "tight" else ", or use --method tight"
        lines.append(f"Later rows have no lower or upper. Narrow the box{other}.")
    if counts_dead_as_removed(box.system.equations):
        lines.append("R is everyone removed, as in the papers; D is the part of R that has died.")
    if not proven:
        return lines

    name = box.form.focus
    shown = sorted({-(-proven * third // 3) for third in (1, 2, 3)})
    # For many groups, compiling the search would take longer than the proof.
    hull = inner_hull(box, proven, quantities=[name]) if len(box.initial) <= _SEARCHED else None
    ratios = slack(enclosure, hull)[name] if hull else np.full(proven + 1, np.nan)
    if parts := [
        f"{ratios[t]:.2f} on day {box.first_day + t}" for t in shown if np.isfinite(ratios[t])
    ]:
        lines.append(
            f"Outer over inner width of {name} (1 is the best possible): {', '.join(parts)}."
        )
    peak = found["peak"]
    # Rounded outward, or the printed numbers would not be bounds.
    least, most = math.floor(peak["optimistic"]), math.ceil(peak["pessimistic"])
    lines.append(
        f"Peak of {name}: optimistic {least:,} on day {peak['optimistic_day']}, "
        f"pessimistic {most:,} on day {peak['pessimistic_day']}"
        + (", and still rising." if peak["still_rising"] else ".")
    )
    if size := found.get("final_size"):
        lines.append(
            f"Final size: {math.floor(size['lower']):,} to {math.ceil(size['upper']):,} infections "
            f"from day {box.first_day} to day {size['day']}."
        )
    return lines
