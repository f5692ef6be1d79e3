"""How every theorem begins: its heading, and the diagram's equations."""

from collections.abc import Sequence

from ...model.equations import equations_of
from ...model.wiring import Wiring


def opening_lines(
    heading: str, subject: str, diagram: Wiring, without: Sequence[str] = ()
) -> list[str]:
    """Return "Theorem. Consider the system" and the equations, ``without`` the named blocks."""
    equations = equations_of(diagram, without=without)
    lines = [rf"\noindent\textbf{{{heading}.}} Consider the {subject}", str(equations)]
    if equations.abridged:
        lines.append("Whatever is rounded or only named here is meant as the design has it.")
    return lines
