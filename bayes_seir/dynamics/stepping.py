"""A declared model's trajectory by Runge–Kutta steps, and the exact adjoint of those steps.

    yⱼ = x + h Σᵢ aⱼᵢ kᵢ        kⱼ = F(t + cⱼh, yⱼ)        x' = x + h Σⱼ bⱼ kⱼ

Discrete time is Euler's method with one step a day. Continuous time is Dormand and Prince's method
of order 5, whose error constant is so small that it needs about half the evaluations of the
classical order-4 method. The scheme's breaks cut a day into pieces, and each piece has as many
steps as a whole day. So do further cuts that close in on the moment at which a source runs out.
These functions write the code of those loops into a `Function`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from operator import mul
from typing import Any

from bayes_seir.dynamics.arithmetic import Dual, apply
from bayes_seir.dynamics.expressions import Formula, evaluate
from bayes_seir.dynamics.native import Function, Memory
from bayes_seir.dynamics.scheme import Scheme
from bayes_seir.limits import MAX_COMPARTMENTS

# The rows of a, then b.
_EULER = ((), (1.0,))
_DORMAND_PRINCE = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_NODES = (0.0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0)
_TIMING = ("start", "h")

_GRID, _CUTS = 128, 8
"""Cuts near an emptying source lie on a grid of so many points a day, and are so many at most.

On a grid they do not move with the parameters, so the adjoint stays exact.
"""


def tape_width(scheme: Scheme) -> int:
    """How many numbers the adjoint may need for each of a day's steps, in all of its pieces."""
    return _step_width(scheme) * _most_pieces(scheme)


def _most_pieces(scheme: Scheme) -> int:
    return 1 + len(scheme.breaks) + _CUTS * scheme.settles


def _step_width(scheme: Scheme) -> int:
    """The inputs of each stage and of any settling; then what `Course._pieces` records."""
    stages = len(_DORMAND_PRINCE if scheme.equations.continuous else _EULER) - 1
    return (stages + scheme.settles) * len(scheme.read + scheme.turning) + _record_width(scheme)


def _record_width(scheme: Scheme) -> int:
    return 3 + 2 * len(scheme.breaks) if _most_pieces(scheme) > 1 else 0


@dataclass(frozen=True)
class _Piece:
    """The `index`-th part of a `day`, from the time `start`, in steps of `h`.

    `sides` has what tells the formulas which side of each break it is on.
    """

    day: Any
    index: Any
    start: Any
    h: Any
    sides: dict[str, Any]

    def time(self, step: Any, stage: int) -> Any:
        return self.start + (step + _NODES[stage]) * self.h

    def moved(self, x: list[Any], weights: Any, slopes: list[list[Any]]) -> list[Any]:
        for weight, slope in zip(weights, slopes, strict=True):
            scaled = weight * self.h
            x = [value + scaled * change for value, change in zip(x, slope, strict=True)]
        return x


@dataclass(frozen=True)
class Course:
    """One trajectory's inputs, as registers and memory.

    Attributes:
        row: A day's parameters and `known_by_day`, and `CONSTANTS`, by name.
        rows: From this day on, no wave's frequency or offset changes.
    """

    code: Function
    scheme: Scheme
    days: Any
    first_day: Any
    steps_a_day: Any
    rows: Any
    row: Callable[[Any], dict[str, Any]]

    def forward(self, initial: list[Any], states: Memory, tape: Memory | None = None) -> None:
        """Write the daily `states`, (days + 1, columns), and each stage's inputs to the `tape`."""
        code, scheme, width = self.code, self.scheme, len(self.scheme.columns)
        *stages, last = self._tableau
        state = code.local(initial, states.dual)
        # Each wave's sine and cosine now, and those of the angle that it turns by to each node.
        angles = code.local([0.0] * len(scheme.turning), states.dual)
        turns = [code.local([0.0] * len(scheme.turning), states.dual) for _ in _NODES]
        states.write(initial)
        with code.loop(0, self.days) as day:
            inputs, known = self._coefficients(day)
            with self._pieces(day, inputs | known, state, tape) as piece:
                with nullcontext() if _most_pieces(scheme) > 1 else code.when_below(day, self.rows):
                    for k, (frequency, offset) in enumerate(scheme.waves):
                        now = known[frequency] * piece.start + known[offset]
                        angles.at(2 * k).write(_sine_and_cosine(now))
                        for node, turn in zip(_NODES, turns, strict=True):
                            angle = known[frequency] * piece.h * node
                            turn.at(2 * k).write(_sine_and_cosine(angle))
                with code.loop(0, self._steps) as step:
                    if width > MAX_COMPARTMENTS:
                        code.opaque()
                    x = state.read(width)
                    slopes: list[list[Any]] = []
                    for j, row in enumerate(stages):
                        stage = dict(zip(scheme.columns, piece.moved(x, row, slopes), strict=True))
                        stage |= zip(scheme.turning, self._turned(angles, turns, j), strict=True)
                        if tape is not None:
                            self._place(tape, piece, step, j).write([stage[n] for n in self._taped])
                        stage["t"] = piece.time(step, j)
                        slopes.append(evaluate(scheme.changes, known | piece.sides | stage))
                    # The last stage's time is the step's end.
                    stage |= zip(scheme.columns, piece.moved(x, last, slopes), strict=True)
                    if tape is not None and scheme.settles:
                        place = self._place(tape, piece, step, len(stages))
                        place.write([stage[name] for name in self._taped])
                    state.write(evaluate(scheme.settled, known | piece.sides | stage))
                    angles.write(self._turned(angles, turns, len(_NODES) - 1))
            states.at((day + 1) * width).write(state.read(width))

    @contextmanager
    def _pieces(
        self, day: Any, known: dict[str, Any], state: Memory, tape: Memory | None
    ) -> Iterator[_Piece]:
        """A loop over a day's pieces, each of which ends at the next break or with the day.

        A break at the day's very start ends a piece of no length, through which its derivative
        passes. The tape gets the day's count of pieces, the start, h, the breaks that are
        passed, and the one that is the end.
        """
        code, whole = self.code, self._whole(day)
        if _most_pieces(self.scheme) == 1:
            yield whole
            return
        dawn, dusk = whole.start, whole.start + 1.0
        times = [apply("min", apply("max", known[n], dawn - 1.0), dusk) for n in self.scheme.breaks]
        passed = code.local([_below(time, dawn) for time in times])
        start, going = code.local([dawn], state.dual), code.local([1.0])
        with code.loop(0, _most_pieces(self.scheme), going=going) as index:
            end, ends_at = dawn + self._cut(known, state, dawn, start[0], index), list[Any]()
            for k, time in enumerate(times):
                sooner = (1.0 - passed[k]) * _below(time, end)
                end = sooner * time + (1.0 - sooner) * end
                ends_at = [*(x * (1.0 - sooner) for x in ends_at), sooner]
            flags = passed.read(len(times))
            piece = self._piece(day, index, start[0], (end - start[0]) * whole.h, flags)
            if tape is not None:
                self._record(tape, piece).at(1).write([piece.start, piece.h, *flags, *ends_at])
                self._record(tape, whole)[0] = index + 1
            yield piece
            start[0], going[0] = end, _below(end, dusk)
            passed.add(ends_at)

    def _cut(self, known: dict[str, Any], state: Memory, dawn: Any, now: Any, index: Any) -> Any:
        """The share of the day at which a piece must end: most of the way to an empty source."""
        scheme, soonest = self.scheme, 1.0
        if not scheme.settles:
            return soonest
        values = known | state.row(0, scheme.columns) | {"t": now}
        values = {name: _value(x) for name, x in values.items()}
        gone = values["t"] - dawn
        for source, drain in zip(
            scheme.drains, evaluate(scheme.drains.values(), values), strict=True
        ):
            left = values[source] / apply("max", drain, 1e-100) + 2.0 * (
                1.0 - _below(0.0, values[source])
            )
            soonest = apply("min", soonest, gone + 0.9 * left)
        point = apply("max", self.code.whole(soonest * _GRID), self.code.whole(gone * _GRID) + 1)
        return apply("max", apply("min", point * (1 / _GRID), 1.0), 1.0 - _below(index, _CUTS))

    def backward(
        self, tape: Memory, weights: Memory, add: Callable[[Any, list[Any]], None]
    ) -> list[Any]:
        """The gradient of Σ `weights` · states in the first state.

        `add(day, slopes)` is given the gradient in each day's parameters.
        """
        code, scheme, width = self.code, self.scheme, len(self.scheme.columns)
        adjoint = code.local(weights.at(self.days * width).read(width))
        names = [*scheme.coefficients, *_TIMING]
        with code.loop(0, self.days, backward=True) as day:
            inputs, known = self._coefficients(day)
            sums = code.local([0.0] * len(names))
            with (
                self._pieces_back(day, tape, sums) as piece,
                code.loop(0, self._steps, backward=True) as step,
            ):
                if width > MAX_COMPARTMENTS:
                    code.opaque()
                totals = sums.row(0, names)
                w = self._step_back(adjoint.read(width), totals, known, tape, piece, step)
                adjoint.write(w)
                sums.write(list(totals.values()))
            inputs |= {f"adjoint {name}": total for name, total in sums.row(0, names).items()}
            add(day, evaluate(scheme.pulled_to_parameters, inputs))
            for k in range(width):
                adjoint[k] += weights[day * width + k]
        return adjoint.read(width)

    @contextmanager
    def _pieces_back(self, day: Any, tape: Memory, sums: Memory) -> Iterator[_Piece]:
        """`_pieces` in reverse. The adjoints of `_TIMING`, which end `sums`, pass to the breaks."""
        code, scheme, whole = self.code, self.scheme, self._whole(day)
        if _most_pieces(scheme) == 1:
            yield whole
            return
        timing, d_next_start = sums.at(len(scheme.coefficients)), code.local([0.0])
        with code.loop(0, code.whole(self._record(tape, whole)[0]), backward=True) as index:
            record = self._record(tape, replace(whole, index=index))
            _, start, h, *flags = record.read(_record_width(scheme))
            passed, ends_at = flags[: len(scheme.breaks)], flags[len(scheme.breaks) :]
            timing.write([0.0, 0.0])
            yield self._piece(day, index, start, h, passed)
            d_start, d_h = timing.read(2)
            for name, is_end in zip(scheme.breaks, ends_at, strict=True):
                d_end = d_next_start[0] + d_h * whole.h
                sums[list(scheme.coefficients).index(name)] += is_end * d_end
            d_next_start[0] = d_start - d_h * whole.h

    def _step_back(
        self,
        w: list[Any],
        totals: dict[str, Any],
        known: dict[str, Any],
        tape: Memory,
        piece: _Piece,
        step: Any,
    ) -> list[Any]:
        """The adjoint of the state before a step, from `w` after it. It adds to `totals`."""
        scheme, tableau = self.scheme, self._tableau

        def pulled(formulas: dict[str, Formula], adjoints: list[Any], j: int) -> Any:
            """The adjoint of the j-th inputs on the tape, and those inputs."""
            values = known | piece.sides | self._place(tape, piece, step, j).row(0, self._taped)
            node = min(j, len(_NODES) - 1)
            values["t"] = piece.time(step, node)
            values |= {f"adjoint {n}": x for n, x in zip(scheme.columns, adjoints, strict=True)}
            d = dict(zip(formulas, evaluate(formulas.values(), values), strict=True))
            for name in scheme.coefficients:
                totals[name] += d[name]
            for k, (frequency, offset) in enumerate(scheme.waves):
                angle = d[f"sin {k}"] * values[f"cos {k}"] - d[f"cos {k}"] * values[f"sin {k}"]
                totals[frequency] += angle * values["t"]
                totals[offset] += angle
                d["t"] += angle * known[frequency]
            if scheme.breaks_move:
                totals["start"] += d["t"]
                totals["h"] += d["t"] * (step + _NODES[node])
            return [d[name] for name in scheme.columns], values

        # The adjoint of the step's result, then of each stage from the last back.
        later = [pulled(scheme.settled_back, w, len(tableau) - 1)[0] if scheme.settles else w]
        for j in reversed(range(len(tableau) - 1)):
            sums = [0.0] * len(w), [row[j] for row in reversed(tableau[j + 1 :])], later
            adjoint, values = pulled(scheme.pulled_back, piece.moved(*sums), j)
            if scheme.breaks_move:
                per_h = replace(piece, h=1.0).moved(*sums)
                totals["h"] += sum(map(mul, per_h, evaluate(scheme.changes, values)))
            later.append(adjoint)
        return [sum(parts) for parts in zip(*later, strict=True)]

    @property
    def _tableau(self) -> tuple[tuple[float, ...], ...]:
        return _DORMAND_PRINCE if self.scheme.equations.continuous else _EULER

    @property
    def _steps(self) -> Any:
        return self.steps_a_day if self.scheme.equations.continuous else 1

    @property
    def _taped(self) -> list[str]:
        return self.scheme.read + self.scheme.turning

    def _whole(self, day: Any) -> _Piece:
        return _Piece(day, 0, self.first_day + day + 0.0, 1.0 / self._steps, {})

    def _piece(self, day: Any, index: Any, start: Any, h: Any, passed: list[Any]) -> _Piece:
        sides = {f"passed {k}": flag for k, flag in enumerate(passed)}
        return _Piece(day, index, start, h, sides | {"middle": start + h * (0.5 * self._steps)})

    def _place(self, tape: Memory, piece: _Piece, step: Any, stage: int) -> Memory:
        """Most days have one piece, so all first pieces lie together."""
        steps = (piece.index * self.days + piece.day) * self._steps + step
        return tape.at(steps * _step_width(self.scheme) + stage * len(self._taped))

    def _record(self, tape: Memory, piece: _Piece) -> Memory:
        return self._place(tape, piece, 0, len(self._tableau) - 1 + self.scheme.settles)

    def _coefficients(self, day: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The day's `row`, and the coefficients that it gives."""
        inputs, scheme = self.row(day), self.scheme
        values = evaluate(scheme.coefficients.values(), inputs)
        return inputs, dict(zip(scheme.coefficients, values, strict=True))

    def _turned(self, angles: Memory, turns: list[Memory], node: int) -> list[Any]:
        turned = []
        for k in range(len(self.scheme.waves)):
            sin, cos = angles.at(2 * k).read(2)
            by_sin, by_cos = turns[node].at(2 * k).read(2) if node else (0.0, 1.0)
            turned += [sin * by_cos + cos * by_sin, cos * by_cos - sin * by_sin]
        return turned


def _below(a: Any, b: Any) -> Any:
    """1 if a < b, else 0, with no derivative."""
    return apply("<", _value(a), _value(b))


def _value(x: Any) -> Any:
    return x.value if isinstance(x, Dual) else x


def _sine_and_cosine(angle: Any) -> list[Any]:
    return [apply("sin", angle), apply("cos", angle)]
