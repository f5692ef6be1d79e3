"""The site: the Markdown pages, and a reference made from ``__all__`` and the docstrings."""

import inspect
import re
import shutil
from functools import cached_property
from importlib import import_module
from pathlib import Path

# The main packages, and then the subpackages that add the classes which methods return.
PACKAGES = re.findall(
    r"^ +(nashloop\.\S+)$", Path(__file__).with_name("reference.rst").read_text("utf-8"), re.M
)


def exports(module_name):
    module = import_module(module_name)
    return {f"{module_name}.{name}": getattr(module, name) for name in module.__all__}


def public_objects():
    """Return each public object once, by the name under which a user imports it."""
    found = {}
    for package in PACKAGES:
        # A base class that only lends its methods to a listed class is shown on that one's page.
        shown = [base for value in found.values() for base in getattr(value, "__mro__", [value])]
        for name, value in exports(package).items():
            if value not in shown:
                found |= {name: value} | (exports(name) if inspect.ismodule(value) else {})
    return found


PUBLIC = public_objects()
CLASSES = {value: name for name, value in PUBLIC.items() if inspect.isclass(value)}


def module_contents(module_name):
    """Return a module's public names under the headings of its page."""
    groups = {"Modules": [], "Classes": [], "Functions": [], "Errors and warnings": []}
    for full_name, value in PUBLIC.items():
        parent, _, name = full_name.rpartition(".")
        if parent != module_name:
            continue
        if inspect.isclass(value):
            groups["Errors and warnings" if issubclass(value, Exception) else "Classes"] += [name]
        else:
            groups["Modules" if inspect.ismodule(value) else "Functions"] += [name]
    return {heading: sorted(names) for heading, names in groups.items() if names}


def is_internal(cls, name):
    """Whether the class that first defines a member keeps it for nashloop's other packages."""
    first = next(base for base in reversed(cls.__mro__) if name in vars(base))
    return (getattr(first, name).__doc__ or "").startswith("Internal:")


def class_contents(cls):
    """Return the bases that have pages, and the methods and properties that those do not show."""
    bases = [base for base in cls.__mro__[1:] if base in CLASSES]
    members = {
        name: "property" if isinstance(value, property | cached_property) else "method"
        for owner in reversed(cls.__mro__)
        if owner.__module__.startswith("nashloop")
        for name, value in vars(owner).items()
        if not name.startswith("_")
        and (inspect.isroutine(value) or isinstance(value, property))
        and not is_internal(cls, name)
        and (not any(hasattr(base, name) for base in bases) or (owner is cls and value.__doc__))
    }
    return {"bases": [CLASSES[base] for base in bases], "members": dict(sorted(members.items()))}


CODE_OR_BAR = re.compile(
    r"""(?P<code>
        ^[ ]*>>>.*(\n.+)*                            # a doctest
      | ^[ ]*\.\.[ ]\w+::                            # a directive, whose body is prose
      | ::\n\n(?P<indent>[ ]+).*(\n+(?P=indent).*)*  # a literal block
      | ``[^`]+`` | `[^`]+` | \\\|                   # quoted, or escaped already
    ) | \|""",
    re.MULTILINE | re.VERBOSE,
)


def escape_bars(app, what, name, obj, options, lines):
    """Keep reStructuredText from reading a norm such as |Δx| as a substitution."""
    text = "\n".join(lines)
    lines[:] = CODE_OR_BAR.sub(lambda found: found["code"] or r"\|", text).split("\n")


def hide_constructor(app, what, name, obj, options, signature, return_annotation):
    """Show no arguments for a class that documents none, such as a result that a method returns."""
    if what == "class" and "Parameters\n" not in (inspect.getdoc(obj) or ""):
        return "", None
    return None


def setup(app):
    # Stale pages of names that are gone would break the build.
    shutil.rmtree(app.srcdir / "generated", ignore_errors=True)
    app.connect("autodoc-process-docstring", escape_bars, priority=600)  # after numpydoc
    app.connect("autodoc-process-signature", hide_constructor, priority=400)


project = "nashloop"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
templates_path = ["templates"]
exclude_patterns = ["templates"]
default_role = "literal"
myst_heading_anchors = 3
# The two ways to write mathematics that GitHub renders too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
# MathJax would otherwise break an inline formula at any operator, even inside brackets.
mathjax4_config = {"output": {"linebreaks": {"inline": False}}}
smartquotes_action = "D"  # dashes only: quotation marks are mostly Python's

autodoc_typehints = "none"  # the Parameters sections give the types in words
autodoc_preserve_defaults = True
numpydoc_show_class_members = False  # the class template lists them
numpydoc_class_members_toctree = False
add_module_names = False
toc_object_entries_show_parents = "hide"
autosummary_context = {
    "module_contents": {
        name: module_contents(name) for name in {name.rpartition(".")[0] for name in PUBLIC}
    },
    "class_contents": {name: class_contents(cls) for cls, name in CLASSES.items()},
}

html_theme = "furo"
html_title = "nashloop"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
