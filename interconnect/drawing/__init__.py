"""The block diagram as a picture. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

import io
import math
from typing import TYPE_CHECKING

from nashloop.blocks.core.arrays import whole_number
from nashloop.blocks.core.errors import NashloopError

from ..model.wiring import Wiring

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["diagram", "svg"]

_MAX_BLOCKS = 30


def diagram(
    loop: Wiring,
    *,
    certificates: bool = True,
    expand: bool = True,
    max_blocks: int = _MAX_BLOCKS,
    ax: Axes | None = None,
) -> Axes:
    """Draw the block diagram: learners from left to right, games and other feedback below.

    Parameters
    ----------
    loop
        Any diagram, open or closed. An input that is still unwired is marked.
    certificates
        Whether each box shows its block's certificate. The `Diagram.passivity` of a learner that is
        a subsystem stands in its box, or below the picture if it is expanded.
    expand
        Whether a subsystem is drawn as its blocks, or as one box.
    max_blocks
        In a diagram with more blocks, those of one type that are wired alike are drawn once.
    ax
        Where to draw; the text scales with it. By default a new figure of the natural size.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Notes
    -----
    A notebook shows any diagram as this picture.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
    >>> ax = plots.diagram(loop)
    >>> {"z", "x", "u"} <= {text.get_text() for text in ax.texts}
    True
    """
    from matplotlib.axes import Axes

    from .picture import Picture

    if not isinstance(loop, Wiring):
        raise NashloopError(f"diagram draws a Diagram, not {type(loop).__name__}")
    if not loop.named_parts:
        raise NashloopError("the diagram is empty, so there is nothing to draw; add blocks first")
    if ax is not None and not isinstance(ax, Axes):
        raise NashloopError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    if max_blocks != math.inf:
        max_blocks = whole_number(max_blocks, "max_blocks", 0, error=NashloopError)
    picture = Picture(loop, certificates=certificates, expand=expand, max_blocks=max_blocks)
    if ax is None:
        from matplotlib import pyplot

        ax = picture.fill(pyplot.figure())
    return picture.draw(ax)


def svg(loop: Wiring) -> str | None:
    """Return the picture for a notebook; an empty diagram has none."""
    if not loop.named_parts:
        return None
    from matplotlib.figure import Figure

    from .picture import Picture

    picture = Picture(loop, certificates=True, expand=True, max_blocks=_MAX_BLOCKS)
    figure, text = Figure(), io.StringIO()
    picture.draw(picture.fill(figure))
    figure.savefig(text, format="svg", facecolor="white", metadata={"Date": None})
    return text.getvalue()
