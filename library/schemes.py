"""Learning schemes as plain diagrams: as a rule scores ``z``, strategies ``x`` and payoffs ``u``.

Where a scheme is given an ``adjustment`` H_a, the learner is fed its payoffs less v = H_a(s) x.
It is a python-control system, or a block.
For another choice map, use ``loop.replace("x", SparseMax(...))``. In a game with boxes or masses,
a `MirrorMap` stands for the soft-max, and ``x`` holds amounts.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

from numpy.typing import ArrayLike

from nashloop.blocks import (
    LTI,
    AnyGame,
    Beliefs,
    Block,
    BlockError,
    Delay,
    DiscountedIntegrator,
    Gain,
    Game,
    GameMap,
    InducedDynamics,
    Integrator,
    MeanDynamics,
    MirrorMap,
    SoftMax,
    SparseMax,
    TransportDelay,
    UnitDelay,
)
from nashloop.blocks.choice.annealing import Temperature
from nashloop.blocks.choice.mirror_map import Regulariser
from nashloop.blocks.core import (
    number_or_tuple,
    per_player,
    positive_number,
    real_number,
    whole_number,
)
from nashloop.blocks.games.any_game import is_class
from nashloop.blocks.linear.discrete import StepGain
from nashloop.blocks.populations.delta_passive import Protocol
from nashloop.interconnect import Diagram

if TYPE_CHECKING:
    import control

__all__ = [
    "anticipatory",
    "delayed",
    "exp_d_rl",
    "exp_rl",
    "extragradient",
    "gradient_play",
    "h_exp_d_rl",
    "induced",
    "leaky_exp_rl",
    "mean_dynamics",
    "mirror_descent",
    "multiplicative_weights",
    "nth_order_exp_rl",
    "smooth_fictitious_play",
]

Filter: TypeAlias = "control.LTI | Block"


def exp_d_rl(game: Game | AnyGame, gamma: ArrayLike = 1, temperature: Temperature = 1) -> Diagram:
    """Return exponentially discounted learning: dz/dt = γ(U(x) − z), x = σ(z/ε).

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    gamma : float or sequence of float
        The learning rate γ > 0, or one for each player.
    temperature : float, sequence of float, Schedule or callable
        The temperature ε > 0, or one for each player; or how that varies with time.

    Returns
    -------
    Diagram
        A closed loop of the scores ``z``, the strategies ``x`` and the payoffs ``u``.

    Notes
    -----
    For another choice map, use ``loop.replace("x", SparseMax(...))``.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
    >>> loop.certify().certified
    True
    """
    return _closed_loop(game, _discounted(gamma, temperature), None)


def h_exp_d_rl(
    game: Game | AnyGame, adjustment: Filter, gamma: ArrayLike = 1, temperature: Temperature = 1
) -> Diagram:
    """Return higher-order discounted learning: dz/dt = γ(U(x) − v − z), with v = H_a(s) x.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    adjustment : python-control system or Block
        The filter H_a. A SISO system acts on each action. With H_a(0) = 0, the rest points are
        those of `exp_d_rl`.
    gamma : float or sequence of float
        The learning rate γ > 0, or one for each player.
    temperature : float, sequence of float, Schedule or callable
        The temperature ε > 0, or one for each player; or how that varies with time.

    Returns
    -------
    Diagram
        A closed loop of the scores ``z``, the strategies ``x`` and the payoffs ``u``, with the
        filter ``v``.

    Examples
    --------
    >>> from nashloop.library import filters, games, schemes
    >>> game = games.rock_paper_scissors(8)
    >>> schemes.exp_d_rl(game).equilibrium().stability
    'unstable'
    >>> schemes.h_exp_d_rl(game, filters.high_pass()).equilibrium().stability
    'stable'
    """
    return _closed_loop(game, _discounted(gamma, temperature), _as_block(adjustment))


def exp_rl(
    game: Game | AnyGame, temperature: Temperature = 1, *, adjustment: Filter | None = None
) -> Diagram:
    """Return undiscounted exponential learning, dz/dt = U(x): x follows the replicator dynamics.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    temperature : float, sequence of float, Schedule or callable
        The temperature ε > 0, or one for each player; or how that varies with time.
    adjustment : python-control system or Block, optional
        A filter H_a: the learner gets its payoffs less ``v`` = H_a(s) x.

    Returns
    -------
    Diagram
        A closed loop of the scores ``z``, the strategies ``x`` and the payoffs ``u``.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_rl(games.anti_coordination())
    >>> loop.simulate(50)["x"][-1].round(3).tolist()  # the Nash equilibrium
    [0.545, 0.273, 0.182]
    """
    return _closed_loop(game, {"z": Integrator(), "x": SoftMax(temperature)}, adjustment)


def leaky_exp_rl(
    game: Game | AnyGame,
    discount: ArrayLike = 1,
    temperature: Temperature = 1,
    *,
    adjustment: Filter | None = None,
) -> Diagram:
    """Return dz/dt = U(x) − Tz, the lag 1/(s + T) with T = ``discount``.

    Unlike γ, T moves the rest points: they are the Nash distributions at the temperature Tε.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    discount : float or sequence of float
        The rate T at which scores are forgotten, 0 or more, or one for each player.
    temperature : float, sequence of float, Schedule or callable
        The temperature ε > 0, or one for each player; or how that varies with time.
    adjustment : python-control system or Block, optional
        A filter H_a: the learner gets its payoffs less ``v`` = H_a(s) x.

    Returns
    -------
    Diagram
        A closed loop of the scores ``z``, the strategies ``x`` and the payoffs ``u``. With a
        discount for each player, ``z`` is an integrator, and the gain ``leak`` feeds Tz back.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.leaky_exp_rl(games.rock_paper_scissors(8), discount=2)
    >>> loop.equilibrium().stability
    'stable'
    """
    rates = number_or_tuple(discount, "discount")
    if isinstance(rates, tuple):
        _not_negative(min(rates), "discount")
        learner = {"z": Integrator(), "x": SoftMax(temperature)}
        if not is_class(game):
            per_player(rates, GameMap(game).game.actions, "discount")  # checks their number
        return _closed_loop(game, learner, adjustment, leak=Gain(rates))
    lag = _leaky(_not_negative(discount, "discount"))
    return _closed_loop(game, {"z": lag, "x": SoftMax(temperature)}, adjustment)


def nth_order_exp_rl(
    game: Game | AnyGame,
    order: int = 2,
    temperature: Temperature = 1,
    *,
    adjustment: Filter | None = None,
) -> Diagram:
    """Return dⁿz/dtⁿ = U(x), with n = ``order``; ``z1``, ``z2``, ... are the derivatives of z.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    order : int
        The number of integrators, 1 or more.
    temperature : float, sequence of float, Schedule or callable
        The temperature ε > 0, or one for each player; or how that varies with time.
    adjustment : python-control system or Block, optional
        A filter H_a: the learner gets its payoffs less ``v`` = H_a(s) x.

    Returns
    -------
    Diagram
        A closed loop of the scores ``z``, the strategies ``x`` and the payoffs ``u``, with the
        derivatives of z.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.nth_order_exp_rl(games.matching_pennies(), order=3)
    >>> list(loop.flatten().states)
    ['z2', 'z1', 'z']
    """
    order = whole_number(order, "order", 1)
    names = [*(f"z{k}" for k in range(order - 1, 0, -1)), "z"]
    integrators = {name: Integrator() for name in names}
    return _closed_loop(game, {**integrators, "x": SoftMax(temperature)}, adjustment)


def anticipatory(
    game: Game | AnyGame,
    horizon: float = 1,
    corner: float = 10,
    gamma: ArrayLike = 1,
    temperature: Temperature = 1,
    *,
    adjustment: Filter | None = None,
) -> Diagram:
    """Return discounted learning from the forecast ``p`` ≈ u + horizon·du/dt.

    The forecast is the lead filter 1 + horizon·corner·s/(s + corner) on the payoffs.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    horizon : float
        How far ahead the forecast looks, 0 or more.
    corner : float
        The frequency above which the forecast stops differentiating; positive.
    gamma : float or sequence of float
        The learning rate γ > 0, or one for each player.
    temperature : float, sequence of float, Schedule or callable
        The temperature ε > 0, or one for each player; or how that varies with time.
    adjustment : python-control system or Block, optional
        A filter H_a: the learner gets its payoffs less ``v`` = H_a(s) x.

    Returns
    -------
    Diagram
        A closed loop of the scores ``z``, the strategies ``x`` and the payoffs ``u``, with the
        forecast ``p``.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.anticipatory(games.shapley(), horizon=0.2, temperature=0.15)
    >>> loop.equilibrium().stability
    'stable'
    """
    return _closed_loop(game, _discounted(gamma, temperature), adjustment, p=_lead(horizon, corner))


def smooth_fictitious_play(
    game: Game | AnyGame,
    gamma: ArrayLike = 1,
    temperature: Temperature = 1,
    *,
    horizon: float = 0,
    corner: float = 10,
) -> Diagram:
    """Return smooth replies to a running average of play: db/dt = γ(x − b), x = σ(U(b)/ε).

    With a horizon, players reply to the forecast ``p`` ≈ u + horizon·du/dt of their payoffs.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    gamma : float or sequence of float
        The rate γ > 0 at which beliefs follow play, or one for each player.
    temperature : float, sequence of float, Schedule or callable
        The temperature ε > 0, or one for each player; or how that varies with time.
    horizon : float
        How far ahead the lead filter 1 + horizon·corner·s/(s + corner) looks; 0 leaves it out.
    corner : float
        The frequency above which the forecast stops differentiating; positive.

    Returns
    -------
    Diagram
        A closed loop of the replies ``x``, the beliefs ``b`` and the payoffs ``u``. The beliefs are
        the frequencies of play, and count as its `Diagram.strategies`.

    Notes
    -----
    The beliefs start at equal shares; for another prior, give ``initial={"b": ...}``. In
    `Diagram.play`, actions are drawn from the replies, and the beliefs average them. With γ = 1,
    the steps 1/(k + 2) count the prior as one round.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> plain = schemes.smooth_fictitious_play(games.shapley(), temperature=0.1)
    >>> ahead = schemes.smooth_fictitious_play(games.shapley(), temperature=0.1, horizon=0.2)
    >>> plain.equilibrium().stability, ahead.equilibrium().stability
    ('unstable', 'stable')
    """
    lead = _lead(horizon, corner)
    learner = {"x": SoftMax(temperature), "b": Beliefs(gamma)}
    return _closed_loop(game, learner, None, p=lead if horizon else None)


def delayed(
    game: Game | AnyGame,
    delay: float,
    gamma: ArrayLike = 1,
    temperature: Temperature = 1,
    *,
    order: int = 3,
    exact: bool = False,
    adjustment: Filter | None = None,
) -> Diagram:
    """Return discounted learning from the late payoffs ``p`` = u(t − delay).

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    delay : float
        How late the payoffs arrive.
    gamma : float or sequence of float
        The learning rate γ > 0, or one for each player.
    temperature : float, sequence of float, Schedule or callable
        The temperature ε > 0, or one for each player; or how that varies with time.
    order : int
        The order of the Padé approximation.
    exact : bool
        Whether ``p`` is a true delay, `TransportDelay`, and not the Padé model `Delay`.
    adjustment : python-control system or Block, optional
        A filter H_a: the learner gets its payoffs less ``v`` = H_a(s) x.

    Returns
    -------
    Diagram
        A closed loop of the scores ``z``, the strategies ``x`` and the payoffs ``u``, with the
        delayed payoffs ``p``.

    Notes
    -----
    Without ``exact``, runs and proofs are of the approximation, which starts from an empty history.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> game = games.matching_pennies()
    >>> [schemes.delayed(game, d, temperature=0.5).equilibrium().stability for d in (0.1, 1)]
    ['stable', 'unstable']
    """
    late = TransportDelay(delay) if exact else Delay(delay, order)
    return _closed_loop(game, _discounted(gamma, temperature), adjustment, p=late)


def induced(
    game: Game | AnyGame,
    gamma: ArrayLike = 1,
    temperature: ArrayLike = 1,
    *,
    form: Literal["entropy", "scores"] = "entropy",
    adjustment: Filter | None = None,
) -> Diagram:
    """Return the strategy dynamics that discounted learning induces; start ``x``, not ``z``.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    gamma : float or sequence of float
        The learning rate γ > 0, or one for each player.
    temperature : float or sequence of float
        The temperature ε > 0, or one for each player.
    form : {"entropy", "scores"}
        Whether the state is x alone, or x and the scores; see `InducedDynamics`.
    adjustment : python-control system or Block, optional
        A filter H_a: the learner gets its payoffs less ``v`` = H_a(s) x.

    Returns
    -------
    Diagram
        A closed loop of the strategies ``x`` and the payoffs ``u``.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.induced(games.rock_paper_scissors(8))
    >>> rest = loop.equilibrium()
    >>> rest["x"].round(3).tolist(), rest.stability
    ([0.333, 0.333, 0.333], 'unstable')
    """
    return _closed_loop(game, {"x": InducedDynamics(gamma, temperature, form=form)}, adjustment)


def mean_dynamics(
    game: Game | AnyGame,
    protocol: Protocol | Sequence[Protocol],
    *,
    adjustment: Filter | None = None,
) -> Diagram:
    """Return populations that revise their actions by a protocol; start ``x``, not ``z``.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    protocol : callable or sequence of callable
        A protocol from `nashloop.library.protocols` or your own, or one for each population.
    adjustment : python-control system or Block, optional
        A filter H_a: the learner gets its payoffs less ``v`` = H_a(s) x.

    Returns
    -------
    Diagram
        A closed loop of the strategies ``x`` and the payoffs ``u``.

    Examples
    --------
    >>> from nashloop.library import games, protocols, schemes
    >>> loop = schemes.mean_dynamics(games.anti_coordination(), protocols.smith())
    >>> loop.simulate(20, initial={"x": [0.2, 0.3, 0.5]})["x"][-1].round(3).tolist()
    [0.545, 0.273, 0.182]
    """
    return _closed_loop(game, {"x": MeanDynamics(protocol)}, adjustment)


def multiplicative_weights(
    game: Game | AnyGame,
    step: float,
    temperature: Temperature = 1,
    discount: float = 0,
    optimistic: bool = False,
) -> Diagram:
    """Return multiplicative weights, in rounds: z ← z + step·(û − discount·z), x = σ(z/ε).

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    step : float
        The step, which is the diagram's ``dt``.
    temperature : float, sequence of float, Schedule or callable
        The temperature ε > 0, or one for each player; or how that varies with time.
    discount : float
        The rate at which scores are forgotten, 0 or more. With one, the rest points are the Nash
        distributions at the temperature discount·ε.
    optimistic : bool
        Whether û is 2u less the last round's u, and not u itself.

    Returns
    -------
    Diagram
        A closed loop of the scores ``z``, the strategies ``x`` and the payoffs ``u``. If it is
        optimistic, ``last`` holds the last round's payoffs, which start at 0.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> game = games.matching_pennies()
    >>> schemes.multiplicative_weights(game, 0.1).equilibrium().stability
    'unstable'
    >>> schemes.multiplicative_weights(game, 0.1, optimistic=True).equilibrium().stability
    'stable'
    """
    if optimistic not in (True, False):
        raise BlockError(f"optimistic must be True or False; got {optimistic!r:.60}")
    loop, rate = Diagram(), _not_negative(discount, "discount")
    z = loop.add("z", _leaky(rate) if rate else Integrator())
    x, u = loop.add("x", _soft_max(game, temperature)), loop.add("u", _game_block(game))
    loop.connect(z, x)
    loop.connect(x, u)
    if optimistic:
        last = loop.add("last", UnitDelay())
        loop.connect(u, last)
        loop.connect(2 * u - last, z)
    else:
        loop.connect(u, z)
    return loop.discretise(step)


def extragradient(
    game: Game | AnyGame, step: float, temperature: Temperature = 1, discount: float = 0
) -> Diagram:
    """Return the extragradient method, in rounds: z ← z + step·F(z + step·F(z)).

    Here F(z) = U(σ(z/ε)) − discount·z. So players try a step, and then move from where they were
    with the payoffs that they found there. With no discount this is Nemirovski's mirror prox.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games.
    step : float
        The step, which is the diagram's ``dt``. The trial step follows it, if it is changed.
    temperature : float, sequence of float, Schedule or callable
        The temperature ε > 0, or one for each player; or how that varies with time.
    discount : float
        The rate at which scores are forgotten, 0 or more.

    Returns
    -------
    Diagram
        A closed loop of the scores ``z``, the strategies ``x`` and the payoffs ``u``, with the
        ``trial`` step of the scores, and the strategies ``x_trial`` and payoffs ``u_trial`` there.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> round(schemes.extragradient(games.matching_pennies(), 0.1).critical_step(), 6)
    1.0
    """
    loop, rate = Diagram(), _not_negative(discount, "discount")
    z = loop.add("z", _leaky(rate) if rate else Integrator())
    x, u = loop.add("x", _soft_max(game, temperature)), loop.add("u", _game_block(game))
    trial = loop.add("trial", StepGain())
    x_trial = loop.add("x_trial", _soft_max(game, temperature))
    u_trial = loop.add("u_trial", _game_block(game))
    loop.connect(z, x)
    loop.connect(x, u)
    loop.connect(u - rate * z if rate else u, trial)
    loop.connect(z + trial, x_trial)
    loop.connect(x_trial, u_trial)
    loop.connect(u_trial - rate * trial if rate else u_trial, z)
    loop.set_strategies(x)
    return loop.discretise(step)


def mirror_descent(
    game: Game | AnyGame,
    gamma: ArrayLike = 1,
    temperature: Temperature = 1,
    *,
    discounted: bool = True,
    regulariser: Regulariser = "euclidean",
    adjustment: Filter | None = None,
) -> Diagram:
    """Return dz/dt = γ(U(x) − z), with x the mirror map of z/ε on the game's action sets.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, on any action sets; or a class of games in mixed strategies.
    gamma : float or sequence of float
        The learning rate γ > 0, or one for each player.
    temperature : float, sequence of float, Schedule or callable
        The temperature ε > 0, or one for each player; or how that varies with time.
    discounted : bool
        If false, dz/dt = γU(x). The limit is then a Nash equilibrium, and not a regularised one.
    regulariser : {"euclidean", "entropy"}
        Whether x is the projection of z/ε, or its soft-max and logistic map; see `MirrorMap`.
    adjustment : python-control system or Block, optional
        A filter H_a: the learner gets its payoffs less ``v`` = H_a(s) x.

    Returns
    -------
    Diagram
        A closed loop of the scores ``z``, the strategies ``x`` and the payoffs ``u``.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.mirror_descent(games.cournot(10, [1, 2, 3]), temperature=0.1)
    >>> loop.certify().limit
    'Euclidean-regularised equilibrium'
    """
    choice = _mirror_map(game, temperature, regulariser)
    lag = DiscountedIntegrator(gamma)  # which checks γ
    if discounted:
        return _closed_loop(game, {"z": lag, "x": choice}, adjustment)
    rate = {} if lag.gamma == 1 else {"rate": Gain(lag.gamma)}
    return _closed_loop(game, {**rate, "z": Integrator(), "x": choice}, adjustment)


def gradient_play(
    game: Game | AnyGame, gamma: ArrayLike = 1, step: float = 1, *, adjustment: Filter | None = None
) -> Diagram:
    """Return projected gradient play: dz/dt = γ(x + step·U(x) − z), with x the projection of z.

    Inside a box, that is dx/dt = γ·step·U(x). Its rest points are the Nash equilibria.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, on any action sets; or a class of games in mixed strategies.
    gamma : float or sequence of float
        The learning rate γ > 0, or one for each player.
    step : float
        How far along its payoffs a player aims; positive.
    adjustment : python-control system or Block, optional
        A filter H_a: the learner gets its payoffs less ``v`` = H_a(s) x.

    Returns
    -------
    Diagram
        A closed loop of the aims ``z``, the strategies ``x`` and the payoffs ``u``.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> rest = schemes.gradient_play(games.cournot(10, [1, 2, 3])).equilibrium()
    >>> rest["x"].round(6).tolist(), rest.label
    ([3.0, 2.0, 1.0], 'Nash equilibrium')
    """
    loop, reach = Diagram(), positive_number(step, "step")
    z = loop.add("z", DiscountedIntegrator(gamma))
    x = loop.add("x", _mirror_map(game, 1, "euclidean"))
    payoffs = loop.add("u", _game_block(game))
    loop.connect(z, x)
    loop.connect(x, payoffs)
    if adjustment is not None:
        loop.connect(x, loop.add("v", _as_block(adjustment)))
        payoffs -= loop["v"]
    loop.connect(x + reach * payoffs, z)
    return loop


def _game_block(game: Game | AnyGame) -> Block:
    return game if is_class(game) else GameMap(game)


def _mirror_map(game: Game | AnyGame, temperature: Temperature, regulariser: Regulariser) -> Block:
    """Return the mirror map on the game's action sets; for a class, on simplices of any size."""
    if not is_class(game):
        return MirrorMap(GameMap(game).game.action_sets, temperature, regulariser)
    MirrorMap(2, regulariser=regulariser)  # which checks the name
    return SparseMax(temperature) if regulariser == "euclidean" else SoftMax(temperature)


def _soft_max(game: Game | AnyGame, temperature: Temperature) -> Block:
    """Return the soft-max, or its counterpart for a game with boxes or masses."""
    if is_class(game) or GameMap(game).game.joint_action_sets.are_shares:
        return SoftMax(temperature)
    return MirrorMap(game.action_sets, temperature)


def _on_action_sets(game: Game | AnyGame, learner: dict[str, Block]) -> dict[str, Block]:
    """Return the learner, made to put out amounts if the game has boxes or masses."""
    if is_class(game):
        return learner
    sets = GameMap(game).game.joint_action_sets
    if sets.are_shares:
        return learner
    name, last = list(learner.items())[-1]
    described = last.self_description()
    if "action_sets" in described.parameters:
        return learner
    if last.diagram_role == "choice":
        return learner | {name: _soft_max(game, described.parameters["temperature"])}
    if not sets.masses.all():
        raise BlockError(
            f"{type(last).__name__} holds shares of a population, but the game has the action set "
            f"{sets.players[sets.masses.argmin()]!r:.60}; use mirror_descent or gradient_play"
        )
    return learner | {"amounts": Gain(sets.masses)}


def _leaky(discount: float) -> Block:
    """Return dz/dt = u − discount·z, whose state is z."""
    import control

    return LTI(control.ss(-discount, 1, 1, 0, 0))


def _closed_loop(
    game: Game | AnyGame,
    learner: dict[str, Block],
    adjustment: Filter | None,
    p: Block | None = None,
    leak: Block | None = None,
) -> Diagram:
    """Close the game round the learner's blocks in series; ``p`` filters the payoffs first.

    A ``leak`` reads the first of those blocks, and is taken off its input.
    """
    loop, learner = Diagram(), _on_action_sets(game, learner)
    chain = [loop.add(name, block) for name, block in learner.items()]
    payoffs = loop.add("u", _game_block(game))
    loop.connect(chain[-1], payoffs)
    if p is not None:
        loop.connect(payoffs, loop.add("p", p))
        payoffs = loop["p"]
    if adjustment is not None:
        loop.connect(chain[-1], loop.add("v", _as_block(adjustment)))
        payoffs -= loop["v"]
    if leak is not None:
        loop.connect(chain[0], loop.add("leak", leak))
        payoffs -= loop["leak"]
    for source, block in zip([payoffs, *chain], chain, strict=False):
        loop.connect(source, block)
    if "amounts" in learner:
        loop.set_strategies("amounts")
    return loop


def _discounted(gamma: ArrayLike, temperature: Temperature) -> dict[str, Block]:
    return {"z": DiscountedIntegrator(gamma), "x": SoftMax(temperature)}


def _lead(horizon: float, corner: float) -> Block:
    """Return the filter 1 + horizon·corner·s/(s + corner)."""
    import control

    ahead, rate = _not_negative(horizon, "horizon"), positive_number(corner, "corner")
    return LTI(control.tf([1 + ahead * rate, rate], [1, rate], 0))


def _as_block(adjustment: Filter) -> Block:
    return adjustment if isinstance(adjustment, Block) else LTI(adjustment)


def _not_negative(value: object, what: str) -> float:
    number = real_number(value, what)
    if number < 0:
        raise BlockError(f"{what} must be 0 or more; got {number:g}")
    return number
