"""The words for a class of games: which games a proof covers, and which one refutes a loop."""

import numpy as np

from nashloop.blocks.games.game import Game

from ..check.cut_loop import CutLoop

_MOST_WRITTEN = 6
"""Up to how many actions a counterexample's matrix is written out."""
CLASS_IN_LATEX = (
    r"A game $U$ has hypomonotonicity $\mu$ if $(a - b)\cdot(U(a) - U(b)) \le \mu|a - b|^2$, and "
    r"Lipschitz constant $L$ if $|U(a) - U(b)| \le L|a - b|$, for all strategies $a$ and $b$. "
    "The norm is the Euclidean one of all players' entries, and every game is to have some $L$."
)


def sizes_covered(loop: CutLoop, name: str) -> str:
    """Return the sizes of the games in one block of which a proof speaks."""
    layout = loop.diagram_flat.network.nodes[name].layout
    if not loop.classes[name].covers_any_size:
        return f"with actions {layout}"
    if len(layout) > 1:  # some block has a parameter for each of them
        return f"with {len(layout)} players and any numbers of actions"
    return "with any numbers of players and actions"


def games_covered(loop: CutLoop) -> str:
    """Return, say, "for every game 'u' with μ ≤ 0.0, and with actions (2, 2)"."""
    return " and ".join(
        f"for every game '{name}' with {games.constants_in_words}, and {sizes_covered(loop, name)}"
        for name, games in loop.classes.items()
    )


def counterexample_lines(names: list[str], game: Game) -> list[str]:
    """Say what the counterexample is, and how to run it."""
    lines = [f"The counterexample is a linear game with actions {game.actions}."]
    if sum(game.actions) <= _MOST_WRITTEN:
        rows = (", ".join(f"{entry:.4g}" for entry in row) for row in game.matrix.toarray())
        lines[0] += f" To four digits, its matrix has the rows ({'), ('.join(rows)})."
    swaps = "".join(f'.replace("{name}", GameMap(report.counterexample))' for name in names)
    return [*lines, f"To run it, take loop{swaps}."]


def counterexample_in_latex(game: Game) -> str:
    """Return the sentence of a proposition that picks the game."""
    matrix, actions = game.matrix.toarray(), str(game.actions).replace(",)", ")")
    opening = rf"Let each such game be $x \mapsto Mx$, with actions ${actions}$ and the matrix $M$"
    checked = "Rational arithmetic shows that it belongs to the class."
    if len(matrix) > _MOST_WRITTEN:
        return f"{opening} of the saved proof. {checked}"
    rows = r" \\ ".join(" & ".join(map(_decimal, row)) for row in matrix)
    written = rf"\begin{{pmatrix}} {rows} \end{{pmatrix}}"
    if all(float(_decimal(entry)) == entry for entry in matrix.flat):
        return rf"{opening}, \[ M = {written}. \] {checked}"
    return rf"{opening} of the saved proof, \[ M \approx {written}. \] {checked}"


def _decimal(value: float) -> str:
    """Return a number to six digits, with no exponent."""
    return np.format_float_positional(value, precision=6, fractional=False, trim="-")
