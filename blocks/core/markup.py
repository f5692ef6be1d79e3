"""HTML for notebooks. Every text is escaped here, and the colours suit light and dark pages."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

GREY, GREEN, BLUE = "128,128,128", "0,158,115", "60,140,220"
ORANGE, PURPLE, RED = "230,159,0", "170,100,220", "220,70,50"
_CELL = "padding:2px 10px;border:none;vertical-align:top"
_LONGEST_UNBROKEN = 16  # characters in a cell that is kept on one line


class Cell(NamedTuple):
    """A table's text, over a tint that fills a ``share`` of its width."""

    text: str
    colour: str = BLUE
    share: float = 1.0


def paragraph(text: str) -> str:
    """Return a line of text."""
    return f'<div style="margin:3px 0">{escape(text)}</div>'


def table(headings: Sequence[str], rows: Iterable[Sequence[str | Cell]], *, labels: int = 1) -> str:
    """Return a table whose first columns, the ``labels``, are words, and the rest numbers."""

    def cell(tag: str, column: int, content: str | Cell) -> str:
        style = f"{_CELL};text-align:{'left' if column < labels else 'right'}"
        if tag == "th":
            style += f";border-bottom:1px solid rgba({GREY},.5)"
        if isinstance(content, Cell):
            tint, end = f"rgba({content.colour},.35)", f"{100 * content.share:.0f}%"
            style += f";background:linear-gradient(to right,{tint} {end},transparent {end})"
            content = content.text
        if len(content) <= _LONGEST_UNBROKEN:
            style += ";white-space:nowrap"
        return f'<{tag} style="{style}">{escape(content)}</{tag}>'

    def row(tag: str, cells: Sequence[str | Cell]) -> str:
        html = "".join(cell(tag, column, content) for column, content in enumerate(cells))
        return f'<tr style="background:none">{html}</tr>'

    head = f"<thead>{row('th', headings)}</thead>" if headings else ""
    body = "".join(row("td", cells) for cells in rows)
    return (
        '<table style="margin:6px 0;border-collapse:collapse;table-layout:auto;color:inherit;'
        f'font-size:inherit">{head}<tbody>{body}</tbody></table>'
    )


def card(title: str, parts: Iterable[str], colour: str = GREY) -> str:
    """Return a title above paragraphs and tables. MathJax leaves a user's $ signs in it alone."""
    return (
        '<div class="tex2jax_ignore mathjax_ignore" '
        f'style="border-left:4px solid rgb({colour});padding:2px 12px;overflow-x:auto">'
        f'<div style="margin:3px 0;font-weight:bold">{escape(title)}</div>{"".join(parts)}</div>'
    )


def left_out(shown: int, count: int, what: str) -> str:
    """Say how many of something a display shows, if not all."""
    return paragraph(f"Shown: {shown} of {count:,} {what}.") if shown < count else ""
