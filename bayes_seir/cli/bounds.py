"""`bayes-seir bounds`: guaranteed bounds around a point estimate."""

from __future__ import annotations

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bayes_seir.cli import options
from bayes_seir.cli.whole import whole_setup
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_HORIZON

if TYPE_CHECKING:
    from bayes_seir.bounds.enclose import Enclosure


class Method(StrEnum):
    published = "published"
    tight = "tight"


class Origin(StrEnum):
    start = "start"
    end = "end"


def bounds(
    data: options.Data = None,
    region: options.Region = None,
    preset: options.Preset = None,
    model: Annotated[
        str | None,
        typer.Option(
            help="sir, seir, seird (least squares); continuous, periodic or a TOML file (MAP). "
            "Default: the preset's."
        ),
    ] = None,
    method: Annotated[
        Method | None,
        typer.Option(help="Default: published, or tight for the continuous models."),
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
        bool, typer.Option("--reported", help="Add rows for active, confirmed and deaths.")
    ] = False,
    certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the certificate as JSON.")
    ] = None,
    start: options.Start = None,
    end: options.End = None,
    holdout: options.Holdout = None,
    column: options.Columns = None,
    where: options.Where = None,
    sets: options.Sets = None,
    seed: options.UnusedSeed = None,
) -> None:
    """Print bounds that hold every trajectory within ±δ of a point estimate, as CSV."""
    from bayes_seir.bounds.intervals import parse_intervals

    intervals = parse_intervals(options.pairs(interval, "--interval"))
    if certificate is not None:
        _check_target(certificate)
    given = options.settings(
        sets, start=start, end=end, holdout=holdout, where=options.choices(where)
    )
    setup = whole_setup(data, region, preset, column, given)

    from bayes_seir.bounds.box import delta_box
    from bayes_seir.bounds.estimates import central_estimate

    estimate = central_estimate(setup, model)
    box = delta_box(setup, estimate, origin.value, intervals=intervals)

    from bayes_seir.bounds.enclose import enclose
    from bayes_seir.bounds.table import bounds_table
    from bayes_seir.runs.files import csv_text, write_atomic

    method = method or (Method.tight if box.system.continuous else Method.published)
    mapping = estimate.mapping if reported else None
    enclosure = enclose(box, days, method.value, mapping)
    sys.stdout.write(csv_text(bounds_table(setup, estimate, enclosure, mapping)))
    options.note([*estimate.notes, *_remarks(enclosure)])
    if certificate is not None:
        about = {
            "region": setup.region,
            "simulated": setup.counts.simulated,
            "day_0": str(setup.counts.dates[0].date()),
        }
        write_atomic(certificate, json.dumps(about | enclosure.certificate, indent=1) + "\n")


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


def _remarks(enclosure: Enclosure) -> list[str]:
    import numpy as np

    from bayes_seir.bounds.analysis import peaks
    from bayes_seir.bounds.certificate import describe
    from bayes_seir.bounds.inner import inner_hull, slack
    from bayes_seir.bounds.papers import counts_dead_as_removed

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
    ratios = slack(enclosure, inner_hull(box, proven, quantities=[name]))[name]
    shown = sorted({-(-proven * third // 3) for third in (1, 2, 3)})
    if parts := [
        f"{ratios[t]:.2f} on day {box.first_day + t}" for t in shown if np.isfinite(ratios[t])
    ]:
        lines.append(
            f"Outer over inner width of {name} (1 is the best possible): {', '.join(parts)}."
        )
    peak = peaks(enclosure)
    lines.append(
        f"Peak of {name}: optimistic {peak.optimistic:,.0f} on day {peak.optimistic_day}, "
        f"pessimistic {peak.pessimistic:,.0f} on day {peak.pessimistic_day}"
        + (", and still rising." if peak.still_rising else ".")
    )
    return lines
