"""The region for a command that describes all the data, rather than testing on a part."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_seir.cli import options

if TYPE_CHECKING:
    from bayes_seir.study.setup import Setup
    from bayes_seir.study.specs import ModelSpec


def whole_setup(source: options.OneRegion, spec: ModelSpec | None = None) -> Setup:
    """The one region that was chosen. Nothing is held out or cut from a file unless asked."""
    from bayes_seir.study.selection import Selection

    data, preset = source.data, source.preset
    selection = Selection.of(
        data=data,
        regions=[source.region] if source.region else [],
        preset=preset,
        columns=source.columns,
        settings={"holdout": 0} | source.settings,
        observe=spec.observes if spec else (),
    )
    papers = spec is None or spec.equations.reports
    if papers and data and not preset and Path(data).is_file() and len(selection.names) == 1:
        from bayes_seir.classical.totals import whole_window

        window = whole_window(selection.read(selection.names[0]))
        selection = replace(selection, settings=window | dict(selection.settings))
    setup = selection.single(spec)
    simulated = ["These counts are simulated, not real."] * setup.counts.simulated
    options.note([*simulated, *selection.notes, *setup.counts.notes, *setup.notes])
    return setup
