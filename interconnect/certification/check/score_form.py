"""Population blocks that are discounted learning in other coordinates, written as that learning.

See "Population blocks in score form" in docs/integrators.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.contract import inherits_claim
from nashloop.blocks.core.errors import AnalysisError
from nashloop.blocks.core.layout import centre

from ...model.flat import FlatForm
from ...model.shapes import Placement, Shapes, UnknownSizeError
from ...model.signals import Output
from ...model.wiring import Wiring, flat_form, placements


def in_scores(diagram: Wiring) -> Wiring:
    """Return the diagram with each such block ``x`` as a lag ``x.z`` and a choice map ``x``."""
    given = list(placements(diagram))
    placed = [part for own in given for part in _rewritten(own)]
    if len(placed) == len(given):
        return diagram
    if diagram._input is None:
        placed = _sized(placed, flat_form(diagram))  # which names a fault in the user's own terms
    twin = Wiring()
    twin._parts = {own.name: own.block for own in placed}
    twin._wires = {own.name: own.wire for own in placed if own.wire is not None}
    twin._actions = {own.name: own.actions for own in placed if own.actions is not None}
    twin._input, twin._output = diagram._input, diagram._output
    return twin


def _sized(placed: list[Placement], given: FlatForm) -> list[Placement]:
    """Keep a lone source at one channel, which is not assumed once there is a choice map."""
    try:
        Shapes(placed)
    except UnknownSizeError:
        nodes = given.network.nodes.items()
        lone = {name for name, node in nodes if not node.block.has_input and node.layout == (1,)}
        return [replace(own, actions=(1,)) if own.name in lone else own for own in placed]
    return placed


def _rewritten(placed: Placement) -> Iterator[Placement]:
    form = placed.block._score_form()
    other_players = inherits_claim(type(placed.block), "ports", "_score_form")
    if form is None or other_players or placed.block._outdates("_score_form"):
        yield placed
        return
    yield Placement(scores := f"{placed.name}.z", form[0], placed.wire)
    yield replace(placed, block=form[1], wire=((1.0, Output(scores)),))


def scored_states(given: FlatForm, scored: FlatForm, states: Array) -> tuple[Array, Array]:
    """Return rows of a run's states in the score form, and rows for the shifts that they omit.

    The shares fix a player's scores ε log x only up to a common shift.
    """
    found, shifts = np.zeros((len(states), scored.size)), [np.zeros((0, scored.size))]
    for name, span in given.states.items():
        own, dynamics = states[:, span], given.network.nodes[name].population
        if name in scored.states:
            found[:, scored.states[name]] = own
            continue
        assert dynamics is not None
        if not (own[:, : dynamics.size] > 0).all():
            raise AnalysisError(
                f"V is infinite where a share of '{name}' is 0; start in the interior, and lower "
                "atol if a share was lost on the way"
            )
        found[:, span := scored.states[f"{name}.z"]] = dynamics.temperatures * np.log(
            own[:, : dynamics.size]
        )
        offset = own[0, dynamics.size :] - found[0, span][dynamics.scored]
        if (
            len(offset)
            and np.abs(centre(offset / dynamics.temperatures, dynamics.layout)).max() > 1e-4
        ):
            raise AnalysisError(f"the proof is for runs whose scores in '{name}' start at ε log x")
        members = dynamics.owners == np.arange(len(dynamics.layout))[:, None]
        shifts.append(np.pad(1.0 * members, ((0, 0), (span.start, scored.size - span.stop))))
    return found, np.vstack(shifts)


def least_over_shifts(stored: Callable[[Array], Array], states: Array, shifts: Array) -> Array:
    """Return, for each row of states, the least of a convex quadratic under those shifts.

    That least value falls along a run because the quadratic does, however the scores are shifted.
    """
    values = stored(states)
    slopes = np.array([stored(states + own) - stored(states - own) for own in shifts]) / 2
    if not np.abs(slopes).max(initial=0.0) > 1e-12 * np.abs(values).max():
        return values
    moved = stored(states[0] + shifts) - values[0]
    both = np.array([stored(states[0] + shifts + own) for own in shifts]) - values[0]
    steps = np.linalg.lstsq(both - moved - moved[:, None], -slopes, rcond=1e-12)[0]
    return stored(states + steps.T @ shifts)
