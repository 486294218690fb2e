"""A model file in words and equations, for checking against what was meant."""

from collections.abc import Iterable, Iterator, Sequence

from bayes_seir.dynamics import notation
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.notation import symbol, written
from bayes_seir.dynamics.observables import Observed
from bayes_seir.dynamics.schedule import PHASES
from bayes_seir.study.specs import ModelSpec

_REPORTED = ("α1 × the active cases", "α2 × the recovered", "α3 × the deaths")


def describe(spec: ModelSpec) -> str:
    model = spec.equations.written
    sections = {
        "Groups, each with all that follows": _groups(model),
        "Flows, in people a day": columns(
            (name, f"{flow.source or ' '} → {flow.to or ' '}", notation.amount(model, flow))
            for name, flow in model.flows.items()
        ),
        f"Equations, in {model.time} time": [*notation.equations(model), *_where(spec)],
        "Schedule, by the phase of a lockdown": _schedule(model),
        "First state": [] if spec.family == "curves" else list(_first_state(model)),
        "Observations": _observations(spec),
        "Derived": [f"{symbol(name)} = {written(text)}" for name, text in model.derived.items()],
        "Priors": columns((name, str(prior)) for name, prior in spec.priors.items()),
    }
    parts = [": ".join(filter(None, (spec.name, spec.description)))]
    parts += ["\n  ".join([title, *lines]) for title, lines in sections.items() if lines]
    return "\n\n".join(parts)


def columns(rows: Iterable[Sequence[str]]) -> list[str]:
    """Rows as lines, with their cells aligned."""
    table = list(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _groups(model: Equations) -> list[str]:
    if (groups := model.groups) is None:
        return []
    lines = columns((name, f"N = {groups.size([name]):,.0f}") for name in groups.names)
    for name, matrix in groups.contacts.items():
        which = f", {name}" * (len(groups.contacts) > 1)
        rows = zip(groups.names, ([f"{x:.3g}" for x in row] for row in matrix), strict=True)
        lines.append(f"Daily contacts of one person of each row{which}:")
        lines += columns([("", *groups.names), *((group, *row) for group, row in rows)])
    return lines


def _where(spec: ModelSpec) -> Iterator[str]:
    model = spec.equations.written
    if model.has_feedback:
        yield "h = 1 + η I, or 1 + η D. It is 1 unless the setting eta is above 0."
    for source, flows in model.rationed.items():
        yield f"Once {source} is empty, {' + '.join(flows)} can take only those who enter it."
    for name, day in model.dates.items():
        yield f"{symbol(name)} is the t at which {day} begins."
    for name, given in model.inputs.items():
        yield f"{symbol(name)} is the column {given.column or name} of {given.file or 'the data'}."
    for name in model.settings:
        yield f"{symbol(name)} is the setting {name}."
    for name, drift in model.drift.items():
        memory = f", plus {drift.memory:g} of the step before" * bool(drift.memory)
        step = f"a step every {drift.every} days, of sd {written(drift.sd)}"
        yield f"{symbol(name)} drifts: {step}{memory}."
    if spec.family == "curves":
        yield "The rates drift from day to day."


def _schedule(model: Equations) -> list[str]:
    rows = [(name, *map(phases.__getitem__, PHASES)) for name, phases in model.schedule.items()]
    return columns([("", *PHASES), *rows]) if rows else []


def _first_state(model: Equations) -> Iterator[str]:
    days = model.days_before
    if model.start:
        yield f"t = 0 is {model.start}."
    elif not model.restarts:
        before = f"{days} {'day' if days == 1 else 'days'} before " if days else ""
        yield f"t = 0 is {before}the first row."
    first, *rest = model.compartments
    given = {}
    for name, text in model.initial.items():
        each = model.first_texts(name).items() if isinstance(text, dict | list | tuple) else ()
        given[name] = ", ".join(f"{written(x)} in {group}" for group, x in each) or written(
            text or 0
        )
    given |= {n: f"{what} on day 0" for n, what in zip(model.reported, _REPORTED, strict=False)}
    yield f"{first} = the rest of N"
    yield from (f"{name} = {given.get(name, 0)}" for name in rest)


def _observations(spec: ModelSpec) -> list[str]:
    model = spec.equations.written
    if not model.restarts:
        lines = columns((name, _observation(seen)) for name, seen in model.observe.items())
        return lines or ["None, so it can be simulated but not fitted."]
    active, recovered, dead = model.reported
    totals = {
        "confirmed": f"{active}/α1 + {recovered}/α2 + {dead}/α3",
        "deaths": f"{dead}/α3",
        "recovered": f"{recovered}/α2",
    }
    lines = columns((name, f"the total {total}") for name, total in totals.items())
    weekday = ", with weekday effects" * bool(model.observables["confirmed"].weekday)
    return [*lines, f"Each report's rise is negative binomial{weekday}."]


def _observation(seen: Observed) -> str:
    terms = " + ".join(seen.terms)
    what = {
        "level": f"the people in {terms}",
        "flow": f"the flow {terms} since the report before",
        "total": f"the flow {terms} since t = 0",
    }[seen.kind]
    parts = [what if seen.share == 1 else f"a share {written(seen.share)} of {what}"]
    if seen.delay:
        parts.append(f"{written(seen.delay.mean)} days late (gamma, shape {seen.delay.shape:g})")
    noise = {"poisson": "Poisson", "binomial": f"binomial, out of {seen.of}, of that over N"}
    if seen.dispersion is not None:
        noise["negative-binomial"] = f"negative binomial of size {written(seen.dispersion)}"
    if seen.log_sd is not None:
        noise["lognormal"] = f"lognormal around that median, with log sd {written(seen.log_sd)}"
    parts += ["with weekday effects"] * seen.weekday + [noise[seen.distribution]]
    if seen.or_columns:
        parts.append(f"or from the column {' or '.join(seen.or_columns)}")
    return "; ".join(parts + ["optional"] * seen.optional)
