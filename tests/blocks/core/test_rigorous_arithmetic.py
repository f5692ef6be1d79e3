"""Intervals, exact arrays and signs of forms, against Python's fractions and FLINT's balls."""

from fractions import Fraction

import flint
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.definite import is_positive, margin_of
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import over, rationals, sums, times
from nashloop.interconnect.numerics.exact_matrix import ExactMatrix

seeds = given(st.integers(0, 2**32))
fractions = np.vectorize(Fraction, otypes=[object])


def as_fractions(values):
    return np.vectorize(lambda q: Fraction(int(q.p), int(q.q)), otypes=[object])(rationals(values))


def awkward(rng, *shape):
    """Numbers of many sizes, or powers of two, with which the quick paths are taken."""
    if rng.random() < 0.4:
        return rng.choice([-1.0, 1, 2, 0.5], shape)
    return rng.normal(size=shape) * 10.0 ** rng.integers(-9, 9, shape)


@seeds
def test_balls_enclose_the_exact_result(seed):
    rng = np.random.default_rng(seed)
    a, b, c = awkward(rng, 3, 4, 4)
    radius = np.abs(a) * 1e-9
    A, B, C = fractions(a) + fractions(radius) * rng.choice([-1, 1], a.shape), *fractions([b, c])
    enclosure = (c @ (Ball(a, radius) * b - c) @ Ball(b).mT + 0.1) / 3
    exact = (C @ (A * B - C) @ B.T + Fraction(0.1)) / 3
    assert ((fractions(enclosure.lower) <= exact) & (exact <= fractions(enclosure.upper))).all()
    size = np.abs(c) @ (np.abs(a * b) + np.abs(c)) @ np.abs(b).T + 0.1
    assert (enclosure.radius <= 1e-9 * size).all()


def test_the_logarithm_is_as_accurate_as_assumed():
    points = np.concatenate([np.geomspace(1e-250, 1e250, 999), 1 + np.geomspace(1e-15, 1, 200)])
    enclosure = Ball(points).rising(np.log)
    with flint.ctx.workprec(200):
        for x, low, high in zip(points, enclosure.lower, enclosure.upper, strict=True):
            assert flint.arb(low) < flint.arb(x).log() < flint.arb(high)


@seeds
def test_exact_arrays_round_nothing(seed):
    rng = np.random.default_rng(seed)
    a, b = awkward(rng, 6), awkward(rng, 6)
    A, B = fractions(a), fractions(b)
    assert (as_fractions(times(a, b)) == A * B).all()
    assert (as_fractions(over(a, b)) == A / B).all()
    for starts in (np.array([0, 2, 3, 5]), np.array([0, 4])):
        assert (as_fractions(sums(a, starts)) == np.add.reduceat(A, starts)).all()


def test_products_beyond_the_range_of_floats_stay_exact():
    a = np.array([2.0**-600, 2.0**600])
    assert (as_fractions(times(a, a)) == fractions(a) ** 2).all()


@seeds
def test_exact_matrices_multiply_and_solve(seed):
    rng = np.random.default_rng(seed)
    a, b = awkward(rng, 2, 5, 5) * (rng.random((2, 5, 5)) < 0.4)
    a += np.pi * np.eye(5)
    first, second = (ExactMatrix(Entries.of(m), 5, 5) for m in (a, b))
    A, B = fractions(a), fractions(b)
    assert (
        as_fractions((first @ second.T - second)[np.array([3, 1, 1])].dense())
        == (A @ B.T - B)[[3, 1, 1]]
    ).all()
    assert (A @ as_fractions(first.solve(second).dense()) == B).all()


def test_a_singular_matrix_is_not_solved():
    for matrix in (np.ones((2, 2)), np.diag([1.0, 0])):
        exact = ExactMatrix(Entries.of(matrix), 2, 2)
        with pytest.raises(ArithmeticError):
            exact.solve(exact)


@seeds
def test_no_singular_matrix_is_called_positive(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 30))
    root = rng.integers(-999, 999, (size, size - 1)) * 2.0 ** rng.integers(-40, 40, (size, 1))
    singular = root @ root.T  # exact, as these are small integers times powers of two
    assert not is_positive(Ball(singular))
    lift = 1e-9 * np.diag(np.diag(singular))
    assert is_positive(Ball(singular + lift))
    assert not is_positive(Ball(singular + lift, lift))


def test_a_margin_is_a_proved_bound_close_to_the_true_one():
    # Maximising over the free coordinate leaves −3 + 1/3 on the first.
    margin = margin_of(Ball(np.array([[[-3.0, 1], [1, -3]]])), Ball(np.eye(1)))
    assert Fraction(8, 3) - Fraction(1, 10**9) < margin.stated <= margin.floor <= Fraction(8, 3)
    assert margin_of(Ball(np.array([[[-3.0, 1], [1, 0]]])), Ball(np.eye(1))) is None
