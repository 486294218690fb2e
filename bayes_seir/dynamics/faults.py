"""What can be wrong with the names in a model file. Each fault is led by its key."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING

from bayes_seir import limits
from bayes_seir.dynamics.arithmetic import FUNCTIONS
from bayes_seir.dynamics.expressions import Node, names_in, uses
from bayes_seir.dynamics.schedule import PHASES
from bayes_seir.errors import did_you_mean

if TYPE_CHECKING:
    from bayes_seir.dynamics.equations import Equations

FEEDBACK = ("I", "D")
"""The compartments that a flow's feedback can read."""

_RESERVED = ("N", "t", "pi", "chain", "draw", "date", "day", *FUNCTIONS)
_VARIABLES = (
    *("states", "reports", "expected_reports", "numbers", "layout", "report_counts"),
    *("report", "series", "contact", "region"),
)
"""The names that the PyMC model and its trace have for variables and dimensions of their own."""

_NAME = r"[^\W\d_]\w{0,59}"


def faults(model: Equations) -> Iterator[str]:
    """Each check may assume that those before it found nothing."""
    for check in (_names, _flows, _data, _expressions, _parameters):
        yield from check(model)


def _unknown(
    key: str, names: Iterable[str | None], known: Collection[str], what: str
) -> Iterator[str]:
    for name in names:
        if name is not None and name not in known:
            hint = did_you_mean(name, known) or f" There are {', '.join(known) or 'none'}"
            yield f"{key}: {name!r} is not a {what}.{hint}"


def _names(model: Equations) -> Iterator[str]:
    if not re.fullmatch(r"[^\s./\\][^/\\]{0,199}", model.name) or not model.name.isprintable():
        yield f"name: {model.name[:60]!r} cannot name a folder; use letters, digits, spaces or -"
    taken = dict.fromkeys(_RESERVED, "has a meaning of its own")
    for key in ("compartments", "settings", "schedule", "derived"):
        for name in getattr(model, key):
            if not re.fullmatch(_NAME, name):
                yield f"{key}: {name[:60]!r} is not a name; use a letter, then letters, digits or _"
            if name in taken:
                yield f"{key}: the name {name} is taken: it {taken[name]}"
            taken[name] = f"is already in {key}"
    for name, phases in model.schedule.items():
        named = all(re.fullmatch(_NAME, p) and p not in taken for p in phases.values())
        if set(phases) != set(PHASES) or not named:
            yield f"schedule.{name}: it needs a parameter's name for each of {', '.join(PHASES)}"


def _flows(model: Equations) -> Iterator[str]:
    states = model.compartments
    for name, flow in model.flows.items():
        if not re.fullmatch(r"[\w-]+", name) or name in states:
            yield f"flows.{name}: a flow needs a name of its own, of letters, digits, _ or -"
        yield from _unknown(f"flows.{name}.from", [flow.source], states, "compartment")
        yield from _unknown(f"flows.{name}.to", [flow.to], states, "compartment")
        if flow.source == flow.to:
            yield f"flows.{name}: it needs a from or a to, and they must differ"
        if flow.feedback and not set(FEEDBACK) <= set(states):
            yield f"flows.{name}.feedback: it needs the compartments I and D"


def _data(model: Equations) -> Iterator[str]:
    states = model.compartments
    yield from _unknown("reports", model.reported, states[1:], "compartment after the first")
    if len(set(model.reported)) < len(model.reported):
        yield "reports: active, recovered and deaths each need a compartment of their own"
    if model.reports and (model.observe or model.days_before):
        yield "reports: it sets what is observed, from day 0 on; leave out observe and days_before"
    for name in model.initial:
        yield from _unknown(f"initial.{name}", [name], states, "compartment")
        if name in (states[0], *model.reported):
            source = "the first reports" if name in model.reported else "the rest of the population"
            yield f"initial.{name}: {name} starts from {source}; leave it out"
    for column, seen in model.observe.items():
        key, level = f"observe.{column}.{seen.kind}", seen.kind == "level"
        if not column.strip() or column in ("date", "region", "population"):
            yield f"observe.{column}: that cannot be a column of counts"
        if set(seen.terms) & set(model.flows if level else states):
            yield f"{key}: level names compartments, and flow and total name flows"
        known, what = (states, "compartment") if level else (model.flows, "flow")
        yield from _unknown(key, seen.terms, known, what)
        if twice := [name for name in seen.terms if seen.terms.count(name) > 1]:
            yield f"{key}: it names {twice[0]} twice"


def _expressions(model: Equations) -> Iterator[str]:
    # A fault in a derived quantity is also in all that uses it, so those come first.
    for key, formula in sorted(model.formulas.items(), key=lambda x: x[0][:8] != "derived."):
        barred = {*model.derived}
        if not key.startswith("flows."):
            allowed = model.reported if key.startswith("initial.") else ()
            barred |= {"t", *model.schedule, *model.compartments} - {*allowed}
        for name in sorted(barred.intersection(names_in([formula]))):
            why = "is not defined above it" if name in model.derived else "changes with time"
            yield f"{key}: it cannot use {name}, which {why}"
        if isinstance(formula, Node) and formula.depth > limits.MAX_EXPRESSION_DEPTH:
            yield f"{key}: it is more than {limits.MAX_EXPRESSION_DEPTH} operations deep"


def _parameters(model: Equations) -> Iterator[str]:
    reserved = (*_RESERVED, *_VARIABLES, *["initial_infectious"] * bool(model.reports))
    if taken := set(_VARIABLES) & model.derived.keys():
        yield f"derived.{min(taken)}: the PyMC model has a variable of that name"
    for k, name in enumerate(model.all_parameters):
        key = next((key for key, f in model.formulas.items() if uses(f, [name])), "schedule")
        if name in reserved or name.startswith("_") or name.endswith(("__", "_unit")):
            yield f"{key}: {name} cannot be a parameter's name"
        if k == limits.MAX_PARAMETERS:
            yield f"{key}: a model may have {limits.MAX_PARAMETERS} parameters at most"
    yield from _unknown("parameters", model.domains, model.all_parameters, "parameter")
    for name, domain in model.domains.items():
        named = names_in(domain.search_formulas)
        yield from _unknown(f"parameters.{name}.search", named, ("N", *model.settings), "setting")
