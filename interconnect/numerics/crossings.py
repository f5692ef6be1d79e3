"""Where eigenvalues cross the imaginary axis, or in rounds the unit circle, along a branch."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .continuation import Step, correct, position, secant
from .newton import Family
from .rest_equations import Point
from .spectrum import is_flip

Kind: TypeAlias = Literal[
    "Hopf", "fold", "branch point", "border collision", "flip", "Neimark-Sacker"
]

# Lengths along the branch, as `secant` measures them.
_FINEST = 1e-11  # to which a crossing is located
_SAME_PLACE = 1e-7  # within which several changes count as one crossing
_NARROWEST_WINDOW = 1e-6  # that is searched for a crossing there and back
_LEAST_SPACING = 5e-3  # of the extra points that are yielded
_MOST_SPLITS = 400


class Crossing(NamedTuple):
    """A change in the number of growing modes; ``growing`` is that number before and after."""

    point: Point
    kind: Kind
    frequency: float | None
    growing: tuple[int, int]


def with_crossings(family: Family, steps: Iterable[Step]) -> Iterator[Point | Crossing]:
    """Yield the branch's points, more of them where needed, and the crossings between them."""
    before = None
    for step in steps:
        if before is not None:
            yield from _between(family, before, step)
        yield step.point
        before = step


def _between(family: Family, first: Step, last: Step) -> Iterator[Point | Crossing]:
    """Yield the crossings within a step, and enough points between its ends to show them."""
    last_shown = first.point
    changes: list[tuple[Point, Point]] = []
    for left, right in _pieces(family, first.point, last.point):
        is_last = right is last.point
        if left.spectrum.growing != right.spectrum.growing:
            changes.append((left, right))
        # Modes that cross together are parted by rounding, so changes close by count as one.
        if changes and (is_last or _length(changes[-1][1], right) > _SAME_PLACE):
            if crossing := _classify(first, last, changes[0][0], changes[-1][1]):
                yield crossing
            changes = []
        elif changes or not _length(last_shown, right) > _LEAST_SPACING:
            continue
        if not is_last:
            last_shown = right
            yield right


def _pieces(family: Family, start: Point, end: Point) -> Iterator[tuple[Point, Point]]:
    """Yield the ends of a step's pieces, in order.

    A piece is halved if the count of growing modes changes on it, or if it is suspect: the count
    could change and change back.
    """
    left = start
    pending = [(end, True)]  # right ends, the nearest last, each with whether it is suspect
    splits = 0
    while pending:
        right, suspect = pending.pop()
        if left.spectrum.growing != right.spectrum.growing:
            too_wide = _length(left, right) > _FINEST
        else:
            too_wide = suspect and _length(left, right) > _NARROWEST_WINDOW
        if too_wide:
            splits += 1
            middle = _middle(family, left, right) if splits < _MOST_SPLITS else None
            if middle:
                suspect = _bends_near_axis(left, middle, right)
                pending += [(right, suspect), (middle, suspect)]
                continue
        yield left, right
        left = right


def _middle(family: Family, left: Point, right: Point) -> Point | None:
    """Return the point of the branch halfway between two others, if one is found there."""
    chord = secant(left, right)
    middle = correct(family, (position(left) + position(right)) / 2, left, chord)
    if middle and np.abs(secant(left, middle) - chord / 2).max() < 0.45 * np.abs(chord).max():
        return middle
    return None


def _length(left: Point, right: Point) -> float:
    return float(np.abs(secant(left, right)).max())


def _bends_near_axis(left: Point, middle: Point, right: Point) -> bool:
    """Whether some real part curves by as much as its distance from 0."""
    spectra = [point.spectrum.values for point in (left, middle, right)]
    if middle.system.flat.delays:  # of its endless roots, more or fewer are listed
        spectra = [values[: min(map(len, spectra))] for values in spectra]
    if len(set(map(len, spectra))) > 1:
        return False
    parts = np.real(spectra)
    bends = np.abs(parts[1] - (parts[0] + parts[2]) / 2)
    noise = middle.system.accuracy * np.abs(spectra[1]).max(initial=0.0)
    return bool(((4 * bends > np.abs(parts).min(axis=0)) & (bends > noise)).any())


def _classify(first: Step, last: Step, left: Point, right: Point) -> Crossing | None:
    """Name the change between two close points, unless only the error bound has changed.

    ``left`` and ``right`` lie within the step from ``first`` to ``last``.
    """
    counts = left.spectrum.growing, right.spectrum.growing
    if counts[0] == counts[1]:
        return None
    stabler, less_stable = (left, right) if counts[0] < counts[1] else (right, left)
    rank = min(counts)  # of the eigenvalue that crosses, counting from the rightmost
    value = less_stable.spectrum.values[rank]
    ends = [p.spectrum.values for p in (stabler, first.point, last.point)]
    # Its real part just before it crosses, and at the step's two ends.
    near, *far = (values[rank].real if rank < len(values) else 0.0 for values in ends)
    if min(near, *far) > value.real / 2:
        return None
    along = first.direction[-1], last.direction[-1]  # how the parameter moves; a fold reverses it
    oscillates = abs(value.imag) > 10 * value.real
    jumps = value.real - near > 0.1 * max(abs(part) for part in far) and (
        value.real - near > 1e-4 * np.abs(less_stable.spectrum.values).max()
    )
    if along[0] * along[1] < 0 and (jumps or not oscillates):
        return Crossing(stabler, "fold", None, counts)
    if jumps:
        return Crossing(stabler, "border collision", None, counts)
    dt = stabler.system.flat.dt
    if is_flip(value, dt, tolerance=1e-5):  # rounding may split a double multiplier at −1
        return Crossing(stabler, "flip", None, counts)
    if oscillates:
        return Crossing(stabler, "Neimark-Sacker" if dt else "Hopf", abs(float(value.imag)), counts)
    turns = min(map(abs, along)) < 1e-3
    return Crossing(stabler, "fold" if turns else "branch point", None, counts)
