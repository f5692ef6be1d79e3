"""``help()`` is enough: each public object has a numpydoc docstring, whose example runs."""

import doctest
import importlib
import inspect
import pkgutil
from functools import cached_property

import pytest
from matplotlib import pyplot as plt
from numpydoc.docscrape import NumpyDocString
from released.interface import NEVER_CONSTRUCTED, exported

RETURNED = {
    *("Bifurcation", "Branch", "Counterexample", "Equilibria", "Equilibrium", "FlatForm"),
    *("Learner", "Outcome", "Play", "Proof", "TunedFilter", "Witness"),
}
WITHOUT_ATTRIBUTES = {"Equilibria", "Learner", "Signal"}
ONLY_PUBLIC = {"FlatForm": {"jacobian", "outputs", "rhs", "signal", "size", "start", "states"}}
LONGEST_SIGNATURE = 400


def returned_classes():
    """Yield the classes that no module exports, but that public methods return."""
    for part in ("interconnect", "library"):
        package = importlib.import_module(f"nashloop.{part}")
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for name, thing in vars(importlib.import_module(found.name)).items():
                if name in RETURNED and getattr(thing, "__module__", None) == found.name:
                    yield name, thing


def is_property(thing):
    return isinstance(thing, property | cached_property)


def members(cls, public):
    """Yield a class's methods and properties, but not those of a base that is public itself."""
    for name in ONLY_PUBLIC.get(cls.__name__, set(dir(cls))):
        home = next((base for base in cls.__mro__ if name in vars(base)), object)
        ours = home.__module__.startswith("nashloop") and (home is cls or home not in public)
        if ours and name[0] != "_" and not is_internal(cls, name):
            member = getattr(cls, name)
            if is_property(member) or inspect.isfunction(member) or inspect.ismethod(member):
                yield name, member


def is_internal(cls, name):
    """Whether the class that first defines a member keeps it for nashloop's other packages."""
    first = next(base for base in reversed(cls.__mro__) if name in vars(base))
    return (getattr(first, name).__doc__ or "").startswith("Internal:")


def docstring(cls, name):
    """Return a member's docstring, or that of the member which it overrides."""
    texts = (getattr(base, name).__doc__ for base in cls.__mro__ if name in vars(base))
    return next(filter(None, texts), "")


def public_objects():
    """Return each public object and its docstring, by name."""
    names = {}
    for name, thing in (*exported(), *returned_classes()):
        if callable(thing):
            names.setdefault(thing, name)
    found = {}
    for thing, name in names.items():
        found[name] = thing, inspect.cleandoc(thing.__doc__ or "")
        if inspect.isclass(thing):
            for member_name, member in members(thing, names):
                found[f"{name}.{member_name}"] = (
                    member,
                    inspect.cleandoc(docstring(thing, member_name)),
                )
    return dict(sorted(found.items()))


def needs_only_a_summary(thing):
    return is_property(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException))


def faults(thing, text):
    """Yield what a docstring lacks."""
    doc = NumpyDocString(text)
    if not text or text.splitlines()[1:2] not in ([], [""]):
        yield "no summary of one line"
    if needs_only_a_summary(thing):
        return
    signature = inspect.signature(thing)
    if inspect.isclass(thing) and thing.__name__ in RETURNED | NEVER_CONSTRUCTED:
        if not doc["Attributes"] and thing.__name__ not in WITHOUT_ATTRIBUTES:
            yield "no Attributes"
    else:
        taken = {name for name in signature.parameters if name[0] != "_"} - {"self"}
        entries = doc["Parameters"] + doc["Other Parameters"]
        named = {name.strip(" *\\") for entry in entries for name in entry.name.split(",")}
        if taken - named:
            yield f"Parameters lacks {sorted(taken - named)}"
        if named - taken and not any(
            p.kind is p.VAR_KEYWORD for p in signature.parameters.values()
        ):
            yield f"Parameters names {sorted(named - taken)}, which it does not take"
    returns = not inspect.isclass(thing) and signature.return_annotation not in (None, "None")
    if returns and not (doc["Returns"] or doc["Yields"]):
        yield "no Returns"
    if not any(line.lstrip().startswith(">>>") for line in doc["Examples"]):
        yield "no Examples"
    if len(str(signature)) > LONGEST_SIGNATURE:
        yield f"a signature of {len(str(signature))} characters"


def failures(name, text):
    """Run a docstring's examples, and return doctest's account of those that fail."""
    test = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, None)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    account = []
    try:
        result = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
            test, out=account.append
        )
    finally:
        plt.close("all")
    return "".join(account) if result.attempted else "no example ran"


PUBLIC = public_objects()
WITH_EXAMPLES = [
    name
    for name, (thing, text) in PUBLIC.items()
    if ">>>" in text or not needs_only_a_summary(thing)
]


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    if found := list(faults(*PUBLIC[name])):
        pytest.fail(f"{name}: {'; '.join(found)}", pytrace=False)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if account := failures(name, PUBLIC[name][1]):
        pytest.fail(account, pytrace=False)


def test_every_returned_class_is_found():
    assert {name.split(".")[-1] for name in PUBLIC} >= RETURNED | NEVER_CONSTRUCTED


def test_the_checks_pass_a_whole_docstring_and_fail_a_spoilt_one():
    def add(a, b, *more) -> int:
        """Add numbers.

        Parameters
        ----------
        a, b : int
            The first two.
        *more
            The others.

        Returns
        -------
        int
            The sum.

        Examples
        --------
        >>> 1 + 2
        3
        """

    text = inspect.getdoc(add)
    assert not list(faults(add, text))
    assert not failures("add", text)
    assert "Expected:" in failures("add", text.replace("3", "4"))
    assert list(faults(add, text.replace("a, b", "a, c"))) == [
        "Parameters lacks ['b']",
        "Parameters names ['c'], which it does not take",
    ]
    assert list(faults(add, text.partition("Returns")[0])) == ["no Returns", "no Examples"]
