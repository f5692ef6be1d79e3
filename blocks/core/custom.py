"""Base classes for a user's own blocks."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, Box, Sparse, whole_number
from .contract import Block, Map, Realisation
from .errors import BlockError
from .layout import Layout
from .matrices import Matrix
from .notation import Notation
from .recipe import call_text, recipe_of


class Formula:
    """A function of ours that stands where a user's would, and can enclose its values."""

    def enclose(self, box: Box) -> tuple[Box, Box]:
        """Return what `Map.enclose` does."""
        raise NotImplementedError


def is_formula(function: object) -> bool:
    """Whether it is one of the library's formulas; a user's subclass may have other values."""
    return isinstance(function, Formula) and recipe_of(function) is not None


class PythonFunction(Map):
    """A user's function of one vector; a Jacobian of ``None`` means finite differences."""

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        derivative: Callable[[Array], ArrayLike | Matrix | None] | None = None,
    ) -> None:
        self.function, self.derivative = function, derivative
        self.encloses = is_formula(function)

    def __call__(self, t: float, values: Array) -> Array:
        return np.array(self.function(values))

    def jacobian(self, t: float, values: Array) -> Array | Sparse:
        slopes = self.derivative(values) if self.derivative else None
        return super().jacobian(t, values) if slopes is None else slopes

    def enclose(self, box: Box) -> tuple[Box, Box]:
        assert isinstance(self.function, Formula)
        return self.function.enclose(box)


class StaticBlock(Block):
    """y = output(u).

    Define ``output``. Optionally define ``jacobian`` and ``certificate``, and ``ports`` if the
    output's size is not the input's.

    Notes
    -----
    As a frozen dataclass, its fields are parameters for sweeps and branches. Its equations run in
    Python unless they are marked with `compiled`.

    Examples
    --------
    >>> import numpy as np
    >>> from nashloop.blocks import Certificate, StaticBlock
    >>> from nashloop.interconnect import falsify
    >>> class Squash(StaticBlock):
    ...     def output(self, u):
    ...         return np.tanh(u)
    ...
    ...     def certificate(self):
    ...         return Certificate(output_index=1)
    >>> falsify(Squash(), actions=2, trials=20) is None
    True
    """

    @abstractmethod
    def output(self, u: Array) -> ArrayLike:
        """Return y.

        Parameters
        ----------
        u
            The input, a vector.

        Returns
        -------
        array_like
            The output, a finite vector.

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import StaticBlock
        >>> class Clip(StaticBlock):
        ...     def output(self, u):
        ...         return np.clip(u, -1, 1)
        >>> Clip().output(np.array([0.5, 3.0]))
        array([0.5, 1. ])
        """

    def jacobian(self, u: Array) -> ArrayLike | None:
        """Return dy/du; left undefined, finite differences are used.

        Parameters
        ----------
        u
            The input, a vector.

        Returns
        -------
        array_like or None
            A row for each output and a column for each input; None asks for differences.

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import StaticBlock
        >>> class Cube(StaticBlock):
        ...     def output(self, u):
        ...         return u**3
        ...
        ...     def jacobian(self, u):
        ...         return np.diag(3 * u**2)
        >>> Cube().jacobian(np.array([1.0, 2.0]))
        array([[ 3.,  0.],
               [ 0., 12.]])
        """
        return None

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation(output=PythonFunction(self.output, self.jacobian))

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        page.equation(y, f"{page.described('f', 'the function of', call_text(self))}({u})")


class DynamicBlock(Block):
    """dξ/dt = derivative(ξ, u), y = output(ξ, u).

    Define ``derivative``, and ``output`` unless y = ξ. Set ``feedthrough = True`` if ``output``
    reads u; otherwise it is handed NaN there, so that a mistake shows. Optionally define
    ``state_size``, the two Jacobians, ``certificate`` and ``ports``.

    Notes
    -----
    As a frozen dataclass, its fields are parameters for sweeps and branches. Its equations run in
    Python unless they are marked with `compiled`.

    Examples
    --------
    >>> from nashloop.blocks import Constant, DynamicBlock
    >>> from nashloop.interconnect import Diagram
    >>> class CubicLag(DynamicBlock):
    ...     def derivative(self, state, u):
    ...         return u - state - state**3
    >>> loop = Diagram()
    >>> loop.connect(loop.add("u", Constant([2, 10])), loop.add("y", CubicLag()))
    >>> loop.equilibrium()["y"].round(6)
    array([1., 2.])
    """

    feedthrough: ClassVar[bool] = False

    def state_size(self, input_size: int) -> int:
        """Return the number of states; one for each input channel unless overridden.

        Parameters
        ----------
        input_size
            The number of input channels, of all players together.

        Returns
        -------
        int
            The size of ξ, 1 or more.

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import DynamicBlock
        >>> class Spring(DynamicBlock):
        ...     def state_size(self, input_size):
        ...         return 2 * input_size
        ...
        ...     def derivative(self, state, u):
        ...         position, speed = np.split(state, 2)
        ...         return np.concatenate([speed, u - position - speed])
        ...
        ...     def output(self, state, u):
        ...         return np.split(state, 2)[0]
        >>> Spring().state_size(3)
        6
        """
        return input_size

    @abstractmethod
    def derivative(self, state: Array, u: Array) -> ArrayLike:
        """Return dξ/dt.

        Parameters
        ----------
        state, u
            The vectors ξ and u.

        Returns
        -------
        array_like
            A finite vector of the state's size.

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import DynamicBlock
        >>> class Lag(DynamicBlock):
        ...     def derivative(self, state, u):
        ...         return u - state
        >>> Lag().derivative(np.array([1.0]), np.array([3.0]))
        array([2.])
        """

    def output(self, state: Array, u: Array) -> ArrayLike:
        """Return y; the state itself unless overridden.

        Parameters
        ----------
        state, u
            The vectors ξ and u. Unless ``feedthrough`` is true, u is all NaN.

        Returns
        -------
        array_like
            A finite vector.

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import DynamicBlock
        >>> class HighPass(DynamicBlock):
        ...     feedthrough = True
        ...
        ...     def derivative(self, state, u):
        ...         return u - state
        ...
        ...     def output(self, state, u):
        ...         return u - state
        >>> HighPass().output(np.array([1.0]), np.array([3.0]))
        array([2.])
        """
        return state

    def derivative_jacobian(self, state: Array, u: Array) -> tuple[ArrayLike, ArrayLike] | None:
        """Return the derivatives of ``derivative`` in ξ and in u.

        Parameters
        ----------
        state, u
            The vectors ξ and u.

        Returns
        -------
        tuple of array_like, or None
            Two matrices with a row for each state; None asks for finite differences.

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import DynamicBlock
        >>> class CubicLag(DynamicBlock):
        ...     def derivative(self, state, u):
        ...         return u - state**3
        ...
        ...     def derivative_jacobian(self, state, u):
        ...         return np.diag(-3 * state**2), np.eye(len(u))
        >>> CubicLag().derivative_jacobian(np.array([2.0]), np.array([0.0]))
        (array([[-12.]]), array([[1.]]))
        """
        return None

    def output_jacobian(self, state: Array, u: Array) -> tuple[ArrayLike, ArrayLike] | None:
        """Return the derivatives of ``output`` in ξ and in u.

        Parameters
        ----------
        state, u
            The vectors ξ and u. Unless ``feedthrough`` is true, u is all NaN.

        Returns
        -------
        tuple of array_like, or None
            Two matrices with a row for each output; None asks for finite differences. The second
            is ignored unless ``feedthrough`` is true.

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import DynamicBlock
        >>> class SquaredLag(DynamicBlock):
        ...     def derivative(self, state, u):
        ...         return u - state
        ...
        ...     def output(self, state, u):
        ...         return state**2
        ...
        ...     def output_jacobian(self, state, u):
        ...         return np.diag(2 * state), np.zeros((len(state), len(u)))
        >>> SquaredLag().output_jacobian(np.array([3.0]), np.array([0.0]))
        (array([[6.]]), array([[0.]]))
        """
        return None

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        states = whole_number(self.state_size(sum(inputs)), "state_size", 1)
        unread = None if self.feedthrough else np.full(sum(inputs), np.nan)
        return Realisation(
            states=states,
            derivative=StateFunction(self.derivative, self.derivative_jacobian, states, None),
            output=StateFunction(self.output, self.output_jacobian, states, unread),
            feedthrough=self.feedthrough,
        )

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        outputs_state = type(self).output is DynamicBlock.output
        state = y if outputs_state else page.fresh(r"\xi")
        derivative = page.described("f", "the derivative of", call_text(self))
        page.motion(state, f"{derivative}({state}, {u})")
        if not outputs_state:
            output = page.described("g", "the output of", call_text(self))
            arguments = f"{state}, {u}" if self.feedthrough else state
            page.equation(y, f"{output}({arguments})")


@dataclass(eq=False)
class StateFunction(Map):
    """A user's function of (state, input), read from one joined vector."""

    function: Callable[[Array, Array], ArrayLike]
    derivative: Callable[[Array, Array], tuple[ArrayLike, ArrayLike] | None]
    states: int
    unread: Array | None
    """What the function is handed as its input if it must not read that; else None."""

    def __post_init__(self) -> None:
        if self.unread is not None:
            self.hint = "; if its output reads u, set feedthrough = True"

    def _split(self, values: Array) -> tuple[Array, Array]:
        """Return the state and the input."""
        u = values[self.states :] if self.unread is None else self.unread
        return values[: self.states], u

    def __call__(self, t: float, values: Array) -> Array:
        return np.array(self.function(*self._split(values)))

    def jacobian(self, t: float, values: Array) -> Array | Sparse:
        """Join the user's pair of Jacobians side by side; with none, take differences."""
        pair = self.derivative(*self._split(values))
        if pair is None:
            return super().jacobian(t, values)
        parts = [np.atleast_2d(part) for part in pair]
        if len(parts) != 2 or (self.unread is None and len(parts[0]) != len(parts[1])):
            raise BlockError("a Jacobian must be a pair (in the state, in the input) of one height")
        return np.hstack(parts) if self.unread is None else parts[0]
