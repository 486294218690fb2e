"""The day-by-day recursion of every discrete model, and its adjoint.

    f  = min(1, (βᵢI + βₑE) / (N (1 + ηᵢI + η_d D))) · S
    S' = S − f                  E' = E + f − (1+κ)σE        I' = I + σE − (γ+μ)I
    R' = R + γI + κσE           D' = D + μI

With `direct`, f enters I in place of E, which gives SIR. The cap on the force keeps S from going
negative; it never binds where the papers' theorem applies.

Each rate is an array over days that holds its last value, so length 1 means constant.
"""

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.compiling import kernel


@kernel
def _day(rate: Floats, t: int) -> int:
    return min(t, len(rate) - 1)


@kernel
def forward(
    initial: Floats,
    beta_i: Floats,
    beta_e: Floats,
    sigma: Floats,
    gamma: Floats,
    mu: Floats,
    constants: Floats,
) -> Floats:
    """States (days + 1, 5). `constants` is (days, N, κ, direct, ηᵢ, η_d).

    A complex `initial` and rates give complex states, for exact derivatives by complex step.
    """
    days, population, kappa, direct, eta_i, eta_d = constants
    states = np.empty((int(days) + 1, 5), dtype=initial.dtype)
    s, e, i, r, d = initial
    per_head = 1 / population
    feedback = eta_i != 0 or eta_d != 0
    for t in range(len(states)):
        states[t, 0], states[t, 1], states[t, 2], states[t, 3], states[t, 4] = s, e, i, r, d
        force = (beta_i[_day(beta_i, t)] * i + beta_e[_day(beta_e, t)] * e) * per_head
        if feedback:
            force /= 1 + eta_i * i + eta_d * d
        infected = s if force.real > 1 else force * s
        onsets = sigma[_day(sigma, t)] * e
        recoveries = gamma[_day(gamma, t)] * i
        deaths = mu[_day(mu, t)] * i
        s -= infected
        e += (1 - direct) * infected - (1 + kappa) * onsets
        i += direct * infected + onsets - recoveries - deaths
        r += recoveries + kappa * onsets
        d += deaths
    return states


@kernel
def adjoint(
    initial: Floats,
    beta_i: Floats,
    beta_e: Floats,
    sigma: Floats,
    gamma: Floats,
    mu: Floats,
    constants: Floats,
    states: Floats,
    weights: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """The gradient of Σ `weights` · `states` in the initial state and in each rate."""
    _, population, kappa, direct, eta_i, eta_d = constants
    d_beta_i, d_beta_e = np.zeros(len(beta_i)), np.zeros(len(beta_e))
    d_sigma, d_gamma, d_mu = np.zeros(len(sigma)), np.zeros(len(gamma)), np.zeros(len(mu))
    ws, we, wi, wr, wd = weights[-1]
    for t in range(len(states) - 2, -1, -1):
        s, e, i, d = states[t, 0], states[t, 1], states[t, 2], states[t, 4]
        b_i, b_e = beta_i[_day(beta_i, t)], beta_e[_day(beta_e, t)]
        scale = 1 / (population * (1 + eta_i * i + eta_d * d))
        force = (b_i * i + b_e * e) * scale

        # What one more person in each flow is worth.
        infected = (1 - direct) * we + direct * wi - ws
        onset = wi + kappa * wr - (1 + kappa) * we
        recovery, death = wr - wi, wd - wi
        pressure = 0.0 if force > 1 else infected * s * scale
        caution = pressure * force * population

        d_beta_i[_day(beta_i, t)] += pressure * i
        d_beta_e[_day(beta_e, t)] += pressure * e
        d_sigma[_day(sigma, t)] += onset * e
        d_gamma[_day(gamma, t)] += recovery * i
        d_mu[_day(mu, t)] += death * i

        ws += weights[t, 0] + infected * min(force, 1.0)
        we += weights[t, 1] + pressure * b_e + onset * sigma[_day(sigma, t)]
        wi += weights[t, 2] + pressure * b_i - caution * eta_i
        wi += recovery * gamma[_day(gamma, t)] + death * mu[_day(mu, t)]
        wr += weights[t, 3]
        wd += weights[t, 4] - caution * eta_d
    return np.array([ws, we, wi, wr, wd]), d_beta_i, d_beta_e, d_sigma, d_gamma, d_mu


@kernel
def forward_many(
    initial: Floats,
    beta_i: Floats,
    beta_e: Floats,
    sigma: Floats,
    gamma: Floats,
    mu: Floats,
    constants: Floats,
) -> Floats:
    """`forward` over a leading axis of draws."""
    states = np.empty((len(initial), int(constants[0]) + 1, 5), dtype=initial.dtype)
    for k in range(len(initial)):
        states[k] = forward(initial[k], beta_i[k], beta_e[k], sigma[k], gamma[k], mu[k], constants)
    return states
