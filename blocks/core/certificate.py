"""One block's passivity certificate."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np

from .arrays import Array
from .errors import BlockError
from .wording import caption_number, lower_bound, number

Storage: TypeAlias = Array | Callable[[Array, Array], float] | None
Summary: TypeAlias = tuple[str, bool]
"""A verdict in a few words, for a picture, and whether it is favourable."""


class Traits(NamedTuple):
    """What one of the library's blocks states beside the fields of its certificate."""

    per_player: bool = False
    """Whether the inequalities hold for each player alone."""
    lipschitz: float | None = None
    """A declared L with |Δy| ≤ L|Δu|."""
    declaration: str = ""
    """Replaces the wording of the claim among a report's assumptions."""
    summary: Summary | Callable[[], Summary] | None = None
    """Replaces the summary. One that is costly is a function, which is called when it is read."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Certificate:
    """A block's passivity: two dissipation inequalities, each true on its own.

    With Δ the difference from rest, and V = 0 for a static block::

        dV/dt ≤ sign·Δu·Δy − input_index·|Δu|²
        dV/dt ≤ sign·Δu·Δy − output_index·|Δy|²

    Parameters
    ----------
    input_index, output_index
        ν and ρ. Positive is an excess of passivity, negative a shortage, ``-inf`` no claim.
    sign
        -1 when the claim is about the negated output, as for a game, where ν = −μ.
    storage
        V. Either a matrix P, with V = Δstate·PΔstate (for one channel if
        the block acts on each alike; a stack of them if each player has its own), or a function
        of (state, rest state).
    stable
        For a block with states: bounded inputs give bounded states, and each constant input has
        one rest state, which depends on it continuously.
    basis
        Where the claim comes from. A report lists a ``"declared"`` one as an assumption; an
        ``"estimated"`` one never supports a proof.
    note
        One line for the report.

    Notes
    -----
    A declared certificate is taken on trust, so test it with `nashloop.interconnect.falsify`.

    Examples
    --------
    >>> from nashloop.blocks import Certificate
    >>> certificate = Certificate(output_index=0.5)  # y = tanh(2u) has Δu·Δy ≥ |Δy|²/2
    >>> certificate.passive, certificate.basis
    (True, 'declared')
    """

    input_index: float = -math.inf
    output_index: float = -math.inf
    sign: Literal[1, -1] = 1
    storage: Storage = None
    stable: bool = False
    basis: Literal["proved", "declared", "estimated", "none"] = "declared"
    note: str = ""

    # This has no annotation, so it is no field. Thus a copy with other indices, as made by
    # `dataclasses.replace`, claims nothing that was stated of the original.
    _traits = Traits()

    def __post_init__(self) -> None:
        if math.isnan(self.input_index) or math.isnan(self.output_index):
            raise BlockError("a certificate's index is NaN; leave it out to make no claim")
        if self.input_index == math.inf:
            raise BlockError("a certificate's input_index cannot be +inf; give a finite number")
        if self.sign not in (1, -1):
            raise BlockError(f"a certificate's sign must be 1 or -1; got {self.sign!r}")

    def with_traits(self, traits: Traits) -> Self:
        """Internal: return a copy that also states these traits."""
        certificate = copy.copy(self)
        object.__setattr__(certificate, "_traits", traits)
        return certificate

    @property
    def passive(self) -> bool:
        """Whether the block (its negative, if ``sign`` is -1) is known to be passive."""
        known = self.basis in ("proved", "declared")
        return known and max(self.input_index, self.output_index) >= 0

    @property
    def per_player(self) -> bool:
        """Whether the inequalities hold for each player alone."""
        return self._traits.per_player

    @property
    def declared_lipschitz(self) -> float:
        """Internal: a declared L with |Δy| ≤ L|Δu|, or infinity."""
        declared = self._traits.lipschitz
        return math.inf if declared is None else float(declared)

    @property
    def static_gain(self) -> float:
        """Internal: a γ with |Δy| ≤ γ|Δu| if the block is static, or infinity.

        That is a declared Lipschitz constant, or 1/ρ, since ρ|Δy|² ≤ |Δu||Δy|.
        """
        if self.basis not in ("proved", "declared"):
            return math.inf
        rho = self.output_index
        from_index = math.nextafter(1 / rho, math.inf) if rho > 0 else math.inf
        return min(self.declared_lipschitz, from_index)

    @property
    def either_sign(self) -> bool:
        """Whether there is a `negated` certificate."""
        return False

    @property
    def negated(self) -> Certificate | None:
        """The certificate of the block with output −y, if one can be derived."""
        return None

    @property
    def declaration(self) -> str:
        """The claim, as a report lists it among its assumptions."""
        if self._traits.declaration:
            return self._traits.declaration
        claims = [f"{name} = {number(value)}" for name, value in self._indices().items()]
        return f"the declared {' and '.join(claims) or 'certificate'}"

    @property
    def summary(self) -> tuple[str, bool]:
        """The verdict in a few words, for a picture, and whether it is favourable."""
        stated = self._traits.summary
        if stated is not None:
            return stated() if callable(stated) else stated
        indices = self._indices()
        if self.input_index == 0 and self.output_index > 0:
            del indices["ν"]  # it follows from ρ
        return self._summary(self.basis == "proved", indices)

    def _summary(self, decided: bool, indices: dict[str, float]) -> Summary:
        """Word the verdict with these indices; ``decided`` means that a failure is proved too."""
        if self.passive:
            verdict = "passive"
        elif decided:
            verdict = "not passive"
        else:
            verdict = "not known passive"
        if self.sign < 0:
            verdict = f"negative is {verdict}"
        for name, value in indices.items():
            if math.isfinite(value):
                verdict += f", {name} = {caption_number(value)}"
        return verdict, self.passive

    def _shown_indices(self) -> str:
        """Return both indices as text, rounded down."""
        nu, rho = (float(lower_bound(index)) for index in (self.input_index, self.output_index))
        return f"ν = {nu:.6g}, ρ = {rho:.6g}"

    def _indices(self) -> dict[str, float]:
        """Return the indices that make a claim, by their letters."""
        indices = {"ν": self.input_index, "ρ": self.output_index}
        return {name: value for name, value in indices.items() if value > -math.inf}

    def storage_for_index(self, output_index: bool) -> Storage:
        """Internal: return the storage of the inequality with ρ, or else of that with ν."""
        return self.storage

    def is_valid_storage(self, stored: Array | None, nu: float, rho: float, use_rho: bool) -> bool:
        """Internal: whether a proof's matrix is a storage for the supply rate with ν and ρ."""
        storage = self.storage_for_index(use_rho)
        if storage is None or callable(storage):
            return stored is None
        return stored is not None and np.array_equal(stored, storage)

    def hides_mode(self, mode: complex) -> bool:
        """Internal: whether this mode is known not to show in the transfer function."""
        return False

    def __str__(self) -> str:
        if self.basis == "none":
            return f"no certificate: {self.note}" if self.note else "no certificate"
        verdict = "passive" if self.passive else "not known to be passive"
        subject = "negated output " if self.sign < 0 else ""
        note = f"; {self.note}" if self.note else ""
        return f"{subject}{verdict} ({self.basis}): {self._shown_indices()}{note}"
