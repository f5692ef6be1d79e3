"""Indices, Lipschitz constants and inequalities, as quadratic forms that must not be negative.

Δu and Δy are the differences between two inputs of a block, and between its two outputs.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.certificate import Certificate
from nashloop.blocks.core.combinations import INPUT, OUTPUT, Combination, Factor, Products, dot
from nashloop.blocks.core.errors import BlockError
from nashloop.blocks.core.inequality import Inequality
from nashloop.blocks.core.layout import Layout, owners
from nashloop.blocks.games.game_inequalities import DECLARED_CURVATURE, DECLARED_POTENTIAL

from ..model.network import Node
from .counterexample import GAINS, Counterexample
from .probe import DENSE_SIZE, Probe

Matrix: TypeAlias = Any
"""Dense for a small block, and sparse for a large one."""


class Energies(NamedTuple):
    """|Δu|², |Δy|² and Δu·Δy; for a block with states, their integrals."""

    input: float
    output: float
    supply: float

    @classmethod
    def of(cls, du: Array, dy: Array) -> Energies:
        supply = float(du @ dy) if len(du) == len(dy) else 0.0
        return cls(float(du @ du), float(dy @ dy), supply)


@dataclass(frozen=True, eq=False)
class Form:
    """scale² (Δu·uu Δu + Δu·uy Δy + Δy·yy Δy), where uu and yy are symmetric."""

    uu: Matrix
    uy: Matrix
    yy: Matrix
    scale: float

    def terms(self, du: Array, dy: Array) -> tuple[Array, Array, Array]:
        """Return each channel's part of the three terms, without the scale."""
        return du * (self.uu @ du), du * (self.uy @ dy), dy * (self.yy @ dy)


@dataclass(frozen=True, eq=False)
class FormClaim:
    """The claim that a form is not negative. ``constant`` is its index or gain, if any."""

    name: str
    form: Form
    constant: float = 0.0
    sign: int = 1
    statement: str = ""
    each_channel: bool = False

    def broken(
        self,
        value: float,
        energies: Energies,
        inputs: tuple[Array, Array],
        frequency: float | None = None,
    ) -> Counterexample:
        """Return the counterexample for inputs at which the unscaled form has this value."""
        fault = ""
        if self.name in GAINS:
            observed = math.sqrt(energies.output / energies.input)
        elif self.name == "input_index":
            observed = float(self.sign * energies.supply / energies.input)
        elif self.name == "output_index":
            observed = float(self.sign * energies.supply / energies.output)
        else:
            observed = float(value / energies.input) * self.form.scale * self.form.scale
            fault = denial(self.statement, f"that inequality fails by {-observed:.6g} |Δu|²")
        return Counterexample(self.name, self.constant, observed, inputs, frequency, fault)


class GradientClaim(NamedTuple):
    """The claim that a static block's Jacobian is symmetric."""

    name: str
    statement: str


Claim: TypeAlias = FormClaim | GradientClaim


def denial(statement: str, finding: str) -> str:
    """Return a counterexample's ``fault``."""
    return f"the claim is that {statement}, but {finding}"


def certificate_claims(certificate: Certificate, probe: Probe) -> list[Claim]:
    """Return a claim for each of the Lipschitz constant, ν and ρ that a certificate states."""
    sign, nu, rho = certificate.sign, certificate.input_index, certificate.output_index
    stated: list[tuple[str, float, Products]] = []
    if (bound := certificate.declared_lipschitz) < math.inf:
        stated.append(("lipschitz", bound, Inequality.gain(bound).products))
    if nu > -math.inf:
        stated.append(("input_index", nu, dot(INPUT, sign * OUTPUT - nu * INPUT)))
    if rho == math.inf:  # the output never moves
        stated.append(("output_index", rho, dot(OUTPUT, -OUTPUT)))
    elif rho > -math.inf:
        stated.append(("output_index", rho, dot(OUTPUT, sign * INPUT - rho * OUTPUT)))
    if stated and not probe.is_square:
        raise BlockError("a certificate needs an input and an output of one size")
    return [FormClaim(name, _form(terms, probe), value, sign) for name, value, terms in stated]


def inequality_claims(node: Node, inequalities: Iterable[Inequality], probe: Probe) -> list[Claim]:
    """Return a claim for each of a block's inequalities, or raise if one does not suit it."""
    claims = []
    for inequality in inequalities:
        if _tested_elsewhere(node, inequality):
            continue
        try:
            claims.append(_claim(inequality, probe))
        except BlockError as error:
            raise BlockError(
                f"block '{node.name}' declares that {inequality}, but {error}"
            ) from None
    return claims


def _tested_elsewhere(node: Node, inequality: Inequality) -> bool:
    """Whether it follows from a game's Lipschitz constant and potential, which have their tests."""
    lipschitz = node.certificate.declared_lipschitz
    if inequality.name == "gain":
        return lipschitz <= inequality.largest_gain
    if not (node.game and node.game.declares_potential):
        return False
    if inequality.name == DECLARED_CURVATURE:
        return lipschitz < math.inf
    return inequality.name == DECLARED_POTENTIAL


def _claim(inequality: Inequality, probe: Probe) -> Claim:
    """Return an inequality as a claim, or raise with the reason why it cannot be tested."""
    is_gradient = inequality.storage is Inequality.gradient().storage
    each_channel = inequality.scope == "channel"
    if not probe.input_size:
        raise BlockError("it has no input")
    if probe.equations.delay:
        raise BlockError("an inequality of a true delay cannot be tested")
    if probe.states and (is_gradient or each_channel):
        raise BlockError(
            "only a static block can have a slope or be a gradient, and this one has states; "
            "declare a sector, a gain or a quadratic form"
        )
    if (is_gradient or each_channel) and not probe.is_square:
        raise _misfit(probe)
    if is_gradient and not each_channel:
        return GradientClaim(inequality.name, inequality.statement)
    if inequality.storage or inequality.two_sided or inequality.scope == "player":
        raise _unknown_kind()
    return FormClaim(
        inequality.name,
        _form(inequality.products, probe),
        constant=inequality.largest_gain if inequality.name in GAINS else 0.0,
        statement=inequality.statement,
        each_channel=each_channel,
    )


def _form(products: Products, probe: Probe) -> Form:
    """Return a sum of products of signals as one quadratic form in Δu and Δy."""
    sides = [(_matrix(left, probe), _matrix(right, probe)) for left, right in products]
    if any(left.shape != right.shape for left, right in sides):
        raise _misfit(probe)
    # Dividing by the largest coefficient keeps its square from overflowing.
    largest = [float(abs(side).max()) for pair in sides for side in pair if side.size]
    scale = max(largest, default=0.0) or 1.0
    whole: Matrix = sum((left / scale).T @ (right / scale) for left, right in sides)
    whole = (whole + whole.T) / 2
    if sparse.issparse(whole):
        whole = whole.tocsr()
    u, y = slice(probe.input_size), slice(probe.input_size, None)
    return Form(whole[u, u], 2 * whole[u, y], whole[y, y], scale)


def _matrix(combination: Combination, probe: Probe) -> Matrix:
    """Return the matrix that maps the stacked (Δu, Δy) to a combination of those signals."""
    width = probe.input_size + probe.output_size
    identity: Matrix = np.eye(width) if width <= 2 * DENSE_SIZE else sparse.eye_array(width).tocsr()
    parts = []
    for signal, derivative_order, factors in combination.summands:
        if derivative_order or signal == "belief":
            raise _unknown_kind()
        if signal == "input":
            part, layout = identity[: probe.input_size], probe.input_layout
        else:
            part, layout = identity[probe.input_size :], probe.output_layout
        for factor in factors:
            removes_means = isinstance(factor, str)
            part = _times(_centring(layout) if removes_means else factor, part, probe)
        parts.append(part)
    if len({part.shape for part in parts}) > 1:
        raise _misfit(probe)
    return sum(parts[1:], parts[0])


def _centring(layout: Layout) -> Array:
    """Return the matrix that removes each player's mean."""
    player = owners(layout)
    return np.asarray(np.eye(len(player)) - (player == player[:, None]) / np.array(layout)[player])


def _times(factor: Factor, part: Matrix, probe: Probe) -> Matrix:
    """Multiply from the left by a number, by a vector as a diagonal, or by a matrix."""
    if not np.ndim(factor):
        return factor * part
    matrix: Matrix = np.diag(factor) if np.ndim(factor) == 1 else factor
    if matrix.shape[1] != part.shape[0]:
        raise _misfit(probe)
    return (sparse.csr_array(matrix) if sparse.issparse(part) else matrix) @ part


def _misfit(probe: Probe) -> BlockError:
    return BlockError(
        f"that does not fit its input of size {probe.input_size} and its output of size "
        f"{probe.output_size}"
    )


def _unknown_kind() -> BlockError:
    return BlockError("that cannot be tested; make it with one of Inequality's class methods")
