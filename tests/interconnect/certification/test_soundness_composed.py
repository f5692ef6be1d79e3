"""What a report claims of a random mixture of learners must hold in the same loop, in plain SciPy.

Each case raises a gain, or lengthens its lags, and closes in on where the proof stops.
SOUNDNESS_CASES and SOUNDNESS_SEED are as in test_soundness.py; -s shows counts.
"""

import os
import re
from functools import partial
from itertools import pairwise

import control as ct
import numpy as np
from scipy import integrate, signal
from seeded_cases import counted

from nashloop import blocks
from nashloop.interconnect import Diagram, Report, stack
from nashloop.library import protocols

CASES = int(os.environ.get("SOUNDNESS_CASES", "4"))
WITH_SCORES = ["discounted", "undiscounted", "sparsemax"]
LEARNERS = [*WITH_SCORES, "fictitious", "smith", "bnn", "logit", "imitation"]
IN_SERIES, IN_FEEDBACK = ["lag", "lead", "delay", "saturation"], ["filter", "toll"]
LEVELS = 2.0 ** np.linspace(-3, 5, 17)


class Toll(blocks.StaticBlock):
    def output(self, u):
        return np.tanh(2 * u) / 4

    def inequalities(self):
        return [blocks.Inequality.slope(0, 0.5)]


def projected(z):
    """Return the nearest point of the simplex."""
    means = (np.cumsum(np.sort(z)[::-1]) - 1) / np.arange(1, len(z) + 1)
    return np.maximum(z - means.max(), 0)


def shares_of(kind, state, temperature):
    if kind == "sparsemax":
        return projected(state / temperature)
    if kind == "imitation":  # its state is log x
        return softmax(state)
    if kind in WITH_SCORES:
        return softmax(state / temperature)
    return state / state.sum()


def rate_of(kind, state, x, p, temperature):
    if kind in ("discounted", "sparsemax"):
        return p - state
    if kind in ("undiscounted", "imitation"):
        return p - x @ p
    if kind == "smith":
        gains = np.maximum(p[:, None] - p, 0)
        return gains @ x - x * gains.sum(axis=0)
    if kind == "bnn":
        excess = np.maximum(p - x @ p, 0)
        return excess - x * excess.sum()
    return softmax(p / temperature) - state


def slices(sizes):
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]


def softmax(z):
    weights = np.exp(z - z.max())
    return weights / weights.sum()


def quick_solver(rates, state, times):
    return integrate.odeint(rates, state, times, rtol=1e-6, atol=1e-8, mxstep=50_000, tfirst=True)


def careful_solver(rates, state, times):
    span = times[0], times[-1]
    return integrate.solve_ivp(rates, span, state, t_eval=times, rtol=1e-8, atol=1e-10).y.T


class Mixture:
    """One to three learners, their game, and up to two more blocks, at any ``level``."""

    def __init__(self, rng):
        self.game = rng.choice(["matrix", "matrix", "tensor", "function"])
        choices = [(2,), (3,), (4,), (2, 2), (2, 2), (2, 3), (3, 2)]
        self.sizes = (2, 2, 2) if self.game == "tensor" else choices[rng.integers(len(choices))]
        self.size, self.cuts = sum(self.sizes), np.cumsum(self.sizes)[:-1]
        self.kinds = rng.choice(LEARNERS, len(self.sizes)).tolist()
        self.scale = float(rng.choice([0.5, 1, 1, 4]))
        self.temperature = self.scale * float(rng.choice([0.25, 1]))
        turn, noise = rng.integers(-2, 3, (2, self.size, self.size)) / 4
        self.coupling = turn - turn.T + noise * rng.choice([0, 0.5])
        self.tensors = rng.integers(-2, 3, (3, 2, 2, 2)) / 4
        self.crowding = float(rng.choice([0, 0.5, 1, 1, 1]))
        self.offset = rng.integers(-2, 3, self.size) / 8 + rng.choice([0, 0, 0, 8])
        self.extras = rng.choice(IN_SERIES + IN_FEEDBACK, rng.integers(1, 3), False).tolist()
        self.limits = self.offset.mean() + float(rng.choice([0.75, 1.5, 6])) * np.array([-1, 1])
        self.varies_time = bool({"lag", "delay"} & set(self.extras)) and rng.random() < 0.5
        self.level = 1.0
        self.solver = quick_solver

    def __repr__(self):
        return f"{self.kinds} {self.sizes} {self.game} {self.extras} at {self.level:g}"

    @property
    def gain(self):
        return 1.0 if self.varies_time else self.level / 2

    @property
    def time(self):
        return self.level / 4 if self.varies_time else 0.25

    @property
    def matrix(self):
        crowded = self.gain * self.coupling - self.crowding * np.eye(self.size)
        return self.scale * (crowded + np.outer(self.offset, np.ones(self.size)) / len(self.sizes))

    def payoff_function(self):
        matrix = self.matrix
        if self.game == "matrix":
            return lambda x: matrix @ x
        if self.game == "function":
            return lambda x: matrix @ x - self.scale * x**3 / 4
        return self._tensor_payoffs

    def _tensor_payoffs(self, x):
        (a, b, c), (first, second, third) = x.reshape(3, 2), self.gain * self.tensors
        paid = np.concatenate([first @ c @ b, a @ (second @ c), b @ (a @ third.swapaxes(0, 1))])
        return self.scale * (paid - self.crowding * x + self.offset)

    def transfer(self, extra):
        """Return a numerator and a denominator. Padé's of order 6 stands for the delay."""
        if extra == "delay":
            return ct.pade(self.time, 6)
        known = {"lag": ([1], [self.time, 1]), "lead": ([0.5, 1], [0.25, 1])}
        return known.get(extra, ([0.5, 0], [1, 1]))

    def diagram(self):
        loop = Diagram()
        ends = [self._add_learner(loop, player) for player in range(len(self.sizes))]
        shares = stack(*(x for _, x in ends))
        paid = self._add_game(loop, shares)
        for extra in self.extras:
            block = loop.add(extra, self._block(extra), actions=self.sizes)
            loop.connect(paid if extra in IN_SERIES else shares, block)
            paid = block if extra in IN_SERIES else paid - block
        for (port, _), rows in zip(ends, np.split(np.arange(self.size), self.cuts), strict=True):
            loop.connect(paid[int(rows[0]) : int(rows[-1]) + 1], port)
        return loop

    def _add_learner(self, loop, player):
        """Return the block that takes the payoffs, and the shares that the game sees."""
        kind, size = self.kinds[player], self.sizes[player]
        makers = {
            "smith": protocols.smith,
            "bnn": protocols.bnn,
            "logit": partial(protocols.logit, self.temperature),
            "imitation": protocols.imitation_of_success,
        }
        if kind in makers:
            x = loop.add(f"x{player}", blocks.MeanDynamics(makers[kind]()), actions=size)
            return x, x
        choice = blocks.SparseMax if kind == "sparsemax" else blocks.SoftMax
        memory = blocks.Integrator if kind == "undiscounted" else blocks.DiscountedIntegrator
        x = loop.add(f"x{player}", choice(self.temperature), actions=size)
        z = loop.add(f"z{player}", memory())
        first, second = (x, z) if kind == "fictitious" else (z, x)
        loop.connect(first, second)
        return first, second

    def _add_game(self, loop, shares):
        if self.game == "tensor":
            game = blocks.Game.from_tensors(list(self.scale * self.gain * self.tensors))
        elif self.game == "function":
            matrix, cubic = self.matrix, self.scale / 4
            game = blocks.Game.from_function(
                lambda x: matrix @ x - cubic * x**3, self.sizes, **self._constants()
            )
        else:
            rows = list(enumerate(np.split(np.arange(self.size), self.cuts)))
            pairs = {(p, q): self.matrix[np.ix_(i, j)] for p, i in rows for q, j in rows}
            game = blocks.Game.polymatrix(pairs)
        loop.connect(shares, paid := loop.add("u", blocks.GameMap(game)))
        if self.game != "tensor":
            return paid
        offset = loop.add("offset", blocks.Constant(self.scale * self.offset))
        return paid + offset - self.scale * self.crowding * shares

    def _constants(self):
        """Return μ and L, rounded up. The offset drops out on the simplices."""
        slope = self.scale * (self.gain * self.coupling - self.crowding * np.eye(self.size))
        return {
            "hypomonotonicity": np.linalg.eigvalsh(slope + slope.T)[-1] / 2 + 1e-9,
            "lipschitz": np.linalg.norm(slope, 2) + 0.76 * self.scale,
        }

    def _block(self, extra):
        if extra == "toll":
            return Toll()
        if extra == "delay":
            return blocks.TransportDelay(self.time)
        if extra == "saturation":
            return blocks.Saturation(*(self.scale * self.limits))
        return blocks.LTI(ct.tf(*self.transfer(extra)))

    def starts(self, action):
        """Return each learner's state, with most weight on its first or on its last action."""
        leaning = [0.1 / size + 0.9 * np.eye(size)[action] for size in self.sizes]
        return [
            self.temperature * np.log(x) if kind in WITH_SCORES else x
            for kind, x in zip(self.kinds, leaning, strict=True)
        ]

    def runs(self, action):
        """Yield the shares over stretches of one run, each twice as long as the last."""
        linear = [extra for extra in self.extras if extra not in ("toll", "saturation")]
        systems = {extra: signal.tf2ss(*self.transfer(extra)) for extra in linear}
        orders = [len(A) * self.size for A, *_ in systems.values()]
        spans = slices([*self.sizes, *orders])
        learners = list(zip(self.kinds, spans, strict=False))
        filters = dict(zip(linear, spans[len(learners) :], strict=True))
        payoffs, limits = self.payoff_function(), self.scale * self.limits

        def shares(state):
            return [shares_of(kind, state[span], self.temperature) for kind, span in learners]

        def rates(t, state):
            x, moves = np.concatenate(shares(state)), np.empty(len(state))
            paid = payoffs(x)
            for extra in self.extras:
                if extra == "toll":
                    paid = paid - np.tanh(2 * x) / 4
                elif extra == "saturation":
                    paid = paid.clip(*limits)
                else:
                    A, B, C, D = systems[extra]
                    u = paid if extra in IN_SERIES else x
                    held = state[filters[extra]].reshape(len(A), -1)
                    moves[filters[extra]] = (A @ held + B * u).ravel()
                    output = (C @ held + D * u)[0]
                    paid = output if extra in IN_SERIES else paid - output
            for kind, span in learners:
                moves[span] = rate_of(kind, state[span], x[span], paid[span], self.temperature)
            return moves

        starts = zip(self.kinds, self.starts(action), strict=True)
        first = [np.log(held) if kind == "imitation" else held for kind, held in starts]
        state = np.concatenate([*first, np.zeros(sum(orders))])
        for length in max(30, 10 * self.time) * 2.0 ** np.arange(6):
            times = np.linspace(0, length, 100)
            states = self.solver(rates, state, times)
            state = states[-1]
            yield np.array([np.concatenate(shares(row)) for row in states[50:]])


def seems_to_cycle(case):
    runs = case.runs(0)
    early, late = (np.ptp(next(runs), axis=0).max() for _ in range(2))
    return late > max(0.05, 0.99 * early)


def assert_dies_out(sizes):
    """Each size is that of a stretch twice as long, so even 1/√t shrinks by more than this."""
    seen = []
    for size in sizes:
        if size < 1e-5:
            return
        seen.append(size)
        assert len(seen) < 3 or size < 0.99 * seen[-3], seen  # a cycle is costly to follow
    assert seen[-1] < 0.85 * seen[-2], seen


def check_limit(case, report):
    """Far-apart runs meet, and that at the point which the report prints or names."""
    stretches = []

    def gaps():
        for first, second in zip(case.runs(0), case.runs(-1), strict=True):
            stretches.append(first)
            yield np.ptp([*first, *second], axis=0).max()

    assert_dies_out(gaps())
    last = stretches[-1][-1]
    allowed = 1e-4 + 10 * np.ptp(stretches[-1], axis=0).max()
    if printed := re.search(r"\(([-\d., e]+)\)\.$", str(report).split("\n")[0]):
        texts = printed[1].split(", ")
        digits = max(len(text.partition(".")[2]) for text in texts)
        assert np.abs(np.array(texts, dtype=float) - last).max() < allowed + 10.0**-digits
    if report.limit in ("Nash distribution", "Nash equilibrium"):
        paid = np.split(case.payoff_function()(last), case.cuts)
        for x, p in zip(np.split(last, case.cuts), paid, strict=True):
            if report.limit == "Nash distribution":
                reply = softmax(p / case.temperature)
            else:
                reply = projected(x + p / case.scale)
            assert np.abs(reply - x).max() < 10 * (1 + case.gain) * allowed
        return "limits checked by name"
    return "limits checked as printed" if printed else "limits neither printed nor named"


def check_runs(case, report):
    if report.certified:
        return check_limit(case, report)
    assert_dies_out(np.ptp(shares, axis=0).max() for shares in case.runs(0))
    return "runs seen to come to rest"


def check_storage(case, loop, report):
    """V falls; where it rests on bounds, once the lags have forgotten their start."""
    initial = {
        f"{'z' if kind in [*WITH_SCORES, 'fictitious'] else 'x'}{player}": held
        for player, (kind, held) in enumerate(zip(case.kinds, case.starts(0), strict=True))
    }
    begin = 8 * case.time if report.proof.enclosure or report.proof.idle else 0
    values = report.lyapunov(loop.simulate(begin + 3, initial, begin + np.linspace(0, 3, 16)))
    assert np.diff(values).max() <= 1e-5 * np.abs(values).max() + 1e-7, values


def last_proved(case):
    """Leave the case at the highest level that bisection finds a proof for; return that report."""
    low, high, best = -1, len(LEVELS), None
    while high - low > 1:
        case.level = LEVELS[middle := (low + high) // 2]
        report = case.diagram().certify(refute=False, progress=False)
        # A proof of one point is followed to its own end, though one of a set may go further.
        if report.certified or (report.converges and not (best and best.certified)):
            low, best = middle, report
        else:
            high = middle
    case.level = LEVELS[max(low, 0)]
    return best


def check_case(seed, path):
    case = Mixture(np.random.default_rng(seed))
    if (report := last_proved(case)) is None:
        yield "no proof"
        return
    yield report.method + (", with an idle saturation" if report.proof.idle else "")
    loop = case.diagram()
    report.save(path)
    handed = {name: loop.block(name) for name in ("u", "toll") if name in loop}
    loaded = Report.load(path, blocks=handed)
    assert (report.verify(), loaded.verify(), loaded.method) == (True, True, report.method), case
    try:
        yield check_runs(case, report)
    except AssertionError:  # in a lightly damped loop, the quick solver's errors keep ringing
        case.solver = careful_solver
        yield check_runs(case, report)
        yield "runs followed again with the careful solver"
        case.solver = quick_solver
    if "delay" not in case.extras:
        check_storage(case, loop, report)
        yield "storages seen to fall"
    case.level *= 8
    if case.level <= LEVELS[-1] and seems_to_cycle(case):
        assert not case.diagram().certify(refute=False, progress=False).converges, case
        yield "cycles at eight times that level, with no proof"


def test_every_claim_about_mixtures_holds(tmp_path):
    counts = counted(lambda seed: list(check_case(seed, tmp_path / "proof.json")), CASES)
    assert CASES < 4 or any(verdict.startswith("composed") for verdict in counts)
