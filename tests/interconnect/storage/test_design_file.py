"""Designs as files: the same runs again, users' code handed in, and clear refusals."""

import inspect
import json
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from designs import CLOSED, RPS8, learner, nested, readme, ring
from loops import wired
from scipy.special import softmax

from nashloop import blocks
from nashloop.blocks import Game, StaticBlock
from nashloop.interconnect import DesignFileError, Diagram, Report
from nashloop.library import games, schemes


@pytest.fixture
def path(tmp_path):
    return tmp_path / "design.json"


def assert_same_runs(first, second):
    flat = first.flatten()
    start = {"z": np.cos(np.arange(flat.size))[flat.states["z"]]} if "z" in flat.states else None
    runs = [loop.simulate(1, start, [0, 0.4, 1]) for loop in (first, second)]
    for name in flat.network.nodes:
        assert runs[0][name].tobytes() == runs[1][name].tobytes()


@pytest.mark.parametrize("name", CLOSED)
def test_a_design_reloads_to_the_same_runs_and_the_same_file(name, path):
    loop = CLOSED[name]()
    loop.save(path)
    written, loaded = path.read_bytes(), Diagram.load(path)
    assert_same_runs(loop, loaded)
    assert repr(loaded) == repr(loop)
    loaded.save(path)
    assert path.read_bytes() == written


def test_those_designs_hold_every_built_in_block():
    held = {
        type(n.block) for make in CLOSED.values() for n in make().flatten().network.nodes.values()
    }
    kinds = filter(inspect.isclass, (getattr(blocks, name) for name in blocks.__all__))
    built_in = {k for k in kinds if issubclass(k, blocks.Block) and not inspect.isabstract(k)}
    with_code = {blocks.TimeFunction, blocks.RegularisedChoice}
    assert built_in - held == with_code | {blocks.AnyGame}  # no runs; see test_classes.py


def test_names_subsystems_and_open_or_unfinished_diagrams_survive(path):
    nested().save(path)
    loaded, game = Diagram.load(path), nested().block("u").game
    for name in ("title", "players", "labels"):
        assert getattr(loaded.block("u").game, name) == getattr(game, name)
    assert loaded.block("ann").certify().margin == learner().certify().margin
    unfinished = Diagram()
    unfinished.add("x", blocks.SoftMax())
    for loop in (Diagram(), unfinished, learner()):
        loop.save(path)
        assert repr(Diagram.load(path)) == repr(loop)


def test_ten_thousand_players_stay_sparse(path):
    loop = ring(10_000)
    loop.certify().save(path)
    assert path.stat().st_size < 6e6
    assert Report.load(path).certified
    assert_same_runs(loop, Diagram.load(path))


def test_a_fresh_process_needs_no_import_of_the_library(tmp_path):
    for name in ("populations", "congestion"):
        CLOSED[name]().save(tmp_path / name)
    program = "import nashloop as nl; nl.Diagram.load('populations'); nl.Diagram.load('congestion')"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


@dataclass(frozen=True)
class Squash(StaticBlock):
    slope: float
    offsets: np.ndarray

    def output(self, u):
        return np.tanh(self.slope * u) + self.offsets


class Hotter(blocks.SoftMax):
    pass


def with_squash(slope=2.0):
    return wired(RPS8, 1, adjustment=Squash(slope, np.array([0.1, 0, 0])))


def test_a_users_block_is_handed_in_as_itself_or_as_its_class(path):
    (loop := with_squash()).save(path)
    for handed in ({"v": loop.block("v")}, {"Squash": Squash}, {"v": Squash}):
        assert_same_runs(loop, Diagram.load(path, blocks=handed))
    with pytest.raises(DesignFileError, match=r"'v' needs Squash\(slope, offsets\).*named 'w'"):
        Diagram.load(path, blocks={"w": Squash})
    with pytest.raises(DesignFileError, match=r"'v': slope was saved as 2.0, but .* 3.0"):
        Diagram.load(path, blocks={"v": with_squash(3.0).block("v")})
    with pytest.raises(DesignFileError, match=r"saved as 'Squash', but .* 'Gain'"):
        Diagram.load(path, blocks={"v": blocks.Gain(1)})


def test_a_subclass_of_a_built_in_block_is_a_users_block(path):
    readme().replace("x", Hotter(2)).save(path)
    with pytest.raises(DesignFileError, match="Hotter"):
        Diagram.load(path)
    assert Diagram.load(path, blocks={"Hotter": Hotter}).block("x") == Hotter(2)


def crowding(cost):
    return Game.from_function(lambda x: -cost * x**2, 3, hypomonotonicity=0)


def test_functions_are_handed_in_and_all_that_is_missing_is_named(path):
    def wave(t):
        return np.sin([t, 2 * t, 0])

    loop = schemes.exp_d_rl(crowding(2)).replace("x", blocks.RegularisedChoice(softmax, 2))
    loop.add("noise", blocks.TimeFunction(wave, jumps=[0.5]))
    loop.save(path)
    with pytest.raises(
        DesignFileError, match=r"'x' needs softmax.*'u' needs <lambda>\(cost\).*wave"
    ):
        Diagram.load(path)
    handed = {"softmax": softmax, "u": crowding(2), "noise": wave}
    assert_same_runs(loop, Diagram.load(path, blocks=handed))
    with pytest.raises(DesignFileError, match="cost was saved as 2"):
        Diagram.load(path, blocks=handed | {"u": crowding(3)})


def test_a_users_protocol_inside_a_subsystem(path):
    def uniform(x, u):
        return np.tile(np.exp(u), (len(x), 1))

    loop = schemes.mean_dynamics(games.anti_coordination(), uniform)
    loop.output(loop["x"])
    (outer := Diagram()).add("inner", loop)
    outer.save(path)
    assert_same_runs(outer, Diagram.load(path, blocks={"inner.x": uniform}))


@pytest.mark.parametrize("key", ["type", "user"])
def test_nothing_that_a_file_names_is_imported(key, path):
    readme().save(path)
    content = json.loads(path.read_text("utf-8"))
    content["diagram"]["blocks"][0]["block"] = {key: "this.s", "parameters": {}}
    path.write_text(json.dumps(content))
    with pytest.raises(DesignFileError, match=r"this\.s"):
        Diagram.load(path)
    assert "this" not in sys.modules


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_that_an_editor_saved_again(encoding, path):
    nested().save(path)
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert Diagram.load(path).block("u").game.players[0] == "Zoë"


def design(*entries, signals=()):
    diagram = {"blocks": entries, "signals": signals, "input": None, "output": None}
    return json.dumps({"format": "nashloop-design", "version": 1, "diagram": diagram})


ONE = {"name": "c", "block": {"type": "Constant", "value": [1]}}
EMPTY = {"type": "sparse", "rows": [], "columns": [], "values": []}


def reading(source, block=None, name="y"):
    return {"name": name, "block": block or {"type": "Integrator"}, "reads": [[1, source]]}


def doubling(count):
    sources = ["c", *(f"y{k}" for k in range(count))]
    signals = [{"stack": [[[1, name]]] * 2} for name in sources[:-1]]
    return design(ONE, *(reading(k, name=f"y{k}") for k in range(count)), signals=signals)


def chained(count, terms):
    return [{"player": 0, "of": [[1, k - 1 if k else "c"]] * terms} for k in range(count)]


def lti(order):
    system = {"type": "tf", "numerators": [[[1]]], "denominators": [[[1] * (order + 1)]]}
    return {"type": "LTI", "system": system}


REFUSED = {
    "cut short": lambda text: text[: len(text) // 2],
    "empty": lambda text: " ",
    "not JSON": lambda text: "NFG 1 R",
    "no format": lambda text: "[1]",
    "upgrade nashloop": lambda text: text.replace('"version": 1', '"version": 3'),
    "version must be": lambda text: text.replace('"version": 1', '"version": true'),
    "nested more": lambda text: "[" * 1_000_000,
    "'gamma' stands twice": lambda text: text.replace('"gamma"', '"gamma": 2, "gamma"'),
    "holds NaN": lambda text: text.replace("-8.0", "NaN"),
    "must be finite": lambda text: text.replace("-8.0", "1e999"),
    "thousands of digits": lambda text: text.replace("-8.0", "9" * 5000),
    "true or false": lambda text: text.replace("-8.0", "true"),
    "cannot be True": lambda text: text.replace("1.5", "true"),
    "must be positive": lambda text: text.replace("1.5", "-1.5"),
    "lacks the field 'temperature'": lambda text: text.replace(', "temperature": 1.5', ""),
    "'rate'": lambda text: text.replace('"gamma"', '"rate"'),
    "unknown field 'note'": lambda text: text.replace('"version"', '"note": 1, "version"'),
    "do not fit": lambda text: text.replace('"actions": [3]', '"actions": [1000000000000]'),
    "only in a MeanDynamics": lambda text: design(
        {"name": "y", "block": {"type": "TimeFunction", "function": {"type": "bnn"}, "jumps": []}}
    ),
    "no block is named 'w'": lambda text: design(reading("w")),
    "not listed before": lambda text: design(reading(0), signals=[{"stack": [[[1, 0]]]}]),
    "actions, which is too large": lambda text: design(ONE | {"actions": [10**12]}),
    "matrix, which is too large": lambda text: design(
        ONE, reading("c", {"type": "Gain", "k": EMPTY | {"shape": [10**12, 1]}})
    ),
    "100,000 channels": lambda text: design(
        reading("y", {"type": "SoftMax", "temperature": 1}) | {"actions": [100_000]}
    ),
    "50,000 channels": lambda text: design(reading("y", lti(20)) | {"actions": [50_000]}),
    "signal of over": lambda text: doubling(60),
    "wire of over": lambda text: design(ONE, reading(59), signals=chained(60, 2)),
    "signals are nested": lambda text: design(ONE, reading(1999), signals=chained(2000, 1)),
    "order is over": lambda text: design(ONE, reading("c", lti(50_000))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_file_is_refused_with_its_cause(message, path):
    readme().save(path)
    path.write_text(REFUSED[message](path.read_text("utf-8")), "utf-8")
    with pytest.raises(DesignFileError, match=f"design.json: .*{message}"):
        Diagram.load(path)


def test_a_missing_or_oversized_file_is_refused(path):
    with pytest.raises(DesignFileError, match="No such file"):
        Diagram.load(path)
    with path.open("wb") as file:
        file.truncate(200_000_001)
    with pytest.raises(DesignFileError, match="200 MB"):
        Diagram.load(path)


def test_what_would_not_load_is_not_written(path):
    readme().save(path)
    before, loop = path.read_bytes(), Diagram()
    loop.add("c", blocks.Constant(0), actions=10**9)
    with pytest.raises(DesignFileError, match="too large"):
        loop.save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


class Tanh(StaticBlock):
    def output(self, u):
        return np.tanh(u)


def test_a_class_with_no_parameters_is_handed_in_like_any_other(path):
    (loop := wired(RPS8, 1, adjustment=Tanh())).save(path)
    for handed in {"Tanh": Tanh}, {"v": Tanh}, {"Tanh": Tanh()}:
        assert_same_runs(loop, Diagram.load(path, blocks=handed))
