"""Starting from strategies: the state at which choice maps play them, and filters are at rest.

The named maps' outputs are held at the strategies, which opens the loop. The blocks that hold their
scores then take whatever values give those strategies, and every other block that has a rest for
its input takes that. Both are one system of equations, since a filter may lie behind the scores.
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
from nashloop.blocks.core import Array, Entries, SimulationError, Sparse, quoted
from nashloop.blocks.core.action_sets import ActionSets
from nashloop.blocks.core.layout import player_slices, simplex_fault
from nashloop.blocks.core.matrices import dense, multiplied_out

from .network import Network, Node, length
from .stages import Stage, StageEvaluator

Solver: TypeAlias = Callable[[Array], Array]

_MISS = 1e-9
"""By how much a probability may differ from the one asked for."""
_NEWTON_STEPS, _HALVINGS, _INVERSION_STEPS = 60, 30, 500
_LARGEST_DENSE = 200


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
        self.network, self.evaluator, nodes = network, evaluator, network.nodes
        stages = enumerate(evaluator.stages)
        self.named = {
            s.name: k for k, s in stages if s.name in names and nodes[s.name].starting_choice
        }
        choices = [choice for name in self.named if (choice := nodes[name].starting_choice)]
        self.sets = ActionSets(tuple(player for c in choices for player in c.sets.players))
        holders, kept = _roles(network, names)
        self.given = [name for name in holders if name in names]
        scored = _rest_states([nodes[name] for name in holders if name not in names], network.size)
        scores = sparse.vstack(
            [sparse.csr_array(evaluator.readers[k]) for k in self.named.values()]
        )
        is_filter = np.array([name not in kept and name not in holders for name in nodes])
        filters = np.flatnonzero(is_filter[network.owners("states")])
        every = sparse.eye_array(network.size, format="csr")
        # Slopes tell what reads what. They are taken off 0, where one may vanish by symmetry.
        self.spread = sparse.hstack([scored, every[:, filters]], format="csr")
        self.rows = sparse.vstack([scores, dynamics[filters]], format="csr")
        probe = 0.1 * np.random.default_rng(0).random(network.size)
        even = {k: _even(evaluator.stages[k]) for k in self.named.values()}
        try:
            with np.errstate(all="ignore"):
                slopes = self._slopes(evaluator, evaluator.work(0.0, probe, held=even))
        except (ValueError, ArithmeticError):  # a user's block may be undefined near 0
            probe = np.where(base != 0, base, probe)
            slopes = self._slopes(evaluator, evaluator.work(0.0, probe, held=even))
        count, first = scores.shape[0], scored.shape[1]
        resting = _is_regular(slopes[count:, first:])
        rows = np.flatnonzero(np.append(np.ones(count, dtype=bool), resting))
        columns = np.flatnonzero(np.append(_read(slopes[rows], count, first, resting), resting))
        self.rows, self.spread = self.rows[rows], self.spread[:, columns]
        self.slopes, self.filters = slopes[rows][:, columns], filters[resting]
        sizes = abs(self.slopes).sum(axis=1)
        self.units = np.where(sizes > 0, sizes, 1.0)
        self.units[:count] = self.units[:count].max()

    def __call__(self, stages: Sequence[Stage], base: Array, given: Mapping[str, Array]) -> Array:
        """Return the state. The ``stages`` may have other temperatures than at first."""
        evaluator = copy.copy(self.evaluator)
        evaluator.stages, held, scores = stages, {}, []
        for name, k in self.named.items():
            annealed = self.network.nodes[name].annealed
            choice = annealed.start if annealed else stages[k].map
            assert isinstance(choice, ChoiceFunction)
            held[k] = _checked(name, choice, given[name])
            scores.append(_scores_for(name, choice, held[k]))
        wanted = self._centred(np.concatenate([*scores, np.zeros(len(self.filters))]))
        with np.errstate(all="ignore"):
            work, misfit = self._solved(evaluator, base, held, wanted)
        missed, rates = np.split(np.abs(self._centred(misfit)), [len(wanted) - len(self.filters)])
        rounding = 1e-8 * np.abs(work).max()
        # Where the search stalls, both kinds of equation are left unmet; the worse is the cause.
        widths = {k: self.network.nodes[n].action_sets.widths for n, k in self.named.items()}
        for name, k in self.named.items():
            played = stages[k].evaluate(0.0, evaluator.readers[k] @ work)
            if not np.abs((played - held[k]) / widths[k]).max() <= _MISS:
                cause = "no start of the blocks before it was found that gives these strategies"
                if self.given:
                    cause = f"the state given for {quoted(self.given)} makes it play otherwise"
                elif rates.max(initial=0.0) > max(missed.max(), rounding):
                    break
                raise SimulationError(f"initial[{name!r}]: {cause}; give only the states")
        if not rates.max(initial=0.0) <= rounding:
            owner = self.network.owners("states")[self.filters[rates.argmax()]]
            name = list(self.network.nodes)[owner]
            raise SimulationError(
                f"initial: no rest of block '{name}' was found for these strategies; "
                f"give its state too, as initial[{name!r}]"
            )
        return work[: len(base)].copy()

    def _solved(
        self, evaluator: StageEvaluator, base: Array, held: dict[int, Array], wanted: Array
    ) -> tuple[Array, Array]:
        """Return the work vector that Newton's method ends at, and the equations' misfit there."""

        def at(state: Array) -> tuple[Array, Array]:
            work = evaluator.work(0.0, state, held=held)
            return work, (self.rows @ work - wanted) / self.units

        (work, misfit), solver = at(base), self._solver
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
            else:
                if attempt:
                    break
        return work, misfit

    def _slopes(self, evaluator: StageEvaluator, work: Array) -> Sparse:
        """Return the equations' derivative in the unknowns."""
        moved, slopes = np.zeros(len(work)), {}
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

        matrix, centred = sparse.diags_array(1 / self.units) @ slopes, self._centred
        if matrix.shape[0] == matrix.shape[1] and _is_regular(sparse.csr_array(matrix)).all():
            return splu(sparse.csc_array(matrix)).solve  # type: ignore[no-any-return]
        free = LinearOperator(
            matrix.shape, lambda y: centred(matrix @ y), lambda r: matrix.T @ centred(r)
        )
        options = {"atol": 1e-16, "btol": 1e-16, "conlim": 0, "maxiter": 1000}
        return lambda misfit: lsmr(free, centred(misfit), **options)[0]

    def _centred(self, values: Array) -> Array:
        count = len(values) - len(self.filters)
        return np.append(self.sets.tangent(values[:count]), values[count:])

    def _norm(self, misfit: Array) -> float:
        return float(np.linalg.norm(self._centred(misfit)))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_solver"}


def wrong_size(network: Network, name: str, shape: tuple[int, ...]) -> str:
    """Say what a block's state is, and how to get what a state of the wrong shape meant."""
    node = network.nodes[name]
    size, count = node.equations.states, length(node.outputs)
    text = f"initial[{name!r}] has shape {shape}, but the block has {size} states"
    if (channel := node.equations.channel) and channel.states > 1:
        text += f": {channel.states} for each of its {count} channels, one channel after another"
        if shape == (channel.states,):
            text += f". For the same in every channel, give np.tile(state, {count})"
        elif shape == (count, channel.states):
            text += ". Flatten the array with ravel()"
        elif shape == (channel.states, count):
            text += ". Flatten the array with T.ravel()"
    elif channel and shape == (1,):
        text += ", one for each channel. For the same in all, give a number in place of the list"
    choices = [own for own, other in network.nodes.items() if other.starting_choice]
    holders = {own: _holders(network, own) for own in choices}
    if choices and all(holders.values()):
        strategies = ", ".join(f"{own!r}: ..." for own in choices[:3])
        if not any(name in own for own in holders.values()):
            text += ". A filter's state is not its output; to start it at rest, leave it out and"
        elif size != count:
            text += ". These are not the scores; to start from strategies, leave them out and"
        else:
            return text
        text += f" give the strategies, as in initial={{{strategies}}}"
    return text


def _roles(network: Network, names: Collection[str]) -> tuple[list[str], set[str]]:
    """Return the blocks that hold the named maps' scores, and those that stay as they are."""
    holders: dict[str, None] = {}
    kept = {*names, *(name for name, node in network.nodes.items() if node.population)}
    for name in (name for name, node in network.nodes.items() if node.starting_choice):
        found = _holders(network, name)
        if name in names and found:
            holders |= dict.fromkeys(found)
            continue
        states = found or _upstream(network, name, _lags)
        if name in names:
            blocks = quoted(own for own in states if network.nodes[own].equations.states)
            raise SimulationError(
                f"initial[{name!r}]: no block holds the scores of this choice map, which replies "
                f"directly to {quoted(network.graph.sources(name))}"
                + (f"; give the state of {blocks} instead" if blocks else "")
            )
        kept.update(states)
    return list(holders), kept


def _holders(network: Network, name: str) -> list[str]:
    """Return the blocks whose states are a choice map's scores.

    They are the nearest ones whose output lags their input. If some of these are fed by a game,
    the others are filters, such as a lag of the strategies that is taken off the scores.
    """
    nodes = network.nodes

    def ends(node: Node) -> bool:
        return bool(node.is_game or node.starting_choice or node.population)

    reached = _upstream(network, name, lambda node: ends(node) or _lags(node))
    found = [own for own in reached if not ends(nodes[own])]
    if len(found) < 2:
        return found
    feeds = {own: _upstream(network, own, lambda n: ends(n) or n.name in found) for own in found}
    return [own for own in found if any(nodes[feed].is_game for feed in feeds[own])] or found


def _lags(node: Node) -> bool:
    """Whether a block's output follows from a state of its own, whatever its input is now."""
    return bool(node.equations.states) and not node.equations.delay and not node.passes_at_once


def _upstream(network: Network, name: str, stops: Callable[[Node], bool]) -> list[str]:
    """Return the first blocks of a kind that are met on the way back from this one."""
    seen, waiting, found = {name}, [name], list[str]()
    while waiting:
        for source in network.graph.sources(waiting.pop()):
            if source not in seen:
                seen.add(source)
                (found if stops(network.nodes[source]) else waiting).append(source)
    return found


def _rest_states(holders: list[Node], size: int) -> Sparse:
    """Return columns that span the states at which these blocks rest for some constant input.

    A block with no more states than outputs, or whose output vanishes at rest, may take any state.
    """
    parts, width = [], 0
    for node in holders:
        own = node.equations.channel or node.equations
        copies, order = node.equations.states // own.states, own.states
        entries, columns = Entries.diagonal(np.ones(order)), order
        if own.linear and node.equations.states > length(node.outputs):
            from scipy.linalg import null_space

            both = Entries.join([own.A, own.B.shifted(0, order)])
            rests = null_space(both.matrix(order, order + length(node.inputs) // copies).toarray())
            rests = np.where(np.abs(rests[:order]) > 1e-14 * np.abs(rests).max(), rests[:order], 0)
            C = own.C.matrix(length(node.outputs) // copies, order)
            if (np.abs(C @ rests) > 1e-9 * (abs(C) @ np.abs(rests))).any(axis=1).all():
                entries, columns = Entries.of(rests), rests.shape[1]
        parts.append(entries.repeated(copies, order, columns).shifted(node.states.start, width))
        width += copies * columns
    return Entries.join(parts).matrix(size, width)


def _read(slopes: Sparse, count: int, first: int, resting: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which of the ``first`` unknowns the scores read, directly or through filters."""
    pattern, rows = abs(slopes), np.arange(slopes.shape[0]) < count
    while True:
        read = rows @ pattern > 0
        reached = np.append(rows[:count], read[first:][resting] | rows[count:])
        if (reached == rows).all():
            return np.asarray(read[:first])
        rows = reached


def _is_regular(slopes: Sparse) -> NDArray[np.bool_]:
    """Return which states lie in a cycle whose own matrix is regular, unlike an integrator's."""
    from scipy.sparse.linalg import splu

    slopes.eliminate_zeros()
    _, labels = connected_components(slopes, connection="strong")
    order, regular = np.argsort(labels, kind="stable"), np.zeros(len(labels), dtype=bool)
    sizes = np.bincount(labels)[labels][order]
    for size in np.unique(sizes).tolist():
        members = order[sizes == size].reshape(-1, size)
        if size > _LARGEST_DENSE:
            for own in members:
                with suppress(RuntimeError):
                    pivots = np.abs(splu(sparse.csc_array(slopes[own][:, own])).U.diagonal())
                    regular[own] = pivots.min() > 1e-12 * pivots.max()
            continue
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = dense(slopes[rows, columns]).reshape(-1, size, size)
        for axis in (2, 1):  # a transfer function's coefficients may span many orders
            largest = np.abs(blocks).max(axis=axis, keepdims=True)
            blocks = blocks / np.where(largest > 0, largest, 1.0)
        regular[members] = (np.linalg.matrix_rank(blocks) == size)[:, None]
    return regular


def _even(stage: Stage) -> Array:
    return stage.map(0.0, np.zeros(length(stage.inputs)))


def _checked(name: str, choice: ChoiceFunction, given: Array) -> Array:
    """Return strategies whose sums are 1 to the last digits."""
    size, what = len(choice.owners), f"initial[{name!r}]"
    if not choice.sets.are_shares:
        return _checked_amounts(what, choice, given)
    if given.shape not in ((), (size,)):
        raise SimulationError(
            f"{what} has shape {given.shape}; give {size} probabilities in one list, "
            "player after player"
        )
    if fault := simplex_fault(strategies := np.full(size, given), choice.layout):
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


def _checked_amounts(what: str, choice: ChoiceFunction, given: Array) -> Array:
    """Return strategies that lie in boxes, or in simplices of any mass, to the last digits."""
    sets, size = choice.sets, len(choice.owners)
    if given.shape not in ((), (size,)):
        raise SimulationError(
            f"{what} has shape {given.shape}; give {size} amounts in one list, player after player"
        )
    if fault := sets.fault(amounts := np.full(size, given)):
        raise SimulationError(f"{what}: a choice map starts in its action sets, but {fault}")
    if choice.interior and sets.room(amounts).min() <= 0:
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
        for size, own in zip(choice.layout, player_slices(choice.layout), strict=True):
            scaled[own] = _inverted(choice.for_players((size,), np.ones(1)), strategies[own])
    scores = choice.temperatures[choice.owners] * scaled
    if not choice.invertible and not np.abs(choice(0.0, scores) - strategies).max() <= _MISS:
        raise SimulationError(
            f"initial[{name!r}]: no scores were found at which {choice.label} gives these "
            "strategies; give the scores instead"
        )
    return np.asarray(scores)


def _inverted(choice: ChoiceFunction, strategy: Array) -> Array:
    """Solve σ(z) = x by Newton's method, damped because σ is monotone but may be flat."""
    scores, damping = np.zeros(len(strategy)), 1.0
    gap = strategy - choice(0.0, scores)
    for _ in range(_INVERSION_STEPS):
        if (np.abs(gap) <= 1e-13 * strategy).all() or not 1e-30 < damping < 1e12:
            break
        slope = dense(choice.jacobian(0.0, scores)) + damping * np.eye(len(gap))
        step = np.linalg.lstsq(slope, gap)[0]
        onward = scores + step - step.mean()
        left = strategy - choice(0.0, onward)
        if np.linalg.norm(left) <= (1 + 1e-9) * np.linalg.norm(gap):
            scores, gap, damping = onward, left, damping / 3
        else:
            damping *= 4
    return scores
