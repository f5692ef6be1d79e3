"""What the soft-max offers when a player has many actions. See docs/proofs/many-actions.md."""

import numpy as np

from ..core.arrays import Array
from ..core.balls import Ball
from .choice_map import ChoiceFunction

_ROUNDED_UP = 1 + 1e-9
"""Covers the rounding of a logarithm or an exponential, and of a few products."""


def one_norm_modulus(function: ChoiceFunction, cocoercivity: Array) -> Array:
    """Return each player's k in Δx·Δz ≥ k‖Δx‖₁².

    For the soft-max that is ε, by Pinsker's inequality. Any other map has ‖Δx‖₁² ≤ n|Δx|².
    """
    divisor = function.constant if function.is_logit else np.array(function.layout)
    return np.asarray(np.nextafter(cocoercivity / divisor, 0))


def share_caps(leads: Array, rival: Ball) -> Array:
    """Bound each share, given bounds on (zᵢ − p·z)/ε for a fully mixed strategy p, the ``rival``.

    By Jensen's inequality, log Σ exp(zⱼ/ε) is at least p·z/ε plus the entropy of p.
    """
    entropy = -(rival[None] @ rival.rising(np.log)[:, None])[0, 0]
    exponents = np.minimum((Ball(leads) - entropy).upper, 0.0)
    return np.asarray(np.clip(np.exp(exponents) * _ROUNDED_UP, 1e-200, 1.0))


def curvatures(caps: Array, rest_caps: Array) -> Array:
    """Return the d in Δx·Δz ≥ ε Σ dᵢΔxᵢ², for shares and shares at rest below these caps.

    Each term of Δx·Δz/ε is Δxᵢ² over the logarithmic mean of the two shares, which rises with both.
    """
    larger = np.maximum(caps, 1.001 * rest_caps)
    return np.asarray(np.log(larger / rest_caps) / (larger - rest_caps) / _ROUNDED_UP)
