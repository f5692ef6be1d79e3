"""The compiled rounds of play, on the simulation kernel's stages and in its style.

Arrays are bare pointers, and ``after(array, k)`` is the array from its entry k on. A number is a
float for one replica, or a pack with a *lane* for each of several; ``scalars`` reads packs as
floats. A *stage* is a nonlinear block's map, and ``work`` is the state followed by the stages'
outputs. `payoff_table` names the entries of a game's row, of a player's, and of ``counts``.
"""

from typing import Any

from nashloop.blocks.core import TOLERANCE

from ..simulation.failure import HUGE
from ..simulation.kernel import plan as at
from ..simulation.kernel.compiling import Floats, Integers, Numbers, Words, inlined, inner
from ..simulation.kernel.evaluation import evaluate_stages, multiply
from ..simulation.kernel.simd import (
    absolute,
    after,
    any_lane,
    fused,
    lane_count,
    larger,
    scalars,
    smaller,
    where,
    zero,
)
from . import payoff_table as table


def play_rounds(
    plan: Integers,
    values: Numbers,
    links: Words,
    games: Words,
    players: Words,
    column_starts: Words,
    column_rows: Words,
    column_values: Floats,
    tensors: Floats,
    work: Numbers,
    slope: Numbers,
    draws: Numbers,
    actions: Numbers,
    played: Numbers,
    floored: Numbers,
    steps: Floats,
    times: Floats,
    recorded: Words,
    floors: Floats,
    uniforms: Floats,
    kept_work: Floats,
    kept_actions: Integers,
    counts: Words,
) -> int:
    """Play the rounds from ``counts[ROUND]`` up to ``counts[LAST]``; return why they ended.

    The floor is 0 if the players see each other's actions. The round after the last step is
    drawn and recorded, but moves nothing.
    """
    diagram, columns = (plan, values, links), (column_starts, column_rows, column_values)
    first, record = counts[table.ROUND], counts[table.RECORD]
    floor, lanes = floors[0], lane_count(work)
    size, draw_count, game_count = plan[at.STATES], counts[table.DRAWS], counts[table.GAMES]
    rows = after(plan, plan[at.ROWS] + plan[at.HEIGHT])
    for k in range(first, counts[table.LAST]):
        counts[table.ROUND] = k
        for lane in range(lanes):
            replica = min(lane, counts[table.REPLICAS] - 1)  # the last replica fills spare lanes
            drawn = after(uniforms, replica * counts[table.UNIFORMS] + (k - first) * draw_count)
            for i in range(draw_count):
                scalars(draws)[i * lanes + lane] = drawn[i]
        t, stage, lowest = zero(work) + times[k], 0, zero(work) + 1.0
        # Evaluate the stages up to each game's, and sample that game; at last, all that remain.
        for g in range(game_count + 1):
            game = after(games, g * table.GAME_ROW_LENGTH)
            until = game[table.STAGE] + 1 if g < game_count else plan[at.STAGES]
            evaluate_stages(diagram, stage, until, t, work)
            if g == game_count:
                break
            stage = until
            x = after(work, plan[at.HEADER + at.RECORD * game[table.STAGE] + at.INPUT_START])
            game_players = after(players, game[table.FIRST_PLAYER] * table.PLAYER_ROW_LENGTH)
            game_actions = after(actions, game[table.FIRST_PLAYER])
            u = after(work, game[table.FIRST_OUTPUT])
            if not _sample_actions(game, game_players, x, draws, played, game_actions):
                return g
            if game[table.KIND] == table.MATRIX:
                _add_columns(game, columns, played, u)
            elif game[table.KIND] == table.TENSORS:
                _look_up(game, game_players, after(tensors, game[table.OFFSET]), game_actions, u)
            if floor > 0:  # only the action played is paid, over its probability
                for i in range(game[table.SIZE]):
                    u[i] = where(played[i] > 0.0, u[i] / larger(x[i], floor), 0.0)
                    lowest = smaller(x[i], lowest)
        if k == recorded[record]:
            _keep(work, record, counts[table.KEPT], kept_work, counts)
            _keep(actions, record, counts[table.ALL_PLAYERS], kept_actions, counts)
            record += 1
        if k < counts[table.ROUNDS]:  # the Euler step
            floored[0] = floored[0] + where(lowest < floor, 1.0, 0.0)
            multiply(rows, after(plan, plan[at.COLUMNS]), values, size, work, slope)
            total = zero(work)
            for i in range(size):
                work[i] = fused(steps[k], slope[i], work[i])
                total += absolute(work[i])
            if any_lane(smaller(total, HUGE) >= HUGE):
                counts[table.ROUND] = k + 1
                return table.BLEW_UP
    return table.DONE


@inlined
def _sample_actions(game: Any, players: Any, x: Any, draws: Any, played: Any, actions: Any) -> bool:
    """Draw each player's action; return False if x holds no mixed strategies.

    The first half of ``played`` gets the actions as pure strategies. The second half gets the
    opponent that is drawn for a population which meets itself.
    """
    for p in range(game[table.PLAYERS]):
        player = after(players, p * table.PLAYER_ROW_LENGTH)
        start, count = player[table.START], player[table.ACTIONS]
        strategy, total, lowest = after(x, start), zero(x), zero(x)
        for i in range(count):
            total += larger(0.0, strategy[i])
            lowest = smaller(strategy[i], lowest)
        # The second tolerance is for what was clipped; `smaller` turns NaN into 1.
        if any_lane(
            (smaller(absolute(total - 1.0), 1.0) > (count + 1) * TOLERANCE) | (lowest < -TOLERANCE)
        ):
            return False
        actions[p] = _pick(strategy, count, draws[player[table.DRAW]] * total, after(played, start))
        if player[table.OPPONENT_DRAW] >= 0:
            met = after(played, game[table.SIZE] + start)
            _pick(strategy, count, draws[player[table.OPPONENT_DRAW]] * total, met)
    return True


@inlined
def _pick(strategy: Any, count: int, target: Any, pure: Any) -> Any:
    """Return the first action whose cumulative share exceeds ``target``; mark it in ``pure``."""
    cumulative, action, passed_before = zero(pure), zero(pure), zero(pure) + 1.0
    for i in range(count):
        cumulative += larger(0.0, strategy[i])
        passed = where(cumulative <= target, 1.0, 0.0)
        pure[i], passed_before = passed_before - passed, passed
        action += passed
    return action


@inlined
def _add_columns(game: Any, columns: Any, played: Any, u: Any) -> None:
    """Add to u the columns of a matrix game that belong to the actions played."""
    starts, rows, payoffs = after(columns[0], game[table.OFFSET]), columns[1], columns[2]
    for j in range(2 * game[table.SIZE]):
        # Skipping a short column would cost more, in mispredicted branches, than adding zeros.
        if starts[j + 1] - starts[j] <= 8 or any_lane(played[j] > 0.0):
            for k in range(starts[j], starts[j + 1]):
                u[rows[k]] = fused(payoffs[k], played[j], u[rows[k]])


@inner
def _look_up(game: Any, players: Any, tensors: Any, actions: Any, u: Any) -> None:
    """Write to u what each action pays against the others' actions, from the payoff tensors."""
    lanes, chosen, paid = lane_count(u), scalars(actions), scalars(u)
    for lane in range(lanes):
        profile, profiles = 0, 1
        for p in range(game[table.PLAYERS]):
            count = players[p * table.PLAYER_ROW_LENGTH + table.ACTIONS]
            profile, profiles = profile * count + int(chosen[p * lanes + lane]), profiles * count
        stride = 1
        for p in range(game[table.PLAYERS] - 1, -1, -1):
            player = after(players, p * table.PLAYER_ROW_LENGTH)
            first = p * profiles + profile - int(chosen[p * lanes + lane]) * stride
            for i in range(player[table.ACTIONS]):
                paid[(player[table.START] + i) * lanes + lane] = tensors[first + i * stride]
            stride *= player[table.ACTIONS]


@inlined
def _keep(vector: Any, record: int, size: int, out: Any, counts: Any) -> None:
    """Copy into an array with the axes (replica, record, channel)."""
    for lane in range(counts[table.REPLICAS]):
        row = after(out, (lane * counts[table.RECORDS] + record) * size)
        for i in range(size):
            row[i] = scalars(vector)[i * lane_count(vector) + lane]
