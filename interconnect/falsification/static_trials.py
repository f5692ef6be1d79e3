"""Trials of a static block: pairs of inputs, held channels, and the symmetry of its Jacobian.

A block's output may be noisy, from a solver inside it or from single precision. So a violation
counts only if it is larger than rounding, and then than the noise seen near those inputs.
"""

from collections.abc import Callable, Sequence

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.layout import owners

from .claims import Energies, Form, FormClaim, GradientClaim, denial
from .counterexample import Counterexample
from .probe import DENSE_SIZE, RELATIVE_VIOLATION, ROUNDING, Probe

_DIRECTIONS = 16  # in which a large block's slope is estimated
_SAMPLES = 12  # along a line, to tell a smooth output from noise
_NOISE_FACTOR = 16  # from the noise that was seen to what is allowed for
_NEGLIGIBLE = 1e-150  # the square of a smaller output loses its digits to underflow


class _Pair:
    """Two inputs, and the change of the output from the first to the second."""

    def __init__(self, probe: Probe, first: Array, second: Array) -> None:
        self.probe, self.inputs = probe, (first, second)
        self.start, end = probe(first), probe(second)
        self.du, self.dy = second - first, end - self.start
        self.input_rounding = ROUNDING * (np.abs(first).max() + np.abs(second).max())
        self.output_rounding = _rounding(self.start) + _rounding(end)

    def beyond_noise(
        self, violations: Callable[[float], list[Counterexample]], generator: np.random.Generator
    ) -> list[Counterexample]:
        """Return the violations that stand, given how far each output may be off."""
        if not violations(self.output_rounding):
            return []
        return violations(self.output_rounding + self._noise(generator))

    def _noise(self, generator: np.random.Generator) -> float:
        """Return a generous estimate of the output's noise between the two inputs."""
        # What a cubic cannot fit along the way is the noise of a solver, or of single precision.
        # A kink or a jump shows too, but only near itself, so the smoothest third counts.
        roughness = []
        for third in range(3):
            shares = np.append(generator.random(_SAMPLES), [0, 1])
            outputs = [self.probe(self.inputs[0] + (third + s) / 3 * self.du) for s in shares]
            roughness.append(_fit(shares, np.array(outputs) - self.start, 3)[1])
        # But roughness that is slight beside the output counts anywhere: noise may come and go.
        slight = min(max(roughness), 1e7 * self.output_rounding)
        return _lost_change(self.start, self.dy) + _NOISE_FACTOR * max(min(roughness), slight)

    def violation(self, claim: FormClaim, error: float) -> Counterexample | None:
        """Return the claim's failure, if it stands when each output may be off by ``error``."""
        form, du, dy = claim.form, self.du, self.dy
        terms = form.terms(du, dy)
        # How far errors in Δu, and errors in Δy to first and second order, can move each term.
        allowances = (
            self.input_rounding * np.abs(2 * (form.uu @ du) + form.uy @ dy),
            error * np.abs(form.uy.T @ du + 2 * (form.yy @ dy)),
            error * (error * abs(form.yy).sum(axis=1)),
        )
        if claim.each_channel:
            parts, allowed = np.array(terms), np.sum(allowances, axis=0)
        else:
            parts = np.array([[term.sum()] for term in terms])
            allowed = sum(allowance.sum() for allowance in allowances)
        values = parts.sum(axis=0)
        failing = values < -allowed - RELATIVE_VIOLATION * np.abs(parts).sum(axis=0)
        if not (failing.any() and du.any()):
            return None
        return claim.broken(values[failing].min(), Energies.of(du, dy), self.inputs)


def _fit(places: Array, values: Array, degree: int) -> tuple[Array, float]:
    """Return a polynomial's coefficients, from the constant up, and the most that it misses by."""
    powers = np.vander(places, degree + 1, increasing=True)
    coefficients = np.asarray(np.linalg.lstsq(powers, values)[0], dtype=float)
    return coefficients, float(np.abs(values - powers @ coefficients).max())


def _rounding(output: Array) -> float:
    return ROUNDING * float(np.abs(output).max()) + _NEGLIGIBLE


def _lost_change(output: Array, change: Array) -> float:
    """Return how much of a change a coarse precision may hide in outputs that have not moved."""
    return 1e-6 * float(np.abs(output[change == 0]).max(initial=0.0))


def paired(
    probe: Probe, claims: Sequence[FormClaim], generator: np.random.Generator, trial: int
) -> list[Counterexample]:
    """Try a far pair, or a near one along the direction in which one of the forms is least."""
    first, second = probe.draw(generator), probe.draw(generator)
    if trial % 2 and probe.dimension:
        targeted = claims[trial // 2 % len(claims)]  # each in turn
        second = first + _worst_move(probe, targeted.form, first, generator)
    pair = _Pair(probe, first, second)

    def violations(error: float) -> list[Counterexample]:
        outcomes = (pair.violation(claim, error) for claim in claims)
        return [example for example in outcomes if example]

    return pair.beyond_noise(violations, generator)


def _worst_move(probe: Probe, form: Form, first: Array, generator: np.random.Generator) -> Array:
    """Return the small move that makes the form least, in a Krylov space of the block's slope."""
    start, step = probe(first), probe.small_step(first)
    count = probe.dimension if probe.dimension <= DENSE_SIZE else _DIRECTIONS
    moves, slopes = np.zeros((count, probe.input_size)), np.zeros((count, probe.output_size))
    for k in range(count):
        move = generator.standard_normal(probe.input_size)
        if k and probe.is_square and slopes[k - 1].any():
            # The random share keeps the space growing.
            move = 1e-6 * move + slopes[k - 1] / np.abs(slopes[k - 1]).max()
        for _ in range(2):  # Gram-Schmidt, twice for accuracy
            move = probe.tangent(move)
            move -= moves[:k].T @ (moves[:k] @ move)
        moves[k] = move / np.linalg.norm(move)
        length = step / np.abs(moves[k]).max()
        slopes[k] = (probe(first + length * moves[k]) - start) / length
    on_moves = moves @ (form.uu @ moves.T + form.uy @ slopes.T) + slopes @ (form.yy @ slopes.T)
    move = np.linalg.eigh(on_moves + on_moves.T)[1][:, 0] @ moves
    return np.asarray(step * move / np.abs(move).max())


def coupled(probe: Probe, claim: FormClaim, generator: np.random.Generator) -> list[Counterexample]:
    """Hold some input channels and move the others: the held ones' outputs must stay."""
    first, second = probe.draw(generator), probe.draw(generator)
    held = generator.random(probe.input_size) < 0.5
    if probe.sets:  # each player's moving shares keep their total
        player = owners(probe.input_layout)
        before, after = (np.bincount(player, shares * ~held)[player] for shares in (first, second))
        second = np.where(probe.sets.on_simplex, second * before / after, second)
    pair = _Pair(probe, first, np.where(held, first, second))
    moved = float(np.abs(pair.dy[held]).max(initial=0.0))

    def violations(error: float) -> list[Counterexample]:
        if moved <= error + RELATIVE_VIOLATION * np.abs(pair.dy).max():
            return []
        fault = denial(claim.statement, f"an output moves by {moved:.6g} while its input is held")
        return [Counterexample(claim.name, 0.0, moved, pair.inputs, fault=fault)]

    return pair.beyond_noise(violations, generator)


def asymmetric(
    probe: Probe, claim: GradientClaim, generator: np.random.Generator
) -> list[Counterexample]:
    """Test the Jacobian J for symmetry: compare a·Jb with b·Ja, for small moves a and b."""
    if probe.dimension < 2:
        return []
    middle = probe.draw(generator)
    # Long steps rise above noise, and short ones fit between kinks.
    step = probe.small_step(middle) * 10 ** generator.uniform(-3, 0 if probe.sets else 2)
    a, b = (probe.tangent(generator.standard_normal(probe.input_size)) for _ in range(2))
    a, b = step * a / np.abs(a).max(), step * b / np.abs(b).max()
    along_a, error_a = _slope(probe, middle, a, generator)
    along_b, error_b = _slope(probe, middle, b, generator)
    gap = abs(a @ along_b - b @ along_a)
    error = max(error_a, error_b)
    size = np.abs(a) @ np.abs(along_b) + np.abs(b) @ np.abs(along_a)
    if gap <= error * (np.abs(a).sum() + np.abs(b).sum()) + RELATIVE_VIOLATION * size:
        return []
    observed = float(gap / np.linalg.norm(a) / np.linalg.norm(b))
    fault = denial(claim.statement, f"its Jacobian misses symmetry by {observed:.6g}")
    return [Counterexample(claim.name, 0.0, observed, (middle + a, middle + b), fault=fault)]


def _slope(
    probe: Probe, middle: Array, move: Array, generator: np.random.Generator
) -> tuple[Array, float]:
    """Return the Jacobian times a move, and a generous bound on each entry's error."""
    places = np.append(generator.uniform(-1, 1, _SAMPLES), [-1, 1])
    start = probe(middle)
    changes = np.array([probe(middle + place * move) for place in places]) - start
    # A parabola misses by noise, by kinks and by the third derivative: all that spoils its slope.
    coefficients, miss = _fit(np.append(places, 0), np.vstack([changes, 0 * start]), 2)
    rounding = _rounding(start) + _lost_change(start, np.abs(changes).max(axis=0))
    return coefficients[1], rounding + _NOISE_FACTOR * miss
