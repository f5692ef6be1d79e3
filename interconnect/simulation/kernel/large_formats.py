"""The formats in which one run multiplies by a large matrix; `sparse_products` does that."""

import ctypes
from typing import Any

import numpy as np

from nashloop.blocks.core import Array, Indices, Sparse

from ...model.by_channel import RepeatedFlatForm
from . import plan as at
from .loading import routine

_STRIP = 32  # rectangles are made of strips of so many rows
_MOST_RECTANGLES = 64
_TRANSPOSED = int.from_bytes(b"TTTT")  # BLAS reads its first byte, whatever the byte order


def to_repeated(flat: RepeatedFlatForm) -> tuple[Indices, Array]:
    """Return the integers and the floats for one channel's rows, which stand for all the others.

    Each row has a record: the first row that it stands for, their stride and count, its number of
    entries, and how far its integers and its floats lie from the record and from the first float.
    An entry's integers, which follow the records, are its first column and their stride.
    """
    starts, count = flat.matrix.indptr, len(flat.rows)
    ahead = at.LINE * (count - np.arange(count)) + 2 * starts[:-1]
    records = np.column_stack([flat.rows, np.diff(starts), ahead, starts[:-1]])
    columns = flat.columns[flat.matrix.indices, :2]
    return np.concatenate([records.ravel(), columns.ravel()]), flat.matrix.data


def to_dense(matrix: Sparse) -> tuple[list[Any], list[Array]] | None:
    """Return the integers and the floats of rectangles for BLAS; None if they would be too empty.

    The integers are "T" and 1, the count, and each one's first row, height, first column and width.
    The floats are 1 and 0, and then the entries.
    """
    boxes: list[list[int]] = []
    for top in range(0, matrix.shape[0], _STRIP):
        height = min(_STRIP, matrix.shape[0] - top)
        columns = matrix.indices[matrix.indptr[top] : matrix.indptr[top + height]]
        span = [int(columns.min()), int(np.ptp(columns)) + 1] if len(columns) else [0, 1]
        if boxes and boxes[-1][2:] == span:
            boxes[-1][1] += height
        else:
            boxes.append([top, height, *span])
        if len(boxes) > _MOST_RECTANGLES:
            return None
    if sum(height * width for _, height, _, width in boxes) > 1.5 * matrix.nnz:
        return None
    floats = [
        matrix[top : top + height, left : left + width].toarray()
        for top, height, left, width in boxes
    ]
    return [np.array([_TRANSPOSED, 1, len(boxes)]), np.ravel(boxes)], [np.array([1.0, 0]), *floats]


def blas_product() -> int:
    """Return the address of SciPy's dgemv, which it offers to compiled code."""
    from scipy.linalg import cython_blas

    capsule, api = cython_blas.__pyx_capi__["dgemv"], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(pointer(("PyCapsule_GetPointer", api))(capsule, name(capsule)))


def to_blocks(matrix: Sparse, size: int) -> tuple[list[Any], list[Array]] | None:
    """Return the integers and the floats of square blocks; None if they would be mostly empty.

    The integers are the size, where each row of blocks begins, and each block's first column.
    The floats are the blocks, by column. Both end with zeros, as the product reads ahead.
    """
    if not 2 <= size <= at.PANEL_HEIGHT:
        return None
    blocks = matrix.tobsr((size, size))
    if blocks.data.size > 3 * matrix.nnz:
        return None
    spare = np.zeros(at.BLOCKS_AHEAD, np.int32)
    integers = [np.array([size]), blocks.indptr, size * blocks.indices, spare]
    return integers, [blocks.data.transpose(0, 2, 1), np.zeros(at.PANEL_HEIGHT)]


def to_hybrid(matrix: Sparse, rows: slice) -> tuple[Any, Array]:
    """Return the integers and the floats for some rows of a CSR matrix with sorted columns.

    A band is a run of equal entries down a diagonal, which a block leaves that acts alike on every
    channel. A panel is up to four rows with the same columns, such as one player's payoffs.

    The integers are the two counts; each band's row, column and length; each panel's row, height
    and width; and the panels' columns. The floats are the bands' entries, then the panels' entries
    by column.
    """
    starts = np.array(matrix.indptr[rows.start : rows.stop + 1], dtype=np.int32)
    kept = slice(starts[0], starts[-1])
    count, height = kept.stop - kept.start, len(starts) - 1
    columns = np.require(matrix.indices[kept], np.int32, ["C", "W"])
    entries = np.require(matrix.data[kept], np.float64, ["C", "W"])
    most_bands = count // at.SHORTEST_BAND
    bands, band_entries = np.empty(3 * most_bands, np.int32), np.empty(most_bands)
    panels, panel_columns = np.empty(3 * height, np.int32), np.empty(count, np.int32)
    panel_entries = np.zeros(count + at.PANEL_HEIGHT)  # the product reads past the last column
    scratch, counts = np.empty((2, count), np.int32), np.zeros(4, np.int32)
    results = counts, bands, panels, panel_columns, band_entries, panel_entries
    split = routine(".sparse_products.split")
    split(height, starts - starts[0], columns, entries, scratch, *results)
    band_count, panel_count, column_count, entry_count = counts.tolist()
    integers = [
        counts[:2],
        bands[: 3 * band_count],
        panels[: 3 * panel_count],
        panel_columns[:column_count],
    ]
    floats = [band_entries[:band_count], panel_entries[: entry_count + at.PANEL_HEIGHT]]
    return np.concatenate(integers), np.concatenate(floats)
