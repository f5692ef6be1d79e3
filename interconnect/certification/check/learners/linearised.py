"""The check that a learner is not passive. See "Refutation" in docs/proofs/learners.md.

A learner is an open diagram from payoffs u to strategies x. If it is passive, of either kind, then
its linearisation G at any rest point is positive real: Re d*G(s)d ≥ 0 for all d, wherever Re s ≥ 0.
A witness gives an s and a d at which that fails, for the rest point with equal shares.

The diagram's linear system is dξ/dt = Aξ + Bw + drive and v = Cξ + Dw + offset. Here v stacks the
inputs of the players, of the true delays and of the *environment*, and w their outputs. The
environment closes the learner: it reads x, and puts out u.
"""

from typing import Any, NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.exact_numbers import floats, over, rationals
from nashloop.blocks.core.layout import player_slices
from nashloop.blocks.core.precision import precision

from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable, TooLarge
from ..linear_system import LinearSystem, Port
from ..seen_part import observable, stacked
from .dissipation import any_solution, side_by_side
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


class _PlayerResponse(NamedTuple):
    """To first order, a player's shares are gain/(order·s + decay) times its centred input."""

    inputs: Indices
    outputs: Indices
    gain: Any
    order: int
    decay: int


class Linearised:
    """A learner about a rest point at which each player's actions have equal scores and shares.

    Attributes
    ----------
    port, delays, players
        Where the environment, the true delays and the players meet the linear ``system``.
    rest_input
        The constant payoffs u at that rest point.
    """

    def __init__(self, learner: OpenLoop) -> None:
        self.learner = learner
        if learner.loop.exact.width > MOST_CHANNELS:
            raise TooLarge(f"it has over {MOST_CHANNELS} states and channels")
        self.system = LinearSystem(learner.loop.exact)
        self.port = self.system.ports[learner.port]
        self.delays: list[Port] = []
        self.players: list[_PlayerResponse] = []
        for name, port in self.system.ports.items():
            if port.node.equations.delay:
                self.delays.append(port)
            elif name != learner.port:
                with precision():
                    self.players += _player_responses(port)
        self.rest_input = self._rest_input()

    def _rest_input(self) -> Array:
        """Solve in rationals for a constant u at which the learner rests with equal shares.

        The other unknowns are the delays' outputs, and the states that any of this depends on.
        """
        system = self.system
        on_v, on_w = self._conditions_at_rest()
        pick_x = ExactMatrix.picking(self.port.inputs, system.C.shape[0])
        seen, pivots, _ = observable(system.A, stacked([on_v, pick_x]) @ system.C)
        # The equations are seen @ dξ/dt = 0, and then those conditions.
        state_terms = stacked([seen @ system.A, on_v @ system.C]).columns(pivots)
        output_terms = stacked([seen @ system.B, on_v @ system.D - on_w])
        constants = stacked([seen @ system.drive, on_v @ system.offset])
        constants = constants + output_terms @ self._equal_shares()
        unknown_outputs = np.concatenate([port.outputs for port in (self.port, *self.delays)])
        matrix = side_by_side(output_terms.columns(unknown_outputs), state_terms)
        solution = any_solution(matrix, -constants)
        if solution is None:
            raise RuleNotApplicable("it has no rest point with equal shares")
        return floats(solution.dense()[: len(self.port.outputs), 0])

    def _conditions_at_rest(self) -> tuple[ExactMatrix, ExactMatrix]:
        """Return M and N, where Mv = Nw says that scores are level and each delay is a wire."""
        input_count, output_count = self.system.C.shape[0], len(self.system.outputs)
        on_v, on_w = [], []
        for player in self.players:
            actions = len(player.inputs)
            first = ExactMatrix.picking(np.full(actions, player.inputs[0]), input_count)
            on_v.append(ExactMatrix.picking(player.inputs, input_count) - first)
            on_w.append(ExactMatrix.of(np.zeros((actions, output_count))))
        for delay in self.delays:
            on_v.append(ExactMatrix.picking(delay.inputs, input_count))
            on_w.append(ExactMatrix.picking(delay.outputs, output_count))
        return stacked(on_v), stacked(on_w)

    def _equal_shares(self) -> ExactMatrix:
        """Return the w that has equal shares for each player, and 0 elsewhere."""
        w = rationals(np.zeros(len(self.system.outputs)))
        for player in self.players:
            w[player.outputs] = over(np.ones(1), np.array([float(len(player.outputs))]))[0]
        return ExactMatrix.column(w)

    def point(self, frequency: float, growth: float) -> Any:
        """Return a ball around s = growth + j·frequency; in rounds, around (exp(s·dt) − 1)/dt."""
        from flint import acb

        s, dt = acb(growth, frequency), self.learner.loop.dt
        return ((s * dt).exp() - 1) / dt if dt else s

    def gains(self, s: Any) -> Any:
        """Return balls around the K(s) with Δw = KΔv, but for u, whose rows are 0."""
        from flint import acb

        K = np.full((len(self.system.outputs), self.system.C.shape[0]), acb(0))
        for inputs, outputs, gain, order, decay in self.players:
            factor = acb(gain) / (order * s + decay)  # times I − 11ᵀ/n
            K[np.ix_(outputs, inputs)] = -factor / len(inputs)
            K[outputs, inputs] += factor
        for node, inputs, outputs in self.delays:
            K[outputs, inputs] = (-s * node.equations.delay).exp()
        return K

    def refutes(self, witness: PassivityWitness) -> bool:
        """Whether Re d*G(s)d < 0, at an s that is no pole and has no negative real part."""
        from flint import acb

        direction = np.asarray(witness.direction)
        finite = np.isfinite([witness.frequency, witness.growth, *direction.ravel()]).all()
        if not finite or witness.growth < 0 or direction.shape != self.port.outputs.shape:
            return False
        with precision():
            u = [acb(value) for value in direction.tolist()]
            try:
                x = self._response(self.point(witness.frequency, witness.growth), u)
            except ZeroDivisionError:  # s may be a pole
                return False
            power = sum((x_k * u_k.conjugate() for x_k, u_k in zip(x, u, strict=True)), acb(0))
            return bool(power.real < 0)

    def _response(self, s: Any, u: list[Any]) -> list[Any]:
        """Return balls around G(s)u, by solving sξ = Aξ + Bw and w = K(Cξ + Dw) + u."""
        from flint import acb_mat

        system, state_count = self.system, len(self.system.states)
        AB = _balls(side_by_side(system.A, system.B))
        CD = _balls(side_by_side(system.C, system.D))
        fed_back = acb_mat(self.gains(s).tolist()) * CD
        equations = -acb_mat(AB.tolist() + fed_back.tolist())
        for k in range(equations.nrows()):
            equations[k, k] += s if k < state_count else 1
        drive = acb_mat(equations.nrows(), 1)
        for k, value in zip(self.port.outputs.tolist(), u, strict=True):
            drive[state_count + k, 0] = value
        v = CD * equations.solve(drive)
        return [v[k, 0] for k in self.port.inputs.tolist()]


def _balls(matrix: ExactMatrix) -> Any:
    """Return a matrix as FLINT's complex balls."""
    from flint import acb, acb_mat

    return acb_mat(*matrix.shape, [acb(value) for value in rationals(matrix.dense()).flat])


def _player_responses(port: Port) -> list[_PlayerResponse]:
    """Return the linearisation at equal shares of each player of a block, or raise."""
    from flint import arb

    node, responses = port.node, []
    for player, span in enumerate(player_slices(node.layout)):
        actions = node.layout[player]
        inputs, outputs = port.inputs[span], port.outputs[span]
        dynamics = None
        if node.population:
            dynamics = node.population.delta_passive[player].at_equal_shares(actions)
        if dynamics:
            gain, decay = dynamics
            responses.append(_PlayerResponse(inputs, outputs, arb(gain), order=1, decay=decay))
        elif node.choice and node.choice.encloses:
            alone = node.choice.for_players((actions,), node.choice.temperatures[[player]])
            slope = _slope_at_equal_scores(alone, node.name)
            responses.append(_PlayerResponse(inputs, outputs, slope, order=0, decay=1))
        else:
            raise RuleNotApplicable(f"block '{node.name}' has no proved linearisation")
    return responses


def _slope_at_equal_scores(choice: Any, name: str) -> Any:
    """Return g, where a map that treats its actions alike has the Jacobian g(I − 11ᵀ/n)."""
    from flint import arb

    (actions,) = choice.layout
    try:
        shares, jacobian = choice.enclose(np.full(actions, arb(0)))
    except ArithmeticError:
        shares = None
    if shares is None or not all((actions * share).contains(1) for share in shares):
        raise RuleNotApplicable(f"block '{name}' has no proved linearisation")
    return arb(0) if actions == 1 else -actions * jacobian[0, 1]
