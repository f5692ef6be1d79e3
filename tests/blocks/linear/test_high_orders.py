"""Systems on which floats alone give the wrong answer, or exact arithmetic takes too long."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
from flint import fmpq_poly
from scipy import signal

from nashloop.blocks.linear.lti import LTI
from nashloop.blocks.linear.passivity.large import LargeAnalysis
from nashloop.blocks.linear.passivity.rational import exact
from nashloop.blocks.linear.passivity.roots import is_hurwitz
from nashloop.blocks.linear.passivity.system import _PRIME, System
from nashloop.blocks.passivity import storage_holds
from nashloop.library import filters

s = ct.tf("s")


def chain_of_lags(order, gain, pole=-1.0):
    unit = np.eye(order)
    return ct.ss(pole * unit + gain * np.eye(order, k=1), unit[:, -1:], unit[:1], 0)


@pytest.mark.parametrize("order", [35, 45])
@pytest.mark.parametrize("pole", [-1.0, 0.0, 1e-9])
def test_stability_does_not_need_a_lyapunov_matrix_in_floats(order, pole):
    assert LTI(chain_of_lags(order, 5, pole)).certificate().stable == (pole < 0)


def test_butterworth_filter_of_order_40_is_stable():
    assert LTI(ct.tf(*signal.butter(40, 1, analog=True))).certificate().stable


def test_roots_on_the_axis_are_not_hurwitz_at_any_degree():
    assert not is_hurwitz(fmpq_poly([3, 0, 1]) * fmpq_poly([7, 1]) ** 20)
    assert is_hurwitz(fmpq_poly([3, 1, 1]) * fmpq_poly([7, 1]) ** 20)


def test_forty_lags_match_the_closed_form():
    # Re G = cos(40θ)·cos(θ)⁴⁰ with ω = tan θ, which is least at θ = π/41.
    certificate = LTI(1 / (s + 1) ** 40).certificate()
    assert certificate.input_index == pytest.approx(-(np.cos(np.pi / 41) ** 41), rel=1e-12)


def test_long_sum_of_sections_is_passive_with_a_storage():
    block = LTI(filters.high_pass_sum(np.ones(32), np.geomspace(1e-3, 1e3, 32)))
    certificate = block.certificate()
    assert certificate.input_index == 0
    assert storage_holds(block, certificate.storage)


def test_repeated_channels_still_get_a_storage():
    mix, corners = np.array([[1.0, 1.0], [-1.0, 1.0]]), np.diag(np.arange(1.0, 9.0))
    inputs = np.kron(mix, np.ones((8, 1)))
    block = LTI(ct.ss(-np.kron(np.eye(2), corners), inputs, inputs.T, [[1, 1], [-1, 1]]))
    certificate = block.certificate()
    assert storage_holds(block, certificate.storage, input_index=certificate.input_index)


def test_large_passive_system_is_given_no_witness():
    system = ct.ss(1 + sum(s / (s + corner) for corner in np.geomspace(0.01, 100, 44)))
    certificate = LTI(system).certificate()
    assert certificate.witness_frequency is None
    assert certificate.positive_real is not False


@pytest.mark.parametrize(("frequency", "negative"), [(0.01, False), (0.07, True), (0.14, False)])
def test_sampled_witness_is_checked(frequency, negative):
    analysis = LargeAnalysis(LTI(chain_of_lags(45, 1))._parts[0].system)
    assert analysis._negative_at(frequency) == negative == (np.cos(45 * np.arctan(frequency)) < 0)


def test_witness_beside_an_undamped_pole_is_on_the_right_side():
    for square in np.arange(2.0, 12.0):
        for skew in (2.0**-56, -(2.0**-56), 2.0**-70):
            certificate = LTI(ct.tf([1, skew], [1, 0, square])).certificate()
            assert certificate.witness_pole == pytest.approx(1j * square**0.5)
            if (w := certificate.witness_frequency) is not None:
                assert Fraction(skew) / (Fraction(square) - Fraction(w) ** 2) < 0


def test_witness_is_dropped_where_no_float_lies_in_the_dip():
    # Re G = 1 + 2⁻⁶⁰/(2 − ω²) is negative only within 3e-19 of √2.
    A, B, C = [[0, 1], [-2, 0]], [[0], [1]], [[2.0**-60, 1]]
    certificate = LTI(ct.ss(A, B, C, 1)).certificate()
    assert (certificate.passive, certificate.witness_frequency) == (False, None)
    assert certificate.witness_pole == pytest.approx(1j * 2**0.5)


def test_a_rank_that_drops_modulo_the_prime_hides_no_mode():
    A, B, C, D = map(exact, (np.eye(3, k=1), np.ones((3, 1)), np.eye(1, 3), np.eye(1)))
    assert System(A * _PRIME, B, C, D).observable()[0].states == 3
    assert System(A, B, C * _PRIME, D).observable()[0].states == 3
