"""A diagram's equations in LaTeX: each block writes its own, with its wire as its input."""

import re
from collections.abc import Collection

from nashloop.blocks.core.notation import Notation, signal_symbol
from nashloop.blocks.core.tex import for_mathjax

from .terms import Sum, in_latex
from .wiring import Wiring, placements, step_of

# In printed characters.
_LONGEST_INLINE_INPUT = 24
_LONGEST_LINE = 50


class Equations(str):
    """LaTeX source, which a notebook typesets."""

    def _repr_latex_(self) -> str:
        return for_mathjax(str(self))


def equations_of(loop: Wiring, without: Collection[str] = ()) -> Notation:
    """Return the equations of all blocks but those named, with subsystems spelled out."""
    placed_blocks = list(placements(loop))
    notation = Notation((signal_symbol(placed.name) for placed in placed_blocks), step_of(loop))
    for placed in placed_blocks:
        if placed.name in without:
            continue
        source = _input(notation, placed.wire) if placed.wire else ""
        placed.block.write_latex_equations(notation, source, signal_symbol(placed.name))
    if loop.output_wire:
        notation.equation(r"\text{output}", _input(notation, loop.output_wire))
    return notation


def _input(notation: Notation, wire: Sum) -> str:
    """Return a wire as an expression, or as a symbol with an equation of its own if it is long."""
    expression = in_latex(wire, notation)
    if _width(expression) <= _LONGEST_INLINE_INPUT:
        return expression
    return notation.named(_with_line_breaks(expression))


def _width(expression: str) -> int:
    """Return roughly how many characters an expression prints as."""
    return len(re.sub(r"\\[a-z]+|[{}^\\]", "", expression))


def _with_line_breaks(expression: str) -> str:
    """Break an expression between its terms, or a stack's parts, wherever a line is full."""
    text = ""
    used = 0
    for piece in re.split(r"(?= [-+] )|(?<=; )", expression):
        if used and used + _width(piece) > _LONGEST_LINE:
            text += " \\\\\n    &\\qquad "
            used = 0
        text += piece
        used += _width(piece)
    return text
