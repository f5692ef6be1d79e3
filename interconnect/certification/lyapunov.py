"""A proof's Lyapunov function along a run. It is computed in floats, and proves nothing.

A proof may speak of a population in its "score form": a filter and a choice map that in series put
out the same shares. A run's states are then converted to that form first.
"""

from collections.abc import Callable, Iterator

import numpy as np

from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import AnalysisError
from nashloop.blocks.core.layout import centre

from ..model.flat import FlatForm
from ..model.network import Node
from .check.checker import Checker
from .check.claim import Proof, RuleNotApplicable
from .check.cut_loop import CutLoop
from .check.reductions.score_form import run_name
from .rules import rule_for
from .search.limit_point import LimitPoint, limit_point

_SCORE_TOLERANCE = 1e-4  # of a run's starting scores from ε log x, in units of ε


def lyapunov_along(
    checker: Checker, proof: Proof, run_flat: FlatForm, times: Array, states: Array
) -> Array:
    """Return V at each row of ``states``, which are those of ``run_flat``."""
    loop, rule = checker.loop, rule_for(checker, proof)
    states, shifts = _scored_states(run_flat, loop.diagram_flat, states)
    states = states[:, loop.kept_states]
    whole = rule.whole_lyapunov(proof, times, states)
    if whole is not None:
        return whole
    # Any other V is a part in the states, plus a multiple of each player's Bregman divergence.
    try:
        rest = limit_point(loop, checker.integrators)
    except RuleNotApplicable as reason:
        raise AnalysisError(f"V is measured from the limit, but {reason}") from None

    def stored_in(rows: Array) -> Array:
        return rule.lyapunov(proof, rows, rest=rest.state)[0]

    total, multiples = rule.lyapunov(proof, states, rest=rest.state)
    if len(shifts):
        total = _least_over_shifts(stored_in, states, shifts[:, loop.kept_states])
    for name, divergences in _divergences(loop, rest, rule.works(times, states)):
        total += divergences @ loop.per_block(multiples)[name]
    return np.asarray(total)


def _divergences(loop: CutLoop, rest: LimitPoint, works: Array) -> Iterator[tuple[str, Array]]:
    """Yield each choice map's name, and its players' Bregman divergences from rest at each time.

    A row of ``works`` holds the states and the nonlinear outputs at one time.
    """
    flat = loop.upstream_flat
    strategies, scores = loop.split_channels(rest.strategies), loop.split_channels(rest.scores)
    for number, choice in flat.choices.items():
        stage = flat.stages[number]
        at_rest = strategies[stage.name], scores[stage.name]
        scores_in_time = works @ flat.stage_inputs[stage.inputs].T
        yield stage.name, np.array([choice.divergence(z, *at_rest) for z in scores_in_time])


def _scored_states(run_flat: FlatForm, scored: FlatForm, states: Array) -> tuple[Array, Array]:
    """Return rows of a run's states in the score form, and rows for the shifts that they omit.

    The shares fix a player's scores ε log x only up to a common shift.
    """
    converted = np.zeros((len(states), scored.size))
    shifts = [np.zeros((0, scored.size))]
    for name, span in run_flat.states.items():
        if name in scored.states:
            converted[:, scored.states[name]] = states[:, span]
            continue
        population = run_flat.network.nodes[name]
        for node, shares, kept_scores in _stand_ins(population, scored, states):
            if node.choice is None:  # these players are still a population
                converted[:, scored.states[node.name]] = np.hstack([shares, kept_scores])
                continue
            place = scored.states[f"{node.name}.z"]
            converted[:, place] = _scores(name, node.choice, shares, kept_scores)
            shift_of_each_player = np.zeros((len(node.layout), scored.size))
            shift_of_each_player[node.choice.owners, np.arange(place.start, place.stop)] = 1.0
            shifts.append(shift_of_each_player)
    return converted, np.vstack(shifts)


def _stand_ins(
    population: Node, scored: FlatForm, states: Array
) -> Iterator[tuple[Node, Array, Array]]:
    """Yield each block that stands for some of a population's players, with their states.

    Those are their shares, and the scores that their protocol keeps beside them, if any.
    """
    dynamics, nodes = population.population, scored.network.nodes
    assert dynamics is not None
    shares, kept_scores = np.hsplit(states[:, population.states], [dynamics.size])
    player = 0
    while player < len(dynamics.layout):
        node = nodes.get(run_name(population.name, player)) or nodes[population.name]
        within = (player <= dynamics.owners) & (dynamics.owners < player + len(node.layout))
        yield node, shares[:, within], kept_scores[:, within[dynamics.scored]]
        player += len(node.layout)


def _scores(name: str, choice: ChoiceFunction, shares: Array, kept_scores: Array) -> Array:
    """Return ε log x, or raise if the run is not one that the score form covers."""
    if not (shares > 0).all():
        raise AnalysisError(
            f"V is infinite where a share of '{name}' is 0; start in the interior, and lower "
            "atol if a share was lost on the way"
        )
    temperatures = choice.temperatures[choice.owners]
    scores = temperatures * np.log(shares)
    if kept_scores.size:
        offset = centre((kept_scores[0] - scores[0]) / temperatures, choice.layout)
        if np.abs(offset).max() > _SCORE_TOLERANCE:
            raise AnalysisError(f"the proof is for runs whose scores in '{name}' start at ε log x")
    return np.asarray(scores)


def _least_over_shifts(stored: Callable[[Array], Array], states: Array, shifts: Array) -> Array:
    """Return, for each row of states, the least of a convex quadratic under those shifts.

    That least value falls along a run because the quadratic does, however the scores are shifted.
    """
    values = stored(states)
    # Differences give a quadratic's gradient and Hessian exactly, and one Newton step its least.
    gradients = np.array([stored(states + shift) - stored(states - shift) for shift in shifts]) / 2
    if not np.abs(gradients).max(initial=0.0) > 1e-12 * np.abs(values).max():
        return values
    shifted_once = stored(states[0] + shifts) - values[0]
    shifted_twice = np.array([stored(states[0] + shifts + shift) for shift in shifts]) - values[0]
    hessian = shifted_twice - shifted_once - shifted_once[:, None]
    steps = np.linalg.lstsq(hessian, -gradients, rcond=1e-12)[0]
    return stored(states + steps.T @ shifts)
