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

_FINEST = 1e-11
_NARROWEST_WINDOW = 1e-6
_MOST_SPLITS = 400


class Crossing(NamedTuple):
    """A change in the number of growing modes."""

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
    """Halve a step wherever the count of growing modes changes, or could change and change back."""
    left, pending, splits = first.point, [(last.point, True)], 0
    shown, changes = left, []
    while pending:
        right, suspect = pending[-1]
        chord = secant(left, right)
        width, changed = np.abs(chord).max(), left.spectrum.growing != right.spectrum.growing
        wanted = width > _FINEST if changed else suspect and width > _NARROWEST_WINDOW
        if wanted and (splits := splits + 1) < _MOST_SPLITS:
            middle = correct(family, (position(left) + position(right)) / 2, left, chord)
            if middle and np.abs(secant(left, middle) - chord / 2).max() < 0.45 * width:
                suspect = _bends_near_axis(left, middle, right)
                pending[-1:] = [(right, suspect), (middle, suspect)]
                continue
        if changed:
            changes.append((left, right))
        left = pending.pop()[0]
        # Modes that cross together are parted by rounding, so changes close by count as one.
        if changes and (not pending or np.abs(secant(changes[-1][1], left)).max() > 1e-7):
            if crossing := _classify(first, last, changes[0][0], changes[-1][1]):
                yield crossing
            changes, shown = [], left
            if pending:
                yield left
        elif pending and not changes and np.abs(secant(shown, left)).max() > 5e-3:
            yield (shown := left)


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
    """Name the change between two close points, unless only the error bound has changed."""
    counts = left.spectrum.growing, right.spectrum.growing
    if counts[0] == counts[1]:
        return None
    stabler, less_stable = (left, right) if counts[0] < counts[1] else (right, left)
    rank = min(counts)
    value = less_stable.spectrum.values[rank]
    ends = [p.spectrum.values for p in (stabler, first.point, last.point)]
    near, *far = (values[rank].real if rank < len(values) else 0.0 for values in ends)
    if min(near, *far) > value.real / 2:
        return None
    along = first.direction[-1], last.direction[-1]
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
