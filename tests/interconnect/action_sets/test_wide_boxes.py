"""A box that is very wide, to stand for no bound, does not pass a real shift off as rounding."""

import numpy as np
import pytest

from nashloop.blocks import (
    Box,
    Constant,
    DiscountedIntegrator,
    Game,
    GameMap,
    Integrator,
    MirrorMap,
)
from nashloop.interconnect import Diagram

SLOPES, OFFSET = np.array([[-2.0, -1], [-1, -2]]), np.array([9.0, 8])
NAMES = {
    "gradient play": "Nash equilibrium",
    "undiscounted": "Nash equilibrium",
    "discounted": "Euclidean-regularised equilibrium",
}


def learning(game, kind, bias=0.0, gain=1.0):
    loop = Diagram()
    z = loop.add("z", Integrator() if kind == "undiscounted" else DiscountedIntegrator())
    x = loop.add("x", MirrorMap(game.action_sets, regulariser="euclidean"))
    u = loop.add("u", GameMap(game))
    drive = gain * u + loop.add("bias", Constant([bias, 0]))
    loop.connect(z, x)
    loop.connect(x, u)
    loop.connect(drive + x if kind == "gradient play" else drive, z)
    return loop


@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("bound", [10, 1e12])
def test_a_bias_takes_the_name_away_at_any_width(kind, bound):
    game = Game.affine(SLOPES, OFFSET, [Box(-bound, bound)] * 2)
    for bias, name in (0.0, NAMES[kind]), (0.01, "rest point"):
        loop = learning(game, kind, bias)
        report, rest = loop.certify(), loop.equilibrium()
        leak = np.eye(2) if kind == "discounted" else 0
        assert rest["x"] == pytest.approx(np.linalg.solve(leak - SLOPES, np.add(OFFSET, [bias, 0])))
        assert report.certified
        assert (report.limit, rest.label) == (name, name)


def test_a_gain_on_a_function_takes_the_name_away_in_a_wide_box():
    boxes = [Box(-1e14, 1e14)] * 2
    game = Game.from_function(lambda x: SLOPES @ x + OFFSET, boxes, hypomonotonicity=-0.5)
    for gain, name in (1.0, NAMES["discounted"]), (1.5, "rest point"):
        report = learning(game, "discounted", gain=gain).certify()
        assert report.certified
        assert report.limit == name
