"""What is proved of loops on boxes and masses must hold when they are written out in plain SciPy.

SOUNDNESS_CASES sets the number of loops and SOUNDNESS_SEED the first one's seed; -s shows counts.
"""

import os
import re
from dataclasses import dataclass

import control as ct
import numpy as np
import plain_sets
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime
from seeded_cases import counted

from nashloop.blocks import Game
from nashloop.interconnect import Report
from nashloop.library import schemes

CASES = int(os.environ.get("SOUNDNESS_CASES", "30"))


@dataclass
class Loop:
    """dz/dt = u − v − leak·z + pull·x, with u = Ax + b and v = gain·s/(s + 1) x."""

    sets: list
    A: np.ndarray
    b: np.ndarray
    regulariser: str
    temperatures: np.ndarray
    scheme: str
    gain: float

    def choose(self, z):
        return plain_sets.mirror(self.sets, self.regulariser, z, self.temperatures)

    def rates(self, t, state):
        z, lagged = np.split(state, 2)
        x = self.choose(z)
        leak, pull = self.scheme != "undiscounted", self.scheme == "gradient play"
        drive = self.A @ x + self.b - self.gain * (x - lagged)
        return np.append(drive - leak * z + pull * x, x - lagged)

    def resting_scores(self, x):
        return self.A @ x + self.b + x * (self.scheme == "gradient play")

    def diagram(self):
        game = Game.affine(self.A, self.b, plain_sets.ours(self.sets))
        adjustment = ct.ss(-1, 1, -self.gain, self.gain) if self.gain else None
        if self.scheme == "gradient play":
            return schemes.gradient_play(game, adjustment=adjustment)
        return schemes.mirror_descent(
            game,
            temperature=self.temperatures,
            discounted=self.scheme == "discounted",
            regulariser=self.regulariser,
            adjustment=adjustment,
        )


def random_loop(rng):
    """Return sets of unlike sizes, with payoffs and temperatures in units that suit them."""
    scheme = rng.choice(["discounted", "undiscounted", "gradient play"], p=[0.6, 0.2, 0.2])
    regulariser = "euclidean" if scheme == "gradient play" else rng.choice(["euclidean", "entropy"])
    unit, sets, scales = 10 ** rng.uniform(-1, 3), [], []
    for _ in range(rng.integers(1, 4)):
        scales.append(scale := unit * 10 ** rng.uniform(-0.4, 0.4))
        if rng.random() < 0.6:
            lower = scale * rng.uniform(-1.5, 0.5, rng.integers(1, 3))
            sets.append(("box", lower, lower + scale * rng.uniform(1, 2, len(lower))))
        else:
            sets.append(("simplex", int(rng.integers(2, 4)), scale))
    count = len(plain_sets.widths(sets))
    skew, even = rng.normal(size=(2, count, count))
    A = rng.choice([0, 1, 2]) * (skew - skew.T) - 0.3 * even @ even.T
    A += rng.choice([-0.3, 0.3, 1.5, 2.5]) * np.eye(count)
    somewhere = plain_sets.mirror(sets, "entropy", rng.normal(size=count))
    b = -A @ somewhere + unit * rng.choice([0.1, 0.1, 1]) * rng.normal(size=count)
    temperatures = 10 ** rng.uniform(-0.7, 0.3) * rng.uniform(0.7, 1.4, len(sets))
    if regulariser == "entropy":
        temperatures *= np.array(scales) / 3
    if scheme == "gradient play":
        temperatures = np.ones(len(sets))
    gain = rng.choice([0, 0, 1, -0.3]) * rng.uniform(0.5, 2)
    return Loop(sets, A, b, str(regulariser), temperatures, str(scheme), gain)


def at_the_edge(loop):
    """Return the loop 3% above the lowest certified temperature, where a false proof shows."""
    lowest = loop.diagram().certified_temperature(effort="quick", progress=False)
    if lowest and lowest > 0.1 * loop.temperatures.min():
        loop.temperatures = np.full(len(loop.sets), 1.03 * lowest)
    return loop


def check_certificate(loop, report, rng):
    widths = plain_sets.widths(loop.sets)
    starts = rng.normal(size=(2, 2 * len(widths))) * np.tile(widths, 2) * 3
    states, precision = starts, {"rtol": 1e-8, "atol": 1e-10 * widths.min()}
    for _ in range(40):
        runs = [solve_ivp(loop.rates, (0, 60), state, "LSODA", **precision) for state in states]
        before = loop.choose(states[0][: len(widths)])
        states = [run.y[:, -1] for run in runs]
        x, other = (loop.choose(state[: len(widths)]) for state in states)
        if max(np.abs((x - point) / widths).max() for point in (other, before)) < 1e-6:
            break
    else:
        raise AssertionError("two runs do not meet")
    shown = re.search(r"converge to [^(]*\(([^)]*)\)", str(report))[1].split(", ")
    digits = 0.51 * 10.0 ** -len(shown[0].partition(".")[2])
    assert (np.abs(np.array(shown, float) - x) <= digits + 1e-4 * widths).all(), "a wrong limit"
    payoffs = loop.A @ x + loop.b
    if loop.scheme == "discounted":
        assert report.limit not in ("Nash equilibrium", "rest point"), "a wrong name"
        answer = loop.choose(payoffs)
    else:
        assert report.limit == "Nash equilibrium", "a wrong name"
        answer = plain_sets.mirror(loop.sets, "euclidean", x + payoffs)
    assert np.abs((answer - x) / widths).max() < 1e-3, "the limit is not what it is called"
    z, lagged = np.split(starts[0], 2)
    initial = {"z": z, "v": lagged} if loop.gain else {"z": z}
    if not report.proof.enclosure:
        run = loop.diagram().simulate(6, initial, np.linspace(0, 6, 25), rtol=1e-10)
        values = report.lyapunov(run)
        assert np.diff(values).max() <= 1e-6 * np.abs(values).max() + 1e-12, "V rises"


def check_witness(loop, witness):
    widths = plain_sets.widths(loop.sets)
    for x in witness.strategies:
        if loop.scheme == "undiscounted":
            answer = plain_sets.mirror(loop.sets, "euclidean", x + loop.A @ x + loop.b)
        else:
            answer = loop.choose(loop.resting_scores(x))
        assert np.abs((answer - x) / widths).max() < 1e-8, "a witness does not rest"
    if witness.kind == "several rest points":
        assert np.abs(np.subtract(*witness.strategies[:2]) / widths).max() > 1e-9
    elif loop.scheme != "undiscounted":
        rest = np.append(loop.resting_scores(x), x)
        slopes = approx_fprime(rest, lambda state: loop.rates(0, state), 1e-8 * widths.min())
        modes = np.linalg.eigvals(slopes)
        assert np.abs(modes - witness.eigenvalue).min() < 1e-3 * (1 + abs(witness.eigenvalue))


def check_case(seed, path):
    rng = np.random.default_rng(seed)
    loop = random_loop(rng)
    if loop.scheme == "discounted" and rng.random() < 0.3:
        loop = at_the_edge(loop)
    report = loop.diagram().certify(effort="quick", progress=False)
    report.save(path)
    loaded = Report.load(path)
    assert (loaded.verify(), loaded.refuted) == (report.converges, report.refuted)
    if report.certified:
        assert not report.assumptions
        check_certificate(loop, report, rng)
        return ["certified", report.method]
    if report.refuted:
        check_witness(loop, report.witness)
        return ["refuted", report.witness.kind]
    return ["undecided"]


def test_reports_on_boxes_and_masses_agree_with_plain_scipy(tmp_path):
    counts = counted(lambda seed: check_case(seed, tmp_path / "proof.json"), CASES)
    assert CASES < 30 or min(counts["certified"], counts["refuted"]) > CASES / 10
