"""A proof's Lyapunov function along a run. It is computed in floats, and proves nothing."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import AnalysisError
from nashloop.blocks.core.layout import centre

from ..model.flat import FlatForm
from ..model.network import Node
from .check.checker import Checker
from .check.claim import Proof, RuleNotApplicable
from .check.reductions.score_form import run_name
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
        if name in scored.states:
            found[:, scored.states[name]] = states[:, span]
            continue
        for node, shares, kept in _runs_of_players(given.network.nodes[name], scored, states):
            if node.choice is None:
                found[:, scored.states[node.name]] = np.hstack([shares, kept])
                continue
            place = scored.states[f"{node.name}.z"]
            found[:, place] = _scores(name, node.choice, shares, kept)
            members = node.choice.owners == np.arange(len(node.layout))[:, None]
            shifts.append(np.pad(1.0 * members, ((0, 0), (place.start, scored.size - place.stop))))
    return found, np.vstack(shifts)


def _runs_of_players(
    population: Node, scored: FlatForm, states: Array
) -> Iterator[tuple[Node, Array, Array]]:
    """Yield each block that stands for a population's players, their shares and the kept scores."""
    dynamics, nodes, player = population.population, scored.network.nodes, 0
    assert dynamics is not None
    shares, kept = np.hsplit(states[:, population.states], [dynamics.size])
    while player < len(dynamics.layout):
        node = nodes.get(run_name(population.name, player)) or nodes[population.name]
        within = (player <= dynamics.owners) & (dynamics.owners < player + len(node.layout))
        yield node, shares[:, within], kept[:, within[dynamics.scored]]
        player += len(node.layout)


def _scores(name: str, choice: ChoiceFunction, shares: Array, kept: Array) -> Array:
    """Return ε log x, or raise if the run is not one that the score form covers."""
    if not (shares > 0).all():
        raise AnalysisError(
            f"V is infinite where a share of '{name}' is 0; start in the interior, and lower "
            "atol if a share was lost on the way"
        )
    temperatures = choice.temperatures[choice.owners]
    scores = temperatures * np.log(shares)
    if kept.size:
        offset = centre((kept[0] - scores[0]) / temperatures, choice.layout)
        if np.abs(offset).max() > 1e-4:
            raise AnalysisError(f"the proof is for runs whose scores in '{name}' start at ε log x")
    return np.asarray(scores)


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
