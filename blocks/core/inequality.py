"""A quadratic inequality that a block offers to a proof.

Each says that a quadratic form in the block's signals, measured from rest, is at least 0, or at
least the rate of a *storage* function. A proof adds them up, each times a *multiplier*.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, real_array, real_number
from .certificate import Certificate
from .combinations import INPUT, OUTPUT, Combination, Products, dot, no_larger
from .errors import BlockError
from .wording import lower_bound, number

Basis: TypeAlias = Literal["proved", "declared"]
Scope: TypeAlias = Literal["block", "player", "channel"]


class Bounds(NamedTuple):
    """A lower and an upper bound for each channel of a signal."""

    low: Array
    high: Array


class Known(NamedTuple):
    """What is proved of a block's signals in one loop, which may sharpen its inequalities."""

    reach: Bounds | None = None
    """Where the input stays in the end, from every start."""
    rest_input: Bounds | None = None
    """Where the input lies at the rest point."""
    rest_output: Bounds | None = None
    """Where the output lies at the rest point."""


class Moment(NamedTuple):
    """A block's signals at one time, and at rest: all that a storage may read."""

    input: Array
    output: Array
    rest_input: Array
    rest_output: Array
    function: Callable[[Array], Array]
    """A static block's output for any input."""
    belief: Array
    """A choice map's output behind a lag, as in fictitious play."""
    scores: Array
    """What a choice map reads. Behind an integrator, ``input`` is their rate."""


class Convex(NamedTuple):
    """Says that ``gradient`` is the κ-cocoercive gradient of a convex function of the input."""

    gradient: Combination
    kappa: float
    divergence: Callable[[Moment], Array]
    """That function's Bregman divergence from rest."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Inequality:
    """What a block's input u and output y obey. Use a class method to make one.

    A block returns its inequalities from `Block.inequalities`. Δ is the difference between any two
    inputs of a static block, and between their outputs. For a block with states it is the
    difference from any rest, and the claim is that the inequality holds once integrated over time,
    but for a constant that depends on the start.

    Attributes
    ----------
    name
        What saved proofs call it.
    statement
        The inequality in words or symbols.
    basis
        ``"proved"`` for the library's own. A report lists a ``"declared"`` one as an assumption,
        after a short search by `nashloop.interconnect.falsify`.

    Examples
    --------
    >>> import numpy as np
    >>> from nashloop.blocks import Inequality, StaticBlock
    >>> class Squash(StaticBlock):
    ...     def output(self, u):
    ...         return np.tanh(u)
    ...
    ...     def inequalities(self):
    ...         return [Inequality.slope(0, 1)]
    >>> print(*Squash().inequalities())
    each channel's slope lies in [0.0, 1.0]
    """

    name: str
    statement: str
    basis: Basis = "proved"
    products: Products = field(repr=False)
    """The form. It is at least the rate of the storage, or at least 0 if there is none.

    A delay and a block with states have a storage that is not written out, so theirs are true only
    once integrated over time.
    """
    scope: Scope = field(default="block", repr=False)
    """Whether it holds for the block, or for each player or channel, with a multiplier each."""
    two_sided: bool = field(default=False, repr=False)
    """Whether the form equals that rate, so that its multiplier may be negative too."""
    storage: Callable[[Moment], Array | float] | None = field(default=None, repr=False)
    """It is bounded below on bounded signals, and with ``two_sided`` above as well."""
    storage_bounds: tuple[Products, Products] | None = field(default=None, repr=False)
    """Forms that lie below and above the storage, which a proof of a rate needs."""
    convex: Convex | None = field(default=None, repr=False)
    """For a gradient: the convex function that replaces its storage in rounds, or for a rate."""
    slopes: tuple[float, float] | None = field(default=None, repr=False)
    """The range that `slope` was given."""
    only_at_rest: bool = field(default=False, repr=False)
    """Whether it holds only between two rest points."""
    largest_gain: float = field(default=math.inf, repr=False)
    """The bound on |Δy|/|Δu| that follows from it."""

    @classmethod
    def sector(cls, lower: float, upper: float) -> Inequality:
        """Declare (Δy − lower·Δu)·(upper·Δu − Δy) ≥ 0, for all channels together.

        Parameters
        ----------
        lower, upper
            The sector's edges. One may be infinite, which leaves Δu·Δy bounded on one side.

        Returns
        -------
        Inequality

        Examples
        --------
        >>> from nashloop.blocks import Inequality
        >>> print(Inequality.sector(0.5, 2))
        it lies in the sector [0.5, 2.0]
        """
        low, high = _edges(lower, upper, "sector")
        return cls(
            name="sector",
            statement=f"it lies in the sector [{number(low)}, {number(high)}]",
            basis="declared",
            products=between(low, high),
            largest_gain=max(abs(low), abs(high)),
        )

    @classmethod
    def slope(cls, lower: float, upper: float) -> Inequality:
        """Declare that each output depends on its own input alone, with a slope in this range.

        This says more than `sector`, and implies `gradient`. It is for static blocks.

        Parameters
        ----------
        lower, upper
            The least and the greatest Δyᵢ/Δuᵢ. One may be infinite.

        Returns
        -------
        Inequality

        Examples
        --------
        >>> from nashloop.blocks import Inequality
        >>> print(Inequality.slope(0, 1))
        each channel's slope lies in [0.0, 1.0]
        """
        low, high = _edges(lower, upper, "slope")
        statement = f"each channel's slope lies in [{number(low)}, {number(high)}]"
        sector = cls.sector(low, high)
        return replace(
            sector, name="slope", statement=statement, scope="channel", slopes=(low, high)
        )

    @classmethod
    def gain(cls, bound: float) -> Inequality:
        """Declare |Δy| ≤ bound·|Δu|. The input and the output may differ in size.

        Parameters
        ----------
        bound
            A Lipschitz constant; for a block with states, a bound on its L2 gain.

        Returns
        -------
        Inequality

        Examples
        --------
        >>> from nashloop.blocks import Inequality
        >>> print(Inequality.gain(3))
        its gain is at most 3.0
        """
        bound = real_number(bound, "a gain")
        if bound < 0:
            raise BlockError(f"a gain must be 0 or more; got {bound:g}")
        return cls(
            name="gain",
            statement=f"its gain is at most {number(bound)}",
            basis="declared",
            products=no_larger(OUTPUT, bound * INPUT),
            largest_gain=bound,
        )

    @classmethod
    def gradient(cls) -> Inequality:
        """Declare that a static block is y = ∇f(u), for some f that need not be convex.

        Then Δy·du/dt is the rate of a bounded function, which is what Popov's criterion uses.

        Returns
        -------
        Inequality

        Examples
        --------
        >>> from nashloop.blocks import Inequality
        >>> print(Inequality.gradient())
        it is a gradient
        """
        return cls(
            name="gradient",
            statement="it is a gradient",
            basis="declared",
            products=dot(OUTPUT, INPUT.rate),
            two_sided=True,
            storage=_integral_from_rest,
        )

    @classmethod
    def quadratic(cls, uu: ArrayLike = 0, uy: ArrayLike = 0, yy: ArrayLike = 0) -> Inequality:
        """Declare Δu·(uu Δu) + Δu·(uy Δy) + Δy·(yy Δy) ≥ 0.

        Parameters
        ----------
        uu, uy, yy
            Each a number, or a matrix that fits the block's signals.

        Returns
        -------
        Inequality

        Examples
        --------
        >>> from nashloop.blocks import Inequality
        >>> print(Inequality.quadratic(uy=1, yy=-2))
        1.0 Δu·Δy − 2.0 Δy·Δy ≥ 0
        """
        terms = (("uu", uu, INPUT, INPUT), ("uy", uy, INPUT, OUTPUT), ("yy", yy, OUTPUT, OUTPUT))
        products: Products = ()
        words = []
        for name, coefficient, left, right in terms:
            factor = real_array(coefficient, f"a quadratic form's {name}")
            if factor.ndim not in (0, 2):
                raise BlockError(f"{name} must be a number or a matrix; got shape {factor.shape}")
            if factor.any():
                weighted = factor @ right if factor.ndim else float(factor) * right
                products += dot(left, weighted)
                words.append(_term(factor, name))
        if not products:
            raise BlockError("a quadratic form that is 0 says nothing; give uu, uy or yy")
        statement = f"{' + '.join(words).replace('+ -', '− ')} ≥ 0"
        return cls(name="quadratic", statement=statement, basis="declared", products=products)

    def __str__(self) -> str:
        return self.statement


def _term(factor: Array, signals: str) -> str:
    """Return, say, "2.0 Δu·Δy" for the signals "uy"; a matrix is only named."""
    if factor.ndim:
        return f"Δ{signals[0]}·Q_{signals} Δ{signals[1]}"
    return f"{number(float(factor))} Δ{signals[0]}·Δ{signals[1]}"


def _edges(lower: float, upper: float, what: str) -> tuple[float, float]:
    """Check the two bounds of a sector or a slope, of which one may be infinite."""
    low = lower if lower == -math.inf else real_number(lower, f"a {what}'s lower bound")
    high = upper if upper == math.inf else real_number(upper, f"a {what}'s upper bound")
    if low > high:
        raise BlockError(f"a {what}'s lower bound must not exceed its upper; got {low} and {high}")
    if math.isinf(low) and math.isinf(high):
        raise BlockError(f"a {what} with no finite bound says nothing")
    return low, high


def between(low: float | Array, high: float | Array, y: Combination = OUTPUT) -> Products:
    """Return the form (y − low·u)·(high·u − y) of a sector. An infinite edge's factor is u."""
    above_low = INPUT if np.isinf(low).any() else y - low * INPUT
    below_high = INPUT if np.isinf(high).any() else high * INPUT - y
    return dot(above_low, below_high)


def _integral_from_rest(now: Moment) -> Array:
    """Return each channel's part of ∫ Δy·du, along the straight line from rest."""
    from scipy.integrate import quad_vec

    delta_u = now.input - now.rest_input

    def integrand(fraction: float) -> Array:
        return (now.function(now.rest_input + fraction * delta_u) - now.rest_output) * delta_u

    # Near rest Δy is mostly rounding, and no relative tolerance can be met.
    rounding = 1e-13 * float(np.abs(delta_u).max() * np.abs(now.rest_output).max())
    return np.asarray(quad_vec(integrand, 0, 1, epsabs=rounding, epsrel=1e-11, limit=200)[0])


def proved(inequality: Inequality) -> Inequality:
    """Return an inequality of one of the library's blocks, which needs no trust."""
    return replace(inequality, basis="proved")


def on_rates(inequality: Inequality) -> Inequality:
    """Return what a static block's inequality, taken between times t and t + h, says as h → 0."""
    products = tuple((left.rate, right.rate) for left, right in inequality.products)
    return replace(inequality, name=f"{inequality.name} on rates", products=products)


def with_consequences(inequalities: Iterable[Inequality]) -> Iterator[Inequality]:
    """Yield a static block's inequalities, and what follows from each.

    One with no storage holds between rates too. A range of slopes makes the block a gradient.
    """
    for inequality in inequalities:
        yield inequality
        if inequality.storage is None:
            yield on_rates(inequality)
        if inequality.slopes:  # a function of one variable has an integral
            yield replace(
                Inequality.gradient(),
                name=f"{inequality.name} as a gradient",
                basis=inequality.basis,
                scope="channel",
                convex=_less_least_slope(*inequality.slopes),
            )


def _less_least_slope(low: float, high: float) -> Convex | None:
    """Return y − low·u as a convex gradient, as its slope lies in [0, high − low]; None if flat.

    It is None too if the range is unbounded. Its κ is 1/(high − low), rounded down.
    """
    if not 1e-300 < high - low < math.inf:
        return None

    def divergence(now: Moment) -> Array:
        return _integral_from_rest(now) - low / 2 * (now.input - now.rest_input) ** 2

    return Convex(OUTPUT - low * INPUT, (1 - 1e-12) / (high - low), divergence)


def of_indices(certificate: Certificate) -> Iterator[Inequality]:
    """Yield the inequalities that a certificate's two indices stand for."""
    if certificate.basis != "proved" and certificate.basis != "declared":
        return
    nu, rho = certificate.input_index, certificate.output_index
    sign = float(certificate.sign)
    supply = "Δu·Δy" if sign > 0 else "−Δu·Δy"
    if nu > -math.inf:
        yield Inequality(
            name="input index",
            statement=f"{supply} ≥ {lower_bound(nu)} |Δu|²",
            basis=certificate.basis,
            products=dot(INPUT, sign * OUTPUT - nu * INPUT),
        )
    if math.isfinite(rho):
        yield Inequality(
            name="output index",
            statement=f"{supply} ≥ {lower_bound(rho)} |Δy|²",
            basis=certificate.basis,
            products=dot(OUTPUT, sign * INPUT - rho * OUTPUT),
            largest_gain=math.nextafter(1 / rho, math.inf) if rho > 0 else math.inf,
        )
