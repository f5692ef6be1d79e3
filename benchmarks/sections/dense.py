"""One population in a dense table of win rates among 1,000 actions."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import helmert
from scipy.special import expit, softmax

from contest import HAND, OURS, comparison
from measure import race
from nashloop.blocks import Game
from nashloop.library import schemes
from report import Table, Target, duration, scientific, times

ACTIONS, TEMPERATURE = 1000, 0.05
NEWTON, REST = "hand-written Newton, at 8 temperatures", "`equilibrium()`"


def win_rates():
    rng = np.random.default_rng(0)
    skill, noise = rng.normal(size=ACTIONS), rng.normal(size=(ACTIONS, ACTIONS))
    return expit(skill[:, None] - skill + 0.5 * (noise - noise.T))


def by_newton(A):
    z = np.zeros(ACTIONS)
    for eps in np.geomspace(1, TEMPERATURE, 8):
        for _ in range(20):
            x = softmax(z / eps)
            if abs(residual := A @ x - z).max() < 1e-13:
                break
            z += np.linalg.solve(np.eye(ACTIONS) - (A - (A @ x)[:, None]) * x / eps, residual)
    return x


def dense():
    """The rest point against plain Newton; its stability and a proof beside them."""
    A = win_rates()

    def loop():
        return schemes.exp_d_rl(Game.symmetric(A), temperature=TEMPERATURE)

    def stability():
        rest = loop().equilibrium()
        return rest.stability, rest.eigenvalues[0].real

    def proof():
        report = loop().certify(progress=False)
        return report.margin if report.certified and report.verify() else np.nan

    timings = race(
        {
            NEWTON: lambda: by_newton(A),
            REST: lambda: loop().equilibrium()["x"],
            "`equilibrium()`, its stability and eigenvalues": stability,
            "`certify()` and `verify()`": proof,
        },
        rounds=3,
    )
    x, ours, (_, rightmost), margin = (timing.answer for timing in timings.values())
    modes = np.linalg.eigvals((A - (A @ x)[:, None]) * x / TEMPERATURE) - 1
    mu = np.linalg.eigvalsh(helmert(ACTIONS) @ (A + A.T) @ helmert(ACTIONS).T)[-1] / 2
    errors = [np.abs(rest - softmax(A @ rest / TEMPERATURE)).max() for rest in (x, ours)]
    errors += [abs(rightmost - modes.real.max()), abs(margin - (2 * TEMPERATURE - mu))]
    table = Table("A dense game of 1,000 actions", ["work", "time", "error", "time / Newton's"])
    for (name, timing), error in zip(timings.items(), errors, strict=True):
        ratio = timing.seconds / timings[NEWTON].seconds
        table.rows.append([name, duration(timing.seconds), scientific(error), times(ratio)])
    np.testing.assert_allclose(ours, x, atol=1e-9, err_msg="the two found different rest points")
    ratio = timings[REST].seconds / timings[NEWTON].seconds
    table.targets = [Target("dense equilibrium: time over plain Newton's", ratio, "≤", 2)]
    return [table, _run(A, loop())]


def _run(A, loop):
    def by_hand(rtol=1e-8, atol=1e-10):
        def field(t, z):
            return A @ softmax(z / TEMPERATURE) - z

        path = solve_ivp(field, (0, 20), np.zeros(ACTIONS), "DOP853", [20], rtol=rtol, atol=atol)
        return softmax(path.y.T / TEMPERATURE)

    calls = {HAND: by_hand, OURS: lambda: loop.simulate(20, t_eval=[20])["x"]}
    return comparison("A run in that game", calls, race(calls, rounds=3), by_hand(1e-12, 1e-14))
