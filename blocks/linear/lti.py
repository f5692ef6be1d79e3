"""A linear time-invariant filter, given as a python-control system, and the Padé delay."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arrays import Array, real_number, whole_number
from ..core.contract import Block, Description, Ports, Realisation
from ..core.entries import Entries
from ..core.errors import BlockError
from ..core.layout import Layout
from ..core.notation import Notation, decimal, following, grouped
from ..core.realisations import Repeated
from ..core.recipe import constructor_arguments
from ..core.wording import caption_number, tex_number, tex_polynomial
from .discrete import as_euler_step
from .systems import Matrices, Table, read_system, read_timebase, split_table, system_recipe

if TYPE_CHECKING:  # FLINT is imported only when a filter needs exact arithmetic
    from .passivity.decoupling import Part
    from .passivity.linear_certificate import LinearCertificate


_LONGEST_FORMULA = 4  # the order of a transfer function that a caption writes out


@dataclass(frozen=True, eq=False, repr=False)
class LTI(Block):
    """dξ/dt = Aξ + Bu and y = Cξ + Du; for a discrete system, ξ⁺ = Aξ + Bu in each round.

    Parameters
    ----------
    system : control.StateSpace or control.TransferFunction
        Proper; the block keeps a copy. A SISO system acts on each channel of its input (I ⊗ G),
        with the states of one channel side by side. A MIMO system fixes the sizes of its signals.
        A discrete one puts its diagram in rounds: with the step ``dt``, or any if that is True.

    Attributes
    ----------
    A, B, C, D : ndarray
        The realisation, read-only; for one channel if the system is SISO. A ``StateSpace`` keeps
        its own. A SISO transfer function has a state for each root of its denominator, cancelled
        or not, and a MIMO one gets a minimal realisation.

    Examples
    --------
    >>> import control as ct
    >>> from nashloop.blocks import LTI
    >>> block = LTI(ct.tf([1, 0], [1, 1]))
    >>> block.A, block.D
    (array([[-1.]]), array([[1.]]))
    >>> block.certificate().passive
    True
    """

    system: Any
    A: Array = field(init=False)
    B: Array = field(init=False)
    C: Array = field(init=False)
    D: Array = field(init=False)
    # The user's numbers: a tuple of four matrices, or a list of rows of transfer functions.
    _numbers: Matrices | Table = field(init=False)
    # A, B, C and D in rationals, if realising a transfer function rounded them.
    _exact: Matrices | None = field(init=False)
    _dt: float | bool = field(init=False)

    def __post_init__(self) -> None:
        from .passivity.decoupling import realise_table

        fields = vars(self)  # the dataclass is frozen
        numbers = read_system(self.system)
        if isinstance(numbers, tuple):
            matrices, exact = numbers, None
        else:
            matrices, exact, fields["_parts"] = realise_table(numbers)
        fields.update(zip("ABCD", matrices, strict=True))
        fields.update(system=copy.deepcopy(self.system), _numbers=numbers, _exact=exact)
        fields.update(_dt=read_timebase(getattr(self.system, "dt", 0)))

    @property
    def discrete_dt(self) -> float | bool:
        return self._dt

    def equations_in_rounds(self, equations: Realisation, dt: float) -> Realisation:
        return as_euler_step(equations, dt) if self._dt else equations

    def ports(self) -> Ports:
        """Return the sizes of a MIMO system; a SISO one takes any.

        Returns
        -------
        Ports
            The numbers of inputs and outputs, or neither.

        Examples
        --------
        >>> import control as ct
        >>> from nashloop.blocks import LTI
        >>> LTI(ct.ss(-1, [[1, 2]], 1, 0)).ports()
        Ports(input_size=2, output_size=1, players=None)
        """
        outputs, inputs = self.D.shape
        return Ports() if self.D.size == 1 else Ports(input_size=inputs, output_size=outputs)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        """Return the four matrices, once for each channel if the system is SISO."""

        def realised(matrices: Matrices, exact: Realisation | None = None) -> Realisation:
            A, B, C, D = map(Entries.of, matrices)
            return Realisation(states=len(self.A), A=A, B=B, C=C, D=D, exact=exact)

        exact = None if self._exact is None else realised(self._exact)
        equations = realised((self.A, self.B, self.C, self.D), exact)
        return Repeated(equations, sum(inputs)) if self.D.size == 1 else equations

    def certificate(self) -> LinearCertificate:
        """Return the passivity indices and storage, proved for the coefficients as given.

        Returns
        -------
        LinearCertificate
            Each of its attributes is computed when it is first read.

        Examples
        --------
        >>> import control as ct
        >>> from nashloop.blocks import LTI
        >>> certificate = LTI(ct.tf([1, 2], [1, 1])).certificate()
        >>> certificate.input_index, certificate.output_index
        (1.0, 0.5)
        """
        return self._certificate

    def self_description(self) -> Description:
        outputs, inputs = self.D.shape
        order = len(self.A)
        letter = "q" if self._dt else "s"
        if self.D.size > 1 or order > _LONGEST_FORMULA:
            shape = f"{outputs} × {inputs}, " if self.D.size > 1 else ""
            return self._described(formula=f"H({letter})", note=f"{shape}order {order}")
        if not order:
            return self._described(formula=tex_number(self.D.item()))
        top, bottom = (tex_polynomial(side, letter=letter) for side in self._coefficients())
        return self._described(formula=rf"\dfrac{{{top}}}{{{bottom}}}")

    def _coefficients(self) -> tuple[list[float], list[float]]:
        """Return a SISO system's numerator and denominator, for display."""
        if isinstance(self._numbers, list):
            numerator, denominator = self._numbers[0][0]
            return list(numerator), list(denominator)
        # det(sI − A + BC) = det(sI − A)·(1 + G − D)
        bottom, closed = np.poly(self.A), np.poly(self.A - self.B @ self.C)
        top = closed + (self.D.item() - 1) * bottom
        top[np.abs(top) < 1e-12 * np.maximum(np.abs(closed), np.abs(bottom))] = 0  # rounding
        return top.tolist(), bottom.tolist()

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        is_siso = self.D.size == 1
        note = "on each channel" if is_siso else ""
        if isinstance(self._numbers, list) and is_siso and len(self.A) <= _LONGEST_FORMULA:
            self._write_transfer_function(page, grouped(u), y, note)
        else:
            self._write_state_space(page, grouped(u), y, note)

    def _write_transfer_function(self, page: Notation, u: str, y: str, note: str) -> None:
        numerator, denominator = self._coefficients()
        letter = page.shift_symbol if self._dt else page.laplace_symbol()
        top, bottom = (tex_polynomial(side, decimal, letter) for side in (numerator, denominator))
        fraction = rf"\frac{{{top}}}{{{bottom}}}"
        symbol = page.defined("H", fraction, of=f"({letter})", values=numerator + denominator)
        page.equation(y, rf"{symbol}({letter})\,{u}", note)

    def _write_state_space(self, page: Notation, u: str, y: str, note: str) -> None:
        terms = []
        if len(self.A):
            state = page.fresh(r"\xi")
            A, B, C = map(page.parameter, "ABC", (self.A, self.B, self.C))
            right = rf"{A}\,{state} + {B}\,{u}"
            if self._dt:
                page.equation(following(state), right, note)
            else:
                page.motion(state, right, note)
            terms.append(rf"{C}\,{state}")
        if self.D.any() or not terms:
            terms.append(rf"{page.parameter('D', self.D)}\,{u}")
        page.equation(y, " + ".join(terms), note)

    def negated(self) -> LTI:
        """Return the block with output −y, and the same A, B and state.

        Returns
        -------
        LTI
            The block of −G(s).

        Examples
        --------
        >>> import control as ct
        >>> from nashloop.blocks import LTI
        >>> LTI(ct.tf([2, 1], [1, 1])).negated()
        LTI(tf([-2, -1], [1, 1]))
        """
        if isinstance(self._numbers, tuple):
            return _rebuild((self.A, self.B, -self.C, -self.D), self._dt)
        table = [
            [(tuple(-c for c in numerator), denominator) for numerator, denominator in row]
            for row in self._numbers
        ]
        return _rebuild(table, self._dt)

    @cached_property
    def _certificate(self) -> LinearCertificate:
        from .passivity.linear_certificate import LinearCertificate

        return LinearCertificate(block=self)

    @cached_property
    def _parts(self) -> list[Part]:
        """The distinct diagonal blocks. For a transfer function, the constructor has set them."""
        from .passivity.decoupling import split_matrices

        return split_matrices(self.A, self.B, self.C, self.D)

    def _arguments(self) -> dict[str, Any]:
        arguments = constructor_arguments(self)
        if "system" in arguments:  # a `Delay` is made from its time and order instead
            arguments["system"] = system_recipe(self._numbers, self._dt)
        return arguments

    def __reduce__(self) -> tuple[Any, ...]:
        # Neither python-control's StateSpace nor FLINT's matrices can be relied on to pickle.
        return _rebuild, (self._numbers, self._dt)

    def __repr__(self) -> str:
        outputs, inputs = self.D.shape
        timebase = f", dt={self._dt}" if self._dt else ""
        if isinstance(self._numbers, list) and self.D.size == 1:
            top, bottom = (", ".join(f"{c:g}" for c in side) for side in self._numbers[0][0])
            return f"LTI(tf([{top}], [{bottom}]{timebase}))"
        return f"LTI(<{len(self.A)} state(s), {inputs} input(s), {outputs} output(s){timebase}>)"


def _rebuild(numbers: Matrices | Table, dt: float | bool = 0) -> LTI:
    """Return the block with these four matrices, or this transfer matrix."""
    import control

    if isinstance(numbers, tuple):
        return LTI(control.StateSpace(*numbers, dt, remove_useless_states=False))
    tops, bottoms = ([list(map(list, row)) for row in side] for side in split_table(numbers))
    return LTI(control.TransferFunction(tops, bottoms, dt))


_HIGHEST_ORDER = 10  # beyond it, rounding the coefficients costs more than the order gains


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Delay(LTI):
    """y(t) ≈ u(t − time) on each channel: the all-pass Padé approximation of exp(−s·time).

    Runs, equilibria and proofs are all of the approximation, not of the true delay. Its phase is
    within 1% up to about ω = 0.8·order/time, from order 2 on.

    Parameters
    ----------
    time
        The delay, 0 or more.
    order
        The number of states for each channel, from 1 to 10.

    Examples
    --------
    >>> from nashloop.blocks import Delay, TimeFunction
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> ramp = loop.add("u", TimeFunction(lambda t: [t]))
    >>> loop.connect(ramp, loop.add("y", Delay(0.5)))
    >>> loop.simulate(3)["y"][-1].round(3)
    array([2.5])
    """

    system: Any = field(init=False)
    time: float
    order: int

    def __init__(self, time: float, order: int = 3) -> None:
        import control

        time = real_number(time, "Delay time")
        if time < 0:
            raise BlockError(f"Delay time must be 0 or more; got {time:g}")
        order = whole_number(order, "Delay order", 1, _HIGHEST_ORDER)
        if time and abs(np.log10(time)) * order > 100:
            raise BlockError(f"a Delay of {time:g} overflows at order {order}; rescale the time")
        system = control.tf(*control.pade(time, order), 0)
        vars(self).update(time=time, order=order, system=system)
        self.__post_init__()

    @property
    def caveat(self) -> str:
        """What a report must add about this block; empty if the delay is 0."""
        if not self.time:
            return ""
        return (
            f"a proof covers the Padé approximation of order {self.order}, "
            f"not the true delay of {self.time:g}; for that use TransportDelay, "
            "or exact=True in schemes.delayed"
        )

    def self_description(self) -> Description:
        return self._described(
            formula=r"e^{-s\tau}",
            note=f"τ = {caption_number(self.time)}, Padé order {self.order}",
            assumptions=(self.caveat,) if self.time else (),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.time, self.order)

    def __repr__(self) -> str:
        return f"Delay(time={self.time:g}, order={self.order})"

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        time = page.parameter(r"\tau", self.time)
        exponent = f"-{page.laplace_symbol()}{time}"
        approximant = rf"\operatorname{{Pad\acute{{e}}}}_{{{self.order}}}[e^{{{exponent}}}]"
        page.equation(y, rf"{approximant}\,{grouped(u)}", "on each channel")
