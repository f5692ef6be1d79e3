"""Blocks whose state is the strategies themselves: payoffs in, population shares out."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from ..choice.softmax import SoftMax, SoftMaxFunction
from ..core import Block, BlockError, Description, Realisation
from ..core.arrays import Array, PerPlayer, positive_per_player
from ..core.certificate import Certificate
from ..core.layout import Layout, per_player, player_slices
from ..core.notation import Notation
from ..core.recipe import call_text, constructor_arguments, recipe_of
from ..core.wording import numbers
from ..linear.elementary import DiscountedIntegrator, Integrator
from .delta_passive import Declared, DeltaCertificate, Protocol, as_delta_passive, mean_flow
from .shares import ShareDynamics, log_shares


class _InducedSoftMax(SoftMax):
    """The soft-max of a population block's score form."""

    def self_description(self) -> Description:
        start = "its shares start above 0, and any scores of its own start at ε log x, the default"
        return replace(super().self_description(), assumptions=(start,), interior_starts=True)


class _ReplicatorSoftMax(SoftMax):
    """The soft-max behind the integrator that stands for imitation."""

    def self_description(self) -> Description:
        start = "its shares start above 0"
        return replace(super().self_description(), assumptions=(start,), interior_starts=True)


class ReplicatorProtocol:
    """A protocol whose mean dynamics are dxᵢ/dt = xᵢ(uᵢ − x·u)."""


@dataclass(frozen=True)
class DiscountedProtocol(ABC):
    """A protocol that is handed u − z, where its block keeps the scores dz/dt = γ(u − z)."""

    gamma: float
    temperature: float

    @abstractmethod
    def __call__(self, x: Array, surplus: Array) -> ArrayLike:
        """Return the switch rates."""


@dataclass(frozen=True, init=False)
class MeanDynamics(Block):
    """dxᵢ/dt = Σⱼ xⱼρⱼᵢ − xᵢ Σⱼ ρᵢⱼ for each population; the input is u and the output x.

    It starts at equal shares unless given others, and has a certificate if every protocol is
    δ-passive. Imitation is certified as the learning with scores that it equals.

    Parameters
    ----------
    protocol
        ``protocol(x, u)`` takes one population's shares and payoffs, and returns the matrix ρ of
        rates of switching from the row's action to the column's. Give one, or a list with one for
        each population; `nashloop.library.protocols` has the usual ones.

    Notes
    -----
    A start on the boundary of the simplex is allowed, and one outside it is refused. Each
    population adds an eigenvalue −1, which belongs to the direction that leaves its simplex.

    Under imitation a share matters however small it gets. So ``atol`` does not apply to it, and it
    never underflows; below 1e-250, a run shows only that it is that small.

    Examples
    --------
    >>> from nashloop.blocks import Constant, MeanDynamics
    >>> from nashloop.interconnect import Diagram
    >>> from nashloop.library import protocols
    >>> loop = Diagram()
    >>> payoffs = loop.add("u", Constant([1, 0]))
    >>> loop.connect(payoffs, loop.add("x", MeanDynamics(protocols.smith())))
    >>> loop.simulate(1)["x"][-1].round(3)
    array([0.816, 0.184])
    """

    protocol: Protocol | tuple[Protocol, ...]

    def __init__(self, protocol: Protocol | Sequence[Protocol]) -> None:
        given = tuple(protocol) if isinstance(protocol, Sequence) else protocol
        each = given if isinstance(given, tuple) else (given,)
        if not given or not all(map(callable, each)):
            raise BlockError(
                "MeanDynamics takes a function protocol(x, u) that returns the switch rates, "
                f"or a list with one for each population; got {protocol!r:.60}"
            )
        for own in each:
            if inspect.isfunction(own) and own.__module__ == "nashloop.library.protocols":
                raise BlockError(f"{own.__name__} makes a protocol: call it, as {own.__name__}()")
        object.__setattr__(self, "protocol", given)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        given = self.protocol
        protocols = given if isinstance(given, tuple) else (given,) * len(inputs)
        if len(protocols) != len(inputs):
            raise BlockError(
                f"there are {len(protocols)} protocols for {len(inputs)} population(s); "
                "give one, or one for each"
            )
        return Revision(inputs, protocols).realisation()

    def certificate(self) -> Certificate:
        given = self.protocol if isinstance(self.protocol, tuple) else (self.protocol,)
        each = [known for own in given if (known := as_delta_passive(own))]
        if len(each) < len(given):
            return Certificate(basis="none", note="its protocol is not known to be δ-passive")
        declared = any(isinstance(own, Declared) for own in each)
        temperatures = np.array([own.rest_temperature for own in each])
        surplus = f" − 2ε|ẋ|², at ε = {numbers(temperatures)}" * bool(temperatures.any())
        return DeltaCertificate(
            basis="declared" if declared else "proved", note=f"dS/dt ≤ ẋ·u̇{surplus}"
        )

    def self_description(self) -> Description:
        parameters = {"protocol": self.protocol} | self._protocol_parameters()
        players = len(self.protocol) if isinstance(self.protocol, tuple) else 1
        return self._described(
            title=type(self).__name__, role="population", parameters=parameters, players=players
        )

    def as_score_form(self) -> tuple[Block, Block] | None:
        each = self.protocol if isinstance(self.protocol, tuple) else (self.protocol,)
        kinds = set(map(_kind_of_scores, each))
        if kinds == {"summed"}:
            return Integrator(), _ReplicatorSoftMax([1.0] * len(each) if len(each) > 1 else 1.0)
        if kinds == {"discounted"}:
            given = self._protocol_parameters()
            return DiscountedIntegrator(given["gamma"]), _InducedSoftMax(given["temperature"])
        return None

    def split_by_kind_of_player(self) -> list[tuple[range, Block]]:
        if not isinstance(self.protocol, tuple):
            return []
        runs: list[tuple[range, Block]] = []
        first = 0
        for _, group in groupby(self.protocol, _kind_of_scores):
            alike = list(group)
            runs.append((range(first, first + len(alike)), MeanDynamics(alike)))
            first += len(alike)
        return runs if len(runs) > 1 else []

    def _protocol_parameters(self) -> dict[str, Any]:
        """Return the parameters that every population's protocol has."""
        if not isinstance(self.protocol, tuple):
            return _parameters(self.protocol)
        each = [_parameters(own) for own in self.protocol]
        shared = [name for name in each[0] if all(name in own for own in each)]
        return {name: tuple(own[name] for own in each) for name in shared}

    def with_parameter(self, name: str, value: Any) -> Self:
        """Return a copy with the protocol, or one of a library protocol's parameters, changed.

        Parameters
        ----------
        name
            ``"protocol"``, or a parameter that every population's protocol has.
        value
            The new value. A list gives one for each population if the block has a list of
            protocols, or if the parameter is ``"gamma"`` or ``"temperature"``.

        Returns
        -------
        MeanDynamics
            The copy.

        Examples
        --------
        >>> from nashloop.blocks import MeanDynamics
        >>> from nashloop.library import protocols
        >>> block = MeanDynamics(protocols.logit(1)).with_parameter("temperature", 0.5)
        >>> block.protocol.temperature
        0.5
        """
        if name not in self._protocol_parameters():
            return super().with_parameter(name, value)
        given: Any = self.protocol
        listed = isinstance(value, list | tuple) or np.ndim(value) > 0
        if not isinstance(given, tuple):
            # Any other list may be the protocol's own, such as one number for each action.
            if not (listed and name in ("gamma", "temperature") and len(value)):
                return super().with_parameter("protocol", _changed(given, name, value))
            given = (given,) * len(value)
        values = value if listed else [value] * len(given)
        if len(values) != len(given):
            raise BlockError(f"{name} has {len(values)} values for {len(given)} protocols")
        changed = [_changed(own, name, new) for own, new in zip(given, values, strict=True)]
        return super().with_parameter("protocol", changed)

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        u, rates = page.named(u), page.fresh("r")
        flow = rf"\sum_j {y}_j\,{rates}_{{ji}} - {y}_i \sum_j {rates}_{{ij}}"
        page.motion(y, flow, "for each population", index="_i")
        each: Any = self.protocol if isinstance(self.protocol, tuple) else (self.protocol,)
        each = each[:1] if all(own is each[0] for own in each) else each
        for number, given in enumerate(each):
            note = f"in population {number}" * (len(each) > 1)
            own: Any = given.rates if isinstance(given, Declared) else given
            if recipe_of(own):  # a user's subclass has none, and may have other rates
                formula = own._rates_in_latex(page, y, u, note)
            else:
                protocol = page.described("R", "the protocol", call_text(own))
                formula = f"{protocol}({y}, {u})_{{ij}}"
            page.equation(f"{rates}_{{ij}}", formula, note)


def _kind_of_scores(protocol: Protocol) -> Literal["summed", "discounted"] | None:
    """Return the scores of which the protocol's shares are the soft-max, if there are any."""
    if not recipe_of(protocol):  # a user's subclass has none, and may have other rates
        return None
    if isinstance(protocol, ReplicatorProtocol):
        return "summed"
    return "discounted" if isinstance(protocol, DiscountedProtocol) else None


def _parameters(protocol: Protocol) -> dict[str, Any]:
    return constructor_arguments(protocol.rates if isinstance(protocol, Declared) else protocol)


def _changed(protocol: Any, name: str, value: Any) -> Any:
    if isinstance(protocol, Declared):
        return Declared(_changed(protocol.rates, name, value))
    return replace(protocol, **{name: value})


def _imitates(protocol: Protocol, actions: int) -> bool:
    """Whether a rare action gains agents only in proportion to its share, even when it pays best.

    This is a trial, which sets how a solver measures its errors and supports no proof.
    """
    x, u = np.ones(actions) / max(actions - 1, 1), np.zeros(actions)
    x[0], u[0] = 1e-100, 1.0
    try:
        with np.errstate(all="ignore"):
            return actions > 1 and 0 < abs(mean_flow(protocol, x, u)[0]) < 1e-80
    except Exception:  # the first run reports it, with the block's name
        return False


class Revision(ShareDynamics):
    """The equations of `MeanDynamics`."""

    hint = "; check the protocol's rates, also where a share is 0"

    def __init__(self, layout: Layout, protocols: tuple[Protocol, ...]) -> None:
        memories = [
            (own.gamma, own.temperature) if isinstance(own, DiscountedProtocol) else (0.0, 0.0)
            for own in protocols
        ]
        rates, remembered = np.array(memories).T
        super().__init__(layout, rates, remembered, list(map(_imitates, protocols, layout)))
        self.populations = list(zip(protocols, player_slices(layout), strict=True))
        each = tuple(known for own in protocols if (known := as_delta_passive(own)))
        self.delta_passive = each if len(each) == len(protocols) else ()
        temperatures = [getattr(own, "temperature", None) for own in protocols]
        if all(isinstance(own, float) for own in temperatures):
            self.rest_choice = SoftMaxFunction(layout, np.array(temperatures))

    def flow(self, shares: Array, surplus: Array) -> Array:
        flow = np.empty(len(shares))
        for protocol, own in self.populations:
            flow[own] = mean_flow(protocol, shares[own], surplus[own])
        return flow


@dataclass(frozen=True, init=False)
class InducedDynamics(Block):
    """The strategies of discounted learning with the soft-max, as an ODE of their own.

    ::

        form="entropy":  dxᵢ/dt = (γ/ε) xᵢ(uᵢ − x·u) + γ xᵢ Σⱼ xⱼ log(xⱼ/xᵢ)
        form="scores":   dxᵢ/dt = (γ/ε) xᵢ((uᵢ − x·u) − (zᵢ − x·z)),  dz/dt = γ(u − z)

    The input is u and the output x. It starts at equal shares unless given others, and the scores
    then start at ε log x. `certify` proves what it would of the scheme that induces it, for
    starts in the interior.

    Parameters
    ----------
    gamma, temperature
        γ and ε: each one positive number, or one for each player.
    form
        With ``"scores"`` the state is x, then z. That form conserves ε log x − z up to a shift,
        so its rest points are not isolated: ask the other form for equilibria.

    Notes
    -----
    The notes on `MeanDynamics` hold here too.

    Examples
    --------
    >>> from nashloop.blocks import Constant, InducedDynamics
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> loop.connect(loop.add("u", Constant([1, 0])), loop.add("x", InducedDynamics()))
    >>> loop.simulate(20)["x"][-1].round(3)  # the soft-max of u
    array([0.731, 0.269])
    """

    gamma: PerPlayer
    temperature: PerPlayer
    form: Literal["entropy", "scores"]

    def __init__(
        self,
        gamma: ArrayLike = 1.0,
        temperature: ArrayLike = 1.0,
        *,
        form: Literal["entropy", "scores"] = "entropy",
    ) -> None:
        if form not in ("entropy", "scores"):
            raise BlockError(f"InducedDynamics form must be 'entropy' or 'scores'; got {form!r}")
        vars(self).update(
            gamma=positive_per_player(gamma, "InducedDynamics gamma"),
            temperature=positive_per_player(temperature, "InducedDynamics temperature"),
            form=form,
        )

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        rates = per_player(self.gamma, inputs, "gamma")
        temperatures = per_player(self.temperature, inputs, "temperature")
        return Induced(inputs, rates, temperatures, self.form == "scores").realisation()

    def certificate(self) -> Certificate:
        return Certificate(basis="none", note="a loop with it is certified in its score form")

    def self_description(self) -> Description:
        players = max(np.size(self.gamma), np.size(self.temperature))
        return replace(super().self_description(), role="population", players=players)

    def as_score_form(self) -> tuple[Block, Block]:
        return DiscountedIntegrator(self.gamma), _InducedSoftMax(self.temperature)

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        u, gamma = page.named(u), page.parameter(r"\gamma", self.gamma)
        speed = r"\frac{{{}}}{{{}}}".format(gamma, page.parameter(r"\varepsilon", self.temperature))
        growth = rf"{u}_i - {y} \cdot {u}"
        if self.form == "scores":
            z = page.fresh("z")
            page.motion(z, rf"{gamma}\,({u} - {z})")
            flow = rf"{speed}\,{y}_i\,({growth} - {z}_i + {y} \cdot {z})"
        else:
            entropy = rf"{gamma}\,{y}_i \sum_j {y}_j \log \frac{{{y}_j}}{{{y}_i}}"
            flow = rf"{speed}\,{y}_i\,({growth}) + {entropy}"
        page.motion(y, flow, "for each player", index="_i")


class Induced(ShareDynamics):
    """The equations of `InducedDynamics`."""

    def __init__(self, layout: Layout, rates: Array, temperatures: Array, scored: bool) -> None:
        super().__init__(layout, rates * scored, temperatures, [True] * len(layout))
        self.rest_choice = SoftMaxFunction(layout, temperatures)
        self.selection = np.repeat(rates / temperatures, layout)
        self.mutation = np.repeat(rates * (not scored), layout)

    def flow(self, shares: Array, surplus: Array) -> Array:
        growth = shares * (self.selection * surplus - self.mutation * log_shares(shares))
        return np.asarray(growth - shares * self.totals(growth))
