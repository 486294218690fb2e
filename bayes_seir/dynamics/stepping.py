"""A declared model's trajectory by Runge–Kutta steps, and the exact adjoint of those steps.

    yⱼ = x + h Σᵢ aⱼᵢ kᵢ        kⱼ = F(t + cⱼh, yⱼ)        x' = x + h Σⱼ bⱼ kⱼ

Discrete time is Euler's method with one step a day. Continuous time is Dormand and Prince's method
of order 5, whose error constant is so small that it needs about half the evaluations of the
classical order-4 method. These functions write the code of those loops into a `Function`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bayes_seir.dynamics.arithmetic import apply
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.native import Function, Memory
from bayes_seir.dynamics.scheme import Scheme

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


def tape_width(scheme: Scheme) -> int:
    """How many numbers the adjoint needs from each step."""
    stages = len(_DORMAND_PRINCE if scheme.equations.continuous else _EULER) - 1
    return stages * len(scheme.read + scheme.turning)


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
            known = self._coefficients(day)[1]
            with code.when_below(day, self.rows):
                for k, (frequency, offset) in enumerate(scheme.waves):
                    now = known[frequency] * (self.first_day + day) + known[offset]
                    angles.at(2 * k).write(_sine_and_cosine(now))
                    for node, turn in zip(_NODES, turns, strict=True):
                        turn.at(2 * k).write(_sine_and_cosine(known[frequency] * self._h * node))
            with code.loop(0, self._steps) as step:
                x = state.read(width)
                slopes: list[list[Any]] = []
                for j, row in enumerate(stages):
                    stage = dict(zip(scheme.columns, self._moved(x, row, slopes), strict=True))
                    stage |= zip(scheme.turning, self._turned(angles, turns, j), strict=True)
                    if tape is not None:
                        self._place(tape, day, step, j).write([stage[n] for n in self._taped])
                    time = self._time(day, step, j)
                    slopes.append(evaluate(scheme.changes, known | stage | {"t": time}))
                state.write(self._moved(x, last, slopes))
                angles.write(self._turned(angles, turns, len(_NODES) - 1))
            states.at((day + 1) * width).write(state.read(width))

    def backward(
        self, tape: Memory, weights: Memory, add: Callable[[Any, list[Any]], None]
    ) -> list[Any]:
        """The gradient of Σ `weights` · states in the first state.

        `add(day, slopes)` is given the gradient in each day's parameters.
        """
        code, scheme, width = self.code, self.scheme, len(self.scheme.columns)
        count = len(scheme.coefficients)
        adjoint = code.local(weights.at(self.days * width).read(width))
        with code.loop(0, self.days, backward=True) as day:
            inputs, known = self._coefficients(day)
            sums = code.local([0.0] * count)
            with code.loop(0, self._steps, backward=True) as step:
                totals = dict(zip(scheme.coefficients, sums.read(count), strict=True))
                adjoint.write(self._step_back(adjoint.read(width), totals, known, tape, day, step))
                sums.write(list(totals.values()))
            inputs |= {f"adjoint {name}": sums[k] for k, name in enumerate(scheme.coefficients)}
            add(day, evaluate(scheme.pulled_to_parameters, inputs))
            for k in range(width):
                adjoint[k] += weights[day * width + k]
        return adjoint.read(width)

    def _step_back(
        self,
        w: list[Any],
        totals: dict[str, Any],
        known: dict[str, Any],
        tape: Memory,
        day: Any,
        step: Any,
    ) -> list[Any]:
        """The adjoint of the state before a step, from `w` after it. It adds to `totals`."""
        scheme, tableau = self.scheme, self._tableau
        later = [w]  # The adjoint of the step's result, then of each stage from the last back.
        for j in reversed(range(len(tableau) - 1)):
            column = [row[j] for row in reversed(tableau[j + 1 :])]
            slope = self._moved([0.0] * len(w), column, later)
            taped = self._place(tape, day, step, j).read(len(self._taped))
            values = (
                known | dict(zip(self._taped, taped, strict=True)) | {"t": self._time(day, step, j)}
            )
            values |= {f"adjoint {name}": x for name, x in zip(scheme.columns, slope, strict=True)}
            pulled = evaluate(scheme.pulled_back.values(), values)
            d = dict(zip(scheme.pulled_back, pulled, strict=True))
            later.append([d.get(name, 0.0) for name in scheme.columns])
            for name in scheme.coefficients:
                totals[name] += d[name]
            for k, (frequency, offset) in enumerate(scheme.waves):
                angle = d[f"sin {k}"] * values[f"cos {k}"] - d[f"cos {k}"] * values[f"sin {k}"]
                totals[frequency] += angle * values["t"]
                totals[offset] += angle
        return [sum(parts) for parts in zip(*later, strict=True)]

    @property
    def _tableau(self) -> tuple[tuple[float, ...], ...]:
        return _DORMAND_PRINCE if self.scheme.equations.continuous else _EULER

    @property
    def _steps(self) -> Any:
        return self.steps_a_day if self.scheme.equations.continuous else 1

    @property
    def _h(self) -> Any:
        return 1.0 / self._steps

    @property
    def _taped(self) -> list[str]:
        return self.scheme.read + self.scheme.turning

    def _time(self, day: Any, step: Any, stage: int) -> Any:
        return (self.first_day + day + 0.0) + (step + _NODES[stage]) * self._h

    def _place(self, tape: Memory, day: Any, step: Any, stage: int) -> Memory:
        return tape.at(
            (day * self._steps + step) * tape_width(self.scheme) + stage * len(self._taped)
        )

    def _coefficients(self, day: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The day's `row`, and the coefficients that it gives."""
        inputs, scheme = self.row(day), self.scheme
        values = evaluate(scheme.coefficients.values(), inputs)
        return inputs, dict(zip(scheme.coefficients, values, strict=True))

    def _moved(self, x: list[Any], weights: Any, slopes: list[list[Any]]) -> list[Any]:
        for weight, slope in zip(weights, slopes, strict=True):
            scaled = weight * self._h
            x = [value + scaled * change for value, change in zip(x, slope, strict=True)]
        return x

    def _turned(self, angles: Memory, turns: list[Memory], node: int) -> list[Any]:
        turned = []
        for k in range(len(self.scheme.waves)):
            sin, cos = angles.at(2 * k).read(2)
            by_sin, by_cos = turns[node].at(2 * k).read(2) if node else (0.0, 1.0)
            turned += [sin * by_cos + cos * by_sin, cos * by_cos - sin * by_sin]
        return turned


def _sine_and_cosine(angle: Any) -> list[Any]:
    return [apply("sin", angle), apply("cos", angle)]
