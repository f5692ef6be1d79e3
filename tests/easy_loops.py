"""462 easy loops, which the tests sample and the benchmarks count.

Every game is strongly contractive and every extra is weak, so all converge with room to spare.
"""

import itertools

import control as ct
import numpy as np

from nashloop import blocks as b
from nashloop.interconnect import Diagram, stack
from nashloop.library import protocols

LINE_UPS = ("discounted", "undiscounted", "sparsemax", "fictitious", "Smith", "logit", "mixed")
EXTRAS = ("filter", "lag", "lead", "delay", "saturation", "own block")
GAMES = ("matrix", "tensor", "function")


class Squash(b.StaticBlock):
    def output(self, u):
        return 0.2 * np.tanh(u)

    def certificate(self):
        return b.Certificate(output_index=5.0)


def crowding(x):
    return np.tile([0.125, 0.0], 3) - x - 0.25 * x**3


def payoffs(loop, kind, shares, rng):
    """Three players with two actions; each pays for its crowding, and little for the others'."""
    if kind == "function":
        game = b.Game.from_function(crowding, (2, 2, 2), hypomonotonicity=-1.0, lipschitz=1.75)
    elif kind == "tensor":
        game = b.Game.from_tensors(list(rng.integers(-2, 3, (3, 2, 2, 2)) / 16))
    else:
        pairs = itertools.permutations(range(3), 2)
        game = b.Game.polymatrix({pair: rng.integers(-2, 3, (2, 2)) / 16 for pair in pairs})
    u = loop.add("u", b.GameMap(game))
    loop.connect(shares, u)
    return u if kind == "function" else u - shares


def learner(loop, kind, name="", actions=(2, 2, 2)):
    """Return the block that takes the payoffs, and the shares that the game sees."""
    if kind in ("Smith", "logit"):
        protocol = protocols.smith() if kind == "Smith" else protocols.logit(1.0)
        x = loop.add("x" + name, b.MeanDynamics(protocol), actions=actions)
        return x, x
    choice = b.SparseMax(1.0) if kind == "sparsemax" else b.SoftMax(1.0)
    memory = b.Integrator() if kind == "undiscounted" else b.DiscountedIntegrator()
    x = loop.add("x" + name, choice, actions=actions)
    state = loop.add("z" + name, memory)
    if kind == "fictitious":
        loop.connect(x, state)
        return x, state
    loop.connect(state, x)
    return state, x


def loop_of(kind, extras, game, seed=0):
    """Return one of the `cases`; the seed changes the game and the size of the extras."""
    rng, loop = np.random.default_rng(seed), Diagram()
    small = float(rng.choice([1 / 32, 1 / 16]))
    if kind == "mixed":
        kinds = "discounted", "logit", "undiscounted"
        players = [learner(loop, kinds[player], str(player), 2) for player in range(3)]
        shares = stack(*(x for _, x in players))
    else:
        port, shares = learner(loop, kind)
    p = payoffs(loop, game, shares, rng)
    in_series = {
        "lag": lambda: b.LTI(ct.tf([1], [small, 1])),
        "lead": lambda: b.LTI(ct.tf([2 * small, 1], [small, 1])),
        "delay": lambda: b.TransportDelay(small),
        "saturation": lambda: b.Saturation(-0.75, 0.75),
    }
    in_feedback = {"filter": lambda: b.LTI(ct.tf([0.5, 0], [1, 1])), "own block": Squash}
    for index, extra in enumerate(extras):
        block = loop.add(f"e{index}", (in_series | in_feedback)[extra](), actions=(2, 2, 2))
        loop.connect(p if extra in in_series else shares, block)
        p = block if extra in in_series else p - block
    if kind == "mixed":
        for player, (port, _) in enumerate(players):
            loop.connect(p[2 * player : 2 * player + 2], port)
    else:
        loop.connect(p, port)
    return loop


def cases():
    """Return each line-up, with up to two extras, in each kind of game."""
    choices = [c for n in range(3) for c in itertools.combinations(EXTRAS, n)]
    return list(itertools.product(LINE_UPS, choices, GAMES))
