"""Blocks that exist only in rounds, and how a linear recursion enters the flat form."""

from dataclasses import dataclass

import numpy as np

from ..core.certificate import Certificate, Traits
from ..core.contract import Block, Description, Realisation
from ..core.entries import Entries
from ..core.exact_numbers import Exact, floats, rational, rationals
from ..core.layout import Layout
from ..core.notation import Notation, following, grouped
from ..core.realisations import Repeated
from ..core.recipe import saved_as


def as_euler_step(recursion: Realisation, dt: float) -> Realisation:
    """Return the equations whose Euler step is ξ⁺ = Aξ + Bu: those with (A − I)/dt and B/dt.

    Where floats round these, ``exact`` has them in rationals.
    """
    size = recursion.states
    if not size:
        return recursion
    if channel := recursion.channel:
        return Repeated(as_euler_step(channel, dt), size // channel.states)
    unrounded = recursion.exact or recursion
    change = rationals(-np.eye(size))
    np.add.at(change, (unrounded.A.rows, unrounded.A.columns), rationals(unrounded.A.values))
    A = Entries.of(change / rational(dt))
    B = unrounded.B._replace(values=rationals(unrounded.B.values) / rational(dt))
    exact = Realisation(states=size, A=A, B=B, C=unrounded.C, D=unrounded.D)
    is_rounded = recursion.exact is not None or _rounds(A.values) or _rounds(B.values)
    return Realisation(
        states=size,
        A=A._replace(values=floats(A.values)),
        B=B._replace(values=floats(B.values)),
        C=recursion.C,
        D=recursion.D,
        exact=exact if is_rounded else None,
    )


def _rounds(values: Exact) -> bool:
    """Whether some of these rationals is no float."""
    nearest = floats(values)
    return not np.isfinite(nearest).all() or bool((rationals(nearest) != values).any())


@dataclass(frozen=True)
class UnitDelay(Block):
    """y⁺ = u on each channel: the input of the last round, whatever the diagram's step.

    Its state is its output, which is 0 in the first round unless ``initial`` names it.

    Examples
    --------
    >>> from nashloop.blocks import Constant, UnitDelay
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> one, total = loop.add("one", Constant([1])), loop.add("total", UnitDelay())
    >>> loop.connect(total + one, total)
    >>> loop.dt, loop.simulate(3)["total"].ravel()
    (1.0, array([0., 1., 2., 3.]))
    """

    @property
    def discrete_dt(self) -> bool:
        return True

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        one = Entries.diagonal(np.ones(1))
        return Repeated(Realisation(states=1, B=one, C=one), sum(inputs))

    def equations_in_rounds(self, equations: Realisation, dt: float) -> Realisation:
        return as_euler_step(equations, dt)

    def certificate(self) -> Certificate:
        # (u² − y²)/2 ≤ uy + u², as the difference is (u + y)²/2.
        return Certificate(
            input_index=-1.0,
            storage=np.array([[0.5]]),
            stable=True,
            basis="proved",
            note="a delay of one round",
        ).with_traits(Traits(per_player=True))

    def self_description(self) -> Description:
        return self._described(formula="q^{-1}", note="one round late")

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        page.equation(following(y), u)


@saved_as("StepGain")
@dataclass(frozen=True)
class StepGain(Block):
    """y = dt·u, so that a look-ahead of one round follows the diagram's step when that changes."""

    @property
    def discrete_dt(self) -> bool:
        return True

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation(D=Entries.diagonal(np.ones(sum(inputs))))

    def equations_in_rounds(self, equations: Realisation, dt: float) -> Realisation:
        return Realisation(D=equations.D._replace(values=dt * equations.D.values))

    def certificate(self) -> Certificate:
        return Certificate(
            input_index=0.0, output_index=0.0, stable=True, basis="proved", note="a positive gain"
        )

    def self_description(self) -> Description:
        return self._described(formula="h", note="the step")

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        page.equation(y, rf"{page.step_symbol}\,{grouped(u)}")
