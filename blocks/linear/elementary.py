"""The elementary linear blocks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..core import Array, PerPlayer, Sparse, number_or_tuple, positive_per_player, real_array
from ..core.certificate import Certificate, Traits
from ..core.contract import Block, Description, Ports, Realisation
from ..core.entries import Entries
from ..core.layout import Layout, per_channel, per_player
from ..core.notation import Notation, grouped
from ..core.realisations import ByMatrix, Repeated
from ..core.wording import caption_number, tex_number
from .lti import LTI


@dataclass(frozen=True, init=False)
class DiscountedIntegrator(Block):
    """dz/dt = γ(u − z), the lag γ/(s + γ) on each channel.

    Parameters
    ----------
    gamma
        The learning rate: one positive number, or one for each player.

    Examples
    --------
    >>> from nashloop.blocks import Constant, DiscountedIntegrator
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> loop.connect(loop.add("u", Constant([1])), loop.add("z", DiscountedIntegrator(2)))
    >>> loop.simulate(1)["z"][-1].round(4)  # 1 − exp(−2)
    array([0.8647])
    """

    gamma: PerPlayer

    def __init__(self, gamma: ArrayLike = 1.0) -> None:
        object.__setattr__(self, "gamma", positive_per_player(gamma, "DiscountedIntegrator gamma"))

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        if not isinstance(self.gamma, tuple):
            return Repeated(_lags(np.array([self.gamma])), sum(inputs))
        return _lags(np.repeat(per_player(self.gamma, inputs, "gamma"), inputs))

    def certificate(self) -> Certificate:
        return Certificate(
            input_index=0.0,
            output_index=1.0,
            storage=0.5 / np.array(self.gamma)[..., None, None],
            stable=True,
            basis="proved",
            note="a lag with unit gain",
        ).with_traits(Traits(per_player=True))

    def self_description(self) -> Description:
        note, players = f"γ = {caption_number(self.gamma)}", np.size(self.gamma)
        return self._described(formula=r"\dfrac{\gamma}{s+\gamma}", note=note, players=players)

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        gamma = page.parameter(r"\gamma", self.gamma)
        page.motion(y, rf"{gamma}\,({u} - {y})")


def _lags(rates: Array) -> Realisation:
    """Return dz/dt = γ(u − z), with one γ for each channel."""
    A, B, C = map(Entries.diagonal, (-rates, rates, np.ones(len(rates))))
    return Realisation(states=len(rates), A=A, B=B, C=C)


@dataclass(frozen=True)
class Integrator(Block):
    """dz/dt = u, the lossless 1/s on each channel.

    Notes
    -----
    A proof covers it where it feeds nothing but choice maps, and alone drives their scores. It also
    covers a price: dq/dt = Ex − b, with Eᵀq taken off the payoffs.

    Examples
    --------
    >>> from nashloop.blocks import Constant, Integrator
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> loop.connect(loop.add("u", Constant([1, -2])), loop.add("z", Integrator()))
    >>> loop.simulate(3)["z"][-1].round(6)
    array([ 3., -6.])
    """

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        one = Entries.diagonal(np.ones(1))
        return Repeated(Realisation(states=1, B=one, C=one), sum(inputs))

    def certificate(self) -> Certificate:
        return Certificate(
            input_index=0.0,
            output_index=0.0,
            storage=np.array([[0.5]]),
            basis="proved",
            note="lossless",
        ).with_traits(Traits(per_player=True, summary=("lossless", True)))

    def self_description(self) -> Description:
        return self._described(formula=r"\dfrac{1}{s}")

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        page.motion(y, u)


@dataclass(frozen=True, init=False, eq=False)
class Gain(Block):
    """y = k u.

    Parameters
    ----------
    k
        A number, a list with one number for each player or each channel, or a matrix, dense or
        sparse. A square matrix passes the split into players on, unless a game says otherwise.

    Examples
    --------
    >>> from nashloop.blocks import Constant, Gain
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> loop.connect(loop.add("u", Constant([1, 2])), loop.add("y", Gain([[0, 1], [3, 0]])))
    >>> loop.simulate(1)["y"][-1]
    array([2., 3.])
    """

    k: PerPlayer | Sparse

    def __init__(self, k: ArrayLike | Sparse) -> None:
        checked: PerPlayer | Sparse
        if sparse.issparse(k):
            checked = sparse.csr_array(k, copy=True)
            checked.data = real_array(checked.data, "Gain k")
        else:
            checked = real_array(k, "Gain k")
            if checked.ndim != 2 or checked.size == 0:
                checked = number_or_tuple(checked, "Gain k, unless it is a matrix,")
        object.__setattr__(self, "k", checked)

    def _key(self) -> object:
        """Return k in a form that can be compared and hashed."""
        if isinstance(self.k, float | tuple):
            return self.k
        return self.k.shape, *(part.tobytes() for part in Entries.of(self.k))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Gain) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def ports(self) -> Ports:
        if isinstance(self.k, float | tuple):
            return Ports()
        return Ports(input_size=self.k.shape[1], output_size=self.k.shape[0])

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        if isinstance(self.k, float):
            return Repeated(Realisation(D=Entries.diagonal(np.array([self.k]))), sum(inputs))
        if not isinstance(self.k, tuple):
            return ByMatrix(self.k)
        return Realisation(D=Entries.diagonal(per_channel(self.k, inputs, "k")))

    def certificate(self) -> Certificate:
        if not isinstance(self.k, float | tuple):
            import control

            return LTI(control.ss([], [], [], sparse.csr_array(self.k).toarray())).certificate()
        gains = np.atleast_1d(self.k).tolist()
        output_index = min((_reciprocal_below(gain) for gain in gains if gain), default=math.inf)
        return Certificate(
            input_index=min(gains), output_index=output_index, stable=True, basis="proved"
        )

    def self_description(self) -> Description:
        if isinstance(self.k, float):
            return self._described(formula=tex_number(self.k))
        if isinstance(self.k, tuple):
            note = f"diag {caption_number(self.k)}"
        else:
            note = "{} × {} matrix".format(*self.k.shape)
        return self._described(formula="K", note=note, channels_alike=False)

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        if isinstance(self.k, float):
            factor = page.factor(self.k)
        else:
            factor = page.parameter("K", self.k, "player or channel") + r"\,"
        page.equation(y, factor + grouped(u) if factor else u)


def _reciprocal_below(gain: float) -> float:
    """Return 1/gain, rounded down."""
    reciprocal = 1 / gain
    is_power_of_two = abs(math.frexp(gain)[0]) == 0.5
    if is_power_of_two and math.isfinite(reciprocal):
        return reciprocal
    return math.nextafter(reciprocal, -math.inf)
