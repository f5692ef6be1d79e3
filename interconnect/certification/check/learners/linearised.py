"""Proofs that a learner is not passive: at a rest point, its linearisation is not positive real."""

from typing import Any, NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.exact_numbers import floats, over, rationals
from nashloop.blocks.core.layout import player_slices
from nashloop.blocks.core.precision import precision

from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable, TooLarge
from ..composition.interconnection import observable
from ..linear_system import LinearSystem, Port
from ..seen_part import stacked
from .dissipation import solution
from .open_loop import OpenLoop

MOST_CHANNELS = 300


class PassivityWitness(NamedTuple):
    """A small input from which the learner returns more than it was supplied.

    The input is the real part of ``direction``·exp((``growth`` + j·``frequency``)t), about the
    rest point with equal shares.
    """

    frequency: float
    growth: float
    direction: Any


class _Response(NamedTuple):
    """To first order, one player's shares are gain/(order·s + decay) times its centred input."""

    inputs: Indices
    outputs: Indices
    gain: Any
    order: int
    decay: int


class Linearised:
    """A learner about a rest point at which each player's actions have equal scores and shares."""

    def __init__(self, learner: OpenLoop) -> None:
        self.learner, loop = learner, learner.loop
        if loop.exact.width > MOST_CHANNELS:
            raise TooLarge(f"it has over {MOST_CHANNELS} states and channels")
        self.system = system = LinearSystem(loop.exact)
        self.port = system.ports[learner.port]
        others = [port for name, port in system.ports.items() if name != learner.port]
        self.delays = [port for port in others if port.node.equations.delay]
        with precision():
            self.players = [
                response
                for port in others
                if not port.node.equations.delay
                for response in _responses(port)
            ]
        self.rest_input = self._rest_input()

    def _rest_input(self) -> Array:
        """Solve in rationals for a constant input at which all that matters stands still."""
        system, size = self.system, len(self.system.outputs)
        shares = rationals(np.zeros(size))
        for player in self.players:
            shares[player.outputs] = over(np.ones(1), np.array([float(len(player.outputs))]))[0]
        chosen, identity = ExactMatrix.column(shares), ExactMatrix.diagonal(np.ones(size))
        pick = ExactMatrix.diagonal(np.ones(system.C.shape[0]))
        gaps = [pick[p.inputs] - pick[np.full(len(p.inputs), p.inputs[0])] for p in self.players]
        read = stacked([*gaps, *(pick[port.inputs] for port in self.delays)])
        late = stacked(
            [identity[p.outputs] - identity[p.outputs] for p in self.players]
            + [identity[port.outputs] for port in self.delays]
        )
        seen, pivots = observable(system.A, stacked([read, pick[self.port.inputs]]) @ system.C)
        states = stacked([seen @ system.A, read @ system.C]).columns(pivots)
        outputs = stacked([seen @ system.B, read @ system.D - late])
        constants = stacked([seen @ system.drive, read @ system.offset]) + outputs @ chosen
        free = np.concatenate([port.outputs for port in (self.port, *self.delays)])
        found = solution(stacked([outputs.columns(free).T, states.T]).T, -constants)
        if found is None:
            raise RuleNotApplicable("it has no rest point with equal shares")
        return floats(found.dense()[: len(self.port.outputs), 0])

    def point(self, frequency: float, growth: float) -> Any:
        """Return a ball around s; in rounds, around (z − 1)/dt for z = exp(s·dt)."""
        from flint import acb

        s, dt = acb(growth, frequency), self.learner.loop.dt
        return ((s * dt).exp() - 1) / dt if dt else s

    def gains(self, s: Any) -> Any:
        """Return balls around the K with w = Kv, whose rows for the learner's input are 0."""
        from flint import acb

        K = np.full((len(self.system.outputs), self.system.C.shape[0]), acb(0))
        for inputs, outputs, gain, order, decay in self.players:
            factor = acb(gain) / (order * s + decay)
            K[np.ix_(outputs, inputs)] = -factor / len(inputs)
            K[outputs, inputs] += factor
        for node, inputs, outputs in self.delays:
            K[outputs, inputs] = (-s * node.equations.delay).exp()
        return K

    def refutes(self, witness: PassivityWitness) -> bool:
        """Whether Re(d*·G(s)d) < 0, at an s that is no pole and has no negative real part."""
        from flint import acb, acb_mat

        direction = np.asarray(witness.direction)
        finite = np.isfinite([witness.frequency, witness.growth, *direction.ravel()]).all()
        if not finite or witness.growth < 0 or direction.shape != self.port.outputs.shape:
            return False
        system, count = self.system, len(self.system.states)
        with precision():
            s = self.point(witness.frequency, witness.growth)
            rates, read = (
                _balls(stacked([left.T, right.T]).T)
                for left, right in ((system.A, system.B), (system.C, system.D))
            )
            fed_back = acb_mat(self.gains(s).tolist()) * read
            equations = -acb_mat(rates.tolist() + fed_back.tolist())
            for k in range(equations.nrows()):
                equations[k, k] += s if k < count else 1
            drive = acb_mat(equations.nrows(), 1)
            for k, value in zip(self.port.outputs.tolist(), direction.tolist(), strict=True):
                drive[count + k, 0] = acb(value)
            try:
                signals = read * equations.solve(drive)
            except ZeroDivisionError:
                return False
            pairs = zip(self.port.inputs.tolist(), direction.tolist(), strict=True)
            power = sum((signals[k, 0] * acb(value).conjugate() for k, value in pairs), acb(0))
            return bool(power.real < 0)


def _balls(matrix: ExactMatrix) -> Any:
    from flint import acb, acb_mat

    return acb_mat(*matrix.shape, [acb(value) for value in rationals(matrix.dense()).flat])


def _responses(port: Port) -> list[_Response]:
    from flint import arb

    node, found = port.node, []
    for seat, span in enumerate(player_slices(node.layout)):
        actions = node.layout[seat]
        if node.population and (
            known := node.population.delta_passive[seat].at_equal_shares(actions)
        ):
            gain, order, decay = arb(known[0]), 1, known[1]
        elif node.choice and node.choice.encloses:
            alone = node.choice.for_players((actions,), node.choice.temperatures[[seat]])
            gain, order, decay = _slope_at_equal_scores(alone, node.name), 0, 1
        else:
            raise RuleNotApplicable(f"block '{node.name}' has no proved linearisation")
        found.append(_Response(port.inputs[span], port.outputs[span], gain, order, decay))
    return found


def _slope_at_equal_scores(choice: Any, name: str) -> Any:
    """A map that treats its actions alike has the Jacobian g(I − 11ᵀ/n) there. Return g."""
    from flint import arb

    (actions,) = choice.layout
    try:
        shares, jacobian = choice.enclose(np.full(actions, arb(0)))
    except ArithmeticError:
        shares = None
    if shares is None or not all((actions * share).contains(1) for share in shares):
        raise RuleNotApplicable(f"block '{name}' has no proved linearisation")
    return arb(0) if actions == 1 else -actions * jacobian[0, 1]
