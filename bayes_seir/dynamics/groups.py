"""A model with `[groups]`, written out for each of them.

The layers below see an ordinary model, whose names have their group in brackets: `I[0-19]`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bayes_seir import limits
from bayes_seir.dynamics.arithmetic import apply
from bayes_seir.dynamics.equations import Equations, Groups, of_group, stem
from bayes_seir.dynamics.expressions import MIXING, Formula, Node
from bayes_seir.dynamics.observables import Observable
from bayes_seir.errors import InputError


class Grouped(Equations):
    """`varying` has the parameters that differ by group, and `bands` each series' groups."""

    groups: Groups
    original: Equations
    varying: tuple[str, ...]
    bands: dict[str, tuple[str, ...]]
    expansions: dict[str, Any]

    @property
    def written(self) -> Equations:
        return self.original

    @cached_property
    def identity(self) -> str:
        return f"{self.original.identity} {self.varying}"

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        return self.expansions

    @cached_property
    def communities(self) -> dict[tuple[str, ...], Formula]:
        names = self.original.compartments
        return {
            tuple(of_group(name, group) for name in names): _size(self.groups, [group])
            for group in self.groups.names
        }

    @cached_property
    def sums(self) -> dict[str, tuple[str, ...]]:
        return {n: self.entries(n) for n in (*self.original.compartments, *self.original.flows)}

    def entries(self, name: str) -> tuple[str, ...]:
        if of_group(name, self.groups.names[0]) not in self._names:
            return (name,)
        return tuple(of_group(name, group) for group in self.groups.names)

    @cached_property
    def observables(self) -> dict[str, Observable]:
        found: dict[str, Observable] = {}
        for series, groups in self.bands.items():
            seen, name = self.observe[series], stem(series)
            found[series] = seen.lowered(series, self.formulas, _size(self.groups, groups), name)
            members = [of_group(name, group) for group in groups]
            keys = [key for key in seen.texts if key in ("share", "delay.mean")]
            if any(len({self.formulas[f"observe.{m}.{key}"] for m in members}) > 1 for key in keys):
                # A sample's share of positives is the groups' mean, and a count is their sum.
                sizes = np.array([self.groups.size([group]) for group in groups])
                weights = sizes / sizes.sum() if seen.of else np.ones(len(groups))
                parts = dict(zip(members, weights.tolist(), strict=True))
                found[series] = replace(
                    found[series], weights={}, share=1.0, delay=None, parts=parts
                )
        return found

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        alike = (
            f'The flow {name} is "{flow.text}" people a day in each group, not in all together. '
            "If that is not meant, multiply it by N / total(N), or by a parameter by group."
            for name, flow in self.original.flows.items()
            if not flow.per_person and len(self.groups.names) > 1
            if not {"N", *self.varying, *self.original.compartments}.intersection(
                getattr(self.original.rates[name], "names", ())
            )
        )
        return *self.original.warnings, *alike

    @cached_property
    def _names(self) -> set[str]:
        varying = (of_group(name, self.groups.names[0]) for name in self.varying)
        return {*self.compartments, *self.flows, *self.derived, *varying}


def expanded(model: Equations, by_group: Collection[str] = ()) -> Equations:
    """`model` for each of its groups, if it has any, with `by_group` differing by group."""
    if model.groups is None:
        return model
    written = model.written
    inputs = [name for name, given in written.inputs.items() if given.by_group or name in by_group]
    return _expanded(written, (*(n for n in written.all_parameters if n in by_group), *inputs))


@lru_cache(maxsize=32)
def _expanded(model: Equations, varying: tuple[str, ...]) -> Grouped:
    assert model.groups is not None
    groups, formulas = model.groups.names, dict[str, Formula]()
    _check_size(model, varying)
    within = _Within(model.groups, {*model.compartments, *varying})

    def each(entries: Mapping[str, Any], only: Collection[str] | None = None) -> dict[str, Any]:
        return {
            of_group(name, group) if only is None or name in only else name: entry
            for name, entry in entries.items()
            for group in groups
        }

    def key_of(key: str) -> tuple[Formula, ...]:
        return tuple(within(model.formulas[key], group) for group in groups)

    flows, initial, observe, bands = {}, {}, {}, {}
    for name, flow in model.flows.items():
        for group, rate in zip(groups, key_of(f"flows.{name}.{flow.key}"), strict=True):
            ends = {"source": flow.source, "to": flow.to}
            ends = {key: end and of_group(end, group) for key, end in ends.items()}
            flows[of_group(name, group)] = flow.model_copy(update=ends)
            formulas[f"flows.{of_group(name, group)}.{flow.key}"] = rate
    for name in model.initial:
        for group, text in model.first_texts(name).items():
            initial[own := of_group(name, group)] = text
            formula = model.formulas.get(f"initial.{own}", model.formulas.get(f"initial.{name}"))
            formulas[f"initial.{own}"] = within(formula, group)
    for name, seen in model.observe.items():
        parts = {
            key: dict(zip(groups, key_of(f"observe.{name}.{key}"), strict=True))
            for key in seen.texts
        }
        labels = {group: (group,) for group in groups} | seen.groups | {"": groups}
        for label, members in labels.items():
            series = of_group(name, label)
            terms = " + ".join(of_group(term, group) for term in seen.terms for group in members)
            update: dict[str, Any] = {
                seen.kind: terms,
                "of": seen.of and of_group(seen.of, label),
                "groups": {},
            }
            update["or_columns"] = tuple(of_group(column, label) for column in seen.or_columns)
            observe[series], bands[series] = seen.model_copy(update=update), members
            for key, by_group in parts.items():
                formulas[f"observe.{series}.{key}"] = _mean([by_group[group] for group in members])
    for name in model.drift:
        sds = key_of(f"drift.{name}.sd")
        if name not in varying and len(set(sds)) > 1:
            raise ValueError(f"drift.{name}.sd: all groups share {name}, so they must share its sd")
        for group, sd in zip(groups, sds, strict=True):
            formulas[f"drift.{of_group(name, group * (name in varying))}.sd"] = sd
    differing = [name for name in model.derived if len(set(key_of(f"derived.{name}"))) > 1]
    for name in model.derived:
        for group, formula in zip(groups, key_of(f"derived.{name}"), strict=True):
            formulas[f"derived.{of_group(name, group * (name in differing))}"] = formula

    fields: Any = {key: getattr(model, key) for key in Equations.model_fields} | {
        "compartments": tuple(each(dict.fromkeys(model.compartments))),
        "infected": tuple(each(dict.fromkeys(model.infected))),
        "flows": flows,
        "initial": initial,
        "observe": observe,
        "derived": each(model.derived, differing),
        **{key: each(getattr(model, key), varying) for key in ("inputs", "drift", "domains")},
    }
    more: Any = {"original": model, "varying": varying, "bands": bands, "expansions": formulas}
    return Grouped.model_construct(**fields, **more)


class _Within:
    """A formula of the file, as it is in one group. Each part is built once, and so shared."""

    def __init__(self, groups: Groups, varying: set[str]) -> None:
        self.groups, self.varying = groups, varying
        self._known: dict[tuple[Formula, str], Formula] = {}

    def __call__(self, formula: Any, group: str) -> Formula:
        if not isinstance(formula, Node):
            return formula
        if (formula, group) not in self._known:
            self._known[formula, group] = self._built(formula, group)
        return self._known[formula, group]

    def _built(self, node: Node, group: str) -> Formula:
        groups, (head, _, matrix) = self.groups, node.head.partition(" ")
        if not node.arguments:
            if node.head == "N":
                return _size(groups, [group])
            return Node(of_group(node.head, group)) if node.head in self.varying else node
        if head not in MIXING:
            return apply(node.head, *(self(part, group) for part in node.arguments))
        inner, people = node.arguments
        if head == "total":
            return people if inner == people else _sum([self(inner, g) for g in groups.names])
        rows = [groups.contacts[matrix]] if matrix else list(groups.contacts.values())
        row = np.sum(rows, axis=0)[groups.names.index(group)].tolist()
        shares = [self(inner / people, other) for other in groups.names]
        return _sum([count * share for count, share in zip(row, shares, strict=True)])


def _size(groups: Groups, members: Sequence[str]) -> Formula:
    """Exactly the file's number where N is the file's total, and else in proportion to N."""
    if len(members) == len(groups.names):
        return Node("N")
    return groups.size(members) * (Node("N") / groups.size(groups.names))


def _sum(terms: Sequence[Formula]) -> Formula:
    """In pairs, which keeps it shallow, and lets a processor work on several terms at once."""
    half = len(terms) // 2
    return _sum(terms[:half]) + _sum(terms[half:]) if half else terms[0]


def _mean(terms: Sequence[Formula]) -> Formula:
    return terms[0] if len(set(terms)) == 1 else _sum(terms) / len(terms)


def _check_size(model: Equations, varying: tuple[str, ...]) -> None:
    assert model.groups is not None
    count = len(model.groups.names)
    for what, each, most in (
        ("compartments", len(model.compartments), limits.MAX_GROUPED_COMPARTMENTS),
        ("flows", len(model.flows), limits.MAX_GROUPED_FLOWS),
        ("observations", len(model.observe), limits.MAX_GROUPED_OBSERVATIONS),
        ("parameters and inputs by group", len(varying), limits.MAX_GROUPED_PARAMETERS),
    ):
        if count * each > most:
            raise ValueError(
                f"groups: {count} groups of {each} {what} make {count * each}, and {most} is the "
                "most. Merge some groups"
            )


def in_each(model: Equations, given: Mapping[str, Any]) -> dict[str, Any]:
    """With a value for `I` given to each group's, unless that has its own, as `I[0-19]`."""
    found = {entry: value for name, value in given.items() for entry in model.entries(name)}
    return found | {name: given[name] for name in found if name in given}


def by_entry(model: Equations, given: Mapping[str, Any]) -> dict[str, Any]:
    """`in_each` for numbers, any of which may also be a list or a dict by group."""
    found = dict(pair for name, value in given.items() for pair in _entries(model, name, value))
    return in_each(model, found | {name: x for name, x in given.items() if stem(name) != name})


def _entries(model: Equations, name: str, value: Any) -> Iterator[tuple[str, Any]]:
    entries, value = (
        model.entries(name),
        dict(value) if hasattr(value, "keys") and model.groups else value,
    )
    if model.groups is None or not (isinstance(value, Mapping) or np.ndim(value)):
        yield name, value
    elif entries == (name,):
        raise InputError(
            f"{name} is not by group in {model.name}, so it takes one value. To let a parameter "
            "differ, give its prior by_group = true."
        )
    elif isinstance(value, Mapping):
        yield from ((of_group(name, group), own) for group, own in value.items())
    elif len(value) == len(entries):
        yield from zip(entries, value, strict=True)
    else:
        raise InputError(f"{name} has {len(value)} values, for {len(entries)} groups.")


def with_sums(model: Equations, columns: Mapping[str, Any]) -> dict[str, Any]:
    """`columns`, followed by the sum over the groups of each compartment or flow among them."""
    whole = {name: parts for name, parts in model.sums.items() if parts[0] in columns}
    return {**columns, **{n: sum(columns[part] for part in parts) for n, parts in whole.items()}}
