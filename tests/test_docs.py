import re
import runpy
from pathlib import Path

import pytest

from nashloop.interconnect.certification.rules import RULES

DOCS = Path(__file__).parents[1] / "docs"
EXAMPLES = runpy.run_path(str(DOCS / "examples.py"))
PAGES, run, pictures = EXAMPLES["PAGES"], EXAMPLES["run"], EXAMPLES["pictures"]
ILLUSTRATED = [DOCS / "tutorial.md", DOCS / "recipes.md"]


def page_name(page):
    return page.relative_to(DOCS.parent).as_posix()


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=page_name
)
def test_the_examples_run_and_show_their_real_output(page, tmp_path):
    text = page.read_text("utf-8")
    examples = list(EXAMPLES["EXAMPLE"].finditer(text))
    assert len(examples) == text.count("```python")
    assert sum(example["output"] is not None for example in examples) == text.count("```output")
    assert run(page, tmp_path) == text, "if the new output is right: python docs/examples.py"
    if page in ILLUSTRATED:
        assert "```output" in text
        assert {made.name for made in tmp_path.glob("*.png")} == pictures(page)


@pytest.mark.parametrize("shown", ["\n```output\n3\n```\n", "\n```output\n```\n"])
def test_wrong_or_missing_output_is_replaced(shown, tmp_path):
    first, second = "```python\nn = 2\nprint(n)\n```\n", "\n```python\nprint(2 * n)\n```\n"
    page = tmp_path / "page.md"
    page.write_text(first + shown + second, "utf-8")
    assert run(page, tmp_path) == f"{first}\n```output\n2\n```\n{second}\n```output\n4\n```\n"


def test_every_picture_is_one_that_a_page_makes():
    made = {name for page in [*ILLUSTRATED, EXAMPLES["GALLERY"]] for name in pictures(page)}
    images = DOCS / "images"
    assert {path.relative_to(images).as_posix() for path in images.rglob("*.png")} == made


def test_the_gallery_shows_every_demo_and_only_pictures_that_they_save():
    scripts = {path.name: path.read_text("utf-8") for path in (DOCS.parent / "demos").glob("*.py")}
    drawing = {name for name, source in scripts.items() if ".png" in source}
    assert set(EXAMPLES["demos"]()) == drawing
    for picture in pictures(EXAMPLES["GALLERY"]):
        stem = Path(picture).stem.rstrip("0123456789")  # the paper's examples are numbered
        assert any(f'"{stem}' in source for source in scripts.values()), picture


def test_long_output_is_wrapped_and_loses_no_word():
    line = "  " + " ".join(f"word{number}" for number in range(30))
    first, *carried = EXAMPLES["wrapped"](line + "\n").splitlines()
    assert first.startswith("  word0")
    assert all(part.startswith("      w") for part in carried)
    assert max(map(len, [first, *carried])) <= EXAMPLES["COLUMNS"]
    assert " ".join([first, *carried]).split() == line.split()


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_examples_fit_the_page_and_print_instead_of_asserting(page):
    blocks = re.findall(r"(?ms)^```(?:python|output)\n(.*?)^```", page.read_text("utf-8"))
    lines = "".join(blocks).splitlines()
    assert [line for line in lines if len(line) > EXAMPLES["COLUMNS"]] == []
    assert [line for line in lines if line.lstrip().startswith("assert ")] == []


def test_the_guide_lists_every_rule_with_what_it_proves():
    section = prose_of(DOCS / "certificates.md").partition("## What can be proved")[2]
    rows = re.findall(r"(?m)^\| \[(.+?)\].* \| (certified|converges)[^|]*\|$", section)
    claims = [
        (rule.name, "certified" if rule.check.claim.one_point else "converges") for rule in RULES
    ]
    assert sorted(rows) == sorted(claims)


# GitHub reads a line as Markdown before it looks for formulas, and these do not survive that.
SPOILT_BY_MARKDOWN = {
    "an asterisk; write \\ast": r"\*",
    "a backslash before punctuation": r"\\[^A-Za-z]",
    "an underscore that may start emphasis; put spaces round it": r"[^A-Za-z0-9 ]_| _[^ ]",
    "what may be a tag, an entity or a link": r"<\S|&|\]\(",
    "a space just inside the dollars": r"^ | $",
}


def faults_on_github(line):
    """Return why GitHub would not typeset the inline formulas of this line."""
    line = re.sub(r"`.*?`", "code", line)
    faults = ["a formula that spans lines"] if line.count("$") % 2 else []
    for formula in re.finditer(r"\$(.+?)\$", line):
        faults += [why for why, sign in SPOILT_BY_MARKDOWN.items() if re.search(sign, formula[1])]
        if line.startswith("|") and "|" in formula[1]:
            faults.append("a bar in a table; write \\lvert and \\rvert")
        before, after = line[: formula.start()], line[formula.end() :]
        if re.search(r"\S$", before) or re.match(r"[\w)]", after):
            faults.append("text that touches a dollar")
    return faults


@pytest.mark.parametrize(
    "line", ["$x^*$", r"$a\,b$", r"$\dot{x}_p$", "$a<b$", "| $|x|$ |", "$a +", "the $k$th", "$ a$"]
)
def test_formulas_that_github_spoils_are_noticed(line):
    assert faults_on_github(line)


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_formulas_render_on_github(page):
    faults = {line: faults_on_github(line) for line in prose_of(page).splitlines()}
    assert {line: why for line, why in faults.items() if why} == {}
    text = page.read_text("utf-8")
    assert r"\operatorname" not in text  # GitHub forbids it
    assert not re.search(r"(?m)^ +```math", text)  # nor does it typeset a block inside a list


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\(([\w./#-]+)\)", prose_of(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        headings = (
            re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else []
        )
        slugs = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]
        if not target.exists() or (anchor and anchor not in slugs):
            broken.append(link)
    assert not broken
