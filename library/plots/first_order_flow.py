"""The first-order flow of a diagram's strategies."""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, null_space

from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core import Array
from nashloop.blocks.core.matrices import dense
from nashloop.interconnect.model import FlatForm

from .players import Player
from .style import PlotError

_NEWTON_STEPS = 8
_MOST_STATES = 200


class NoFlowError(PlotError):
    """The strategies shown do not determine a first-order flow."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"there is no first-order flow to draw: {reason}; leave out flow=True")


class FirstOrderFlow:
    """dx/dt as a function of x, with every state but the scores held at its rest value.

    For a first-order diagram this is its own vector field. A filter with H(0) = 0 drops out, so
    for Gao and Pavel's higher-order loop it is the field of the first-order scheme.
    """

    def __init__(self, flat: FlatForm, players: list[Player]) -> None:
        self.flat, self.players = flat, players
        if any(stage.map.time_varying for stage in flat.stages):
            raise NoFlowError("a source varies in time")
        if flat.delays:
            raise NoFlowError("with a true delay the motion depends on the past")
        if flat.size > _MOST_STATES:
            raise NoFlowError(f"the diagram has over {_MOST_STATES} states")
        self.choices = [_choice(player) for player in players]
        reading = np.vstack([_scores_or_shares(flat, player) for player in players])
        self.reading = reading[:, : flat.size]
        if reading[:, flat.size :].any() or np.linalg.matrix_rank(self.reading) < len(reading):
            raise NoFlowError("the scores are not states of the diagram, nor are the strategies")
        for player in players:
            if player.node.population and player.node.equations.states > sum(player.node.layout):
                raise NoFlowError(f"block '{player.node.name}' remembers more than the shares")
        self.others = null_space(self.reading).T  # the directions of the remaining states

    def __call__(self, strategies: list[Array]) -> Array:
        """Return dx/dt: find a state with these strategies, and bring its other parts to rest."""
        targets, slopes = [], []
        for x, choice in zip(strategies, self.choices, strict=True):
            if choice:
                scores = choice.temperatures * choice.scaled_scores(x)
                targets.append(scores)
                slopes.append(dense(choice.jacobian(0.0, scores)))
            else:
                targets.append(x)
                slopes.append(np.eye(len(x)))
        state = np.linalg.lstsq(self.reading, np.concatenate(targets))[0]
        for _ in range(_NEWTON_STEPS):
            rates = self.flat.rhs(0.0, state)
            if np.abs(self.others @ rates).sum() <= 1e-7 * np.abs(rates).sum() + 1e-12:
                return np.asarray(block_diag(*slopes) @ self.reading @ rates)
            slope = self.others @ self.flat.jacobian(0.0, state) @ self.others.T
            state = state - np.linalg.lstsq(slope, self.others @ rates)[0] @ self.others
        raise NoFlowError("the states other than the scores have no rest value")


def _scores_or_shares(flat: FlatForm, player: Player) -> Array:
    """Return the rows that read a player's scores, or its shares if it has no choice map.

    The columns are the state, and then the outputs of the nonlinear blocks.
    """
    node = player.node
    if node.choice:
        rows = flat.network.wires[node.inputs] @ flat.outputs
    elif node.population:
        rows = sparse.eye_array(flat.size, flat.width, format="csr")[node.states]
    else:
        rows = flat.outputs[node.outputs]
    return np.asarray(rows.toarray()[player.channels])


def _choice(player: Player) -> ChoiceFunction | None:
    """Return the player's own choice map, or ``None`` if its strategies are states."""
    if (function := player.node.choice) is None:
        return None
    if not function.invertible:
        raise NoFlowError(f"the choice map '{player.node.name}' has no known inverse")
    number = function.owners[player.channels.start]
    return function.for_players((len(player.actions),), function.temperatures[[number]])
