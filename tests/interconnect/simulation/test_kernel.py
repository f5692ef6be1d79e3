"""The compiled code against NumPy, and the cache that keeps them."""

import copy
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from runs import chain, second_order
from scipy import sparse
from scipy.integrate import solve_ivp

from nashloop.blocks import Constant, DiscountedIntegrator, EntMax, Gain, Game, SoftMax, SparseMax
from nashloop.blocks.choice.softmax import SoftMaxFunction
from nashloop.interconnect.simulation.batch import Batch
from nashloop.interconnect.simulation.kernel import compiling, loading, packing, plan
from nashloop.interconnect.simulation.kernel.compiled_choices import power_of_two
from nashloop.interconnect.simulation.request import Request
from nashloop.library import filters, schemes


def assert_matches_the_flat_form(loop):
    flat, rng = loop.flatten(), np.random.default_rng(0)
    packed, states = packing.tables_of(flat), 3 * rng.normal(size=(5, 1, flat.size))
    assert not packed.python_stages
    works = [flat.work(0.5, state[0]) for state in states]
    expected = [np.concatenate([flat.dynamics @ work, flat.outputs @ work]) for work in works]
    outputs = []
    for lanes in (1, plan.LANES):
        batch = Batch(packed, np.tile(packed.values, (5, 1)), lanes)
        out = batch.observe(np.array([0.5]), batch.by_lane(states), np.arange(len(expected[0])))
        outputs.append(batch.by_run(out)[:, 0])
    assert_allclose(outputs[0], expected, rtol=1e-12, atol=1e-13)
    assert np.array_equal(*outputs)


@pytest.mark.parametrize("choice", [SoftMax, SparseMax, EntMax])
@pytest.mark.parametrize("actions", [(2,), (3, 3), (2, 1, 4), (5, 2, 3, 2), (2,) * 9, (3,) * 8])
def test_choice_maps_and_tensors_match_numpy_in_every_lane(choice, actions):
    rng = np.random.default_rng(1)
    game = Game.from_tensors(list(rng.normal(size=(len(actions), *actions))))
    loop = schemes.h_exp_d_rl(game, filters.high_pass())
    assert_matches_the_flat_form(loop.replace("x", choice(rng.uniform(0.1, 9, len(actions)))))


@pytest.mark.parametrize("odd_one", [None, 0, plan.LANES + 1])
def test_runs_in_lockstep_share_a_matrix_only_if_all_have_the_same(odd_one):
    loops = [second_order()] * (plan.LANES + 2)
    if odd_one is not None:
        loops[odd_one] = second_order().replace("z", DiscountedIntegrator(3))
    flats = [loop.flatten() for loop in loops]
    values = np.array([packing.tables_of(flat).values for flat in flats])
    batch = Batch(packing.tables_of(flats[0]), values, plan.LANES)
    assert batch.links[plan.SAME_MATRIX] == (odd_one is None)
    start = flats[0].start({"z": [1, 0, 0]})
    batch.begin(np.tile(start, (len(loops), 1)), np.ones(1), Request(1.0, 1e-10, 1e-12, "auto"))
    batch.advance(1000)
    for flat, final in zip(flats, batch.state(), strict=True):
        expected = solve_ivp(flat.rhs, (0, 1), start, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        assert_allclose(final, expected, atol=1e-8)


def test_the_power_of_two_is_within_two_ulps():
    x = -np.concatenate([[0, 1022], np.geomspace(1e-18, 1022, 50_000), np.linspace(0, 3, 50_000)])
    apply = numba.njit(lambda values: [power_of_two(value) for value in values])
    assert (abs(np.array(apply(x)) - np.exp2(x)) <= 2 * np.spacing(np.exp2(x))).all()
    assert np.array_equal(apply(np.array([-1100, -np.inf, np.nan])), [0, 0, np.nan], equal_nan=True)


@pytest.mark.parametrize("kind", ["dense", "scattered", "blocks", "broken bands"])
def test_large_matrices_in_the_hybrid_format_give_the_closed_form(kind):
    rng, size = np.random.default_rng(2), 151 if kind == "dense" else 3003
    matrix = {
        "dense": lambda: rng.normal(size=(size, size)),
        "scattered": lambda: sparse.random_array((size, size), density=0.002, rng=rng),
        "blocks": lambda: sparse.block_diag(
            [sparse.coo_array(b) for b in rng.normal(size=(size // 7, 7, 7))]
        ),
        "broken bands": lambda: sparse.diags_array(
            [np.cumsum(rng.random(size - abs(k)) < 0.05) % 3 for k in (-40, -1, 0, 1, 2, 9)],
            offsets=(-40, -1, 0, 1, 2, 9),
            dtype=float,
        ),
    }[kind]()
    drive = rng.normal(size=size)
    loop = chain(size, r=Constant(drive), k=Gain(matrix), y=DiscountedIntegrator())
    assert packing.tables_of(loop.flatten()).plan[plan.DYNAMICS] < 0
    outputs = loop.simulate(1, t_eval=[1])["y"][0]
    assert_allclose(outputs, (1 - np.exp(-1)) * (matrix @ drive), rtol=1e-8, atol=1e-12)


def test_a_large_network_matches_scipy():
    rng, players = np.random.default_rng(3), 700
    pairs = {
        (p, (p + k) % players): rng.normal(size=(3, 3)) for p in range(players) for k in (1, 9)
    }
    loop = schemes.h_exp_d_rl(Game.polymatrix(pairs), filters.high_pass())
    run, flat = loop.simulate(2, t_eval=[1, 2]), copy.copy(loop).flatten()
    expected = solve_ivp(flat.rhs, (0, 2), flat.start(), "DOP853", [1, 2], rtol=1e-10, atol=1e-12)
    assert_allclose(run.states, expected.y.T, rtol=0, atol=1e-7)
    assert (run.flat.dynamics != flat.dynamics).nnz == (run.flat.outputs != flat.outputs).nnz == 0
    swept = loop.sweep({"x.temperature": [3, 1]}, 2)
    assert np.array_equal(swept.final["x"][1], run["x"][-1])


def test_a_subclass_of_a_built_in_map_is_not_compiled_as_its_parent():
    class Uniform(SoftMaxFunction):
        def __call__(self, t, values):
            return np.full(3, 1 / 3)

    class Indifferent(SoftMax):
        function = Uniform

    run = second_order().replace("x", Indifferent()).simulate(1, {"z": [5, 0, 0]})
    assert (run["x"] == 1 / 3).all()


def test_no_diagram_or_argument_type_compiles_anything():
    times = np.linspace(0, 1, 9)
    times.flags.writeable = False
    second_order().simulate(1)
    second_order().sweep({"temperature": [1, 2, 3]}, 1)
    loaded = loading._loaded.cache_info().currsize
    second_order().simulate(np.float32(1), {"z": np.arange(3)}, times[::2], method="Radau")["u"]
    second_order().sweep({"z.gamma": [1, 2, 3, 4]}, 1, t_eval=times)
    assert loading._loaded.cache_info().currsize == loaded


PROGRAM = """
import sys
from nashloop.interconnect.simulation.kernel.loading import routine
print(routine("caller.answer")(), "numba" in sys.modules)
"""
ROUTINE = "from callee import number\ndef answer() -> int:\n    return number()\n"
CALLEE = "import numba\nnumber = numba.njit(lambda: {})\n"


def test_the_cache_survives_a_process_but_not_an_edited_callee_or_damage(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "caller.py").write_text(ROUTINE)
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def run():
        command = [sys.executable, "-B", tmp_path / "program.py"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout.strip(), "compiling" in done.stderr

    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    assert [run(), run()] == [("1 True", True), ("1 False", False)]
    (tmp_path / "callee.py").write_text(CALLEE.format(2))
    assert run() == ("2 True", True)
    (stored,) = tmp_path.glob("__pycache__/*.kernel")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert run() == ("2 True", True)


@pytest.fixture
def answer(tmp_path, monkeypatch, capsys):
    """Load a routine as a new process would, and return the notices."""
    (tmp_path / "forty_two.py").write_text("def answer() -> int:\n    return 42\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)

    def notices():
        loading._say.cache_clear()
        assert loading._loaded.__wrapped__("forty_two.answer", 1)() == 42
        return capsys.readouterr().err

    yield notices
    del sys.modules["forty_two"]


@pytest.mark.parametrize("writable", ["home", "temporary", "nothing"])
def test_a_read_only_installation_works(tmp_path, monkeypatch, answer, writable):
    # A file where a folder should be stops root too, unlike permissions.
    for name in {"home", "temporary", "__pycache__"} - {writable}:
        (tmp_path / name).touch()
    if writable == "temporary":
        (tmp_path / writable).mkdir()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temporary"))
    for first in (True, False):
        notices = answer()
        assert ("compiling" in notices) == (first or writable == "nothing")
        assert ("NUMBA_CACHE_DIR" in notices) == (writable == "nothing")


def test_code_that_cannot_be_stored_still_runs(monkeypatch, answer):
    monkeypatch.setattr(compiling, "object_code", lambda *_: b"no object file")
    for _ in range(2):
        assert "each process compiles it" in answer()


@pytest.mark.parametrize(
    ("triple", "jit_link"),
    [
        ("aarch64-unknown-linux-gnu", True),
        ("arm64-apple-darwin23.0.0", True),
        ("x86_64-pc-windows-msvc", False),
    ],
)
def test_jit_link_is_used_wherever_llvmlite_offers_it(triple, jit_link, monkeypatch):
    monkeypatch.setattr(loading, "_processor", lambda: (triple, "", ""))
    monkeypatch.setattr(loading, "target_machine", lambda: None)
    monkeypatch.setattr("llvmlite.binding.create_lljit_compiler", lambda _, **options: options)
    assert loading._linker.__wrapped__()["use_jit_link"] is jit_link


def test_windows_on_arm_runs_the_code_that_numba_linked(monkeypatch, answer):
    monkeypatch.setattr(loading, "_processor", lambda: ("aarch64-pc-windows-msvc", "", ""))
    monkeypatch.setattr(loading, "_linker", loading._linker.__wrapped__)
    assert "Windows on ARM" in answer()


BESIDE_A_LARGE_ARRAY = """
import ctypes, mmap
from nashloop.interconnect.simulation.kernel import loading

libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_size_t
libc.mmap.argtypes = [ctypes.c_size_t] * 2 + [ctypes.c_int] * 3 + [ctypes.c_long]
libc.munmap.argtypes = [ctypes.c_size_t] * 2

def reserve(size):  # addresses only, with no memory behind them
    return libc.mmap(0, size, 0, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1, 0)

def read_only_pages():
    rows = [line.split() for line in open("/proc/self/maps")]
    spans = [row[0].split("-") for row in rows if len(row) == 5 and row[1] in ("r-xp", "r--p")]
    return {at for a, b in spans for at in range(int(a, 16), int(b, 16), mmap.PAGESIZE)}

name = ".compiled_choices.soft_max_of_3"
loading.routine(name)
gap, array = reserve(mmap.PAGESIZE), reserve(5 * 2**30)
while reserve(mmap.PAGESIZE) > array:  # fill every gap above the array, then free one page
    pass
libc.munmap(gap, mmap.PAGESIZE)
before = read_only_pages()
linked = loading._loaded.__wrapped__(name, 1)
pages = read_only_pages() - before
print(max(pages) - min(pages))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process's memory map")
def test_a_large_array_does_not_come_between_a_routine_and_its_constants():
    command = [sys.executable, "-c", BESIDE_A_LARGE_ARRAY]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert 0 < int(done.stdout) < 2**20  # ARM64 aborts beyond 2**32


def test_a_routine_refuses_an_array_of_another_kind():
    product = loading.routine(".sparse_products.multiply_hybrid")
    integers, floats = np.zeros(2, np.int32), np.zeros(4)
    for wrong in floats[::2], floats.astype(np.float32):
        with pytest.raises(TypeError, match="contiguous array of float64"):
            product(integers, floats, 0, wrong, floats)
