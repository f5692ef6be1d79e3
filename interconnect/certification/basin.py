"""A proved region of attraction, as a report shows it."""

from collections.abc import Iterable

import numpy as np

from nashloop.blocks.core.arrays import Array

from ..model.flat import FlatForm, Initial
from .check.attraction import BasinProof, attraction_near, scored_start
from .check.cut_loop import CutLoop


class Basin:
    """Starts from which the strategies are proved to converge to one rest point.

    The true basin of attraction is larger: this is the part of it that has a proof.

    Attributes
    ----------
    limit : ndarray
        The strategies at the rest point, for all choice maps end to end. A share is right to
        1e-12. An amount is right to 1e-12 times its population's mass, or times the larger
        absolute value of its two bounds in a box.

    Examples
    --------
    >>> from nashloop.blocks import Game
    >>> from nashloop.library import schemes
    >>> loop = schemes.exp_d_rl(Game.symmetric([[4, 0], [3, 2]]), temperature=0.2)
    >>> stag, hare = loop.certify().basins
    >>> stag.limit.round(3)
    array([0.993, 0.007])
    """

    def __init__(self, flat: FlatForm, loop: CutLoop, proof: BasinProof) -> None:
        # ``flat`` is the user's diagram, and ``loop`` its score form, which the proof is about.
        self._flat, self._loop, self._proof = flat, loop, proof
        rest = attraction_near(loop, proof.state).rest
        self.limit: Array = rest.amounts.mid.copy()
        self._name = str(rest)

    @np.errstate(all="ignore")  # an overflow leaves NaN, which is in no basin
    def contains(self, initial: Initial = None) -> bool:
        """Return whether the run from this start is proved to converge to `limit`.

        Parameters
        ----------
        initial : dict, optional
            The start, as for `Diagram.simulate`.

        Returns
        -------
        bool
            False means only that there is no proof for this start.

        Raises
        ------
        SimulationError
            If `Diagram.simulate` would refuse the start.

        Examples
        --------
        >>> from nashloop.blocks import Game
        >>> from nashloop.library import schemes
        >>> loop = schemes.exp_d_rl(Game.symmetric([[4, 0], [3, 2]]), temperature=0.2)
        >>> [basin.contains({"x": [0.5, 0.5]}) for basin in loop.certify().basins]
        [False, True]
        """
        state = scored_start(self._flat, self._loop.diagram_flat, self._flat.start(initial))
        return attraction_near(self._loop, self._proof.state).is_inside(self._proof, state)

    def __repr__(self) -> str:
        return f"<Basin of the rest point {self._name}>"


def basins_of(flat: FlatForm, loop: CutLoop, proofs: Iterable[BasinProof]) -> tuple[Basin, ...]:
    """Return the basins of checked proofs, from the most weight on the first action down."""
    basins = [Basin(flat, loop, proof) for proof in proofs]
    return tuple(sorted(basins, key=lambda basin: (-basin.limit).round(9).tolist()))
