"""NumPy's ``.npy`` files: one matrix, or every player's table in one array."""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from .matchups import fill_diagonal
from .normal_form import GameFileError, NormalForm, TableLayout, check_size


def parse_npy(path: Path, layout: TableLayout | None) -> NormalForm:
    """Return the game in an array file."""
    try:
        # A memory map loads no data, so the size can be checked first.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError, SyntaxError, TypeError, TokenError) as error:
        if "Python objects" in str(error):
            raise GameFileError(
                "this array holds pickled Python objects, which are never loaded; "
                "save it with dtype=float"
            ) from None
        raise GameFileError(f"this .npy file is damaged ({error!s:.80})") from None
    if array.dtype.kind not in "biuf":
        raise GameFileError(f"payoffs must be real numbers; this array holds {array.dtype}")
    axis = _players_axis(array.shape, layout)
    check_size([size for k, size in enumerate(array.shape) if k != axis])
    with np.errstate(over="ignore"):
        payoffs = np.array(array, dtype=float)
    notes: list[str] = []
    if axis is None:
        fill_diagonal(payoffs, [[""] * size for size in payoffs.shape], notes)
    if not np.isfinite(payoffs).all():
        index = np.argwhere(~np.isfinite(payoffs))[0].tolist()
        raise GameFileError(f"the payoff at {index} is {payoffs[*index]}, not a finite number")
    tables = [payoffs] if axis is None else list(np.moveaxis(payoffs, axis, 0))
    return NormalForm(tables, notes=notes)


def _players_axis(shape: tuple[int, ...], layout: TableLayout | None) -> int | None:
    """Return the axis that counts the players, or ``None`` for one matrix."""
    players = len(shape) - 1
    fits: dict[str, int | None] = {}  # the players' axis in each layout that the shape allows
    if players == 1:
        fits["matrix"] = None
    elif players > 1:
        ends = {"two-matrices": 0, "pairs": players}
        fits = {name: axis for name, axis in ends.items() if shape[axis] == players}
    if not fits or 0 in shape:
        raise GameFileError(
            f"an array of shape {shape} is no game; save one matrix, or each player's table "
            "along the first or the last axis, as np.stack([A, B]) does"
        )
    if layout is None and len(fits) > 1:
        raise GameFileError(
            f"an array of shape {shape} is ambiguous; give layout='two-matrices' if its first "
            "axis counts the players, or layout='pairs' if its last does"
        )
    if layout is not None and layout not in fits:
        raise GameFileError(f"an array of shape {shape} does not have layout={layout!r}")
    return fits[layout] if layout else next(iter(fits.values()))
