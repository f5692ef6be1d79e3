"""What is certified with integrators must hold in the same loop, written out in plain SciPy.

SOUNDNESS_CASES sets the number of loops and SOUNDNESS_SEED the first one's seed; -s shows counts.
"""

import os
import re

import control
import numpy as np
from scipy import optimize, signal, special
from scipy.integrate import solve_ivp
from seeded_cases import counted

from nashloop.blocks import Constant, DiscountedIntegrator, Gain, Game, GameMap, Integrator, SoftMax
from nashloop.interconnect import Diagram
from nashloop.library import schemes

CASES = int(os.environ.get("SOUNDNESS_CASES", "60"))
FILTERS = [
    ([1, 0], [1, 1]),
    ([2, 0], [1, 1, 1]),
    ([-1, 0], [1, 2]),
    ([0], [1, 1]),
    ([1, 0, 0.25, 0], [1, 1, 0.25, 0.125]),  # passive, with zeros at ±j/2
]


def choose(scores, sizes):
    return np.concatenate([special.softmax(z) for z in np.split(scores, np.cumsum(sizes)[:-1])])


def final(rate, start, until):
    run = solve_ivp(lambda _, y: rate(y), (0, until), start, "LSODA", rtol=1e-7, atol=1e-9)
    return run.y[:, -1]


def learner_case(rng, zero_sum):
    sizes = rng.integers(2, 4, 2)
    first = rng.integers(-4, 5, sizes).astype(float)
    second = -rng.choice([1, 3, 0.5]) * first
    if not zero_sum:
        first, second = first + 3 * np.arange(sizes[0])[:, None], rng.integers(-4, 5, sizes)
    elif rng.random() < 0.2:
        second[0, 0] += 0.01
    payoffs = np.block([[np.zeros((sizes[0],) * 2), first], [second.T, np.zeros((sizes[1],) * 2)]])
    fraction = FILTERS[rng.integers(len(FILTERS))]
    loop = schemes.exp_rl(Game.bimatrix(first, second), adjustment=control.tf(*fraction))
    if not (report := loop.certify(refute=False, effort="quick")):
        return "not certified"
    assert report.verify()
    matrices = signal.tf2ss(*fraction) if any(fraction[0]) else ([[-1]], [[0]], [[0]], [[0]])
    count = sizes.sum()
    limit = np.array(re.search(r"\((\d.*?)\)", str(report))[1].split(","), float)  # as printed
    if rng.random() < 0.15:  # on the boundary this takes half a second
        np.testing.assert_allclose(loop.equilibrium()["x"], limit, atol=1e-4)
    A, B, C, D = (np.kron(np.eye(count), matrix) for matrix in matrices)

    def rate(y):
        x = choose(y[:count], sizes)
        return np.append((payoffs - D) @ x - C @ y[count:], A @ y[count:] + B @ x)

    if report.method == "iterated dominance":
        end = final(rate, 3 * rng.normal(size=count + len(A)), 1e4)
        np.testing.assert_allclose(choose(end[:count], sizes), limit, atol=1e-6)
        return report.method
    # Runs may take very long here, but an orbit or a second equilibrium shows in the linearisation.
    earned, played = np.split(payoffs @ limit, sizes[:1]), limit > 0
    behind = np.concatenate([u - u.max() for u in earned])
    assert ((behind > -5e-3) == played).all(), "the limit is no quasi-strict equilibrium"
    same = np.equal.outer(*[np.repeat([0, 1], sizes)] * 2)
    limit = limit / (same @ limit)
    slope = np.diag(limit) - np.outer(limit, limit) * same
    jacobian = np.block([[(payoffs - D) @ slope, -C], [B @ slope, A]])
    # Only the common shifts and the unplayed scores may fail to decay.
    assert (np.linalg.eigvals(jacobian).real > -1e-9).sum() == 2 + (~played).sum(), "it may orbit"
    return report.method


def price_case(rng):
    """With integrators as prices, a loop is certified just if mixed strategies meet the limits."""
    size, count = rng.integers(3, 5), rng.integers(1, 3)
    root, skew = rng.normal(size=(2, size, size))
    payoffs, use = -root @ root.T / size + (skew - skew.T) / 2, rng.normal(size=(count, size))
    limits = use @ rng.dirichlet(np.ones(size)) + 0.4 * rng.normal(size=count)
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax(0.5))
    u, q = loop.add("u", GameMap(Game.symmetric(payoffs))), loop.add("q", Integrator())
    load, toll = loop.add("load", Gain(use)), loop.add("toll", Gain(use.T))
    loop.connect(x, u, load)
    for wire in [(load - loop.add("b", Constant(limits)), q), (q, toll), (u - toll, z), (z, x)]:
        loop.connect(*wire)
    rows, known = np.vstack([use, np.ones(size)]), np.append(limits, 1)
    feasible = optimize.linprog(np.zeros(size), A_eq=rows, b_eq=known, bounds=(1e-6, None)).success
    report = loop.certify(refute=False, sharper=False)
    assert report.certified == feasible
    if not feasible:
        return "infeasible"

    def rate(y):
        x = special.softmax(y[:size] / 0.5)
        return np.append(payoffs @ x - use.T @ y[size:] - y[:size], use @ x - limits)

    end = final(rate, rng.normal(size=size + count), 1e7)
    np.testing.assert_allclose(
        special.softmax(end[:size] / 0.5), loop.equilibrium()["x"], atol=1e-3
    )
    return "price"


def check_case(seed):
    rng = np.random.default_rng(seed)
    return [learner_case(rng, seed % 3 == 1) if seed % 3 else price_case(rng)]


def test_reports_hold_in_plain_scipy():
    counts = counted(check_case, CASES)
    for kind in ("zero margin", "iterated dominance", "price", "infeasible", "not certified"):
        assert counts[kind] >= CASES // 30
