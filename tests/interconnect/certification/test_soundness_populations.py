"""What a report claims of random populations must hold in the same loop, in plain SciPy.

SOUNDNESS_CASES and SOUNDNESS_SEED are as in test_soundness.py; -s shows counts.
"""

import os

import control as ct
import numpy as np
from scipy import integrate, linalg, special
from seeded_cases import counted

from nashloop.blocks import LTI, Game, GameMap, MeanDynamics
from nashloop.interconnect import Diagram
from nashloop.library import protocols

CASES = int(os.environ.get("SOUNDNESS_CASES", "50"))


def flow(kind, x, p):
    """Return dx/dt by Smith's protocol, BNN, or logit at the temperature ``kind``."""
    if kind == "smith":
        gains = np.maximum(p[:, None] - p, 0)
        return gains @ x - x * gains.sum(axis=0)
    if kind == "bnn":
        excess = np.maximum(p - x @ p, 0)
        return excess - x * excess.sum()
    return special.softmax(p / kind) - x


class Populations:
    """p = (a + b/(s + r))·Φx − (c + d/(s + r))·x, on either side of the conditions."""

    def __init__(self, rng):
        self.sizes = rng.integers(2, 4, rng.integers(1, 3))
        size, ends = self.sizes.sum(), np.cumsum(self.sizes)
        self.parts = [slice(end - count, end) for end, count in zip(ends, self.sizes, strict=True)]
        self.kinds = [["smith", "bnn", 0.25, 1.0][k] for k in rng.integers(4, size=len(ends))]
        turn, root, noise = rng.integers(-2, 3, (3, size, size))
        terms = np.array([turn - turn.T, -root @ root.T / 4, noise / 2])
        matrix = np.tensordot(rng.random(3) < [0.6, 0.6, 0.25], terms, 1)
        if rng.random() < 0.2:  # a potential game, which need not be contractive
            matrix = (noise + noise.T) / 2
        self.matrix = np.repeat(rng.choice([1, 1, 3], len(ends)), self.sizes)[:, None] * matrix
        self.rate = rng.choice([0.5, 1, 2])
        paths = [(1, 0), (1, 0), (0, self.rate), (3, -2 * self.rate), (0.5, 0.5 * self.rate)]
        feedbacks = [(0, 0), (0, 0), (0, 0), (1, -self.rate), (0, 1), (-1, self.rate)]
        self.path = paths[rng.integers(5)]  # (a, b)
        self.feedback = feedbacks[rng.integers(6)]  # (c, d)

    def diagram(self):
        loop, parts = Diagram(), list(enumerate(self.parts))
        pairs = {(p, q): self.matrix[rows, columns] for p, rows in parts for q, columns in parts}
        revisions = [
            getattr(protocols, kind)() if isinstance(kind, str) else protocols.logit(kind)
            for kind in self.kinds
        ]
        x = loop.add("x", MeanDynamics(revisions))
        loop.connect(x, payoffs := loop.add("u", GameMap(Game.polymatrix(pairs))))
        if self.path != (1, 0):
            loop.connect(payoffs, loop.add("p", LTI(ct.ss(-self.rate, 1, *self.path[::-1]))))
            payoffs = loop["p"]
        if self.feedback != (0, 0):
            loop.connect(x, loop.add("v", LTI(ct.ss(-self.rate, 1, *self.feedback[::-1]))))
            payoffs = payoffs - loop["v"]
        loop.connect(payoffs, x)
        return loop

    def start(self, rng):
        return np.concatenate([rng.dirichlet(np.full(size, 0.3)) for size in self.sizes])

    def run(self, rng):
        """Return the shares along a run. One lagged copy of x serves both filters."""
        identity = np.eye(len(self.matrix))
        paid = np.hstack([self.path[k] * self.matrix - self.feedback[k] * identity for k in (0, 1)])

        def rates(state, t):
            (x, lagged), p = state.reshape(2, -1), paid @ state
            populations = zip(self.kinds, self.parts, strict=True)
            flows = [flow(kind, x[part] / x[part].sum(), p[part]) for kind, part in populations]
            return np.concatenate([*flows, x - self.rate * lagged])

        start = np.append(self.start(rng), rng.normal(size=len(identity)))
        states = integrate.odeint(rates, start, np.linspace(0, 120, 1200), rtol=1e-7, atol=1e-9)
        return states[:, : len(identity)]

    def worst_supply(self, weights, frequency):
        """Return the top eigenvalue of Herm W(L(jω) − κ) on the tangent space."""
        lag = [1, 1 / (1j * frequency + self.rate)]
        surplus = np.repeat([0 if isinstance(k, str) else 2 * k for k in self.kinds], self.sizes)
        path = np.dot(self.path, lag) * self.matrix - np.diag(np.dot(self.feedback, lag) + surplus)
        tangent = linalg.block_diag(*(linalg.null_space(np.ones((1, n))) for n in self.sizes))
        form = tangent.T @ (np.repeat(weights, self.sizes)[:, None] * path) @ tangent
        return np.linalg.eigvalsh(form + form.conj().T)[-1]


def fades(sizes, floor=1e-5):
    """Whether the last quarter of a run is clearly calmer than its second."""
    _, early, _, late = (quarter.max() for quarter in np.array_split(sizes, 4))
    return late < 0.9 * early + floor


def check_case(seed):
    rng = np.random.default_rng(seed)
    case = Populations(rng)
    report = (loop := case.diagram()).certify(refute=False)
    if not report.converges:
        return "no proof"
    assert report.verify(), seed
    assert str(report).startswith("certified") == report.certified, seed
    weights = report.proof.weights["x"]
    by_delta_passivity = not report.method.startswith("composed")
    if uphill := report.method == "positive correlation":
        assert case.path == (1, 0), seed
    elif by_delta_passivity:
        assert max(case.worst_supply(weights, w) for w in np.logspace(-2, 3, 16)) < 1e-9, seed
    first = case.run(rng)
    assert fades(np.abs(np.diff(first, axis=0)).max(axis=1)), seed
    if report.certified:
        if by_delta_passivity:
            assert case.worst_supply(weights, 0) < -1e-9, seed
        # BNN nears a pure equilibrium as 1/t, so runs that start beside it hardly close in.
        assert fades(np.abs(first - case.run(rng)).max(axis=1), floor=1e-3), seed
    values = report.lyapunov(loop.simulate(2, {"x": case.start(rng)}, np.linspace(0, 2, 30)))
    assert np.diff(values).max() < 1e-6 * (abs(values[0]) + (1 if uphill else 1e-3)), seed
    return report.method


def test_every_claim_about_populations_holds():
    counts = counted(lambda seed: [check_case(seed)], CASES)
    assert CASES < 50 or len(counts) >= 3
