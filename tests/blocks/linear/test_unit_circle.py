"""The passivity of discrete filters, against their frequency responses and their recursions."""

import control as ct
import numpy as np
import pytest

from nashloop.blocks import LTI, UnitDelay
from nashloop.blocks.passivity import storage_holds


@pytest.mark.parametrize(
    ("top", "bottom", "nu", "rho"),
    [
        ([1], [1, 0], -1, -np.inf),  # a delay
        ([1], [1, -1], -0.5, -np.inf),  # Euler's integrator
        ([1, 0], [1, -1], 0.5, 0),
        ([1, 1], [1, -1], 0, 0),  # the trapezoidal rule
        ([1, -1], [1, 1], 0, 0),
        ([1, 0], [1, 1], 0.5, 0),
        ([1, -1], [1, -0.5], 0, 0.75),
        ([1, 0], [1, -0.5], 2 / 3, 0.5),
        ([1, 0], [1, -2], -np.inf, -1),
    ],
)
def test_indices_in_closed_form(top, bottom, nu, rho):
    certificate = LTI(ct.tf(top, bottom, True)).certificate()
    assert (certificate.input_index, certificate.output_index) == pytest.approx((nu, rho))
    assert certificate.passive == (nu >= 0)
    assert certificate.stable == (abs(bottom[1]) < 1)


@pytest.mark.parametrize("seed", range(6))
def test_random_filters_against_the_circle_and_the_recursion(seed):
    rng = np.random.default_rng(seed)
    ports, A = 1 + seed % 2, rng.normal(size=(3, 3))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    B, C, D = (rng.normal(size=shape) for shape in ((3, ports), (ports, 3), (ports, ports)))
    block = LTI(ct.ss(A, B, C, D, 0.1))
    certificate = block.certificate()

    def least(angle):
        G = D + C @ np.linalg.solve(np.exp(1j * angle) * np.eye(3) - A, B)
        return np.linalg.eigvalsh(G + G.conj().T)[0] / 2

    nu, P = certificate.input_index, certificate.storage
    assert nu == pytest.approx(min(map(least, np.linspace(0, np.pi, 2001))), abs=1e-4)
    assert certificate.passive or least(0.1 * certificate.witness_frequency) < 0
    for _ in range(200):
        state, u = rng.normal(size=3), rng.normal(size=ports)
        later, y = A @ state + B @ u, C @ state + D @ u
        assert later @ P @ later - state @ P @ state <= u @ y - nu * u @ u + 1e-9
    assert storage_holds(block, P, input_index=nu)
    assert not storage_holds(block, P, input_index=nu + 1e-3)


def test_the_verdicts_speak_of_the_circle():
    def of(top, bottom):
        return LTI(ct.tf(top, bottom, True)).certificate()

    assert of([1, 1], [1, -1]).lossless
    assert of([1, -1], [1, 1]).lossless
    assert of([1, 0], [1, -0.5]).strictly_positive_real
    assert of([1, 1], [1, 0]).passive
    assert not of([1, 1], [1, 0]).strictly_positive_real
    assert "unstable pole at q = -2" in of([1, 0], [1, 2]).note
    assert "hidden stable mode at q = 0.5" in of([1, -0.5], [1, -0.5]).note
    both = of([1, 0, 1], [1, 0, -1])
    assert not both.passive
    assert both.positive_real is None
    assert "both 1 and −1" in str(both)
    assert of([1, 0], [1, -0.5]).negated.input_index == pytest.approx(-2)


def test_a_unit_delay_claims_what_its_system_has():
    claim = UnitDelay().certificate()
    assert storage_holds(LTI(ct.ss(0, 1, 1, 0, True)), claim.storage, input_index=claim.input_index)
