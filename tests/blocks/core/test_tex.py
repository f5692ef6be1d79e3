"""Text as LaTeX."""

import math

import pytest
from latex_reading import check_compiles, check_well_formed, needs_latex

from nashloop.blocks.core.tex import in_formula, in_text, sentence

EVERY = [*map(chr, range(0x250)), *map(chr, range(0x300, 0x400)), *"≤≥−’—中😀\udce9"]


def escaped(text):
    return f"{in_text(text)} {sentence(text)} $\\mathit{{{in_formula(text)}}}$"


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (
            "at ε = 2.0: Δx·Δz ≥ 4.0 |Δx|²",
            r"at $\varepsilon=2$: $\Delta x\cdot\Delta z\ge4|\Delta x|{}^2$",
        ),
        ("margin 1e-07, or 2.5e+20.", r"margin $10^{-7}$, or $2.5\cdot10^{20}$."),
        ("block 'a_b' is a Padé model", r"block `a\_b' is a Pad\'{e} model"),
        ("a game's 50% & $5", r"a game's 50\% \& \$5"),
    ],
)
def test_a_sentence_sets_its_formulas(words, expected):
    assert sentence(words).replace(" ", "") == expected.replace(" ", "")


def test_no_character_gets_through():
    for character in EVERY:
        check_well_formed(escaped(f"{character} a{character} {character}input 1{character}2"))


@needs_latex
def test_latex_compiles_every_character(tmp_path):
    check_compiles(
        [escaped(f"{character} a{character}") for character in EVERY], tmp_path, overhang=math.inf
    )


def test_an_english_word_beside_a_bracket_is_no_formula():
    assert sentence("none (a series, as we do)") == "none (a series, as we do)"
    assert sentence("at (x + y)") == "at $(x + y)$"
