"""A proof's Lyapunov function along a run. It is computed in floats, and proves nothing."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import AnalysisError
from nashloop.blocks.core.layout import centre

from ..model.flat import FlatForm
from .check.checker import Checker
from .check.claim import Proof, RuleNotApplicable
from .rules import rule_for
from .search.limit_point import limit_point


def lyapunov_along(
    checker: Checker, proof: Proof, given: FlatForm, times: Array, states: Array
) -> Array:
    """Return V at each row of ``states``, which are those of the ``given`` flat form."""
    loop, flat = checker.loop, checker.loop.upstream_flat
    states, shifts = _scored_states(given, loop.diagram_flat, states)
    states, rule = states[:, loop.kept_states], rule_for(checker, proof)
    if (whole := rule.whole_lyapunov(proof, times, states)) is not None:
        return whole
    try:
        rest = limit_point(loop, checker.integrators)
    except RuleNotApplicable as reason:
        raise AnalysisError(f"V is measured from the limit, but {reason}") from None
    parts = partial(rule.lyapunov, proof, rest=rest.state)
    total, factors = parts(states)
    if len(shifts):
        total = _least_over_shifts(lambda rows: parts(rows)[0], states, shifts[:, loop.kept_states])
    works = rule.works(times, states)
    strategies, scores = loop.split_channels(rest.strategies), loop.split_channels(rest.scores)
    for number, function in flat.choices.items():
        name, reader = flat.stages[number].name, flat.stage_inputs[flat.stages[number].inputs]
        gaps = [function.divergence(z, strategies[name], scores[name]) for z in works @ reader.T]
        total += np.array(gaps) @ loop.per_block(factors)[name]
    return np.asarray(total)


def _scored_states(given: FlatForm, scored: FlatForm, states: Array) -> tuple[Array, Array]:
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


def _least_over_shifts(stored: Callable[[Array], Array], states: Array, shifts: Array) -> Array:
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
