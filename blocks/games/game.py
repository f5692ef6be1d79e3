"""Games, as the map from strategies to payoff vectors, and the block that plays one.

A game's hypomonotonicity μ is the least constant with Δx·ΔU ≤ μ|Δx|² between any two strategies.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..core.action_sets import Actions, ActionSet, ActionSets
from ..core.arrays import Array, Sparse, real_array, real_number
from ..core.certificate import Certificate, Summary, Traits
from ..core.contract import Block, Description, Map, Ports, Realisation, overridden
from ..core.custom import PythonFunction, is_formula
from ..core.entries import Entries
from ..core.errors import BlockError
from ..core.inequality import Inequality
from ..core.layout import Layout
from ..core.notation import Notation
from ..core.realisations import ByMatrix
from ..core.recipe import saved_as
from ..core.wording import number, shortened, upper_bound
from . import game_inequalities, monotonicity
from .affine import AffinePayoff
from .any_game import AnyGame
from .monotonicity import Monotonicity
from .payoff_function import PayoffFunction, PayoffOnSets
from .polymatrix import assemble, assemble_arrays, payoff_matrix
from .presentation import game_html, mu_summary, write_payoffs
from .proved_payoffs import ProvedPayoffs
from .tensors import TensorPayoff

_LARGEST_TABLE = 32  # up to this many actions a file shows the matrix in full, to be read by eye


@saved_as("Game")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Game:
    """U(x): each player's expected payoff for each action, stacked. Use a class method to make one.

    Parameters
    ----------
    actions
        The number of actions of each player; for a box, its number of quantities.
    matrix
        The sparse Φ with U(x) = Φx, or ``None`` for a nonlinear or an affine game.
    title, players, labels
        Names for plots and exports: of the game, of each player, and of each player's actions.
        The last two are ``None`` until `named` sets them.

    Examples
    --------
    >>> from nashloop.blocks import Game
    >>> game = Game.bimatrix([[3, 0], [5, 1]], [[3, 5], [0, 1]])
    >>> game.actions
    (2, 2)
    >>> game.payoff([1, 0, 0, 1])
    array([0., 1., 3., 5.])
    """

    actions: Layout
    matrix: Sparse = None
    title: str = ""
    players: tuple[str, ...] | None = None
    labels: tuple[tuple[str, ...], ...] | None = None
    _map: Map | None = None
    # What `from_function` was told of the payoffs: μ, L and a potential.
    _declared: float | None = None
    _lipschitz: float | None = None
    _potential: Callable[[Array], float] | None = None
    # None stands for mixed strategies.
    _given_sets: ActionSets | None = None

    def __post_init__(self) -> None:
        if self.matrix is not None:
            self.matrix.data.flags.writeable = False

    @property
    def action_sets(self) -> tuple[ActionSet, ...]:
        """What each player chooses from: a `Simplex`, which knows its ``mass``, or a `Box`."""
        return self.joint_action_sets.players

    @cached_property
    def joint_action_sets(self) -> ActionSets:
        """Internal: all players' action sets, as one set of profiles."""
        return self._given_sets or ActionSets.simplices(self.actions)

    @classmethod
    def symmetric(cls, A: ArrayLike) -> Game:
        """Return one population matched against itself: U(x) = Ax.

        Parameters
        ----------
        A
            A square matrix: action i against action j pays A[i, j].

        Returns
        -------
        Game
            A game with one player.

        Examples
        --------
        >>> from nashloop.blocks import Game
        >>> Game.symmetric([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]).payoff([1, 0, 0])
        array([ 0.,  1., -1.])
        """
        matrix = payoff_matrix(A, "payoffs A")
        if matrix.shape[0] != matrix.shape[1]:
            raise BlockError(f"payoffs A must be square; got {matrix.shape}. Try Game.bimatrix")
        return cls(actions=(len(matrix),), matrix=sparse.csr_array(matrix))

    @classmethod
    def bimatrix(cls, A: ArrayLike, B: ArrayLike) -> Game:
        """Return two players; row i against column j pays them A[i, j] and B[i, j].

        Parameters
        ----------
        A, B
            Matrices of one shape. Both have the first player's actions as rows.

        Returns
        -------
        Game
            The game with U(x) = (A x₂, Bᵀx₁).

        Examples
        --------
        >>> from nashloop.blocks import Game
        >>> Game.bimatrix([[1, 0, 2], [0, 1, 2]], [[0, 1, 0], [1, 0, 0]]).actions
        (2, 3)
        """
        row, column = payoff_matrix(A, "payoffs A"), payoff_matrix(B, "payoffs B")
        if row.shape != column.shape:
            raise BlockError(
                f"payoffs A are {row.shape} but B are {column.shape}; "
                "both have the first player's actions as rows"
            )
        matrix, layout, _ = assemble({(0, 1): row, (1, 0): column.T}, None)
        return cls(actions=layout, matrix=matrix)

    @classmethod
    def from_tensors(cls, tensors: Sequence[ArrayLike]) -> Game:
        """Return N players; ``tensors[p][i1, ..., iN]`` is what that profile pays player p.

        Parameters
        ----------
        tensors
            One array for each player, all of one shape, with an axis for each player.

        Returns
        -------
        Game
            A game whose payoffs are multilinear. With three players or more it has no ``matrix``.

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import Game
        >>> agree = np.zeros((2, 2, 2))
        >>> agree[0, 0, 0] = agree[1, 1, 1] = 1
        >>> Game.from_tensors([agree] * 3).payoff([1, 0, 1, 0, 0.5, 0.5])
        array([0.5, 0. , 0.5, 0. , 1. , 0. ])
        """
        checked = [real_array(tensor, f"payoffs of player {p}") for p, tensor in enumerate(tensors)]
        shapes = [tensor.shape for tensor in checked]
        if len(set(shapes)) != 1 or len(shapes[0]) != len(shapes) or 0 in shapes[0]:
            raise BlockError(
                "give one payoff tensor for each player, all of one shape with one axis a player; "
                f"got shapes {shapes}"
            )
        if len(checked) == 1:  # each action pays the same, whatever is played
            return cls.symmetric(np.tile(checked[0][:, None], len(checked[0])))
        if len(checked) == 2:
            return cls.bimatrix(*checked)
        return cls(actions=shapes[0], _map=TensorPayoff(real_array(checked, "payoffs")))

    @classmethod
    def polymatrix(
        cls,
        pairs: Mapping[tuple[Any, Any], ArrayLike] | ArrayLike,
        payoffs: ArrayLike | None = None,
        *,
        actions: Sequence[int] | None = None,
    ) -> Game:
        """Return a network game, stored sparsely, in which p receives ``pairs[p, q] @ x_q``.

        Parameters
        ----------
        pairs
            A matrix for each ordered pair (p, q), with a row for each action of p and a column for
            each of q. Players stand in the sorted order of their keys. With ``payoffs``, it is an
            array of integers with a row (p, q) for each pair.
        payoffs
            The pairs' matrices as one array, which is much quicker for a large network.
        actions
            Each player's number of actions, needed only if some player is in no pair. The players
            must then be numbered from 0.

        Returns
        -------
        Game
            Its ``players`` are the keys, unless those are 0, 1, ...

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import Game
        >>> A = np.array([[1, -1], [-1, 1]])
        >>> game = Game.polymatrix({("ann", "bob"): A, ("bob", "ann"): -A.T})
        >>> game.players, game.actions
        (('ann', 'bob'), (2, 2))
        >>> Game.polymatrix([(0, 1), (1, 0)], [A, -A.T]).payoff([1, 0, 1, 0])
        array([ 1., -1., -1.,  1.])
        """
        unchecked: Any = pairs
        if payoffs is None:
            matrix, layout, keys = assemble(unchecked, actions)
        else:
            matrix, layout, keys = assemble_arrays(unchecked, payoffs, actions)
        names = None if keys == list(range(len(keys))) else tuple(map(str, keys))
        return cls(actions=layout, matrix=matrix, players=names)

    @classmethod
    def affine(cls, matrix: ArrayLike | Sparse, offset: ArrayLike, actions: Actions) -> Game:
        """Return the game U(x) = matrix @ x + offset, on any action sets. Its μ is proved.

        For a quantity in a box, U is the slope of its player's utility in that quantity: the
        pseudo-gradient. For a population, x holds amounts, and U is the payoff of one member.

        Parameters
        ----------
        matrix
            Square, dense or sparse, with a row and a column for each channel of x.
        offset
            One number, or one for each channel.
        actions
            For each player a `Box`, a `Simplex`, or a number of actions.

        Returns
        -------
        Game

        Examples
        --------
        >>> from nashloop.blocks import Box, Game
        >>> duopoly = Game.affine([[-2, -1], [-1, -2]], [9, 8], [Box(0, 10), Box(0, 10)])
        >>> duopoly.payoff([3, 2]), round(duopoly.hypomonotonicity(), 6)
        (array([1., 1.]), -1.0)
        """
        sets = ActionSets.of(actions)
        payoffs = AffinePayoff.checked(matrix, offset, sum(sets.layout))
        return cls(actions=sets.layout, _map=payoffs, _given_sets=sets)

    @classmethod
    def from_function(
        cls,
        f: Callable[[Array], ArrayLike],
        actions: Actions,
        *,
        jacobian: Callable[[Array], ArrayLike] | None = None,
        hypomonotonicity: float | None = None,
        lipschitz: float | None = None,
        potential: Callable[[Array], float] | None = None,
    ) -> Game:
        """Return the game U(x) = f(x), for a continuous f of the stacked strategies.

        Parameters
        ----------
        f
            From all the players' strategies, stacked, to their payoffs, stacked alike.
        actions
            The number of actions of one population, or a list with that of each player. A `Box`, or
            a `Simplex` with a mass, may stand for any of these numbers.
        jacobian
            The derivative of ``f``; finite differences if left out.
        hypomonotonicity
            A declared μ, which supports a proof and is listed there as an assumption. Without it μ
            is only estimated by sampling, which proves nothing.
        lipschitz
            A declared L with |f(x) − f(y)| ≤ L|x − y| for all strategies, in the Euclidean norm. It
            is an assumption likewise. It supports a small-gain proof, as for delayed payoffs, and
            bounds μ if that is not declared. With neither, no loop with this game is certified.
        potential
            A declared F of the stacked strategies whose gradient is ``f``, but for a number added
            to all of a player's payoffs. It is an assumption likewise, and supports a proof that
            learning ``converges`` at every temperature.

        Returns
        -------
        Game
            A game with no ``matrix``, and no payoffs against single actions.

        Notes
        -----
        The three functions are only ever handed mixed strategies. Of any other input, such as a
        lead filter's output, negative entries become 0, and each player's sum is then scaled down
        to 1 or filled up evenly. With boxes or masses, it is projected on the action sets. For a
        function of other signals, write a `StaticBlock`.

        Examples
        --------
        >>> from nashloop.blocks import Game
        >>> crowding = Game.from_function(lambda x: -(x**2), actions=2, hypomonotonicity=0)
        >>> crowding.payoff([0.25, 0.75])
        array([-0.0625, -0.5625])
        """
        if not callable(f):
            raise BlockError(f"from_function takes a function of the strategies; got {f!r:.80}")
        if hypomonotonicity is not None:
            hypomonotonicity = real_number(hypomonotonicity, "hypomonotonicity")
        if lipschitz is not None:
            lipschitz = real_number(lipschitz, "lipschitz")
            if lipschitz < 0:
                raise BlockError(f"lipschitz must be 0 or more; got {lipschitz:g}")
        if potential is not None and not callable(potential):
            raise BlockError(
                f"potential must be a function of the strategies; got {potential!r:.60}"
            )
        sets = ActionSets.of(actions)
        if is_formula(f):  # it holds everywhere, and so does its enclosure
            payoffs = PythonFunction(f, jacobian)
        elif sets.are_shares:
            payoffs = PayoffFunction(f, jacobian, sets.layout)
        else:
            payoffs = PayoffOnSets(f, jacobian, sets)
        return cls(
            actions=sets.layout,
            _given_sets=sets,
            _map=payoffs,
            _declared=hypomonotonicity,
            _lipschitz=lipschitz,
            _potential=potential,
        )

    def named(
        self,
        *,
        title: str | None = None,
        players: Sequence[str] | None = None,
        labels: Sequence[Sequence[str]] | None = None,
    ) -> Game:
        """Return the same game with a title, players' names, or action labels for each player.

        Parameters
        ----------
        title
            The game's name.
        players
            A name for each player.
        labels
            For each player, a list with a name for each action.

        Returns
        -------
        Game
            A copy, whose names plots and exports show. What is left out stays as it was.

        Examples
        --------
        >>> from nashloop.blocks import Game
        >>> Game.symmetric([[0, 3], [1, 2]]).named(title="Chicken", labels=[["dare", "yield"]])
        Game('Chicken', actions=(2,))
        """
        game = self if title is None else replace(self, title=str(title))
        if players is not None:
            if len(players) != len(self.actions):
                raise BlockError(f"{len(players)} names for {len(self.actions)} player(s)")
            game = replace(game, players=tuple(map(str, players)))
        if labels is not None:
            if tuple(map(len, labels)) != self.actions or isinstance(labels[0], str):
                raise BlockError(f"labels must be one list a player, of sizes {self.actions}")
            game = replace(game, labels=tuple(tuple(map(str, names)) for names in labels))
        return game

    def payoff(self, x: ArrayLike) -> Array:
        """Return U(x) for the stacked strategies x.

        Parameters
        ----------
        x
            Each player's mixed strategy, one after the other.

        Returns
        -------
        ndarray
            Each player's expected payoff for each action, stacked alike.

        Examples
        --------
        >>> from nashloop.blocks import Game
        >>> Game.symmetric([[0, 3], [1, 2]]).payoff([0.25, 0.75])
        array([2.25, 1.75])
        """
        strategies, size = real_array(x, "strategies"), sum(self.actions)
        if strategies.shape != (size,):
            raise BlockError(f"strategies must be {size} stacked numbers; got {strategies.shape}")
        if self._map is None:
            return np.asarray(self.matrix @ strategies)
        payoffs = real_array(self._map(0.0, strategies.copy()), "the game's payoffs")
        if payoffs.shape != (size,):
            raise BlockError(f"the game returned shape {payoffs.shape}; it must return ({size},)")
        return payoffs.copy()

    def hypomonotonicity(self) -> float:
        """Return μ, the least constant with Δx·ΔU ≤ μ|Δx|² on the action sets.

        For a game from a function this is the declared value, or else a sampled estimate.

        Returns
        -------
        float
            μ. The game is monotone if it is 0 or less.

        Examples
        --------
        >>> from nashloop.library import games
        >>> round(games.rock_paper_scissors(loss=8).hypomonotonicity(), 6)
        3.5
        """
        return self._mu

    def declared_potential_at(self, x: Array) -> float:
        """Internal: return the declared potential; it gets the payoff function's argument."""
        assert self._potential is not None
        if isinstance(self._map, PayoffFunction | PayoffOnSets):
            return self._potential(self._map.strategies(x))
        return self._potential(x.copy())

    @cached_property
    def _basis(self) -> Literal["proved", "declared"]:
        """Whether the constants and the potential are proved by a formula of ours, or declared."""
        function = self._map.function if type(self._map) is PythonFunction else None
        if not (isinstance(function, ProvedPayoffs) and is_formula(function)):
            return "declared"
        proved = (
            self.matrix is None
            and self.actions == function.sets.layout
            and self.joint_action_sets == function.sets
            and self._declared == function.hypomonotonicity
            and self._lipschitz in (None, function.lipschitz)
            and self._potential in (None, function.potential if function.has_potential else None)
        )
        return "proved" if proved else "declared"

    @property
    def payoff_map(self) -> Map | None:
        """Internal: the payoffs as a stage of the flat form; None for a matrix game."""
        return self._map

    @property
    def declares_potential(self) -> bool:
        """Internal: whether the user gave a potential."""
        return self._potential is not None

    @property
    def has_affine_payoffs(self) -> bool:
        """Internal: whether the payoffs are a matrix times the actions, plus an offset."""
        return isinstance(self._map, AffinePayoff)

    @property
    def stacked_tensors(self) -> Array | None:
        """Internal: the payoff tensors of a game of three or more players."""
        return self._map.tensors if isinstance(self._map, TensorPayoff) else None

    @property
    def overridden_methods(self) -> list[str]:
        """Internal: what a user's subclass replaces, of all that a proof may read."""
        return overridden(type(self), "_map", ("named", "hypomonotonicity", "_repr_html_"))

    @cached_property
    def _monotonicity(self) -> Monotonicity:
        """μ and a bound on it: computed where the payoffs allow that, and else as declared."""
        if self._map is None:
            return monotonicity.of_matrix(self.matrix, self.actions)
        if isinstance(self._map, AffinePayoff):
            free = ~self.joint_action_sets.on_simplex
            return monotonicity.of_matrix(self._map.matrix, self.actions, free)
        if self._map.multilinear:
            return monotonicity.of_jacobians(self._map.vertex_jacobians(), self.actions)
        if self._declared is not None:
            return Monotonicity(self._declared, self._declared, self._basis)
        self.payoff(self.joint_action_sets.middle)  # raises if the function's shape is wrong
        if self._lipschitz is None:
            return Monotonicity(math.nan, math.inf, "estimated")
        return Monotonicity(math.nan, self._lipschitz, "declared")

    @cached_property
    def _mu(self) -> float:
        """μ for display: as computed, or else as sampled, which no proof may use."""
        value, bound, _ = self._monotonicity
        if self._map is None or not math.isnan(value):
            return value
        return min(monotonicity.sampled(self._map, self.joint_action_sets), bound)

    def _arguments(self) -> dict[str, Any]:
        """Return what `_from_arguments` makes this game from."""
        payoffs: dict[str, Any]
        if isinstance(self._map, PythonFunction):
            payoffs = self._function_arguments(self._map)
        elif isinstance(self._map, AffinePayoff):
            payoffs = {"matrix": _dense_if_small(self._map.matrix), "offset": self._map.offset}
        elif self._map is not None:
            payoffs = {"tensors": self.stacked_tensors}
        else:
            payoffs = {"matrix": _dense_if_small(self.matrix)}
        names = {"title": self.title, "players": self.players, "labels": self.labels}
        actions = self.actions if self.joint_action_sets.are_shares else self.action_sets
        return {"actions": actions} | payoffs | {"names": names}

    def _function_arguments(self, payoffs: PythonFunction) -> dict[str, Any]:
        """Return those of a game from a function. "method" stands for the function's own method."""

        def saved(name: str, value: object) -> object:
            is_method = value is not None and value == getattr(payoffs.function, name, None)
            return "method" if is_method else value

        arguments = {
            "function": payoffs.function,
            "jacobian": saved("jacobian", payoffs.derivative),
            "hypomonotonicity": self._declared,
            "lipschitz": self._lipschitz,
        }
        if self._potential is not None:
            arguments["potential"] = saved("potential", self._potential)
        return arguments

    @classmethod
    def _from_arguments(
        cls,
        actions: Actions,
        names: dict[str, Any],
        matrix: Any = None,
        tensors: Any = None,
        function: Any = None,
        jacobian: Any = None,
        hypomonotonicity: float | None = None,
        lipschitz: float | None = None,
        potential: Any = None,
        offset: Any = None,
    ) -> Game:
        """Make a game from what a file holds, checked as a user's arguments are."""
        sets = ActionSets.of(actions)
        layout = sets.layout
        if function is not None:
            slopes = function.jacobian if jacobian == "method" else jacobian
            if slopes is not None and not callable(slopes):
                raise BlockError(f"a game's jacobian must be a function; got {slopes!r:.60}")
            if isinstance(function, ProvedPayoffs) and is_formula(function):
                if function.sets.layout == layout and function.sets != sets:
                    raise BlockError("the congestion game's bounds hold only for a mass of 1")
                # A file may hold stale bounds, or those of other routes.
                hypomonotonicity, lipschitz = function.hypomonotonicity, function.lipschitz
            game = cls.from_function(
                function,
                sets.players,
                jacobian=slopes,
                hypomonotonicity=hypomonotonicity,
                lipschitz=lipschitz,
                potential=function.potential if potential == "method" else potential,
            )
        elif offset is not None:
            game = cls.affine(matrix, offset, sets.players)
        elif tensors is not None:
            game = cls.from_tensors(tensors)
        else:
            checked = matrix if sparse.issparse(matrix) else payoff_matrix(matrix, "the matrix")
            game = cls(actions=layout, matrix=Entries.of(checked).matrix(*checked.shape))
        square = (sum(layout),) * 2
        matrix_fits = game.matrix is None or game.matrix.shape == square
        if game.joint_action_sets != sets or not matrix_fits:
            raise BlockError(f"the payoffs do not fit the actions {layout!r:.60}")
        return game.named(**names)

    def __repr__(self) -> str:
        actions = self.actions if len(self.actions) <= 8 else f"<{len(self.actions)} players>"
        title = f"{self.title!r}, " if self.title else ""
        return f"Game({title}actions={actions})"

    def _repr_html_(self) -> str:
        return game_html(self)


def _dense_if_small(matrix: Sparse) -> Array | Sparse:
    return matrix.toarray() if matrix.shape[0] <= _LARGEST_TABLE else matrix


@dataclass(frozen=True)
class GameMap(Block):
    """u = U(x); for strategies x, Δx·Δu ≤ μ|Δx|².

    Parameters
    ----------
    game
        The game. It fixes the size of both signals, and their split into players.

    Examples
    --------
    >>> from nashloop.blocks import GameMap
    >>> from nashloop.library import games
    >>> block = GameMap(games.rock_paper_scissors(loss=8))
    >>> block.ports().players, round(block.certificate().input_index, 6)  # ν = −μ
    ((3,), -3.5)
    """

    diagram_role = "game"

    game: Game

    def __post_init__(self) -> None:
        if isinstance(self.game, AnyGame):
            raise BlockError("GameMap takes one Game; an AnyGame is a block, so add it as it is")
        if not isinstance(self.game, Game):
            raise BlockError(
                f"GameMap takes a Game, not {type(self.game).__name__}; "
                "make one with Game.symmetric, Game.bimatrix or read_game"
            )

    def ports(self) -> Ports:
        return Ports(players=self.game.actions)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        """Return u = U(x), with no states: as matrices where it can, else as a nonlinear map."""
        if isinstance(self.game._map, AffinePayoff):
            return self.game._map.equations()
        if self.game.matrix is None:
            return Realisation(output=self.game._map)
        return ByMatrix(self.game.matrix)

    def certificate(self) -> Certificate:
        if self.ports().players != self.game.actions:
            return Certificate(basis="none", note="μ holds for the game's players, not its ports'")
        if self.game.overridden_methods:
            return Certificate(basis="none", note="its game's class changes the payoffs")
        mu = self.game._monotonicity
        certificate = Certificate(input_index=-mu.bound, sign=-1, basis=mu.basis, note=_note(mu))
        traits = Traits(
            lipschitz=self.game._lipschitz, declaration=self._declaration(), summary=self._summary
        )
        return certificate.with_traits(traits)

    def _declaration(self) -> str:
        """Word the game's constants as a report's assumption. A μ that L implies is left out."""
        game = self.game
        claims = []
        if game._lipschitz is None or game._declared is not None:
            claims.append(f"μ = {number(game._monotonicity.bound)}")
        if game._lipschitz is not None:
            claims.append(f"Lipschitz constant {number(game._lipschitz)}")
        return f"the declared {' and '.join(claims)}"

    def _summary(self) -> Summary:
        """Return the verdict for a picture. It may sample μ, so it waits until it is read."""
        estimated = self.game._monotonicity.basis == "estimated"
        return mu_summary(self.game._mu, estimated=estimated)

    def inequalities(self) -> list[Inequality]:
        game = self.game
        if self.ports().players != game.actions or game.overridden_methods:
            return []
        if isinstance(game._map, TensorPayoff):
            return list(game_inequalities.of_tensors(game._map))
        # What follows from a potential is stated for tangent spaces of simplices.
        all_simplices = bool(game.joint_action_sets.on_simplex.all())
        has_potential = game.declares_potential and all_simplices
        offered = game_inequalities.declared(game._declared, game._lipschitz, has_potential)
        return [replace(inequality, basis=game._basis) for inequality in offered]

    def self_description(self) -> Description:
        note = shortened(self.game.title, 40) or "game"
        return self._described(formula=r"U(\cdot)", note=note)

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        write_payoffs(page, self.game, u, y)


def _note(mu: Monotonicity) -> str:
    """Return a certificate's line on μ, which shows the estimate too if the bound is far off."""
    if mu.basis == "estimated":
        return "μ is not declared, and sampling proves nothing"
    shown = float(upper_bound(mu.bound))
    if math.isnan(mu.value) or math.isclose(mu.value, mu.bound, rel_tol=1e-6, abs_tol=1e-9):
        relation = "=" if shown == mu.value else "≤"
        return f"μ {relation} {shown:.6g}"
    return f"μ ≈ {mu.value:.6g}, and provably at most {shown:.6g}"
