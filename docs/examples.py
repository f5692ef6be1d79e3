"""Run the manual's examples, and rewrite the output and the pictures that its pages show.

Usage: python docs/examples.py [PAGE ...]

A page's ``python`` blocks run in order. An ``output`` block straight after one holds what it
prints, and a PNG file that it saves replaces the picture of that name in docs/images. The
gallery's pictures come from the demos that it names.
"""

import contextlib
import io
import re
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from matplotlib import pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
GALLERY = DOCS / "gallery.md"
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```output\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
COLUMNS = 88
"""The longest line that the site shows without scrolling."""
GALLERY_PIXELS = 1000
"""The width of a picture in the gallery."""


def wrapped(printed):
    """Break long lines between words, and indent what is carried over."""
    lines = []
    for line in printed.splitlines():
        if len(line) > COLUMNS:
            indent = " " * (len(line) - len(line.lstrip()) + 4)
            line = textwrap.fill(line, COLUMNS, subsequent_indent=indent, break_on_hyphens=False)
        lines.append(line + "\n")
    return "".join(lines)


def run(page, folder):
    """Run a page's examples in a folder, and return the page's text with their real output."""
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}

    def with_output(example):
        # The padding makes a traceback give the page's own line numbers.
        padding = "\n" * text.count("\n", 0, example.start("code"))
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(padding + example["code"], str(page), "exec"), namespace)
        plt.close("all")
        shown = f"```python\n{example['code']}```\n"
        if stream.getvalue():
            shown += f"\n```output\n{wrapped(stream.getvalue())}```\n"
        return shown

    with contextlib.chdir(folder):
        return EXAMPLE.sub(with_output, text)


def pictures(page):
    """Return the files that a page shows, relative to docs/images."""
    return set(re.findall(r"images/([\w/-]+\.png)", page.read_text("utf-8")))


def demos():
    """Return the names of the scripts that the gallery shows."""
    return re.findall(r"`python demos/(\w+\.py)`", GALLERY.read_text("utf-8"))


def save_small(source, name, width=None):
    """Store a picture in docs/images with 256 colours, and at most this wide."""
    with Image.open(source) as picture:
        small = picture.convert("RGB")
    if width:
        small.thumbnail((width, small.height), Image.Resampling.LANCZOS)
    small = small.quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(DOCS / "images" / name, optimize=True)


def remake(page):
    with tempfile.TemporaryDirectory() as folder:
        page.write_text(run(page, folder), "utf-8", newline="\n")
        for made in Path(folder).glob("*.png"):
            if made.name in pictures(page):
                save_small(made, made.name)


def remake_gallery():
    with tempfile.TemporaryDirectory() as folder:
        for demo in demos():
            # The effort changes only this demo's table, and would cost minutes.
            options = ["--effort=quick"] if demo == "paper_examples.py" else []
            script = DOCS.parent / "demos" / demo
            subprocess.run([sys.executable, script, folder, *options], check=True)
        for name in pictures(GALLERY):
            save_small(Path(folder, Path(name).name), name, GALLERY_PIXELS)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if page == GALLERY:
            remake_gallery()
        else:
            remake(page)
