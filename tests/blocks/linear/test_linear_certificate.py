import json
from fractions import Fraction
from pathlib import Path

import control as ct
import numpy as np
import pytest
from random_systems import port_hamiltonian, random_stable, rescaled, sampled_minimum

from nashloop.blocks.linear.lti import LTI
from nashloop.blocks.passivity import storage_holds

CASES = json.loads((Path(__file__).parents[2] / "data" / "filters.json").read_text())["cases"]
s = ct.tf("s")


def certified(system):
    """Return the certificate, having checked that each finite index comes with its storage."""
    block = LTI(system)
    certificate = block.certificate()
    for kind, P in (
        ("input_index", certificate.storage),
        ("output_index", certificate.output_storage),
    ):
        index = getattr(certificate, kind)
        assert P is None if index == -np.inf else storage_holds(block, P, **{kind: index})
    return certificate


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_reference_filters(case):
    coefficients = [case[key] for key in (("num", "den") if "num" in case else "ABCD")]
    system = ct.tf(*coefficients) if "num" in case else ct.ss(*coefficients)
    certificate = certified(system)
    assert (certificate.passive, certificate.positive_real) == (
        case["passive"],
        case["positive_real"],
    )
    assert certificate.input_index == pytest.approx(float(case["nu"]), rel=1e-9, abs=0)
    assert certificate.output_index == pytest.approx(float(case["rho"]), rel=1e-9, abs=0)
    assert certificate.passive == (
        certificate.witness_frequency is None and certificate.witness_pole is None
    )
    assert not certificate.misses_by_rounding
    if certificate.witness_frequency is not None:
        G = system(1j * certificate.witness_frequency, squeeze=False)
        assert np.linalg.eigvalsh(G + G.conj().T)[0] < 0


@pytest.mark.parametrize("seed", range(20))
def test_indices_match_a_sampled_frequency_response(seed):
    rng = np.random.default_rng(seed)
    A, B, C, D = matrices = random_stable(rng, rng.integers(1, 13), rng.integers(1, 4))
    system, gain = rescaled(rng, matrices)
    certificate = certified(system)
    minimum_phase = np.linalg.eigvals(A - B @ np.linalg.solve(D, C)).real.max() < 0
    rho = sampled_minimum(matrices, inverse=True) if minimum_phase else -np.inf
    assert certificate.stable
    assert certificate.input_index / gain == pytest.approx(sampled_minimum(matrices), rel=1e-6)
    assert certificate.output_index * gain == pytest.approx(rho, rel=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_systems_on_the_edge_of_passivity(seed):
    rng = np.random.default_rng(seed)
    ports, losses = rng.integers(1, 4), rng.integers(0, 3)
    A, B, C, D = port_hamiltonian(rng, rng.integers(1, 11), ports, losses=losses)
    certificate = certified(rescaled(rng, (A, B, C, D))[0])
    assert certificate.passive
    assert certificate.output_index >= 0
    assert certificate.lossless or losses > 0
    if losses < ports:
        assert certificate.input_index == 0
        assert certified(ct.ss(A, B, C, D - 2.0**-40 * np.eye(ports))).input_index == -(2.0**-40)


@pytest.mark.parametrize("pole", [3, 7, 10, 49])
def test_index_is_rounded_down(pole):
    index = LTI((s + 1) / (s + pole)).certificate().input_index
    assert Fraction(index) <= Fraction(1, pole) < Fraction(np.nextafter(index, 1))


@pytest.mark.parametrize(
    ("system", "positive_real", "strictly", "lossless"),
    [
        (1 / (s + 1), True, True, False),
        ((s + 1) / (s**2 + 2 * s + 2), True, True, False),
        ((s + 2) / (s**2 + 2 * s + 2), True, False, False),  # Re G falls like 1/ω⁴.
        ((s + 2.001) / (s**2 + 2 * s + 2), False, False, False),
        (s / (s + 1), True, False, False),
        ((s**2 + 2) / (s**2 + s + 2), True, False, False),
        ((s + 1) / s, True, False, False),
        (s / (s**2 + 2), True, False, True),
        ((s**2 + 1) / (s**3 + 2 * s), True, False, True),
        ((s**2 + 3) / (s**3 + 2 * s), False, False, False),
    ],
)
def test_kinds_of_positive_realness(system, positive_real, strictly, lossless):
    certificate = certified(system)
    assert certificate.positive_real == positive_real
    assert (certificate.strictly_positive_real, certificate.lossless) == (strictly, lossless)


@pytest.mark.parametrize(
    ("system", "pole"),
    [
        (1 / (s - 2), 2),
        (1 / s + s / (s**2 + 1) - s / (s**2 + 4), 2j),
        (s / (s**2 + 4) + s / (s**2 + 1) ** 2, 1j),
        (1 / s + (s + 1) / (s**2 + 9), 3j),
    ],
)
def test_the_pole_to_blame_is_named(system, pole):
    assert LTI(system).certificate().witness_pole == pytest.approx(pole)


def test_undriven_stable_mode_is_paid_for_by_losses():
    certificate = certified(ct.ss(np.diag([-1, -2]), [[1], [0]], [[-1, 1]], 1))
    assert (certificate.input_index, certificate.hidden_modes) == (0, (-2,))
    assert 1 - 1e-6 < certificate.output_index < 1  # At ρ = 1 no loss is left to pay with.


def test_undriven_stable_mode_spoils_a_lossless_system():
    # With y = ∫u + exp(−2t), a brief pulse and its opposite draw any amount of energy.
    certificate = certified(ct.ss(np.diag([0, -2]), [[1], [0]], [[1, 1]], 0))
    assert certificate.lossless
    assert -1e-6 < certificate.input_index < 0
    assert certificate.witness_pole == -2


@pytest.mark.parametrize(("mode", "words"), [(3, "unstable mode at s = 3"), (0, "undamped mode")])
def test_hidden_mode_is_named(mode, words):
    certificate = certified(ct.ss(np.diag([-1, mode]), [[1], [1]], [[1, 0]], 0))
    assert not certificate.stable
    assert words in str(certificate)


def test_mode_cut_off_from_every_channel_still_counts():
    certificate = certified(
        ct.ss(np.diag([-1, -1, 4]), np.eye(3, 2), np.eye(2, 3), np.zeros((2, 2)))
    )
    assert (certificate.passive, certificate.stable, certificate.hidden_modes) == (
        True,
        False,
        (4,),
    )


def test_a_miss_by_rounding_is_not_passive_and_says_so():
    certificate = certified(ct.ss(-3.0, 1.0, -0.1 * 3, 0.1))
    assert -1e-16 < certificate.input_index < 0
    assert not certificate.passive
    assert "rounding" in str(certificate)


def test_non_square_system_is_stable_but_has_no_index():
    certificate = certified(ct.ss(-1, [[1, 2]], 1, [[0, 0]]))
    assert (certificate.stable, certificate.passive, certificate.input_index) == (
        True,
        False,
        -np.inf,
    )


def test_uncoupled_channels_are_exact_at_any_size():
    corners = np.diag(np.tile([1.0, 2.0, 5.0], 40))
    certificate = certified(ct.ss(-corners, corners, -corners, corners))
    assert (certificate.input_index, certificate.output_index) == (0, pytest.approx(0.2))


@pytest.mark.parametrize(("states", "ports"), [(41, 1), (20, 20)])
def test_large_system_gets_a_close_lower_bound(states, ports):
    matrices = random_stable(np.random.default_rng(1), states, ports)
    certificate, sampled = certified(ct.ss(*matrices)), sampled_minimum(matrices)
    assert certificate.stable
    assert sampled - 1e-3 * abs(sampled) < certificate.input_index < sampled
    assert "too large" in certificate.note


def test_large_unstable_system_gets_no_claim():
    A, B, C, D = random_stable(np.random.default_rng(1), 41, 1)
    certificate = certified(ct.ss(A + 4 * np.eye(41), B, C, D + 1e6))
    assert (certificate.stable, certificate.passive, certificate.positive_real) == (
        False,
        False,
        None,
    )
