"""What a nonlinear game offers beside its μ. All of it holds between mixed strategies only."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np

from ..core.balls import Ball
from ..core.combinations import INPUT, OUTPUT, Combination, no_larger
from ..core.definite import norm_bound
from ..core.inequality import Inequality, between
from ..core.layout import centring, owners
from .tensors import TensorPayoff

_MOST_PROFILES = 4096
DECLARED_POTENTIAL = "potential"
DECLARED_CURVATURE = "curvature"


def declared(
    hypomonotonicity: float | None, lipschitz: float | None, has_potential: bool
) -> Iterator[Inequality]:
    """Yield what follows from the constants that a game from a function declares."""
    if lipschitz is not None:
        yield Inequality.gain(lipschitz)
    if not has_potential:
        return
    yield replace(Inequality.gradient(), name=DECLARED_POTENTIAL, statement="it has a potential")
    if lipschitz is not None:
        # Δu is the mean Hessian times Δx, and that is symmetric with eigenvalues in this range.
        highest = lipschitz if hypomonotonicity is None else min(hypomonotonicity, lipschitz)
        yield Inequality(
            name=DECLARED_CURVATURE,
            statement="its potential's curvature lies between −L and μ",
            products=between(-lipschitz, highest, OUTPUT.centred),
        )


def of_tensors(payoff: TensorPayoff) -> Iterator[Inequality]:
    """Yield, for each player, a bound on how far the payoffs are from those of a linear game.

    That game has the mean of the Jacobians at the pure profiles, whose hull holds every Jacobian.
    """
    if prod(payoff.layout) > _MOST_PROFILES:
        return
    projection = Ball.around(centring(payoff.layout))
    player = owners(payoff.layout)
    jacobians = Ball(np.concatenate(list(payoff.vertex_jacobians()))) @ projection
    for p in range(len(payoff.layout)):
        yield _near_mean(f"payoffs of {p}", jacobians, OUTPUT, player == p)
        yield _near_mean(f"differences of {p}", projection @ jacobians, OUTPUT.centred, player == p)


def _near_mean(name: str, jacobians: Ball, payoffs: Combination, paid: np.ndarray) -> Inequality:
    """Return |Δpayoffs − mean·Δothers| ≤ radius·|Δothers|, for the player on the ``paid`` channels.

    The radius bounds the distance of each of the Jacobians from their mean.
    """
    identity = np.eye(len(paid))
    slopes = jacobians[:, paid][:, :, ~paid]
    mean = slopes.mid.mean(axis=0)
    others = identity[~paid] @ INPUT
    error = identity[paid] @ payoffs - mean @ others
    return Inequality(
        name=name,
        statement="its slope lies near the mean of those at the pure profiles",
        products=no_larger(error, norm_bound(slopes - mean) * others),
    )
