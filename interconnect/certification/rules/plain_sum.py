"""The plain sum: each block's supply rate, weighted so that opposite cross terms cancel."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import NashloopError
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.core.layout import owners

from ...model.network import Node
from ..check.claim import Proof
from ..check.supply_rates import Supply
from ..check.weighted_sum import PlainSumCheck, SumCheck
from ..words.sum_words import SumWords
from .rule import Rule, Stage


class PlainSum(Rule):
    """V = Σ weight × storage, with games entering by μ. It needs no search, at any size."""

    name = "plain sum"
    check: ClassVar[type[SumCheck]] = PlainSumCheck
    words = SumWords
    stage = Stage.PLAIN_SUM
    applied: SumCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        yield self.proof(floats(self.applied.sum.base_weights))

    def proof(self, weights: Array) -> Proof:
        """Return the proof with these weights of the groups."""
        named = self.loop.per_block(weights[: len(self.loop.layout)].copy())
        groups = {name: weights[span].copy() for name, span in self.applied.sum.groups.items()}
        return Proof(self.name, named | groups)

    def with_storages(self, proof: Proof) -> Proof:
        matrices = dict(proof.matrices)
        for node, supply in self.applied.dynamic_supplies():
            storage = supply.certificate.storage_for_index(supply.uses_output_index)
            if storage is not None and not callable(storage):
                matrices[node.name] = np.array(storage)
        return replace(proof, matrices=matrices)

    def lyapunov(self, proof: Proof, states: Array, rest: Array) -> tuple[Array, Array]:
        total, rates = np.zeros(len(states)), self.applied.sum.learners.lag_poles
        for node, supply in self.applied.dynamic_supplies():
            total += _stored(node, supply, proof, states[:, node.states], rest[node.states])
        return total, self.loop.joined(proof.weights) / np.where(rates == 0, 1.0, rates)


def _stored(node: Node, supply: Supply, proof: Proof, states: Array, rest: Array) -> Array:
    """Return one block's weighted storage, for each row of its states.

    The storage is a function, or a matrix for all its states, for each channel's states alike, or
    for each channel of each player.
    """
    weights = proof.weights[node.name]
    if callable(function := supply.certificate.storage):
        return np.asarray(weights[0] * np.array([function(state, rest) for state in states]))
    if node.name not in proof.matrices:
        raise NashloopError(
            f"block '{node.name}' has no storage function; give its certificate one"
        )
    storage = np.atleast_2d(proof.matrices[node.name])
    size, states_in_all = storage.shape[-1], node.equations.states
    for_all_states = storage.shape == (states_in_all, states_in_all)
    by_channel = storage.shape[:-2] in ((), (len(node.layout),)) and storage.shape[-2] == size
    if not (for_all_states or (by_channel and size * sum(node.layout) == states_in_all)):
        raise NashloopError(
            f"the storage of block '{node.name}' has shape {storage.shape}; it must be square, "
            f"for one channel's states or for all {states_in_all}"
        )
    offsets = (states - rest).reshape(len(states), -1, storage.shape[-1])
    if for_all_states:
        return np.asarray(weights[0] * (offsets @ storage * offsets).sum(axis=(1, 2)))
    player = owners(node.layout)
    stack = np.broadcast_to(storage, (len(node.layout), *storage.shape[-2:]))[player]
    channel_weights = np.broadcast_to(weights, len(node.layout))[player]
    return np.asarray(np.einsum("tci,cij,tcj,c->t", offsets, stack, offsets, channel_weights))
