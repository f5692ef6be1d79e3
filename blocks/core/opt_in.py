"""How a user asks for their own function to run compiled."""

from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any, TypeVar

from .errors import BlockError

Function = TypeVar("Function", bound=Callable[..., Any])
_MARK = "_nashloop_compiled"


def compiled(function: Function) -> Function:
    """Have runs, sweeps and play compile a function or a method of your own, with Numba.

    It serves a block's ``output`` and ``derivative``, a game's payoffs, a choice map, a protocol,
    and a function of time. Proofs and equilibria go on calling it as plain Python.

    Parameters
    ----------
    function
        Written in the part of Python and NumPy that Numba compiles. A method may read the numbers
        and arrays of ``self``. Another function of yours that it calls needs ``numba.njit``.

    Returns
    -------
    callable
        The same function.

    Raises
    ------
    BlockError
        If it is no function. If Numba cannot compile it, the first run raises this with the reason.

    Notes
    -----
    Compiling takes about a second in each process, and is repeated when a variable that the
    function names has changed. A change to a field of ``self`` needs none, so sweep those.
    A function that already has ``numba.njit`` runs compiled as it is, so runs and proofs alike see
    its variables as they were at its first call. Numba's integers differ from Python's, as in
    ``2 ** -1 == 0``, so a run compares the two at a few of its states, and warns if they disagree.

    Examples
    --------
    >>> import numpy as np
    >>> from nashloop.blocks import Game, compiled
    >>> from nashloop.library import schemes
    >>> @compiled
    ... def crowded(x):
    ...     return np.array([1.0, 0.0]) - x**2
    >>> schemes.exp_d_rl(Game.from_function(crowded, 2)).simulate(30)["x"][-1].round(3)
    array([0.663, 0.337])
    """
    if is_numba_function(function):
        return function
    if not isinstance(function, FunctionType):
        raise BlockError(
            "compiled takes a function; write @compiled above a def, also inside a class; "
            f"got {function!r:.60}"
        )
    setattr(function, _MARK, True)
    return function


def is_numba_function(function: object) -> bool:
    """Whether it came from ``numba.njit``."""
    return type(function).__module__.startswith("numba.") and hasattr(function, "py_func")


def compiled_part(user_code: Callable[..., Any]) -> tuple[Any, object] | None:
    """Return the function to compile and its ``self``, or None if the user did not ask."""
    function: Any
    if isinstance(user_code, MethodType):
        function, owner = user_code.__func__, user_code.__self__
    elif isinstance(user_code, FunctionType) or is_numba_function(user_code):
        function, owner = user_code, None
    else:  # an object that can be called
        function, owner = type(user_code).__call__, user_code
    if is_numba_function(function) or hasattr(function, _MARK):
        return function, owner
    return None
