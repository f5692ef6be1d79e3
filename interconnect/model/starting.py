"""Starting from strategies: the state at which choice maps play them, and filters are at rest.

The named maps' outputs are held at the strategies, which opens the loop. The holders, which are the
blocks whose states are those maps' scores, then take whatever values give the strategies. Every
other block that has a rest for its input, called a filter here, takes that rest. Both are one
system of equations, since a filter may lie behind the scores.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core import Array, Entries, Realisation, SimulationError, Sparse, quoted
from nashloop.blocks.core.action_sets import ActionSets
from nashloop.blocks.core.layout import player_slices, simplex_fault
from nashloop.blocks.core.matrices import dense, multiplied_out

from .network import Network, Node, length
from .stages import Stage, StageEvaluator

Solver: TypeAlias = Callable[[Array], Array]

_MISS = 1e-9
"""By how much a probability may differ from the one asked for."""
_NEWTON_STEPS = 60
_HALVINGS = 30
_INVERSION_STEPS = 500
_LARGEST_DENSE = 200  # states in a cycle whose rank is found from a dense matrix


class StrategyStart:
    """The equations for one set of named blocks, to be solved for any strategies.

    The unknowns y give the state ``base + spread @ y``. The equations are ``rows @ work``: first
    the scores, less those wanted, and then the filters' derivatives.
    """

    def __init__(
        self,
        network: Network,
        evaluator: StageEvaluator,
        dynamics: Sparse,
        names: Collection[str],
        base: Array,
    ) -> None:
        nodes = network.nodes
        self.network = network
        self.evaluator = evaluator
        self.named = {
            stage.name: k
            for k, stage in enumerate(evaluator.stages)
            if stage.name in names and nodes[stage.name].starting_choice
        }
        """The stage's number of each choice map that was given strategies."""
        choices = [choice for name in self.named if (choice := nodes[name].starting_choice)]
        self.sets = ActionSets(tuple(player for c in choices for player in c.sets.players))
        holders, kept = _roles(network, names)
        self.fixed_holders = [name for name in holders if name in names]
        """The holders that were given a state too, and so cannot move."""
        free_holders = [nodes[name] for name in holders if name not in names]
        holder_columns = _rest_states(free_holders, network.size)
        score_rows = sparse.vstack(
            [sparse.csr_array(evaluator.readers[k]) for k in self.named.values()]
        )
        is_filter = np.array([name not in kept and name not in holders for name in nodes])
        self.filters = np.flatnonzero(is_filter[network.owners("states")])
        """The filters' states."""
        filter_columns = sparse.eye_array(network.size, format="csr")[:, self.filters]
        self.spread = sparse.hstack([holder_columns, filter_columns], format="csr")
        self.rows = sparse.vstack([score_rows, dynamics[self.filters]], format="csr")
        self.slopes = self._probed_slopes(base)
        score_count = score_rows.shape[0]
        self._drop_idle_unknowns(score_count, holder_columns.shape[1])
        sizes = abs(self.slopes).sum(axis=1)
        self.units = np.where(sizes > 0, sizes, 1.0)
        """What each equation is divided by. The scores share one, so that they can be centred."""
        self.units[:score_count] = self.units[:score_count].max()

    def _probed_slopes(self, base: Array) -> Sparse:
        """Return the equations' derivative at a random state, which tells what reads what.

        At 0 a slope may vanish by symmetry.
        """
        evaluator = self.evaluator
        probe = 0.1 * np.random.default_rng(0).random(self.network.size)
        held = {k: _at_equal_scores(evaluator.stages[k]) for k in self.named.values()}
        try:
            with np.errstate(all="ignore"):
                return self._slopes(evaluator, evaluator.work(0.0, probe, held=held))
        except (ValueError, ArithmeticError):  # a user's block may be undefined near 0
            probe = np.where(base != 0, base, probe)
            return self._slopes(evaluator, evaluator.work(0.0, probe, held=held))

    def _drop_idle_unknowns(self, score_count: int, holder_count: int) -> None:
        """Leave out the filters that have no rest, and the holders' unknowns that no score reads.

        The scores are the first ``score_count`` equations, and the holders have the first
        ``holder_count`` unknowns.
        """
        resting = _is_regular(self.slopes[score_count:, holder_count:])
        rows = np.flatnonzero(np.append(np.ones(score_count, dtype=bool), resting))
        read = _read_by_scores(self.slopes[rows], score_count, holder_count, resting)
        columns = np.flatnonzero(np.append(read, resting))
        self.rows = self.rows[rows]
        self.spread = self.spread[:, columns]
        self.slopes = self.slopes[rows][:, columns]
        self.filters = self.filters[resting]

    def __call__(
        self, stages: Sequence[Stage], base: Array, strategies: Mapping[str, Array]
    ) -> Array:
        """Return the state. The ``stages`` may have other temperatures than at first."""
        evaluator = copy.copy(self.evaluator)
        evaluator.stages = stages
        held = {}
        scores = []
        for name, k in self.named.items():
            annealed = self.network.nodes[name].annealed
            choice = annealed.start if annealed else stages[k].map
            assert isinstance(choice, ChoiceFunction)
            held[k] = _checked_strategies(name, choice, strategies[name])
            scores.append(_scores_for(name, choice, held[k]))
        wanted = self._centred(np.concatenate([*scores, np.zeros(len(self.filters))]))
        with np.errstate(all="ignore"):
            work, misfit = self._solved(evaluator, base, held, wanted)
        self._require_solved(evaluator, held, work, misfit)
        return work[: len(base)].copy()

    def _require_solved(
        self, evaluator: StageEvaluator, held: dict[int, Array], work: Array, misfit: Array
    ) -> None:
        """Raise unless the choice maps play the ``held`` strategies, and the filters rest."""
        score_count = len(misfit) - len(self.filters)
        missed, rates = np.split(np.abs(self._centred(misfit)), [score_count])
        rounding = 1e-8 * np.abs(work).max()
        for name, k in self.named.items():
            played = evaluator.stages[k].evaluate(0.0, evaluator.readers[k] @ work)
            widths = self.network.nodes[name].action_sets.widths
            if np.abs((played - held[k]) / widths).max() <= _MISS:
                continue
            if self.fixed_holders:
                cause = f"the state given for {quoted(self.fixed_holders)} makes it play otherwise"
            elif rates.max(initial=0.0) > max(missed.max(), rounding):
                break  # a stalled search leaves both kinds of equation unmet; blame the worse
            else:
                cause = "no start of the blocks before it was found that gives these strategies"
            raise SimulationError(f"initial[{name!r}]: {cause}; give only the states")
        if not rates.max(initial=0.0) <= rounding:
            owner = self.network.owners("states")[self.filters[rates.argmax()]]
            name = list(self.network.nodes)[owner]
            raise SimulationError(
                f"initial: no rest of block '{name}' was found for these strategies; "
                f"give its state too, as initial[{name!r}]"
            )

    def _solved(
        self, evaluator: StageEvaluator, base: Array, held: dict[int, Array], wanted: Array
    ) -> tuple[Array, Array]:
        """Return the work vector that Newton's method ends at, and the equations' misfit there."""

        def at(state: Array) -> tuple[Array, Array]:
            work = evaluator.work(0.0, state, held=held)
            return work, (self.rows @ work - wanted) / self.units

        work, misfit = at(base)
        solver = self._solver
        for attempt in range(_NEWTON_STEPS):
            size = np.abs(self._centred(misfit)).max()
            if not self.spread.shape[1] or (attempt and size <= 1e-14 * np.abs(work).max()):
                break
            if attempt:  # one step is enough, unless a block is nonlinear
                solver = self._solver_of(self._slopes(evaluator, work))
            step = self.spread @ solver(misfit)
            for halving in range(_HALVINGS):
                trial = at(work[: len(base)] - step / 2**halving)
                if self._norm(trial[1]) <= (1 - 1e-4 / 2**halving) * self._norm(misfit):
                    work, misfit = trial
                    break
            else:  # no gain; but the first step used the probe's slopes, so it gets another try
                if attempt:
                    break
        return work, misfit

    def _slopes(self, evaluator: StageEvaluator, work: Array) -> Sparse:
        """Return the equations' derivative in the unknowns."""
        slopes = {}
        moved = np.zeros(len(work))  # above 0 wherever some unknown has an effect
        moved[: self.network.size] = np.diff(self.spread.indptr)
        for k, stage in enumerate(evaluator.stages):
            if k not in self.named.values() and (abs(evaluator.readers[k]) @ moved).any():
                slopes[k] = stage.slope(0.0, evaluator.readers[k] @ work)
                moved[evaluator.spans[k]] = 1.0
        tangents = sparse.csr_array(multiplied_out(evaluator.chain(slopes)))
        return sparse.csr_array(self.rows @ tangents @ self.spread)

    @cached_property
    def _solver(self) -> Solver:
        return self._solver_of(self.slopes)

    def _solver_of(self, slopes: Sparse) -> Solver:
        """Solve exactly; failing that by least squares, with each player's scores free to shift."""
        from scipy.sparse.linalg import LinearOperator, lsmr, splu

        matrix = sparse.diags_array(1 / self.units) @ slopes
        centred = self._centred
        if matrix.shape[0] == matrix.shape[1] and _is_regular(sparse.csr_array(matrix)).all():
            return splu(sparse.csc_array(matrix)).solve  # type: ignore[no-any-return]
        free = LinearOperator(
            matrix.shape, lambda y: centred(matrix @ y), lambda r: matrix.T @ centred(r)
        )
        options = {"atol": 1e-16, "btol": 1e-16, "conlim": 0, "maxiter": 1000}
        return lambda misfit: lsmr(free, centred(misfit), **options)[0]

    def _centred(self, values: Array) -> Array:
        """Take out of the equations' values each shift of the scores that moves no strategy."""
        count = len(values) - len(self.filters)
        return np.append(self.sets.tangent(values[:count]), values[count:])

    def _norm(self, misfit: Array) -> float:
        return float(np.linalg.norm(self._centred(misfit)))

    def __getstate__(self) -> dict[str, Any]:
        # SciPy's factors cannot be pickled.
        return {key: value for key, value in vars(self).items() if key != "_solver"}


def wrong_size(network: Network, name: str, shape: tuple[int, ...]) -> str:
    """Say what a block's state is, and how to get what a state of the wrong shape meant."""
    node = network.nodes[name]
    fault = f"initial[{name!r}] has shape {shape}, but the block has {node.equations.states} states"
    return fault + _advice_on_order(node, shape) + _advice_on_strategies(network, node)


def _advice_on_order(node: Node, shape: tuple[int, ...]) -> str:
    """Say how the states of a filter that repeats one channel are ordered."""
    channel = node.equations.channel
    count = length(node.outputs)
    if not channel:
        return ""
    if channel.states <= 1:
        if shape != (1,):
            return ""
        return ", one for each channel. For the same in all, give a number in place of the list"
    text = f": {channel.states} for each of its {count} channels, one channel after another"
    if shape == (channel.states,):
        text += f". For the same in every channel, give np.tile(state, {count})"
    elif shape == (count, channel.states):
        text += ". Flatten the array with ravel()"
    elif shape == (channel.states, count):
        text += ". Flatten the array with T.ravel()"
    return text


def _advice_on_strategies(network: Network, node: Node) -> str:
    """Suggest a start from strategies, if there can be one and the block's state is not scores."""
    choices = [name for name, other in network.nodes.items() if other.starting_choice]
    holders_of_each = [_holders(network, name) for name in choices]
    if not choices or not all(holders_of_each):
        return ""
    if not any(node.name in holders for holders in holders_of_each):
        text = ". A filter's state is not its output; to start it at rest, leave it out and"
    elif node.equations.states != length(node.outputs):
        text = ". These are not the scores; to start from strategies, leave them out and"
    else:
        return ""
    example = ", ".join(f"{name!r}: ..." for name in choices[:3])
    return f"{text} give the strategies, as in initial={{{example}}}"


def _roles(network: Network, names: Collection[str]) -> tuple[list[str], set[str]]:
    """Return the holders of the named maps' scores, and the blocks that keep their start.

    Those are the named blocks, the populations, and the states behind the other choice maps.
    """
    nodes = network.nodes
    all_holders: dict[str, None] = {}  # a set that keeps its order
    kept = {*names, *(name for name, node in nodes.items() if node.population)}
    for name, node in nodes.items():
        if not node.starting_choice:
            continue
        holders = _holders(network, name)
        if name not in names:
            kept.update(holders or _upstream(network, name, _lags))
        elif holders:
            all_holders |= dict.fromkeys(holders)
        else:
            message = (
                f"initial[{name!r}]: no block holds the scores of this choice map, which replies "
                f"directly to {quoted(network.graph.sources(name))}"
            )
            if lags := _upstream(network, name, _lags):
                message += f"; give the state of {quoted(lags)} instead"
            raise SimulationError(message)
    return list(all_holders), kept


def _holders(network: Network, name: str) -> list[str]:
    """Return the blocks whose states are a choice map's scores.

    They are the nearest ones whose output lags their input. If some of these are fed by a game,
    the others are filters, such as a lag of the strategies that is taken off the scores.
    """
    nodes = network.nodes

    def ends(node: Node) -> bool:
        return bool(node.is_game or node.starting_choice or node.population)

    reached = _upstream(network, name, lambda node: ends(node) or _lags(node))
    lags = [block for block in reached if not ends(nodes[block])]
    if len(lags) < 2:
        return lags

    def is_fed_by_game(lag: str) -> bool:
        feeds = _upstream(network, lag, lambda node: ends(node) or node.name in lags)
        return any(nodes[feed].is_game for feed in feeds)

    return [lag for lag in lags if is_fed_by_game(lag)] or lags


def _lags(node: Node) -> bool:
    """Whether a block's output follows from a state of its own, whatever its input is now."""
    return bool(node.equations.states) and not node.equations.delay and not node.passes_at_once


def _upstream(network: Network, name: str, stops: Callable[[Node], bool]) -> list[str]:
    """Return the first block that ``stops`` accepts on each way back from this one."""
    seen = {name}
    waiting = [name]
    ends = []
    while waiting:
        for source in network.graph.sources(waiting.pop()):
            if source in seen:
                continue
            seen.add(source)
            if stops(network.nodes[source]):
                ends.append(source)
            else:
                waiting.append(source)
    return ends


def _rest_states(holders: list[Node], size: int) -> Sparse:
    """Return columns that span the states at which these blocks rest for some constant input.

    A block with no more states than outputs, or whose output vanishes at rest, may take any state.
    """
    parts = []
    width = 0
    for node in holders:
        equations = node.equations.channel or node.equations
        order = equations.states
        copies = node.equations.states // order
        basis = None
        if equations.linear and node.equations.states > length(node.outputs):
            inputs, outputs = length(node.inputs) // copies, length(node.outputs) // copies
            basis = _basis_of_rests(equations, inputs, outputs)
        entries = Entries.diagonal(np.ones(order)) if basis is None else Entries.of(basis)
        columns = order if basis is None else basis.shape[1]
        parts.append(entries.repeated(copies, order, columns).shifted(node.states.start, width))
        width += copies * columns
    return Entries.join(parts).matrix(size, width)


def _basis_of_rests(equations: Realisation, inputs: int, outputs: int) -> Array | None:
    """Return columns that span the ξ with Aξ + Bu = 0 for some u; None if an output is 0 on all."""
    from scipy.linalg import null_space

    order = equations.states
    A_and_B = Entries.join([equations.A, equations.B.shifted(0, order)])
    pairs = null_space(A_and_B.matrix(order, order + inputs).toarray())
    rests = np.where(np.abs(pairs[:order]) > 1e-14 * np.abs(pairs).max(), pairs[:order], 0)
    C = equations.C.matrix(outputs, order)
    is_seen = np.abs(C @ rests) > 1e-9 * (abs(C) @ np.abs(rests))
    return rests if is_seen.any(axis=1).all() else None


def _read_by_scores(
    slopes: Sparse, score_count: int, holder_count: int, resting: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return which of the holders' unknowns the scores read, directly or through filters.

    The rows of ``slopes`` are the scores and then the ``resting`` filters. Its columns are the
    holders' unknowns and then all the filters.
    """
    pattern = abs(slopes)
    rows = np.arange(slopes.shape[0]) < score_count
    while True:
        read = rows @ pattern > 0
        reached = np.append(rows[:score_count], read[holder_count:][resting] | rows[score_count:])
        if (reached == rows).all():
            return np.asarray(read[:holder_count])
        rows = reached


def _is_regular(slopes: Sparse) -> NDArray[np.bool_]:
    """Return which states lie in a cycle whose own matrix is regular, unlike an integrator's."""
    from scipy.sparse.linalg import splu

    slopes.eliminate_zeros()
    _, labels = connected_components(slopes, connection="strong")
    order = np.argsort(labels, kind="stable")
    regular = np.zeros(len(labels), dtype=bool)
    sizes = np.bincount(labels)[labels][order]
    for size in np.unique(sizes).tolist():
        members = order[sizes == size].reshape(-1, size)  # a row for each cycle of this size
        if size > _LARGEST_DENSE:
            for cycle in members:
                with suppress(RuntimeError):
                    pivots = np.abs(splu(sparse.csc_array(slopes[cycle][:, cycle])).U.diagonal())
                    regular[cycle] = pivots.min() > 1e-12 * pivots.max()
            continue
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = dense(slopes[rows, columns]).reshape(-1, size, size)
        for axis in (2, 1):  # a transfer function's coefficients may span many orders
            largest = np.abs(blocks).max(axis=axis, keepdims=True)
            blocks = blocks / np.where(largest > 0, largest, 1.0)
        regular[members] = (np.linalg.matrix_rank(blocks) == size)[:, None]
    return regular


def _at_equal_scores(stage: Stage) -> Array:
    return stage.map(0.0, np.zeros(length(stage.inputs)))


def _checked_strategies(name: str, choice: ChoiceFunction, value: Array) -> Array:
    """Check the strategies given for a choice map, and make their sums 1 to the last digits."""
    size = len(choice.owners)
    what = f"initial[{name!r}]"
    if not choice.sets.are_shares:
        return _checked_amounts(what, choice, value)
    if value.shape not in ((), (size,)):
        raise SimulationError(
            f"{what} has shape {value.shape}; give {size} probabilities in one list, "
            "player after player"
        )
    strategies = np.full(size, value)
    if fault := simplex_fault(strategies, choice.layout):
        raise SimulationError(
            f"{what}: a choice map starts from strategies, which are 0 or more and sum to 1 for "
            f"each player, but {fault}"
        )
    if choice.interior and strategies.min() <= 0:
        raise SimulationError(
            f"{what}: the {choice.label} never gives an action the probability 0; "
            "give a small one, such as 1e-9"
        )
    strategies = np.maximum(strategies, 0.0)
    return np.asarray(strategies / choice.totals(strategies)[choice.owners])


def _checked_amounts(what: str, choice: ChoiceFunction, value: Array) -> Array:
    """Return strategies that lie in boxes, or in simplices of any mass, to the last digits."""
    sets, size = choice.sets, len(choice.owners)
    if value.shape not in ((), (size,)):
        raise SimulationError(
            f"{what} has shape {value.shape}; give {size} amounts in one list, player after player"
        )
    amounts = np.full(size, value)
    if fault := sets.fault(amounts):
        raise SimulationError(f"{what}: a choice map starts in its action sets, but {fault}")
    if choice.interior and sets.relative_depth(amounts).min() <= 0:
        raise SimulationError(
            f"{what}: the {choice.label} never reaches a bound of its set; start a little inside"
        )
    if not choice.interior:
        return sets.project(amounts)
    totals = choice.totals(amounts)[choice.owners]  # scaling keeps a tiny amount's digits
    factors = np.divide(sets.widths, totals, out=np.ones(size), where=sets.on_simplex)
    return np.asarray(amounts * factors)


def _scores_for(name: str, choice: ChoiceFunction, strategies: Array) -> Array:
    """Return scores that give the strategies; an unplayed action is on the verge of play."""
    least = np.where(choice.sets.on_simplex, np.finfo(float).tiny, -np.inf)
    scaled = choice.scaled_scores(np.maximum(strategies, least))
    if not choice.invertible:
        for size, span in zip(choice.layout, player_slices(choice.layout), strict=True):
            scaled[span] = _inverted(choice.for_players((size,), np.ones(1)), strategies[span])
    scores = choice.temperatures[choice.owners] * scaled
    if not choice.invertible and not np.abs(choice(0.0, scores) - strategies).max() <= _MISS:
        raise SimulationError(
            f"initial[{name!r}]: no scores were found at which {choice.label} gives these "
            "strategies; give the scores instead"
        )
    return np.asarray(scores)


def _inverted(choice: ChoiceFunction, strategy: Array) -> Array:
    """Solve σ(z) = x by Newton's method, damped because σ is monotone but may be flat."""
    scores = np.zeros(len(strategy))
    damping = 1.0
    gap = strategy - choice(0.0, scores)
    for _ in range(_INVERSION_STEPS):
        if (np.abs(gap) <= 1e-13 * strategy).all() or not 1e-30 < damping < 1e12:
            break
        slope = dense(choice.jacobian(0.0, scores)) + damping * np.eye(len(gap))
        step = np.linalg.lstsq(slope, gap)[0]
        onward = scores + step - step.mean()
        onward_gap = strategy - choice(0.0, onward)
        if np.linalg.norm(onward_gap) <= (1 + 1e-9) * np.linalg.norm(gap):
            scores, gap = onward, onward_gap
            damping /= 3
        else:
            damping *= 4
    return scores
