"""Filters to swap in: python-control systems that are stable and positive real, with H(0) = 0.

Such a filter fades out at rest, so it changes how the players learn but not what they learn.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import wraps
from inspect import signature
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from nashloop.blocks import LTI, Game
from nashloop.blocks.core import BlockError, as_layout, complex_number
from nashloop.blocks.core.arrays import number_or_tuple, positive_number, real_number
from nashloop.blocks.linear.systems import Transfer

if TYPE_CHECKING:
    import control

__all__ = ["band_pass", "high_pass", "high_pass_sum", "per_player", "washed_out"]


_Settings = ParamSpec("_Settings")
_System = TypeVar("_System")


def _as_system(
    make: Callable[_Settings, Transfer],
) -> Callable[_Settings, control.TransferFunction]:
    """Make the function return python-control's system.

    The command line calls the original, ``__wrapped__``, as python-control is slow to import.
    """

    @wraps(make)
    def system(*args: _Settings.args, **kwargs: _Settings.kwargs) -> control.TransferFunction:
        made = make(*args, **kwargs)
        return _transfer_function(list(made.num[0][0]), list(made.den[0][0]))

    shown = signature(make).replace(return_annotation="control.TransferFunction")
    vars(system).update(__signature__=shown)
    return system


@_as_system
def high_pass(gain: float = 1, corner: float = 1) -> Transfer:
    """Return gain·s/(s + corner), Gao and Pavel's filter.

    Parameters
    ----------
    gain : float
        The gain at high frequencies; 0 switches the filter off.
    corner : float
        The corner frequency, in radians per unit of time.

    Returns
    -------
    control.TransferFunction
        Stable and positive real, with H(0) = 0.

    Examples
    --------
    >>> from nashloop.library import filters
    >>> H = filters.high_pass(gain=2, corner=3)
    >>> H.num[0][0].tolist(), H.den[0][0].tolist()
    ([2.0, 0.0], [1.0, 3.0])
    """
    return Transfer([_gain(gain), 0], [1, positive_number(corner, "a filter's corner")])


@_as_system
def band_pass(gain: float = 1, centre: float = 1, damping: float = 1) -> Transfer:
    """Return gain·2ζω·s/(s² + 2ζω·s + ω²).

    Parameters
    ----------
    gain : float
        The peak gain.
    centre : float
        ω, the frequency of the peak.
    damping : float
        ζ; the band is 2ζω wide.

    Returns
    -------
    control.TransferFunction
        Stable and positive real, with H(0) = 0.

    Raises
    ------
    BlockError
        If the values are so extreme that the rounded filter is not stable and positive real.

    Examples
    --------
    >>> from nashloop.library import filters
    >>> H = filters.band_pass(gain=3, centre=2)
    >>> round(float(abs(H(2j))), 6)
    3.0
    """
    frequency = positive_number(centre, "a filter's centre")
    width = 2 * positive_number(damping, "a filter's damping") * frequency
    system = Transfer([_gain(gain) * width, 0], [1, width, frequency * frequency])
    return _checked(system, "this band-pass filter", "choose less extreme values")


@_as_system
def high_pass_sum(gains: ArrayLike, corners: ArrayLike) -> Transfer:
    """Return Σ gains[k]·s/(s + corners[k]).

    Parameters
    ----------
    gains, corners : array_like
        One of each for every section. Sections with one corner are merged.

    Returns
    -------
    control.TransferFunction
        Stable and positive real, with H(0) = 0.

    Raises
    ------
    BlockError
        If the sum is no longer positive real once its coefficients are rounded.

    Examples
    --------
    >>> from nashloop.library import filters
    >>> H = filters.high_pass_sum(gains=[1, 2], corners=[1, 10])
    >>> H.num[0][0].tolist(), H.den[0][0].tolist()
    ([3.0, 12.0, 0.0], [1.0, 11.0, 10.0])
    """
    gain_list = np.atleast_1d(number_or_tuple(gains, "a filter's gains")).tolist()
    corner_list = np.atleast_1d(number_or_tuple(corners, "a filter's corners")).tolist()
    if len(gain_list) != len(corner_list):
        raise BlockError(
            f"high_pass_sum got {len(gain_list)} gain(s) and {len(corner_list)} corner(s); "
            "give one of each for every section"
        )
    sections: dict[float, float] = {}
    for gain, corner in zip(gain_list, corner_list, strict=True):
        positive_number(corner, "a filter's corner")
        sections[corner] = sections.get(corner, 0.0) + _gain(gain)
    numerator, denominator = np.zeros(1), np.ones(1)
    for corner, gain in sections.items():
        if gain:
            numerator = np.convolve(numerator, [1, corner]) + np.convolve(denominator, [gain, 0])
            denominator = np.convolve(denominator, [1, corner])
    system = Transfer(numerator, denominator)
    return _checked(system, "this sum, rounded to floats,", "use fewer or closer sections")


def washed_out(system: control.LTI, corner: float = 1) -> control.LTI:
    """Return s/(s + corner)·G(s), if that is positive real.

    Parameters
    ----------
    system : control.TransferFunction or control.StateSpace
        G: stable, and SISO or square. The result has its type.
    corner : float
        The frequency below which G is washed out.

    Returns
    -------
    control.TransferFunction or control.StateSpace
        Stable and positive real, with H(0) = 0.

    Raises
    ------
    BlockError
        If G is not stable, or the result is not positive real; the message gives the witness.

    Examples
    --------
    >>> import control
    >>> from nashloop.library import filters
    >>> H = filters.washed_out(control.tf(1, [1, 2]))
    >>> H.num[0][0].tolist(), H.den[0][0].tolist()
    ([1.0, 0.0], [1.0, 3.0, 2.0])
    """
    block, rate = _continuous(system), positive_number(corner, "a filter's corner")
    A, B, C, D = block.A, block.B, block.C, block.D
    if D.shape[0] != D.shape[1]:
        raise BlockError(f"washed_out needs as many outputs as inputs; got the shape {D.shape}")
    if not block.certificate().stable:
        mode = max(np.linalg.eigvals(A), key=lambda value: value.real)
        raise BlockError(
            f"washed_out needs a stable system; this one has a mode at s = {complex_number(mode)}"
        )
    if hasattr(system, "num"):
        numerators = [[np.convolve(entry, [1.0, 0.0]) for entry in row] for row in system.num]
        denominators = [[np.convolve(entry, [1.0, rate]) for entry in row] for row in system.den]
        washed = _transfer_function(numerators, denominators)
    else:
        # G is driven by the input less its running mean. No entry is rounded, so H(0) is 0.
        mean = rate * np.eye(len(D))
        dynamics = np.block([[A, -B], [np.zeros(C.shape), -mean]])
        washed = _state_space(dynamics, np.vstack([B, mean]), np.hstack([C, -D]), D)
    remedy = "the wash-out adds phase lead, so try another corner or a system with more lag"
    return _checked(washed, f"s/(s + {rate:g}) times this system", remedy)


def per_player(game: Game | Sequence[int], systems: Sequence[control.LTI]) -> control.StateSpace:
    """Return the block-diagonal system that gives each player a filter of their own.

    It is positive real with H(0) = 0 if each of the filters is.

    Parameters
    ----------
    game : Game or sequence of int
        The game, or each player's number of actions.
    systems : sequence of python-control systems
        One for each player: SISO, to act on each of the player's actions, or with one input and
        one output for each action.

    Returns
    -------
    control.StateSpace
        One input and one output for each action of each player.

    Examples
    --------
    >>> from nashloop.library import filters, games
    >>> H = filters.per_player(games.matching_pennies(), [filters.high_pass(k) for k in (1, 5)])
    >>> H.D.diagonal().tolist()
    [1.0, 1.0, 5.0, 5.0]
    """
    actions = as_layout(getattr(game, "actions", game), "per_player's actions")
    if not isinstance(systems, Sequence) or len(systems) != len(actions):
        raise BlockError(
            f"per_player needs a list of {len(actions)} system(s), one for each player"
        )
    blocks = []
    for player, (size, system) in enumerate(zip(actions, systems, strict=True)):
        block = _continuous(system)
        if block.D.shape not in ((1, 1), (size, size)):
            raise BlockError(
                f"player {player} has {size} action(s), but their filter has the shape "
                f"{block.D.shape}; give a SISO or a {size} × {size} system"
            )
        blocks += [block] * (size // len(block.D))  # a SISO filter once for each action
    A = block_diag(*(block.A for block in blocks))
    B = block_diag(*(block.B for block in blocks))
    C = block_diag(*(block.C for block in blocks))
    D = block_diag(*(block.D for block in blocks))
    return _state_space(A, B, C, D)


def _continuous(system: control.LTI) -> LTI:
    if (block := LTI(system)).discrete_dt:
        raise BlockError(
            f"this filter is made from continuous-time systems, but one has dt = {system.dt}; "
            "give it in s, and discretise the diagram"
        )
    return block


def _transfer_function(numerator: object, denominator: object) -> control.TransferFunction:
    import control

    return control.tf(numerator, denominator, 0)


def _state_space(*matrices: ArrayLike) -> control.StateSpace:
    import control

    return control.StateSpace(*matrices, 0, remove_useless_states=False)


def _checked(system: _System, what: str, remedy: str) -> _System:
    """Return the system if it is stable and positive real, or else raise."""
    certificate = LTI(system).certificate()
    if not certificate.positive_real:
        verdict = "is not" if certificate.positive_real is False else "cannot be shown to be"
        raise BlockError(f"{what} {verdict} positive real ({certificate.note}); {remedy}")
    if not certificate.stable:
        raise BlockError(f"{what} is not stable; {remedy}")
    return system


def _gain(value: object) -> float:
    gain = real_number(value, "a filter's gain")
    if gain < 0:
        raise BlockError(f"a filter's gain must be positive or 0 to be positive real; got {gain:g}")
    return gain
