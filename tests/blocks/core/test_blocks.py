import errno

import numpy as np
import pytest
from scipy import sparse
from scipy.special import softmax

from nashloop.blocks import (
    BlockError,
    Certificate,
    Constant,
    DiscountedIntegrator,
    Gain,
    Sine,
    SoftMax,
    SparseMax,
    Step,
)
from nashloop.blocks.core.errors import NashloopError
from nashloop.blocks.core.saving import replacing


def function_of(block, layout):
    return block.realise(layout, layout).output


def test_soft_max_works_player_by_player_without_overflow():
    scores = np.array([1e6, 1e6 - 1e-4, 0.0, 3.0, 1.0, 2.0])
    result = function_of(SoftMax([1e-4, 1, 2]), (2, 1, 3))(0.0, scores)
    expected = [*softmax((scores[:2] - 1e6) / 1e-4), 1.0, *softmax(scores[3:] / 2)]
    np.testing.assert_allclose(result, expected, rtol=1e-14)


@pytest.mark.parametrize("block", [SoftMax(0.7), SparseMax(2.0)])
@pytest.mark.parametrize("layout", [(3, 1, 2), (3,) * 80])
def test_divergence_has_the_strategy_error_as_gradient(block, layout):
    function = function_of(block, layout)
    scores, rest, move = np.random.default_rng(0).normal(size=(3, sum(layout)))
    anchor = function(0.0, rest)
    above, below = (function.divergence(scores + h * move, anchor, rest) for h in (1e-6, -1e-6))
    assert (above - below).sum() / 2e-6 == pytest.approx((function(0.0, scores) - anchor) @ move)
    np.testing.assert_allclose(function.divergence(rest, anchor, rest), 0, atol=1e-14)
    slope = (function(0.0, scores + 1e-6 * move) - function(0.0, scores - 1e-6 * move)) / 2e-6
    np.testing.assert_allclose(function.jacobian(0.0, scores) @ move, slope, atol=1e-8)


def test_blocks_are_immutable_values():
    assert SoftMax(2) == SoftMax(2.0) != SparseMax(2.0)
    assert len({Gain(np.eye(2)), Gain(sparse.eye_array(2)), Gain(2), Gain(2.0)}) == 2
    assert DiscountedIntegrator(1).with_parameter("gamma", [1, 2]).gamma == (1.0, 2.0)
    with pytest.raises(AttributeError):
        SoftMax(1).temperature = 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SoftMax(0), "SoftMax temperature must be positive"),
        (lambda: SoftMax([1, -1]), "temperature must be positive"),
        (lambda: SoftMax(np.nan), "finite"),
        (lambda: SoftMax("1"), "real numbers"),
        (lambda: DiscountedIntegrator(-1), "DiscountedIntegrator gamma must be positive"),
        (lambda: Gain(np.ones((2, 2, 2))), "Gain k"),
        (lambda: Constant([]), "flat list"),
        (lambda: Step(1, [0, 0], [1, 1, 1]), "sizes"),
        (lambda: Sine(np.inf), "finite"),
        (lambda: Certificate(input_index=np.nan), "NaN"),
        (lambda: SoftMax(1).with_parameter("gamma", 1), "it has temperature"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(BlockError, match=message):
        make()


@pytest.mark.parametrize("code", [errno.EACCES, errno.ENOSPC])
@pytest.mark.parametrize("named", ["scratch", "nothing", "another file"])
def test_a_failed_write_names_the_file_that_was_asked_for(code, named, tmp_path):
    def write():
        with replacing(tmp_path / "run.csv") as scratch:
            file = {"scratch": str(scratch), "nothing": None, "another file": "font.ttf"}[named]
            raise OSError(code, "it failed", file)

    with pytest.raises(PermissionError if code == errno.EACCES else OSError) as caught:
        write()
    expected = "font.ttf" if named == "another file" else str(tmp_path / "run.csv")
    assert (caught.value.errno, caught.value.filename) == (code, expected)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "kept.txt"
    target.write_text("old")

    def write_half():
        with replacing(target) as scratch:
            scratch.write_text("half")
            raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        write_half()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    with pytest.raises(NashloopError, match="does not exist"), replacing(tmp_path / "no" / "file"):
        pass
