"""The network as a user of nashloop writes it."""

import numpy as np

import network as n
from nashloop.blocks import LTI, DiscountedIntegrator, Game, GameMap, SoftMax
from nashloop.interconnect import Diagram, stack
from nashloop.library import filters, schemes

filters.high_pass()  # loads python-control, which is no part of the work that is timed


def game(network, form="arrays"):
    pairs = np.concatenate([network.edges, network.edges[:, ::-1]])
    payoffs = np.concatenate([network.forward, network.backward])
    if form == "dict":
        return Game.polymatrix(dict(zip(map(tuple, pairs.tolist()), payoffs, strict=True)))
    return Game.polymatrix(pairs, payoffs)


def build(network, temperature=n.TEMPERATURE, form="arrays"):
    return schemes.h_exp_d_rl(game(network, form), filters.high_pass(), temperature=temperature)


def prepare(network, form="arrays"):
    """Build and flatten the diagram, and return the call that gives the final strategies."""
    loop = build(network, form=form)
    loop.flatten()
    settings = {"initial": {"z": network.scores.ravel()}, "rtol": n.RTOL, "atol": n.ATOL}
    return lambda: loop.simulate(n.T_FINAL, t_eval=[n.T_FINAL], progress=False, **settings)["x"][-1]


def build_separately(network):
    """Return the diagram in which each player has three blocks with parameters of their own."""
    loop, strategies = Diagram(), []
    u = loop.add("u", GameMap(game(network)))
    for p in range(len(network.scores)):
        parameter = 1 + p / len(network.scores)
        z = loop.add(f"z{p}", DiscountedIntegrator(gamma=parameter))
        x = loop.add(f"x{p}", SoftMax(temperature=parameter))
        v = loop.add(f"v{p}", LTI(filters.high_pass(gain=parameter, corner=parameter)))
        loop.connect(u.player(p) - v, z)
        loop.connect(z, x)
        loop.connect(x, v)
        strategies.append(x)
    loop.connect(stack(*strategies), u)
    return loop
