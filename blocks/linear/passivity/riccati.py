"""Solve the KYP inequality W − [AᵀP + PA, PB; BᵀP, 0] ⪰ 0 on the edge of its feasible set.

W = [Q, S; Sᵀ, R] is the supply rate, as a quadratic form in the state and the input. At a system's
own index the inequality has no interior, and a solver working in floats stalls. Here its singular
directions are removed exactly, and the Riccati equation that remains is solved with as many digits
as it needs.
"""

from typing import NamedTuple

import numpy as np
from flint import acb_poly, arb_mat, fmpq, fmpq_mat, fmpq_poly

from ...core.exact_numbers import rational
from ...core.precision import precision
from .rational import (
    Matrix,
    Polynomial,
    block_diagonal,
    exact,
    hstack,
    identity,
    log2,
    null_space,
    power_of_two,
    submatrix,
    vstack,
)
from .roots import midpoint
from .system import System


def supply_matrix(system: System, input_index: float = 0.0, output_index: float = 0.0) -> Matrix:
    """Return W, with [ξ; u]ᵀW[ξ; u] = uᵀy − ν·uᵀu − ρ·yᵀy."""
    ports = system.D.nrows()
    u = hstack(fmpq_mat(ports, system.states), identity(ports))
    y = hstack(system.C, system.D)
    half = u.transpose() * (y - u * rational(input_index))
    half -= y.transpose() * y * rational(output_index)
    return (half + half.transpose()) / 2


def dissipation_matrix(A: Matrix, B: Matrix, W: Matrix, P: Matrix) -> Matrix:
    """Return the quadratic form of the supply less dV/dt."""
    half = vstack(P * hstack(A, B), fmpq_mat(B.ncols(), W.ncols()))
    return W - half - half.transpose()


class RegularProblem(NamedTuple):
    """An inequality whose input block R is invertible; its P gives ours as known + TᵀPT."""

    A: Matrix
    B: Matrix
    W: Matrix
    known: Matrix
    T: Matrix


def deflate(A: Matrix, B: Matrix, W: Matrix) -> RegularProblem | None:
    """Remove the kernel of R, one direction at a time; None if that shows there is no P.

    Rv = 0 forces PBv = Sv. That fixes P along Bv, and that direction of the state then takes
    the place of v as an input.
    """
    known, T = fmpq_mat(A.nrows(), A.nrows()), identity(A.nrows())
    while True:
        n, m = B.nrows(), B.ncols()
        states, inputs = range(n), range(n, n + m)
        kernel = null_space(submatrix(W, inputs, inputs))
        if not kernel.ncols():
            return RegularProblem(A, B, W, known, T)
        v = submatrix(kernel, range(m), [0])
        b, s = B * v, submatrix(W, states, inputs) * v
        other_inputs = _complement(v)[0]
        # ``change`` takes the new state and input to the old, and ``quotient`` the old state to
        # the new.
        if not any(b.entries()):  # v moves no state, so it is dropped
            if any(s.entries()):
                return None
            change = block_diagonal([identity(n), other_inputs])
            quotient = identity(n)
        else:
            other_states, c = _complement(b)
            # This is symmetric, and has fixed·b = s.
            fixed = s * c + (s * c).transpose() - c.transpose() * (b.transpose() * s) * c
            W = dissipation_matrix(A, B, W, fixed)
            known = known + T.transpose() * fixed * T
            # The state along b comes last, and so counts as an input from here on.
            change = block_diagonal([hstack(other_states, b), other_inputs])
            quotient = other_states.transpose() * (identity(n) - b * c)
        moved = quotient * hstack(A, B) * change
        n = quotient.nrows()
        A = submatrix(moved, range(n), range(n))
        B = submatrix(moved, range(n), range(n, moved.ncols()))
        W = change.transpose() * W * change
        T = quotient * T


def _complement(vector: Matrix) -> tuple[Matrix, Matrix]:
    """Return the unit vectors but that of the largest entry, and a row c with c·vector = 1."""
    indices = range(vector.nrows())
    pivot = max(indices, key=lambda i: abs(vector[i, 0]))
    unit = identity(len(indices))
    others = submatrix(unit, indices, [i for i in indices if i != pivot])
    return others, submatrix(unit, [pivot], indices) / vector[pivot, 0]


def solve(problem: RegularProblem, bits: int, *, cyclic: bool = False) -> Matrix:
    """Return a P good to about ``bits`` binary places; one must exist, and (A, B) stabilise.

    ``cyclic`` is much quicker, but gives a useless P if an eigenvalue has two eigenvectors.
    """
    A, B, W, known, T = problem
    n, m = B.nrows(), B.ncols()
    if n == 0:
        return known
    if n == m == 1 and B[0, 0] != 0:
        # The determinant is a parabola in P; take its top.
        P = fmpq_mat([[(B[0, 0] * W[0, 1] - A[0, 0] * W[1, 1]) / B[0, 0] ** 2]])
    else:
        P = _stabilising_solution(_hamiltonian(A, B, W, bits), 3 * bits + 64 * n, cyclic)
    return known + T.transpose() * P * T


def _hamiltonian(A: Matrix, B: Matrix, W: Matrix, bits: int) -> Matrix:
    """Return the Riccati equation's Hamiltonian matrix, with Q raised by a relative 2^−bits."""
    n, m = B.nrows(), B.ncols()
    states, inputs = range(n), range(n, n + m)
    Q, S = submatrix(W, states, states), submatrix(W, states, inputs)
    R_inverse = submatrix(W, inputs, inputs).inv()
    magnitude = max((log2(value) for value in W.entries() if value != 0), default=0)
    # A little more supply moves the Hamiltonian's eigenvalues off the imaginary axis.
    Q += identity(n) * power_of_two(magnitude - bits) - S * R_inverse * S.transpose()
    F = A - B * R_inverse * S.transpose()
    return vstack(hstack(F, B * R_inverse * B.transpose()), hstack(Q, -F.transpose()))


def _stabilising_solution(hamiltonian: Matrix, bits: int, cyclic: bool) -> Matrix:
    """Return P with q(H)[I; P] = 0, for the Hurwitz factor q of H's characteristic polynomial.

    If H is cyclic, the n rows r·q(H)·Hᵏ of almost any r span those of q(H), at 1/n of the cost.
    """
    n = hamiltonian.nrows() // 2
    # H's eigenvalues come in pairs ±λ, so its characteristic polynomial is one in λ².
    if cyclic:  # The exact polynomial can take minutes.
        probe = exact(np.random.default_rng(0).normal(size=(1, 2 * n)))
        in_squares = _annihilator(hamiltonian, probe, 2 * bits).numer()
    else:
        probe = identity(2 * n)
        in_squares = fmpq_poly(hamiltonian.charpoly().coeffs()[::2]).numer()
    with precision(bits):
        roots = [-z.sqrt() for z, count in in_squares.complex_roots() for _ in range(count)]
        H, start = arb_mat(hamiltonian).mid(), arb_mat(probe)
        value = start  # Horner's scheme makes this probe·q(H)
        for coefficient in reversed(acb_poly.from_roots(roots).coeffs()[:-1]):
            value = (value * H + start * coefficient.real).mid()
        rows = value.tolist()
        while len(rows) < n:
            value = (value * H).mid()
            rows += value.tolist()
        left, right = arb_mat([row[:n] for row in rows]), arb_mat([row[n:] for row in rows])
        if not cyclic:  # 2n equations for n unknowns: solve the normal equations
            left, right = right.transpose() * left, right.transpose() * right
        P = right.solve(-left, algorithm="approx")
        solution = fmpq_mat(n, n, [midpoint(entry) for entry in P.entries()])
    return (solution + solution.transpose()) * fmpq(1, 2)


def _annihilator(hamiltonian: Matrix, probe: Matrix, bits: int) -> Polynomial:
    """Return, approximately, the monic p of degree n with probe·p(H²) = 0."""
    n = hamiltonian.nrows() // 2
    with precision(bits):
        H = arb_mat(hamiltonian).mid()
        row = arb_mat(probe)
        powers = []  # each probe·H²ᵏ, with its halves added to leave n equations
        for _ in range(n + 1):
            entries = row.entries()
            powers.append([a + b for a, b in zip(entries[:n], entries[n:], strict=True)])
            row = (row * H * H).mid()
        last = arb_mat(n, 1, powers.pop())
        lower = arb_mat(powers).transpose().solve(-last, algorithm="approx")
        return fmpq_poly([*map(midpoint, lower.entries()), 1])
