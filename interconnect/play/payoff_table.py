"""The games of a diagram as arrays: who plays, and what each profile of actions pays.

`compiled_rounds` reads these. A *stage* is a nonlinear block's map in the flat form. Every game
that is sampled must be one, so that its output can be replaced by the payoffs that were drawn.
"""

from collections import Counter
from collections.abc import Container, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nashloop.blocks import Game
from nashloop.blocks.core import Entries, Realisation, WiringError, offsets, owners, player_slices
from nashloop.blocks.core.arrays import Array, Indices, Sparse
from nashloop.blocks.sources import ConstantFunction

from ..model import FlatForm, Network
from ..model.flatten import flatten

MATRIX, TENSORS, FUNCTION = range(3)
"""How a game pays: by columns of a matrix, from tensors, or by a function of the shares."""
STAGE, FIRST_OUTPUT, SIZE, FIRST_PLAYER, PLAYERS, KIND, OFFSET, GAME_ROW_LENGTH = range(8)
"""The entries of a game's row, and how many there are."""
START, ACTIONS, DRAW, OPPONENT_DRAW, PLAYER_ROW_LENGTH = range(5)
"""The same for a player. OPPONENT_DRAW is −1, except in a population that meets itself."""
ROUND, LAST, RECORD = range(3)
"""The first counts that the compiled rounds are given: the next round, the end, the next record."""
ROUNDS, RECORDS, KEPT, GAMES, ALL_PLAYERS, DRAWS, REPLICAS, UNIFORMS = range(3, 11)
"""The others are sizes. KEPT is the numbers in a record, DRAWS the uniform numbers of one round,
and UNIFORMS those that each replica is handed at once."""
DONE, BLEW_UP = -2, -1
"""Why the rounds ended; from 0 up, it is the game whose input was no mixed strategy."""


class PayoffTable(NamedTuple):
    """Everything that drawing actions and paying for them needs.

    ``players`` has a row for each player of each game. A draw is one of a round's uniform numbers.
    """

    games: Indices
    players: Indices
    column_starts: Indices
    column_rows: Indices
    column_values: Array
    """A matrix game's columns against other players, then those against one's own population."""
    tensors: Array
    draws: int


def has_table(game: Game) -> bool:
    """Whether the game's payoffs are expectations over profiles of actions."""
    return game.matrix is not None or game.stacked_tensors is not None


def why_not_drawn(network: Network) -> str:
    """Say which block has no single actions to draw or to pay; nothing if there is none."""
    for name, node in network.nodes.items():
        if (node.starting_choice or node.game) and not node.action_sets.are_shares:
            return f"block '{name}' has boxes or masses, and only mixed strategies draw actions"
        if node.game and node.game.has_affine_payoffs:
            return f"the affine game '{name}' has no payoffs against single actions"
    return ""


def with_game_stages(network: Network, games: dict[str, Game]) -> FlatForm:
    """Flatten with these games as stages; one with a table puts out zeros, to be filled in."""
    nodes = dict(network.nodes)
    for name, game in games.items():
        if has_table(game):
            blank = Realisation(output=ConstantFunction(np.zeros(sum(game.actions))))
            nodes[name] = replace(nodes[name], equations=blank)
    try:
        return flatten(replace(network, nodes=nodes))
    except WiringError as error:
        raise WiringError(f"drawing actions makes every game nonlinear; {error}") from None


def tabulate(
    flat: FlatForm, games_by_stage: dict[str, Game], observed: Container[str] = ()
) -> PayoffTable:
    """Return the table of these games, which are stages of the flat form.

    An ``observed`` stage puts out the actions themselves, in place of their payoffs.
    """
    game_rows, columns, tensors = [], [], [np.zeros(0)]
    players: list[tuple[int, ...]] = []
    draws: dict[Hashable, int] = {}
    width = 0  # of the matrix games so far, each of which takes twice its size in columns
    for number, stage in enumerate(flat.stages):
        game = games_by_stage.get(stage.name)
        if game is None:
            continue
        size, owner = sum(game.actions), owners(game.actions)
        kind, offset = FUNCTION, 0
        meets_itself = np.zeros(len(game.actions), dtype=bool)
        if stage.name in observed:
            columns.append(Entries.diagonal(np.ones(size)).shifted(width, 0))
            kind, offset = MATRIX, width
            width += 2 * size
        elif game.matrix is not None:
            rows, against, values = Entries.of(game.matrix)
            same_player = owner[rows] == owner[against]
            meets_itself[owner[rows[same_player]]] = True
            # Stored transposed, with the columns against the same population after the others.
            stored_rows = width + against + np.where(same_player, size, 0)
            columns.append(Entries(stored_rows, rows, values))
            kind, offset = MATRIX, width
            width += 2 * size
        elif game.stacked_tensors is not None:
            kind, offset = TENSORS, sum(map(len, tensors))
            tensors.append(game.stacked_tensors.ravel())
        first = len(players)
        # Only with several games can one player sit in two, and so need one draw for both.
        reader = flat.stage_inputs[stage.inputs] if len(games_by_stage) > 1 else None
        players += _player_rows(game, _identities(game, reader), meets_itself, draws)
        game_rows.append(
            (number, stage.outputs.start, size, first, len(game.actions), kind, offset)
        )
    by_column = Entries.join(columns).matrix(width, flat.width)  # flat.width bounds a game's size
    return PayoffTable(
        np.array(game_rows, dtype=np.int64).reshape(-1, GAME_ROW_LENGTH),
        np.array(players, dtype=np.int64).reshape(-1, PLAYER_ROW_LENGTH),
        by_column.indptr.astype(np.int64),
        by_column.indices.astype(np.int64),
        by_column.data.astype(np.float64),
        np.concatenate(tensors),
        len(draws),
    )


def _player_rows(
    game: Game,
    identities: list[Hashable],
    meets_itself: NDArray[np.bool_],
    draws: dict[Hashable, int],
) -> list[tuple[int, ...]]:
    """Return the rows of a game's players, adding to ``draws`` a number for each new agent."""
    rows: list[tuple[int, ...]] = []
    starts = offsets(game.actions)
    for p, identity in enumerate(identities):
        draw, opponent_draw = draws.setdefault(identity, len(draws)), -1
        if meets_itself[p]:
            opponent_draw = draws.setdefault((identity, "opponent"), len(draws))
        rows.append((starts[p], game.actions[p], draw, opponent_draw))
    return rows


def _identities(game: Game, reader: Sparse | None) -> list[Hashable]:
    """Name each player by its wire, so that a player of several games takes one action in all.

    Two players of one game on the same wire are two agents, who must draw independently.
    """
    if reader is None:
        return list(range(len(game.actions)))
    seen: Counter[Hashable] = Counter()
    identities: list[Hashable] = []
    for rows in player_slices(game.actions):
        stored = slice(reader.indptr[rows.start], reader.indptr[rows.stop])
        wire = tuple(reader.indices[stored].tolist()), tuple(reader.data[stored].tolist())
        identities.append((wire, seen[wire]))
        seen[wire] += 1
    return identities
