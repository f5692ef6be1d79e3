"""What every block gives the engine: its ports, equations, certificate and description.

A block's equations are a `Realisation`: matrices, and a `Map` for whatever is nonlinear. The engine
joins them into one ODE, the *flat form*, of which each map is a *stage*.

A *claim* is an attribute or a method that a proof relies on, such as a certificate. It is true of
its own class's equations, so a subclass that changes those must not inherit it.
"""

from __future__ import annotations

import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MemberDescriptorType
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .arrays import EPS, Array, Box, Sparse
from .certificate import Certificate
from .entries import NO_ENTRIES, Entries
from .errors import BlockError
from .inequality import Bounds, Inequality, Known
from .layout import Layout
from .matrices import Matrix
from .notation import Notation
from .recipe import call_text, constructor_arguments
from .wording import caption_number, shortened

Role: TypeAlias = Literal["choice", "population", "game", "other"]
"""What a block is in a loop. A choice map and a population put out strategies."""

_HARMLESS = (
    "ports",
    "certificate",
    "inequalities",
    "with_parameter",
    "self_description",
    "caveat",
    "_write_equations",
    "as_score_form",
    "split_by_kind_of_player",
)
"""The methods of a block on which its equations do not depend."""


def inherits_claim(kind: type, equations: str, claim: str) -> bool:
    """Whether a class replaces the method ``equations``, yet inherits a claim about the old one."""
    for base in kind.__mro__:
        if claim in vars(base):
            return False
        if equations in vars(base):
            return True
    raise AttributeError(f"{kind.__name__} has neither {equations} nor {claim}")


def overridden(kind: type, claim: str, harmless: Collection[str] = ()) -> list[str]:
    """Return the methods that a user's subclass replaces in the class that states a claim.

    A claim may rest on any of that class's methods and properties, but for the ``harmless`` ones,
    its constructors, and Python's special methods other than a call.
    """
    if kind.__module__.startswith("nashloop."):
        return []
    claimant = _defining_class(kind, claim)
    replaced = []
    for name in dir(claimant):
        special = name.startswith("__") and name != "__call__"
        definer = _defining_class(kind, name)
        if special or name in harmless or definer in claimant.__mro__:
            continue
        new, old = vars(definer)[name], inspect.getattr_static(claimant, name)
        if (_is_method(new) or _is_method(old)) and not definer.__module__.startswith("nashloop."):
            replaced.append(name)
    return replaced


def _defining_class(kind: type, name: str) -> type:
    """Return the class, this one or a base, from which it has an attribute."""
    return next(base for base in kind.__mro__ if name in vars(base))


def _is_method(attribute: object) -> bool:
    """Whether it is a method or a property of instances, and not data such as a field's default."""
    return hasattr(attribute, "__get__") and not isinstance(
        attribute, classmethod | MemberDescriptorType
    )


class Map(ABC):
    """A nonlinear function of time and one vector: a stage of the flat form.

    The attributes in `facts` are true of one formula. A subclass that replaces ``__call__``, or a
    user's that replaces a method which a proof may call, loses those that it does not state again.
    So no proof rests on a claim about other equations.
    """

    facts: ClassVar[dict[str, object]] = {
        "smoothness": "unknown",
        "is_constant": False,
        "constant_from": None,
        "multilinear": False,
        "encloses": False,
    }
    """The name of each fact, with the value that claims nothing."""
    smoothness: Literal["smooth", "kinked", "unknown"] = "unknown"
    """Whether the Jacobian is continuous, or jumps; if unknown, it may come from differences."""
    is_constant: bool = False
    multilinear: bool = False
    """Whether it is affine in each player's strategy, and so has `vertex_jacobians`."""
    encloses: bool = False
    """Whether it has `enclose`, which bounds it on a box, as the proof of a rest point needs."""
    cuts_to_simplices: bool = False
    """Whether it replaces an input off the simplices by mixed strategies."""
    time_varying: bool = False
    anneals: bool = False
    """Whether it is an `AnnealedChoice`."""
    jumps: tuple[float, ...] = ()
    """Times at which the value is discontinuous; at a jump it already has its new value."""
    period: float | None = None
    """If given, it also jumps at every multiple of this time."""
    hint: str = ""
    """Ends the message when the function returns NaN."""

    def __init_subclass__(cls) -> None:
        """Reset each fact that the subclass would inherit from other equations."""
        harmless = {"jacobian", "for_players", *cls.facts}
        for fact, unknown in cls.facts.items():
            if inherits_claim(cls, "__call__", fact) or overridden(cls, fact, harmless):
                setattr(cls, fact, unknown)

    @property
    def constant_from(self) -> float | None:
        """For a source that varies only for a while, the time from which it keeps one value."""
        return None

    def peaks(self) -> list[tuple[float, float]]:
        """For each way that a source oscillates, return its first extreme and half its period."""
        return []

    def ramps(self) -> list[tuple[float, float]]:
        """For each stretch in which a source goes between two values, return its start and end."""
        return []

    @abstractmethod
    def __call__(self, t: float, values: Array) -> Array:
        """Evaluate the function."""

    def jacobian(self, t: float, values: Array) -> Matrix:
        """Return the derivative in ``values``; by central differences unless overridden."""
        columns = []
        for i, step in enumerate(EPS ** (1 / 3) * np.maximum(1.0, np.abs(values))):
            above, below = values.copy(), values.copy()
            above[i] += step
            below[i] -= step
            columns.append((self(t, above) - self(t, below)) / (above[i] - below[i]))
        return np.column_stack(columns)

    def enclose(self, box: Box) -> tuple[Box, Box]:
        """Return balls that hold the value and the Jacobian at every point of a box.

        It raises `ArithmeticError` unless the map is shown to be smooth on the box.
        """
        raise NotImplementedError

    def vertex_jacobians(self) -> Iterator[Array]:
        """Yield batches of Jacobians whose convex hull holds every Jacobian on the simplices."""
        raise NotImplementedError

    def output_range(self, inputs: Bounds | None) -> Bounds | None:
        """Return proved bounds on the output, given any on the input; a game reads strategies."""
        return None

    def sharper_inequalities(self, known: Known) -> Iterator[Inequality]:
        """Yield the inequalities that hold only within what is known of the input."""
        yield from ()

    def is_idle(self, inputs: Bounds) -> bool:
        """Whether the output is the input, everywhere within these bounds."""
        return False

    # These three methods are facts too: a subclass with other equations gets the defaults above.
    facts.update(
        output_range=output_range, sharper_inequalities=sharper_inequalities, is_idle=is_idle
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Realisation:
    """A block's equations, for state ξ, input u and output y::

        dξ/dt = Aξ + Bu + derivative(t, [ξ, u])
            y = Cξ + Du + output(t, [ξ, u])

    ``output`` reads ξ alone when ``feedthrough`` is false. ``initial`` is the state that a run
    starts from when none is named; ``None`` is zero. ``start`` checks a named one, raising
    `BlockError`, and returns the whole state. ``relative`` marks the states that a solver must
    follow to a relative tolerance alone, because they matter however small they get. With a
    ``delay``, the state is y(t) = u(t − delay), and ``derivative`` gives only its rest points.
    """

    states: int = 0
    A: Entries = NO_ENTRIES
    B: Entries = NO_ENTRIES
    C: Entries = NO_ENTRIES
    D: Entries = NO_ENTRIES
    derivative: Map | None = None
    output: Map | None = None
    feedthrough: bool = True
    initial: Array | None = None
    start: Callable[[Array], Array] | None = None
    relative: NDArray[np.bool_] | None = None
    delay: float = 0.0
    exact: Realisation | None = None
    """The same with rational entries, if the matrices had to be rounded from the user's numbers."""

    @property
    def linear(self) -> bool:
        """Whether the four matrices say everything."""
        return self.derivative is None and self.output is None

    @property
    def matrix(self) -> Array | Sparse | None:
        """The D of a block that is y = Du, if the block keeps it as a matrix."""
        return None

    @property
    def channel(self) -> Realisation | None:
        """The equations of one channel, if the block is known to repeat them on every channel."""
        return None


@dataclass(frozen=True, kw_only=True)
class Ports:
    """What a block fixes about its signals; the rest is inferred along the wires.

    With no sizes, the output has the input's size and players.

    Parameters
    ----------
    input_size, output_size
        The number of channels of each signal.
    players
        Each player's number of actions, which fixes both signals.

    Examples
    --------
    >>> from nashloop.blocks import Ports, StaticBlock
    >>> class Total(StaticBlock):
    ...     def output(self, u):
    ...         return [u.sum()]
    ...
    ...     def ports(self):
    ...         return Ports(output_size=1)
    >>> Total().ports()
    Ports(input_size=None, output_size=1, players=None)
    """

    input_size: int | None = None
    output_size: int | None = None
    players: Layout | None = None


@dataclass(frozen=True, kw_only=True)
class Description:
    """What a block says of itself, so that nothing else needs to know its class."""

    title: str = ""
    formula: str = ""
    note: str = ""
    """The caption: a formula in TeX or else a title in plain text, and a line below it."""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    """What `Block.with_parameter` can change, with the present values."""
    assumptions: tuple[str, ...] = ()
    """What a proof takes on trust about the equations, beside any declared certificate."""
    interior_starts: bool = False
    """Whether it stands for a population block, and so only for starts in the interior."""
    players: int = 1
    """The number of players that its parameters are listed for."""
    channels_alike: bool = True
    """Whether it treats all of a player's channels alike, however many there are."""


class Block(ABC):
    """An immutable system with one vector input and one vector output.

    A block never changes once made. To write your own, subclass `StaticBlock` or `DynamicBlock`.

    Examples
    --------
    >>> from nashloop.blocks import Block, SoftMax
    >>> isinstance(SoftMax(), Block), SoftMax().certificate().passive
    (True, True)
    """

    has_input: ClassVar[bool] = True
    diagram_role: ClassVar[Role] = "other"  # internal; a game keeps any `Game` as its field "game"

    @property
    def discrete_dt(self) -> float | bool:
        """Internal: python-control's dt: 0 in continuous time, and True if any step suits."""
        return 0.0

    def equations_in_rounds(self, equations: Realisation, dt: float) -> Realisation:
        """Internal: return what enters the flat form in rounds, from what `realise` gave.

        A discrete block realises ξ⁺ = Aξ + Bu, and here gives the rates whose Euler step that is.
        """
        return equations

    def ports(self) -> Ports:
        """Return the sizes that this block fixes.

        Returns
        -------
        Ports
            What it leaves as None is inferred along the wires.

        Examples
        --------
        >>> from nashloop.blocks import Gain
        >>> Gain([[1, 2, 3]]).ports()
        Ports(input_size=3, output_size=1, players=None)
        """
        return Ports()

    @abstractmethod
    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        """Internal: return the equations for signals that split into players as given."""

    def certificate(self) -> Certificate:
        """Return what is known of this block's passivity.

        Returns
        -------
        Certificate
            Its ``basis`` is "none" if the block makes no claim.

        Examples
        --------
        >>> from nashloop.blocks import SoftMax
        >>> certificate = SoftMax(temperature=0.5).certificate()
        >>> certificate.passive, certificate.output_index, certificate.basis
        (True, 1.0, 'proved')
        """
        has_inequalities = type(self).inequalities is not Block.inequalities
        declared = "inequalities, but no passivity index" if has_inequalities else "none"
        return Certificate(basis="none", note=f"{type(self).__name__} declares {declared}")

    def inequalities(self) -> Sequence[Inequality]:
        """Return what this block obeys, beyond the two indices of its `certificate`.

        Returns
        -------
        sequence of Inequality
            A proof may use any of them. Those of your own blocks are listed as assumptions.

        Examples
        --------
        >>> from nashloop.blocks import Saturation
        >>> print(*Saturation().inequalities())
        each channel's slope lies in [0.0, 1.0]
        """
        return ()

    def with_parameter(self, name: str, value: object) -> Self:
        """Return a copy with one constructor argument changed.

        Parameters
        ----------
        name
            The argument; for a block of your own, a field of its dataclass.
        value
            Its new value, which is checked as the constructor checks it.

        Returns
        -------
        Block
            The copy.

        Raises
        ------
        BlockError
            If the block has no such parameter, or the value is bad.

        Examples
        --------
        >>> from nashloop.blocks import SoftMax
        >>> SoftMax(1).with_parameter("temperature", [0.5, 2])
        SoftMax(temperature=(0.5, 2.0))
        """
        if name not in constructor_arguments(self):
            raise self.unknown_parameter_error(name)
        block: Any = self
        changed: Self = dataclasses.replace(block, **{name: value})
        return changed

    def self_description(self) -> Description:
        """Internal: return the caption, the parameters and the traits."""
        notes = [
            f"{name} = {caption_number(value)}"
            for name, value in constructor_arguments(self).items()
            if isinstance(value, int | float)
        ]
        return self._described(
            title=shortened(type(self).__name__), note=shortened(", ".join(notes))
        )

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        """Write the equations in LaTeX, for the input expression u and the output's symbol y."""
        if u:
            operator = page.described(r"\mathcal{G}", "the block", call_text(self))
            page.equation(y, f"{operator}[{u}]")
        else:  # a source
            function = page.described("f", "the block", call_text(self))
            page.equation(y, f"{function}(t)")

    def write_latex_equations(self, page: Notation, u: str, y: str) -> None:
        """Internal: write the equations, or only the block's name if a subclass changed them."""
        kind = type(self)
        # A public method, such as a `StaticBlock`'s output, is written as a named function.
        replaced = overridden(kind, "_write_equations", _HARMLESS)
        replaces_helper = any(name.startswith("_") for name in replaced)
        if replaces_helper or inherits_claim(kind, "realise", "_write_equations"):
            Block._write_equations(self, page, u, y)
        else:
            self._write_equations(page, u, y)

    def invalidates_inherited(self, claim: str) -> bool:
        """Internal: whether a subclass changes the equations that an inherited method speaks of.

        Other `ports` are harmless here, so a claim that rests on them has to look at them itself.
        """
        kind = type(self)
        return inherits_claim(kind, "realise", claim) or bool(overridden(kind, claim, _HARMLESS))

    def as_score_form(self) -> tuple[Block, Block] | None:
        """Internal: return a filter and a choice map that act the same, from the interior."""
        return None

    def split_by_kind_of_player(self) -> list[tuple[range, Block]]:
        """Internal: return a block for each run of like players, if their score forms differ."""
        return []

    def unknown_parameter_error(self, name: str) -> BlockError:
        """Internal: return the error for a name that is none of this block's parameters."""
        names = ", ".join(self.self_description().parameters)
        known = f"it has {names}" if names else "only a dataclass block has any"
        return BlockError(f"{type(self).__name__} has no parameter {name!r}; {known}")

    def _described(self, **fields: Any) -> Description:
        """Return a description whose parameters are the constructor's, unless others are given."""
        fields.setdefault("parameters", constructor_arguments(self))
        return Description(**fields)
