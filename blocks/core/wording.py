"""Numbers and names as reports, messages and pictures show them."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import ROUND_FLOOR, Context
from itertools import islice

import numpy as np

from .arrays import EPS, Array


def number(value: float, scale: float = 0.0) -> str:
    """Return six digits at most; what is mere rounding beside ``scale`` prints as 0.0."""
    return repr(0.0 if abs(value) <= 1e-11 * scale else float(f"{value:.6g}"))


def lower_bound(value: float) -> str:
    """Return six digits at most, rounded down, so that a proved bound stays one."""
    if not math.isfinite(value):
        return repr(float(value))
    return repr(float(Context(6, ROUND_FLOOR).create_decimal(repr(float(value)))) + 0.0)


def upper_bound(value: float) -> str:
    """Return six digits at most, rounded up."""
    return repr(0.0 - float(lower_bound(-value)))


def listed(texts: Sequence[str], most: int, ellipsis: str = "...") -> str:
    """Return the first texts with commas between them, and an ellipsis if there are more."""
    if len(texts) > most:
        return ", ".join([*texts[:most], ellipsis])
    return ", ".join(texts)


def numbers(values: Iterable[float], shown: Callable[[float], str] = number) -> str:
    """Return one number if all are equal, or else a short list."""
    texts = [shown(value) for value in values]
    if len(set(texts)) == 1:
        return texts[0]
    return f"({listed(texts, 8)})"


def complex_number(value: complex, digits: int = 6) -> str:
    """Return a real number, or a conjugate pair."""
    real = f"{value.real + 0.0:.{digits}g}" if abs(value.real) > 1e-14 * abs(value) else "0"
    if not value.imag:
        return real
    imaginary = f"{abs(value.imag):.{digits}g}j"
    return f"±{imaginary}" if real == "0" else f"{real} ± {imaginary}"


def mode_at(value: complex, dt: float) -> str:
    """Return "s ≈ ..." for an eigenvalue of the rates; in rounds, that of one round's map."""
    return f"q ≈ {complex_number(1 + dt * value)}" if dt else f"s ≈ {complex_number(value)}"


def blocks_named(names: Sequence[str]) -> str:
    """Return "block 'a'" or "blocks 'a', 'b'"."""
    noun = "blocks" if len(names) > 1 else "block"
    return noun + " " + listed([f"'{name}'" for name in names], 6)


def point(strategies: Iterable[float], decimals: int = 4) -> str:
    """Return strategies, rounded."""
    texts = [f"{value:z.{decimals}f}" for value in strategies]
    return f"({listed(texts, 12)})"


def enclosed_point(strategies: Array, distance: Array | float) -> str:
    """Return strategies to the decimals that all within that distance share; empty if none do."""
    if not np.isfinite(distance).all():
        return ""
    radius = distance + EPS * np.maximum(np.abs(strategies), 1.0)
    for decimals in (4, 3, 2, 1):
        text = point(strategies - radius, decimals)
        if text == point(strategies + radius, decimals):
            return text
    return ""


def quoted(names: Iterable[str], most: int = 12) -> str:
    """Return the first names, each in quotes."""
    return ", ".join(map(repr, islice(names, most)))


def caption_number(value: float | tuple[float, ...]) -> str:
    """Return a number, or a short list, for a picture: four digits, and a true minus sign."""
    if isinstance(value, tuple):
        texts = [caption_number(entry) for entry in value[:4]]
        return f"({listed(texts, 3, '…')})"
    text = re.sub(r"e\+?(-?)0?", r"e\1", f"{value + 0.0:.4g}")  # 1e+07 becomes 1e7
    return text.replace("-", "−").replace("inf", "∞")


def one_line(text: str) -> str:
    """Return text on one line, with a mark for each character that no font or SVG file holds."""
    undrawable = r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]"
    return re.sub(undrawable, "\N{REPLACEMENT CHARACTER}", " ".join(text.split()))


def shortened(text: str, limit: int = 32) -> str:
    """Return text on one line, with its middle left out if it is long."""
    text = one_line(text)
    return text if len(text) <= limit else f"{text[: limit // 2]}…{text[1 - limit // 2 :]}"


def tex_number(value: float) -> str:
    """Return a number with four digits at most, in TeX."""
    digits, _, exponent = f"{value:.4g}".partition("e")
    if not exponent:
        return digits
    return ("" if digits == "1" else digits + r"{\cdot}") + f"10^{{{int(exponent)}}}"


def tex_polynomial(
    coefficients: Sequence[float], shown: Callable[[float], str] = tex_number, letter: str = "s"
) -> str:
    """Return a polynomial, from its coefficients in descending powers."""
    text = ""
    for position, coefficient in enumerate(coefficients):
        if not coefficient:
            continue
        power = len(coefficients) - 1 - position
        term = shown(abs(coefficient))
        if power:
            variable = letter if power == 1 else f"{letter}^{power}"
            term = variable if term == "1" else rf"{term}\,{variable}"
        text += ("-" if coefficient < 0 else "+") + term
    return text.removeprefix("+") or "0"
