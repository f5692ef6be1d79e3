"""Loops with true delays that are certified must converge when written out in plain NumPy.

SOUNDNESS_CASES sets the number of loops and SOUNDNESS_SEED the first one's seed; -s shows counts.
"""

import os
from dataclasses import dataclass

import control as ct
import numpy as np
from numpy.polynomial import legendre
from scipy.special import rel_entr, softmax
from seeded_cases import counted

from nashloop.blocks import LTI, DiscountedIntegrator, Game, GameMap, SoftMax, TransportDelay
from nashloop.interconnect import Diagram

CASES = int(os.environ.get("SOUNDNESS_CASES", "5"))
STEP = 0.025
SOURCES = {"scores": "z", "strategies": "x", "payoffs": "u", "filter": "v"}


@dataclass
class Case:
    """dz/dt = γ(U(x) − v − z) and v = k·s/(s + a)·x, with some of the signals late."""

    paid: np.ndarray
    gamma: float
    k: float
    a: float
    steps: dict

    @classmethod
    def random(cls, rng):
        shape = [(2,), (3,), (2, 2), (2, 2, 2)][rng.choice(4, p=[0.3, 0.3, 0.3, 0.1])]
        paid = rng.normal(size=(len(shape), *shape) if len(shape) > 1 else shape * 2)
        if len(shape) == 1:
            paid -= 2 * np.eye(*shape)
        if len(shape) == 2:
            paid[1] -= 2 * paid[0]
        count = 1 + (sum(shape) < 4 and rng.random() < 0.5)
        places = rng.choice(list(SOURCES), count, replace=False)
        steps = {str(place): int(rng.integers(4, 80)) for place in places}
        return cls(paid, 10 ** rng.uniform(-0.3, 0.3), rng.normal(0.3), rng.uniform(0.5, 2), steps)

    @property
    def shape(self):
        return self.paid.shape[1:]

    def diagram(self, temperature):
        game = (Game.symmetric if len(self.shape) == 1 else Game.from_tensors)(self.paid)
        loop = Diagram()
        z = loop.add("z", DiscountedIntegrator(self.gamma))
        v = loop.add("v", LTI(ct.ss(-self.a, self.a, -self.k, self.k)))
        x, u = loop.add("x", SoftMax(temperature)), loop.add("u", GameMap(game))
        read = dict(zip(SOURCES, (z, x, u, v), strict=True))
        for place, steps in self.steps.items():
            loop.connect(read[place], late := loop.add(place, TransportDelay(steps * STEP)))
            read[place] = late
        loop.connect(read["payoffs"] - read["filter"], z)
        loop.connect(read["scores"], x)
        loop.connect(read["strategies"], u)
        loop.connect(x, v)
        return loop

    def split(self, values):
        return np.split(values, np.cumsum(self.shape)[:-1], axis=-1)

    def payoffs(self, x):
        if len(self.shape) == 1:
            return x @ self.paid.T
        parts, axes = self.split(x), "abc"[: len(self.shape)]
        payoffs = []
        for p, tensor in enumerate(self.paid):
            others = [q for q in range(len(parts)) if q != p]
            formula = ",".join([axes, *("r" + axes[q] for q in others)]) + "->r" + axes[p]
            payoffs.append(np.einsum(formula, tensor, *(parts[q] for q in others)))
        return np.hstack(payoffs)

    def run(self, temperature, rng, horizon):
        """Return the strategies of several runs, by Heun's method from wild pasts."""
        shape, count = (4, sum(self.shape)), int(horizon / STEP)
        past = {place: 3 * rng.normal(size=(count + 100, *shape)) for place in self.steps}

        def field(n, state):
            def read(place, value):
                if place not in past:
                    return value
                past[place][n] = value
                return past[place][n - self.steps[place]]

            scores = self.split(read("scores", state[0]) / temperature)
            x = np.hstack([softmax(z, axis=1) for z in scores])
            u = read("payoffs", self.payoffs(read("strategies", x)))
            v = read("filter", self.k * (x - state[1]))
            return np.array([self.gamma * (u - v - state[0]), self.a * (x - state[1])]), x

        state, path = 3 * rng.normal(size=(2, *shape)), []
        for n in range(count):
            slope, x = field(n, state)
            state = state + STEP / 2 * (slope + field(n + 1, state + STEP * slope)[0])
            path.append(x)
        return np.array(path)

    def growing_roots(self, temperature, x):
        """Count them by how the return difference winds along the imaginary axis."""
        nudges = 1e-4 * np.eye(len(x))
        slope = (self.payoffs(x + nudges) - self.payoffs(x - nudges)).T / 2e-4
        player = np.repeat(range(len(self.shape)), self.shape)
        choice = (np.diag(x) - np.outer(x, x) * (player == player[:, None])) / temperature
        s = 1j * np.append(0, np.geomspace(1e-3, 1e5, 20_000))[:, None, None]
        lag = {place: np.exp(-s * STEP * self.steps.get(place, 0)) for place in SOURCES}
        filtered = lag["filter"] * self.k * s / (s + self.a) * np.eye(len(x))
        drive = lag["payoffs"] * lag["strategies"] * slope - filtered
        around = lag["scores"] * self.gamma / (s + self.gamma) * drive @ choice
        phase = np.unwrap(np.angle(np.linalg.det(np.eye(len(x)) - around)))
        return round((phase[0] - phase[-1]) / np.pi)


def functional(case, loop, proof, temperature, rng):
    """Return V, as docs/proofs/delays.md states it, at some times of a run."""
    nodes, weights = legendre.leggauss(40)
    ago, weights, rest = (nodes + 1) / 2, weights / 2, loop.equilibrium()
    delays = {place: steps * STEP for place, steps in case.steps.items()}
    times = 3 * sum(delays.values()) + np.linspace(0, 3, 16)
    past = {place: times[:, None] - delay * ago for place, delay in delays.items()}
    grid = np.unique(np.concatenate([times, *(then.ravel() for then in past.values())]))
    start = {name: state + rng.normal(size=len(state)) for name, state in rest.initial.items()}
    run = loop.simulate(times[-1], start, grid, rtol=1e-11, atol=1e-12)
    size, now, P = sum(case.shape), np.searchsorted(grid, times), proof.matrices["linear part"]
    order = (len(P) - 2 * size) // (size * len(delays))
    basis, total, moments = legendre.legvander(nodes, order - 1), 0, []
    for place, delay in delays.items():
        u = (run[SOURCES[place]] - rest[SOURCES[place]])[np.searchsorted(grid, past[place])]
        moments.append(m := np.einsum("j,jk,tjc->tkc", weights, basis, u))
        r = u - np.einsum("jk,tkc->tjc", basis * (2 * np.arange(order) + 1), m)
        S, R = (proof.matrices[f"{kind} of '{place}'"] for kind in "SR")
        total += delay * ((r @ S * r).sum(2) + (1 - ago) * (u @ R * u).sum(2)) @ weights
    states = (run.states[now] - rest.state)[:, : 2 * size]
    both = np.hstack([states, np.concatenate(moments, axis=2).reshape(len(times), -1)])
    gaps = temperature * rel_entr(rest["x"], run["x"][now])
    return total + (both @ P * both).sum(1) + gaps @ np.repeat(proof.slopes["x"], case.shape)


def check_case(seed):
    rng = np.random.default_rng(seed)
    case = Case.random(rng)
    # A false proof would show first at the edge, which is where a falling temperature ends.
    temperature, last = 4.0, None
    while temperature > 0.05:
        report = case.diagram(temperature).certify(refute=False, effort="quick", progress=False)
        rest = case.diagram(temperature).equilibrium()
        growing = case.growing_roots(temperature, rest["x"])
        assert growing == (rest.eigenvalues.real > 0).sum(), "the roots are miscounted"
        if not report.converges:
            break
        assert not growing, "an unstable rest point is certified"
        last, temperature = (temperature, report, rest), temperature * rng.uniform(0.4, 0.8)
    if last is None:
        return "no proof"
    temperature, report, rest = last
    assert report.verify(), "the proof does not verify"
    horizon = np.clip(-8 / rest.eigenvalues[0].real, 30, 300)
    misses = np.abs(case.run(temperature, rng, horizon) - rest["x"]).max(axis=(1, 2))
    sixths = np.array_split(misses, 6)
    middle, end = sixths[2].max(), sixths[5].max()
    assert end < max(1e-3, 0.8 * middle), "a run does not converge"
    if report.proof.rule == "Popov with delays":
        values = functional(case, case.diagram(temperature), report.proof, temperature, rng)
        assert np.diff(values).max() < 1e-9 * values[0], "V rises"
    return report.proof.rule


def test_what_is_proved_with_a_true_delay_converges():
    counts = counted(lambda seed: [check_case(seed)], CASES)
    assert CASES < 5 or counts["Popov with delays"] > CASES / 2
