"""Designs that between them hold every built-in block, for the tests of saving."""

import control as ct
import numpy as np
from loops import S, wired
from scipy import sparse

from nashloop import blocks
from nashloop.blocks import Game
from nashloop.interconnect import Diagram, stack
from nashloop.library import games, protocols, schemes

RPS8 = games.rock_paper_scissors(8)
COURNOT = games.cournot(10, [1, 2, 3], capacities=5)


def readme(temperature=1.5):
    return wired(RPS8, temperature, adjustment=S / (S + 1))


def ring(players):
    A = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]) / 3
    pairs = {(p, (p + 1) % players): A for p in range(players)}
    return schemes.exp_d_rl(Game.polymatrix(pairs | {(q, p): -A.T for p, q in pairs}))


def learner(actions=None):
    rule = Diagram()
    z, x = rule.add("z", blocks.DiscountedIntegrator(0.7)), rule.add("x", blocks.EntMax(2))
    rule.connect(rule.input("payoff", actions=actions), z)
    rule.connect(z, x)
    rule.output(x)
    return rule


def nested():
    """The stack is split into players only because the game reads the very same handle."""
    loop = Diagram()
    u = loop.add("u", blocks.GameMap(games.shapley().named(players=["Zoë", 'a "[{\\'])))
    ann, bob = loop.add("ann", learner()), loop.add("bøb", learner(3))
    loop.connect(u.player(0), ann)
    loop.connect(u[3:] / 3 + 0.1 * u[[-1, 3, 4]] - u[2::-1], bob)
    loop.connect(both := stack(ann, bob), u)
    loop.connect(both.player(-1), loop.add("area", blocks.Integrator()))
    loop.connect((both * (u - both))[:2], loop.add("earned", blocks.Integrator()))
    return loop


def sources():
    loop = Diagram()
    wave = loop.add("wave", blocks.Sine([1, 1 / 3], 2, 0.1)) + loop.add("step", blocks.Step(0.5))
    wave += loop.add("noise", blocks.Noise([0.1, 1], 0.3, 2**53 - 1))
    wave += loop.add("ramp", blocks.Schedule([0.1, 0.5, 2], [[0, 1], [1, 0.1], [0, 0]]))
    feed = wave + loop.add("offset", blocks.Constant(1e-300))
    unsorted = sparse.csr_array(([0.1, 0.7, 0.2, 0.0], [1, 0, 1, 1], [0, 3, 4]), shape=(2, 2))
    chain = [
        *map(blocks.Gain, (np.pi, [1, -2], [[1, 1 / 7], [0, 3]], unsorted)),
        blocks.LTI(ct.tf([[[1], [0]], [[1, 0], [0.3]]], [[[3, 1], [1]], [[1, 2], [1, 1, 1]]])),
        blocks.LTI(ct.ss([[-1, 0.1], [0, -2]], [[1], [1]], [[1, 0]], 0.5)),
        blocks.LTI(ct.ss([], [], [], [[1, 2], [3, 4]])),
        blocks.Delay(0.3, 2),
        blocks.TransportDelay(0.3),
        blocks.Saturation([-0.1, 0], None),
        blocks.SparseMax(0.5),
        blocks.SoftMax(blocks.Schedule([0, 0.7], [1, 1 / 3], "reciprocal")),
    ]
    for number, block in enumerate(chain):
        loop.connect(feed, feed := loop.add(f"b{number}", block))
    return loop


def populations():
    each = [
        protocols.smith(),
        protocols.bnn(),
        protocols.logit(0.3),
        protocols.imitation_of_success(),
        protocols.imitation_of_discounted_success(2, 0.7),
    ]
    game = Game.polymatrix({(p, (p + 1) % 5): [[p, -1], [0.5, 1]] for p in range(5)})
    return schemes.mean_dynamics(game, each)


TENSORS = Game.from_tensors(list(np.random.default_rng(0).normal(size=(3, 2, 3, 2))))
CLOSED = {
    "readme": readme,
    "ring": lambda: ring(12),
    "nested": nested,
    "sources": sources,
    "populations": populations,
    "induced": lambda: schemes.induced(games.monocyclic_rock_paper_scissors(), 2, 0.5),
    "fictitious play": lambda: schemes.smooth_fictitious_play(TENSORS, [1, 2, 3], 0.5),
    "rounds": lambda: schemes.multiplicative_weights(RPS8, 0.1, 2, 0.5, optimistic=True),
    "tensors": lambda: schemes.exp_d_rl(TENSORS, [1, 2, 3], [4, 5, 6]),
    "congestion": lambda: schemes.exp_d_rl(games.congestion(slopes=[1, 2, 0.1], power=2.5)),
    "mirror descent": lambda: schemes.mirror_descent(COURNOT),
    "gradient play": lambda: schemes.gradient_play(COURNOT).replace("x", blocks.Projection(0, 4)),
}
