"""The terms of a weighted sum: which blocks enter it, and by which supply rate.

A supply rate is sign·Δu·Δy − ν|Δu|² − ρ|Δy|². The one valid series rule is a lag, or an integrator,
in front of a choice map. If a player's scores obey dz/dt = a(e − z), the Bregman divergence over a
is a storage for Δx·Δe − κ|Δx|². If they obey dz/dt = e, the divergence itself is one for Δx·Δe.
A leak that is wired by hand, from each channel of such a block back to itself, only changes a.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import EPS, Array, Indices
from nashloop.blocks.core.certificate import Certificate
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import floats, over, times

from ...model.network import Node, channels, length
from ...numerics.exact_matrix import ExactMatrix
from .claim import RuleNotApplicable
from .cut_loop import CutLoop


class Learners(NamedTuple):
    """The choice maps, each joined with the lag in front of it.

    ``lag_poles`` has each player's a (0 for an integrator, inf with no lag), ``inputs`` gives each
    action's e over the outputs, and ``absorbed`` names the lags.
    """

    lag_poles: Array
    inputs: ExactMatrix
    absorbed: set[str]


def pair_learners(loop: CutLoop, wires: ExactMatrix, readers: list[Node]) -> Learners:
    """Absorb every lag that feeds only choice maps, at one rate for each player.

    ``wires`` gives the readers' inputs in terms of their outputs, with constants left out.
    """
    network, (input_count, width) = loop.network, wires.shape
    is_leak = _leak_entries(wires, readers)
    leaks, wires = wires.where(is_leak), wires.where(~is_leak)
    lags = {node: lag for node in readers if (lag := as_lag(node, leaks))}
    rate_of = ExactMatrix(Entries.join(rate for rate, _ in lags.values()), width, width)
    gain_of = ExactMatrix(Entries.join(gain for _, gain in lags.values()), width, input_count)
    can_absorb = np.array([node in lags for node in network.nodes.values()])
    can_absorb[_read_elsewhere(loop, wires, readers)] = False

    # For each entry of the scores' wiring: its player, the block that it reads, and that one's a.
    scores = wires[loop.scores]
    player = loop.player_of_action[scores.entries.rows]
    source = network.owners("outputs")[scores.entries.columns]
    rate = rate_of.diagonal_entries()[scores.entries.columns]
    paired = np.bincount(player, minlength=len(loop.layout)) > 0
    players_first_entry = np.searchsorted(player, player)
    paired[player[rate != rate[players_first_entry]]] = False
    while True:  # a player pairs with all its sources or none, and a lag with all its readers
        paired[player[~can_absorb[source]]] = False
        read_by_unpaired = source[~paired[player]]
        if not can_absorb[read_by_unpaired].any():
            break
        can_absorb[read_by_unpaired] = False

    rates = np.full(len(loop.layout), np.inf)
    rates[player] = np.where(paired[player], floats(rate), np.inf)
    drives = scores.where(paired[player]) @ gain_of @ wires + scores.where(~paired[player])
    absorbed = {name for name, used in zip(network.nodes, can_absorb, strict=True) if used}
    return Learners(rates, drives, absorbed)


def _leak_entries(wires: ExactMatrix, readers: list[Node]) -> np.ndarray:
    """Mark the entries that feed a first-order filter's output back to the same channel's input."""
    output_of_input = np.full(wires.shape[0], -1)
    for node in readers:
        has_a_state_a_channel = node.equations.states == length(node.inputs) == length(node.outputs)
        if node.equations.linear and has_a_state_a_channel:
            output_of_input[node.inputs] = channels(node.outputs)
    return np.asarray(wires.entries.columns == output_of_input[wires.entries.rows])


def _read_elsewhere(loop: CutLoop, wires: ExactMatrix, readers: list[Node]) -> Indices:
    """Return the numbers of the blocks whose output goes to anything but a choice map."""
    is_other_input = np.zeros(wires.shape[0], dtype=bool)
    for node in readers:
        is_other_input[node.inputs] = True
    is_other_input[loop.scores] = False
    for node in loop.populations.values():  # a lag in front of one is only a filter
        is_other_input[node.inputs] = True
    outputs = wires.entries.columns[is_other_input[wires.entries.rows]]
    return np.asarray(loop.network.owners("outputs")[outputs])


def as_lag(node: Node, leaks: ExactMatrix) -> tuple[Entries, Entries] | None:
    """Return the rates a and gains k if each channel is ka/(s + a) with a > 0, or k/s; else None.

    The rates are a diagonal matrix over the outputs, and the gains go from inputs to outputs.
    ``leaks`` are wires from the block back to itself, which count as part of it.
    """
    equations, size = node.equations.exact or node.equations, length(node.outputs)
    if not equations.linear or not equations.states == size == length(node.inputs):
        return None
    parts = (equations.A, equations.B, equations.C)
    if equations.D.values.any() or any((part.rows != part.columns).any() for part in parts):
        return None
    pole, b, c = (ExactMatrix(part, size, size).diagonal_entries() for part in parts)
    if leak := leaks[node.inputs]:
        fed_back = times(times(b, c), leak.columns(channels(node.outputs)).diagonal_entries())
        pole = (ExactMatrix.diagonal(pole) + ExactMatrix.diagonal(fed_back)).diagonal_entries()
    if (pole > 0).any():
        return None
    gains = over(times(b, c), np.where(pole.astype(bool), -pole, 1))
    rows = channels(node.outputs)
    return Entries(rows, rows, -pole), Entries(rows, channels(node.inputs), gains)


@dataclass(frozen=True)
class Supply:
    """The inequality chosen for a block, from its own certificate or from its negative's."""

    certificate: Certificate
    sign: int
    input_index: float = 0.0
    output_index: float = 0.0
    uses_output_index: bool = False


def fixed_sign(node: Node) -> int:
    """Return the sign that the block's certificate has, or 0 for a filter, which takes either."""
    if length(node.inputs) != length(node.outputs):
        if not node.equations.linear and node.certificate.basis == "none":
            raise RuleNotApplicable(f"block '{node.name}' has {node.certificate}")
        raise RuleNotApplicable(f"block '{node.name}' is not square, so it has no supply rate")
    certificate = node.certificate
    return 0 if certificate.either_sign else certificate.sign


def choose_supply(node: Node, sign: int, reads_strategies: bool, prefer_rho: bool) -> Supply:
    """Return the block's inequality with the input index ν, or that with the output index ρ.

    A negative ν is always taken. A positive one helps only if the block reads just strategies,
    so that −ν|Δu|² falls on Δx. Otherwise a positive ρ is taken, and failing that plain passivity.
    With ``prefer_rho``, ρ is tried before a ν that is just 0.
    """
    certificate = node.certificate
    if sign != certificate.sign:
        certificate = certificate.negated or Certificate(basis="none", note="for its negative")
    if certificate.basis not in ("proved", "declared"):
        raise RuleNotApplicable(f"block '{node.name}' has no certificate ({certificate.note})")
    nu = certificate.input_index
    if math.isfinite(nu) and (nu < 0 or (reads_strategies and (nu > 0 or not prefer_rho))):
        return Supply(certificate, sign, input_index=nu)
    rho = certificate.output_index
    if math.isfinite(rho) and (rho > 0 or not math.isfinite(nu)):
        return Supply(certificate, sign, output_index=rho, uses_output_index=True)
    if math.isfinite(nu):
        return Supply(certificate, sign)
    raise RuleNotApplicable(f"block '{node.name}' has no finite passivity index")


def cut_blocks(loop: CutLoop, exact_games: bool) -> tuple[list[Node], ExactMatrix]:
    """Return the blocks that keep an output of their own, and their inputs in those outputs.

    A game's μ holds only for strategies. A matrix game fed anything else is just a gain.
    """
    nodes = loop.network.nodes
    games = [node for node in nodes.values() if node.is_game]
    kept = {name for name, node in nodes.items() if not node.is_gain}
    kept |= {node.name for node in games if not exact_games}

    def slack(node: Node) -> float:
        """Return how far a fixed strategy's sum may miss 1."""
        # A tensor game's μ grows with a fixed strategy's sum; its vertices leave room for that.
        return 0.0 if node.is_multilinear and not exact_games else 2 * EPS

    while True:
        wires = loop.exact.inputs(kept)
        misfed = [
            node
            for node in games
            if node.name in kept
            and not loop.stays_in_action_sets(node, wires[node.inputs], slack(node))
        ]
        if not misfed:
            return [node for name, node in nodes.items() if name in kept], wires
        for node in misfed:
            if not node.equations.linear:
                raise RuleNotApplicable(
                    f"the nonlinear game '{node.name}' is not fed straight from choice maps, "
                    "and its constants hold only on the simplices"
                )
            kept.remove(node.name)
