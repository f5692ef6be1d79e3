"""Run the manual's examples, and rewrite the output and the pictures that its pages show.

Usage: python docs/examples.py [PAGE ...]

A page's ``python`` blocks run in order. An ``output`` block straight after one holds what it
prints, and a PNG file that it saves replaces the picture of that name in docs/images.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

from matplotlib import pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```output\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)


def run(page, folder):
    """Run a page's examples in a folder, and return the page's text with their real output.

    A page that shows any output shows all of it.
    """
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}

    def with_output(example):
        # The padding makes a traceback give the page's own line numbers.
        padding = "\n" * text.count("\n", 0, example.start("code"))
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(padding + example["code"], str(page), "exec"), namespace)
        plt.close("all")
        printed = stream.getvalue() if "```output" in text else ""
        return f"```python\n{example['code']}```\n" + (printed and f"\n```output\n{printed}```\n")

    with contextlib.chdir(folder):
        return EXAMPLE.sub(with_output, text)


def pictures(page):
    """Return the names of the files in docs/images that a page shows."""
    return set(re.findall(r"images/([\w-]+\.png)", page.read_text("utf-8")))


def remake(page):
    with tempfile.TemporaryDirectory() as folder:
        page.write_text(run(page, folder), "utf-8", newline="\n")
        for made in Path(folder).glob("*.png"):
            if made.name in pictures(page):
                with Image.open(made) as picture:
                    small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
                small.save(DOCS / "images" / made.name, optimize=True)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if "```output" in page.read_text("utf-8"):
            remake(page)
