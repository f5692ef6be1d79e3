"""Trying to break what one block claims. Finding nothing proves nothing."""

from collections.abc import Sequence

from nashloop.blocks.core.arrays import whole_number
from nashloop.blocks.core.contract import Block
from nashloop.blocks.core.errors import BlockError
from nashloop.blocks.core.layout import as_layout
from nashloop.blocks.core.wording import quoted
from nashloop.blocks.games.game import Game, GameMap
from nashloop.blocks.sources import TimeFunction

from ..model.network import Network, Node
from ..model.shapes import UnknownSizeError
from ..model.wiring import Wiring, add, connect, placements
from .claims import certificate_claims, inequality_claims
from .counterexample import SUPPLIES, Counterexample
from .probe import Probe
from .searches import TRIALS_PER_RUN, against_claims, against_protocols, potential_fault


def falsify(
    block: Block | Game | Wiring,
    *,
    actions: int | Sequence[int] | None = None,
    trials: int = 500,
    seed: int = 0,
    claim: str | None = None,
) -> Counterexample | None:
    """Search for inputs that break a block's or a game's certificate, or its inequalities.

    Parameters
    ----------
    block
        The block or game to test; or an open diagram, which is tested for passivity.
    actions
        The size of the block's signal, for each player, if the block does not fix it.
    trials
        Pairs of inputs to try. A block with states gets one simulation for every 25.
    seed
        The same seed tries the same inputs.
    claim
        For an open diagram, the kind of passivity: ``"equilibrium_independent"``, which is the
        default, or ``"delta"``. Where it leaves its sizes open, each player gets three actions.

    Returns
    -------
    Counterexample or None
        The worst one found, or for a protocol or a diagram the first. Finding none proves nothing.

    Notes
    -----
    Inputs have sizes from 0.01 to 100, or are strategies for a game. One at which the block raises
    or overflows is passed over, and so is a violation that noise in the output could explain.
    `Diagram.certify` runs a short search of this kind on everything that is declared.

    Examples
    --------
    >>> from nashloop.blocks import Game
    >>> from nashloop.interconnect import falsify
    >>> game = Game.from_function(lambda x: 2 * x, 3, hypomonotonicity=1)
    >>> falsify(game).claim
    'input_index'
    """
    if isinstance(block, Wiring):
        return _falsify_learner(block, claim, actions, whole_number(trials, "trials", 1), seed)
    if claim is not None:
        raise BlockError("claim= is for an open diagram; a block is tested for what it declares")
    subject = GameMap(block) if isinstance(block, Game) else block
    return _falsify_block(_placed(subject, actions), whole_number(trials, "trials", 1), seed)


def _falsify_block(node: Node, trials: int, seed: int) -> Counterexample | None:
    if node.population and node.population.delta_passive:
        return next(against_protocols(node, trials, seed), None)
    has_potential = bool(node.game and node.game.declares_potential)
    if has_potential and (example := potential_fault(node, trials, seed)):
        return example
    probe = Probe.of(node)
    claims = certificate_claims(node.block.certificate(), probe)
    claims += inequality_claims(node, node.inequalities, probe)
    if not claims:
        if has_potential:
            return None
        raise BlockError(
            f"{type(node.block).__name__} claims no index and no inequality, "
            "so nothing can be falsified"
        )
    examples = list(against_claims(probe, claims, trials, seed))
    if not probe.tested:
        raise BlockError(f"the block could not be tested: {probe.obstacle}")
    return max(examples, key=lambda example: abs(example.observed - example.claimed), default=None)


def _falsify_learner(
    learner: Wiring, claim: str | None, actions: int | Sequence[int] | None, trials: int, seed: int
) -> Counterexample | None:
    from .driven_learners import against_learner

    if claim not in (None, *SUPPLIES):
        raise BlockError(f"claim must be one of {quoted(SUPPLIES)}; got {claim!r:.60}")
    layout = None if actions is None else as_layout(actions, "actions")
    runs = max(2, trials // TRIALS_PER_RUN)
    return against_learner(learner, claim or "equilibrium_independent", layout, runs, seed)


def _placed(block: Block, actions: int | Sequence[int] | None) -> Node:
    """Return the block with its sizes resolved."""
    if block.discrete_dt:
        raise BlockError(f"falsify tests blocks in continuous time, and {block!r} is discrete")
    rig = Wiring()
    tested = add(rig, "block", block, actions)
    connect(rig, add(rig, "input", TimeFunction(lambda t: 0.0)), tested)
    ports = block.ports()
    if actions is None and not (ports.players or ports.input_size or ports.output_size):
        raise UnknownSizeError("say how large the block's signal is: falsify(block, actions=3)")
    return Network.resolve(list(placements(rig))).nodes["block"]
