"""A model's flows as the channels, terms and groups of `layout.IntervalModel`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.boxes.forms import Form, form_of
from bayes_seir.bounds.kernels.layout import CARRIER, CHANNEL, RATIONED, SOURCE, TARGET
from bayes_seir.dynamics.arithmetic import apply
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import Formula, Node, names_in, uses

_MAX_SHARED = 4


@dataclass(frozen=True)
class Group:
    """`formulas` are polynomials in atoms, and of degree 1 at most in each that is `shared`."""

    formulas: tuple[Formula, ...]
    shared: tuple[str, ...]


class Network:
    """The tables for a model in which only the names in `varying` have width.

    Attributes:
        flows: The flow that each channel belongs to.
        atoms: By name, each part of a coefficient that is not a sum or a product.
        linear_atoms: The atoms and parameters in which no coefficient has a degree above 1.
    """

    def __init__(self, form: Form, counted: tuple[str, ...], varying: frozenset[str]) -> None:
        equations = form.equations
        flows = equations.flows.values()
        pressed = {equations.flows[n].source for n, k in form.coefficients.items() if set(k) - {""}}
        others = {flow.to for flow in flows} | {*form.rationed.values()}
        hazards = {n: f"hazard of {n}" for n in equations.compartments if n in pressed - others}
        self.columns = (*equations.compartments, "", *counted, *hazards.values(), None)
        self.one = len(equations.compartments)
        self.atoms: dict[str, Formula] = {}
        self._polynomials: dict[Formula, Formula] = {}
        self.flows: list[str] = []
        channels: list[list[int]] = []
        terms: list[_Term] = []
        for name, flow in equations.flows.items():
            own = {column: k for column, k in form.coefficients[name].items() if k != 0}
            parts: list[tuple[int, dict[str, Formula]]] = []
            rationed = name in form.rationed
            if flow.source and not (flow.feedback or rationed) and "" in own:
                parts.append((-1, {flow.source: own.pop("")}))
            if own:
                carried = (flow.source or flow.feedback) and not rationed
                parts.append((self.columns.index(flow.source or "") if carried else -1, own))
            ends = flow.source, flow.to, name if name in counted else None
            for carrier, formulas in parts:
                for column, k in formulas.items():
                    terms.append((len(channels), self.columns.index(column), self._polynomial(k)))
                hazard = self.columns.index(
                    hazards.get(flow.source or "") if carrier >= 0 else None
                )
                row = *map(self.columns.index, ends), carrier, flow.feedback, hazard, rationed
                channels.append([*row])
                self.flows.append(name)
        self.channels = np.array(channels, dtype=np.int64).reshape(-1, 7)

        # A draw is in a box if its products with the scale are, so the scale has no corners.
        moving = [
            name
            for name in names_in(k for _, _, k in terms)
            if uses(atom := self.atoms.get(name, Node(name)), varying)
            and not uses(atom, [form.scale or ""])
        ]
        self.linear_atoms = [
            name
            for name in names_in(k for _, _, k in terms)
            if max(degree_and_uses(k, name)[0] for _, _, k in terms) == 1
        ]
        self.groups: list[Group] = []
        ordered: list[tuple[int, int]] = []
        rows, slot = [], 0
        for members in _linked(terms, moving):
            group = _group(tuple(k for _, _, k in members), moving)
            rows.append([len(ordered), len(ordered) + len(members), 2 ** len(group.shared), slot])
            slot += len(members) * 2 ** len(group.shared)
            ordered += [member[:2] for member in members]
            self.groups.append(group)
        self.terms = np.array(ordered, dtype=np.int64).reshape(-1, 2)
        self.group_table, self.slots = np.array(rows, dtype=np.int64).reshape(-1, 4), slot

        of_term = self.channels[self.terms[:, CHANNEL]]
        self.carried = of_term[:, CARRIER] >= 0
        self.born = of_term[:, SOURCE] == len(self.columns) - 1
        self.draining = ~self.carried & ~self.born & (of_term[:, RATIONED] == 0)

    def vector(self, weights: dict[str, float]) -> Floats:
        """Weights by compartment or counted flow, as a weight for each column."""
        return np.array([weights.get(name or "", 0.0) for name in self.columns])

    def _polynomial(self, formula: Formula) -> Formula:
        if not isinstance(formula, Node) or not formula.arguments:
            return formula
        if formula not in self._polynomials:
            first, last = formula.arguments[0], formula.arguments[-1]
            if formula.head in ("+", "-", "*"):
                result = apply(formula.head, self._polynomial(first), self._polynomial(last))
            elif formula.head == "/" and first != 1:
                result = self._polynomial(first) * self._polynomial(1.0 / last)
            else:
                result = Node(f"atom {len(self.atoms)}")
                self.atoms[result.head] = formula
            self._polynomials[formula] = result
        return self._polynomials[formula]


@lru_cache(maxsize=256)
def network_of(equations: Equations, counted: tuple[str, ...], varying: frozenset[str]) -> Network:
    return Network(form_of(equations), counted, varying)


def communities(channels: Ints, compartments: int, columns: int) -> Floats:
    """(…, columns): a row of 1s for each set of compartments between which people move."""
    links = np.zeros((columns, columns))
    links[channels[:, SOURCE], channels[:, TARGET]] = 1
    labels = connected_components(links[:compartments, :compartments])[1]
    return np.eye(labels.max() + 1)[labels].T @ np.eye(compartments, columns)


_Term = tuple[int, int, Formula]


def _linked(terms: list[_Term], moving: list[str]) -> list[list[_Term]]:
    """The terms, gathered where they have one column and an atom in common."""
    groups: list[list[_Term]] = []
    for term in terms:
        own = [name for name in moving if uses(term[2], [name])]
        near = [g for g in groups if g[0][1] == term[1] and any(uses(k, own) for _, _, k in g)]
        groups = [g for g in groups if g not in near] + [[x for g in near for x in g] + [term]]
    return groups


def _group(formulas: tuple[Formula, ...], moving: list[str]) -> Group:
    counts = {name: [degree_and_uses(k, name) for k in formulas] for name in moving}
    used = {n: sum(c[1] for c in found) for n, found in counts.items() if max(found)[0] == 1}
    shared = sorted((name for name in used if used[name] > 1), key=lambda name: -used[name])
    return Group(formulas, tuple(shared[:_MAX_SHARED]))


@cache
def degree_and_uses(polynomial: Formula, name: str) -> tuple[int, int]:
    """Its degree in `name`, and how often that occurs in it."""
    if not isinstance(polynomial, Node) or not polynomial.arguments:
        return (1, 1) if polynomial == Node(name) else (0, 0)
    (left, few), (right, more) = (degree_and_uses(x, name) for x in polynomial.arguments)
    return left + right if polynomial.head == "*" else max(left, right), few + more
