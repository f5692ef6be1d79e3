"""Which labels name the same action. Such labels are called partners."""

from collections import Counter
from collections.abc import Sequence


def label_key(label: str) -> str:
    """Return a label without its case and spacing."""
    return " ".join(label.casefold().split())


def partners(first: Sequence[str], second: Sequence[str]) -> dict[int, int]:
    """Return the place in ``second`` of each label of ``first`` that stands once in each.

    Case and spacing count only where they tell two actions apart.
    """
    places: dict[int, int] = {}
    for key in (str, label_key):
        in_first = _unique_places([key(label) for label in first])
        in_second = _unique_places([key(label) for label in second])
        places |= {k: in_second[label] for label, k in in_first.items() if label in in_second}
    return dict(sorted(places.items()))


def _unique_places(labels: list[str]) -> dict[str, int]:
    """Return the place of each label that is neither empty nor repeated."""
    counts = Counter(labels)
    return {label: place for place, label in enumerate(labels) if label and counts[label] == 1}


def matching_order(wanted: Sequence[str], labels: Sequence[str]) -> list[int] | None:
    """Return the places that put ``labels`` in the wanted order, or ``None`` if actions differ."""
    places = partners(wanted, labels)
    if len(places) == len(wanted) == len(labels):
        return list(places.values())
    same = list(map(label_key, wanted)) == list(map(label_key, labels))
    return list(range(len(labels))) if same else None
