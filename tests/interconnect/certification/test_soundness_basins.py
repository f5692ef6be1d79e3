"""No start in a proved basin leaves it or ends elsewhere, in equations written out in SciPy.

SOUNDNESS_CASES sets how many loops are drawn.
"""

import os
from dataclasses import dataclass

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nashloop.blocks import (
    LTI,
    DiscountedIntegrator,
    Game,
    GameMap,
    Integrator,
    Saturation,
    SoftMax,
    SparseMax,
)
from nashloop.interconnect import Diagram
from nashloop.library import games

CASES = int(os.environ.get("SOUNDNESS_CASES", "6"))
KINDS = ["one population", "two players", "tensor", "sparsemax", "saturation", "rounds"]


def softmax(y):
    weights = np.exp(y - y.max())
    return weights / weights.sum()


def projection(y):
    ordered = np.sort(y)[::-1]
    return np.maximum(y - ((ordered.cumsum() - 1) / np.arange(1, len(y) + 1)).max(), 0)


@dataclass
class Loop:
    """dz/dt = clip(U(x)) − k(x − m) − leak·z and dm/dt = a(x − m), with x = choose(z/ε)."""

    game: Game
    payoff: callable
    layout: tuple
    temperature: float
    k: float = 0.0
    a: float = 1.0
    leak: float = 1.0
    choose: callable = softmax
    cap: float = np.inf
    step: float = 0.0

    def diagram(self):
        loop, eye = Diagram(), np.eye(sum(self.layout))
        z = loop.add("z", DiscountedIntegrator(1) if self.leak else Integrator())
        x = loop.add("x", (SoftMax if self.choose is softmax else SparseMax)(self.temperature))
        u = loop.add("u", GameMap(self.game))
        v = loop.add("v", LTI(control.ss(-self.a * eye, self.a * eye, -self.k * eye, self.k * eye)))
        loop.connect(z, x)
        loop.connect(x, u, v)
        if self.cap < np.inf:
            clipped = loop.add("s", Saturation(-self.cap, self.cap))
            loop.connect(u, clipped)
            u = clipped
        loop.connect(u - v, z)
        return loop.discretise(self.step) if self.step else loop

    def strategies(self, state):
        scores = np.split(state[: len(state) // 2], np.cumsum(self.layout)[:-1])
        return np.concatenate([self.choose(z / self.temperature) for z in scores])

    def rate(self, t, state):
        (z, m), x = np.split(state, 2), self.strategies(state)
        u = np.clip(self.payoff(x), -self.cap, self.cap)
        return np.append(u - self.k * (x - m) - self.leak * z, self.a * (x - m))

    def rest(self, x):
        if not self.leak:
            return np.append(self.temperature * np.log(x), x)
        return np.append(np.clip(self.payoff(x), -self.cap, self.cap), x)

    def advanced(self, state, time):
        if not self.step:
            scale = np.repeat([self.temperature, 1], len(state) // 2)
            run = solve_ivp(self.rate, (0, time), state, "LSODA", rtol=1e-8, atol=1e-8 * scale)
            return run.y[:, -1]
        for _ in range(int(np.ceil(time / self.step))):
            state = state + self.step * self.rate(0, state)
        return state


def drawn(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    scale, n = 10.0 ** rng.integers(-3, 4), int(rng.integers(2, 5))
    if kind == "tensor":
        T = rng.random((3, 2, 2, 2))
        T[:, 0, 0, 0] += 2
        T[:, 1, 1, 1] += 2
        T, layout = scale * T, (2, 2, 2)
        game = Game.from_tensors(list(T))

        def payoff(x):
            p, q, r = x.reshape(3, 2)
            return np.concatenate([T[0] @ r @ q, p @ (T[1] @ r), q @ np.tensordot(p, T[2], 1)])

    elif kind == "one population":
        A = scale * (2 * np.eye(n) + rng.normal(size=(n, n)) / 2)
        game, layout, payoff = Game.symmetric(A), (n,), A.__matmul__
    else:
        A, B = scale * (2 * np.eye(2, n) + rng.normal(size=(2, 2, n)) / 2)
        matrix = np.block([[np.zeros((2, 2)), A], [B.T, np.zeros((n, n))]])
        game, layout, payoff = Game.bimatrix(A, B), (2, n), matrix.__matmul__
    return Loop(
        game,
        payoff,
        layout,
        temperature=scale * rng.uniform(0.05, 0.5),
        k=scale * rng.choice([0, rng.uniform(-0.5, 2)]),
        a=rng.uniform(0.3, 2),
        choose=projection if kind == "sparsemax" else softmax,
        cap=scale * rng.uniform(1, 2.5) if kind == "saturation" else np.inf,
        step=rng.uniform(0.1, 0.9) if kind == "rounds" else 0.0,
    )


def as_initial(state):
    return dict(zip("zv", np.split(state, 2), strict=True))


def edge(basin, inside, direction):
    """Return a start within 0.1% of where a ray leaves the basin."""
    low, high = 1e-9, 1e4
    while high > 1.001 * low:
        middle = np.sqrt(low * high)
        if basin.contains(as_initial(inside + middle * direction)):
            low = middle
        else:
            high = middle
    return inside + low * direction


def follow(loop, basin, state):
    """A run from this state stays in the basin, and reaches its limit."""
    for time in 0.01 * 4.0 ** np.arange(9):
        state = loop.advanced(state, time)
        assert basin.contains(as_initial(state))
        if time > 5 and np.abs(loop.strategies(state) - basin.limit).max() < 1e-4:
            return
    pytest.fail(f"the run ends at {loop.strategies(state)}, and not at {basin.limit}")


def check(loop, seed, rays):
    """Follow starts on the edge of each basin, and return how many basins there were."""
    rng = np.random.default_rng(seed)
    basins = loop.diagram().certify(sharper=False).basins
    for basin in basins:
        rest = loop.rest(basin.limit)
        assert np.allclose(loop.strategies(rest), basin.limit, atol=1e-9)
        units = np.repeat([loop.temperature, 0.2], len(basin.limit))
        for _ in range(rays):
            start = edge(basin, rest, units * rng.normal(size=len(rest)) ** 3)
            assert [other for other in basins if other.contains(as_initial(start))] == [basin]
            follow(loop, basin, start)
    return len(basins)


@pytest.mark.parametrize("first", range(len(KINDS)), ids=KINDS)
def test_starts_on_the_edge_of_a_basin_stay_in_it_and_reach_its_limit(first):
    seeds = range(first, max(CASES, len(KINDS)), len(KINDS))
    assert sum(check(drawn(seed), seed, rays=6) for seed in seeds) > 0


def test_the_edge_of_the_second_order_jordan_games_basin():
    match = np.array([[1, -1], [-1, 1]])
    ring = np.kron([[0, 1, 0], [0, 0, 1], [-1, 0, 0]], match)
    assert check(Loop(games.jordan(), ring.__matmul__, (2, 2, 2), 0.02, k=1), 0, rays=4) == 1


def test_the_edge_of_a_basin_behind_an_integrator():
    zeeman = np.array([[0.0, 6, -4], [-3, 0, 5], [-1, 3, 0]])
    assert check(Loop(Game.symmetric(zeeman), zeeman.__matmul__, (3,), 1, leak=0), 0, rays=12) == 1
