"""Gao and Pavel's nine examples: the settings, and the values they print. Nothing here is ours."""

from dataclasses import dataclass, field

from nashloop.blocks import Game
from nashloop.library import games

UNSTATED = "not stated"
BOTH, SECOND, NEITHER = "converged, converged", "cycling, converged", "cycling, cycling"
THIRDS, HALVES = "1/3 each", "1/2 each"


@dataclass
class Trial:
    """One run: its settings, how the first and second order end, and the Nash distribution."""

    temperature: float
    outcomes: str
    distribution: str = ""
    gamma: float = 1
    t_final: float = 10


@dataclass
class Case:
    """One game: its μ, the temperature above which they prove convergence, and critical ones."""

    game: Game
    mu: str
    bound: str
    trials: list[Trial]
    critical: dict[str, str] = field(default_factory=dict)


EXAMPLES = {
    1: [
        Case(games.rock_paper_scissors(1), "0", "0", [Trial(1, BOTH, THIRDS)]),
        Case(
            games.rock_paper_scissors(2.5),
            "0.75",
            "0.75",
            [Trial(1, BOTH, THIRDS)],
            {"first order": "1/4"},
        ),
        Case(
            games.rock_paper_scissors(5),
            "2",
            "2",
            [Trial(1, BOTH, THIRDS, t_final=20)],
            {"first order": "2/3"},
        ),
        Case(
            games.rock_paper_scissors(8),
            "3.5",
            "3.5",
            [Trial(1, SECOND, THIRDS, t_final=30)],
            {"first order": "7/6", "second order": "0.86"},
        ),
    ],
    2: [
        Case(
            games.anti_coordination(),
            "≤ 0",
            "0",
            [Trial(1, BOTH, "0.40 0.32 0.27"), Trial(0.1, BOTH, "near 6/11 3/11 2/11")],
        ),
    ],
    3: [
        Case(games.matching_pennies(), "0", "0", [Trial(1, BOTH, HALVES), Trial(1, BOTH, gamma=4)]),
    ],
    4: [
        Case(games.two_player_rock_paper_scissors(1), "0", "0", [Trial(1, BOTH, THIRDS)]),
        Case(
            games.two_player_rock_paper_scissors(5),
            "2",
            "2",
            [Trial(1, BOTH, THIRDS, t_final=20), Trial(0.5, SECOND, t_final=20)],
            {"first order": "2/3", "second order": "0.347"},
        ),
    ],
    5: [
        Case(games.two_player_rock_paper_scissors(1), "0", "0", [Trial(0.1, BOTH)]),
        Case(
            games.shapley(),
            "0.5",
            "0.5",
            [Trial(0.1, f"cycling, {UNSTATED}", t_final=20), Trial(1, BOTH)],
        ),
    ],
    6: [Case(games.network_matching_pennies(), "0", "0", [Trial(1, BOTH, HALVES)])],
    7: [Case(games.jordan(), "1, but also called monotone", "1", [Trial(1, BOTH, HALVES)])],
    8: [
        Case(
            games.modified_rock_paper_scissors(),
            "≤ 0",
            "0",
            [Trial(1, BOTH, "0.379 0.2997 0.3213"), Trial(0.2, BOTH, "0.4025 0.3024 0.2951")],
        ),
        Case(
            games.monocyclic_rock_paper_scissors(),
            "0.5",
            "0.5",
            [
                Trial(1, BOTH, "0.2741 0.3647 0.3612"),
                Trial(0.2, SECOND, "0.2653 0.3237 0.4109", t_final=20),
                Trial(0.1, NEITHER, t_final=20),
            ],
        ),
    ],
    9: [
        Case(
            games.modified_jordan(),
            UNSTATED,
            UNSTATED,
            [Trial(0.1, SECOND, "near 1/4 3/4 2/3 1/3 1/2 1/2", t_final=30)],
        ),
    ],
}
