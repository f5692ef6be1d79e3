"""Split a system into parts that do not interact, each with an exact realisation."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq_poly
from scipy.sparse.csgraph import connected_components

from ...core.arrays import Array
from ...core.errors import BlockError
from ...core.exact_numbers import Exact, floats, rational, rationals
from ..systems import Coefficients, Matrices, Table
from .rational import Matrix, exact
from .system import RationalFunction, System, realise_column, realise_matrix


class Part(NamedTuple):
    """A diagonal block of a system, and the states of each of its copies."""

    system: System
    copies: list[list[int]]


def realise_table(table: Table) -> tuple[Matrices, Matrices | None, list[Part]]:
    """Realise a transfer matrix.

    Return A, B, C and D in floats; the same in rationals, or None if the floats are exact; and the
    distinct parts.
    """
    outputs, inputs = len(table), len(table[0])
    if outputs == inputs == 1:
        numerator, denominator = _rational_function(table[0][0])
        system = realise_column([numerator], denominator)
        return *_rounded(*map(_as_array, system)), [Part(system, [list(range(system.states))])]
    parts: dict[Hashable, Part] = {}
    placed = []
    order = 0
    for rows, columns in _diagonal_blocks(table):
        entries = tuple(tuple(table[i][j] for j in columns) for i in rows)
        if entries not in parts:
            functions = [list(map(_rational_function, row)) for row in entries]
            parts[entries] = Part(realise_matrix(functions), [])
        system, copies = parts[entries]
        states = list(range(order, order + system.states))
        copies.append(states)
        placed.append((system, states, rows, columns))
        order += system.states
    shapes = (order, order), (order, inputs), (outputs, order), (outputs, inputs)
    A, B, C, D = (rationals(np.zeros(shape)) for shape in shapes)
    for system, states, rows, columns in placed:
        A[np.ix_(states, states)] = _as_array(system.A)
        B[np.ix_(states, columns)] = _as_array(system.B)
        C[np.ix_(rows, states)] = _as_array(system.C)
        D[np.ix_(rows, columns)] = _as_array(system.D)
    return *_rounded(A, B, C, D), list(parts.values())


def _diagonal_blocks(table: Table) -> list[tuple[list[int], list[int]]]:
    """Return the rows and columns of each diagonal block; a matrix that is not square is one."""
    outputs, inputs = len(table), len(table[0])
    if outputs != inputs:
        return [(list(range(outputs)), list(range(inputs)))]
    nonzero = np.array([[any(numerator) for numerator, _ in row] for row in table])
    return [(channels, channels) for channels in _components(nonzero)]


def split_matrices(A: Array, B: Array, C: Array, D: Array) -> list[Part]:
    """Return the distinct diagonal blocks of a square system; any other is one part."""
    order = len(A)
    if D.shape[0] != D.shape[1] or len(D) == 1:
        return [Part(System(exact(A), exact(B), exact(C), exact(D)), [list(range(order))])]
    parts: dict[Hashable, Part] = {}
    for group in _components(np.block([[A != 0, B != 0], [C != 0, D != 0]])):
        states = [i for i in group if i < order]
        ports = [i - order for i in group if i >= order]
        blocks = [
            A[np.ix_(states, states)],
            B[np.ix_(states, ports)],
            C[np.ix_(ports, states)],
            D[np.ix_(ports, ports)],
        ]
        key = tuple(block.tobytes() for block in blocks)
        if key not in parts:
            parts[key] = Part(System(*map(exact, blocks)), [])
        parts[key].copies.append(states)
    return list(parts.values())


def _components(linked: Any) -> list[list[int]]:
    """Return the nodes of each connected component of a graph, given its adjacency matrix."""
    groups: dict[int, list[int]] = {}
    for node, label in enumerate(connected_components(linked, directed=False)[1].tolist()):
        groups.setdefault(label, []).append(node)
    return list(groups.values())


def _rational_function(entry: tuple[Coefficients, Coefficients]) -> RationalFunction:
    """Return a numerator and a denominator, given in descending powers, as exact polynomials."""
    top, bottom = (fmpq_poly([rational(value) for value in reversed(side)]) for side in entry)
    return top, bottom


def _as_array(matrix: Matrix) -> Exact:
    return np.fromiter(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())


def _rounded(A: Exact, B: Exact, C: Exact, D: Exact) -> tuple[Matrices, Matrices | None]:
    """Return the matrices as read-only floats; and as they are, or None if nothing was rounded."""
    arrays = floats(A), floats(B), floats(C), floats(D)
    for array in arrays:
        if not np.isfinite(array).all():
            raise BlockError("LTI's coefficients overflow when divided by the leading one; rescale")
        array.flags.writeable = False
    for array, matrix in zip(arrays, (A, B, C, D), strict=True):
        if list(map(rational, array.ravel().tolist())) != list(matrix.flat):
            return arrays, (A, B, C, D)
    return arrays, None
