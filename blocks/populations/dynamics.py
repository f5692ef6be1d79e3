"""Blocks whose state is the strategies themselves: payoffs in, population shares out.

Some equal a filter and a soft-max in series, from any start with no share at 0. That pair is the
block's *score form*, in which it is certified.
"""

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
from .delta_passive import Declared, DeltaCertificate, Protocol, if_all_delta_passive, mean_flow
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

    diagram_role = "population"

    protocol: Protocol | tuple[Protocol, ...]

    def __init__(self, protocol: Protocol | Sequence[Protocol]) -> None:
        stored = tuple(protocol) if isinstance(protocol, Sequence) else protocol
        object.__setattr__(self, "protocol", stored)
        if not stored or not all(map(callable, self._protocols)):
            raise BlockError(
                "MeanDynamics takes a function protocol(x, u) that returns the switch rates, "
                f"or a list with one for each population; got {protocol!r:.60}"
            )
        for function in self._protocols:
            if inspect.isfunction(function) and function.__module__ == "nashloop.library.protocols":
                name = function.__name__
                raise BlockError(f"{name} makes a protocol: call it, as {name}()")

    @property
    def _protocols(self) -> tuple[Protocol, ...]:
        """The protocols as a tuple, also where one serves every population."""
        return self.protocol if isinstance(self.protocol, tuple) else (self.protocol,)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        protocols = self._protocols
        if not isinstance(self.protocol, tuple):
            protocols *= len(inputs)
        if len(protocols) != len(inputs):
            raise BlockError(
                f"there are {len(protocols)} protocols for {len(inputs)} population(s); "
                "give one, or one for each"
            )
        return Revision(inputs, protocols).realisation()

    def certificate(self) -> Certificate:
        protocols = if_all_delta_passive(self._protocols)
        if not protocols:
            return Certificate(basis="none", note="its protocol is not known to be δ-passive")
        note = "dS/dt ≤ ẋ·u̇"
        temperatures = [protocol.rest_temperature for protocol in protocols]
        if any(temperatures):
            note += f" − 2ε|ẋ|², at ε = {numbers(temperatures)}"
        declared = any(isinstance(protocol, Declared) for protocol in protocols)
        return DeltaCertificate(basis="declared" if declared else "proved", note=note)

    def self_description(self) -> Description:
        parameters = {"protocol": self.protocol} | self._protocol_parameters()
        players = len(self._protocols)
        return self._described(title=type(self).__name__, parameters=parameters, players=players)

    def as_score_form(self) -> tuple[Block, Block] | None:
        """Internal: return the score form, if all populations imitate in one way; else None."""
        kinds = set(map(_kind_of_scores, self._protocols))
        if kinds == {"summed"}:
            count = len(self._protocols)
            return Integrator(), _ReplicatorSoftMax([1.0] * count if count > 1 else 1.0)
        if kinds == {"discounted"}:
            values = self._protocol_parameters()
            return DiscountedIntegrator(values["gamma"]), _InducedSoftMax(values["temperature"])
        return None

    def split_by_kind_of_player(self) -> list[tuple[range, Block]]:
        """Internal: return a block for each run of populations with one kind of scores.

        The list is empty if all are of one kind.
        """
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
        by_population = [_parameters(values) for values in self.protocol]
        shared = [
            name for name in by_population[0] if all(name in values for values in by_population)
        ]
        return {name: tuple(values[name] for values in by_population) for name in shared}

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
        protocols = self._protocols
        is_list = isinstance(value, list | tuple) or np.ndim(value) > 0
        if not isinstance(self.protocol, tuple):
            # Any other list may be the protocol's own, such as one number for each action.
            by_population = is_list and name in ("gamma", "temperature") and len(value) > 0
            if not by_population:
                return super().with_parameter("protocol", _changed(self.protocol, name, value))
            protocols *= len(value)
        values = value if is_list else [value] * len(protocols)
        if len(values) != len(protocols):
            raise BlockError(f"{name} has {len(values)} values for {len(protocols)} protocols")
        changed = [_changed(old, name, new) for old, new in zip(protocols, values, strict=True)]
        return super().with_parameter("protocol", changed)

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        u, rates = page.named(u), page.fresh("r")
        flow = rf"\sum_j {y}_j\,{rates}_{{ji}} - {y}_i \sum_j {rates}_{{ij}}"
        page.motion(y, flow, "for each population", index="_i")
        protocols = self._protocols
        if all(protocol is protocols[0] for protocol in protocols):
            protocols = protocols[:1]
        for number, protocol in enumerate(protocols):
            note = f"in population {number}" if len(protocols) > 1 else ""
            function: Any = _undeclared(protocol)
            if recipe_of(function):  # a user's subclass has none, and may have other rates
                formula = function._rates_in_latex(page, y, u, note)
            else:
                symbol = page.described("R", "the protocol", call_text(function))
                formula = f"{symbol}({y}, {u})_{{ij}}"
            page.equation(f"{rates}_{{ij}}", formula, note)


def _kind_of_scores(protocol: Protocol) -> Literal["summed", "discounted"] | None:
    """Return the scores of which the protocol's shares are the soft-max, if there are any."""
    if not recipe_of(protocol):  # a user's subclass has none, and may have other rates
        return None
    if isinstance(protocol, ReplicatorProtocol):
        return "summed"
    return "discounted" if isinstance(protocol, DiscountedProtocol) else None


def _undeclared(protocol: Protocol) -> Protocol:
    """Return the user's protocol inside one that is declared δ-passive, and any other as it is."""
    return protocol.rates if isinstance(protocol, Declared) else protocol


def _parameters(protocol: Protocol) -> dict[str, Any]:
    return constructor_arguments(_undeclared(protocol))


def _changed(protocol: Any, name: str, value: Any) -> Any:
    """Return a protocol with one parameter changed; one that was declared δ-passive stays so."""
    if isinstance(protocol, Declared):
        return Declared(_changed(protocol.rates, name, value))
    return replace(protocol, **{name: value})


def _imitates(protocol: Protocol, actions: int) -> bool:
    """Whether a rare action gains agents only in proportion to its share, even when it pays best.

    This is a trial, which sets how a solver measures its errors and supports no proof.
    """
    if actions < 2:
        return False
    x, u = np.ones(actions) / (actions - 1), np.zeros(actions)
    x[0], u[0] = 1e-100, 1.0
    try:
        with np.errstate(all="ignore"):
            return bool(0 < abs(mean_flow(protocol, x, u)[0]) < 1e-80)
    except Exception:  # the first run reports it, with the block's name
        return False


class Revision(ShareDynamics):
    """The equations of `MeanDynamics`."""

    hint = "; check the protocol's rates, also where a share is 0"

    def __init__(self, layout: Layout, protocols: tuple[Protocol, ...]) -> None:
        gammas, score_temperatures = np.zeros((2, len(layout)))  # 0 where no scores are kept
        for population, protocol in enumerate(protocols):
            if isinstance(protocol, DiscountedProtocol):
                gammas[population] = protocol.gamma
                score_temperatures[population] = protocol.temperature
        imitative = list(map(_imitates, protocols, layout))
        super().__init__(layout, gammas, score_temperatures, imitative)
        self.populations = list(zip(protocols, player_slices(layout), strict=True))
        self.delta_passive = if_all_delta_passive(protocols)
        temperatures = [getattr(protocol, "temperature", None) for protocol in protocols]
        if all(isinstance(temperature, float) for temperature in temperatures):
            self.rest_choice = SoftMaxFunction(layout, np.array(temperatures))

    def flow(self, shares: Array, surplus: Array) -> Array:
        flow = np.empty(len(shares))
        for protocol, channels in self.populations:
            flow[channels] = mean_flow(protocol, shares[channels], surplus[channels])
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

    diagram_role = "population"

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
        return replace(super().self_description(), players=players)

    def as_score_form(self) -> tuple[Block, Block]:
        return DiscountedIntegrator(self.gamma), _InducedSoftMax(self.temperature)

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        u, gamma = page.named(u), page.parameter(r"\gamma", self.gamma)
        temperature = page.parameter(r"\varepsilon", self.temperature)
        speed = rf"\frac{{{gamma}}}{{{temperature}}}"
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
        # γ discounts either the scores, or else log x, which acts as a mutation.
        zeros = np.zeros(len(layout))
        super().__init__(layout, rates if scored else zeros, temperatures, [True] * len(layout))
        self.rest_choice = SoftMaxFunction(layout, temperatures)
        self.selection = np.repeat(rates / temperatures, layout)
        self.mutation = np.repeat(zeros if scored else rates, layout)

    def flow(self, shares: Array, surplus: Array) -> Array:
        growth = shares * (self.selection * surplus - self.mutation * log_shares(shares))
        return np.asarray(growth - shares * self.totals(growth))
