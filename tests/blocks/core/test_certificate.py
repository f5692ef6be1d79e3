import pickle
import sys
from dataclasses import asdict, replace
from fractions import Fraction

import pytest
from scipy.special import softmax

from nashloop.blocks import (
    Certificate,
    DiscountedIntegrator,
    Gain,
    GameMap,
    Integrator,
    RegularisedChoice,
)
from nashloop.library import games

for_each_block = pytest.mark.parametrize(
    "block",
    [DiscountedIntegrator(), Integrator(), GameMap(games.shapley()), RegularisedChoice(softmax, 2)],
)


def traits(certificate):
    return certificate.per_player, certificate.declaration, certificate.summary


@for_each_block
def test_a_blocks_certificate_is_a_plain_value(block):
    certificate = block.certificate()
    assert repr(Certificate(**asdict(certificate))) == repr(certificate)
    assert traits(pickle.loads(pickle.dumps(certificate))) == traits(certificate)


@for_each_block
def test_a_changed_copy_claims_only_its_own_indices(block):
    claim = {"input_index": -7.0, "output_index": -9.0, "sign": 1, "basis": "declared"}
    assert traits(replace(block.certificate(), **claim)) == traits(Certificate(**claim))


@pytest.mark.parametrize("k", [3.0, -3.0, 0.25, 2.0**-1023, 2.0**-1024, 2.0**-1074, 3e-310])
def test_a_gains_output_index_is_not_above_its_reciprocal(k):
    rho = Gain(k).certificate().output_index
    assert rho <= 1 / Fraction(k)
    assert rho == pytest.approx(min(1 / k, sys.float_info.max), rel=1e-15)
