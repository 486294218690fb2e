"""The point estimate that a ±δ box is put around."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from bayes_seir.bounds.forms import form_of
from bayes_seir.classical.least_squares import KINDS, Identification, identify
from bayes_seir.classical.point import PointFit
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.system import System
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec, load_spec


@dataclass(frozen=True, eq=False)
class Fitted:
    """A MAP fit in the shape of an `Identification`. `states` end on the last training day."""

    system: System
    mapping: ReportMapping | None
    parameters: dict[str, float]
    states: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...]


def central_estimate(
    setup: Setup, model: str | Path | ModelSpec | None = None
) -> Identification | Fitted:
    """The papers' least squares for `sir`, `seir` and `seird`, and MAP for any other model."""
    if model is None or model in KINDS:
        return identify(setup, None if model is None else str(model))
    spec = load_spec(model)
    form_of(spec.equations)  # A model that has no bounds is refused before it is fitted.

    # It loads the compiled kernels, which a mistyped name must not wait for.
    from bayes_seir.classical.optimise import point_fit

    return centred_on(point_fit(setup, spec, "map"), spec)


def centred_on(fit: PointFit, spec: ModelSpec) -> Fitted:
    """The centre that a MAP fit of `spec` gives."""
    setup, equations = fit.setup, spec.equations
    notes = [*fit.notes, "The box is around the MAP estimate, and its states are the fitted ones."]
    if setup.settings.eta and not equations.has_feedback:
        notes.append(f"{spec.name} has no feedback, so eta is not used.")
    if fit.undetermined:
        notes.append(
            f"The data do not determine {', '.join(fit.undetermined)}, so ±δ may be far too narrow."
        )
    return Fitted(
        setup.system(equations),
        setup.mapping_of(equations) if equations.reports else None,
        {name: fit.parameters[name] for name in equations.all_parameters if name in fit.parameters},
        fit.states().iloc[: setup.origin + 1],
        tuple(notes),
    )
