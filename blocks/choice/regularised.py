"""A user's own regularised choice map."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..core import BlockError, Description, number
from ..core.arrays import Array, Sparse, positive_number, real_array, real_number
from ..core.certificate import Certificate, Traits
from ..core.custom import PythonFunction
from ..core.layout import TOLERANCE, Layout, player_slices, simplex_fault
from ..core.notation import Notation
from ..core.wording import shortened
from .annealing import Temperature, Varying
from .choice_map import Choice, ChoiceFunction
from .softmax import SoftMaxFunction


@dataclass(frozen=True, init=False)
class RegularisedChoice(Choice):
    """x = choose(z/ε) for each player, with a declared c in Δx·Δz ≥ cε|Δx|².

    You vouch that ``choose`` is the gradient of a convex function, that a common shift of the
    scores does not change it, and that Δx·Δy ≥ c|Δx|² for x = choose(y). All three hold for
    choose(y) = argmax x·y − ψ(x) on the simplex, if ψ is c-strongly convex there in the Euclidean
    norm. A report lists this as an assumption. Each output is checked to lie on the simplex.

    A proof behind an `Integrator` also needs ψ to be finite on the whole simplex. That follows if
    ``choose`` returns each pure strategy exactly once its score is far ahead, which is tried.

    Parameters
    ----------
    choose
        From one player's scores, divided by ε and shifted to a maximum of 0, to their strategy.
    constant
        c, positive. The soft-max has 2 and sparsemax 1.
    temperature
        ε: one positive number, or one for each player. To anneal, a `Schedule` or a function of t.
    jacobian
        The derivative of ``choose``; finite differences if left out.
    potential
        The function whose gradient is ``choose``, for the Lyapunov function; quadrature if
        left out.
    label
        The map's name in reports. Its rest points are called "<label> equilibrium".

    Notes
    -----
    The map runs as Python unless ``choose`` is `compiled`. Test its constant with
    `nashloop.interconnect.falsify`.

    Examples
    --------
    >>> from nashloop.blocks import RegularisedChoice
    >>> from nashloop.library import games, schemes
    >>> from scipy.special import softmax
    >>> choice = RegularisedChoice(softmax, constant=2, temperature=0.5, label="logit")
    >>> report = schemes.exp_d_rl(games.matching_pennies()).replace("x", choice).certify()
    >>> report.certified, report.limit, len(report.assumptions)
    (True, 'logit equilibrium', 1)
    """

    choose: Callable[[Array], ArrayLike]
    constant: float
    jacobian: Callable[[Array], ArrayLike] | None
    potential: Callable[[Array], float] | None
    label: str

    def __init__(
        self,
        choose: Callable[[Array], ArrayLike],
        constant: float,
        temperature: Temperature = 1.0,
        *,
        jacobian: Callable[[Array], ArrayLike] | None = None,
        potential: Callable[[Array], float] | None = None,
        label: str = "regularised choice",
    ) -> None:
        super().__init__(temperature)
        optional = [function for function in (jacobian, potential) if function is not None]
        for argument in (choose, *optional):
            if not callable(argument):
                raise BlockError(
                    "RegularisedChoice takes functions of one player's scores; "
                    f"got {argument!r:.60}"
                )
        constant = positive_number(constant, "RegularisedChoice constant")
        if not isinstance(label, str) or label in ("", SoftMaxFunction.label):
            raise BlockError(f"give the map a label of its own, such as 'Tsallis'; got {label!r}")
        vars(self).update(
            choose=choose, constant=constant, jacobian=jacobian, potential=potential, label=label
        )

    def _function(self, layout: Layout, temperatures: Array) -> ChoiceFunction:
        function = RegularisedFunction(layout, temperatures, self)
        for size in set(layout):
            function.check_shift(size)
        return function

    def self_description(self) -> Description:
        return self._captioned(ChoiceFunction.symbol, self.label)

    def certificate(self) -> Certificate:
        if isinstance(self.temperature, Varying):
            return super().certificate()
        claim = f"a convex potential and the declared Δx·Δz ≥ {number(self.constant)} ε|Δx|²"
        return Certificate(
            input_index=0.0,
            output_index=self.constant * float(np.min(self.temperature)),
            basis="declared",
            note=f"{self.label} is the gradient of a convex function, with c = {self.constant:g}",
        ).with_traits(Traits(declaration=claim))

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        symbol = page.described(ChoiceFunction.symbol, "the choice map", shortened(self.label))
        self._write_choice(page, symbol, u, y)


class RegularisedFunction(ChoiceFunction):
    """The user's function, applied player by player."""

    found_by_trial = True

    def __init__(self, layout: Layout, temperatures: Array, block: RegularisedChoice) -> None:
        super().__init__(layout, temperatures)
        self.block, self.slices = block, player_slices(layout)
        self.constant, self.label = block.constant, block.label
        self.rest_point = f"{block.label} equilibrium"

    def for_players(self, layout: Layout, temperatures: Array) -> Self:
        return type(self)(layout, temperatures, self.block)

    @cached_property
    def finite_regulariser(self) -> bool:  # type: ignore[override]
        """Whether each action is chosen purely once its score is far ahead.

        ψ is convex, and finite wherever it is chosen; so it is then finite on the whole simplex.
        """
        lead = 1024 * max(1.0, self.constant)
        try:
            with np.errstate(all="ignore"):
                for size in set(self.layout):
                    for best in range(size):
                        behind = np.arange(size) != best
                        if self.strategy(-lead * behind)[behind].any():
                            return False
        except (ArithmeticError, RuntimeError, ValueError):
            return False  # a map that fails this far out is not shown to reach them
        return True

    def strategy(self, scaled: Array) -> Array:
        """Return one player's checked strategy."""
        chosen = real_array(self.block.choose(scaled.copy()), f"the output of {self.label}")
        if chosen.shape == scaled.shape:
            fault = simplex_fault(chosen, scaled.shape)
        else:
            fault = f"has shape {chosen.shape}"
        if fault:
            raise BlockError(
                f"{self.label} must return {len(scaled)} probabilities that sum to 1, but for the "
                f"scores {np.array2string(scaled, threshold=8, precision=4)} its output {fault}"
            )
        return chosen

    def check_shift(self, size: int) -> None:
        """Refuse a map that visibly depends on a common shift, which `shifted` would hide."""
        scores = np.linspace(-0.3, 0.0, size)  # unequal, but too close to saturate a map
        if np.abs(self.strategy(scores) - self.strategy(scores - 1)).max() > 10 * TOLERANCE:
            raise BlockError(
                f"{self.label} changes when one number is added to every score, so it is no "
                "regularised choice; use a StaticBlock for such a map"
            )

    def __call__(self, t: float, values: Array) -> Array:
        if not np.isfinite(values).all():
            return np.full(len(values), np.nan)
        scaled = self.shifted(values)
        return np.concatenate([self.strategy(scaled[part]) for part in self.slices])

    def jacobian(self, t: float, values: Array) -> Array | Sparse:
        """Return a checked block for each player: the user's Jacobian, or else differences."""
        scaled = self.shifted(values)
        function = PythonFunction(self.strategy, self.block.jacobian)
        slopes = []
        for part, size, temperature in zip(
            self.slices, self.layout, self.temperatures, strict=True
        ):
            slope = real_array(function.jacobian(t, scaled[part]), f"the Jacobian of {self.label}")
            if slope.shape != (size, size):
                raise BlockError(
                    f"the Jacobian of {self.label} must be {size} × {size}; got {slope.shape}"
                )
            slopes.append(slope / temperature)
        if len(slopes) == 1:
            return slopes[0]
        # One sparse array among the blocks asks SciPy for a sparse array, not a sparse matrix.
        return sparse.csr_array(sparse.block_diag([sparse.coo_array(slopes[0]), *slopes[1:]]))

    def divergence(self, scores: Array, rest_strategy: Array, rest_scores: Array) -> Array:
        here, rest = self.shifted(scores), self.shifted(rest_scores)
        gaps = [
            self._player_divergence(here[part], rest[part], rest_strategy[part])
            for part in self.slices
        ]
        return np.asarray(self.temperatures * gaps)

    def _player_divergence(self, here: Array, rest: Array, rest_strategy: Array) -> float:
        """Return the Bregman divergence between scaled scores, by the potential or quadrature."""
        potential = self.block.potential
        way = here - rest
        if potential is not None:
            rise = real_number(potential(here) - potential(rest), f"the potential of {self.label}")
            return rise - float(rest_strategy @ way)
        from scipy.integrate import quad

        def slope(fraction: float) -> float:
            return float((self.strategy(rest + fraction * way) - rest_strategy) @ way)

        # On a long way all the change may be close to either end, where one rule could miss it.
        reach = max(1.0, float(np.abs(way).max()))
        near = np.geomspace(1 / reach, 1.0, int(np.log10(reach)) + 2)[:-1]
        breakpoints = np.append(near, 1 - near) if reach > 1 else None
        return float(
            quad(slope, 0, 1, points=breakpoints, epsabs=1e-13, limit=400, full_output=1)[0]
        )
