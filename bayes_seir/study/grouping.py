"""Counts by group, from the columns and bands of a table to those of a model's `[groups]`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.dynamics.equations import Equations, of_group
from bayes_seir.dynamics.groups import Grouped, expanded
from bayes_seir.errors import InputError
from bayes_seir.series.bands import bands_of, is_unknown_group, same_label, tiling, written
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.series.names import is_everything
from bayes_seir.series.source import Vintages
from bayes_seir.series.text import listing

_STEADILY = 8
"""Reports. New counts do not go for so many without a fall in any group."""


def gathered(counts: Counts, equations: Equations) -> Counts:
    """Counts with each series that the model observes by group under its name, as `cases[0-19]`.

    Finer bands are added up. Coarser ones keep their label, which `suited` gives the model.
    """
    if equations.groups is None:
        return counts
    observe, notes = equations.written.observe, list[str]()
    sources, flows = dict[str, list[str]](), set[str]()
    for name, seen in observe.items():
        known = {group: (group,) for group in equations.groups.names} | seen.groups
        found = {c: labelled(counts, c, [*known]) for c in (name, *seen.or_columns)}
        chosen = next((c for c in found if found[c]), name)
        if len(observe) == 1 and not found[chosen]:
            found[name] = labelled(counts, "", [*known])
            notes += [f"The columns that are named after groups were read as {name}."] * bool(
                found[name]
            )
        for column in (chosen, *filter(None, [seen.of])):
            own = found[column] if column in found else labelled(counts, column, [*known])
            merged = _merged(counts, column, own, [*known], equations.groups.names, notes)
            if seen.distribution == "lognormal" and any(len(x) > 1 for x in merged.values()):
                raise InputError(
                    f"{counts.region}: {column} is not a count, so its bands cannot be added up to "
                    "the model's groups. Give it for those groups."
                )
            covered = sum(len(known.get(label) or _within(label, equations)) for label in merged)
            if (
                covered == len(equations.groups.names)
                and column not in counts.names
                and not seen.log_sd
            ):
                merged.setdefault("", [part for parts in merged.values() for part in parts])
            sources |= {of_group(column, label): parts for label, parts in merged.items()}
            flows |= {column} if seen.kind == "flow" else set()
    if all(parts == [name] for name, parts in sources.items()) and not notes:
        return counts
    new = [name for name, parts in sources.items() if _is_new(counts, name, parts, sources, flows)]
    totals = [n for n in sources if n.partition("[")[0] in flows & {*SERIES} and n not in new]
    if totals and not all(map(counts.is_total, sources[totals[0]])):
        notes.append(
            f"{listing(totals, 3)} never fall, so they were read as running totals. If they "
            "are new counts, give --set counts=daily."
        )
    hole_notes = {
        n: counts.hole_notes[p] for n, x in sources.items() for p in x if p in counts.hole_notes
    }
    old = counts.vintages
    return replace(
        counts,
        reports=_added(counts.reports, sources),
        earlier=None if counts.earlier is None else _added(counts.earlier, sources),
        incident=tuple(dict.fromkeys([*counts.incident, *new])),
        notes=tuple(dict.fromkeys([*counts.notes, *notes])),
        hole_notes={**counts.hole_notes, **hole_notes},
        vintages=old and Vintages(old, lambda day: gathered(old[day], equations)),
    )


def labelled(counts: Counts, column: str, groups: Sequence[str]) -> dict[str, str]:
    """By their labels, the series that hold `column` for a group, or for everyone.

    A long table gives `cases[0-19]`, and a wide one has `cases_0-19` or `0-19 cases`.
    """
    roles = [role for role, title in counts.titles.items() if title.casefold() == column.casefold()]
    for own in map(re.escape, [column, *roles] if column else ()):
        rows = (re.fullmatch(rf"{own}\[(.*)\]", name, re.I) for name in counts.names)
        if found := {match[1]: match[0] for match in rows if match}:
            return found
    own, found = re.escape(column), {}
    pattern = rf"{own} ?\((.+)\)|{own}[ _.:-]+(.+)|(.+?)[ _.:-]+{own}" if column else "(.+)"
    for name in counts.names:
        title = counts.titles.get(name, name)
        if match := re.fullmatch(pattern, title, re.I):
            found[match[match.lastindex or 0]] = name
    ages = bands_of([*found])
    ages = {} if len(ages) == 1 and next(iter(ages)).isdigit() else ages
    own_labels = {label for label in found if label in ages or same_label(label, groups)}
    others = {label for label in found if is_unknown_group(label) or is_everything(label)}
    return {
        x: found[x] for x in found if x in own_labels or (x in others and (own_labels or column))
    }


def _merged(
    counts: Counts,
    column: str,
    found: Mapping[str, str],
    known: Sequence[str],
    groups: Sequence[str],
    notes: list[str],
) -> dict[str, list[str]]:
    """For each group, or run of groups, the series that add up to it. The whole has no label."""
    merged, rest, unknown = dict[str, list[str]](), list[str](), list[str]()
    for label, series in found.items():
        if (group := same_label(label, known)) and group not in merged:
            merged[group] = [series]
        elif is_everything(label):
            merged |= {} if column in counts.names else {"": [series]}
        else:
            (unknown if is_unknown_group(label) else rest).append(label)
    if rest:
        ages = [label for label in found if label in rest or same_label(label, groups)]
        runs = _runs(f"{counts.region}: {column}", ages, groups)
        for label, parts in runs.items():
            if label or not (column in counts.names or "" in merged):
                merged[label] = [found[part] for part in parts]
            if len(parts) > 1 and label in merged:
                whole = f"{label} is" if label else "No band ends where a group does, so all is"
                notes.append(f"In {column}, {whole} the sum of {listing(parts, 20)}.")
    if unknown and set(merged) - {""}:
        parts = [series for label, own in merged.items() if label for series in own]
        lost, kept = (_people(counts, own) for own in ([found[x] for x in unknown], parts))
        notes += [
            f"In {column}, {lost:,.0f} reports of unknown group are left out, which is "
            f"{lost / (lost + kept or 1):.1%} of all."
        ] * bool(lost)
    elif unknown and len(merged.get("", ())) > 1:
        merged[""] += [found[label] for label in unknown]
    return merged


def _runs(subject: str, labels: Sequence[str], groups: Sequence[str]) -> dict[str, list[str]]:
    """The shortest runs of groups that are also runs of the data's bands, with those bands."""
    bands, own = bands_of(labels), bands_of(groups)
    if strange := [
        x
        for x in labels
        if not same_label(x, groups) and (x not in bands or len(own) < len(groups))
    ]:
        raise InputError(
            f"{subject} has counts for {listing(strange, 4)}, and the model's groups are "
            f"{listing(groups, 6)}. Leave those rows out with --where, or name them as sums of "
            "groups under the observation's `groups`."
        )
    # The oldest group stands for everyone above it too, unless the data end where it does.
    oldest, top = max(own, key=own.__getitem__), max(high for _, high in bands.values())
    own[oldest] = own[oldest][0], max(own[oldest][1], top)
    edges = sorted(
        {x for band in own.values() for x in band} & {x for band in bands.values() for x in band}
    )
    runs = {}
    for run in pairwise(edges):
        if (parts := tiling(run, bands)) and (members := tiling(run, own)):
            label = members[0] if len(members) == 1 else written(run)
            runs["" if len(members) == len(groups) > 1 else label] = parts
    if stray := [x for x in labels if not any(x in parts for parts in runs.values())]:
        raise InputError(
            f"{subject} has the bands {listing(stray, 8)}, which overlap or leave gaps, and so do "
            f"not add up to any of the groups {listing(groups, 8)}. Add the missing bands, or "
            "leave some out."
        )
    return runs


def _people(counts: Counts, series: Sequence[str]) -> float:
    values = [(counts.values(name).dropna(), counts.is_total(name)) for name in series]
    return float(sum(own.iloc[-1] if total else own.sum() for own, total in values))


def _is_new(
    counts: Counts, name: str, parts: list[str], sources: Mapping[str, list[str]], flows: set[str]
) -> bool:
    """Whether a role's series holds new counts. What any other holds is for the model to say."""
    role = name.partition("[")[0]
    if role not in SERIES or counts.is_total(parts[0]):
        return False
    kin = [p for other, own in sources.items() if other.partition("[")[0] == role for p in own]
    rises = [np.diff(counts.values(series).dropna()) for series in kin]
    steady = all((x >= 0).all() for x in rises) and any(
        len(x) >= _STEADILY and x.any() for x in rises
    )
    return parts[0] in counts.incident or (role in flows and not steady)


def _added(reports: pd.DataFrame, sources: Mapping[str, list[str]]) -> pd.DataFrame:
    """With each of `sources` in place of its parts. A sum that lacks any of them is a hole."""
    used = [part for parts in sources.values() for part in parts if part.endswith("]")]
    tables = [reports[~reports["series"].isin([*used, *sources])]]
    for name, parts in sources.items():
        days = reports[reports["series"].isin(parts)].groupby("last")
        whole = (days["value"].count() == len(parts)) & (days["first"].nunique() == 1)
        own = {"first": days["first"].min(), "value": days["value"].sum().where(whole)}
        table = pd.DataFrame(own | {"least": days["least"].sum()}).reset_index()
        tables.append(table.assign(series=pd.Series(name, table.index, dtype=object)))
    return pd.concat(tables, ignore_index=True)[reports.columns]


def _within(label: str, equations: Equations) -> tuple[str, ...]:
    """The groups that lie within a band of ages."""
    groups = bands_of(equations.groups.names if equations.groups else ())
    low, high = bands_of([label]).get(label, (0, 0))
    return tuple(group for group, (start, _) in groups.items() if low <= start < high)


def suited(equations: Equations, counts: Counts) -> Equations:
    """The model with a series for each coarser band that `gathered` has found in `counts`."""
    if not isinstance(equations, Grouped):
        return equations
    model = equations.written
    observe = dict(model.observe)
    for name, seen in model.observe.items():
        columns = "|".join(map(re.escape, (name, *seen.or_columns)))
        found = (re.fullmatch(rf"(?:{columns})\[(.*)\]", series) for series in counts.names)
        for label in (x[1] for x in found if x and of_group(name, x[1]) not in equations.observe):
            if len(members := _within(label, equations)) > 1:
                sums = observe[name].groups | {label: members}
                observe[name] = observe[name].model_copy(update={"groups": sums})
    if observe == model.observe:
        return equations
    fields: Any = {key: getattr(model, key) for key in model.model_fields_set}
    return expanded(Equations.model_construct(**fields | {"observe": observe}), equations.varying)
