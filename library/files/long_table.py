"""Tables with one line for each profile or match."""

import re
from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core import Array

from .csv_cells import Reading, Row, is_payoff_or_score, parse_record, read_cells, readings_for
from .labels import label_key
from .long_columns import Roles, find_roles
from .match_results import by_higher_score, results, shares
from .matchups import fill_diagonal
from .normal_form import (
    MAX_PLAYERS,
    GameFileError,
    NormalForm,
    TableOptions,
    at_line,
    check_size,
    column_name,
    excerpt,
)
from .numerals import parse_number
from .totals import is_summary_heading, without_totals


class LongTable(NamedTuple):
    """A table's lines, all of one length, apart from its title, header and lines of totals."""

    title: str
    headings: list[str] | None
    body: list[Row]
    totals: list[Row]


def parse_long(rows: list[Row], options: TableOptions, decimals: str) -> NormalForm | None:
    """Return the game in a long table, or ``None`` if the table is of another layout."""
    if not options.asks_for_long and (options.layout or options.labels):
        return None
    title, header, lines = _parts(rows)
    if not lines and options.asks_for_long:
        raise GameFileError("found no lines with columns of actions and payoffs")
    width = max((len(row.cells) for row in lines), default=0)
    if not lines or (width > 3 * MAX_PLAYERS and not options.asks_for_long):
        return None
    table = _rectangle(title, header, lines, width)
    columns = list(zip(*(row.cells for row in table.body), strict=True))
    headings = table.headings or [""] * len(columns)
    roles = find_roles(table.headings, columns[: len(headings)], options)
    if roles is None:
        return None
    _check_lines(table.body, roles, headings)
    payoffs = _payoffs(table.body, roles, headings, options, decimals)
    played = [_spelled_alike(columns[k]) for k in roles.actions]
    # Columns headed "winner" and "loser" are no two players.
    by_outcome = roles.winner in roles.actions
    form = _mean_payoffs(played, payoffs, options, by_outcome)
    one_population = options.kind == "one-population" or (
        len(form.tables) == 1 and not options.kind
    )
    if table.headings and not (by_outcome or one_population):
        form = replace(form, players=[headings[k] for k in roles.actions])
    notes = [f"line {row.line} holds totals, and was left out" for row in table.totals]
    return replace(form, title=title, notes=[*notes, *form.notes])


def _parts(rows: list[Row]) -> tuple[str, list[str] | None, list[Row]]:
    """Return the title, the header if there is one, and the lines, without the notes below."""
    rows = [row for row in rows if row.cells]
    start, stop = _extent(rows)
    if start == stop:
        return "", None, []
    title = ", ".join(filter(None, rows[0].cells)).lstrip("#, ") if start else ""
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows[start:stop])
    first, *rest = (Row(row.line, row.cells[margin:]) for row in rows[start:stop])
    if any(map(is_payoff_or_score, first.cells)):
        return title, None, [first, *rest]
    header = [first.cells[0].removeprefix("# "), *first.cells[1:]]
    # Logs that were joined repeat their header.
    return title, header, [row for row in rest if row.cells != first.cells]


def _extent(rows: list[Row]) -> tuple[int, int]:
    """Return where the table starts and stops; a title or a note has fewer cells than its lines."""
    filled = [sum(map(bool, row.cells)) for row in rows]
    if not filled:
        return 0, 0
    median = sorted(filled)[(len(filled) - 1) // 2]
    fewest_cells = 3 if median > 2 else 2
    full = [k for k, count in enumerate(filled) if count >= fewest_cells]
    if not full:
        return 0, 0
    start, stop = full[0], full[-1] + 1
    touches = stop < len(rows) and rows[stop].line == rows[stop - 1].line + 1
    if touches and not rows[stop].cells[0].startswith("#"):
        stop += 1  # a line that may have lost its payoffs
    return start, stop


def _rectangle(title: str, header: list[str] | None, lines: list[Row], width: int) -> LongTable:
    """Pad the lines to one length, and set the lines of totals aside."""
    if header and len(header) == width - 1 and {len(row.cells) for row in lines} == {width}:
        header = ["", *header]  # no corner cell, as R writes it
    width = max(width, len(header or ()))
    lines = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in lines]
    body = [row for row in lines if not _is_total(row)]
    return LongTable(title, header, body or lines, list(filter(_is_total, lines)))


def _is_total(row: Row) -> bool:
    return "" in row.cells[1:2] and is_summary_heading(row.cells[0])


def _check_lines(body: list[Row], roles: Roles, headings: list[str]) -> None:
    """Refuse a line with a cell that has no heading, or that lacks an action or a payoff."""
    for row in body:
        if any(row.cells[len(headings) :]):
            problem = f"this line has more cells than the {len(headings)} headings"
            raise at_line(row.line, f"{problem}; a cell that holds the delimiter needs quotes")
    for k in sorted({*roles.actions, *roles.payoffs}):
        for row in body:
            if not row.cells[k]:
                raise at_line(row.line, f"{column_name(headings, k)} is empty; fill it")


def _payoffs(
    body: list[Row], roles: Roles, headings: list[str], options: TableOptions, decimals: str
) -> Array:
    """Return each line's payoffs: one for each player, or the first player's alone."""
    if roles.winner is not None:
        if options.scores:
            winners = column_name(headings, roles.winner)
            raise GameFileError(f"scores is for numbers, but {winners} holds results; leave it out")
        return results(body, roles, headings, ordered=options.columns is not None)
    cells = [Row(row.line, [row.cells[k] for k in roles.payoffs]) for row in body]
    names = [column_name(headings, k) for k in roles.payoffs]
    readings = readings_for(decimals, singles=True, pairs=False, scores=True)
    reading, values = read_cells(cells, readings, names, may_be_labels=False)
    payoffs = np.array([[values[cell][0] for cell in row.cells] for row in cells])
    records = reading.notation == "record" and len(names) == 1
    if options.scores is None:
        _refuse_unplayed(np.isnan(payoffs), cells, names, records)
        # The record of a match within one population tells of both sides.
        if not (records and options.kind == "one-population" and _are_matches(body, roles)):
            return payoffs
    scores = _scores(cells, names, reading, payoffs)
    return by_higher_score(scores) if options.scores == "winner" else shares(scores, body, names)


def _are_matches(body: list[Row], roles: Roles) -> bool:
    """Return whether no action meets itself, as none does in a league."""
    first, second = roles.actions
    return all(row.cells[first] != row.cells[second] for row in body)


def _scores(cells: list[Row], names: list[str], reading: Reading, payoffs: Array) -> Array:
    """Return both sides' scores, from one column of cells such as 2-1 or two of numbers."""
    if len(names) == 1 and reading.notation == "record":
        return np.array([parse_record(row.cells[0], reading.decimal) for row in cells])
    if len(names) == 2 and reading.notation == "number":
        return payoffs
    raise GameFileError(
        "scores is for one column of cells such as 2-1, or a column of numbers for each of two "
        f"sides; the payoffs are in {' and '.join(names)}"
    )


def _refuse_unplayed(unplayed: Array, cells: list[Row], names: list[str], records: bool) -> None:
    """Refuse the first cell that records no games, as 0-0 does."""
    if not unplayed.any():
        return
    i, j = np.argwhere(unplayed)[0]
    advice = "remove the line if the two never met"
    if records:
        advice += ", or give scores='winner' if 2-1 is one match won and 0-0 a draw"
    problem = f"{excerpt(cells[i].cells[j])} records no games ({names[j]})"
    raise at_line(cells[i].line, f"{problem}; {advice}")


def _spelled_alike(column: Sequence[str]) -> list[str]:
    """Return a column of actions in which 1 and 1.0 are the same, and spacing does not count."""
    names = {
        cell: re.sub(r"^(-?\d+)[.,]0+$", r"\1", " ".join(cell.split())) for cell in set(column)
    }
    return [names[cell] for cell in column]


def _listed(played: Sequence[str]) -> list[str]:
    """Return the actions in order of appearance, or of size if they are numbers."""
    labels = list(dict.fromkeys(played))
    numbers = [number for number in map(parse_number, labels) if number is not None]
    if len(numbers) < len(labels):
        return labels
    return [label for _, label in sorted(zip(numbers, labels, strict=True))]


def _mean_payoffs(
    played: list[list[str]], payoffs: Array, options: TableOptions, by_outcome: bool
) -> NormalForm:
    """Return the game of mean payoffs; ``played`` has each player's action on every line."""
    labels = [_listed(actions) for actions in played]
    everyone = _listed(played[0] + played[1])
    two_sides = payoffs.shape[1] == len(played) == 2
    may_pool = two_sides and len(everyone) < len(labels[0]) + len(labels[1])
    # A table that has each profile just once is a game as it stands, and `kind` is checked on it.
    each_once = len(payoffs) == len(set(zip(*played, strict=True))) == prod(map(len, labels))
    pooled = by_outcome or (may_pool and options.kind == "one-population" and not each_once)
    if pooled:  # each match counts twice, once from each side
        played = [played[0] + played[1], played[1] + played[0]]
        payoffs = payoffs.T.reshape(-1, 1)
    if pooled or set(labels[0]) == set(labels[1]):
        labels[:2] = everyone, everyone
    form = NormalForm(_means(played, payoffs, labels), labels=labels)
    if len(played) == 2 and any(map(is_summary_heading, everyone)):
        form = without_totals(form, options)
    labels, notes = [list(actions) for actions in form.labels or ()], list(form.notes)
    if len(form.tables) == 1:
        fill_diagonal(form.tables[0], labels, notes)
    if np.isnan(form.tables[0]).any():
        suggest_pooling = may_pool and not pooled and options.kind != "one-population"
        raise _missing_profiles(form.tables, labels, pooled, suggest_pooling)
    return replace(form, notes=notes)


def _means(played: list[list[str]], payoffs: Array, labels: list[list[str]]) -> list[Array]:
    """Return a table of means for each column of payoffs, with NaN where no line has a profile."""
    shape = [len(actions) for actions in labels]
    check_size(shape)
    indices = []
    for actions, column in zip(labels, played, strict=True):
        place = {action: k for k, action in enumerate(actions)}
        indices.append([place[action] for action in column])
    profiles = np.ravel_multi_index(indices, shape)
    counts = np.bincount(profiles, minlength=prod(shape))
    with np.errstate(invalid="ignore"):
        tables = [
            (np.bincount(profiles, u, len(counts)) / counts).reshape(shape) for u in payoffs.T
        ]
    if np.isinf(tables).any():
        raise GameFileError("the payoffs overflow when repeats are added; scale them down")
    return tables


def _missing_profiles(
    tables: Sequence[Array], labels: list[list[str]], pooled: bool, suggest_pooling: bool
) -> GameFileError:
    """Return the error that lists the profiles which have no line, and says how to fill them."""
    missing, total, noun = np.argwhere(np.isnan(tables[0])), tables[0].size, "profiles"
    same_actions = len(labels) == 2 and labels[0] == labels[1]
    advice = "add a line for each"
    if same_actions:
        size, diagonal = len(labels[0]), missing[:, 0] == missing[:, 1]
        if pooled and diagonal.sum() == size > 1:  # one line fills both of a pair's cells
            missing = missing[missing[:, 0] < missing[:, 1]]
            total, noun = size * (size - 1) // 2, "pairs"
        else:  # the diagonal is listed last, since it may not be needed
            missing = np.concatenate([missing[~diagonal], missing[diagonal]])
        advice += " (for two that never met, with the result to assume, such as a draw or 50%)"
    if suggest_pooling:
        advice += ", or give kind='one-population' if it does not matter who is listed first"
    if spellings := _two_spellings(labels[0] + labels[1]):
        advice = f"if {' and '.join(map(excerpt, spellings))} are one action, spell it alike"
    listed = [
        ", ".join(excerpt(labels[player][k]) for player, k in enumerate(profile))
        for profile in missing[:5]
    ]
    verb, more = "is" if len(missing) == 1 else "are", ", ..." if len(missing) > 5 else ""
    return GameFileError(
        f"{len(missing):,} of the {total:,} {noun} {verb} missing: "
        f"({'), ('.join(listed)}){more}; {advice}"
    )


def _two_spellings(labels: list[str]) -> tuple[str, str] | None:
    """Return two labels that differ only in case, if there are any."""
    seen: dict[str, str] = {}
    for label in labels:
        if (other := seen.setdefault(label_key(label), label)) != label:
            return other, label
    return None
