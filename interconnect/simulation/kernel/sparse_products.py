"""Compiled code for the formats of `large_formats`: finding bands and panels, and multiplying.

A band is a run of equal entries down a diagonal, and a panel up to four rows with the same columns.
A product always takes four rows at once. In a lower panel or block, the spare sums are of the next
column's entries.
"""

from typing import Any

from . import plan as at
from .compiling import Floats, Integers, Words, inlined, inner
from .evaluation import parts
from .plan import BLOCKS_AHEAD, PANEL_HEIGHT, SHORTEST_BAND
from .simd import (
    after,
    call,
    element,
    fused,
    get_column,
    get_row,
    keep_loop_plain,
    prefetch,
    set_column,
    set_row,
    zero_column,
    zero_row,
)

_ENTRIES_AHEAD = 1024  # how far ahead a product by square blocks fetches its entries
_WIDE = 32  # a panel of so many columns is worth four separate sums
_TILE = 1024  # bands end at every multiple of this row, so that those of one tile share a cache


def split(
    rows: int,
    starts: Integers,
    columns: Integers,
    entries: Floats,
    scratch: Integers,
    counts: Integers,
    bands: Integers,
    panels: Integers,
    panel_columns: Integers,
    band_entries: Floats,
    panel_entries: Floats,
) -> None:
    """Convert a CSR matrix to bands and panels, overwriting ``starts``.

    ``counts`` gets the numbers of bands, of panels, of their columns and of their entries.
    """
    above, lengths = scratch, after(scratch, starts[rows])
    _measure_bands(rows, starts, columns, entries, above, lengths)
    # The entries that no band takes are listed in the place of `above`, and `starts` indexes those.
    loose = above
    band_count = loose_count = 0
    for row in range(rows):
        first = starts[row]
        starts[row] = loose_count
        for k in range(first, starts[row + 1]):
            if lengths[k] < SHORTEST_BAND:
                loose[loose_count] = k
                loose_count += 1
            elif above[k] < 0:
                band = after(bands, 3 * band_count)
                band[0], band[1], band[2] = row, columns[k], lengths[k]
                band_entries[band_count] = entries[k]
                band_count += 1
    starts[rows] = loose_count

    row = panel_count = column_count = entry_count = 0
    while row < rows:
        first, width = starts[row], starts[row + 1] - starts[row]
        height = _panel_height(rows, row, starts, columns, loose)
        if width:
            panel = after(panels, 3 * panel_count)
            panel[0], panel[1], panel[2] = row, height, width
            for j in range(width):
                panel_columns[column_count + j] = columns[loose[first + j]]
                for i in range(height):
                    panel_entries[entry_count] = entries[loose[first + i * width + j]]
                    entry_count += 1
            panel_count += 1
            column_count += width
        row += height
    counts[0], counts[1], counts[2], counts[3] = band_count, panel_count, column_count, entry_count


@inlined
def _panel_height(rows: int, row: int, starts: Any, columns: Any, loose: Any) -> int:
    """Count the rows from ``row`` on, up to four, whose loose entries have the same columns."""
    first, width = starts[row], starts[row + 1] - starts[row]
    height = 1
    while height < PANEL_HEIGHT and row + height < rows:
        if starts[row + height + 1] - starts[row + height] != width:
            return height
        for j in range(width):
            if columns[loose[first + j]] != columns[loose[first + height * width + j]]:
                return height
        height += 1
    return height


@inner
def _measure_bands(
    rows: int, starts: Any, columns: Any, entries: Any, above: Any, lengths: Any
) -> None:
    """Find, for each entry, the equal one up its diagonal or −1, and the length of their run."""
    for row in range(rows):
        j = starts[row - 1] if row % _TILE else starts[row]
        for k in range(starts[row], starts[row + 1]):
            while j < starts[row] and columns[j] < columns[k] - 1:
                j += 1
            joined = j < starts[row] and columns[j] == columns[k] - 1 and entries[j] == entries[k]
            above[k], lengths[k] = (j, lengths[j] + 1) if joined else (-1, 1)
    for k in range(starts[rows] - 1, -1, -1):
        if above[k] >= 0:
            lengths[above[k]] = lengths[k]


def multiply_hybrid(
    integers: Integers, floats: Floats, count: int, vector: Floats, out: Floats
) -> None:
    """Write ``count`` rows of a matrix from `large_formats.to_hybrid`, times a vector."""
    band_count, panel_count = integers[0], integers[1]
    cleared = 0
    for k in range(band_count):
        band = after(integers, 2 + 3 * k)
        row, column, length = band[0], band[1], band[2]
        cleared = _clear(out, cleared, row + length)
        _add_scaled(floats[k], after(vector, column), length, after(out, row))
    _clear(out, cleared, count)
    panels, entries = after(integers, 2 + 3 * band_count), after(floats, band_count)
    columns = after(panels, 3 * panel_count)
    for k in range(panel_count):
        rows, height, width = after(out, panels[3 * k]), panels[3 * k + 1], panels[3 * k + 2]
        sums = _panel_sums(entries, height, columns, width, vector)
        for i in range(PANEL_HEIGHT):
            if i < height:
                rows[i] += element(sums, i)
        entries, columns = after(entries, height * width), after(columns, width)


@inlined
def _panel_sums(entries: Any, height: int, columns: Any, width: int, vector: Any) -> Any:
    """Return a panel's rows times a vector.

    Each step of a sum waits for the one before, so a wide panel keeps four sums going at once.
    """
    sums = zero_column()
    in_fours = width - width % 4 if width >= _WIDE else 0
    if in_fours:
        second = third = fourth = sums
        for j in range(0, in_fours, 4):
            keep_loop_plain()
            column = after(entries, j * height)
            sums = fused(get_column(column, 0), vector[columns[j]], sums)
            second = fused(get_column(column, height), vector[columns[j + 1]], second)
            third = fused(get_column(column, 2 * height), vector[columns[j + 2]], third)
            fourth = fused(get_column(column, 3 * height), vector[columns[j + 3]], fourth)
        sums = fused(1.0, fused(1.0, sums, second), fused(1.0, third, fourth))
    for j in range(in_fours, width):
        sums = fused(get_column(entries, j * height), vector[columns[j]], sums)
    return sums


def multiply_repeated(
    record: Integers, floats: Floats, count: int, vector: Floats, out: Floats
) -> None:
    """Write ``count`` rows of a matrix from `large_formats.to_repeated`, times a vector."""
    top = record[at.FIRST_ROW]
    while count:
        copies, terms, stride = record[at.COPIES], record[at.ENTRY_COUNT], record[at.ROW_STRIDE]
        columns, weights = (
            after(record, record[at.ENTRY_COLUMNS]),
            after(floats, record[at.ENTRY_VALUES]),
        )
        rows_out = after(out, record[at.FIRST_ROW] - top)
        adjacent = stride == 1  # whether the copies read and write neighbouring entries
        for k in range(terms):
            adjacent &= columns[2 * k + 1] == 1
        vectorised = copies - copies % at.ROW if adjacent else 0
        for i in range(0, vectorised, at.ROW):
            total = zero_row(out)
            for k in range(terms):
                keep_loop_plain()
                total = fused(weights[k], get_row(vector, columns[2 * k] + i), total)
            set_row(rows_out, i, total)
        for i in range(vectorised, copies):
            rows_out[i * stride] = _repeated_row(record, floats, i, vector)
        record = after(record, at.LINE)
        count -= copies


def observe_repeated(
    plan: Integers, values: Floats, work: Floats, wanted: Words, count: int, out: Floats
) -> None:
    """Write the rows that `evaluation.observe` wants, from a repeated matrix."""
    record = first = after(plan, plan[at.ROWS])
    for i in range(count):
        row = plan[at.HEIGHT] + wanted[i]
        if row < record[at.FIRST_ROW]:
            record = first
        while row >= record[at.FIRST_ROW] + record[at.ROW_STRIDE] * record[at.COPIES]:
            record = after(record, at.LINE * record[at.ROW_STRIDE])
        channel, offset = divmod(row - record[at.FIRST_ROW], record[at.ROW_STRIDE])
        out[i] = _repeated_row(after(record, at.LINE * offset), values, channel, work)


@inlined
def _repeated_row(record: Any, floats: Any, channel: int, vector: Any) -> Any:
    """Return one channel's copy of a record's row, times a vector."""
    columns, weights = (
        after(record, record[at.ENTRY_COLUMNS]),
        after(floats, record[at.ENTRY_VALUES]),
    )
    total = 0.0
    for k in range(record[at.ENTRY_COUNT]):
        keep_loop_plain()
        total = fused(weights[k], vector[columns[2 * k] + channel * columns[2 * k + 1]], total)
    return total


def hybrid_product(
    record: Integers, plan: Integers, values: Floats, work: Floats, links: Words
) -> None:
    """The stage of a large matrix in bands and panels."""
    integers, floats, vector, out = parts(record, plan, values, work)
    call(links[record[at.LINK] + 1], (integers, floats, int(record[at.OUTPUTS]), vector, out))


def dense_product(
    record: Integers, plan: Integers, values: Floats, work: Floats, links: Words
) -> None:
    """The stage of a matrix from `large_formats.to_dense`: BLAS's dgemv for each rectangle.

    BLAS takes each argument's address, and sees rows as columns, so it is asked to transpose.
    """
    integers, floats, vector, out = parts(record, plan, values, work)
    transpose, unit_stride, rectangles = integers, after(integers, 1), integers[2]
    alpha, beta, entries = floats, after(floats, 1), after(floats, 2)
    for k in range(rectangles):
        box = after(integers, 3 + 4 * k)
        height, width = after(box, 1), after(box, 3)
        x, y = after(vector, box[2]), after(out, box[0])
        matrix = transpose, width, height, alpha, entries, width
        call(links[record[at.LINK] + 1], (*matrix, x, unit_stride, beta, y, unit_stride))
        entries = after(entries, height[0] * width[0])


def block_product(
    record: Integers, plan: Integers, values: Floats, work: Floats, links: Words
) -> None:
    """The stage of a matrix of square blocks, from `large_formats.to_blocks`."""
    integers, entries, vector, out = parts(record, plan, values, work)
    size, rows, starts = integers[0], record[at.OUTPUTS], after(integers, 1)
    columns, beyond = after(starts, rows // size + 1), get_column(out, rows)
    for row in range(rows // size):
        sums = zero_column()
        for k in range(starts[row], starts[row + 1]):
            # In a random network the processor cannot guess whose strategy comes next.
            ahead, strategy = after(vector, columns[k + BLOCKS_AHEAD]), after(vector, columns[k])
            prefetch(ahead)
            prefetch(after(ahead, size - 1))
            prefetch(after(entries, _ENTRIES_AHEAD))
            for j in range(size):
                keep_loop_plain()
                sums = fused(get_column(entries, 0), strategy[j], sums)
                entries = after(entries, size)
        set_column(out, row * size, sums)
    set_column(out, rows, beyond)  # the last spare sums fell on whatever follows the output


@inlined
def _clear(out: Any, first: int, last: int) -> int:
    """Zero the rows from ``first`` up to ``last``, and return how many are now cleared.

    Rows are cleared only as they are needed, so that they are still in the cache when used.
    """
    for i in range(first, last):
        out[i] = 0.0
    return max(first, last)


@inlined
def _add_scaled(scale: float, vector: Any, count: int, out: Any) -> None:
    for i in range(count):
        out[i] = fused(scale, vector[i], out[i])
