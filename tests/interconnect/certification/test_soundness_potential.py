"""Loops that the potential rule proves must come to rest when written out in plain SciPy.

SOUNDNESS_CASES sets the number of loops and SOUNDNESS_SEED the first one's seed; -s shows counts.
"""

import os

import control as ct
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import softmax
from seeded_cases import counted

from nashloop.blocks import Game
from nashloop.interconnect.certification.certify import set_proof
from nashloop.interconnect.certification.search.effort import Effort
from nashloop.library import schemes

CASES = int(os.environ.get("SOUNDNESS_CASES", "60"))


def random_game(rng):
    """Return payoff tensors, and whether they were built with a potential."""
    shape = tuple(rng.integers(2, 4, rng.integers(2, 4)))
    potential = rng.integers(-8, 9, shape) / 8
    shifts = [rng.integers(-3, 4, shape).sum(axis=p, keepdims=True) for p in range(len(shape))]
    paid = np.array([rng.integers(1, 6) * potential + shift for shift in shifts])
    if spoiled := rng.random() < 0.25:
        paid[0] = rng.choice([-1, 1]) * paid[0] + rng.integers(-8, 9, shape) / 4
    return paid, not spoiled


def random_filter(rng):
    """Return a stable filter of either sign, often resonant, and often with a gain at s = 0."""
    centre, damping = 10 ** rng.uniform(-0.3, 0.5), 10 ** rng.uniform(-0.7, 0.3)
    numerator = rng.normal(0.7, 1, 3) * [1, centre, centre**2] * (rng.random(3) < [0.7, 0.8, 0.3])
    return ct.ss(
        [[0, 1], [-(centre**2), -2 * damping * centre]], [[0], [1]], [[1, 0]], 0
    ), numerator


def check_case(seed):
    rng = np.random.default_rng(seed)
    paid, has_potential = random_game(rng)
    lag, numerator = random_filter(rng)
    A, B, shape = lag.A, lag.B, paid.shape[1:]
    C, D = numerator[:0:-1] + numerator[0] * A[1], numerator[0]
    rates, temperatures = 10 ** rng.uniform(-0.3, 0.5, (2, len(shape))) * [[1], [0.15]]
    s = 1j * np.geomspace(1e-3, 1e3, 4000)
    H = np.polyval(numerator, s) / np.polyval([1, *-A[1, ::-1]], s)
    shortage = max(0, -(H / s).real.min())
    if shortage > 0.01 and rng.random() < 0.7:  # a false proof would show first at the edge
        temperatures = rates * shortage / 2 * rng.choice([0.97, 1.03])
    system = ct.ss(A, B, C, D)
    loop = schemes.h_exp_d_rl(Game.from_tensors(paid), system, rates, temperatures)
    report = set_proof(loop, Effort.named("quick"))
    surplus = (2 * temperatures / rates).min() - shortage
    if report.method != "potential":
        assert not (has_potential and surplus > 0.01 * shortage), "a proof is missed"
        return "no proof"
    assert surplus > 0, "the filter's condition fails"
    assert report.verify(), "the proof does not verify"

    size, cuts = sum(shape), np.cumsum(shape)[:-1]

    def rhs(t, state):
        z, inner = state[:size], state[size:].reshape(size, 2)
        x = [softmax(scaled) for scaled in np.split(z / np.repeat(temperatures, shape), cuts)]
        u = []
        for p, tensor in enumerate(paid):
            for q in reversed(range(len(shape))):
                tensor = tensor if q == p else np.tensordot(tensor, x[q], (q, 0))
            u.append(tensor)
        x = np.concatenate(x)
        scores = np.repeat(rates, shape) * (np.concatenate(u) - inner @ C - D * x - z)
        return np.append(scores, inner @ A.T + np.outer(x, B))

    start = state = rng.normal(size=3 * size)
    for _ in range(20):
        state = solve_ivp(rhs, (0, 60), state, "LSODA", rtol=1e-6, atol=1e-8).y[:, -1]
        if np.abs(rhs(0, state)).max() < 1e-3:
            break
    else:
        raise AssertionError("a run does not come to rest")
    run = loop.simulate(
        8, {"z": start[:size], "v": start[size:]}, np.linspace(0, 8, 25), rtol=1e-10
    )
    assert np.diff(report.lyapunov(run)).max() < 1e-7, "V rises"
    return "converges"


def test_what_the_potential_rule_proves_comes_to_rest():
    counts = counted(lambda seed: [check_case(seed)], CASES)
    assert CASES < 30 or min(counts["converges"], counts["no proof"]) > CASES / 5
