"""Each kind of term: its text, its LaTeX, its entry in a file, its size and its rows."""

import json

import numpy as np
import pytest

from nashloop.blocks import (
    Constant,
    DiscountedIntegrator,
    Gain,
    GameMap,
    SoftMax,
    TransportDelay,
)
from nashloop.interconnect import Diagram, stack
from nashloop.library import games

VALUES = np.array([2.0, 3.0, 5.0, 7.0, 11.0])
MATRIX = np.array([[1.0, 0, 0, 0, -2], [0, 4, 0, 0, 0]])
WHOLE = [[1.0, "c"]]
SAVED_MATRIX = {
    "type": "sparse",
    "shape": [2, 5],
    "rows": [0, 0, 1],
    "columns": [0, 4, 1],
    "values": [1.0, -2.0, 4.0],
}
TERMS = {
    "c[1:3]": (lambda c: c[1:3], "c[1{:}3]", {"slice": [1, 3, None], "of": WHOLE}, [3, 5]),
    "c[[4, -5]]": (lambda c: c[[4, -5]], "c[4, {-}5]", {"channels": [4, -5], "of": WHOLE}, [11, 2]),
    "c.player(1)": (lambda c: c.player(1), "c^{(1)}", {"player": 1, "of": WHOLE}, [5, 7, 11]),
    "<2×5 matrix> @ c": (
        lambda c: MATRIX @ c,
        r"M\,c",
        {"matrix": SAVED_MATRIX, "of": WHOLE},
        [-20, 12],
    ),
    "stack(c, -c)": (
        lambda c: stack(c, -c),
        "[c; -c]",
        {"stack": [WHOLE, [[-1.0, "c"]]]},
        [*VALUES, *-VALUES],
    ),
    "c * c": (lambda c: c * c, r"(c \odot c)", {"product": [WHOLE, WHOLE]}, VALUES**2),
}


@pytest.mark.parametrize("text", TERMS)
def test_a_term_is_written_saved_and_computed(text, tmp_path):
    make, latex, saved, values = TERMS[text]
    loop = Diagram()
    signal = make(loop.add("c", Constant(VALUES), actions=(2, 3)))
    loop.connect(signal, loop.add("y", Gain(1)))
    assert str(signal) == text
    assert latex in loop.latex()
    path = tmp_path / "design.json"
    loop.save(path)
    assert json.loads(path.read_text("utf-8"))["diagram"]["signals"] == [saved]
    for diagram in loop, Diagram.load(path):
        flat = diagram.flatten()
        np.testing.assert_array_equal(flat.signal("y", flat.work(0, [])), values)


@pytest.mark.parametrize("order", ["pmq", "mpq", "pqm"])
def test_a_games_input_is_traced_to_its_choice_map_through_true_delays(order):
    loop = Diagram()
    blocks = {"p": TransportDelay(0.7), "q": TransportDelay(0.3), "m": DiscountedIntegrator(2)}
    # The delays come first, so that their stages lie before the choice map's in the work vector.
    between = [loop.add(name, blocks[name]) for name in order]
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax())
    u = loop.add("u", GameMap(games.matching_pennies()))
    ring = [z, x, *between, u]
    for source, reader in zip(ring, [*ring[1:], z], strict=True):
        loop.connect(source, reader)
    flat = loop.flatten()
    (choice,) = (stage for stage in flat.stages if stage.name == "x")
    origins = flat.strategies.origins(flat.network.nodes["u"], inputs=True)
    assert origins.tolist() == list(range(choice.outputs.start, choice.outputs.stop))
    assert flat.strategies.names == ["m"]
