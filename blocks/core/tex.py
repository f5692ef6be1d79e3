"""Any text as ASCII LaTeX that needs only amsmath, and can never be read as a command."""

import re
import unicodedata
from itertools import groupby

_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu "
    "νnu ξxi πpi ρrho σsigma τtau υupsilon φvarphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda "
    "ΞXi ΠPi ΣSigma ΦPhi ΨPsi ΩOmega"
)
_OPERATORS = "≤le ≥ge ≈approx ≠ne ·cdot ×times ±pm →to ←leftarrow ∞infty …ldots"
# Each word above is a character, and then the name of its command.
_COMMANDS = {word[0]: f"\\{word[1:]} " for word in f"{_GREEK} {_OPERATORS}".split()}
_SYMBOLS = _COMMANDS | {"−": "-", "²": "{}^2", "³": "{}^3", "<": "<", ">": ">", "|": "|"}
_SYMBOLS |= {"\\": r"\backslash ", "~": r"{\sim}", "^": r"{\wedge}"}
_ESCAPED = "#$%&_{}"
_ACCENTS = {  # in text, and in a formula
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030c": ("v", "check"),
}
_IN_TEXT = {
    "\u00df": r"\ss{}",
    "\u00f8": r"\o{}",
    "ç": r"\c{c}",
    "å": r"\aa{}",
    "’": "'",
    "–": "--",
}
_IN_TEXT |= {"—": "---", '"': "''", "`": r"\`{}", "[": "{[}", "]": "{]}"}
_CHARACTER = re.compile("([A-Za-z])([\u0300-\u036f]?)|(.)", re.DOTALL)
"""Its groups are a Latin letter and any accent on it, or else any other character."""
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_SIGNS = "".join(_COMMANDS) + "−²³<>|=+/\u0307"
_FORMULA = re.compile(rf"(?:{_NUMBER}(?![\d.])|d?[A-Za-z](?![A-Za-z])|[-(),{_SIGNS}])+")


def _unknown(character: str) -> str:
    """Return a character's code point, to stand for one that LaTeX cannot set."""
    return f"[U+{ord(character):04X}]"


def in_formula(text: str) -> str:
    """Return a name for use inside a formula."""

    def escaped(match: re.Match[str]) -> str:
        letter, accent, other = match.groups()
        if accent in _ACCENTS:
            return f"\\{_ACCENTS[accent][1]}{{{letter}}}"
        if other in _SYMBOLS:
            return _SYMBOLS[other]
        if other and other in _ESCAPED:
            return "\\" + other
        plain = re.fullmatch(r"[\w.,;:()\[\]=+*/!?@]", match[0], re.ASCII)
        return match[0] if plain else rf"\text{{{in_text(match[0])}}}"

    return _CHARACTER.sub(escaped, unicodedata.normalize("NFD", text))


def for_mathjax(source: str) -> str:
    """Return formulas with the letters themselves where MathJax lacks LaTeX's commands for them."""
    for letter, command in _IN_TEXT.items():
        source = source.replace(rf"\text{{{command}}}", rf"\text{{{letter}}}")
    return source


def in_text(text: str) -> str:
    """Return words for use in a paragraph."""

    def escaped(match: re.Match[str]) -> str:
        letter, accent, other = match.groups()
        if known := _IN_TEXT.get(unicodedata.normalize("NFC", match[0])):
            return known
        if letter:
            if accent in _ACCENTS:
                return f"\\{_ACCENTS[accent][0]}{{{letter}}}"
            return letter + (_unknown(accent) if accent else "")
        if other in _SYMBOLS:
            return f"${_SYMBOLS[other].strip()}$"
        if other in _ESCAPED:
            return "\\" + other
        if other.isspace():
            return " "
        return other if other.isascii() and other.isprintable() else _unknown(other)

    return _CHARACTER.sub(escaped, unicodedata.normalize("NFD", text))


def with_powers(text: str) -> str:
    """Return numbers with 1e-07 as a power of ten, 2.0 as 2, and inf as a symbol."""
    text = re.sub(r"(?<=\d)\.0(?!\d)", "", text)
    text = re.sub(r"(?<=\d)e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", text)
    text = re.sub(r"(?<![\d.])1\\cdot (?=10\^)", "", text)
    return re.sub(r"\binf\b", r"\\infty ", text)


def sentence(text: str) -> str:
    """Return a report's words, with the stretches such as "Δx·Δz ≥ 4.0 |Δx|²" set as formulas."""
    # Straight quotes around a name become curly ones, so that the opening one can be told apart.
    words = re.sub(r"(?<!\S)'([^']*)'(?!\w)", "\u2018\\1\u2019", text).split()
    pieces = []
    for is_formula, group in groupby(words, _is_formula):
        joined = " ".join(group)
        if not is_formula:
            pieces.append("`".join(map(in_text, joined.split("\u2018"))))
        else:  # punctuation outside brackets ends a formula
            pieces += map(_formula, re.split(r"(?<=[,;:]) (?![^(]*\))", joined))
    return " ".join(pieces)


def _formula(text: str) -> str:
    """Return a formula between dollar signs, with any final punctuation outside them."""
    body = text.rstrip(".,;:")
    punctuation = text[len(body) :]
    parts = (in_formula(word).replace(r"\text{-}", "-") for word in body.split())
    formula = with_powers(" ".join(parts)).replace(", ", r",\allowbreak ")
    if body[-1] in "+-":
        formula += "{}"  # so that TeX spaces the sign as a binary operator
    return f"${formula}${punctuation}"


def _is_formula(word: str) -> bool:
    """Whether a word is made of numbers, single letters and signs, and is not English."""
    body = unicodedata.normalize("NFD", word.rstrip(".,;:"))
    if len(body) > 40 or not _FORMULA.fullmatch(body):
        return False
    return not re.fullmatch("[aAI]|d[a-z]|[a-z](-[a-z])+", body.strip("()"))  # English words
