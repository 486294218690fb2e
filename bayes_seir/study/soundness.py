"""Whether a model's priors suit its equations: one for each parameter, and nothing impossible."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from bayes_seir.dynamics.equations import Equations, stem
from bayes_seir.dynamics.expressions import Formula, evaluate, names_in, uses
from bayes_seir.dynamics.ranges import Range
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.series.options import ReadOptions
from bayes_seir.study.priors import Prior
from bayes_seir.study.settings import Settings

_ANY_POPULATION = 2.0**20
_POINTS = 100_000
_NOT_NEGATIVE = (0.0, math.inf)


def faults(model: Equations, priors: Mapping[str, Prior]) -> Iterator[str]:
    """Each mistake, led by its key in the file."""
    shared = ["dispersion"] * bool(model.restarts) + ["contact_factor"] * bool(model.contacts)
    needed = [name for name in model.all_parameters if name not in model.contacts]
    spare = [name for name in priors if name not in (*needed, *shared)]
    for name in needed:
        if name not in priors:
            used = (key for key, formula in model.formulas.items() if uses(formula, [name]))
            hint = did_you_mean(name, [*map(stem, (*priors, *model.compartments)), "N"])
            yield (
                f"{next(used, 'schedule')}: {name} is not a compartment, and has no prior."
                + f"{hint} {'If not, add' if hint else 'Add'} [priors.{name}]"
            )
        if name in shared:
            yield f"priors.{name}: that name is kept for the papers' reports and contacts"
    for name in spare:
        why: dict[str, str] = {
            **dict.fromkeys(model.compartments, "is a compartment; name a parameter in [initial]"),
            **dict.fromkeys(model.derived, "is derived; give priors to what it is made of"),
            **dict.fromkeys(model.settings, "is a setting"),
            **dict.fromkeys(model.dates, "is a date; to estimate a time, name a parameter in days"),
            **dict.fromkeys(model.inputs, "is an input"),
            **dict.fromkeys(model.contacts, "is a setting; contact_factor multiplies it"),
        }
        why = {stem(key): reason for key, reason in why.items()}
        yield f"priors.{name}: {name} {why.get(name, 'is in no expression')}"
    for name in model.dates.keys() & {*Settings.model_fields, *ReadOptions.model_fields} - {
        "lockdown"
    }:
        yield f"dates.{name}: --set {name} has a meaning of its own; choose another name"
    for name in model.drift:
        if priors[name].fixed:
            yield (
                f"drift.{name}: a fixed value does not say between which limits {name} may drift. "
                "Give it a prior, as narrow as you like"
            )
    yield from _never_seen(model)
    if model.restarts and "dispersion" not in priors:
        yield "priors.dispersion is missing, which [reports] needs"
    yield from impossible_priors(model, priors)


def _never_seen(model: Equations) -> Iterator[str]:
    """Observations that no parameters could fit, as nobody ever reaches what they count."""
    live = _live(model)
    if model.observe and live == {*model.rests}:
        yield (
            f"initial: everyone starts in {stem(model.rests[0])}, and so nothing ever happens. "
            "Give [initial] its first cases"
        )
    for name, seen in model.observe.items():
        if name in model.written.observe and live.isdisjoint(seen.terms):
            yield (
                f"observe.{name}.{seen.kind}: it is always 0, as nobody ever reaches "
                f"{' or '.join(model.written.observe[name].terms)}. Check the flows, and give "
                "[initial] its first cases"
            )


def _live(model: Equations) -> set[str]:
    """The compartments that can ever hold anyone, and the flows that can ever run."""
    live = {*model.rests}
    live.update(name for name in model.initial if model.formulas[f"initial.{name}"] != 0)
    known = 0
    while known < (known := len(live)):
        for name, flow in model.flows.items():
            terms = model.linear_rates[name]
            pressed = terms is None or not terms.keys().isdisjoint(["", *live])
            if pressed and flow.source in (None, *live):
                live.update(filter(None, (name, flow.to)))
    return live


def impossible_priors(model: Equations, priors: Mapping[str, Prior]) -> Iterator[str]:
    """Where a prior leaves its parameter's range, or lets a rate or a count be negative."""
    supports = {name: prior.support for name, prior in priors.items()}
    for name, (low, high) in supports.items():
        domain = model.domain(name)
        least = domain.lower if name in model.all_parameters else 0.0
        if low < least or high > domain.upper:
            yield (
                f"priors.{name}: it allows impossible values; {name} must stay within "
                f"{least:g} to {domain.upper:g}"
            )
        if name == "dispersion" and high == 0:
            yield "priors.dispersion: it must be above 0"
    for key, names, fault in impossible(model, supports):
        if not names:
            yield f"{key}: it {fault}"
        yield (
            f"{key}: it {fault} under the priors of {', '.join(names)}, which allow "
            "impossible values. Give a prior lower or upper limits"
        )


def check_known(
    model: Equations, priors: Mapping[str, Prior], known: Mapping[str, Sequence[float]]
) -> None:
    """Refuse a region's dates and inputs if they let an expression go wrong under the priors."""
    supports = {name: prior.support for name, prior in priors.items()}
    for key, names, fault in impossible(model, supports, known) if known else ():
        given = ", ".join(name for name in names_in([model.formulas[key]]) if name in known)
        under = f", under the priors of {', '.join(names)}" * bool(names)
        raise InputError(f"{model.name}: {key} {fault} with these values of {given}{under}.")


def impossible(
    model: Equations,
    ranges: Mapping[str, tuple[float, float]],
    known: Mapping[str, Sequence[float]] | None = None,
) -> Iterator[tuple[str, list[str], str]]:
    """For parameters in `ranges`, each expression that can go wrong: its key, parameters and fault.

    Interval arithmetic takes each use of a name as free of its other uses, and so finds
    `b + (a - b) * exp(-t)` possibly negative. A fault counts only if some point shows it too.
    An expression with a date or an input is passed over until those are `known`, by day.
    """
    known = known or {}
    values = ranges_of(model, ranges) | {name: Range(min(x), max(x)) for name, x in known.items()}
    for key, formula in model.formulas.items():
        if uses(formula, {*model.dates, *model.inputs} - known.keys()):
            continue
        value = Range.of(evaluate([formula], values)[0])
        names = _parameters(model, formula)
        if key.startswith("derived."):
            if value.lower == math.inf:
                yield key, names, "divides by a value that must be above 0"
        elif not 0 <= value.lower < math.inf and (fault := _shown(model, formula, values, known)):
            yield key, names, fault
        elif key.startswith(("observe.", "drift.")) and value.upper == 0:
            yield key, names, "is 0, and must be above 0"
        elif key.endswith(".share") and value.lower > 1 and not model.observe[key[8:-6]].log_sd:
            yield key, [], "is above 1; a share of 60% is written 0.6"
        elif _singular_at_start(formula, values):
            yield key, [], "has no finite value at t = 0, where the model starts"


def _shown(
    model: Equations,
    formula: Formula,
    values: Mapping[str, Range],
    known: Mapping[str, Sequence[float]],
) -> str:
    """What goes wrong at any of many points, near each name's ends and at every scale between."""
    rng, points = np.random.default_rng(0), {}
    communities = {
        names: size
        for names, size in model.communities.items()
        if uses(formula, names) or len(model.rests) == 1
    }
    for name in dict.fromkeys(["t", *chain(*communities), *names_in([formula])]):
        low, high = float(values[name].lower), float(values[name].upper)
        # Half of the distances from an end are ordinary ones, and the rest tiny or huge.
        far = 10 ** (rng.uniform(-1, 1, _POINTS) * rng.choice([2, 6], _POINTS))
        if math.isfinite(high - low):
            points[name] = low + (high - low) * far / (1 + far)
        else:
            ways = [low + far, high - far] if low > -math.inf or high < math.inf else [far, -far]
            points[name] = rng.choice(np.ravel(ways)[np.isfinite(ways).ravel()], _POINTS)
    days = max([400, *map(len, known.values())])
    points["t"] = np.where(rng.random(_POINTS) < 0.3, rng.uniform(0, days, _POINTS), points["t"])
    points |= {n: np.take(x, points["t"].astype(int), mode="clip") for n, x in known.items()}
    for names, size in communities.items() if model.closed else ():
        share = evaluate([size], {"N": _ANY_POPULATION})[0] / sum(points[name] for name in names)
        points |= {name: share * points[name] for name in names}
    [found], [rough] = (
        evaluate([formula], {name: x.astype(kind) for name, x in points.items()})
        for kind in (float, np.float32)
    )
    if np.isnan(Range.of(evaluate([formula], values)[0]).lower) and np.isnan(found).any():
        return "can be undefined"
    # What rounding alone made negative would differ in single precision.
    if np.any((found < 0) & np.isfinite(found) & np.isclose(rough, found, rtol=0.1, atol=0)):
        return "can be negative"
    return "" if np.isfinite(found).any() else "can be undefined"


def _singular_at_start(formula: Formula, values: Mapping[str, Range]) -> bool:
    """As `nu / t` is. Every other name takes the value in its range that is nearest to 1."""
    if not uses(formula, ["t"]):
        return False
    point = {n: np.clip(1.0, values[n].lower, values[n].upper) for n in names_in([formula])}
    with np.errstate(all="ignore"):
        start, later = (evaluate([formula], point | {"t": np.float64(t)})[0] for t in (0, 1))
    return bool(np.isfinite(later) and not np.isfinite(start))


def ranges_of(model: Equations, ranges: Mapping[str, tuple[float, float]]) -> dict[str, Range]:
    """The range of every name that an expression can use, with the parameters in `ranges`."""
    values = {}
    for name in model.all_parameters:
        domain = model.domain(name)
        values[name] = Range(*ranges.get(name, (max(domain.lower, 0), domain.upper)))
    for names, size in model.communities.items():
        values |= dict.fromkeys(names, Range(0, *evaluate([size], {"N": _ANY_POPULATION})))
    values |= dict.fromkeys(("t", *model.settings), Range(*_NOT_NEGATIVE))
    values |= dict.fromkeys((*model.dates, *model.inputs), Range(-math.inf, math.inf))
    values["N"] = Range.of(_ANY_POPULATION)
    for name, phases in model.schedule.items():
        levels = [values.get(parameter, Range(*_NOT_NEGATIVE)) for parameter in phases.values()]
        values[name] = Range(min(x.lower for x in levels), max(x.upper for x in levels))
    return values


def _parameters(model: Equations, formula: Formula) -> list[str]:
    names = [p for n in names_in([formula]) for p in model.schedule.get(n, {"": n}).values()]
    return [name for name in dict.fromkeys(names) if name in model.all_parameters]
