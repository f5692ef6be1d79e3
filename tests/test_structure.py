"""The source keeps the shape that docs/architecture.md describes."""

import ast
import inspect
import re
from collections import Counter, defaultdict
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx

from nashloop.blocks import Block
from nashloop.blocks.core.contract import Map

ROOT = Path(__file__).parents[1]
LAYERS = ["blocks", "interconnect", "library"]
FILES = {
    ".".join(["nashloop", *path.relative_to(ROOT).with_suffix("").parts]).removesuffix(
        ".__init__"
    ): path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in FILES.items()}


def imports():
    """Return every import between our modules, in functions and for type checkers too."""
    graph = nx.DiGraph()
    for name, tree in TREES.items():
        package = name if FILES[name].stem == "__init__" else name.rpartition(".")[0]
        for node in ast.walk(tree):
            if not isinstance(node, ast.ImportFrom):
                continue
            module = resolve_name("." * node.level + (node.module or ""), package)
            if module in FILES:
                inner = (f"{module}.{alias.name}" for alias in node.names)
                graph.add_edges_from(
                    (name, target if target in FILES else module) for target in inner
                )
    return graph


def test_imports_go_one_way_and_in_no_circle():
    graph = imports()
    assert graph.number_of_edges() > len(FILES)
    assert [part for part in nx.strongly_connected_components(graph) if len(part) > 1] == []
    layer = {name: LAYERS.index(name.split(".")[1]) for name in graph}
    assert [edge for edge in graph.edges if layer[edge[0]] < layer[edge[1]]] == []


def test_the_check_imports_no_search_no_words_and_no_rules():
    graph, prover = imports(), "nashloop.interconnect.certification"
    trusted = {name for name in graph if name.startswith(f"{prover}.check.")}
    assert f"{prover}.check.checker" in trusted
    reached = set().union(*(nx.descendants(graph, name) for name in trusted))
    untrusted = prover, "nashloop.interconnect.falsification"
    assert [name for name in reached - trusted if name.startswith(untrusted)] == []
    assert nx.has_path(graph, f"{prover}.certify", f"{prover}.search.lmi")


def test_a_name_loaded_on_first_use_is_one_that_the_search_for_circles_sees():
    lazy = [name for name, tree in TREES.items() if "on_first_use(" in ast.unparse(tree)]
    assert "nashloop.interconnect" in lazy
    for name in lazy:
        package, stated = import_module(name), {"__package__": name, "__name__": name}
        for node in ast.walk(TREES[name]):
            if isinstance(node, ast.ImportFrom):
                exec(ast.unparse(node), stated)
        assert all(getattr(package, export) is stated[export] for export in package.__all__)


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in FILES.values() if not path.name.startswith("__"))
    assert [name for name, count in names.items() if count > 1] == []


def test_nothing_outside_blocks_asks_for_a_concrete_class():
    modules = [import_module(name) for name in FILES if name.startswith("nashloop.blocks")]
    concrete = {
        name
        for module in modules
        for name, kind in inspect.getmembers(module, inspect.isclass)
        if issubclass(kind, Block | Map) and not inspect.isabstract(kind)
    }
    assert {"SoftMax", "SoftMaxFunction", "LTI"} <= concrete

    def switches(tree):
        for node in ast.walk(tree):
            asks = isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "isinstance",
                "issubclass",
            )
            if asks or (isinstance(node, ast.Compare) and ast.unparse(node).startswith("type(")):
                tested = node.args[1] if asks else node
                yield from (n.id for n in ast.walk(tested) if getattr(n, "id", "") in concrete)

    outside = (name for name in TREES if not name.startswith("nashloop.blocks"))
    assert [(name, kind) for name in outside for kind in switches(TREES[name])] == []


def test_the_source_points_only_to_pages_and_headings_that_exist():
    pointers = [
        (heading, ROOT / page)
        for path in FILES.values()
        for heading, page in re.findall(
            r'(?:"([^"\n]+)"\sin\s)?(docs/[\w/-]+\.md)', path.read_text("utf-8")
        )
    ]
    assert len(pointers) > 20
    for heading, page in pointers:
        assert f"# {heading}" in page.read_text("utf-8"), page


def test_no_package_reads_a_private_attribute_that_only_another_defines():
    defined, read = defaultdict(set), set()
    for module, tree in TREES.items():
        package = FILES[module].parent.relative_to(ROOT).parts[:2]
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined[node.name].add(package)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[node.id].add(package)
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls"):
                read.add((node.attr, package))
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[node.attr].add(package)
    private = [(name, package) for name, package in read if re.match("_[^_]", name)]
    of_named_tuples = ("_fields", "_replace", "_asdict")
    ours = [(name, package) for name, package in private if name not in of_named_tuples]
    assert len(ours) > 20
    assert [(name, package) for name, package in ours if package not in defined[name]] == []
