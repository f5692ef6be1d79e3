"""The one form: what the check totals is what the terms say, and what the solver is given."""

import numpy as np
import pytest

from nashloop.blocks.core.balls import Ball
from nashloop.interconnect.certification.check.claim import RuleNotApplicable
from nashloop.interconnect.certification.check.form import (
    MatrixTerm,
    ScalarTerm,
    StackTerm,
    total_form,
)
from nashloop.interconnect.certification.search.unknowns import Unknowns

RNG = np.random.default_rng(0)
LEFT, RIGHT = RNG.normal(size=(3, 5)), RNG.normal(size=(2, 3, 5))  # at two vertices
STACK = RNG.normal(size=(4, 3, 3))
TERMS = [
    ScalarTerm("scalar", LEFT, Ball(RIGHT), np.array([0, 1, 0])),
    StackTerm("stack", LEFT, Ball(STACK), Ball(RIGHT)),
    MatrixTerm("matrix", [(LEFT, Ball(RIGHT))], 3, positive=True),
]
MULTIPLIERS = {"scalar": np.array([2.0, 3]), "stack": np.arange(4.0), "matrix": np.eye(3) + 1}


def test_the_total_is_the_sum_of_the_products():
    point = np.random.default_rng(1).normal(size=5)
    left = LEFT @ point
    middle = np.diag([2, 3, 2]) + STACK[1] + 2 * STACK[2] + 3 * STACK[3] + np.eye(3) + 1
    for form, right in zip(total_form(TERMS, MULTIPLIERS).mid, RIGHT @ point, strict=True):
        assert point @ form @ point == pytest.approx(left @ middle @ right)


@pytest.mark.parametrize("name", MULTIPLIERS)
@pytest.mark.parametrize("spoil", [np.negative, lambda values: values[1:]], ids=["sign", "shape"])
def test_a_multiplier_outside_its_cone_is_refused(name, spoil):
    with pytest.raises(RuleNotApplicable, match=name):
        total_form(TERMS, MULTIPLIERS | {name: spoil(MULTIPLIERS[name])})


def test_the_solver_is_given_the_same_form_in_any_coordinates():
    rng = np.random.default_rng(2)
    coordinates = rng.normal(size=(5, 5))
    unknowns = Unknowns(TERMS, coordinates, {"matrix": rng.normal(size=(3, 3))})
    values = np.where(unknowns.nonnegative, 5, 0) + rng.random(len(unknowns.nonnegative))
    checked = total_form(TERMS, unknowns.multipliers(values)).mid
    solved = np.einsum("k,vkij->vij", values, unknowns.bases)
    np.testing.assert_allclose(solved, coordinates.T @ checked @ coordinates, atol=1e-9)
