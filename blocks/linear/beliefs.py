"""The frequencies of past play, which fictitious play replies to."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core import Array, BlockError, Realisation
from ..core.certificate import Certificate
from ..core.layout import Layout, simplex_fault
from ..core.notation import Notation
from ..core.realisations import with_start
from .elementary import DiscountedIntegrator


@dataclass(frozen=True, init=False)
class Beliefs(DiscountedIntegrator):
    """db/dt = γ(x − b): a running average of strategies, which is itself a mixed strategy.

    It starts at equal shares unless given others, and refuses a start off the simplices. In
    `Diagram.play` it averages the actions that are drawn.

    Parameters
    ----------
    gamma
        The rate at which beliefs follow play: one positive number, or one for each player.

    Examples
    --------
    >>> from nashloop.blocks import Beliefs, Constant
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> loop.connect(loop.add("x", Constant([1, 0])), loop.add("b", Beliefs()))
    >>> loop.simulate(1)["b"][[0, -1]].round(3)
    array([[0.5  , 0.5  ],
           [0.816, 0.184]])
    """

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        equal_shares = np.repeat(1 / np.array(inputs), inputs)
        return with_start(super().realise(inputs, outputs), equal_shares, partial(_checked, inputs))

    def certificate(self) -> Certificate:
        return DiscountedIntegrator(self.gamma).certificate()

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        DiscountedIntegrator(self.gamma)._write_equations(page, u, y)


def _checked(layout: Layout, initial: Array) -> Array:
    """Return initial beliefs as a vector, which must hold a mixed strategy for each player."""
    beliefs = initial if initial.ndim else np.full(sum(layout), initial)
    if beliefs.shape != (sum(layout),):
        raise BlockError(f"give {sum(layout)} beliefs, one an action; got shape {beliefs.shape}")
    if fault := simplex_fault(beliefs, layout):
        raise BlockError(f"beliefs must be 0 or more and sum to 1 for each player, but {fault}")
    return beliefs
