"""Model files: the equations, their priors, and the sampler's effort."""

from __future__ import annotations

import math
from collections.abc import Mapping
from copy import deepcopy
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, field_serializer, model_validator

from bayes_seir.dynamics.equations import KEYS, Equations, shipped_equations
from bayes_seir.dynamics.equations import model_names as model_names
from bayes_seir.dynamics.groups import expanded
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.shipped import MODELS
from bayes_seir.study import contacts, soundness
from bayes_seir.study.priors import Prior as Prior
from bayes_seir.validation import Frozen, read_toml, validate

_MERGED = ("priors", "options", "sampler", "initial", "derived", "parameters", "drift")
"""The tables in which a file with a `kind` gives only what differs."""

_OWN = ("time", "compartments", "flows", "schedule", "settings", "reports", "family")
"""What a `kind` stands for, and so cannot be changed beside it."""

_FOR_WALKS = {"draws": 2000}
"""A walk's sd has a long tail towards 0 where the counts show little drift."""

_EQUATIONS = [key for key in KEYS if key not in ("name", "kind")]
_CURVES = "the drifting curves of {} need its own equations, unchanged, and all of its options."

_LATER_OPTIONS = dict.fromkeys(("hindsight", "reversion", "pooling"), 0.0)
"""Copies and stored fits of an earlier `adaptive` lack these, and with 0 predict as they did."""

# Any option of `adaptive` that is not listed lies from 0 to 1.
_ADAPTIVE_OPTIONS: dict[str, tuple[float, float]] = {
    "weeks": (2, 104),
    "future_freedom": (1, 1000),
    "future_rise": (0, 10),
    "future_fall": (0, 10),
    "season_width": (0.5, 26),
    "season_doubt": (0.01, 100),
    "season_timing": (0, 26),
    "burnout_weeks": (1, 520),
    "death_delay": (1, 100),
    "death_delay_shape": (0.1, 100),
    "weekday_sd": (0, 3),
    "infections_per_case": (1, 1000),
}


class Sampler(Frozen):
    """The first attempt's effort. A fit that fails its diagnostics is retried with more."""

    chains: Annotated[int, Field(ge=2, le=64)] = 4
    tune: Annotated[int, Field(ge=20, le=100_000)] = 600
    draws: Annotated[int, Field(ge=20, le=100_000)] = 1000
    target_accept: Annotated[float, Field(gt=0, lt=1)] = 0.85
    mass_matrix: Literal["diagonal", "low-rank"] = "low-rank"
    starts: Annotated[int, Field(ge=1, le=1000)] = 8
    retries: Annotated[int, Field(ge=0, le=4)] = 2
    pivot: str | None = None
    """A parameter, such as a frequency, along which the posterior bends or splits."""


class ModelSpec(Frozen):
    """A model file. `name` is what tables call it."""

    name: str
    description: str = ""
    family: Literal["declared", "curves"] = "declared"
    """With `curves`, the rates follow the three drifting curves of docs/adaptive.md."""
    equations: Equations
    priors: dict[str, Prior] = Field(default_factory=dict)
    spreads: dict[str, Prior] = Field(default_factory=dict)
    """The prior of a parameter's spread between regions, should it be pooled."""
    sampler: Sampler = Sampler()
    options: dict[str, float] = Field(default_factory=dict)

    @property
    def kind(self) -> str:
        """The shipped model whose equations these are, or `declared`."""
        return self.equations.kind

    @property
    def continuous(self) -> bool:
        return self.equations.continuous

    @property
    def drifts(self) -> bool:
        """Whether the rates change freely in time, by its curves or by `[drift]`."""
        return self.family == "curves" or bool(self.equations.drift)

    @property
    def has_season(self) -> bool:
        """Whether it learns a yearly rhythm, and so needs all the earlier years."""
        return "season_width" in self.options

    @property
    def reads_peers(self) -> bool:
        """Whether it learns from the other regions of the data."""
        return self.options.get("pooling", 0) > 0

    @property
    def contact_floor(self) -> float:
        """The share of `r_normal` that stands in for a contact number set to 0."""
        return self.options.get("contact_floor", 0.002)

    @property
    def observes(self) -> tuple[str, ...]:
        """The columns that the data must have; none for the papers' reports."""
        seen = self.equations.written.observe
        needed = [name for name in seen if not (seen[name].optional or seen[name].or_columns)]
        return *needed, *filter(None, (seen[name].of for name in needed))

    @property
    def by_group(self) -> list[str]:
        """The parameters that differ by group."""
        return [name for name, prior in self.priors.items() if prior.by_group]

    @property
    def each_prior(self) -> dict[str, Prior]:
        """By the names that the equations have, as `reported[0-19]`."""
        return {
            entry: prior.of(k)
            for name, prior in self.priors.items()
            for k, entry in enumerate(self.equations.entries(name) if prior.by_group else [name])
        }

    def prior_of(self, label: str) -> Prior | None:
        """The prior of an estimate, such as `beta`, `dispersion[deaths]` or `reported[0-19]`."""
        name = label.partition("[")[0]
        if (prior := self.priors.get(name)) is None or not prior.by_group:
            return prior
        entries = self.equations.entries(name)
        return prior.of(entries.index(label)) if label in entries else None

    @field_serializer("equations", mode="wrap")
    def _as_written(self, equations: Equations, serialize: Any) -> Any:
        return serialize(equations.written)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        groups = self.equations.groups
        for name in self.by_group:
            if groups is None:
                raise ValueError(f"priors.{name}: a list, or by_group, needs [groups]")
            if (count := self.priors[name].count) not in (0, len(groups.names)):
                raise ValueError(
                    f"priors.{name}: it has {count} numbers, for {len(groups.names)} groups"
                )
        self.__dict__["equations"] = expanded(self.equations, self.by_group)
        if self.family == "curves":
            self.__dict__["options"] = _LATER_OPTIONS | self.options
            _check_adaptive(self)
        elif unknown := self.options.keys() - {"contact_floor"}:
            raise ValueError(
                f"options.{min(unknown)}: only the drifting curves of adaptive have such options"
            )
        elif self.contact_floor < 0:
            raise ValueError("options.contact_floor must be 0 or more")
        if self.sampler.pivot not in (None, *self.priors):
            raise ValueError(f"sampler.pivot: there is no prior of {self.sampler.pivot}")
        for name, spread in self.spreads.items():
            if name not in self.priors or self.priors[name].fixed:
                raise ValueError(f"spreads.{name}: {name} is not estimated, so it cannot be pooled")
            if spread.fixed or spread.support[0] < 0:
                raise ValueError(f"spreads.{name} must be a distribution of positive values")
        check = soundness.impossible_priors if self.family == "curves" else soundness.faults
        if fault := next(check(self.equations, self.each_prior), None):
            raise ValueError(fault)
        return self


Model: TypeAlias = str | Path | Mapping[str, Any] | ModelSpec
"""Whatever `load_spec` takes."""


def _check_adaptive(spec: ModelSpec) -> None:
    for name, value in spec.options.items():
        low, high = _ADAPTIVE_OPTIONS.get(name, (0, 1))
        if not low <= value <= high or (name == "weeks" and value % 1):
            whole = "a whole number " * (name == "weeks")
            raise ValueError(f"options.{name} must be {whole}from {low:g} to {high:g}")
    for name in ("exposed_ratio", "case_fatality", "recovery"):
        if spec.priors[name].distribution != "lognormal":
            raise ValueError(f"the prior of {name} must be lognormal")
    for name, high in (("sigma", 1), ("drift", math.inf), ("dispersion", math.inf)):
        if spec.priors[name].distribution == "fixed" and not 0 < spec.priors[name].value < high:
            raise ValueError(f"a fixed {name} must lie between 0 and {high:g}, both excluded")


def load_spec(
    model: Model, priors: Mapping[str, Any] | None = None, sampler: Mapping[str, Any] | None = None
) -> ModelSpec:
    """A shipped model by name, a user's file, or a dict with the keys of a file.

    A file declares its own `compartments` and `flows`, or names a shipped model as its `kind` and
    takes from that whatever it leaves out. `priors` and `sampler` replace entries of those tables.
    """
    if isinstance(model, ModelSpec):
        own = {key: getattr(model, key) for key in model.model_fields_set}
        changed = _overridden(own, priors, sampler, model.name)
        return validate(type(model), changed, model.name) if priors or sampler else model
    names = model_names()
    if isinstance(model, Mapping):
        given, path, model = deepcopy(dict(model)), Path("model"), "model"
        content = _content(path, given)
    elif not isinstance(model, str | Path):
        raise InputError(f"A model is a name, a TOML file or a dict, not {type(model).__name__}.")
    elif (path := Path(model)).suffix.lower() == ".toml":
        content = _content(path)
    elif model in names:
        content = {"kind": model} | _content(MODELS / f"{model}.toml")
    else:
        hint = did_you_mean(str(model), names) or f" Use one of {', '.join(names)}, or a TOML file."
        raise InputError(f"Unknown model {str(model)!r}.{hint}")
    content = _overridden(content, priors, sampler, str(model))
    name = content.pop("name", path.stem)
    declared = {key: content.pop(key) for key in KEYS if key in content}
    inputs = declared.get("inputs")
    for given in inputs.values() if isinstance(inputs, dict) else ():
        if isinstance(given, dict) and isinstance(given.get("file"), str):
            given["file"] = str(path.absolute().parent / Path(given["file"]).expanduser())
    if "groups" in declared:
        declared["groups"] = contacts.settled(
            declared["groups"], path.absolute().parent, str(model)
        )
    equations = validate(Equations, declared | {"name": declared.get("kind", name)}, str(model))
    if equations.drift and isinstance(given := content.get("sampler", {}), dict):
        content["sampler"] = _FOR_WALKS | given
    if "equations" in content:
        raise InputError(f"{model}: unknown key 'equations'. Did you mean 'flows'?")
    return validate(ModelSpec, content | {"name": name, "equations": equations}, str(model))


def _overridden(content: dict[str, Any], priors: Any, sampler: Any, where: str) -> dict[str, Any]:
    """`content` with these entries. A number or a list, as a prior, is a fixed value."""
    if isinstance(priors, Mapping):
        priors = {
            name: {"distribution": "fixed", "value": prior}
            if isinstance(prior, Real | list | tuple | np.ndarray)
            else prior
            for name, prior in priors.items()
        }
    for key, given in (("priors", priors), ("sampler", sampler)):
        if given is not None:
            own = content.get(key, {})
            if not (isinstance(given, Mapping) and isinstance(own, Mapping | Sampler)):
                raise InputError(f"{where}: {key} must be a dict, with the keys of [{key}].")
            content = content | {key: dict(own) | dict(given)}
    return content


def _with_family(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """A copy of a shipped file of drifting curves is known by its equations and its options."""
    for name in model_names():
        if "family" in (shipped := read_toml(MODELS / f"{name}.toml")):
            reports = content.get("reports")
            reports = shipped["reports"] | reports if isinstance(reports, dict) else reports
            kept = {"family": shipped["family"], "reports": reports}
            changed = [key for key in _EQUATIONS if (content | kept).get(key) != shipped.get(key)]
            needed = shipped["options"].keys() - _LATER_OPTIONS.keys()
            if not changed and content.get("options", {}).keys() >= needed:
                return content | kept
            if content.get("family") == shipped["family"]:
                raise InputError(f"{path}: {[*changed, 'options'][0]}: {_CURVES.format(name)}")
    return content


def _content(path: Path, keys: dict[str, Any] | None = None) -> dict[str, Any]:
    """A file's keys, with those of its `kind` filled in."""
    content, names = read_toml(path) if keys is None else keys, model_names()
    kind = content.get("kind")
    if kind is None and content.keys() & {"compartments", "flows"}:
        return content if path.parent == MODELS else _with_family(content, path)
    if kind not in names:
        raise InputError(
            f"{path}: kind must be one of {', '.join(names)}; or declare compartments and flows."
        )
    if own := [key for key in _OWN if key in content]:
        raise InputError(f"{path}: {own[0]} comes from the kind. Leave out one or the other.")
    base = _content(MODELS / f"{kind}.toml")
    base.pop("description", None)
    if "groups" in content and "groups" not in base:
        raise InputError(
            f"{path}: groups: nobody in {kind} meets another group. Copy it, and use contact()."
        )
    if "start" in content:
        base.pop("days_before", None)
    if "family" in base and (own := [key for key in _EQUATIONS if key in content]):
        raise InputError(f"{path}: {own[0]}: {_CURVES.format(kind)}")
    extended = content.keys() & {"initial", "observe", "derived", "drift"}
    for section in _MERGED:
        given, known = content.get(section, {}), base.get(section, {})
        if not isinstance(given, dict):
            raise InputError(f"{path}: {section} must be a table, written [{section}].")
        unknown = [key for key in given if key not in known]
        checked = section == "options" or (section == "priors" and not extended)
        if unknown and checked and path.parent != MODELS:
            hint = did_you_mean(unknown[0], known) or f" It has {', '.join(known) or 'none'}."
            raise InputError(f"{path}: {kind} has no {section}.{unknown[0]}.{hint}")
        content[section] = known | given
    merged = base | content | {"kind": base.get("kind", kind)}
    if extended:
        # The kind's priors for what this file no longer uses go with it.
        declared = {key: merged[key] for key in KEYS if key in merged} | {"name": kind}
        if "groups" in declared:
            declared["groups"] = contacts.settled(
                declared["groups"], path.absolute().parent, str(path)
            )
        unused = set(shipped_equations(kind).all_parameters)
        unused -= set(validate(Equations, declared, str(path)).all_parameters)
        merged["priors"] = {n: prior for n, prior in merged["priors"].items() if n not in unused}
    return merged
