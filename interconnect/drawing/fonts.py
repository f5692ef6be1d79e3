"""One warning for the characters that the fonts lack, in place of Matplotlib's one for each."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.font_manager import FontProperties

_MOST_SHOWN = 12


def warn_of_missing_glyphs(texts: Iterable[tuple[str, FontProperties]]) -> None:
    """Name the characters that cannot be drawn, and silence Matplotlib about just those."""
    missing: dict[str, None] = {}
    for text, font in texts:
        if not text.isascii():
            missing |= dict.fromkeys(_missing(text, font))
    if not missing:
        return
    shown = "".join(list(missing)[:_MOST_SHOWN])
    if len(missing) > _MOST_SHOWN:
        shown += "…"
    warnings.warn(
        f"the plot's fonts lack the characters {shown!r}, so they are drawn as boxes; add a font "
        "that has them to the list matplotlib.rcParams['font.family'], and plot again",
        stacklevel=2,
    )
    # Matplotlib warns whenever the figure is measured or saved, long after this returns.
    codes = "|".join(str(ord(character)) for character in missing)
    warnings.filterwarnings("ignore", rf"Glyph ({codes}) \(.*missing from", UserWarning)


def _missing(text: str, font: FontProperties) -> list[str]:
    """Return the characters of a text that none of a font's families has."""
    from matplotlib.font_manager import findfont, get_font

    paths = []
    for family in font.get_family():
        single = font.copy()
        single.set_family(family)
        with suppress(ValueError):  # it is not installed
            paths.append(findfont(single, fallback_to_default=False))
    faces = [get_font(path) for path in paths or [findfont(font)]]
    drawn = (character for character in text if character.isprintable())
    return [
        character
        for character in drawn
        if not any(face.get_char_index(ord(character)) for face in faces)
    ]
