"""Whether a table has a line for each profile or is a matrix. One that may be either is refused.

Throughout, ``used`` lists the columns that are not mere bookkeeping, and the headings of a table
without a header are empty.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations, product
from math import prod
from typing import TypeAlias

from .csv_cells import is_gap, is_payoff_or_score
from .labels import label_key
from .long_headings import names_action, names_payoff, sets_actions_apart
from .normal_form import GameFileError, column_name

Columns: TypeAlias = Sequence[Sequence[str]]

HOW_TO_NAME_COLUMNS = (
    "name each player's column of actions and then each one's payoffs, "
    "as in columns='row,col,u1,u2'"
)
_LETTER = re.compile(r"[^\W\d]")
# Two columns of a matrix with fewer rows often hold every pair of their values by chance.
_ROWS_BEYOND_CHANCE = 6
_MOST_COLUMNS_COMPARED = 12


def is_text(column: Sequence[str]) -> bool:
    """Return whether a column has several labels; a single one may be a mistyped payoff."""
    cells = set(column)
    spelled = filter(_LETTER.search, cells)
    return any(map(_is_label, spelled)) and sum(map(_is_label, cells)) > 1


def _is_label(cell: str) -> bool:
    return not (is_payoff_or_score(cell) or is_gap(cell))


def is_long(headings: list[str], columns: Columns, used: list[int]) -> bool:
    """Return whether the table is long, by its headings and its cells."""
    names = [headings[k] for k in used]
    text = [k for k in used if is_text(columns[k])]
    if _has_header_of_matrix(headings, columns, used, text):
        return False
    if "winner" in map(label_key, names) and len(text) > 1:
        return True
    if len(used) < 3 or any(map(is_payoff_or_score, names)):
        return False
    payoffs = [k for k in used if names_payoff(headings[k]) and k not in text]
    if len(text) > 1:
        return _is_long_with_named_actions(headings, columns, used, text, payoffs)
    actions = [k for k in used if names_action(headings[k]) and k not in payoffs]
    if payoffs and len(actions) > 1:
        return True
    if _mostly_filled(columns, used) and _is_long_with_numbered_actions(
        headings, columns, used, text, payoffs
    ):
        return True
    _refuse_possible_actions(headings, columns, used, actions)
    return False


def _halves(used: list[int]) -> tuple[list[int], list[int]]:
    """Return where the actions and the payoffs stand in a long table with no other columns."""
    middle = (len(used) + 1) // 2
    return used[:middle], used[middle:]


def _has_header_of_matrix(
    headings: list[str], columns: Columns, used: list[int], text: list[int]
) -> bool:
    """Return whether the header has a gap, repeats itself, or has the labels of the rows."""
    names = [headings[k] for k in used]
    if any(names) and not all(names):
        return True
    if any(names) and len(set(names)) < len(names):
        # Headings may name the players twice, but other repeats are matrices side by side.
        first, second = ([headings[k] for k in half] for half in _halves(used))
        if not (all(headings) and first == second and columns[0] != columns[len(columns) // 2]):
            return True
    row_labels = set(map(label_key, set(columns[0]))) - {""}
    return len(row_labels & set(map(label_key, headings))) > 1 and text[:2] != [0, 1]


def _is_long_with_named_actions(
    headings: list[str], columns: Columns, used: list[int], text: list[int], payoffs: list[int]
) -> bool:
    """Judge a table with two or more columns of text."""
    first, second = columns[text[0]], columns[text[1]]
    # Stacked matrices may leave some labels blank.
    filled = all(first) and _mostly_filled(columns, used)
    same_actions = set(first) & set(second)
    if payoffs or same_actions or sets_actions_apart(headings, text[:2], _halves(used)[1]):
        # Matrices side by side repeat their labels.
        return first != second and (bool(payoffs) or filled)
    repeats = len(set(first)) < len(first) and len(set(second)) < len(second)
    if repeats and filled and text[:2] == used[:2]:
        finding = f"the rows have more than one label each, in {_named(headings, text[:2])}"
        raise _ambiguous(finding, headings, otherwise="keep one column of labels")
    return False


def _is_long_with_numbered_actions(
    headings: list[str], columns: Columns, used: list[int], text: list[int], payoffs: list[int]
) -> bool:
    """Judge a table of numbers by whether it has just actions and payoffs, and every profile."""
    if len(payoffs) == 1 and len(headings[payoffs[0]]) == 1:
        payoffs = []  # a lone u may as well be "up"
    first_half, second_half = _halves(used)
    actions = [k for k in used if k not in payoffs] if payoffs else first_half
    profiles = list(zip(*(columns[k] for k in actions), strict=True))
    sizes = [len(set(columns[k])) for k in actions]
    if len(actions) < 2 or max(sizes) == len(profiles):
        return False
    complete = min(sizes) > 1 and len(set(profiles)) == prod(sizes)
    set_apart = sets_actions_apart(headings, actions, second_half)
    if complete and (payoffs or set_apart):
        return True
    numbered = set_apart and not text and 2 * max(sizes) <= len(profiles)
    if numbered or len(payoffs) == len(actions) or payoffs == used[-1:]:
        raise _ambiguous("the headings are those of actions and their payoffs", headings)
    if (
        complete
        and not text
        and _in_order_of_loops(columns, actions)
        and _has_other_values(columns, actions, used)
    ):
        raise _ambiguous(f"{_named(headings, actions)} run through every profile", headings)
    return False


def _refuse_possible_actions(
    headings: list[str], columns: Columns, used: list[int], headed_as_actions: list[int]
) -> None:
    """Refuse a table in which any two columns look like actions, whatever stands beside them."""
    height = len(columns[0])
    if is_text(columns[0]) and len(set(columns[0])) == height:
        return  # each row has a different label, as in a matrix
    filled = [k for k in used if all(columns[k])]
    repeating = [k for k in filled if 1 < len(set(columns[k])) <= (height + 1) // 2]
    suspects = [k for k in headed_as_actions if k in repeating]
    other_numbers = [k for k in used if k not in headed_as_actions and not is_text(columns[k])]
    if len(suspects) > 1 and other_numbers and height > 3:
        raise _ambiguous(f"{_named(headings, suspects)} are headed as actions", headings)
    balanced = [k for k in repeating if _equally_often(columns[k])]
    for first, second in combinations(balanced[:_MOST_COLUMNS_COMPARED], 2):
        pair = [first, second]
        if not (_are_crossed(columns, pair) and _has_other_values(columns, pair, used)):
            continue
        leading, in_order = pair == used[:2], _in_order_of_loops(columns, pair)
        if (leading and in_order) or (height >= _ROWS_BEYOND_CHANCE and (leading or in_order)):
            raise _ambiguous(f"{_named(headings, pair)} run through every profile", headings)


def _equally_often(values: Sequence[object]) -> bool:
    return len(set(Counter(values).values())) == 1


def _are_crossed(columns: Columns, pair: list[int]) -> bool:
    """Return whether each value of one column meets each value of the other, equally often."""
    first, second = (columns[k] for k in pair)
    profiles = list(zip(first, second, strict=True))
    return len(set(profiles)) == len(set(first)) * len(set(second)) and _equally_often(profiles)


def _in_order_of_loops(columns: Columns, actions: list[int]) -> bool:
    """Return whether the profiles come as from nested loops, the first or the last innermost."""
    values = [list(dict.fromkeys(columns[k])) for k in actions]
    profiles = list(dict.fromkeys(zip(*(columns[k] for k in actions), strict=True)))
    last_innermost = list(product(*values))
    first_innermost = [profile[::-1] for profile in product(*values[::-1])]
    return profiles in (last_innermost, first_innermost)


def _has_other_values(columns: Columns, actions: list[int], used: list[int]) -> bool:
    """Return whether the other columns hold new values, unlike those of a matrix of 0 and 1."""
    values = {cell for k in actions for cell in columns[k]}
    return any(not values.issuperset(columns[k]) for k in used if k not in actions)


def _mostly_filled(columns: Columns, used: list[int]) -> bool:
    """Return whether most cells of each column are filled, as they are not between two matrices."""
    return all(2 * sum(map(bool, columns[k])) > len(columns[k]) for k in used)


def _named(headings: list[str], columns: list[int]) -> str:
    return " and ".join(column_name(headings, k) for k in columns)


def _ambiguous(
    finding: str, headings: list[str], otherwise: str = "give layout='matrix' if it is a matrix"
) -> GameFileError:
    naming = HOW_TO_NAME_COLUMNS if any(headings) else f"add a header and {HOW_TO_NAME_COLUMNS}"
    return GameFileError(
        f"{finding}. If the table has a line for each profile, {naming}, or give layout='long' if "
        f"it has just those columns, in that order. Otherwise {otherwise}"
    )
