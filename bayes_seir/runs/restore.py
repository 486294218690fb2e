"""A stored posterior as a `Fit` again. That takes its counts and settings, kept as JSON."""

import json
from collections.abc import Mapping
from dataclasses import fields, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_seir.posterior.data import WalkPilot
from bayes_seir.posterior.diagnostics import Diagnostics, convergence
from bayes_seir.posterior.fit import Fit, family_of
from bayes_seir.posterior.predict import Predictor
from bayes_seir.posterior.sampling import Sample
from bayes_seir.posterior.trace import flat_draws
from bayes_seir.series.counts import Counts
from bayes_seir.study.settings import Settings
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec
from bayes_seir.validation import validate


def setup_text(fit: Fit) -> str:
    """Vintages are kept only for the models that read them, as they may be many."""
    reads = any(seen.completeness for seen in fit.spec.equations.observables.values())
    vintages = fit.whole.counts.vintages if reads else None
    setup = replace(fit.whole, counts=replace(fit.whole.counts, vintages=vintages))
    return json.dumps(_encoded(setup), allow_nan=False)


def restored(record: Mapping[str, Any], setup: str, trace: xr.DataTree) -> Fit:
    """From a fit's record, its `setup_text` and its draws. It predicts just as it did before."""
    keys = {key: value for key, value in record["spec"].items() if key in ModelSpec.model_fields}
    spec, whole = validate(ModelSpec, keys, "The stored model"), _decoded(json.loads(setup))
    family = family_of(spec)
    seen = family.observe(family.window(whole))
    data = trace["constant_data"]
    pilots = {
        name: WalkPilot(*(np.asarray(data[f"{name} {part}"]) for part in WalkPilot._fields))
        for name in spec.equations.drift
    }
    seen = replace(seen, steps=max(seen.steps, record["steps"]), pilots=pilots)
    posterior, stats = (trace[group].to_dataset().load() for group in ("posterior", "sample_stats"))
    measured: Any = {key: np.nan if x is None else x for key, x in record["diagnostics"].items()}
    effort = (record[key] for key in ("attempts", "seconds", "modes", "steps"))
    sample = Sample(posterior, stats, convergence(posterior), Diagnostics(**measured), *effort)
    predictor = Predictor(family, seen, flat_draws(posterior))
    fit = Fit(seen.setup, whole, spec, record["seed"], sample, predictor)
    # Working them out again would take all the predictive draws.
    vars(fit)["warnings"] = tuple(record["warnings"])
    return fit


def _encoded(value: Any) -> Any:
    """All but a plain value becomes {its kind: its content}."""
    match value:
        case Setup() | Counts():
            names = (field.name for field in fields(value) if field.name != "rows")
            kind = "counts" if isinstance(value, Counts) else "setup"
            return {kind: {name: _encoded(getattr(value, name)) for name in names}}
        case Settings():
            return {"settings": value.model_dump(mode="json")}
        case pd.DataFrame():
            return {"table": _encoded((dict(value.items()), value.index))}
        case pd.Index() | pd.Series():
            cells = value.astype(str) if value.dtype.kind == "M" else value
            plain = [None if pd.isna(cell) else cell for cell in cells.tolist()]
            return {"column": {"data": plain, "dtype": str(value.dtype), "name": value.name}}
        case Mapping():
            return {"pairs": [_encoded(pair) for pair in value.items()]}
        case date():
            return {"date": value.isoformat()}
        case tuple():
            return [_encoded(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any) -> Any:
    match value:
        case {"setup": own} | {"counts": own}:
            kind = Counts if "counts" in value else Setup
            return kind(**{name: _decoded(item) for name, item in own.items()})
        case {"settings": own}:
            return validate(Settings, own, "The stored settings")
        case {"table": own}:
            return pd.DataFrame(*_decoded(own))
        case {"column": own}:
            return pd.Index(**own)
        case {"pairs": own}:
            return dict(_decoded(own))
        case {"date": own}:
            return date.fromisoformat(own)
        case list():
            return tuple(map(_decoded, value))
    return value
