"""A diagram's equations in LaTeX: the wires are written here, and each block writes its own."""

import re
from collections.abc import Collection, Iterator

from nashloop.blocks.core.notation import Notation, grouped, signal_symbol
from nashloop.blocks.core.tex import for_mathjax

from .signals import Mapped, Output, Player, Product, Stack, Sum, Term, index_text
from .wiring import Wiring, placements, step_of

_INLINE, _LINE = 24, 50  # printed characters: of an input within an equation, and of a line


class Equations(str):
    """LaTeX source, which a notebook typesets."""

    def _repr_latex_(self) -> str:
        return for_mathjax(str(self))


def equations_of(loop: Wiring, without: Collection[str] = ()) -> Notation:
    """Return the page with the equations of all blocks but these, subsystems spelled out."""
    placed = list(placements(loop))
    page = Notation((signal_symbol(own.name) for own in placed), step_of(loop))
    for own in placed:
        if own.name in without:
            continue
        source = _input(page, own.wire) if own.wire else ""
        own.block.write_latex_equations(page, source, signal_symbol(own.name))
    if loop.output_wire:
        page.equation(r"\text{output}", _input(page, loop.output_wire))
    return page


def _input(page: Notation, wire: Sum) -> str:
    """Return a wire as an expression, or as a symbol with an equation of its own if it is long."""
    expression = _sum(page, wire)
    return expression if _width(expression) <= _INLINE else page.named("".join(_broken(expression)))


def _width(expression: str) -> int:
    return len(re.sub(r"\\[a-z]+|[{}^\\]", "", expression))


def _broken(expression: str) -> Iterator[str]:
    """Yield the pieces of an expression, with breaks between terms where a line is full."""
    used = 0
    for piece in re.split(r"(?= [-+] )|(?<=; )", expression):
        if used and used + _width(piece) > _LINE:
            used = 0
            yield " \\\\\n    &\\qquad "
        used += _width(piece)
        yield piece


def _sum(page: Notation, wire: Sum) -> str:
    text = "".join(
        f" {'-' if weight < 0 else '+'} {page.factor(abs(weight))}{_term(page, term)}"
        for weight, term in wire
    )
    return text[3:] if text[1] == "+" else "-" + text[3:]


def _term(page: Notation, term: Term) -> str:
    if isinstance(term, Output):
        return signal_symbol(term.name)
    if isinstance(term, Stack):
        return f"[{'; '.join(_sum(page, part) for part in term.parts)}]"
    if isinstance(term, Product):
        return "(" + r" \odot ".join(grouped(_sum(page, part)) for part in term.parts) + ")"
    whole = grouped(_sum(page, term.whole))
    if isinstance(term, Mapped):
        return rf"{page.parameter('M', term.matrix)}\,{whole}"
    if isinstance(term, Player):
        return (f"({whole})" if whole.endswith(")}") else whole) + f"^{{({term.number})}}"
    return f"{whole}[{index_text(term.index).strip('[]').replace(':', '{:}').replace('-', '{-}')}]"
