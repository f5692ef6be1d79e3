"""The weighted sum of all supply rates, with the wiring substituted: one quadratic form.

Δx lies in T, the tangent space of the simplices, which is spanned by *moves* of share from each
player's first action to another. A tensor game has ΔU = JΔx with J in the hull of its Jacobians at
the pure profiles, its *vertices*. The sum is convex in J, so it is enough to test it at those.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from nashloop.blocks.core.arrays import EPS, Array, Indices, Sparse
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.definite import Margin, margin_of
from nashloop.blocks.core.entries import NO_ENTRIES, Entries
from nashloop.blocks.core.exact_numbers import Exact, floats, over, rationals, round_down, times
from nashloop.blocks.core.layout import offsets, owners
from nashloop.blocks.core.wording import blocks_named
from nashloop.blocks.games import monotonicity
from nashloop.blocks.games.any_game import has_any_size

from ...model.network import Node, channels, length
from ...numerics.exact_matrix import LARGEST_EXACT_LOOP, ExactMatrix
from .base import Check, ProofShapes, SectorCheck
from .cancellation import cancel
from .claim import Proof, RuleNotApplicable, TooLarge
from .cut_loop import CutLoop, Kind
from .linear_part import at_vertices
from .prices import is_strictly_feasible
from .supply_rates import Supply, as_lag, choose_supply, cut_blocks, fixed_sign, pair_learners

DENSE_CHANNELS = 600
MOST_PROFILES = 512


class WeightedSum:
    """Σ weight × supply over the learners and the blocks, as a form in the blocks' outputs.

    A *group* is one player of a learner or of a channel-wise filter, or else a whole block; each
    has one weight. With ``exact_games``, a finite game enters by its matrices and not by μ.

    Attributes
    ----------
    wires, wiring
        Over the outputs: every block's input; and in row i, the input that multiplies output i in
        a supply rate, with constants left out.
    base_weights, families, cross
        Weights for the groups that cancel what cross terms they can; for each group, the set of
        groups whose weights keep that only if scaled together; and the entries of ``wiring`` that
        do not cancel.
    free, others
        The outputs besides the strategies that remain in the form; and those with the tensor
        games' outputs after them.
    prices
        The integrators that are not learners' scores.
    """

    def __init__(
        self, loop: CutLoop, integrators: list[str], *, exact_games: bool, prefer_rho: bool = False
    ) -> None:
        self.loop, self.outputs = loop, loop.exact.width
        kept, self.wires = cut_blocks(loop, exact_games)
        self.is_strategy = np.zeros(self.outputs, dtype=bool)
        self.is_strategy[loop.strategies] = True
        moving_wires = self.wires.where(loop.moving[self.wires.entries.columns])
        self.learners = pair_learners(loop, moving_wires, kept)
        self._require_storages_behind_integrators()
        self.prices = [name for name in integrators if name not in self.learners.absorbed]
        self.tensor_games = [node for node in kept if exact_games and node.is_multilinear]
        self.blocks = [
            node
            for node in kept
            if not (node.choice or node.is_constant or node in self.tensor_games)
            and node.name not in self.learners.absorbed
            and node.name not in loop.populations
        ]
        signs = [1, *map(fixed_sign, self.blocks)]  # the learners' first; `cancel` fills in each 0
        self._number_groups()
        self.wiring = self._paired_inputs(moving_wires)
        self.base_weights, self.families, cancelled = cancel(
            self.wiring.entries, self.group, self._block_of_group, signs, len(loop.layout)
        )
        self.cross = self.wiring.entries.where(~cancelled)
        if self.prices:
            self._check_prices(moving_wires)
        self._choose_supplies(signs[1:], prefer_rho)
        self.free = self._remaining_outputs()
        payoffs = [channels(node.outputs) for node in self.tensor_games]
        self.others = np.concatenate([self.free, *payoffs])

    def _require_storages_behind_integrators(self) -> None:
        """Raise unless each choice map behind an integrator has a regulariser that is finite.

        There the limit may lie on the boundary of the simplex, and the storage is the Bregman
        divergence from it, which needs the regulariser's value at that point.
        """
        rates = self.loop.per_block(self.learners.lag_poles)
        for node, function in zip(self.loop.choices, self.loop.functions, strict=True):
            if (rates[node.name] == 0).any() and not function.finite_regulariser:
                raise RuleNotApplicable(
                    f"block '{node.name}' has no known storage behind an integrator"
                )

    def _check_prices(self, wires: ExactMatrix) -> None:
        """Raise unless each other integrator prices constraints that mixed strategies can meet."""
        loop = self.loop
        nodes = [loop.network.nodes[name] for name in self.prices]
        paid = np.concatenate([channels(node.outputs) for node in nodes])
        reads = self.wires[np.concatenate([channels(node.inputs) for node in nodes])]
        no_leaks = ExactMatrix(NO_ENTRIES, *wires.shape)
        lags = [as_lag(node, no_leaks) for node in nodes]
        every_channel_integrates = all(lag and lag[1].values.astype(bool).all() for lag in lags)
        rows, columns, _ = self.wiring.entries
        partners = np.append(columns[np.isin(rows, paid)], rows[np.isin(columns, paid)])
        terms_cancel = not np.isin([self.cross.rows, self.cross.columns], paid).any()
        if not (every_channel_integrates and self.is_strategy[partners].all() and terms_cancel):
            raise RuleNotApplicable(
                f"{blocks_named(self.prices)}: the mode at s = 0 does not decay; an integrator is "
                "covered only where it alone drives choice maps, or as a price: fed Ex − b, with "
                "Eᵀ times its output taken off the payoffs"
            )
        if len(paid) > LARGEST_EXACT_LOOP:
            raise TooLarge(f"its limit is {LARGEST_EXACT_LOOP} prices")
        any_size = any(has_any_size(node.block) for node in self.blocks)
        finite = all(function.finite_regulariser for function in loop.functions)
        if any_size or not finite or not is_strictly_feasible(loop, reads):
            raise RuleNotApplicable(
                f"{blocks_named(self.prices)}: no fully mixed strategies within the choice maps' "
                "reach are shown to meet the constraint, so there may be no rest point"
            )

    def _number_groups(self) -> None:
        """Set each output's ``group`` and each block's span of ``groups``; learners come first."""
        self.group = np.full(self.outputs, -1)
        self.group[self.loop.strategies] = self.loop.player_of_action
        self._block_of_group = [0] * len(self.loop.layout)  # the learners count as one block
        self.groups: dict[str, slice] = {}
        for number, node in enumerate(self.blocks, start=1):
            layout = node.layout if node.certificate.per_player else (sum(node.layout),)
            first = len(self._block_of_group)
            self.groups[node.name] = slice(first, first + len(layout))
            self.group[node.outputs] = first + owners(layout)
            self._block_of_group += [number] * len(layout)

    def _paired_inputs(self, wires: ExactMatrix) -> ExactMatrix:
        """Return, in row i, the input that multiplies output i in a supply rate."""
        partner = np.full(wires.shape[0], -1)
        for node in self.blocks:
            partner[node.inputs] = channels(node.outputs)
        drives, inputs = self.learners.inputs.entries, wires.entries
        of_learners = drives._replace(rows=self.loop.strategies[drives.rows])
        of_blocks = inputs._replace(rows=partner[inputs.rows]).where(partner[inputs.rows] >= 0)
        entries = Entries.join([of_learners, of_blocks])
        # A player with one action has Δx = 0, whatever its scores are.
        return ExactMatrix(
            entries.where(self.loop.moving[entries.rows]), self.outputs, self.outputs
        )

    def _choose_supplies(self, signs: list[int], prefer_rho: bool) -> None:
        """Set each block's supply rate, and its sign, ν and ρ for each of its outputs."""
        rows, columns, _ = self.wiring.entries
        reads_more = np.zeros(self.outputs, dtype=bool)
        reads_more[rows[~self.is_strategy[columns]]] = True
        self.input_index, self.output_index = np.zeros((2, self.outputs))
        self.signs = self.is_strategy.astype(float)
        self.supplies: dict[str, Supply] = {}
        for node, sign in zip(self.blocks, signs, strict=True):
            reads_only_strategies = not reads_more[node.outputs].any()
            supply = choose_supply(node, sign, reads_only_strategies, prefer_rho)
            self.supplies[node.name] = supply
            self.signs[node.outputs] = supply.sign
            self.input_index[node.outputs] = supply.input_index
            self.output_index[node.outputs] = supply.output_index

    def _remaining_outputs(self) -> Indices:
        """Return the blocks' outputs that are in the form other than by a square that is ≤ 0."""
        rows, columns, _ = self.wiring.entries
        present = self.output_index < 0
        present[self.cross.rows] = present[self.cross.columns] = True
        present[columns[self.input_index[rows] != 0]] = True
        return np.flatnonzero(present & (self.group >= 0) & ~self.is_strategy)

    def excess(self, cocoercivity: Array) -> Array:
        """Return each output's ρ; a learner's is κ behind a lag, and 0 behind an integrator."""
        excess = self.output_index.copy()
        excess[self.loop.strategies] = (cocoercivity * (self.learners.lag_poles > 0))[
            self.loop.player_of_action
        ]
        return np.asarray(excess)

    def _form(self, weights: Exact, cocoercivity: Array, products: ExactMatrix) -> ExactMatrix:
        """Return Σ w(sign·Δu·Δy − ν|Δu|² − ρ|Δy|²), with these entries of the wiring in Δu·Δy."""

        def weighted(factors: Array) -> ExactMatrix:
            """Return the diagonal matrix of each output's factor times its group's weight."""
            used = np.flatnonzero(factors)
            values = times(weights[self.group[used]], factors[used])
            return ExactMatrix(Entries(used, used, values), self.outputs, self.outputs)

        half = weighted(self.signs / 2) @ products
        form = half + half.T - weighted(self.excess(cocoercivity))
        if self.input_index.any():
            form -= self.wiring.T @ (weighted(self.input_index) @ self.wiring)
        return form

    @cached_property
    def coordinates(self) -> tuple[ExactMatrix, Ball]:
        """Two changes of variables, which take a form over all outputs to its free signals.

        The first matrix gives the outputs from the moves and the `others`. The second is a stack
        that gives those from orthonormal coordinates of Δx and the `free` outputs, once for each
        vertex of the tensor games.
        """
        if len(self.loop.strategies) + len(self.free) > DENSE_CHANNELS:
            raise TooLarge(f"it needs a dense matrix of over {DENSE_CHANNELS} channels")
        basis = self.loop.coordinates(self.others)
        games, inputs = self.tensor_games, self.wires @ basis
        reads = [inputs[game.inputs] for game in games]
        return basis, at_vertices(games, reads, basis.shape[1], self.loop.scaling, MOST_PROFILES)

    def _reduced(self, form: ExactMatrix) -> tuple[ExactMatrix, Ball]:
        """Return a form over the outputs in each of the two `coordinates`."""
        basis, vertices = self.coordinates
        reduced = basis.T @ form @ basis
        return reduced, vertices.mT @ reduced.ball() @ vertices

    def dense_forms(self, weights: Exact, cocoercivity: Array) -> Array:
        """Return the form in (Δx on T, free signals) at each vertex, rounded; for searches."""
        return self._reduced(self._form(weights, cocoercivity, self.wiring))[1].mid

    def exact_form(self, weights: Exact) -> ExactMatrix:
        """Return the form over (moves, free signals) with no κ, as behind integrators."""
        form = self._form(weights, 0 * self.loop.constants, self.wiring)
        self._check_left_out(form)
        basis = self.loop.coordinates(self.others)
        return basis.T @ form @ basis

    def without_learners(self, weights: Exact) -> tuple[Sparse, Sparse, ExactMatrix]:
        """Return the sum with κ = 0, in three pieces.

        The first two are its rounded block for the strategies, and a bound on each entry's error.
        The third is exact and over all outputs, but lacks the products of two strategies that the
        wiring makes, so only its other entries are of use.
        """
        strategies, between_strategies = self.loop.strategies, self._between_strategies()
        rest = self._form(weights, 0 * self.loop.constants, self.wiring.where(~between_strategies))
        self._check_left_out(rest)
        between = self.wiring.where(between_strategies)[strategies].columns(strategies)
        halves = floats(weights)[self.loop.player_of_action] / 2
        half = sparse.diags_array(halves) @ between.rounded()
        remaining = rest[strategies].columns(strategies)
        underflow = TINY * (between.pattern() + between.pattern().T + remaining.pattern())
        radius = 4 * EPS * (abs(half) + abs(half.T) + abs(remaining.rounded())) + underflow
        return sparse.csr_array(half + half.T + remaining.rounded()), sparse.csr_array(radius), rest

    def _between_strategies(self) -> np.ndarray:
        """Mark the entries of the wiring that multiply one strategy by another."""
        rows, columns, _ = self.wiring.entries
        return np.asarray(self.is_strategy[rows] & self.is_strategy[columns])

    def margin(self, weights: Exact, cocoercivity: Array, metric: Exact | None = None) -> Margin:
        """Return the largest m with form ≤ −m Σ metric_p·|Δx_p|², by default Σ w_p|Δx_p|²."""
        loop = self.loop
        if not (weights > 0).all():
            raise RuleNotApplicable("the weights are not all positive")
        if metric is None:
            metric = weights[: len(loop.layout)]
        only_strategies = len(self.others) == 0
        large = only_strategies and len(loop.strategies) > DENSE_CHANNELS
        # Exact products between all strategies of a large game would be slow, and gain nothing.
        in_floats = self._between_strategies() & large
        form = self._form(weights, cocoercivity, self.wiring.where(~in_floats))
        self._check_left_out(form)
        if only_strategies:
            if not loop.has_choice.any():
                return Margin(np.inf, np.inf, np.zeros(self.outputs))
            on_strategies = form[loop.strategies].columns(loop.strategies)
            if not in_floats.any() and self._is_isotropic(on_strategies):
                return self._isotropic_margin(on_strategies, metric, cocoercivity)
            if large:
                products = self.wiring.where(in_floats)
                return self._sparse_margin(on_strategies, products, weights, metric)
        return self._dense_margin(form, metric)

    def _dense_margin(self, form: ExactMatrix, metric: Exact) -> Margin:
        """Return the margin of a form over all outputs, the least over the games' vertices."""
        loop = self.loop
        reduced, forms = self._reduced(form)
        gram = loop.metric(metric)

        def exact() -> tuple[Exact, Exact]:
            padded = ExactMatrix(gram.entries, *reduced.shape)
            return rationals(reduced.dense())[None], rationals(padded.dense())

        scaled = loop.scaling.T @ gram.ball() @ loop.scaling
        margin = margin_of(forms, scaled, None if self.tensor_games else exact)
        if margin is None:
            self.check_balance()
            raise RuleNotApplicable(self._unbalanced(self.free))
        basis, vertices = self.coordinates
        return margin._replace(direction=basis.rounded() @ (vertices.mid[0] @ margin.direction))

    def _check_left_out(self, form: ExactMatrix) -> None:
        """Raise unless the signals without a coordinate appear only in squares that are ≤ 0."""
        covered = self.is_strategy.copy()
        covered[self.others] = True
        rows, columns, values = form.entries.where(~covered[form.entries.rows])
        if (rows != columns).any() or (values > 0).any():
            raise RuleNotApplicable("the weights do not cancel the cross terms")

    def _is_isotropic(self, form: ExactMatrix) -> bool:
        """Whether a form over the strategies is a sum of multiples of the players' |Δx_p|²."""
        diagonal, starts = form.diagonal_entries(), offsets(self.loop.layout)[:-1]
        is_diagonal = (form.entries.rows == form.entries.columns).all()
        return bool(
            is_diagonal and (diagonal == diagonal[starts][self.loop.player_of_action]).all()
        )

    def _isotropic_margin(self, form: ExactMatrix, metric: Exact, cocoercivity: Array) -> Margin:
        """Return the exact margin of a form Σ c_p|Δx_p|², which is the least −c_p/mass_p."""
        starts, players = offsets(self.loop.layout)[:-1], np.flatnonzero(self.loop.has_choice)
        margins = rationals(over(-form.diagonal_entries()[starts[players]], metric[players]))
        least, worst = round_down(margins.min()), players[margins.argmin()]
        rounding = 1e-11 * max(abs(least), cocoercivity[worst])
        return Margin(least, least, self._move(worst, metric), rounding)

    def _sparse_margin(
        self, form: ExactMatrix, products: ExactMatrix, weights: Exact, metric: Exact
    ) -> Margin:
        """Return the margin of ``form`` + Σ w·Δx·(``products`` Δx), for many strategies.

        It works in floats, and takes a bound on their rounding off the result.
        """
        loop, strategies = self.loop, self.loop.strategies
        between = products.rounded()[strategies][:, strategies]
        half = between * floats(weights)[loop.player_of_action, None] / 2
        scale = sparse.diags_array(1 / np.sqrt(floats(metric))[loop.player_of_action])
        terms = [scale @ term @ scale for term in (form.rounded(), half, half.T)]
        size = float(np.sum([abs(term).sum(axis=1) for term in terms], axis=0).max())
        worst = monotonicity.of_matrix(sparse.csr_array(sum(terms)), loop.layout)
        underflow = TINY / min(floats(metric).min(), 1.0)  # it came before the scaling
        floor = float(np.nextafter(-worst.bound - 16 * EPS * size - underflow, -np.inf))
        move = self._move(int(loop.has_choice.argmax()), metric)
        return Margin(-worst.value, floor, move, 1e-8 * size)

    def _move(self, player: int, metric: Exact) -> Array:
        """Return a move of length 1 in the metric, between a player's first two actions."""
        direction, first = np.zeros(self.outputs), sum(self.loop.layout[:player])
        size = np.sqrt(0.5 / floats(metric)[player])
        direction[self.loop.strategies[first : first + 2]] = size, -size
        return direction

    def check_balance(self) -> None:
        """Raise if some free signal has no negative square in the form, whatever the weights."""
        damped = self.output_index > 0
        is_square = self.cross.rows == self.cross.columns
        damped[self.cross.rows[is_square]] = True
        if not damped[self.free].all():
            raise RuleNotApplicable(self._unbalanced(self.free[~damped[self.free]]))

    def _unbalanced(self, culprits: np.ndarray) -> str:
        names = list(self.loop.network.nodes)
        numbers = np.unique(self.loop.network.owners("outputs")[culprits])
        return (
            f"nothing in the sum balances the output of {blocks_named([names[k] for k in numbers])}"
            " (a series of passive blocks need not be passive)"
        )


class SumCheck(Check):
    """V = Σ weight × storage. A proof holds the weights, and the filters' own storages."""

    exact_games = prefers_output_index = False

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        options = {"exact_games": self.exact_games, "prefer_rho": self.prefers_output_index}
        make = partial(WeightedSum, loop, integrators, **options)
        self.sum = loop.cached(("weighted sum", *options.values()), make)

    def shapes(self) -> ProofShapes:
        groups = {name: (length(span),) for name, span in self.sum.groups.items()}
        storages = dict.fromkeys(node.name for node, _ in self.dynamic_supplies())
        return {"weights": self.loop.player_shapes | groups, "matrices": storages}

    def group_weights(self, proof: Proof) -> Exact:
        """Return exact weights: the base weights, with each family scaled as in the proof.

        A proof stores floats, with which the cross terms would cancel only nearly.
        """
        total = self.sum
        stored = [self.loop.joined(proof.weights), *(proof.weights[name] for name in total.groups)]
        weights, base = np.concatenate(stored), floats(total.base_weights)
        if not ((weights > 1e-300) & (weights < 1e300)).all():
            raise RuleNotApplicable("the weights are not one positive number a group")
        first_of_family = np.unique(total.families, return_index=True)[1]
        factors = (weights / base)[first_of_family][total.families]
        if not np.allclose(weights, base * factors, rtol=1e-12, atol=0):
            raise RuleNotApplicable("the weights do not cancel the cross terms")
        return times(total.base_weights, factors)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        return self.sum.margin(self.group_weights(proof), cocoercivity)

    def dynamic_supplies(self) -> Iterator[tuple[Node, Supply]]:
        """Yield each block in the sum that has states, and so a storage, with its supply rate."""
        for name, supply in self.sum.supplies.items():
            node = self.loop.network.nodes[name]
            if node.equations.states:
                yield node, supply

    def storages_hold(self, proof: Proof) -> bool:
        return all(
            supply.certificate.is_valid_storage(
                proof.matrices.get(node.name),
                supply.input_index,
                supply.output_index,
                supply.uses_output_index,
            )
            for node, supply in self.dynamic_supplies()
        )


class PlainSumCheck(SumCheck, SectorCheck):
    """The sum with games entering by μ."""

    takes = Kind.CHOICE_MAPS | Kind.CLASSES

    def tolerated_game(self, proof: Proof, port: str) -> Margin:
        """For an open diagram, return the μ below which the sum is negative."""
        loop, total = self.loop, self.sum
        if proof.constants or port not in total.groups:
            raise RuleNotApplicable(f"the input '{port}' does not reach a choice map")
        game = loop.network.nodes[port]
        seats = loop.seats(total.wires[game.inputs], game.layout)
        if seats is None or sorted(seats.tolist()) != list(range(len(loop.layout))):
            raise RuleNotApplicable("its output is not each choice map's strategies, once")
        weights = self.group_weights(proof)
        metric = weights[total.groups[port]][:1].repeat(len(loop.layout))
        margin = total.margin(weights, loop.cocoercivity, metric)
        if margin.floor == -np.inf:
            raise RuleNotApplicable("rounding leaves its margin in doubt")
        return margin


class PlayerWeightsCheck(SumCheck, SectorCheck):
    """The sum with finite games entering by their matrices."""

    exact_games = True
