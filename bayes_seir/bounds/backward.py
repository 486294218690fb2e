"""One step back in time for linear bounds. docs/bounds.md has the proofs.

A bound is `tape[n, :, k]` = (w_S, w_E, w_I, w_R, w_D, c). It claims that target k on some later day
is at most w · x + c, where x is the state after n steps. `limits[n]` (2, 8) holds the lower and
upper ends, over step n, of the six rates and of the two entries below; time is counted in steps.

With the pressure P = βᵢI + βₑE and the crowd C = N (1 + ηᵢI + η_d D), the force is λ = P / C and
new infections are λS. Nothing here may use fastmath.
"""

from bayes_seir.arrays import Floats
from bayes_seir.bounds.published import SLACK, TINY
from bayes_seir.bounds.rates import BETA_E, BETA_I, FATALITY, GAMMA, MU, SIGMA, Model
from bayes_seir.compiling import inlined, kernel

SHARE, FORCE = 6, 7
"""y = S / C, and λ."""

# Tuples stay in registers through the loops over targets.
_Row = tuple[float, float, float, float, float, float, float, float]


@inlined
def _row(limits: Floats, n: int, side: int) -> _Row:
    return (
        limits[n, side, 0], limits[n, side, 1], limits[n, side, 2], limits[n, side, 3],
        limits[n, side, 4], limits[n, side, 5], limits[n, side, 6], limits[n, side, 7],
    )  # fmt: skip


@inlined
def _bound(tape: Floats, n: int, k: int) -> tuple[float, float, float, float, float, float]:
    return tape[n, 0, k], tape[n, 1, k], tape[n, 2, k], tape[n, 3, k], tape[n, 4, k], tape[n, 5, k]


@inlined
def _plane(more: bool, mix: float, low: _Row, high: _Row) -> tuple[float, float, float, float]:
    """(a, b, l, k) with λS ≤ aI + bE + lS − kC if `more`, and with ≥ if not.

    McCormick's two planes on that side are mixed in the proportion `mix`, any number in [0, 1].
    """
    first = (1 - mix) * (high[SHARE] if more else low[SHARE])
    second = mix * (low[SHARE] if more else high[SHARE])
    return (
        (first + second) * (high[BETA_I] if more else low[BETA_I]),
        (first + second) * (high[BETA_E] if more else low[BETA_E]),
        (1 - mix) * low[FORCE] + mix * high[FORCE],
        first * low[FORCE] + second * high[FORCE],
    )


@inlined
def _best(worth: float, rate: int, low: _Row, high: _Row) -> float:
    """The end of a rate's interval that makes rate × `worth` greatest."""
    return high[rate] if worth > 0 else low[rate]


@inlined
def _drift(
    ws: float, we: float, wi: float, wr: float, wd: float,
    mix: float, low: _Row, high: _Row, model: Model,
) -> tuple[float, float, float, float, float]:  # fmt: skip
    """H(w) for S, E, I, D and 1, where w · (change of x) ≤ H(w) · (x, 1). Not yet rounded up."""
    population, kappa, direct, crowd_i, crowd_d = model
    infection = (wi if direct else we) - ws
    a, b, slope, offset = _plane(infection > 0, mix, low, high)
    onset = wi + kappa * wr - (1 + kappa) * we
    removal = wr - wi + _best(wd - wr, FATALITY, low, high) * (wd - wr)
    return (
        infection * slope,
        infection * b + _best(onset, SIGMA, low, high) * onset,
        infection * (a - offset * crowd_i)
        + _best(removal, GAMMA, low, high) * removal
        + _best(wd - wi, MU, low, high) * (wd - wi),
        -infection * offset * crowd_d,
        -infection * offset * population,
    )


@inlined
def _slack(high: _Row, model: Model) -> float:
    """Times the sum of all |w|, this is above the rounding error in w_E + H_E and w_I + H_I."""
    _, kappa, _, crowd_i, _ = model
    transmission = (high[BETA_I] + high[BETA_E] + high[FORCE] * crowd_i) * high[SHARE]
    return SLACK * (1 + transmission + (1 + kappa) * high[SIGMA] + 2 * high[GAMMA] + high[MU])


@inlined
def _add_up(value: float, product: float) -> float:
    """A number above the exact sum of `value` and what `product` was rounded from."""
    return value + product + (SLACK * (abs(value) + abs(product)) + TINY)


@kernel
def discrete_steps(tape: Floats, mixes: Floats, limits: Floats, last: int, model: Model) -> None:
    """Move every bound from day `last` back to the start, by w ← w + H(w)."""
    for n in range(last - 1, -1, -1):
        low, high = _row(limits, n, 0), _row(limits, n, 1)
        slack = _slack(high, model)
        for k in range(mixes.shape[1]):
            ws, we, wi, wr, wd, c = _bound(tape, n + 1, k)
            hs, he, hi, hd, hc = _drift(ws, we, wi, wr, wd, mixes[n, k], low, high, model)
            error = slack * (abs(ws) + abs(we) + abs(wi) + abs(wr) + abs(wd)) + TINY
            tape[n, 0, k] = _add_up(ws, hs)
            tape[n, 1, k] = we + he + error
            tape[n, 2, k] = wi + hi + error
            tape[n, 3, k] = wr
            tape[n, 4, k] = _add_up(wd, hd)
            tape[n, 5, k] = _add_up(c, hc)


@kernel
def continuous_steps(tape: Floats, mixes: Floats, limits: Floats, last: int, model: Model) -> None:
    """Move every bound back to the start by the midpoint rule, plus what that rule can miss.

    The rates of one step must be at most ½, and there is no feedback.
    """
    for n in range(last - 1, -1, -1):
        low, high = _row(limits, n, 0), _row(limits, n, 1)
        slack = 4 * _slack(high, model)
        beta, sigma = high[BETA_I] * high[SHARE], high[SIGMA]
        for k in range(mixes.shape[1]):
            s0, e0, i0, wr, wd, c = _bound(tape, n + 1, k)
            hs0, he0, hi0, _, hc0 = _drift(s0, e0, i0, wr, wd, mixes[n, k], low, high, model)
            s1, e1, i1 = s0 + hs0 / 2, e0 + he0 / 2, i0 + hi0 / 2
            hs1, he1, hi1, _, hc1 = _drift(s1, e1, i1, wr, wd, mixes[n, k], low, high, model)
            s2, e2, i2 = s0 + hs1, e0 + he1, i0 + hi1
            hs2, he2, hi2, _, hc2 = _drift(s2, e2, i2, wr, wd, mixes[n, k], low, high, model)

            size = abs(s0) + abs(e0) + abs(i0) + abs(s1) + abs(e1) + abs(i1) + abs(wr) + abs(wd)
            error = slack * (size + abs(s2) + abs(e2) + abs(i2) + abs(he2) + abs(hi2)) + TINY
            error_s = 4 * SLACK * (abs(s0) + abs(hs0) + abs(hs1) + abs(hs2)) + TINY
            error_c = SLACK * (abs(c) + abs(hc0) + abs(hc1) + abs(hc2)) + TINY
            # The defects are due ⅓ of their size, and 4/9 where E and I can grow. ½ covers both.
            miss_s = max(hs2 - 2 * (s2 - s1), 0.0) / 2 + error_s
            miss_e = max(he2 - 2 * (e2 - e1), 0.0) / 2 + error
            miss_i = max(hi2 - 2 * (i2 - i1), 0.0) / 2 + error
            tape[n, 0, k] = s2 + miss_s
            tape[n, 1, k] = e2 + (miss_e + sigma * miss_i)
            tape[n, 2, k] = i2 + (miss_i + beta * miss_e)
            tape[n, 3, k], tape[n, 4, k] = wr, wd
            tape[n, 5, k] = c + (hc0 + hc1 + hc2) * (1 / 3) + error_c


@kernel
def improve_mixes(
    mixes: Floats, states: Floats, tape: Floats, limits: Floats, last: int, model: Model
) -> None:
    """Follow the worst cases that the planes allow, from `states` (5, targets) to step `last`.

    Each mix shifts toward the plane that is nearer to λS on the way. This only makes later bounds
    tighter or looser, since every mix is valid.
    """
    population, kappa, direct, crowd_i, crowd_d = model
    for n in range(last):
        low, high = _row(limits, n, 0), _row(limits, n, 1)
        per_share = 1 / (high[SHARE] - low[SHARE] + TINY)
        per_force = 1 / (high[FORCE] - low[FORCE] + TINY)
        for k in range(mixes.shape[1]):
            s, e, i, d = states[0, k], states[1, k], states[2, k], states[4, k]
            ws, we, wi, wr, wd, _ = _bound(tape, n + 1, k)
            more = (wi if direct else we) > ws
            crowd = population + crowd_i * i + crowd_d * d
            a, b, slope, offset = _plane(more, mixes[n, k], low, high)
            infected = a * i + b * e + slope * s - offset * crowd
            onsets = _best(wi + kappa * wr - (1 + kappa) * we, SIGMA, low, high) * e
            fatality = _best(wd - wr, FATALITY, low, high)
            removed = _best(wr - wi + fatality * (wd - wr), GAMMA, low, high) * i
            deaths = _best(wd - wi, MU, low, high) * i
            states[0, k] = s - infected
            states[1, k] = e + (1 - direct) * infected - (1 + kappa) * onsets
            states[2, k] = i + direct * infected + onsets - removed - deaths
            states[4, k] = d + fatality * removed + deaths

            per_head = 1 / crowd
            pressure = (
                high[BETA_I] * i + high[BETA_E] * e if more else low[BETA_I] * i + low[BETA_E] * e
            )
            across = high[SHARE] - s * per_head if more else s * per_head - low[SHARE]
            along = pressure * per_head - low[FORCE]
            shift = _unit(across * per_share) + _unit(along * per_force) - 1
            mixes[n, k] = _unit(mixes[n, k] + shift)


@inlined
def _unit(value: float) -> float:
    """The nearest number in [0, 1]; 0 for NaN."""
    return (value if value < 1 else 1.0) if value > 0 else 0.0
