"""The hypotheses of every proof: constant sources, and stability with the choosers cut.

The choosers (choice maps and populations) put out strategies, which are bounded. With their inputs
cut, the diagram falls into *parts*: feedback loops, and single blocks that are on none. If each
part keeps bounded inputs bounded, then every signal is bounded.
"""

from collections.abc import Iterator

import numpy as np

from nashloop.blocks.core.arrays import EPS
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.contract import Realisation
from nashloop.blocks.core.wording import blocks_named, mode_at, quoted

from ...model.elimination import loops
from ...model.network import Node, channels
from ...numerics.inertia import all_left_of, growing_mode, growth
from .claim import RuleNotApplicable
from .cut_loop import CutLoop, population_fault
from .exact_network import ExactNetwork, Part
from .reductions.settling import constant_from

LARGEST_LINEAR_LOOP = 400


class GrowingMode(RuleNotApplicable):
    """A growing mode of the linear part. It rules out a proof, but may be unseen."""

    def __init__(self, names: list[str], mode: complex, hidden: bool, dt: float) -> None:
        kind = "a hidden unstable" if hidden else "an unstable"
        super().__init__(f"{blocks_named(names)}: {kind} mode at {mode_at(mode, dt)}")
        self.names, self.mode = names, mode


def check_hypotheses(loop: CutLoop) -> list[str]:
    """Raise unless bounded strategies give bounded signals; return the excepted integrators.

    An integrator is harmless only in front of a choice map, which the caller has to confirm.
    """
    integrators, reasons = [], []
    for part in loop.exact_with_watchers.parts([node.name for node in loop.choices]):
        name = part.nodes[0].name
        moves_strategies = name in loop.network.nodes  # that network lacks the mere watchers
        if _is_integrator(part):
            if moves_strategies:
                integrators.append(name)
            continue
        try:
            _check_part(part, loop, moves_strategies)
        except GrowingMode:  # even one that moves no strategy would overflow in a run
            raise
        except RuleNotApplicable as reason:
            if moves_strategies:
                reasons.append(reason)
    for node in loop.diagram_flat.network.nodes.values():
        if node.population and (fault := population_fault(node)):
            raise RuleNotApplicable(fault)
    if reasons:  # only now, as a growing mode or a population's fault says more
        raise reasons[0]
    check_claims(loop)
    if loop.delays:
        _refuse_neutral_loops(loop)
    return integrators


def _is_integrator(part: Part) -> bool:
    equations = part.nodes[0].equations
    is_single_filter = not part.cyclic and equations.linear and not equations.delay
    return is_single_filter and equations.states > 0 and not equations.A.values.any()


def _check_part(part: Part, loop: CutLoop, moves_strategies: bool) -> None:
    """Raise unless the part is shown to keep bounded inputs bounded."""
    is_population = part.nodes[0].name in loop.populations  # whose shares stay on the simplex
    if any(node.equations.delay for node in part.nodes):
        _check_delay(part)
    elif all(node.equations.linear for node in part.nodes):
        _check_linear(part, loop.exact_with_watchers)
    elif moves_strategies and not is_population:
        _check_nonlinear(part)


def check_claims(loop: CutLoop) -> None:
    """Raise if what some block states of itself was proved for other equations."""
    for name, node in loop.diagram_flat.network.nodes.items():
        if node.choice and not node.sole_map:
            raise RuleNotApplicable(
                f"block '{name}' adds other terms to a choice map, so it puts out no strategies"
            )
        if name in loop.network.nodes and _inherits_a_foreign_claim(node):
            raise RuleNotApplicable(
                f"block '{name}' changes its equations but inherits its certificate; "
                "define certificate() as well"
            )
        if name in loop.network.nodes and node.game and node.game.overridden_methods:
            changed = quoted(node.game.overridden_methods)
            raise RuleNotApplicable(
                f"the game in block '{name}' overrides {changed}, so its payoffs are not "
                "known; make a game with other payoffs by Game.from_function"
            )
    _check_action_sets(loop)


def check_each_block(loop: CutLoop) -> None:
    """Raise unless each nonlinear block meets the hypotheses alone, whatever the wiring."""
    for name, node in loop.network.nodes.items():
        if node.population and (fault := population_fault(node)):
            raise RuleNotApplicable(fault)
        if node.equations.delay:
            _check_delay(Part([node], cyclic=False))
        elif not (node.equations.linear or name in loop.populations):
            _check_nonlinear(Part([node], cyclic=False))
    check_claims(loop)


def _check_action_sets(loop: CutLoop) -> None:
    """No rule may take a nonlinear game on boxes or masses for one that is played on shares."""
    for node in loop.other_nonlinear:
        if node.game is None or node.game.joint_action_sets.are_shares:
            continue
        if not loop.stays_in_action_sets(node, loop.exact.linear_part[0][node.inputs]):
            raise RuleNotApplicable(
                f"the nonlinear game '{node.name}' has boxes or masses, and is not fed straight "
                "from choice maps within them; its constants hold only there"
            )


def _check_delay(part: Part) -> None:
    """A delay keeps a bounded signal bounded, but a loop around it need not."""
    if part.cyclic:
        raise RuleNotApplicable(
            f"{blocks_named([node.name for node in part.nodes])}: a loop with a true delay "
            "that passes through no choice map, so nothing shows that its signals stay bounded"
        )
    node = part.nodes[0]
    if not type(node.block).realise.__module__.startswith("nashloop."):
        raise RuleNotApplicable(f"block '{node.name}' changes the equations of a true delay")


def _refuse_neutral_loops(loop: CutLoop) -> None:
    """Raise if a loop through a true delay has no block that smooths a jump.

    Barbalat's lemma needs strategies that end up uniformly continuous.
    """
    smoothing = [
        name
        for name, node in loop.network.nodes.items()
        if name in loop.populations or _is_strictly_proper(node.equations)
    ]
    for names, cyclic in loop.exact.graph.cut_before(smoothing).components():
        if cyclic and loop.delays.keys() & set(names):
            raise RuleNotApplicable(
                f"{blocks_named(names)}: a neutral loop, in which a jump comes round through a "
                "true delay again and again; put a lag in it"
            )


def _is_strictly_proper(equations: Realisation) -> bool:
    direct = equations.D.values.any() or (equations.exact and equations.exact.D.values.any())
    return equations.linear and not (equations.delay or direct)


def _inherits_a_foreign_claim(node: Node) -> bool:
    """Return whether a subclass overrides the equations that its base's claim was proved for."""
    if node.choice and not node.choice.constant:
        return True
    ours = type(node.block).certificate.__module__.startswith("nashloop.")
    inherited = ours and node.block.has_input and node.block.invalidates_inherited("certificate")
    return inherited and node.certificate.basis in ("proved", "declared")


def _check_nonlinear(part: Part) -> None:
    """Raise unless it is one time-invariant block, which is static or declares itself stable."""
    node = part.nodes[0]
    if part.cyclic:
        raise RuleNotApplicable(
            f"{blocks_named([member.name for member in part.nodes])}: a nonlinear feedback loop "
            "that passes through no choice map, so nothing shows that its signals stay bounded"
        )
    if constant_from(node) is not None:
        return  # a step is left unsettled only beside a nonlinear loop, whose error says more
    maps = (node.equations.output, node.equations.derivative)
    varies = any(function.time_varying for function in maps if function)
    if varies or not (node.block.has_input or node.is_constant):
        raise RuleNotApplicable(
            f"block '{node.name}' varies with time; a proof needs constant sources, or steps"
        )
    if node.equations.states:
        certificate = node.certificate
        if node.population:
            raise RuleNotApplicable(f"the loop is not cut at the population '{node.name}'")
        if node.dt:
            raise RuleNotApplicable(
                f"block '{node.name}' has states, and its certificate does not speak of rounds"
            )
        if certificate.basis == "none":
            raise RuleNotApplicable(f"block '{node.name}' has no certificate")
        if not certificate.stable or certificate.basis == "estimated":
            raise RuleNotApplicable(
                f"block '{node.name}' has states but does not declare stable=True"
            )


def _check_linear(part: Part, exact: ExactNetwork) -> None:
    """Raise unless every mode of a linear part is proved to decay."""
    names = [node.name for node in part.nodes]
    if not any(node.equations.states for node in part.nodes):
        return
    certificate, dt = part.nodes[0].certificate, part.nodes[0].dt
    # A continuous block's certificate does not speak of its Euler step.
    certificate_applies = not (part.cyclic or dt) and certificate.basis == "proved"
    if certificate_applies and certificate.stable:
        return
    doubtful_modes: list[complex] = []
    for matrix in _matrices(part, exact):
        if (mode := growing_mode(matrix, dt)) is not None:
            raise GrowingMode(names, mode, certificate_applies and certificate.hides_mode(mode), dt)
        if certificate_applies or not all_left_of(matrix, 0.0, dt):
            doubtful_modes.extend(np.linalg.eigvals(matrix.mid))
    if doubtful_modes:
        mode = max(doubtful_modes, key=lambda value: growth(value, dt))
        kind = "hidden mode" if certificate_applies and certificate.hides_mode(mode) else "mode"
        raise RuleNotApplicable(
            f"{blocks_named(names)}: the {kind} at {mode_at(mode, dt)} is not shown to "
            "decay, so signals may be unbounded"
        )


def _matrices(part: Part, exact: ExactNetwork) -> Iterator[Ball]:
    """Yield the distinct diagonal blocks of the part's state matrix, which have its modes."""
    states = np.concatenate([channels(node.states) for node in part.nodes])
    closed = exact.linear_part[1][states].columns(exact.states[states])
    rounded = closed.rounded()
    names = blocks_named([node.name for node in part.nodes])
    if rounded.nnz < len(closed.entries.values) or not np.isfinite(rounded.data).all():
        raise RuleNotApplicable(f"{names}: the gains lie beyond the range of double precision")
    if np.bincount(closed.parts()).max() > LARGEST_LINEAR_LOOP:
        limit = f"over {LARGEST_LINEAR_LOOP} states"
        raise RuleNotApplicable(f"{names}: a linear loop of {limit} is not tested")
    for _, matrices in loops(rounded):
        for matrix in np.unique(matrices, axis=0):
            yield Ball(matrix, EPS * np.abs(matrix) + TINY)
