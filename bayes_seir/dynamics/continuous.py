"""The continuous SEIR by fixed-step Runge–Kutta, and the exact adjoint of those steps.

    dS/dt = −β(t)SI/N      dE/dt = β(t)SI/N − σE      dI/dt = σE − (γ+μ)I
    dR/dt = γI             dD/dt = μI                 β(t) = a (1 + b sin(ωt + φ))

`rates` is (a, b, ω, φ, σ, γ, μ) and `constants` is (days, N, first day, steps a day).

The method is Dormand and Prince's of order 5. Its error constant is so small that it needs about
half the evaluations of the classical order-4 method for the accuracy wanted here.
"""

import math

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.compiling import kernel

_Triple = tuple[float, float, float]
_Step = tuple[float, float, float, float]
"""Contact, seasonal amplitude, onset and removal, with the rates taken over one step."""

# The tableau. Stages are written out, on tuples, so that a whole step stays in registers.
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
_A21 = 1 / 5
_A31, _A32 = 3 / 40, 9 / 40
_A41, _A42, _A43 = 44 / 45, -56 / 15, 32 / 9
_A51, _A52, _A53, _A54 = 19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729
_A61, _A62, _A63, _A64, _A65 = 9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656
_B1, _B3, _B4, _B5, _B6 = 35 / 384, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84

_kernel = kernel(fastmath={"contract"})
_part = kernel(forceinline=True, fastmath={"contract"})


def steps_per_day(beta: float, sigma: float, removal: float, omega: float = 0.0) -> int:
    """Enough steps for a relative error of 1e-5 while the rates stay below these."""
    # The fastest eigenvalue of the (E, I) system; β alone is how fast S can run down.
    decay = (sigma + removal + math.sqrt((sigma - removal) ** 2 + 4 * beta * sigma)) / 2
    return max(1, math.ceil(max(decay / 0.3, beta / 0.6, omega / 0.3)))


@_part
def _add(y: _Triple, weight: float, k: _Triple) -> _Triple:
    return y[0] + weight * k[0], y[1] + weight * k[1], y[2] + weight * k[2]


@_part
def _add2(y: _Triple, u: float, j: _Triple, v: float, k: _Triple) -> _Triple:
    return _add(_add(y, u, j), v, k)


@_part
def _season(omega: float, angle: float, h: float, steps: int, like: Floats) -> Floats:
    """(steps, 2, 6): the sine and cosine at each stage. One row serves every step if ω = 0."""
    season = np.empty((1 if omega == 0 else steps, 2, 6), dtype=like.dtype)
    # The angle advances by rotation, which is much cheaper than a sine at every stage.
    turn_sin, turn_cos = np.sin(omega * h * _NODES), np.cos(omega * h * _NODES)
    sin, cos = np.sin(angle), np.cos(angle)
    for n in range(len(season)):
        for j in range(6):
            season[n, 0, j] = sin * turn_cos[j] + cos * turn_sin[j]
            season[n, 1, j] = cos * turn_cos[j] - sin * turn_sin[j]
        sin, cos = season[n, 0, 5], season[n, 1, 5]
    return season


@_part
def _slope(y: _Triple, tape: Floats, n: int, j: int, sin: float, step: _Step) -> _Triple:
    """The change of (S, E, I) over one step at stage j's rate. Records the stage on the tape."""
    contact, b, onset, removal = step
    s, e, i = y
    tape[n, j, 0], tape[n, j, 1], tape[n, j, 2] = s, e, i
    infected = contact * (1 + b * sin) * i * s
    return -infected, infected - onset * e, onset * e - removal * i


@_kernel
def forward(initial: Floats, rates: Floats, constants: Floats) -> tuple[Floats, Floats, Floats]:
    """Daily states (days + 1, 5), a tape of every stage's S, E and I, and its sine and cosine.

    A complex `initial` and `rates` give complex states, for exact derivatives by complex step.
    """
    a, b, omega, phase, sigma, gamma, mu = rates
    days, population, first_day, steps = constants
    h = 1 / steps
    states = np.empty((int(days) + 1, 5), dtype=initial.dtype)
    tape = np.empty((int(days * steps), 6, 3), dtype=initial.dtype)
    season = _season(omega, omega * first_day + phase, h, len(tape), initial)
    step = h * a / population, b, h * sigma, h * (gamma + mu)

    y, r, d = (initial[0], initial[1], initial[2]), initial[3], initial[4]
    n = 0
    for day in range(len(states)):
        states[day, 0], states[day, 1], states[day, 2] = y
        states[day, 3], states[day, 4] = r, d
        for _ in range(int(steps) if day < days else 0):
            row = np.uint64(min(n, len(season) - 1))
            k1 = _slope(y, tape, n, 0, season[row, 0, 0], step)
            k2 = _slope(_add(y, _A21, k1), tape, n, 1, season[row, 0, 1], step)
            y3 = _add2(y, _A31, k1, _A32, k2)
            k3 = _slope(y3, tape, n, 2, season[row, 0, 2], step)
            y4 = _add(_add2(y, _A41, k1, _A42, k2), _A43, k3)
            k4 = _slope(y4, tape, n, 3, season[row, 0, 3], step)
            y5 = _add2(_add2(y, _A51, k1, _A52, k2), _A53, k3, _A54, k4)
            k5 = _slope(y5, tape, n, 4, season[row, 0, 4], step)
            y6 = _add(_add2(_add2(y, _A61, k1, _A62, k2), _A63, k3, _A64, k4), _A65, k5)
            k6 = _slope(y6, tape, n, 5, season[row, 0, 5], step)
            ill = h * (_B1 * y[2] + _B3 * y3[2] + _B4 * y4[2] + _B5 * y5[2] + _B6 * y6[2])
            y = _add(_add2(_add2(y, _B1, k1, _B3, k3), _B4, k4, _B5, k5), _B6, k6)
            r += gamma * ill
            d += mu * ill
            n += 1
    return states, tape, season


@_part
def _pull(
    v: _Triple,
    closed: float,
    tape: Floats,
    n: int,
    j: int,
    season: Floats,
    step: _Step,
    sums: tuple[float, ...],
) -> tuple[_Triple, tuple[float, ...]]:
    """From the worth `v` of stage j's slope, the worth of its state; and `sums` with its terms.

    `closed` is what a unit of this stage's I is worth through R and D.
    """
    contact, b, onset, removal = step
    s, e, i = tape[n, j, 0], tape[n, j, 1], tape[n, j, 2]
    row = np.uint64(min(n, len(season) - 1))
    sin, cos = season[row, 0, j], season[row, 1, j]
    infected, ill, beta = v[1] - v[0], v[2] - v[1], contact * (1 + b * sin)
    meetings = infected * (s * i)
    state = infected * (beta * i), ill * onset, infected * (beta * s) + (closed - v[2] * removal)
    return state, (
        sums[0] + meetings,
        sums[1] + meetings * sin,
        sums[2] + meetings * cos,
        sums[3] + meetings * cos * (n + _NODES[j]),
        sums[4] + ill * e,
        sums[5] + v[2] * i,
    )


@_kernel
def adjoint(
    initial: Floats,
    rates: Floats,
    constants: Floats,
    states: Floats,
    tape: Floats,
    season: Floats,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """The gradient of Σ `weights` · `states` in `initial` and `rates`."""
    a, b, _, _, sigma, gamma, mu = rates
    _, population, first_day, steps = constants
    h = 1 / steps
    step = h * a / population, b, h * sigma, h * (gamma + mu)
    zero = 0.0, 0.0, 0.0
    sums: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    recovered = dead = 0.0

    w, wr, wd = (weights[-1, 0], weights[-1, 1], weights[-1, 2]), weights[-1, 3], weights[-1, 4]
    n = len(tape)
    for day in range(len(states) - 2, -1, -1):
        c = h * (gamma * wr + mu * wd)
        for _ in range(int(steps)):
            n -= 1
            u6, sums = _pull(_add(zero, _B6, w), _B6 * c, tape, n, 5, season, step, sums)
            u5, sums = _pull(_add2(zero, _B5, w, _A65, u6), _B5 * c, tape, n, 4, season, step, sums)
            v = _add(_add2(zero, _B4, w, _A64, u6), _A54, u5)
            u4, sums = _pull(v, _B4 * c, tape, n, 3, season, step, sums)
            v = _add2(_add2(zero, _B3, w, _A63, u6), _A53, u5, _A43, u4)
            u3, sums = _pull(v, _B3 * c, tape, n, 2, season, step, sums)
            v = _add2(_add2(zero, _A62, u6, _A52, u5), _A42, u4, _A32, u3)
            u2, sums = _pull(v, 0.0, tape, n, 1, season, step, sums)
            v = _add2(_add2(_add2(zero, _B1, w, _A61, u6), _A51, u5, _A41, u4), _A31, u3, _A21, u2)
            u1, sums = _pull(v, _B1 * c, tape, n, 0, season, step, sums)
            w = _add2(_add2(_add2(w, 1.0, u6, 1.0, u5), 1.0, u4, 1.0, u3), 1.0, u2, 1.0, u1)
            ill = _B1 * tape[n, 0, 2] + _B3 * tape[n, 2, 2] + _B4 * tape[n, 3, 2]
            ill += _B5 * tape[n, 4, 2] + _B6 * tape[n, 5, 2]
            recovered += wr * ill
            dead += wd * ill
        w = _add(w, 1.0, (weights[day, 0], weights[day, 1], weights[day, 2]))
        wr += weights[day, 3]
        wd += weights[day, 4]

    meetings, with_sin, with_cos, with_cos_and_time, onsets, removed = sums
    d_rates = (
        (meetings + b * with_sin) * h / population,
        step[0] * with_sin,
        step[0] * b * (first_day * with_cos + h * with_cos_and_time),
        step[0] * b * with_cos,
        h * onsets,
        h * (recovered - removed),
        h * (dead - removed),
    )
    return np.array((*w, wr, wd)), np.array(d_rates)


@kernel
def forward_many(initial: Floats, rates: Floats, constants: Floats) -> Floats:
    """The states of `forward` over a leading axis of draws."""
    states = np.empty((len(initial), int(constants[0]) + 1, 5), dtype=initial.dtype)
    for k in range(len(initial)):
        states[k] = forward(initial[k], rates[k], constants)[0]
    return states
