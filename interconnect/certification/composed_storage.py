"""A composed proof's V along a run, for `Report.lyapunov`. It is in floats, and proves nothing.

V = s·Ps + Σ λₖSₖ, where s is the state's difference from rest, and Sₖ the storage of an inequality
that a block offers. Signals are matrices over the coordinates of `interconnection.Columns`.
"""

from collections.abc import Callable

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import AnalysisError
from nashloop.blocks.core.inequality import Moment
from nashloop.blocks.core.layout import player_slices

from .check.claim import Proof, RuleNotApplicable
from .check.composition.composed import ComposedCheck
from .check.composition.composed_form import STORAGE, MovingForm
from .check.composition.interconnection import Interconnection, Member, Role
from .check.composition.offers import Offer
from .check.composition.signal_bounds import RestEstimate, anchors_near
from .search.limit_point import limit_point


def composed_storage(check: ComposedCheck, proof: Proof, works: Array) -> Array:
    """Return V at each time. ``works`` has the work vector of the loop's flat form for each."""
    interconnection, loop = check.interconnection, check.loop
    offers = check.offers(proof, loop.cocoercivity)
    if dynamic := interconnection.with_role(Role.DYNAMIC):
        raise _no_storage(dynamic[0])
    coordinates = _coordinates_along_run(interconnection, works)
    rest = _coordinates_at_rest(check)
    s = (coordinates - rest)[:, MovingForm(interconnection, offers).states]
    total = np.einsum("ti,ij,tj->t", s, proof.matrices[STORAGE], s)
    block_inputs = works @ loop.upstream_flat.outputs.T @ loop.network.wires.T
    for offer in offers:
        total += _stored(offer, proof.multipliers[offer.name], coordinates, rest, block_inputs)
    return np.asarray(total)


def _coordinates_along_run(interconnection: Interconnection, works: Array) -> Array:
    """Return a row for each time. Of the rates, V reads only the populations'; the rest are 0."""
    flat, system = interconnection.loop.upstream_flat, interconnection.system
    columns = interconnection.columns
    coordinates = np.zeros((len(works), columns.width))
    coordinates[:, 0] = 1.0
    coordinates[:, columns.states] = works[:, system.states] @ interconnection.seen.rounded().T
    outputs = works @ flat.outputs.T
    coordinates[:, columns.outputs()] = outputs[:, system.outputs[interconnection.output_entries]]
    state_rates = works @ flat.dynamics.T
    for member in interconnection.with_role(Role.POPULATION):
        share_rates = state_rates[:, member.node.states][:, _channels_in_block(member)]
        coordinates[:, interconnection.output_columns(member, 1)] = share_rates[:, 1:]
    return coordinates


def _coordinates_at_rest(check: ComposedCheck) -> Array:
    interconnection = check.interconnection
    every_coordinate = interconnection.columns.signal(np.arange(interconnection.columns.width))
    try:
        strategies = limit_point(check.loop, check.integrators).strategies
        rest = RestEstimate(interconnection, anchors_near(interconnection, strategies))
        return rest.near(every_coordinate).mid
    except RuleNotApplicable as reason:
        raise AnalysisError(f"V is measured from a rest point, but {reason}") from None


def _stored(
    offer: Offer, multiplier: Array, coordinates: Array, rest: Array, block_inputs: Array
) -> Array:
    """Return an offer's storage times its multiplier, at each time."""
    member, storage = offer.member, offer.inequality.storage
    total = np.zeros(len(coordinates))
    if storage is None or not multiplier.any():
        return total
    u = coordinates @ member.input.rounded().T
    y = coordinates @ member.output.rounded().T
    belief = coordinates @ offer.belief.rounded().T if offer.belief else y
    rest_u, rest_y = member.input.rounded() @ rest, member.output.rounded() @ rest
    if member.learner:  # rounding may leave a share below 0
        y, rest_y, belief = (np.maximum(shares, 0.0) for shares in (y, rest_y, belief))
    scores = block_inputs[:, member.node.inputs][:, _channels_in_block(member)]
    function = _static_map(member)
    weights = multiplier if offer.inequality.scope == "channel" else multiplier[0]
    for k in range(len(total)):
        stored = storage(Moment(u[k], y[k], rest_u, rest_y, function, belief[k], scores[k]))
        total[k] = np.sum(weights * stored)
    return total


def _channels_in_block(member: Member) -> slice:
    """Return a player's channels in its block; for any other member, all of them."""
    if member.learner is None:
        return slice(None)
    return player_slices(member.node.layout)[member.learner.number_in_block]


def _static_map(member: Member) -> Callable[[Array], Array]:
    function = member.learner.function if member.learner else member.node.sole_map
    if function is None:
        raise _no_storage(member)
    return lambda values: np.asarray(function(0.0, values))


def _no_storage(member: Member) -> AnalysisError:
    return AnalysisError(f"the inequalities of block '{member.name}' come with no storage")
