"""Random games, filters, rates and wirings, each built twice: as a diagram and as plain matrices.

The matrices are in units of the payoffs' scale and leave out their offset, which no choice heeds.
"""

from typing import NamedTuple

import control as ct
import numpy as np
from plain_model import PlainModel, entmax, softmax, sparsemax, tangent
from scipy import linalg, signal

from nashloop.blocks import (
    LTI,
    Constant,
    DiscountedIntegrator,
    EntMax,
    Gain,
    Game,
    GameMap,
    Integrator,
    SoftMax,
    SparseMax,
)
from nashloop.interconnect import Diagram, stack

MAPS = {SoftMax: softmax, SparseMax: sparsemax, EntMax: entmax}
MOST_STATES = 100


def spread(rng, size=None):
    return 10 ** rng.uniform(-0.6, 0.6, size)


def random_payoffs(rng, kind):
    """Return the players' sizes, and one matrix over all their actions or else a tensor each."""
    first, second = rng.integers(2, 4, 2).tolist()
    if kind == "population":
        return (first + 1,), rng.normal(size=(first + 1, first + 1))
    if kind == "concave":
        root, twist = rng.normal(size=(2, first, first))
        return (first,), twist - twist.T - root @ root.T - 0.3 * np.eye(first)
    if kind == "cyclic":  # zero-sum in whole numbers, with its equilibrium at the centre
        shift = np.roll(np.eye(first + 1), 1, axis=0)
        return (first + 1,), second * (shift - shift.T)
    if kind == "lossy":  # rock-paper-scissors, roughly, which cycles at low temperatures
        shift = np.roll(np.eye(3), 1, axis=0)
        return (3,), shift - (1 + 3 * spread(rng)) * shift.T + 0.3 * rng.normal(size=(3, 3))
    if kind == "coordination":  # uneven, so that further rest points are born far from the first
        return (first,), np.diag(rng.uniform(1, 3, first)) + 0.3 * rng.normal(size=(first, first))
    if kind == "team":
        agree = np.einsum("ij,jk->ijk", np.diag(rng.uniform(2, 4, 2)), np.eye(2))
        return (2, 2, 2), agree + 0.3 * rng.normal(size=(3, 2, 2, 2))
    if kind == "pennies":
        return (2, 2), np.kron([[0, first], [-second, 0]], [[1.0, -1], [-1, 1]])
    if kind in ("bimatrix", "near zero-sum"):
        first_payoffs, other = rng.normal(size=(2, first, second))
        other = other if kind == "bimatrix" else 0.2 * other - spread(rng) * first_payoffs
        zeros = np.zeros((first, first)), np.zeros((second, second))
        return (first, second), np.block([[zeros[0], first_payoffs], [other.T, zeros[1]]])
    sizes = (first, 2, int(rng.integers(1, 3)))
    if kind == "tensor":
        return sizes, rng.normal(size=(3, *sizes))
    player, linked = np.repeat(np.arange(3), sizes), np.roll(np.eye(3), 1, axis=1)
    linked[1, 0] = rng.integers(2)
    return sizes, rng.normal(size=(len(player),) * 2) * linked[player][:, player]


def payoff_function(payoffs):
    if payoffs.ndim == 2:
        return lambda x: payoffs @ x
    first, second = np.cumsum(payoffs.shape[1:3])

    def payoff(x):
        a, b, c = x[:first], x[first:second], x[second:]
        return np.concatenate([payoffs[0] @ c @ b, a @ (payoffs[1] @ c), b @ (a @ turned)])

    turned = payoffs[2].swapaxes(0, 1)
    return payoff


def as_game(actions, payoffs):
    if payoffs.ndim > 2:
        return Game.from_tensors(payoffs)
    if len(actions) == 1:
        return Game.symmetric(payoffs)
    rows = np.split(np.arange(len(payoffs)), np.cumsum(actions)[:-1])
    pairs = [(p, q) for p in range(len(actions)) for q in range(len(actions)) if p != q]
    return Game.polymatrix({(p, q): payoffs[np.ix_(rows[p], rows[q])] for p, q in pairs})


class Both(NamedTuple):
    """A signal: its handle in the diagram, and its rows over (x, U(x), 1, states)."""

    handle: object
    rows: np.ndarray

    def plus(self, factor, other, scale=1.0):
        return Both(self.handle + factor * scale * other.handle, self.rows + factor * other.rows)


class RandomLoop:
    """One draw. ``orbits`` says that it is lossless, and ``faithful`` that at rest the scores are
    the payoffs. An open one has the input "u", and `close` draws its game.

    Given a ``kind`` of game, the loop is closed and its learners are discounted.
    """

    def __init__(self, rng, kind=None):
        self.rng, self.diagram, self.faithful = rng, Diagram(), True
        drawn = kind is None
        self.orbits = drawn and self.chance(0.08)
        self.open = drawn and not self.orbits and self.chance(0.12)
        kinds = ["cyclic", "pennies"]
        if not self.orbits:
            kinds += 2 * ["population", "concave", "bimatrix", "near zero-sum", "network", "tensor"]
        kind = kind or rng.choice(["population", "concave"] if self.open else kinds)
        self.actions, self.payoffs = random_payoffs(rng, kind)
        self.size = size = sum(self.actions)
        self.scale = 10 ** rng.uniform(-12, 12) if self.chance(0.4) else 1.0
        self.offset = 10 ** rng.uniform(-12 if self.chance(0.2) else 0, 12) * self.chance(0.4)
        if self.orbits:  # nothing may round, or the true margin would not be 0
            self.scale = 2.0 ** np.round(np.log2(self.scale))
            self.offset = np.round(self.offset)
        self.offset *= rng.choice([-1, 1]) * (not self.open)
        self.columns = np.eye(2 * size + 1 + MOST_STATES)
        self.dynamics = np.zeros((0, len(self.columns)))
        self.integrates = self.orbits or (drawn and self.chance(0.4 if kind == "concave" else 0.06))
        self._wire()

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def _through(self, name, block, source, A, B, C, D):
        self.diagram.connect(source.handle, handle := self.diagram.add(name, block))
        states = self.columns[2 * self.size + 1 + len(self.dynamics) :][: len(A)]
        self.dynamics = np.vstack([self.dynamics, A @ states + B @ source.rows])
        return Both(handle, C @ states + D @ source.rows)

    def _gain(self, name, source, matrix, block=None):
        self.diagram.connect(source.handle, handle := self.diagram.add(name, block or Gain(matrix)))
        return Both(handle, matrix @ source.rows)

    def _transfer(self, name, source, numerator, denominator, block=None):
        identity = np.eye(len(source.rows))
        matrices = (np.kron(identity, matrix) for matrix in signal.tf2ss(numerator, denominator))
        return self._through(name, block or LTI(ct.tf(numerator, denominator)), source, *matrices)

    def _integrator(self, name, source):
        return self._transfer(name, source, [1], [1, 0], Integrator() if self.chance(0.7) else None)

    def _filter(self, name, source, mixing):
        rng, self.faithful = self.rng, False
        gain, corner, other = spread(rng, 3)
        if mixing and self.chance(0.1):
            poles, into, out = -np.diag(spread(rng, 2)), *rng.normal(size=(2, 2, self.size))
            matrices = poles, into, out.T, 0.3 * rng.normal(size=(self.size, self.size))
            return self._through(name, LTI(ct.ss(*matrices)), source, *matrices)
        if self.chance(0.04):
            return self._integrator(name, source)
        resonant = [1, rng.uniform(0.2, 2) * corner, corner**2]
        numerator, denominator = [
            ([1, 0], [1, corner]),
            ([1], [1, corner]),
            ([1, 0, 0], [1, 2 * corner, corner**2]),
            ([1, other], [1, corner]),
            ([-1, other], [1, corner]),
            ([1, 0], resonant),
            ([1], resonant),
            ([1], [1, rng.choice([-1, 1]) * corner]),
        ][rng.integers(8)]
        return self._transfer(name, source, gain * np.array(numerator), denominator)

    def _centred(self, name, source):
        blocks = [np.eye(size) - 1 / size for size in self.actions]
        return self._gain(name, source, linalg.block_diag(*blocks))

    def _permuted(self, name, source, order):
        if len(self.actions) == 1 and self.chance(0.5):
            return Both(source.handle[order.tolist()], source.rows[order])
        return self._gain(name, source, np.eye(self.size)[order])

    def _game(self, played):
        """Return the payoffs, and whether the learner's integrator came before the game."""
        rng, size, payoffs = self.rng, self.size, self.columns[self.size : 2 * self.size]
        if self.open:
            self.diagram.output(played.handle)
            self.order = np.arange(size)
            return Both(self.diagram.input("u", actions=self.actions), payoffs), False
        offsets = np.full(self.payoffs.shape, self.offset * self.scale)
        if self.payoffs.ndim == 2 and len(self.actions) > 1:
            offsets *= 1 - linalg.block_diag(*(np.ones((n, n)) for n in self.actions))
        given = self.scale * self.payoffs + offsets
        self.payoffs = (given - offsets) / self.scale  # as rounding has left them
        block, seen, self.order = GameMap(as_game(self.actions, given)), played, np.arange(size)
        if permuted := self.chance(0.2):
            by_player = np.split(self.order, np.cumsum(self.actions)[:-1])
            self.order = np.concatenate([rng.permutation(part) for part in by_player])
            seen = self._permuted("seats", seen, self.order)
        early = False
        if self.payoffs.ndim > 2:
            drive = self._gain("u", seen, np.eye(size), block)._replace(rows=payoffs[self.order])
        else:
            if not self.orbits and self.chance(0.1):
                rate = spread(rng)
                seen = self._transfer("watch", seen, [rate], [1, rate], DiscountedIntegrator(rate))
            if not self.orbits and self.chance(0.05):
                seen, self.faithful = self._centred("centred", seen), False
            if early := self.integrates and self.chance(0.3):
                seen = self._integrator("z", seen)
            drive = self._gain("u", seen, self.payoffs, block)
        if permuted and (self.orbits or self.chance(0.8)):
            drive = self._permuted("back", drive, np.argsort(self.order))
        elif permuted:
            self.faithful = False
        return drive, early

    def _wire(self):
        rng, loop, players = self.rng, self.diagram, len(self.actions)
        played = Both(loop.add("played", Gain(1), actions=self.actions), self.columns[: self.size])
        drive, early = self._game(played)
        rich = not (self.orbits or early)
        if self.chance(0.15):
            drive = self._centred("p", drive)
        if rich and self.chance(0.15):
            drive = self._filter("w", drive, mixing=not self.offset)
        if self.chance(0.15):
            gains, self.faithful = spread(rng, players), False
            drive = self._gain("k", drive, np.diag(np.repeat(gains, self.actions)), Gain(gains))
        if rich and self.chance(0.55):
            v = self._filter("v", played, mixing=True)
            drive = drive.plus(rng.choice([-1, -1, -1, 1, -0.3]), v, self.scale)
        if not self.orbits and self.chance(0.2):
            values, self.faithful = rng.normal(size=self.size), False
            rows = np.outer(values, self.columns[2 * self.size])
            drive = drive.plus(1, Both(loop.add("bias", Constant(values)), rows), self.scale)
        if self.chance(0.05):
            loop.connect(played.handle, loop.add("tally", Integrator()))

        kinds = [list(MAPS)[rng.choice(3, p=[0.7, 0.15, 0.15])] for _ in range(players)]
        if rich and not self.integrates and self.chance(0.25):
            self.faithful, ends, parts = False, np.cumsum(self.actions), []
            for p, (end, size) in enumerate(zip(ends, self.actions, strict=True)):
                payoffs = Both(drive.handle.player(p), drive.rows[end - size : end])
                parts.append(self._transfer(f"z{p}", payoffs, [spread(rng)], [1, spread(rng)]))
            self.choices = {f"x{p}": kind for p, kind in enumerate(kinds)}
        else:
            kinds = kinds[:1] * players
            parts, self.choices = [drive if early else self._learner(drive)], {"x": kinds[0]}
        strategies = [loop.add(name, kind(self.scale)) for name, kind in self.choices.items()]
        for scores, choice in zip(parts, strategies, strict=True):
            loop.connect(scores.handle, choice)
        loop.connect(stack(*strategies), played.handle)
        self.maps, self.scores = [MAPS[kind] for kind in kinds], np.vstack([p.rows for p in parts])

    def _learner(self, drive):
        identity = np.eye(self.size)
        rates = spread(self.rng, len(self.actions))
        if self.integrates:
            scores = self._integrator("z", drive)
        elif self.chance(0.1):  # a lag made by hand, from an integrator in a loop of its own
            z = self.diagram.add("z", Integrator())
            self.diagram.connect(drive.handle - z, z)
            states = self.columns[2 * self.size + 1 + len(self.dynamics) :][: self.size]
            self.dynamics, scores = np.vstack([self.dynamics, drive.rows - states]), Both(z, states)
        else:
            leak = np.diag(np.repeat(rates, self.actions))
            lag = DiscountedIntegrator(rates)
            scores = self._through("z", lag, drive, -leak, leak, identity, 0 * identity)
        if self.chance(0.15):
            scores = self._centred("q", scores)
        if not self.orbits and self.chance(0.08):
            scores = scores.plus(-1, self._filter("after", scores, mixing=not self.offset))
        return scores

    def at(self, temperature):
        """Return the diagram at a temperature, which is in units of the scale."""
        diagram = self.diagram
        for name, kind in self.choices.items():
            diagram = diagram.replace(name, kind(temperature * self.scale))
        return diagram

    def mu(self):
        """Return μ of a matrix game, in units of the scale."""
        basis = tangent(self.actions)
        return np.linalg.eigvalsh(basis.T @ (self.payoffs + self.payoffs.T) @ basis)[-1] / 2

    def close(self, learner, mu):
        """Return an open diagram closed by its game, shifted to have this μ."""
        self.payoffs = self.payoffs + (mu - self.mu()) * np.eye(self.size)
        loop = Diagram()
        game = loop.add("game", GameMap(Game.symmetric(self.scale * self.payoffs)))
        loop.connect(game, strategies := loop.add("learner", learner))
        loop.connect(strategies, game)
        return loop

    def model(self, temperature):
        """Return the plain equations."""
        payoff, back = payoff_function(self.payoffs), np.argsort(self.order)
        first = 2 * self.size + 1
        states = slice(first, first + len(self.dynamics))
        return PlainModel(
            self.actions,
            self.maps,
            temperature,
            lambda x: payoff(x[self.order])[back],
            self.dynamics[:, states],
            self.dynamics[:, :first],
            self.scores[:, states],
            self.scores[:, first - 1],
        )
