"""The page on which blocks write their equations in LaTeX, and the symbols that it hands out.

A *page* is a `Notation`: one diagram's equations, and a list of what their symbols stand for.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .tex import in_formula, with_powers

_DIGITS = 6
_WIDTH = 64  # characters of numbers that fit on a line
_MOST_ROWS = 10  # amsmath's limit on a matrix's columns
_ROWS_TOGETHER = 12  # an environment is not broken across pages
_SCALARS_IN_ROW = 3
_VARIABLES = ("i", "j", "s", "t")


def signal_symbol(name: str) -> str:
    """Return the symbol of a block's output, which is its name."""
    if name in _VARIABLES:
        return rf"\mathsf{{{name}}}"
    escaped = in_formula(name)
    if len(name) == 1 and name.isalpha() and r"\text" not in escaped:
        return escaped.strip()
    return rf"\mathit{{{escaped}}}"


def rate(symbol: str) -> str:
    """Return a signal's derivative in time."""
    return rf"\tfrac{{d}}{{dt}}{symbol}" if symbol.startswith(r"\mathit") else rf"\dot{{{symbol}}}"


def following(symbol: str) -> str:
    """Return a signal's value in the next round."""
    return f"{symbol}^{{+}}"


def grouped(expression: str) -> str:
    """Return an expression as a factor, in parentheses if it needs them."""
    loose = expression.startswith("-") or any(
        operator in expression for operator in (" + ", " - ", r"\,")
    )
    return f"({expression})" if loose else expression


def decimal(value: float) -> str:
    """Return a number with six digits at most."""
    return with_powers(f"{value + 0.0:.{_DIGITS}g}")


def is_short(values: Any) -> bool:
    """Whether `decimal` gives all the digits of these numbers."""
    return all(float(f"{value:.{_DIGITS}g}") == value for value in np.ravel(values).tolist())


def matrix(rows: Iterable[Iterable[str]]) -> str:
    """Return entries in brackets."""
    return r"\begin{bmatrix} " + r" \\ ".join(map(" & ".join, rows)) + r" \end{bmatrix}"


class Notation:
    """A diagram's equations, and below them what their symbols stand for.

    No symbol is handed out for two things, nor if it is one of the ``signals``.
    """

    def __init__(self, signals: Iterable[str], dt: float = 0.0) -> None:
        self.dt = dt
        self._taken = set(signals)
        self._uses = Counter[str]()
        self._known: dict[tuple[object, ...], str] = {}
        self._equations: list[str] = []
        self._scalars: list[str] = []
        self._definitions: list[str] = []
        self.abridged = False
        """Whether some number is rounded, or left out."""

    def equation(self, left: str, right: str, note: str = "") -> None:
        """Add an equation. A note is ASCII text of ours, never a user's."""
        self._equations.append(f"{left} &= {right}{_noted(note)}")

    def motion(self, symbol: str, right: str, note: str = "", index: str = "") -> None:
        """Add the equation of a state whose rate is ``right``; in rounds, Euler's step of it."""
        if not self.dt:
            self.equation(rate(symbol) + index, right, note)
            return
        change = rf"{self.step_symbol}\,\bigl({right}\bigr)"
        self.equation(following(symbol) + index, f"{symbol}{index} + {change}", note)

    @property
    def step_symbol(self) -> str:
        """The symbol of the time between rounds."""
        return self.parameter("h", self.dt)

    @cached_property
    def shift_symbol(self) -> str:
        """The symbol of the shift by one round; the usual z is taken by the scores."""
        symbol = self.fresh("q")
        self._definitions.append(rf"{symbol} &\text{{ takes a signal to its next round}}")
        return symbol

    def laplace_symbol(self) -> str:
        """Return s, and in rounds say what Euler's step makes of it."""
        if self.dt:
            return self.defined("s", f"({self.shift_symbol} - 1)/{self.step_symbol}")
        return "s"

    def remark(self, symbol: str, words: str) -> None:
        """Say in words of ours what a signal is."""
        self._equations.append(rf"{symbol} &\text{{ is {words}}}")

    def fresh(self, letter: str) -> str:
        """Return the letter, with a number if it is taken."""
        self._uses[letter] += 1
        count = self._uses[letter] + (letter in self._taken)
        return letter if count == 1 else f"{{{letter}_{{{count}}}}}"

    def named(self, expression: str) -> str:
        """Return a symbol for an expression, so that it can take an index."""
        if expression in self._taken:
            return expression
        symbol = self.fresh("e")
        self.equation(symbol, expression)
        return symbol

    def defined(
        self, letter: str, body: str, note: str = "", *, of: str = "", values: Any = ()
    ) -> str:
        """Return a symbol for the formula ``body``, and define it if this is its first use.

        ``values`` are the numbers that the body shows; if `decimal` rounds one, ≈ replaces =.
        ``of`` follows the symbol on the left, as "(s)" does.
        """
        key = letter, of, body, note, *np.ravel(values).tolist()
        if key not in self._known:
            self._known[key] = self.fresh(letter)
            exact = is_short(values)
            relation = "=" if exact else r"\approx"
            rows = self._scalars if np.isscalar(values) else self._definitions
            rows.append(f"{self._known[key]}{of} &{relation} {body}{_noted(note)}")
            self.abridged |= not exact
        return self._known[key]

    def described(self, letter: str, words: str, name: str = "") -> str:
        """Return the symbol of what has no formula: our words, and then any name of a user's."""
        symbol = self.fresh(letter)
        shown = rf"\ \mathrm{{{in_formula(name)}}}" if name else ""
        self._definitions.append(rf"{symbol} &\text{{ is {words}}}{shown}")
        self.abridged = True
        return symbol

    def parameter(self, letter: str, value: Any, per: str = "player") -> str:
        """Return the symbol of a number, a matrix, or a list with one number ``per`` item."""
        shape = value.shape if sparse.issparse(value) else np.shape(value)
        if len(shape) == 2:
            return self._matrix(letter, value)
        if not shape:
            return self.defined(letter, decimal(value), values=value)
        body = ", ".join(map(decimal, value[:_WIDTH]))
        if len(body) > _WIDTH - len(per) // 2:
            return self.described(letter, f"a list of {len(value)} numbers, by {per}")
        return self.defined(letter, f"({body})", f"by {per}", values=value)

    def factor(self, value: float) -> str:
        """Return a number to stand before a signal: itself if short, and nothing for 1."""
        shown = decimal(value) if is_short(value) else self.parameter("c", value)
        return {"1": "", "-1": "-"}.get(shown, shown + r"\,")

    def _matrix(self, letter: str, value: Any) -> str:
        """Return the symbol of a matrix, which is written out if it fits, or else described."""
        rows, columns = value.shape
        if max(rows, columns) <= _MOST_ROWS:
            dense = value.toarray() if sparse.issparse(value) else value
            entries = [list(map(decimal, row)) for row in dense.tolist()]
            if sum(max(map(len, column)) + 2 for column in zip(*entries, strict=True)) <= _WIDTH:
                return self.defined(letter, matrix(entries), values=dense)
        return self.described(letter, f"a {rows} by {columns} matrix")

    def __str__(self) -> str:
        rows = []
        for start in range(0, len(self._scalars), _SCALARS_IN_ROW):
            first, *others = self._scalars[start : start + _SCALARS_IN_ROW]
            unaligned = [definition.replace("&", "") for definition in others]
            rows.append(r", \quad ".join([first, *unaligned]))
        text, definitions = _aligned(self._equations), _aligned(rows + self._definitions)
        return f"{text}\nwhere\n{definitions}" if definitions else text


def _noted(note: str) -> str:
    return rf" \quad\text{{{note}}}" if note else ""


def _aligned(rows: Sequence[str]) -> str:
    """Return the rows in as many align* environments as they need."""
    chunks = (rows[k : k + _ROWS_TOGETHER] for k in range(0, len(rows), _ROWS_TOGETHER))
    return "\n".join(
        "\\begin{align*}\n  " + " \\\\\n  ".join(chunk) + "\n\\end{align*}" for chunk in chunks
    )
