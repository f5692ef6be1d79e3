"""The laid-out diagram in Matplotlib: captions, text that scales with it, symbols and wires."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Circle, FancyBboxPatch, Polygon, Rectangle
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from nashloop.blocks.core import Block, caption_number, shortened

from ..model.wiring import Wiring, discretised, step_of
from .fonts import warn_of_missing_glyphs
from .page_layout import PageLayout, Point, Size, Symbol
from .symbol_graph import Part, folded, leaves, parts_of

Style = Literal["formula", "plain", "note", "passive", "shortage", "unknown"]

_MOST_CERTIFICATES = 2000  # that are computed for one folded box
_MOST_LEARNERS, _MOST_NOTES = 12, 3  # that are judged for one folded box, and for the footnote

INK = "#1a1a1a"
_STYLES = {  # the size and colour of each
    "formula": (13.0, INK),
    "plain": (10.5, INK),
    "note": (8.0, "#4d4d4d"),
    "passive": (8.0, "#00629b"),
    "shortage": (8.0, "#b34700"),
    "unknown": (8.0, "#6b6b6b"),
}
_FILLS = {"passive": "#eef5fa", "shortage": "#fdf1e7"}
# In points.
_RADIUS = 8.0  # of a junction
_ARROW = 7.0  # the length of an arrowhead
_SHADOW = 3.0  # the offset of the second box behind a folded one
_BORDER = 14.0
_LONGEST_SIDE = 60.0  # inches


@dataclass(frozen=True)
class Line:
    """One line of text. Only a formula is read as mathematics; users' words never are."""

    text: str
    style: Style


def label_of(part: Part) -> str:
    """Return a part's label, or the first and last of those folded into it."""
    labels = list(dict.fromkeys(part.labels))
    ends = labels if len(labels) <= 2 else [labels[0], labels[-1]]
    shown = [
        caption_number(float(end)) if part.kind == "gain" else shortened(end, 24) for end in ends
    ]
    return (", " if len(labels) == 2 else " … ").join(shown)


def caption(part: Part, *, certificates: bool, dt: float = 0.0) -> list[Line]:
    """Return the lines in a block's box, which may stand for several blocks."""
    blocks = list({id(block): block for block in part.blocks}.values())
    lines = _equation(blocks[0])
    if any(_equation(block) != lines for block in blocks[1:]):
        alike = all(_equation(block)[0] == lines[0] for block in blocks[1:])
        title = lines[0] if alike else Line(shortened(type(blocks[0]).__name__), "plain")
        lines = [title, Line("parameters differ", "note")]
    if len(part.blocks) > 1:
        lines.append(Line(f"× {len(part.blocks)}", "note"))
    if certificates:
        lines += _joint_verdict(blocks, dt)
    return lines


def _joint_verdict(blocks: list[Block | Wiring], dt: float) -> list[Line]:
    """Return one line on the passivity of all these blocks; none if there are too many to judge."""
    judged = [block for block in blocks if isinstance(block, Block) and block.has_input]
    learners = [block for block in blocks if isinstance(block, Wiring) and _is_learner(block)]
    if len(judged) > _MOST_CERTIFICATES or len(learners) > _MOST_LEARNERS:
        return []
    verdicts = [verdict for verdict in map(_verdict, judged) if verdict.text]
    verdicts += [_learner_verdict(learner, dt) for learner in learners]
    if len(set(verdicts)) <= 1:
        return verdicts[:1]
    if all(verdict.style == "passive" for verdict in verdicts):
        return [Line("all passive", "passive")]
    return [Line("not all passive", "shortage")]


def _verdict(block: Block) -> Line:
    """Return a block's certificate in a few words, with its basis unless that is a proof."""
    try:
        certificate = block.certificate()
        if certificate.basis == "none":
            return Line("no certificate", "unknown")
        words, favourable = certificate.summary
    except Exception as error:  # a user's own certificate() may fail; the picture still helps
        return Line(f"certificate() raised {type(error).__name__}", "unknown")

    basis = "" if certificate.basis == "proved" or not words else f" ({certificate.basis})"
    if certificate.basis == "estimated":
        return Line(words + basis, "unknown")
    return Line(words + basis, "passive" if favourable else "shortage")


def _is_learner(diagram: Wiring) -> bool:
    """Whether a diagram is open, and holds a choice map or a population."""
    roles = {block.diagram_role for block in leaves(diagram)}
    is_open = diagram.input_name is not None and diagram.output_wire is not None
    return is_open and bool(roles & {"choice", "population"})


def _learner_verdict(learner: Wiring, dt: float) -> Line:
    from ..certification.learner_passivity import short_verdict

    try:
        return Line(*short_verdict(discretised(learner, dt) if dt else learner))
    except Exception:  # it may be half wired, or hold faulty code; the picture still helps
        return Line("no verdict", "unknown")


def _learner_notes(loop: Wiring, dt: float, *, expand: bool) -> list[str]:
    """Return the verdicts on the learners that have no box to hold one."""
    named = [("the whole learner", loop)] if _is_learner(loop) else []
    if expand:
        parts = loop.named_parts.items()
        inner = [
            (name, part) for name, part in parts if isinstance(part, Wiring) and _is_learner(part)
        ]
        named += inner if len(inner) <= _MOST_NOTES else []
    return [f"{shortened(name, 24)}: {_learner_verdict(part, dt).text}" for name, part in named]


def _notes(loop: Wiring, dt: float, *, certificates: bool, expand: bool) -> list[str]:
    """Return what the footnote says of learners, and of rounds."""
    notes = _learner_notes(loop, dt, expand=expand) if certificates else []
    if dt:
        notes.append(f"in rounds of h = {dt:g}: q is the next round, and s is (q − 1)/h")
        if certificates:
            notes.append("a verdict on a block in s is for continuous time")
    return notes


def _equation(block: Block | Wiring) -> list[Line]:
    """Return a block's formula or title, and its note if it has one."""
    if isinstance(block, Wiring):
        return [Line("subsystem", "plain"), Line(f"{len(list(leaves(block)))} block(s)", "note")]
    description = block.self_description()
    if description.formula:
        lines = [Line(f"${description.formula}$", "formula")]
    else:
        lines = [Line(description.title, "plain")]
    if description.note:
        lines.append(Line(description.note, "note"))
    return lines


class _ScaledText(Text):
    """Keeps its size relative to the boxes, whatever axes the diagram is drawn in."""

    points = 1.0

    def _rescale(self) -> None:
        figure: Any = self.figure
        scale = abs(self.get_transform().get_matrix()[0, 0])
        self.set_fontsize(self.points * scale * 72 / figure.dpi)

    def draw(self, renderer: Any) -> None:
        self._rescale()
        super().draw(renderer)

    def get_window_extent(self, renderer: Any = None, dpi: float | None = None) -> Any:
        self._rescale()
        return super().get_window_extent(renderer, dpi)


def _font(line: Line) -> FontProperties:
    # The fonts that ship with Matplotlib have the Greek letters, which a user's own may lack.
    families = ["DejaVu Sans", *rcParams["font.family"]]
    return FontProperties(family=families, size=_STYLES[line.style][0], math_fontfamily="cm")


def extent(line: Line) -> tuple[float, float]:
    """Return a line's width and the height it takes, in points."""
    return _extent(line, *rcParams["font.family"])


@lru_cache(maxsize=1024)
def _extent(line: Line, *_families: str) -> tuple[float, float]:
    """Measure a line. The font families are arguments only so that the cache tells them apart."""
    if not line.text:
        return 0.0, 0.0
    font, is_formula = _font(line), line.style == "formula"
    width, height, _ = text_to_path.get_text_width_height_descent(line.text, font, is_formula)
    return 1.04 * float(width), max(float(height) + 5, 1.45 * font.get_size_in_points())


def write(ax: Axes, line: Line, x: float, y: float) -> None:
    """Centre a line on a point."""
    if line.text:
        text = _ScaledText(x, y, line.text, ha="center", va="center", fontproperties=_font(line))
        text.points, colour = _STYLES[line.style]
        text.set(color=colour, usetex=False, parse_math=line.style == "formula", in_layout=False)
        ax.add_artist(text)


class Appearance:
    """What one part shows: the lines inside its outline, and its name on the wire it drives."""

    def __init__(self, part: Part, *, certificates: bool, dt: float = 0.0) -> None:
        self.part = part
        label = label_of(part)
        self.name = Line(label if part.kind == "block" else "", "plain")
        if part.kind == "block":
            self.lines = caption(part, certificates=certificates, dt=dt)
        elif part.kind in ("input", "end", "product"):
            self.lines = [Line(label, "plain")]
        else:
            self.lines = [Line(label, "shortage" if part.kind == "unwired" else "note")]

    def size(self) -> Size:
        """Return the room that the symbol needs."""
        width = max(extent(line)[0] for line in self.lines)
        height = sum(extent(line)[1] for line in self.lines)
        match self.part.kind:
            case "block":
                return Size(max(width + 14, 40), max(height + 10, 36), extent(self.name)[0] + 8)
            case "sum":
                return Size(2 * _RADIUS, 2 * _RADIUS, behind=8 if self.part.is_junction else 0)
            case "product":
                return Size(2 * _RADIUS, 2 * _RADIUS)
            case "stack":
                return Size(4, 24)
            case "gain" | "matrix":
                return Size(1.7 * width + 12, 28)
        return Size(width + 10 if width else 0.0, 16)

    def draw(self, ax: Axes, symbol: Symbol, pen: float) -> None:
        """Draw the outline, the text and the arrowheads, with lines ``pen`` points wide."""
        self._outline(ax, symbol, pen)
        self._texts(ax, symbol)
        for (tip, heading), (_, sign) in zip(symbol.ports, self.part.inputs, strict=True):
            _arrowhead(ax, tip, heading)
            if self.part.kind == "sum":
                x, y = self._place_of_sign(symbol, tip, heading)
                write(ax, Line("+" if sign > 0 else "−", "plain"), x, y)

    def _texts(self, ax: Axes, symbol: Symbol) -> None:
        """Write the lines inside the symbol, and its name above the wire that leaves it."""
        x, size, direction = symbol.x, symbol.size, symbol.direction
        if self.part.is_triangle:  # its text stands at the wide end
            x += direction * (extent(self.lines[0])[0] / 2 + 2 - size.width / 2)
        top = symbol.y - sum(extent(line)[1] for line in self.lines) / 2
        for line in self.lines:
            _, height = extent(line)
            write(ax, line, x, top + height / 2)
            top += height
        write(ax, self.name, symbol.x + direction * (size.width + size.ahead + 6) / 2, symbol.y - 9)

    def _place_of_sign(self, symbol: Symbol, tip: Point, heading: Point) -> Point:
        """Return where a sum's + or − goes: beside a junction's arrowhead, or inside a tall box."""
        (x, y), (dx, dy) = tip, heading
        if not self.part.is_junction:
            return symbol.x, y
        if dy:
            return x + symbol.direction * 9, y - dy * 8
        return x - dx * 7, symbol.y - 10

    def _outline(self, ax: Axes, symbol: Symbol, pen: float) -> None:
        x, y, width, height = symbol.x, symbol.y, symbol.size.width, symbol.size.height
        kind, fill = self.part.kind, _FILLS.get(self.lines[-1].style, "white")
        look = {"facecolor": fill, "edgecolor": INK, "linewidth": pen, "zorder": 2.5}
        if len(symbol.ports) > 1 and not self.part.is_junction:
            height = symbol.ports[-1][0][1] - symbol.ports[0][0][1] + 16
        left, top = x - width / 2, y - height / 2
        if self.part.is_junction:
            ax.add_patch(Circle((x, y), _RADIUS)).update(look)
        elif self.part.is_triangle:
            back, point = x - symbol.direction * width / 2, x + symbol.direction * width / 2
            ax.add_patch(Polygon([(back, top), (point, y), (back, top + height)])).update(look)
        elif kind == "pick":
            pill = FancyBboxPatch((left + 4, top + 4), width - 8, 8, "round,pad=4")
            ax.add_patch(pill).update(look)
        elif kind in ("block", "sum", "product", "stack"):
            if len(self.part.blocks) > 1:
                shadow = Rectangle((left + _SHADOW, top + _SHADOW), width, height)
                ax.add_patch(shadow).update(look | {"zorder": 1.5})
            if kind == "stack":
                look["facecolor"] = INK
            ax.add_patch(Rectangle((left, top), width, height)).update(look)


def _arrowhead(ax: Axes, tip: Point, heading: Point) -> None:
    (x, y), (dx, dy) = tip, heading
    base = [(x - _ARROW * dx + side * dy, y - _ARROW * dy + side * dx) for side in (-2.6, 2.6)]
    ax.add_patch(Polygon([tip, *base], facecolor=INK, linewidth=0, zorder=2.6))


class Picture:
    """A diagram's geometry, which is the same on any axes."""

    def __init__(self, loop: Wiring, *, certificates: bool, expand: bool, max_blocks: int) -> None:
        all_parts = parts_of(loop, expand=expand)
        parts = folded(all_parts, max_blocks)
        dt = step_of(loop)
        self.appearances = {
            part: Appearance(part, certificates=certificates, dt=dt) for part in parts
        }
        lines = [line for look in self.appearances.values() for line in (look.name, *look.lines)]
        warn_of_missing_glyphs((line.text, _font(line)) for line in lines)
        sizes = {part: look.size() for part, look in self.appearances.items()}
        self.page = PageLayout(sizes).page()
        notes = _notes(loop, dt, certificates=certificates, expand=expand)
        if parts is not all_parts:
            count = sum(part.kind == "block" for part in all_parts)
            notes.insert(0, f"{count} blocks; those alike are drawn once")
        self.footnote = Line("; ".join(notes), "unknown")
        self._set_bounds()

    def _set_bounds(self) -> None:
        """Set the four sides, so that they hold the wires, the symbols and the footnote."""
        points = [point for _, *ends in self.page.wires for point in ends]
        for symbol in self.page.symbols:
            dx, dy = symbol.size.width / 2, symbol.size.height / 2
            points += [(symbol.x - dx, symbol.y - dy), (symbol.x + dx, symbol.y + dy)]
        xs, ys = zip(*points, strict=True)
        footnote_width, footnote_height = extent(self.footnote)
        self.left = min(xs) - _BORDER
        self.right = max(max(xs) + _BORDER, self.left + footnote_width)
        self.top = min(ys) - _BORDER
        self.bottom = max(ys) + _BORDER + footnote_height

    def fill(self, figure: Figure) -> Axes:
        """Size an empty figure so that the text has its natural size, and return its axes."""
        width, height = (self.right - self.left) / 72, (self.bottom - self.top) / 72
        scale = min(1.0, _LONGEST_SIDE / max(width, height))
        figure.set_size_inches(scale * width + 0.1, scale * height + 0.1)
        figure.set_layout_engine("constrained")
        return figure.add_subplot()

    def draw(self, ax: Axes) -> Axes:
        """Draw to fit the axes."""
        ax.set(xlim=(self.left, self.right), ylim=(self.bottom, self.top), aspect="equal")
        ax.set_axis_off()
        axes_width = ax.get_window_extent().width * 72 / ax.figure.dpi
        pen = max(0.2, 1.25 * min(axes_width / (self.right - self.left), 0.9))
        # One path, since separate pieces would show darker where their ends overlap.
        xs, ys = np.transpose([(a, b, (np.nan, np.nan)) for _, a, b in self.page.wires])
        ax.plot(xs.T.ravel(), ys.T.ravel(), color=INK, lw=pen, solid_capstyle="projecting")
        for dot in self.page.dots:
            ax.add_patch(Circle(dot, 2.3, facecolor=INK, linewidth=0, zorder=2.6))
        for symbol in self.page.symbols:
            self.appearances[symbol.part].draw(ax, symbol, pen)
        write(ax, self.footnote, (self.left + self.right) / 2, self.bottom - 10)
        return ax
