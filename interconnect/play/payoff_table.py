"""The games of a diagram as arrays: who plays, and what each profile of actions pays."""

from collections import Counter
from collections.abc import Container, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nashloop.blocks import Game
from nashloop.blocks.core import Entries, Realisation, WiringError, offsets, owners, player_slices
from nashloop.blocks.core.arrays import Array, Indices, Sparse
from nashloop.blocks.sources import ConstantFunction

from ..model import FlatForm, Network
from ..model.flatten import flatten

MATRIX, TENSORS, FUNCTION = range(3)
"""How a game pays: by columns of a matrix, from tensors, or by a function of the shares."""
STAGE, FIRST_OUTPUT, SIZE, FIRST_PLAYER, PLAYERS, KIND, OFFSET, GAME = range(8)
"""The entries of a game's row, and their number."""
START, ACTIONS, DRAW, OPPONENT_DRAW, PLAYER = range(5)
"""The same for a player. OPPONENT_DRAW is −1, except in a population that meets itself."""
ROUND, LAST, RECORD, ROUNDS, RECORDS, KEPT, GAMES, ALL_PLAYERS, DRAWS, REPLICAS, UNIFORMS = range(
    11
)
"""The counts that the compiled rounds are given: where they stand, and their arrays' sizes."""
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


def tabulate(flat: FlatForm, known: dict[str, Game], observed: Container[str] = ()) -> PayoffTable:
    """Return the table of these games, which are stages of the flat form.

    An ``observed`` stage puts out the actions themselves, in place of their payoffs.
    """
    games, columns, tensors = [], [], [np.zeros(0)]
    players: list[tuple[int, ...]] = []
    draws: dict[Hashable, int] = {}
    width = 0
    for number, stage in enumerate(flat.stages):
        if (game := known.get(stage.name)) is None:
            continue
        size, owner = sum(game.actions), owners(game.actions)
        kind, offset, matched = FUNCTION, 0, np.zeros(len(game.actions), dtype=bool)
        if stage.name in observed:
            columns.append(Entries.diagonal(np.ones(size)).shifted(width, 0))
            kind, offset, width = MATRIX, width, width + 2 * size
        elif game.matrix is not None:
            rows, against, values = Entries.of(game.matrix)
            inside = owner[rows] == owner[against]
            matched[owner[rows[inside]]] = True
            columns.append(Entries(width + against + size * inside, rows, values))
            kind, offset, width = MATRIX, width, width + 2 * size
        elif game.stacked_tensors is not None:
            kind, offset = TENSORS, sum(map(len, tensors))
            tensors.append(game.stacked_tensors.ravel())
        first, starts = len(players), offsets(game.actions)
        reader = flat.stage_inputs[stage.inputs] if len(known) > 1 else None
        for p, who in enumerate(_identities(game, reader)):
            draw = draws.setdefault(who, len(draws))
            opponent = draws.setdefault((who, "opponent"), len(draws)) if matched[p] else -1
            players.append((starts[p], game.actions[p], draw, opponent))
        place = number, stage.outputs.start, size
        games.append((*place, first, len(game.actions), kind, offset))
    paid = Entries.join(columns).matrix(width, flat.width)
    return PayoffTable(
        np.array(games, dtype=np.int64).reshape(-1, GAME),
        np.array(players, dtype=np.int64).reshape(-1, PLAYER),
        paid.indptr.astype(np.int64),
        paid.indices.astype(np.int64),
        paid.data.astype(np.float64),
        np.concatenate(tensors),
        len(draws),
    )


def _identities(game: Game, reader: Sparse | None) -> list[Hashable]:
    """Name each player by its wire, so that a player of several games takes one action in all.

    Two players of one game on the same wire are two agents, who must draw independently.
    """
    if reader is None:
        return list(range(len(game.actions)))
    seen: Counter[Hashable] = Counter()
    identities: list[Hashable] = []
    for own in player_slices(game.actions):
        stored = slice(reader.indptr[own.start], reader.indptr[own.stop])
        wire = tuple(reader.indices[stored].tolist()), tuple(reader.data[stored].tolist())
        identities.append((wire, seen[wire]))
        seen[wire] += 1
    return identities
