"""A composed proof's V along a run. It is computed in floats, and proves nothing."""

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
    """Return V for each row of ``works``, which are those of the loop's upstream flat form."""
    parts, offers = check.parts, check.offers(proof, check.loop.cocoercivity)
    if dynamic := [member.name for member in parts.members if member.role is Role.DYNAMIC]:
        raise AnalysisError(f"the inequalities of block '{dynamic[0]}' come with no storage")
    coordinates, rest = _coordinates(parts, works), _rest(check)
    states = (coordinates - rest)[:, MovingForm(parts, offers).states]
    total = np.einsum("ti,ij,tj->t", states, proof.matrices[STORAGE], states)
    inputs = works @ check.loop.upstream_flat.outputs.T @ check.loop.network.wires.T
    for offer in offers:
        total += _stored(offer, proof.multipliers[offer.name], coordinates, rest, inputs)
    return np.asarray(total)


def _coordinates(parts: Interconnection, works: Array) -> Array:
    """Return a row for each time. Of the rates only the populations' are filled in, as V holds."""
    flat, system, columns = parts.loop.upstream_flat, parts.system, parts.columns
    found = np.zeros((len(works), columns.width))
    found[:, 0] = 1.0
    found[:, columns.states] = works[:, system.states] @ parts.seen.rounded().T
    found[:, columns.outputs()] = (works @ flat.outputs.T)[:, system.outputs[parts.output_entries]]
    rates = works @ flat.dynamics.T
    for member in parts.learners:
        if member.role is Role.POPULATION:
            shares = rates[:, member.node.states][:, _seat(member)]
            found[:, columns.outputs(1)[member.coordinates]] = shares[:, 1:]
    return found


def _rest(check: ComposedCheck) -> Array:
    parts = check.parts
    try:
        anchors = anchors_near(parts, limit_point(check.loop, check.integrators).strategies)
        return (
            RestEstimate(parts, anchors)
            .near(parts.columns.rows(np.arange(parts.columns.width)))
            .mid
        )
    except RuleNotApplicable as reason:
        raise AnalysisError(f"V is measured from a rest point, but {reason}") from None


def _stored(
    offer: Offer, multiplier: Array, coordinates: Array, rest: Array, inputs: Array
) -> Array:
    """Return an offer's storage times its multiplier, at each time."""
    member, storage = offer.member, offer.inequality.storage
    total = np.zeros(len(coordinates))
    if storage is None or not multiplier.any():
        return total
    signals = member.input, member.output, offer.belief or member.output
    u, y, belief = (coordinates @ signal.rounded().T for signal in signals)
    rest_u, rest_y = member.input.rounded() @ rest, member.output.rounded() @ rest
    if member.learner:  # rounding may leave a share below 0
        y, rest_y, belief = (np.maximum(shares, 0.0) for shares in (y, rest_y, belief))
    scores, function = inputs[:, member.node.inputs][:, _seat(member)], _function(member)
    for k in range(len(total)):
        stored = storage(Moment(u[k], y[k], rest_u, rest_y, function, belief[k], scores[k]))
        weights = multiplier if offer.inequality.each == "channel" else multiplier[0]
        total[k] = np.sum(weights * stored)
    return total


def _seat(member: Member) -> slice:
    return player_slices(member.node.layout)[member.learner.seat] if member.learner else slice(None)


def _function(member: Member) -> Callable[[Array], Array]:
    function = member.learner.function if member.learner else member.node.sole_map
    if function is None:
        raise AnalysisError(f"the inequalities of block '{member.name}' come with no storage")
    return lambda values: np.asarray(function(0.0, values))
