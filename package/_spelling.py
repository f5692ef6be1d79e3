"""Printing on a stream whose encoding lacks our symbols, as on Windows.

Our texts reach a stream by many ways: a report, one of its fields, an error, a repr in a list. So
they stay the same on every machine, and it is the stream that spells out what it cannot encode.
"""

import codecs
import sys
import unicodedata
from contextlib import suppress
from functools import partial

HANDLER = "nashloop"
"""The name of the codec error handler."""
_RAW_HANDLER = f"{HANDLER}-raw"
"""The same, for a stream that also passes on the bytes of undecodable file names."""

_SPELLED = {
    "ε": "eps", "λ": "lambda", "Λ": "Lambda", "Δ": "d", "∂": "d", "∇": "grad ", "√": "sqrt ",
    "Σ": "sum", "∫": "integral ", "∞": "inf", "−": "-", "±": "+-", "×": "x", "·": "*", "⊗": "(x)",
    "≈": "~", "≠": "!=", "≤": "<=", "≥": ">=", "≲": "<~", "⪯": "<=", "⪰": ">=", "≺": "<", "≻": ">",
    "→": "->", "←": "<-", "↦": "->", "‖": "||", "∈": "in", "–": "-", "—": "--", "‘": "'", "’": "'",
    "“": '"', "”": '"', "„": '"', "ẋ": "x'", "ṗ": "p'", "\N{COMBINING DOT ABOVE}": "'",
    "ẑ": "z_hat", "\N{COMBINING CIRCUMFLEX ACCENT}": "_hat", "°": " degrees", "′": "'",
}  # fmt: skip
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def spell_on_standard_streams() -> None:
    """Have stdout and stderr spell out what they would otherwise refuse or escape.

    A stream in a Unicode encoding is left alone, and so is one set to replace or to ignore.
    """
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, LookupError, OSError, TypeError, ValueError):  # no text file
            narrow = not codecs.lookup(stream.encoding).name.startswith("utf")
            if narrow and stream.errors in ("strict", "backslashreplace", "surrogateescape"):
                handler = _RAW_HANDLER if stream.errors == "surrogateescape" else HANDLER
                stream.reconfigure(errors=handler)  # type: ignore[union-attr]


def _replacement(error: UnicodeError, *, raw: bool) -> tuple[str | bytes, int]:
    """Spell one character. With ``raw``, a byte of an undecodable file name passes as it came."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text, at = error.object, error.start
    symbol, before, after = text[at], text[at - 1 : at], text[at + 1 : at + 2]
    if raw and "\udc80" <= symbol <= "\udcff":
        return symbol.encode("ascii", "surrogateescape"), at + 1
    spelling = _spelling(symbol)
    if _script(symbol) != _script(before):  # 2³¹ is 2^31
        spelling = _script(symbol) + spelling
    if _greek(symbol) and len(spelling) > 1:  # jω is j omega
        if before.isalnum():
            spelling = " " + spelling
        if after.isascii() and after.isalnum():
            spelling += " "
    return spelling, at + 1


def _spelling(symbol: str) -> str:
    """Return ASCII: our own spelling, a Greek letter's name, the bare letter, or else an escape."""
    if symbol in _SPELLED:
        return _SPELLED[symbol]
    if (parts := unicodedata.normalize("NFKD", symbol)) != symbol:
        bare = "".join(_spelling(part) for part in parts if not unicodedata.combining(part))
        if "\\" not in bare:
            return bare
    elif _greek(symbol):
        name = unicodedata.name(symbol).split()[-1]
        return name.title() if symbol.isupper() else name.lower()
    return symbol.encode("ascii", "backslashreplace").decode("ascii")


def _greek(symbol: str) -> bool:
    return symbol.isalpha() and unicodedata.name(symbol, "").startswith("GREEK")


def _script(symbol: str) -> str:
    """Return "^" for a superscript, "_" for a subscript, and nothing for the rest."""
    if not symbol:
        return ""
    return _SCRIPTS.get(unicodedata.decomposition(symbol).partition(" ")[0], "")


codecs.register_error(HANDLER, partial(_replacement, raw=False))
codecs.register_error(_RAW_HANDLER, partial(_replacement, raw=True))
