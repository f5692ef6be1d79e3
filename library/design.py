"""Tune a positive-real filter for a game.

The filters are sums of high-pass *sections*, Σ gains[k]·s/(s + corners[k]). Many are judged at
once: `gains` and `corners` then have a row for each filter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nashloop.blocks import LTI, AnyGame, Game
from nashloop.blocks.core import (
    AnalysisError,
    NashloopError,
    owners,
    per_player,
    quoted,
    tangent_basis,
)
from nashloop.blocks.core.arrays import (
    Array,
    PerPlayer,
    positive_per_player,
    real_array,
    real_number,
    whole_number,
)
from nashloop.blocks.core.markup import card, paragraph
from nashloop.blocks.core.wording import lower_bound
from nashloop.blocks.games.any_game import is_class
from nashloop.blocks.games.edge_games import edge_slopes
from nashloop.interconnect import Diagram, Report
from nashloop.interconnect.certification.check.cut_loop import form_for_proofs
from nashloop.interconnect.certification.search.effort import Effort, EffortName
from nashloop.interconnect.simulation.progress import Progress

from . import filters, schemes

if TYPE_CHECKING:
    import control

    from nashloop.blocks.passivity import LinearCertificate


__all__ = ["TunedFilter", "tune_filter"]

MAX_STATES = 120
"""The most states on the tangent space; the search takes thousands of dense eigenvalue problems."""

TIE = 1e-4
"""Figures this close, relatively, count as equal, and a second aim decides."""

AIMS = ("decay", "critical_temperature", "proof", "step")

MOST_PROOFS = 12
"""How many filters are handed to `certify`."""


class NoFilterFound(AnalysisError):
    """No filter that was tried has a proof."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TunedFilter:
    """The best filter found, and what it reaches.

    Attributes
    ----------
    system : control.TransferFunction
        Σ gains[k]·s/(s + corners[k]).
    certificate : LinearCertificate
        The filter's own; ``loop.certify()`` speaks for the loop.
    gains, corners : tuple of float
        The sections, slowest first.
    loop : Diagram
        Higher-order learning with this filter, at the temperature asked for.
    decay_rate : float
        Minus the largest real part among that loop's modes at rest; negative if it is unstable.
    critical_temperature : float or None
        Where the loop loses stability as the temperature falls; None if it does not.
    report : Report or None
        For ``aim="proof"``, the loop's verified proof; for ``aim="step"``, that of
        ``loop.discretise(step)``. None for the other aims.
    step : float or None
        For ``aim="step"``, the loop's longest certified step.

    Examples
    --------
    >>> from nashloop.library import design, games
    >>> tuned = design.tune_filter(games.rock_paper_scissors(8), temperature=1)
    >>> tuned.certificate.positive_real, tuned.loop.equilibrium().stability
    (True, 'stable')
    """

    system: control.TransferFunction
    certificate: LinearCertificate
    gains: tuple[float, ...]
    corners: tuple[float, ...]
    loop: Diagram
    decay_rate: float
    critical_temperature: float | None
    report: Report | None = None
    step: float | None = None

    def __str__(self) -> str:
        sections = zip(self.gains, self.corners, strict=True)
        formula = " + ".join(f"{gain:.4g} s/(s + {corner:.4g})" for gain, corner in sections)
        decay = f"local decay rate {self.decay_rate:.4g}"
        if self.decay_rate <= 0:
            decay += " (not stable: widen the bounds, or raise the temperature)"
        critical = self.critical_temperature
        limit = "never loses stability" if critical is None else f"stable above ε = {critical:.4g}"
        if self.step:
            limit += f"; certified in rounds at the step {lower_bound(self.step)}"
        proof = "" if self.report is None else f"\n{self.report}"
        return f"H(s) = {formula}\n{decay}; {limit}\n{self.certificate}{proof}"

    def _repr_html_(self) -> str:
        title, *lines = str(replace(self, report=None)).splitlines()
        proof = self.report._repr_html_() if self.report else ""
        return card(title, map(paragraph, lines)) + proof


def tune_filter(
    game: Game | AnyGame,
    temperature: float,
    *,
    aim: Literal["decay", "critical_temperature", "proof", "step"] = "decay",
    sections: int = 1,
    gain: tuple[float, float] = (0.1, 10.0),
    corner: tuple[float, float] = (0.1, 10.0),
    gamma: ArrayLike = 1,
    effort: EffortName = "normal",
    progress: bool = True,
) -> TunedFilter:
    """Search the sums of high-pass sections for the best filter in ``schemes.h_exp_d_rl``.

    The aims ``"proof"`` and ``"step"`` speak for every start. The others are local, about the rest
    point that ``loop.equilibrium()`` finds. Each search is repeatable, but proves no optimum.

    Parameters
    ----------
    game : Game or AnyGame
        The game to learn, or a class of games. For a class the proof is for every game, and the
        local figures are those of the worst among some linear games from its edge.
    temperature : float
        Where the decay rate is taken, and the proof holds.
    aim : {"decay", "critical_temperature", "proof", "step"}
        The fastest local decay, or the lowest critical temperature. The decay rate counts every
        mode, so it cannot pass γ or the slowest corner; ties go to the filter whose strategies
        settle fastest. Ties in the critical temperature go to the fastest decay.
        ``"proof"`` returns the first filter found with which the loop is certified, and
        ``"step"`` the one with the longest ``loop.certified_step()``.
    sections : int
        How many high-pass sections to add up, from 1 to 6.
    gain : (float, float)
        Bounds on the whole filter's gain H(∞), which the sections share.
    corner : (float, float)
        Bounds on each corner. A low critical temperature favours slow corners, and so slow
        settling: the lower bound sets that trade.
    gamma : float or sequence of float
        The learning rate, or one for each player.
    effort : {"quick", "normal", "thorough"}
        For ``aim="proof"``, what ``loop.certify`` may spend on each filter. The quick rules gain
        next to nothing from these filters.
    progress : bool
        Whether a search for a proof shows its progress, if it takes more than a second.

    Returns
    -------
    TunedFilter
        The filter, its loop and both figures. Every candidate is positive real with H(0) = 0.

    Raises
    ------
    NashloopError
        If the loop has more than 120 free states: (actions − players) × (sections + 1).
    AnalysisError
        If the aim is a proof or a step, and no filter that was tried has one. The message says why.

    Notes
    -----
    The result's ``certificate`` is the filter's own. Only a report speaks for every start.

    For a proof, a grid of 7 gains and 5 corners is screened by linear stability. Up to 12 of the
    stable filters go to ``certify``, by turns the fastest and the weakest that is left; those that
    stay stable a third colder come first. Several sections share the gain equally.

    For a step, the filter with the longest critical step joins that grid, and up to 12 are tried
    in the order of their critical steps, which no certified step can exceed.

    Examples
    --------
    >>> from nashloop.library import design, games
    >>> tuned = design.tune_filter(games.rock_paper_scissors(8), temperature=1)
    >>> round(tuned.decay_rate, 2)  # s/(s + 1) reaches 0.12
    1.0
    >>> design.tune_filter(games.rock_paper_scissors(8), 0.5, aim="proof").report.verify()
    True
    """
    temperature = real_number(temperature, "temperature")
    rates = positive_per_player(gamma, "gamma")
    unfiltered = schemes.exp_d_rl(game, rates, temperature)
    form_for_proofs(unfiltered)  # The blocks check their own values.
    sections = whole_number(sections, "sections", 1, 6, NashloopError)
    _check_request(game, aim, sections)
    Effort.named(effort)
    space = _SearchSpace(sections, _bounds(gain, "gain"), _bounds(corner, "corner"))
    modes = _ClassModes(game, rates, temperature) if is_class(game) else _FilterModes(game, rates)
    search = _Search(game, rates, temperature, space, modes)
    if aim in ("proof", "step") and is_class(game) and (game.least_mu or 0) > 2 * temperature:
        raise NoFilterFound(
            f"found no filter with a proof at temperature {temperature:g}, and there is none: "
            "below μ/2 the game μx has several rest points, which such a filter does not move; "
            "raise the temperature"
        )
    if aim == "proof":
        return search.with_proof(unfiltered, effort, progress)
    if aim == "step":
        return search.with_longest_step(progress)
    if aim == "critical_temperature":
        return search.with_lowest_critical_temperature()
    return search.with_fastest_decay()


@dataclass(frozen=True)
class _Search:
    """The search for one game's filter, with a method for each aim."""

    game: Game | AnyGame
    gamma: PerPlayer
    temperature: float
    space: _SearchSpace
    modes: _FilterModes

    def with_fastest_decay(self) -> TunedFilter:
        return self._result_at(self.space.minimise(self._growth_rate))

    def with_proof(self, unfiltered: Diagram, effort: EffortName, progress: bool) -> TunedFilter:
        """Return the first filter on the grid that has a proof; see `_promising` for the order."""
        gains, corners = self.space.grid()
        # A filter is fragile if the loop is unstable when a third colder.
        fragile = self.modes.growth(self.temperature * 2 / 3, gains, corners) >= 0
        order = _promising(self._growth_rate(gains, corners), fragile, gains.sum(axis=1))
        loops = [self._wired(gains[k], corners[k])[1] for k in order[:MOST_PROOFS]]
        place, report = _first_proved(loops, unfiltered, self.temperature, effort, progress)
        return self._result(gains[order[place]], corners[order[place]], report)

    def with_longest_step(self, progress: bool) -> TunedFilter:
        """Return the filter with the longest certified step, among those of long critical steps."""
        critical_steps = partial(self.modes.critical_steps, self.temperature)
        best = self.space.minimise(lambda gains, corners: -critical_steps(gains, corners))
        best_gains, best_corners = self.space.filters(best[:, None])
        grid_gains, grid_corners = self.space.grid()
        gains, corners = (
            np.vstack([best_gains, grid_gains]),
            np.vstack([best_corners, grid_corners]),
        )
        limits = critical_steps(gains, corners)
        order = np.argsort(-limits, kind="stable")[:MOST_PROOFS].tolist()
        loops = [self._wired(gains[k], corners[k])[1] for k in order]
        place, step, report = _longest_proved(loops, limits[order], self.temperature, progress)
        return replace(self._result(gains[order[place]], corners[order[place]], report), step=step)

    def with_lowest_critical_temperature(self) -> TunedFilter:
        """Find the lowest critical temperature, and then the fastest filter that ties with it."""
        game, fastest = self.game, self.with_fastest_decay()
        if fastest.critical_temperature is None or is_class(game):
            return fastest
        # Above μ/2 every positive-real filter is stable; an estimated μ may fall short.
        top = max(game.hypomonotonicity() / 2, 1.1 * fastest.critical_temperature)
        shares = np.append(np.geomspace(1, 1e-3, 100), np.geomspace(3e-4, 1e-6, 6))
        falling = (top * shares).tolist()
        start = self.space.minimise(partial(self.modes.critical_temperatures, falling))
        most_stable = self._result_at(start)

        def ties(tuned: TunedFilter) -> bool:
            lowest = most_stable.critical_temperature or 0
            return (tuned.critical_temperature or 0) <= (1 + 2 * TIE) * lowest

        if ties(fastest):
            return fastest
        limit = (1 + TIE) * (most_stable.critical_temperature or falling[-1])
        required = [*(above for above in falling if above > limit), limit]

        def cost(gains: Array, corners: Array) -> Array:
            """Rank the filters that are stable down to the limit by growth, before all others."""
            critical = self.modes.critical_temperatures(required, gains, corners)
            bounded_growth = np.arctan(self._growth_rate(gains, corners))  # always below 2
            return np.where(critical > 0, 2 + critical / top, bounded_growth)

        # This optimum is on the edge of what the grid can see, so step back until the full test
        # agrees.
        edge = self.space.minimise(cost, start)
        for back in (0, 0.003, 0.01, 0.03, 0.1, 0.3):
            tuned = self._result_at(edge + back * (start - edge))
            if ties(tuned):
                return tuned
        return most_stable

    def _growth_rate(self, gains: Array, corners: Array) -> Array:
        """Return each filter's largest real part; the modes that move strategies break ties."""
        on_tangent_space = self.modes.growth(self.temperature, gains, corners)
        # Off the tangent space only the learner's and the filter's own poles remain.
        elsewhere = -corners.min(axis=1).clip(max=np.min(self.gamma))
        return np.asarray(np.maximum(on_tangent_space, elsewhere) + TIE * on_tangent_space)

    def _wired(self, gains: Array, corners: Array) -> tuple[control.TransferFunction, Diagram]:
        """Return one filter, and the loop that has it."""
        system = filters.high_pass_sum(gains.tolist(), corners.tolist())
        return system, schemes.h_exp_d_rl(self.game, system, self.gamma, self.temperature)

    def _result_at(self, point: Array) -> TunedFilter:
        """Return the result for one point of the search space."""
        gains, corners = self.space.filters(point[:, None])
        return self._result(gains[0], corners[0])

    def _result(self, gains: Array, corners: Array, report: Report | None = None) -> TunedFilter:
        system, loop = self._wired(gains, corners)
        decay_rate, critical = self.modes.figures(loop, self.temperature, gains, corners)
        return TunedFilter(
            system=system,
            certificate=LTI(system).certificate(),
            gains=tuple(gains.tolist()),
            corners=tuple(corners.tolist()),
            loop=loop,
            decay_rate=decay_rate,
            critical_temperature=critical,
            report=report,
        )


def _promising(growth: Array, fragile: NDArray[np.bool_], strength: Array) -> list[int]:
    """Order the stable filters: by turns the fastest and the weakest, and the fragile ones last.

    ``strength`` is a filter's whole gain. A strong filter damps best, but can be harder to prove.
    """
    order: list[int] = []
    stable = growth < 0
    for group in np.flatnonzero(stable & ~fragile), np.flatnonzero(stable & fragile):
        fastest = group[np.argsort(growth[group], kind="stable")]
        weakest = group[np.argsort(strength[group], kind="stable")]
        order += np.column_stack([fastest, weakest]).ravel().tolist()
    return list(dict.fromkeys(order))


def _first_proved(
    loops: list[Diagram],
    unfiltered: Diagram,
    temperature: float,
    effort: EffortName,
    progress: bool,
) -> tuple[int, Report]:
    """Return the place of the first loop with a proof, and its report."""
    failure = f"found no filter with a proof at temperature {temperature:g}"
    witness = unfiltered.certify(sharper=False).witness
    if witness and witness.kind == "several rest points":
        raise NoFilterFound(
            f"{failure}, and there is none: the loop has {witness.description}, "
            "which such a filter does not move; raise the temperature"
        )
    with Progress("trying filters", len(loops), "{n_fmt}/{total_fmt}", shown=progress) as bar:
        for place, loop in enumerate(loops):
            bar.reach(place)
            report = loop.certify(refute=False, effort=effort, progress=False)
            if report.certified and report.verify():
                return place, report
    if not loops:
        raise NoFilterFound(
            f"{failure}: none on a grid within the bounds makes the rest point stable; "
            "widen the bounds on gain and corner, or raise the temperature"
        )
    if report.reason:
        raise NoFilterFound(f"{failure}: {report.reason}")
    harder = "" if effort == "thorough" else "a higher effort, "
    raise NoFilterFound(
        f"{failure}: the {len(loops)} tried make the rest point stable, but no rule proved more; "
        f"try {harder}other bounds on gain and corner, or a higher temperature"
    )


def _longest_proved(
    loops: list[Diagram], critical_steps: Array, temperature: float, progress: bool
) -> tuple[int, float, Report]:
    """Return the place of the loop with the longest certified step, that step, and its proof."""

    def proof_at(loop: Diagram, step: float) -> Report:
        return loop.discretise(step).certify(refute=False, progress=False)

    best, longest = 0, 0.0
    with Progress("trying filters", len(loops), "{n_fmt}/{total_fmt}", shown=progress) as bar:
        for place, loop in enumerate(loops):
            bar.reach(place)
            to_beat = 1.01 * longest
            if critical_steps[place] <= to_beat or (longest and not proof_at(loop, to_beat)):
                continue
            step = loop.certified_step(progress=False) or 0.0
            if step > longest:
                best, longest = place, step
    if longest:
        report = proof_at(loops[best], longest)
        if report.verify():
            return best, longest, report
    raise NoFilterFound(
        f"found no filter with a certified step at temperature {temperature:g}; "
        "try other bounds on gain and corner, or a higher temperature"
    )


@dataclass(frozen=True)
class _SearchSpace:
    """The filters within bounds, as a cube: the gain, each corner, and the sections' shares."""

    sections: int
    gain: tuple[float, float]
    corner: tuple[float, float]

    def filters(self, points: Array) -> tuple[Array, Array]:
        """Return a row of gains and a row of corners for each column of ``points``."""
        total, places, cuts = np.split(points.T, [1, 1 + self.sections], axis=1)
        shares = np.diff(np.sort(cuts, axis=1), prepend=0.0, append=1.0, axis=1)
        return shares * _between(self.gain, total), np.sort(_between(self.corner, places), axis=1)

    def grid(self) -> tuple[Array, Array]:
        """Return filters spread over the bounds, as `filters` does, with short numbers."""
        corner_offsets = (np.arange(self.sections) - (self.sections - 1) / 2) / (2 * self.sections)
        rows = [
            (
                _short(self.gain, total),
                *(_short(self.corner, place + offset) for offset in corner_offsets),
            )
            for total, place in product(np.linspace(0, 1, 7), np.linspace(0, 1, 5))
        ]
        totals, corners = np.split(np.unique(rows, axis=0), [1], axis=1)
        return totals.repeat(self.sections, axis=1) / self.sections, corners

    def minimise(self, cost: Callable[[Array, Array], Array], start: Array | None = None) -> Array:
        """Search without derivatives, as the best filter lies where two modes meet."""
        from scipy.optimize import differential_evolution

        solution = differential_evolution(
            lambda points: cost(*self.filters(points.clip(0, 1))),
            [(-0.05, 1.05)] * (2 * self.sections),  # The margin lets a point land on a bound.
            x0=start,
            seed=0,
            maxiter=150,
            tol=1e-6,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        return np.asarray(solution.x.clip(0, 1))


def _between(bounds: tuple[float, float], fractions: Array) -> Array:
    """Return values between the bounds, at these fractions of a logarithmic scale."""
    low, high = bounds
    return np.clip(low ** (1 - fractions) * high**fractions, low, high)


def _short(bounds: tuple[float, float], fraction: float) -> float:
    """Return a value between the bounds, to two digits if they allow it."""
    return float(np.clip(float(f"{_between(bounds, np.array(fraction)):.2g}"), *bounds))


def _bounds(bounds: object, what: str) -> tuple[float, float]:
    values = real_array(bounds, f"the bounds on {what}")
    if values.shape != (2,) or not 0 < values[0] <= values[1]:
        raise NashloopError(
            f"{what} must be bounds (low, high) with 0 < low ≤ high; got {bounds!r}"
        )
    return float(values[0]), float(values[1])


def _check_request(game: Game | AnyGame, aim: str, sections: int) -> None:
    """Refuse an unknown aim, and a game that cannot be tuned for."""
    if aim not in AIMS:
        raise NashloopError(f"aim must be one of {quoted(AIMS)}; got {aim!r}")
    if is_class(game):
        if game.least_mu is None:
            raise NashloopError("give the AnyGame a hypomonotonicity or a lipschitz")
        return
    if not game.joint_action_sets.are_shares:
        raise NashloopError(
            "tune_filter takes games of mixed strategies, but this one has boxes or masses; "
            "compare filters with loop.sweep, and certify each"
        )
    states = (sum(game.actions) - len(game.actions)) * (sections + 1)
    if states == 0:
        raise NashloopError("no player has a choice of actions, so there is nothing to tune")
    if states > MAX_STATES:
        raise NashloopError(
            f"this loop has {states} free states and tune_filter takes at most {MAX_STATES}; use "
            "fewer sections, tune on a smaller game of the same kind, or compare with loop.sweep"
        )


class _FilterModes:
    """One game's loop, linearised on the tangent space, with the high-pass sections left open.

    A filter with H(0) = 0 does not move the rest point, so each temperature is solved for once.
    """

    def __init__(self, game: Game, gamma: PerPlayer) -> None:
        self._game, self._gamma = game, gamma
        self._basis = tangent_basis(game.actions).toarray()
        rates = per_player(gamma, game.actions, "gamma")
        self._rates = np.repeat(rates, np.array(game.actions) - 1)
        self._known: dict[float, tuple[Array, Array]] = {}

    def growth(self, temperature: float, gains: Array, corners: Array) -> Array:
        """Return the largest real part of the modes; each row of the arrays is one filter."""
        return np.asarray(self._modes(temperature, gains, corners).real.max(axis=1))

    def critical_steps(self, temperature: float, gains: Array, corners: Array) -> Array:
        """Return the steps at which Euler's method turns unstable; negative if the ODE is."""
        modes = self._modes(temperature, gains, corners)
        seen = (-2 * modes.real / np.abs(modes) ** 2).min(axis=1)
        # Off the tangent space only the learner's and the filter's own poles remain.
        return np.asarray(np.minimum(seen, 2 / corners.max(axis=1).clip(min=np.max(self._gamma))))

    def _modes(self, temperature: float, gains: Array, corners: Array) -> NDArray[np.complex128]:
        return self._modes_of(*self._linearised(temperature), gains, corners)

    def _modes_of(
        self, plain: Array, slope: Array, gains: Array, corners: Array
    ) -> NDArray[np.complex128]:
        """Return a row of eigenvalues for each filter; the states are z, then each section's w.

        ``plain`` is the Jacobian of the loop without a filter, and ``slope`` the soft-max's.
        """
        size, (count, sections) = len(plain), gains.shape
        blocks = np.zeros((count, sections + 1, size, sections + 1, size), plain.dtype)
        K, a = gains[:, :, None, None], corners[:, :, None, None]
        blocks[:, 0, :, 0] = plain - K.sum(axis=1) * self._rates[:, None] * slope
        for k in range(sections):  # Section k is K(x − w), with dw/dt = a(x − w).
            blocks[:, 0, :, k + 1] = K[:, k] * np.diag(self._rates)
            blocks[:, k + 1, :, 0] = a[:, k] * slope
            blocks[:, k + 1, :, k + 1] = -a[:, k] * np.eye(size)
        modes = np.linalg.eigvals(blocks.reshape(count, (sections + 1) * size, -1))
        return np.asarray(modes, dtype=np.complex128)

    def figures(
        self, loop: Diagram, temperature: float, gains: Array, corners: Array
    ) -> tuple[float, float | None]:
        """Return the decay rate and the critical temperature of the loop with one filter."""
        return -float(loop.equilibrium().eigenvalues.real.max()), loop.critical_temperature()

    def critical_temperatures(self, falling: list[float], gains: Array, corners: Array) -> Array:
        """Return where, along falling temperatures, each loop first turns unstable; 0 if never."""
        critical, growth_before = np.zeros(len(gains)), np.zeros(len(gains))
        stable = np.arange(len(gains))
        for higher, temperature in zip([falling[0], *falling], falling, strict=False):
            growth = self.growth(temperature, gains[stable], corners[stable])
            lost = growth > 0
            # Interpolate to where the growth is 0, on a logarithmic scale of temperatures.
            share = growth[lost] / (growth[lost] - growth_before[stable[lost]])
            critical[stable[lost]] = temperature * (higher / temperature) ** share
            growth_before[stable] = growth
            stable = stable[~lost]
            if not stable.size:
                break
        return critical

    def _linearised(self, temperature: float) -> tuple[Array, Array]:
        """Return the Jacobians of the loop without a filter and of the soft-max."""
        if temperature not in self._known:
            loop = schemes.exp_d_rl(self._game, self._gamma, temperature)
            rest, player = loop.equilibrium(), owners(self._game.actions)
            plain = loop.flatten().jacobian(0.0, rest["z"])
            x = rest["x"]
            slope = (np.diag(x) - np.outer(x, x) * (player[:, None] == player)) / temperature
            basis = self._basis
            self._known[temperature] = basis.T @ plain @ basis, basis.T @ slope @ basis
        return self._known[temperature]


class _ClassModes(_FilterModes):
    """The same for the worst of some linear games from a class's edge, at equal shares of two.

    Such a game acts on the tangent coordinates of two players as one complex slope does.
    """

    def __init__(self, games: AnyGame, gamma: PerPlayer, temperature: float) -> None:
        if isinstance(gamma, tuple):
            raise NashloopError("for an AnyGame, tune_filter takes one gamma for all the players")
        self._mu, self._gamma, self._rates = games.least_mu or 0.0, gamma, np.array([gamma])
        self._slopes = edge_slopes(games.least_mu, games.lipschitz, 2 * temperature)

    def _modes(self, temperature: float, gains: Array, corners: Array) -> NDArray[np.complex128]:
        choice = np.array([[0.5 / temperature]])  # the soft-max's slope at equal shares of two
        plains = (self._rates * (slope * choice - 1) for slope in self._slopes)
        return np.hstack([self._modes_of(plain, choice, gains, corners) for plain in plains])

    def figures(
        self, loop: Diagram, temperature: float, gains: Array, corners: Array
    ) -> tuple[float, float | None]:
        seen = float(self.growth(temperature, gains[None], corners[None])[0])
        # Above μ/2 every such filter is certified, and none helps in the game μx below it.
        critical = self._mu / 2 if self._mu > 0 else None
        return min(-seen, float(corners.min()), float(self._rates[0])), critical
