"""Code that behaves differently has another fingerprint, and so shares no machine code or proof."""

import copy
import operator
from collections import deque, namedtuple
from types import ModuleType

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nashloop.blocks import Certificate, Game, NashloopError, StaticBlock, compiled
from nashloop.interconnect.model.fingerprint import fingerprint
from nashloop.library import filters, games, schemes


def holding(*values):
    return lambda: values


def nested(depth, value):
    return value if not depth else [nested(depth - 1, value)]


class Slotted:
    __slots__ = ("gain",)


class MoreSlots(Slotted):
    __slots__ = ("other",)

    def __init__(self, gain):
        self.gain = gain


def from_other_module(gain):
    """Return a function that calls a helper of another of the user's modules."""
    helpers = ModuleType("helpers")
    exec(f"GAIN = {gain}\ndef scaled(u): return GAIN * u", vars(helpers))
    return lambda u: helpers.scaled(u)


PAIRS = {
    "digits": ((1, 12), (11, 2)),
    "decimals": ((0.5, 10.0), (0.51, 0.0)),
    "an end marker": ([["end"], []], [[], ["end"]]),
    "bytes": ((b"a", b"bc"), (b"ab", b"c")),
    "a matrix's method": (np.eye(2).dot, np.ones((2, 2)).dot),
    "slices": (slice(0, 2), slice(1, 3)),
    "ranges": (range(2), range(3)),
    "a deque": (deque([1]), deque([2])),
    "a getter": (operator.itemgetter(0), operator.itemgetter(1)),
    "named fields": (namedtuple("P", "a b")(1, 2), namedtuple("P", "b a")(1, 2)),
    "record fields": (np.ones(1, [("a", float)]), np.ones(1, [("b", float)])),
    "inherited slots": (MoreSlots(1), MoreSlots(2)),
    "deep": (nested(40, 1), nested(40, 2)),
    "very deep": (nested(300, 1), nested(300, 2)),
    "another module": (from_other_module(1), from_other_module(2)),
}


@pytest.mark.parametrize("typed", [False, True])
@pytest.mark.parametrize("pair", PAIRS.values(), ids=PAIRS)
def test_different_values_have_different_fingerprints(pair, typed):
    first, again, second = (fingerprint(holding(pair[k]), typed=typed) for k in (0, 0, 1))
    assert first == again != second


VALUES = st.recursive(
    st.integers(0, 12) | st.sampled_from([None, "", "1", "list", b"1"]),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None)
@given(VALUES, VALUES)
def test_fingerprints_agree_just_when_the_values_do(first, second):
    assert fingerprint(first) == fingerprint(copy.deepcopy(first))
    assert (fingerprint(first) == fingerprint(second)) == (first == second)


def test_shared_parts_and_cycles_are_read_once():
    value = [1]
    for _ in range(60):
        value = [value, value]
    value.append(value)
    assert fingerprint(value) == fingerprint(copy.deepcopy(value))
    part = [1]
    assert fingerprint([part, part]) == fingerprint([[1], [1]])


def test_closures_over_other_numbers_get_their_own_machine_code():
    def game(a, b):
        return Game.from_function(compiled(lambda x: np.array([1.0 * a, 1.0 * b])), 2)

    for a, b in (1, 12), (11, 2):
        assert_allclose(schemes.exp_d_rl(game(a, b)).simulate(30).final["z"], [a, b], rtol=1e-6)


def test_a_numba_function_is_not_taken_for_its_twin():
    """Each has frozen its variables, which may have had other values then."""
    first, second = (numba.njit(lambda x: x) for _ in range(2))
    assert fingerprint(first, typed=True) == fingerprint(first, typed=True)
    assert fingerprint(first, typed=True) != fingerprint(second, typed=True)


class Linear(StaticBlock):
    def __init__(self, matrix):
        self.product = matrix.dot

    def output(self, u):
        return self.product(u)

    def certificate(self):
        return Certificate(input_index=0)


def test_a_report_takes_only_runs_of_its_own_block():
    loop = schemes.h_exp_d_rl(games.matching_pennies(), filters.high_pass())
    certified, other = (loop.replace("v", Linear(gain * np.eye(4))) for gain in (1.0, 2.0))
    report, start = certified.certify(), {"z": [1, 0, 0, 0]}
    assert np.diff(report.lyapunov(certified.simulate(5, start))).max() < 1e-9
    with pytest.raises(NashloopError, match="block 'v' differs"):
        report.lyapunov(other.simulate(5, start))
