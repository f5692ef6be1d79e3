"""Names that Gambit reads back, and the comment from which we restore the original ones.

Gambit refuses a label with a control character or with spaces doubled or at its ends, and renames
repeated labels. In any string it garbles a backslash before a quote, a backslash or the end.
"""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from urllib.parse import quote, unquote

from .normal_form import NormalForm, excerpt

_MARK = "nashloop 1: original names "
_GARBLED = re.compile(r'\\(?=["\\]|\Z)|(?<=\\)\\')
_BAD_SPACE = re.compile(r"[\s\x00-\x1f\x7f-\x9f]{2,}|[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def for_gambit(form: NormalForm) -> NormalForm:
    """Return the game with names that Gambit keeps as they are."""
    return replace(
        form,
        title=_GARBLED.sub("/", form.title),
        players=form.players and _labels(form.players),
        labels=form.labels and [_labels(labels) for labels in form.labels],
    )


def _labels(originals: Sequence[str]) -> list[str]:
    """Return the labels without what Gambit refuses, and with a number after each repeat."""
    cleaned = [_GARBLED.sub("/", _BAD_SPACE.sub(" ", label).strip()) for label in originals]
    # A label that needs no change keeps its name, wherever it stands.
    unchanged = {label for label, old in zip(cleaned, originals, strict=True) if label == old}
    taken, seen, labels = set(cleaned), set(), []
    for label, old in zip(cleaned, originals, strict=True):
        name, copy = label, 1
        if label and (label in seen or (label != old and label in unchanged)):
            while name in taken:
                copy += 1
                name = f"{label} ({copy})"
        taken.add(name)
        seen.add(name)
        labels.append(name)
    return labels


def _names(form: NormalForm) -> list[list[str]]:
    """Return the title, the players' names, and then each player's labels."""
    return [[form.title], list(form.players or ()), *map(list, form.labels or ())]


def changes(form: NormalForm) -> list[str]:
    """Return each name that `for_gambit` changes, in words."""
    before, after = _names(form), _names(for_gambit(form))
    if form.one_population:  # its second player is our own copy of the first
        before[1], after[1] = before[1][:1], after[1][:1]
    pairs = zip(chain(*before), chain(*after), strict=True)
    return [f"{excerpt(old)} as {excerpt(new)}" for old, new in dict.fromkeys(pairs) if old != new]


def names_comment(form: NormalForm) -> str:
    """Return the comment that keeps the names, or "" if Gambit takes them as they are."""
    if _names(form) == _names(for_gambit(form)):
        return ""
    return _MARK + quote(json.dumps(_names(form), ensure_ascii=False), safe="[], ")


def restored(form: NormalForm, comment: str) -> NormalForm:
    """Return the game with its original names, unless the file's names were edited since."""
    with suppress(ValueError, TypeError, RecursionError):
        (title,), players, *labels = json.loads(unquote(comment.partition(_MARK)[2]))
        original = replace(
            form, title=title, players=players or form.players, labels=labels or form.labels
        )
        if _names(for_gambit(original)) == _names(form):
            return original
    return form
