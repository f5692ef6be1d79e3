"""The look that the plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from nashloop.blocks import NashloopError
from nashloop.blocks.core import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, without its yellow, stays distinct under the common colour blindnesses.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK = COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#222222",
)
GREY, FAINT = "#666666", "#c4c4c4"
RUST = "#a33a00"  # aperiodic motion, in every plot
DASHES: tuple[Any, ...] = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)))

_LONGEST_LABEL = 48


class PlotError(NashloopError):
    """A plot was asked of something that it cannot show."""


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def dashes(number: int) -> Any:
    """Return a line style of its own for each number: after `DASHES`, a dash and more dots."""
    return DASHES[number] if number < len(DASHES) else (0, (5, 1.5, *(1, 1.5) * (number - 2)))


def axes(ax: Axes | None, size: tuple[float, float] = (7.0, 3.6)) -> Axes:
    """Return the given axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="compressed").add_subplot()
    elif not isinstance(ax, Axes):
        raise PlotError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: object) -> str:
    """Return a user's words in a form that Matplotlib neither reads as a formula nor hides."""
    text = one_line(str(label))
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    if text.startswith("_"):  # a legend would leave it out
        text = "\N{ZERO WIDTH SPACE}" + text
    return text.replace("$", r"\$")


def key(ax: Axes, label: str, **look: Any) -> None:
    """Add an entry to the legend that stands for no one artist."""
    ax.plot([], [], label=label, **look)


def legend(ax: Axes, title: str | None = None, *, sample: float = 2, **inside: Any) -> Axes:
    """Show each distinct entry once: beside the axes if the figure will make room, else inside.

    ``sample`` is the length of each entry's line, in font sizes. Every plot ends here, so this
    also checks that the fonts can draw its text.
    """
    from matplotlib.text import Text

    from nashloop.interconnect.drawing.fonts import warn_of_missing_glyphs

    entries: dict[object, tuple[Any, str]] = {}
    handle: Any
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        # Not every kind of handle has both getters; `str` stands in, and gives "".
        look = [str(getattr(handle, f"get_{what}", str)()) for what in ("color", "linestyle")]
        entries.setdefault((label, *look), (handle, label))
    if entries:
        # A layout engine makes room for a legend outside the axes.
        engine = getattr(ax.figure.figure, "get_layout_engine", lambda: None)()
        place: dict[str, Any] = {"loc": "best", "framealpha": 0.9, "edgecolor": "none"} | inside
        if engine is not None:
            place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
        place["handlelength"] = sample
        handles, labels = zip(*entries.values(), strict=True)
        ax.legend(handles, labels, title=title, fontsize="small", title_fontsize="small", **place)
    warn_of_missing_glyphs(
        (text.get_text(), text.get_fontproperties()) for text in ax.findobj(Text)
    )
    return ax
