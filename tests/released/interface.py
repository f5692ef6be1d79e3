"""The installed package's public names and signatures, and how they differ from a release's.

To record a new release, put its manual's Python examples in ``FOLDER/manual``, and run

    python tests/released/interface.py FOLDER DOCS

where DOCS is the folder of the whole manual: a method is promised only if the manual names it.
Proof and design files go in ``FOLDER/proofs`` and ``FOLDER/designs``, and what they must give in
``FOLDER/expected.json``.
"""

import importlib
import inspect
import json
import re
import sys
from pathlib import Path

LIBRARY = ("design", "files", "filters", "games", "plots", "protocols", "schemes")
MODULES = ["blocks", "blocks.passivity", "interconnect", "library"]
MODULES += [f"library.{name}" for name in LIBRARY]
NEVER_CONSTRUCTED = {"Inequality", "LinearCertificate", "Report", "Run", "Signal", "Sweep"}
INTERNAL = {"realise", "self_description", "flat", "network", "stages", "function", "index"}
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


def results():
    """Return one result of each kind, under the name of the call that gives it."""
    from nashloop.library import design, filters, games, schemes

    game = games.rock_paper_scissors(8)
    loop = schemes.h_exp_d_rl(game, filters.high_pass(), temperature=2)
    run, report = loop.simulate(1), loop.certify()
    return {
        "flatten()": loop.flatten(),
        "simulate()": run,
        "outcome()": run.outcome(),
        "certify()": report,
        "proof": report.proof,
        "witness": schemes.exp_d_rl(game).certify().witness,
        "LTI.certificate()": loop.block("v").certificate(),
        "equilibrium()": loop.equilibrium(),
        "bifurcation()": loop.bifurcation(),
        "branch()": loop.branch("temperature", 2, 1),
        "sweep()": loop.sweep({"temperature": [1, 2]}, t_final=1),
        "play()": loop.play(5, step=0.1, seed=0),
        "learner()": loop.learner(step=0.1),
        "tune_filter()": design.tune_filter(game, temperature=1),
    }


def exported():
    """Yield the dotted name and the object of everything that a public module offers."""
    for path in MODULES:
        module = importlib.import_module(f"nashloop.{path}")
        functions = [
            name
            for name, value in vars(module).items()
            if inspect.isfunction(value) and name[0] != "_" and value.__module__ == module.__name__
        ]
        for name in getattr(module, "__all__", functions):
            yield f"{path}.{name}", getattr(module, name)


def parameters(thing):
    """Return each parameter's name, kind and default, or None for what cannot be called."""
    if not (inspect.isroutine(thing) or inspect.isclass(thing)):
        return None
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else re.sub(r" at 0x\w+", "", repr(p.default)),
        ]
        for p in found
    ]


def interface(offered=lambda name: True):
    """Return the parameters of every public name, and of each member that is ``offered``."""
    owners, found = results(), {}
    for label, thing in exported():
        found[label] = None if label.split(".")[-1] in NEVER_CONSTRUCTED else parameters(thing)
        if inspect.isclass(thing) and not issubclass(thing, BaseException):
            owners[label] = thing
    for label, owner in owners.items():
        for name in dir(owner):
            if name[0] != "_" and offered(name):
                member = inspect.getattr_static(owner, name, None)
                found[f"{label}.{name}"] = parameters(getattr(member, "__func__", member))
    return found


def breaks(old, new):
    """Yield what a program written against the old interface would miss in the new one."""
    for name, before in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif before is not None and not _takes_the_same_calls(before, new[name]):
            yield f"{name} takes other arguments"


def _takes_the_same_calls(before, after):
    if after is None:
        return False
    ordered = [p[:2] for p in before if p[1] != "KEYWORD_ONLY"]
    defaults = {name: default for name, _, default in after}
    known = {name for name, _, _ in before}
    return (
        [p[:2] for p in after[: len(ordered)]] == ordered
        and all(name in defaults and old in (None, defaults[name]) for name, _, old in before)
        and all(
            name in known or default is not None or kind.startswith("VAR")
            for name, kind, default in after
        )
    )


def record(folder, docs):
    """Write the installed interface as that of a release."""
    pages = (page.read_text("utf-8") for page in docs.glob("*.md"))
    code = " ".join(part for page in pages for part in re.findall("`+[^`]+`+", page))
    words = set(re.findall(r"\w+", code)) - INTERNAL
    rows = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface(words.__contains__).items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    record(*map(Path, sys.argv[1:]))
