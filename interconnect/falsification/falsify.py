"""Trying to break a block's certificate. Finding nothing proves nothing."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
import scipy

from nashloop.blocks.core.arrays import Array, real_number, whole_number
from nashloop.blocks.core.certificate import Certificate
from nashloop.blocks.core.contract import Block, Realisation
from nashloop.blocks.core.errors import BlockError
from nashloop.blocks.core.layout import Layout, centre, offsets
from nashloop.blocks.games.game import Game, GameMap
from nashloop.blocks.sources import TimeFunction

from ..model.network import Network, Node
from ..model.shapes import UnknownSizeError
from ..model.wiring import Wiring, add, connect, placements
from .falsify_protocols import FAULTS, faults_of

_RELATIVE_VIOLATION = 1e-6
_TRIALS_PER_RUN = 25
_STEPS_PER_RUN = 1500
_DENSE_SIZE = 60  # beyond it, nothing is done that takes one evaluation for each channel
_DIRECTIONS = 16
_CHANNEL_TRIALS = 20_000  # shared by the declared blocks of a diagram
_FEWEST_TRIALS, _MOST_TRIALS = 4, 150


class BrokenDeclaration(Exception):
    """A block fails a test of what it declares, or cannot be tested; the message says how."""


@dataclass(frozen=True, eq=False)
class Counterexample:
    """Inputs at which a claimed inequality fails.

    Attributes
    ----------
    claim
        ``"input_index"``, ``"output_index"``, or a game's ``"lipschitz"`` or ``"potential"``.
        For a δ-passive protocol it is ``"rest"``, ``"motion"``, ``"simplex"``, ``"gradient"`` or
        ``"storage"``.
    claimed, observed
        The certificate's index, and the largest that these inputs allow. For a game, μ = −index.
        For a Lipschitz constant, ``observed`` is the least that they allow. For a protocol they
        are the claimed bound or value, and the one found. For a potential they are its rise from
        one input to the other, and the integral of the payoffs along the way.
    inputs
        Two inputs. A block with states rests at the first, and is then driven by the first plus
        sin(frequency · t) times the difference. For a protocol: one population's x and u.

    Examples
    --------
    >>> from nashloop.blocks import Game
    >>> from nashloop.interconnect import falsify
    >>> game = Game.from_function(lambda x: 2 * x, 3, hypomonotonicity=1)
    >>> example = falsify(game)
    >>> example.claimed, round(example.observed, 6)
    (-1.0, -2.0)
    """

    claim: str
    claimed: float
    observed: float
    inputs: tuple[Array, Array]
    frequency: float | None = None

    def __str__(self) -> str:
        first, second = (np.array2string(u, precision=4, threshold=12) for u in self.inputs)
        if self.claim in FAULTS:
            return f"at the shares {first} and payoffs {second}, {FAULTS[self.claim]}"
        if self.claim == "potential":
            return (
                f"the potential rises by {self.claimed:.9g} from {first} to {second}, "
                f"but the payoffs along the way add up to {self.observed:.9g}"
            )
        drive = f" at {self.frequency:.4g} rad/s" if self.frequency else ""
        needs = "need at least" if self.claim == "lipschitz" else "allow at most"
        return (
            f"{self.claim} is claimed to be {self.claimed:.6g}, but the inputs {first} and "
            f"{second}{drive} {needs} {self.observed:.6g}"
        )


def falsify(
    block: Block | Game,
    *,
    actions: int | Sequence[int] | None = None,
    trials: int = 500,
    seed: int = 0,
) -> Counterexample | None:
    """Search for inputs that break a block's or a game's certificate.

    Parameters
    ----------
    block
        The block or game to test.
    actions
        The size of the block's signal, for each player, if the block does not fix it.
    trials
        Pairs of inputs to try. A block with states gets one simulation for every 25.
    seed
        The same seed tries the same inputs.

    Returns
    -------
    Counterexample or None
        The worst one found, or for a δ-passive protocol the first. Finding nothing proves nothing.

    Notes
    -----
    Inputs have sizes from 0.01 to 100, or are strategies for a game. One at which the block raises
    or overflows is passed over, and so is a violation that noise in the output could explain.
    `Diagram.certify` runs a short search of this kind on every declared certificate.

    Examples
    --------
    >>> from nashloop.blocks import Game
    >>> from nashloop.interconnect import falsify
    >>> game = Game.from_function(lambda x: 2 * x, 3, hypomonotonicity=1)
    >>> falsify(game).claim
    'input_index'
    """
    subject = GameMap(block) if isinstance(block, Game) else block
    node, certificate = _placed(subject, actions), subject.certificate()
    if node.population and node.population.delta_passive:
        return next(_against_protocols(node, whole_number(trials, "trials", 1), seed), None)
    if node.game and node.game._potential:
        example = potential_fault(node, whole_number(trials, "trials", 1), seed)
        if example or not _claims(certificate):
            return example
    if not _claims(certificate):
        raise BlockError(f"{type(subject).__name__} claims no index, so nothing can be falsified")
    if sum(node.input_layout) != sum(node.layout):
        raise BlockError("a certificate needs an input and an output of one size")
    search = _Search(node.equations, node.input_layout, node.is_game, certificate)
    found = list(search.run(whole_number(trials, "trials", 1), seed))
    if not search.tested:
        raise BlockError(f"the block could not be tested: {search.obstacle}")
    return max(found, key=lambda example: abs(example.observed - example.claimed), default=None)


def check_declarations(nodes: Iterable[Node]) -> None:
    """Raise `BrokenDeclaration` if a short, seeded search shows a declared certificate false."""
    searches: dict[Hashable, tuple[str, _Search]] = {}
    for node in nodes:
        if node.is_constant or (node.is_gain and not node.is_game):
            continue
        if node.certificate.basis != "declared" or sum(node.input_layout) != sum(node.layout):
            continue
        subject = f"block '{node.name}'"
        if node.population:
            try:
                example = next(_against_protocols(node, _MOST_TRIALS // 3, 0), None)
            except BlockError as error:
                raise BrokenDeclaration(f"{subject}: {error}") from None
            if example:
                raise BrokenDeclaration(f"{subject} is not δ-passive as it declares: {example}")
            continue
        if (choice := node.choice) is None:
            search = _Search(node.equations, node.input_layout, node.is_game, node.certificate)
            searches.setdefault((_key(node.block), node.input_layout), (subject, search))
            continue
        # A proof uses the c in Δx·Δz ≥ cε|Δx|², which is a claim about one player at ε = 1.
        formula = type(choice), _key(getattr(node.block, "choose", None)), choice.constant
        for size in sorted(set(node.layout)):
            if (formula, size) not in searches:
                alone = Realisation(output=choice.for_players((size,), np.ones(1)))
                search = _Search(alone, (size,), False, Certificate(output_index=choice.constant))
                searches[formula, size] = f"{subject}, for one player at ε = 1,", search
    size = sum(sum(search.layout) + 10 for _, search in searches.values())
    trials = min(max(_CHANNEL_TRIALS // max(size, 1), _FEWEST_TRIALS), _MOST_TRIALS)
    for subject, search in searches.values():
        if example := next(search.run(trials, 0), None):
            hint = " (for a game, input_index is −μ)" * (
                search.on_simplex and example.claim != "lipschitz"
            )
            raise BrokenDeclaration(f"{subject} breaks what it declares: {example}{hint}")


def _against_protocols(node: Node, trials: int, seed: int) -> Iterator[Counterexample]:
    """Yield what breaks the δ-passivity of a block's populations."""
    assert node.population is not None
    pairs = zip(node.population.delta_passive, node.layout, strict=True)
    for protocol, size in {(_key(own), size): (own, size) for own, size in pairs}.values():
        for fault in faults_of(protocol, size, trials, seed):
            yield Counterexample(*fault)


def potential_fault(node: Node, trials: int, seed: int) -> Counterexample | None:
    """Return strategies between which a game's declared potential does not match its payoffs."""
    search = _PotentialSearch(node)
    example = next(search.run(trials, seed), None)
    if not search.tested:
        raise BlockError(f"the potential could not be tested: {search.obstacle}")
    return example


def _key(value: object) -> Hashable:
    """Return what tells equal blocks or functions from others."""
    try:
        return hash(value), value
    except TypeError:
        return id(value)


def _placed(block: Block, actions: int | Sequence[int] | None) -> Node:
    """Return the block with its sizes resolved."""
    if block._timebase:
        raise BlockError(f"falsify tests blocks in continuous time, and {block!r} is discrete")
    rig = Wiring()
    tested = add(rig, "block", block, actions)
    connect(rig, add(rig, "input", TimeFunction(lambda t: 0.0)), tested)
    ports = block.ports()
    if actions is None and not (ports.players or ports.input_size or ports.output_size):
        raise UnknownSizeError("say how large the block's signal is: falsify(block, actions=3)")
    return Network.resolve(list(placements(rig))).nodes["block"]


class _Search:
    """One block's equations, and the inputs that are tried on them."""

    def __init__(
        self, equations: Realisation, layout: Layout, on_simplex: bool, certificate: Certificate
    ) -> None:
        self.equations, self.layout, self.on_simplex = equations, layout, on_simplex
        self.certificate, self.claims = certificate, _claims(certificate)
        self.size, self.states = sum(layout), equations.states
        self.tested, self.obstacle = False, ""
        self._output = self._function("CD", self.size, equations.output, equations.feedthrough)
        self._rate = self._function("AB", self.states, equations.derivative, True)

    def _function(
        self, names: str, height: int, own: Callable[[float, Array], Array] | None, reads: bool
    ) -> Callable[[Array, Array], Array]:
        """Return the output or the derivative, as a function of the state and the input."""
        parts = (getattr(self.equations, name) for name in names)
        matrices = [
            (k, part.matrix(height, (self.states, self.size)[k]))
            for k, part in enumerate(parts)
            if len(part.values)
        ]

        def function(*given: Array) -> Array:
            value = np.zeros(height)
            if own is not None:
                value += np.reshape(own(0.0, np.concatenate(given[: 1 + reads])), height)
            for k, matrix in matrices:
                value += matrix @ given[k]
            if not np.isfinite(value).all():
                raise FloatingPointError("its output or its derivative is not finite")
            return value

        return function

    def run(self, trials: int, seed: int) -> Iterator[Counterexample]:
        """Yield each violation found."""
        generator = np.random.default_rng(seed)
        count = -(-trials // _TRIALS_PER_RUN) if self.states else trials
        for trial in range(count if self.claims else 0):
            found: list[Counterexample] = []
            with self._attempt():
                found = (self._driven if self.states else self._paired)(generator, trial)
                self.tested = True
            yield from found

    @contextmanager
    def _attempt(self) -> Iterator[None]:
        """Pass over a trial in which the user's code fails: that breaks no inequality."""
        try:
            # An overflow can leave a finite but wrong value behind.
            with np.errstate(all="ignore", over="raise"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except Exception as error:
            self.obstacle = str(error) or type(error).__name__

    def _draw(self, generator: np.random.Generator) -> Array:
        if not self.on_simplex:
            return 10 ** generator.uniform(-2, 2) * generator.standard_normal(self.size)
        weights = generator.gamma(10 ** generator.uniform(-1.5, 0.7), size=self.size) + 1e-300
        totals = np.add.reduceat(weights, offsets(self.layout)[:-1])
        uniform = np.repeat(1 / np.array(self.layout), self.layout)
        return np.asarray(0.995 * weights / np.repeat(totals, self.layout) + 0.005 * uniform)

    def _paired(self, generator: np.random.Generator, trial: int) -> list[Counterexample]:
        """Try a far pair, or a near one along the direction in which the block is least passive."""
        first, second = self._draw(generator), self._draw(generator)
        start = self._output(first[:0], first)
        if trial % 2 and self.size > len(self.layout) * self.on_simplex:
            second = first + self._worst_move(generator, first, start, trial // 2)
        end = self._output(first[:0], second)
        du, dy = second - first, end - start
        energies, inputs = np.array([du @ dy, du @ du, dy @ dy]), (first, second)

        def violations(error: float) -> list[Counterexample]:
            """Return those that stand if each output may be off by ``error``."""
            slip = 1e-12 * (np.abs(first).max() + np.abs(second).max())
            noise = error * np.abs(du).sum() + slip * np.abs(dy).sum()
            return self._violations(energies, noise, error * math.sqrt(self.size), inputs)

        rounding = 1e-12 * (np.abs(start).max() + np.abs(end).max())
        if not violations(rounding):
            return []
        # What a cubic cannot fit along the way is the noise of a solver, or of single precision.
        # A kink or a jump shows too, but only near itself, so the smoothest third counts.
        roughness = []
        for third in range(3):
            shares = np.append(generator.random(12), [0, 1])
            outputs = [self._output(first[:0], first + (third + s) / 3 * du) for s in shares]
            cubics, changes = np.linalg.qr(np.vander(shares, 4))[0], np.array(outputs) - start
            roughness.append(np.abs(changes - cubics @ (cubics.T @ changes)).max())
        # Unless it is small beside the output: then it may well be noise that comes and goes.
        slight = min(max(roughness), 1e7 * rounding)
        # An output that has not moved at all may have lost its change to a coarse precision.
        stuck = 1e-6 * np.abs(start[dy == 0]).max(initial=0.0)
        return violations(rounding + stuck + 16 * max(min(roughness), slight))

    def _worst_move(
        self, generator: np.random.Generator, first: Array, start: Array, turn: int
    ) -> Array:
        """Return a small move that does worst within a Krylov space of the block's slope."""
        step = 0.5 * first.min() if self.on_simplex else 1e-3 * np.abs(first).max()
        free = self.size - len(self.layout) * self.on_simplex
        count = free if free <= _DENSE_SIZE else _DIRECTIONS
        moves, slopes = np.zeros((2, count, self.size))
        for k in range(count):
            move = generator.standard_normal(self.size)
            if k and slopes[k - 1].any():  # the random share keeps the space growing
                move = 1e-6 * move + slopes[k - 1] / np.abs(slopes[k - 1]).max()
            for _ in range(2):
                move = centre(move, self.layout) if self.on_simplex else move
                move -= moves[:k].T @ (moves[:k] @ move)
            moves[k] = move / np.linalg.norm(move)
            length = step / np.abs(moves[k]).max()
            slopes[k] = (self._output(first[:0], first + length * moves[k]) - start) / length
        *_, rho = self.claims[turn % len(self.claims)]
        form = self.certificate.sign * moves @ slopes.T - min(rho, 1e100) * slopes @ slopes.T
        move = np.linalg.eigh(form + form.T)[1][:, 0] @ moves
        return np.asarray(step * move / np.abs(move).max())

    def _driven(self, generator: np.random.Generator, run: int) -> list[Counterexample]:
        """From rest the storage cannot fall, so the supplied energy must stay non-negative."""
        # Every other run rests at zero input, the only rest that an integrator has.
        first, swing = self._draw(generator) * (run % 2), self._draw(generator)
        # Steps of the golden ratio spread even a few frequencies over the whole range.
        frequency = 10 ** (3 * ((0.6 + 0.618034 * run) % 1) - 1.5 + generator.uniform(-0.1, 0.1))
        rest, inputs = self._rest(first), (first, first + swing)

        def violations(energies: Array, errors: Array) -> Iterator[Counterexample]:
            for own, error in zip(energies, errors, strict=False):
                noise = error[0] + 1e-5 * math.sqrt(abs(own[1] * own[2]))
                yield from self._violations(own, noise, math.sqrt(error[2]), inputs, frequency)

        rough, reach = self._energies(rest, first, swing, frequency, 1e-5, 1e-9)
        if not any(violations(rough, 0 * rough)):
            return []
        # Confirm it more accurately, and allow for how far the output moves with no swing at all.
        fine, _ = self._energies(rest, first, swing, frequency, 1e-8, 1e-10 * reach + 1e-100)
        drift, _ = self._energies(rest, first, 0 * swing, frequency, 1e-5, 1e-7 * reach + 1e-100)
        count = min(len(rough), len(fine), len(drift))
        rough, fine, drift = rough[:count], fine[:count], drift[:count]
        rounding = 1e-12 * np.linalg.norm(self._output(rest, first))
        errors = 2 * np.abs(fine - rough)
        errors[:, 2] = 100 * (np.abs(drift[:, 2]) + rounding**2 * 3 * math.tau / frequency)
        errors[:, 0] += np.sqrt(np.abs(fine[:, 1]) * errors[:, 2])
        return list(violations(fine, errors))

    def _rest(self, value: Array) -> Array:
        """Return a state that rests at this input."""
        state = np.zeros(self.states) if self.equations.initial is None else self.equations.initial
        if scale := np.abs(self._rate(state, value)).max():
            dense = self.states <= _DENSE_SIZE
            state = scipy.optimize.root(
                lambda own: self._rate(own, value) / scale,
                state,
                method="hybr" if dense else "df-sane",
                options={"xtol": 1e-13} if dense else {"ftol": 1e-13, "maxfev": 300},
            ).x
        if np.abs(self._rate(state, value)).max() > 1e-10 * scale:
            raise BlockError("no rest state was found")
        return state

    def _energies(
        self,
        rest: Array,
        first: Array,
        swing: Array,
        frequency: float,
        rtol: float,
        atol: Array | float,
    ) -> tuple[Array, Array]:
        """Return ∫Δu·Δy, ∫|Δu|² and ∫|Δy|² at a few times, and how far each of its states went."""
        start = self._output(rest, first)

        def rates(t: float, joined: Array) -> Array:
            du, state = math.sin(frequency * t) * swing, rest + joined[3:]
            dy = self._output(state, first + du) - start
            return np.concatenate([[du @ dy, du @ du, dy @ dy], self._rate(state, first + du)])

        quarter = math.tau / frequency / 4
        method = scipy.integrate.LSODA if self.states <= _DENSE_SIZE else scipy.integrate.RK45
        joined = np.zeros(3 + self.states)
        found: list[Array] = []
        solver = method(rates, 0, joined, 12 * quarter, rtol=rtol, atol=atol, max_step=quarter)
        reach = joined
        # A run that is slow, or that leaves the block's domain, counts as far as it got.
        with suppress(ArithmeticError, ValueError):
            for _ in range(_STEPS_PER_RUN // (1 if method is scipy.integrate.LSODA else 10)):
                if solver.status != "running" or solver.step():
                    break
                reach = np.maximum(reach, np.abs(solver.y))
                while solver.t >= (time := (len(found) + 1) * quarter):
                    found.append(solver.dense_output()(time)[:3])
        if not found:
            raise BlockError("it could not be simulated")
        return np.array(found), reach

    def _violations(
        self,
        energies: Array,
        noise: float,
        output_error: float,
        inputs: tuple[Array, Array],
        frequency: float | None = None,
    ) -> list[Counterexample]:
        """Return the claims that fail, allowing ``noise`` in Δu·Δy and an error in |Δy|."""
        supplied, found = self.certificate.sign * energies[0], []
        for name, nu, rho in self.claims:
            if name == "lipschitz":
                claimed, (moved, answered) = self.certificate._lipschitz, np.sqrt(energies[1:])
                if answered - output_error > claimed * moved * (1 + _RELATIVE_VIOLATION) and moved:
                    found.append(Counterexample(name, claimed, float(answered / moved), inputs))
                continue
            energy = kindest = energies[1 if name == "input_index" else 2]
            if energy > 0 and name == "output_index":
                kindest = max(math.sqrt(energy) - math.copysign(output_error, rho), 0.0) ** 2
            allowed = supplied + noise + _RELATIVE_VIOLATION * abs(supplied)
            if energy > 0 and (nu + rho) * kindest > allowed:
                observed = float(supplied / energy)
                found.append(Counterexample(name, nu + rho, observed, inputs, frequency))
        return found


class _PotentialSearch(_Search):
    """Compares a potential's rise with the integral of the payoffs, along straight lines."""

    def __init__(self, node: Node) -> None:
        super().__init__(node.equations, node.layout, True, Certificate())
        assert node.game is not None
        self.potential, self.claims = node.game._potential_at, [("potential", 0.0, 0.0)]

    def _paired(self, generator: np.random.Generator, trial: int) -> list[Counterexample]:
        inputs = first, second = self._draw(generator), self._draw(generator)
        way, ends = second - first, np.array([self._output(first[:0], own) for own in inputs])
        low, high = (real_number(self.potential(own), "its value") for own in inputs)
        work, error, *_ = scipy.integrate.quad(
            lambda share: self._output(first[:0], first + share * way) @ way, 0, 1, full_output=1
        )
        spread = max(np.abs(centre(own, self.layout)) @ np.abs(way) for own in ends)
        rounding = 1e-12 * (abs(low) + abs(high) + np.abs(ends).sum())
        if abs(high - low - work) <= _RELATIVE_VIOLATION * spread + rounding + 100 * error:
            return []
        return [Counterexample("potential", high - low, work, inputs)]


def _claims(certificate: Certificate) -> list[tuple[str, float, float]]:
    """Return each claim's name, ν and ρ. An infinite ρ aims the search at the largest gain."""
    claims = [("lipschitz", 0.0, math.inf)] * (certificate._lipschitz < math.inf)
    claims += [("input_index", certificate.input_index, 0.0)]
    claims += [("output_index", 0.0, certificate.output_index)]
    return [claim for claim in claims if -math.inf not in claim]
