import pickle

import control as ct
import numpy as np
import pytest

from nashloop.blocks.core.errors import BlockError
from nashloop.blocks.linear.lti import LTI

SYSTEMS = {
    "high pass": ct.tf([1, 0], [1, 1]),
    "static": ct.tf(2, 4),
    "static matrix": ct.ss([], [], [], [[1, 2], [3, 4]]),
    "oscillator": ct.tf([1, 3, 1], [2, 0, 5]),
    "integrators": ct.tf([1, 2], [1, 3, 0, 0]),
    "state space": ct.ss([[-1, 2], [0, -3]], [[1], [1]], [[1, 0]], 0.5),
    "wide": ct.tf([[[1], [2, 0]]], [[[1, 1], [1, 2, 3]]]),
    "tall": ct.tf([[[1]], [[2, 0]]], [[[1, 1]], [[1, 2, 3]]]),
    "diagonal": ct.tf([[[1], [0]], [[0], [1]]], [[[1], [1]], [[1], [1, 0]]]),
    "crossed": ct.tf([[[0], [1, 0]], [[3], [1]]], [[[1], [1, 2]], [[1, 3, 2], [1, 1]]]),
}
every_system = pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)


def response(block, s):
    return block.C @ np.linalg.solve(s * np.eye(len(block.A)) - block.A, block.B) + block.D


@every_system
def test_realisation_has_the_systems_response(system):
    for s in (0.3j, 1 + 2j):
        np.testing.assert_allclose(response(LTI(system), s), system(s, squeeze=False), atol=1e-14)


@every_system
def test_negation_keeps_the_state(system):
    block = LTI(system)
    negated = block.negated()
    for name, sign in zip("ABCD", (1, 1, -1, -1), strict=True):
        np.testing.assert_array_equal(getattr(negated, name), sign * getattr(block, name))


@every_system
def test_block_and_certificate_pickle(system):
    block = LTI(system)
    report = str(block.certificate())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(block)).C, block.C)
    assert str(pickle.loads(pickle.dumps(block.certificate()))) == report


def test_siso_system_acts_on_each_channel():
    block = LTI(SYSTEMS["state space"])
    realisation = block.realise((2, 1), (2, 1))
    assert block.ports().input_size is None
    assert realisation.states == 6
    np.testing.assert_array_equal(realisation.B.matrix(6, 3).toarray(), np.kron(np.eye(3), block.B))


def test_mimo_system_fixes_its_sizes():
    ports = LTI(SYSTEMS["wide"]).ports()
    assert (ports.input_size, ports.output_size) == (2, 1)


@pytest.mark.parametrize("tiny", [1e-9, 1e-20])
def test_tiny_feedthrough_is_kept(tiny):
    assert LTI(ct.tf([tiny, 1], [1, 1])).D[0, 0] == tiny


def test_cancelled_factor_stays_as_a_hidden_mode():
    certificate = LTI(ct.tf([1, -2], np.poly([2, -1]))).certificate()
    assert certificate.hidden_modes == (2,)
    assert not certificate.stable


def test_transfer_matrix_is_realised_minimally():
    block = LTI(ct.tf([[[1], [-1]], [[-1], [1]]], [[[1, 0]] * 2] * 2))
    assert block.A.shape == (1, 1)
    assert block.certificate().hidden_modes == ()


@pytest.mark.parametrize("corner", [1e-6, 1, 1e6])
def test_states_are_about_as_large_as_the_input(corner):
    block = LTI(ct.tf([1e6, 0], np.poly([-corner, -3 * corner, -100 * corner])))
    frequencies = corner * np.geomspace(1e-3, 1e4, 50)
    states = np.linalg.solve(1j * frequencies[:, None, None] * np.eye(3) - block.A, block.B[None])
    peaks = np.abs(states).max(axis=0)
    assert ((peaks > 0.3) & (peaks < 3)).all()


def test_block_is_unaffected_by_later_changes_to_the_system():
    system = ct.ss(-1.0, 1.0, 1.0, 0.0)
    block = LTI(system)
    system.A[0, 0] = 5.0
    assert block.A[0, 0] == block.system.A[0, 0] == -1
    with pytest.raises(ValueError, match="read-only"):
        block.A[0, 0] = 5.0


def test_swapping_the_system_gives_a_new_certificate():
    block = LTI(ct.tf(1, [1, 1]))
    assert block.certificate() is block.certificate()
    assert not block.with_parameter("system", ct.tf(-1, [1, 1])).certificate().passive


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (ct.tf([1, 0], [1]), "improper"),
        (ct.tf([np.nan], [1, 1]), "NaN"),
        (ct.ss(np.inf, 1, 1, 0), "finite"),
        (ct.tf([1e300], [1e-300]), "overflow"),
        (([1], [1, 1]), "python-control"),
    ],
)
def test_bad_systems_are_refused(system, cause):
    with pytest.raises(BlockError, match=cause):
        LTI(system)
