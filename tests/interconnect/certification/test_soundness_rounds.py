"""What is certified of a step or a rate must hold in the same loop, written out in plain NumPy.

SOUNDNESS_CASES sets the number of loops and SOUNDNESS_SEED the first one's seed; -s shows counts.
"""

import os

import control
import numpy as np
from scipy import optimize
from scipy.integrate import solve_ivp
from seeded_cases import counted

from nashloop.blocks import LTI, Game, GameMap, Integrator, Saturation, SoftMax, UnitDelay
from nashloop.interconnect import Diagram

CASES = int(os.environ.get("SOUNDNESS_CASES", "18"))
SHARES = [0.3, 0.6, 0.9, 0.99, 1.01]
"""Of the local limit on the step or the rate, at which a proof is asked for."""
MOST_ROUNDS = 100_000


class RandomLoop:
    """dz/dt = û − discount·z − gain·(x − w), and dw/dt = corner·(x − w), with û maybe clipped.

    An optimist's û is 2u less the last round's. The state is z, w and that last u.
    """

    def __init__(self, rng, kind):
        self.temperature, self.corner = rng.uniform(0.2, 1.2), rng.uniform(0.3, 3)
        self.gain = rng.choice([0, rng.uniform(-0.2, 2)])
        self.optimistic = kind == "integrating" or (kind == "rounds" and rng.random() < 0.3)
        if kind == "integrating":
            self.discount, self.bound, self.sizes = 0.0, np.inf, [rng.integers(2, 4)] * 2
            self.tensors = self.zero_sum_about(rng.dirichlet(np.full(self.sizes[0], 8), 2), rng)
        else:
            self.discount, self.bound = rng.uniform(0.5, 2), rng.choice([np.inf, np.inf, 0.7])
            self.sizes = [2, 2, 2] if rng.random() < 0.15 else list(rng.integers(2, 4, 2))
            self.tensors = rng.normal(size=(len(self.sizes), *self.sizes))
            self.tensors -= rng.choice([0.5, 0.9, 1]) * self.tensors.mean(axis=0)
            self.guess = np.zeros(sum(self.sizes))
        self.count = sum(self.sizes)

    def zero_sum_about(self, equilibrium, rng):
        (p, q), identity = equilibrium, np.eye(self.sizes[0])
        matrix = (
            (identity - p) @ (2 * identity + rng.normal(size=self.sizes) / 2) @ (identity - q).T
        )
        self.guess = self.temperature * np.log(equilibrium.ravel())
        return np.array([matrix, -matrix])

    def diagram(self):
        loop, lag = Diagram(), control.ss(-self.discount, 1, 1, 0, 0)
        z = loop.add("z", LTI(lag) if self.discount else Integrator())
        x = loop.add("x", SoftMax(self.temperature))
        u = push = loop.add("u", GameMap(Game.from_tensors(list(self.tensors))))
        loop.connect(z, x)
        loop.connect(x, u)
        if self.optimistic:
            loop.connect(u, last := loop.add("last", UnitDelay()))
            push = 2 * u - last
        if self.bound < np.inf:
            clipped = loop.add("clip", Saturation(-self.bound, self.bound))
            loop.connect(push, clipped)
            push = clipped
        if self.gain:
            high_pass = control.ss(-self.corner, self.corner, -self.gain, self.gain, 0)
            loop.connect(x, v := loop.add("v", LTI(high_pass)))
            push = push - v
        loop.connect(push, z)
        return loop

    def players(self, state):
        for scores in np.split(state[: self.count], np.cumsum(self.sizes)[:-1]):
            weights = np.exp((scores - scores.max()) / self.temperature)
            yield weights / weights.sum()

    def strategies(self, state):
        return np.concatenate(list(self.players(state)))

    def rate(self, state, step=1.0):
        (z, w, last), players = state.reshape(3, -1), list(self.players(state))
        payoffs = []
        for player, tensor in enumerate(self.tensors):
            for other in reversed(range(len(players))):
                if other != player:
                    tensor = np.moveaxis(tensor, other, -1) @ players[other]
            payoffs.append(tensor)
        x, u = np.concatenate(players), np.concatenate(payoffs)
        seen = np.clip(2 * u - last if self.optimistic else u, -self.bound, self.bound)
        push = seen - self.discount * z - self.gain * (x - w)
        return np.concatenate([push, self.corner * (x - w), (u - last) / step])

    def rest(self):
        """Return a rest point, or None if Newton's method finds none."""
        state = np.concatenate([self.guess, self.strategies(self.guess), 0 * self.guess])
        if self.discount:
            state = optimize.fsolve(self.rate, state, xtol=1e-13, full_output=True)[0]
        return state if abs(self.rate(state)).max() < 1e-10 else None

    def local_rate(self, rest, step):
        """Return how fast the slowest mode that moves a strategy decays."""

        def slopes(function):
            moves = 1e-6 * np.eye(len(rest))
            return np.array([function(rest + d) - function(rest - d) for d in moves]).T / 2e-6

        modes, vectors = np.linalg.eig(slopes(lambda state: self.rate(state, step or 1.0)))
        modes = modes[abs(slopes(self.strategies) @ vectors).max(axis=0) > 1e-6]
        if not len(modes):
            return np.inf
        return -np.log(abs(1 + step * modes).max()) / step if step else -modes.real.max()

    def critical_step(self, rest):
        low, high = 1e-3, 2 / max(self.discount, self.corner)
        for _ in range(14):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if self.local_rate(rest, middle) > 0 else (low, middle)
        return low

    def after(self, state, time, step):
        if not step:
            run = solve_ivp(lambda _, y: self.rate(y), (0, time), state, rtol=1e-10, atol=1e-12)
            return run.y[:, -1]
        for _ in range(round(time / step)):
            state = state + step * self.rate(state, step)
        return state


def check_storage(plain, loop, report, start):
    """The diagram is the plain loop, and along its run V falls as fast as is claimed."""
    names = {"z": True, "v": plain.gain, "last": plain.optimistic}
    initial = dict(zip(names, start.reshape(3, -1), strict=True))
    times = np.arange(11) * (loop.dt or 0.1)
    run = loop.simulate(times[-1], {name: initial[name] for name in names if names[name]}, times)
    end = plain.strategies(plain.after(start, times[-1], loop.dt))
    np.testing.assert_allclose(run["x"][-1], end, atol=1e-5)
    if report.proof.idle or any("reach" in key for key in report.proof.enclosure):
        return  # V falls only from some time on
    values, factor = report.lyapunov(run), np.exp(-2 * (report.rate or 0) * times[1])
    assert (values[1:] <= factor * values[:-1] + 1e-7 * abs(values).max()).all()


def check_runs(plain, rest, step, local, starts):
    """Far starts reach the rest point. Return whether that was quick enough to follow."""
    stretch = max(2 / min(local, 1), step)
    if step and 100 * stretch / step > MOST_ROUNDS:
        return False
    for state in starts:
        for _ in range(100):
            state = plain.after(state, stretch, step)
            if abs(plain.strategies(state) - plain.strategies(rest)).max() < 1e-6:
                break
        else:
            raise AssertionError("a run does not reach the rest point")
    return True


def check_case(seed):
    rng = np.random.default_rng(seed)
    kind = ["rounds", "continuous", "rounds", "rounds", "continuous", "integrating"][seed % 6]
    plain, step, rate = RandomLoop(rng, kind), 0.0, None
    if (rest := plain.rest()) is None:
        return ["no rest point found"]
    loop = plain.diagram()
    if kind != "continuous":
        step = rng.choice(SHARES) * plain.critical_step(rest)
        if seed % 12 == 0:  # right at the edge of what is proved
            step = loop.certified_step(progress=False) or step
        loop = loop.discretise(step)
    local = plain.local_rate(rest, step)
    if kind == "continuous" or seed % 6 == 2:
        rate = rng.choice(SHARES) * np.clip(local, 0.01, 5)
        if seed % 12 in (1, 2):
            rate = loop.certified_rate(progress=False) or rate
    claim = "rate" if rate else "step"
    report = loop.certify(rate=rate, progress=False)
    if report.witness and report.witness.kind == "unstable rest point":
        elsewhere = not np.allclose(report.witness.strategies[0], plain.strategies(rest), atol=1e-8)
        assert local < 0 or elsewhere
    if not report:
        return [f"{kind}, {claim}: {'refuted' if report.refuted else 'not certified'}"]
    assert report.verify()
    assert (rate or 0) < local
    starts = rng.normal(size=(3, len(rest))) * np.array([[0.5], [3], [20 if plain.discount else 1]])
    check_storage(plain, loop, report, starts[0])
    followed = check_runs(plain, rest, step, local, starts)
    verdict = f"{kind}, {claim}: certified"
    return [verdict, "runs followed"] if followed else [verdict]


def test_steps_and_rates_hold_in_plain_numpy():
    counts = counted(check_case, CASES)
    for kind in ("rounds, step", "rounds, rate", "continuous, rate", "integrating, step"):
        assert counts[f"{kind}: certified"] >= CASES / 30
    assert counts["runs followed"] >= CASES // 5
