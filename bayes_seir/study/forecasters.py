"""What can make a forecast: any model file, or guaranteed bounds around a point estimate."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from bayes_seir.study.specs import Model, ModelSpec, load_spec

OWN_BOX = "own-box"
CALIBRATED = "-calibrated"
_USUAL_MODEL = "seird"


@dataclass(frozen=True)
class Predictor:
    """Bounds on the ±δ box around the MAP estimate of `spec`, or else the papers' least squares.

    Drifting curves have no MAP, and their box is around the posterior's medians.
    """

    name: str
    method: Literal["published", "tight"]
    spec: ModelSpec | None = None


Forecaster = ModelSpec | Predictor
_PAPERS = {"published": Predictor("published", "published"), "tight": Predictor("tight", "tight")}


def load_forecasters(models: Iterable[Model]) -> list[Forecaster]:
    """Each is a model, `published`, `tight`, `MODEL-own-box`, or `own-box` for all the others."""
    asked = [_named(model) if isinstance(model, str) else load_spec(model) for model in models]
    specs = [model for model in asked if isinstance(model, ModelSpec)]
    by_name = {spec.name: spec for spec in specs}
    found: list[Forecaster] = []
    for model in asked:
        if not isinstance(model, str):
            found.append(model)
        elif model == OWN_BOX:
            fixed = [spec for spec in specs if spec.family != "curves"]
            found += map(_own_box, fixed or [load_spec(_USUAL_MODEL)])
        else:
            name = model.removesuffix(f"-{OWN_BOX}")
            found.append(_own_box(by_name.get(name) or load_spec(name)))
    return [model for index, model in enumerate(found) if model not in found[:index]]


def spec_of(model: Forecaster) -> ModelSpec | None:
    return model.spec if isinstance(model, Predictor) else model


def takes_train(model: Forecaster) -> bool:
    """Whether `--train` applies to it. The drifting curves choose their own window."""
    spec = spec_of(model)
    return spec is None or spec.family != "curves"


def _named(name: str) -> Forecaster | str:
    """An own box stays a name, as it depends on the other models."""
    if name == OWN_BOX or name.endswith(f"-{OWN_BOX}"):
        return name
    return _PAPERS.get(name) or load_spec(name)


def _own_box(spec: ModelSpec) -> Predictor:
    return Predictor(f"{spec.name}-{OWN_BOX}", "tight", spec)
