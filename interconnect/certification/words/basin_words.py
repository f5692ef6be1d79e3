"""What a report and its theorem say of proved basins of attraction."""

from collections.abc import Sequence

from nashloop.blocks.core.tex import sentence
from nashloop.blocks.core.wording import enclosed_point

from ..basin import Basin
from .proof_words import MOST_SHOWN, REST_POINT_ERROR


def basin_clause(basins: Sequence[Basin]) -> str:
    """Return the end of a report's first line; nothing if there is no basin."""
    if len(basins) > 1:
        return f"; {len(basins)} rest points are proved to attract, each within a basin"
    return "; a rest point is proved to attract, within a basin" if basins else ""


def basin_lines(basins: Sequence[Basin]) -> list[str]:
    """Return the lines that name each basin's limit."""
    if not basins:
        return []
    heading = "Proved basins of attraction (basins[k].contains(initial) tests a start):"
    return [heading, *(f"- basins[{k}] leads to {basin._name}" for k, basin in enumerate(basins))]


def basin_claim(basins: Sequence[Basin]) -> str:
    """Return a theorem's sentences on its basins."""
    limits = [basin.limit for basin in basins if len(basin.limit) <= MOST_SHOWN]
    points = [enclosed_point(limit, REST_POINT_ERROR) for limit in limits]
    if len(basins) > 1:
        claim = f"At least {len(basins)} rest points with different strategies attract."
        subject, possessive = "Each", "Their"
    else:
        claim = "There is a rest point that attracts."
        subject, possessive = "It", "Its"
    if points and all(points):
        claim += f" {possessive} strategies round to {', '.join(map(sentence, points))}."
    return (
        f"{claim} {subject} has a function $V$, which is 0 there, such that from every start "
        "with $V < 1$ the strategies tend to those of that rest point."
    )


def basin_argument(*, in_rounds: bool) -> str:
    """Return the outline of a basin's proof."""
    change = "the change of $V$ in one round" if in_rounds else r"$\dot V$"
    return (
        r"For a basin, let $\eta$ be the part of the state that decides the strategies, and "
        r"$\Delta\eta$ its difference from a rest point that Krawczyk's test encloses. Take "
        r"$V = \Delta\eta \cdot P\Delta\eta + \sum_p \lambda_p D_p$, with $P \succ 0$, "
        r"$\lambda_p \ge 0$, and $D_p$ the relative entropy of a soft-max player's strategy at "
        r"rest to its present one. Within a polytope of $\Delta\eta$, each nonlinear map satisfies "
        f"a quadratic inequality, and with those {change} is negative definite. $V$ is convex and "
        "at least 1 on each face, so a run that starts with $V < 1$ stays inside, and tends to the "
        r"rest point. The check is in interval arithmetic; the saved proof holds $P$, $\lambda$, "
        "the polytope and the multipliers."
    )
