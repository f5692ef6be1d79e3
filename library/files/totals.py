"""Telling rows and columns of totals or means from actions, by their numbers and labels.

A *line* is a row or a column. One that may be a summary gets a verdict: it is dropped, it is kept
with a note, or the table is refused. docs/game-files.md has the table of cases. A line's *partner*
is the line across that has the same label, and in a *chart* most lines have one.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product, takewhile
from typing import Literal, NamedTuple

import numpy as np

from nashloop.blocks.core import Array

from .labels import label_key, partners
from .matchups import constant_sum, opposite_cells
from .normal_form import GameFileError, NormalForm, TableOptions, excerpt
from .numerals import parse_number, rounding_unit

_HEADING = re.compile(
    r"((grand|row|col|column|weighted|overall) )?"
    r"(totals?|tot|sums?|averages?|avg|means?|overall|all|margins?|win ?(rate|%)"
    r"|σ|∑|ø|⌀|summe|gesamt\w*|mittel(wert)?|durchschnitt|somme|moyenne|suma|soma|somma|totale"
    r"|totaal|m[eé]dia|promedio|gemiddelde|итого|всего|сумма|среднее|合計|合计|总计|平均|합계|평균)"
    r"( (payoffs?|scores?|wins|win ?rate|%))?"
)
_NEVER_LAST_ACTION = ("total", "totals", "sum", "average")
# An agreement whose chance is below this is taken for no coincidence.
_COINCIDENCE = 0.01

Verdict = Literal["drop", "refuse", "keep"]


class Agreement(NamedTuple):
    """How a line agrees with the sum or the mean of others."""

    statistic: str  # "sums" or "means"
    exact: bool  # and not merely to the digits shown
    constant: bool  # the line holds one value throughout
    chance: float  # roughly, that an action would agree as well
    others_vary: bool  # the other lines are not all multiples of one, as in a game of products


def is_summary_heading(label: str) -> bool:
    """Return whether a label is one of the usual headings of totals and means."""
    return bool(_HEADING.fullmatch(label_key(re.sub(r"[_.:()]", " ", label))))


@dataclass
class _Lines:
    """The rows or the columns of a table, and those among them that their labels make suspect."""

    word: str  # "row" or "column"
    labels: Sequence[str]
    partner: dict[int, int]  # the line across that has the same label
    headed_as_total: set[int]
    unpartnered: set[int]  # in a chart, where most labels stand on both sides

    @property
    def suspects(self) -> set[int]:
        return self.headed_as_total | self.unpartnered

    @property
    def unsuspected(self) -> list[int]:
        suspects = self.suspects
        return [k for k in range(len(self.labels)) if k not in suspects]

    def name(self, k: int) -> str:
        return f"{self.word} {excerpt(self.labels[k]) if self.labels[k] else k + 1}"


def _lines(word: str, labels: Sequence[str], across: Sequence[str]) -> _Lines:
    """Return one axis of a table, given its labels and those of the axis across."""
    partner, places = partners(labels, across), range(len(labels))
    shared = sum(not is_summary_heading(labels[k]) for k in partner)
    unpartnered = set()
    if shared >= 2 and 2 * shared >= min(len(labels), len(across)):  # a chart
        unpartnered = {k for k in places if k not in partner and parse_number(labels[k]) is None}

    def like_total(k: int) -> bool:
        return is_summary_heading(labels[k]) or (not labels[k] and any(labels))

    at_edges = {*takewhile(like_total, places), *takewhile(like_total, reversed(places))}
    headed_as_total = at_edges | set(filter(like_total, unpartnered))
    return _Lines(word, labels, partner, headed_as_total, unpartnered)


def _rows_and_columns(labels: Sequence[Sequence[str]]) -> tuple[_Lines, _Lines]:
    rows, columns = labels
    return _lines("row", rows, columns), _lines("column", columns, rows)


def suspects_by_label(labels: Sequence[Sequence[str]]) -> list[set[int]]:
    """Return the rows and the columns that have a total's heading, or no partner in a chart."""
    return [lines.suspects for lines in _rows_and_columns(labels)]


def find_actions(
    tables: Array,
    labels: Sequence[Sequence[str]],
    options: TableOptions,
    notes: list[str],
    weights: Array | None = None,
) -> list[list[int]]:
    """Return the rows and the columns that are actions.

    ``tables`` has one matrix a player, with NaN for gaps. ``weights`` counts each cell's games.
    """
    kept = [list(range(len(side))) for side in labels]
    if options.totals != "keep":
        must_be_square = len(tables) == 1 and options.kind not in ("zero-sum", "common-interest")
        for axis, k, verdict, finding in _verdicts(tables, labels, weights, must_be_square):
            if _is_dropped(verdict, finding, options, notes):
                kept[axis].remove(k)
    if not all(kept):
        raise GameFileError("the table holds only totals; if they are actions, give totals='keep'")
    return kept


def without_totals(form: NormalForm, options: TableOptions) -> NormalForm:
    """Return labelled matrices without their rows and columns of totals or means."""
    if not form.labels:
        return form
    notes: list[str] = []
    rows, columns = find_actions(np.array(form.tables), form.labels, options, notes)
    return replace(
        form,
        tables=[table[np.ix_(rows, columns)] for table in form.tables],
        labels=[[form.labels[0][i] for i in rows], [form.labels[1][j] for j in columns]],
        notes=notes,
    )


def _verdicts(
    tables: Array, labels: Sequence[Sequence[str]], weights: Array | None, must_be_square: bool
) -> Iterator[tuple[int, int, Verdict, str]]:
    """Yield each doubtful line's axis, place and verdict, and in words what was found."""
    rows, columns = _rows_and_columns(labels)
    with np.errstate(all="ignore"):
        in_rows = _agreeing_rows(tables, weights, rows, columns)
        in_columns = _agreeing_rows(
            tables.mT, None if weights is None else weights.T, columns, rows
        )
    axes = [
        (rows, in_rows, in_columns, tables[..., columns.unsuspected]),
        (columns, in_columns, in_rows, tables.mT[..., rows.unsuspected]),
    ]
    for axis, (lines, agreements, across, as_rows) in enumerate(axes):
        for k in sorted({*agreements, *lines.headed_as_total}):
            if k in agreements:
                verdict = _judge_agreement(lines, k, agreements, across, must_be_square)
                reason = f"holds the {agreements[k].statistic} of other {lines.word}s"
            else:
                verdict = _judge_heading(lines, k, as_rows)
                reason = "looks like a summary of the payoffs"
            if verdict:
                yield axis, k, verdict, f"{lines.name(k)} {reason}"


def _is_dropped(verdict: Verdict, finding: str, options: TableOptions, notes: list[str]) -> bool:
    """Carry out a verdict, unless the caller has settled the matter."""
    choice = "give totals='drop' to leave it out, or totals='keep' if it is an action"
    if options.totals == "drop":
        return True
    if verdict == "drop":
        notes.append(f"{finding}, and was left out; if it is an action, give totals='keep'")
    elif verdict == "refuse" and options.labels is None:
        raise GameFileError(f"{finding}; {choice}")
    else:
        notes.append(f"{finding}, but was read as an action; {choice}")
    return verdict == "drop"


def _judge_agreement(
    lines: _Lines,
    k: int,
    agreements: dict[int, Agreement],
    across: dict[int, Agreement],
    must_be_square: bool,
) -> Verdict | None:
    """Judge a line whose numbers agree; ``across`` holds the agreements on the other axis."""
    if k in lines.headed_as_total:
        return "drop"
    agreement = agreements[k]
    rest_is_a_chart = lines.unpartnered <= {*agreements, *lines.headed_as_total}
    if k in lines.unpartnered and rest_is_a_chart:
        return _judge_beside_chart(agreement, must_be_square)
    if agreement.constant:
        return None
    if k not in (0, len(lines.labels) - 1):
        return "refuse" if agreement.chance < _COINCIDENCE / 5 else None
    if parse_number(lines.labels[k]) is not None:
        return None
    if k in lines.partner:
        return _judge_with_partner(agreement, across.get(lines.partner[k]))
    last_across = across[max(across)] if across and k > 0 else None
    return _judge_at_edge(lines, k, agreement, last_across)


def _judge_beside_chart(agreement: Agreement, must_be_square: bool) -> Verdict | None:
    """Judge a line that has no partner, where the other lines make a square chart."""
    threshold = 5 * _COINCIDENCE if agreement.exact else _COINCIDENCE
    convincing = agreement.chance < threshold or (must_be_square and agreement.exact)
    # A constant line is the totals of a fair game, or an action such as passing.
    if convincing and not agreement.constant:
        return "drop"
    if must_be_square:
        return "refuse"
    return "keep" if agreement.exact else None


def _judge_with_partner(agreement: Agreement, partner: Agreement | None) -> Verdict | None:
    """Judge a first or last line whose label also stands on the other axis."""
    if partner is None or agreement.chance * partner.chance >= _COINCIDENCE:
        return None
    # It is never dropped, since a mixed strategy that is listed as an action looks the same.
    return "refuse" if agreement.others_vary else "keep"


def _judge_at_edge(
    lines: _Lines, k: int, agreement: Agreement, last_across: Agreement | None
) -> Verdict | None:
    """Judge a first or last line of whose label nothing can be told."""
    chance, on_both_axes = agreement.chance, False
    if last_across and last_across.exact and agreement.exact and not last_across.constant:
        chance, on_both_axes = chance * last_across.chance, True
    if chance >= _COINCIDENCE:
        nearly_convincing = agreement.exact and agreement.chance < 3 * _COINCIDENCE
        return "keep" if lines.labels[k] and nearly_convincing else None
    sure = on_both_axes or (len(lines.labels) > 3 and agreement.chance < _COINCIDENCE / 5)
    return "refuse" if sure and agreement.others_vary else "keep"


def _judge_heading(lines: _Lines, k: int, tables: Array) -> Verdict | None:
    """Judge a line with a total's heading but other numbers: weighted, outdated, or an action's."""
    is_last = k == len(lines.labels) - 1
    if k in lines.unpartnered or (is_last and lines.labels[k].casefold() in _NEVER_LAST_ACTION):
        return "refuse"
    if len(lines.unsuspected) < 2 or not lines.labels[k]:
        return None
    # A weighted mean lies between the least and the greatest of the others.
    others, line = tables[:, lines.unsuspected], tables[:, k]
    between = (np.fmin.reduce(others, axis=1) <= line) & (line <= np.fmax.reduce(others, axis=1))
    return "keep" if between.all() else None


def _agreeing_rows(
    tables: Array, weights: Array | None, rows: _Lines, columns: _Lines
) -> dict[int, Agreement]:
    """Return the suspect rows, and the first and last, that are the sum or mean of others."""
    height, compared = len(rows.labels), columns.unsuspected
    if not compared or height < 3:
        return {}
    versions = [version[..., compared] for version in _diagonal_versions(tables, rows)]
    weights = None if weights is None else weights[:, compared]
    # Only the lines near the ends are tried, so that the work stays linear in the table's size.
    candidates = sorted({0, height - 1, *rows.suspects})
    best = {}
    for k in {*candidates[:8], *candidates[-8:]}:
        agreements: list[Agreement] = []
        for others, version in product(_summarised_rows(rows, k), versions):
            agreements += _agreements(
                versions[0][:, k],
                version[:, others],
                None if weights is None else weights[others, :],
                cells_may_be_rounded=k in rows.headed_as_total,
            )
        if agreements:
            best[k] = min(agreements, key=lambda agreement: (not agreement.exact, agreement.chance))
    return best


def _summarised_rows(rows: _Lines, k: int) -> list[tuple[int, ...]]:
    """Return the sets of rows that row k may sum up: with and without the other suspects."""
    others = [j for j in range(len(rows.labels)) if j != k]
    choices = {
        tuple(j for j in others if j not in left_out)
        for left_out in (rows.suspects, rows.headed_as_total, set[int]())
    }
    return sorted(choice for choice in choices if len(choice) > 1)


def _diagonal_versions(tables: Array, rows: _Lines) -> Iterator[Array]:
    """Yield the tables as given, and then with a chart's diagonal treated in the other way.

    Totals may count a blank diagonal as even matches, or leave out a diagonal that is filled.
    """
    yield tables
    chart_rows = [k for k in rows.unsuspected if k in rows.partner]
    if len(chart_rows) < 2 or not rows.suspects:
        return
    chart_columns = [rows.partner[k] for k in chart_rows]
    version = tables.copy()
    if np.isnan(tables[:, chart_rows, chart_columns]).all():
        for table in version:
            total = constant_sum(*opposite_cells(table[np.ix_(chart_rows, chart_columns)]))
            if total is not None:
                table[chart_rows, chart_columns] = total / 2
    else:
        version[:, chart_rows, chart_columns] = np.nan
    yield version


def _agreements(
    line: Array, others: Array, weights: Array | None, *, cells_may_be_rounded: bool
) -> Iterator[Agreement]:
    """Yield each statistic of the other rows that the line equals, to the digits that it shows."""
    filled = ~np.isnan(line)
    if not filled.any() or (~filled).sum(axis=1).max() > 1:  # only a corner may be left blank
        return
    values, cells = line[filled], others[~np.isnan(others)]
    noise, half_digit = 1e-9 * np.abs(cells).max(initial=0), rounding_unit(values) / 2
    for name, expected in _statistics(others, weights):
        error = np.abs(expected[filled] - values).max()
        # A sum that is a whole number is not taken to be rounded.
        allowed = half_digit if name == "means" or half_digit < 0.5 else 0.0
        if cells_may_be_rounded and (unit := rounding_unit(cells)) < 1:
            allowed += unit / 2 * (others.shape[1] if name == "sums" else 1)
        if not error <= allowed + noise:  # written so, because the error may be NaN
            continue
        exact = bool(error <= noise)
        chance_in_one_cell = 1 / len(np.unique([*cells, *values]))
        if not exact:
            chance_in_one_cell = min(max(chance_in_one_cell, 4 * allowed / np.ptp(cells)), 1.0)
        constant = all(len(set(payoffs[~np.isnan(payoffs)])) <= 1 for payoffs in line)
        scaled = np.nan_to_num(np.hstack(list(others)) / np.abs(cells).max(initial=0))
        others_vary = bool(np.linalg.matrix_rank(scaled) > 1)
        yield Agreement(name, exact, constant, chance_in_one_cell**values.size, others_vary)


def _statistics(rows: Array, weights: Array | None) -> Iterator[tuple[str, Array]]:
    """Yield the rows' sums and means, and their means weighted by games if those are known."""
    present, sums = ~np.isnan(rows), np.nansum(rows, axis=1)
    yield "sums", sums
    yield "means", sums / present.sum(axis=1)
    if weights is not None:
        yield "means", np.nansum(rows * weights, axis=1) / np.nansum(present * weights, axis=1)
