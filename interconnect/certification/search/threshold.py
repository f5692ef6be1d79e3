"""The lowest common temperature above which a proof is found."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import limited
from nashloop.blocks.core.definite import Margin

from ...model.network import Node
from ...model.parameters import TEMPERATURE, Parameter, with_temperatures, without_schedules
from ...model.wiring import Wiring
from ...simulation.progress import Progress
from ..check.checker import Checker
from ..check.claim import Proof, RuleNotApplicable
from ..check.cut_loop import CutLoop, cocoercivity_of, form_for_proofs
from ..check.reductions.score_form import in_scores
from ..rules import proved_margin, rule_for, rule_of, rules_at
from ..rules.plain_sum import PlainSum
from ..rules.rule import Rule, Stage
from .declarations import tested_checker
from .effort import Effort
from .proof_search import Search, with_idle_blocks_first

_TOLERANCE = 5e-5
_ANCHORED_PADDING = 1e-3  # the proved constant wavers a little as the anchor moves
_ANCHORED_STEPS = (0.03, 0.005, 0.001, 0.0002)
_NEGLIGIBLE = 1e-11  # beside the loop's gains; the search stops at a threshold this small
_WORTH_ANCHORING = 1e-5  # below it the margins are so thin that an anchored proof comes and goes
_WORTH_COMPOSING = 0.97  # of the other rules' threshold
_COMPOSED_TOLERANCE = 1e-3
_COLDEST = 1e-300
_NEAR_MISS = 1.1
_LEFT_FOR_COSTLY_RULES = 0.7  # of the budget, once `certify` has tried the others
_UPWARDS = Stage.PLAIN_SUM, Stage.SHARPER
"""The stages whose proofs hold at every higher temperature."""


class Threshold(NamedTuple):
    """Proofs were found above ``lowest``. Up to ``everywhere`` that was checked only at points."""

    lowest: float
    everywhere: float


class _Bracket(NamedTuple):
    """A rule found nothing at ``low``; from ``high`` up, ``proof`` holds."""

    low: float
    high: float
    proof: Proof | None


@np.errstate(all="ignore")  # as in `certify`
def temperature_threshold(
    diagram: Wiring, effort: str = "normal", progress: bool = True
) -> Threshold | None:
    """Return the threshold; it is 0 if every temperature is certified, and None if none is."""
    diagram = without_schedules(diagram, form_for_proofs(diagram))
    flat, spend = form_for_proofs(in_scores(diagram)), Effort.named(effort)
    spend = spend._replace(keeps_proof=False)
    moved = Parameter.named(diagram, TEMPERATURE).blocks  # says so if there is none
    heated = [name for name, node in flat.network.nodes.items() if _has_temperature(node)]
    # A population block that was split lives on in its runs of players, "x.0" and so on.
    if any(name not in moved and name.rpartition(".")[0] not in moved for name in heated):
        return None  # the search moves every temperature, so "temperature" has to name them all
    try:
        checker = tested_checker(CutLoop(flat))
    except RuleNotApplicable:
        return None
    checkers = [each for each, _ in with_idle_blocks_first(checker)]  # at any temperature alike
    with Progress("searching", math.inf, "{n} steps", shown=progress) as bar:
        found = min(_of_rules(each, spend, bar.advance) for each in checkers)
        composed = _composed_threshold(Search(checkers[0], spend, bar.advance), found.lowest)
    if composed < found.lowest:
        return Threshold(composed, composed)
    return found if found.lowest < math.inf else None


def _of_rules(checker: Checker, effort: Effort, advance: Callable[[], None]) -> Threshold:
    """Return the threshold of all but the composed rules; it is infinite if they give no proof."""
    best, scale = math.inf, _score_scale(checker)
    for bracket in _brackets(checker, scale, rules_at(*_UPWARDS)):
        best = min(best, bracket.high)
        advance()
    if checker.loop.populations or not _WORTH_ANCHORING * scale < best < math.inf:
        return Threshold(best, best)

    def search_at(temperature: float) -> Search:
        advance()
        flat = checker.loop.diagram_flat
        flat = with_temperatures(flat, dict.fromkeys(flat.network.nodes, temperature))
        return Search(Checker(CutLoop(flat, idle=checker.loop.idle)), effort, advance)

    return Threshold(
        _local_threshold(search_at, _anchored_threshold(search_at, best), effort), best
    )


def _composed_threshold(search: Search, to_beat: float) -> float:
    """Bisect with the composed rules, whose every step is an LMI, if they gain on the others."""
    constants, scale = search.checker.loop.constants, _score_scale(search.checker)

    def holds(temperature: float) -> bool:
        cocoercivity = cocoercivity_of(constants, temperature)
        return bool(_first_rule(search, rules_at(Stage.COMPOSED), cocoercivity))

    starts = (
        [_WORTH_COMPOSING * to_beat] if to_beat < math.inf else [scale, 30 * scale, 1e3 * scale]
    )
    high = next(
        (start for start in starts if start > _NEGLIGIBLE * scale and holds(start)), math.inf
    )
    if high == math.inf:
        return high
    low = high / 4
    while low > _WORTH_ANCHORING * scale and holds(low):
        low, high = low / 8, low
    while low > _WORTH_ANCHORING * scale and high > low * (1 + _COMPOSED_TOLERANCE):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high * (1 + _COMPOSED_TOLERANCE)  # right at the edge the solver's answer comes and goes


def _has_temperature(node: Node) -> bool:
    """Whether it is a population block, or stands for one, whose temperature a proof uses."""
    if node.population:
        return any(own.rest_temperature for own in node.population.delta_passive)
    return bool(node.choice and node.description.interior_starts)


def certified_temperature(diagram: Wiring, effort: str, progress: bool) -> float | None:
    """Return the lowest temperature of the threshold."""
    threshold = temperature_threshold(diagram, effort, progress)
    return None if threshold is None else threshold.lowest


def proof_from_below(search: Search) -> tuple[Proof, Margin] | None:
    """Return the proof that the threshold's own search has for this temperature, if any.

    A solver can miss at one temperature what it finds at a lower one, where a proof holds for all
    above. Retracing that search makes `certify` succeed wherever the threshold says that it does.
    Misses are near misses, so a rule that fails in a clearly warmer loop too is spared.
    """
    checker, loop = search.checker, search.checker.loop
    gains = search.anchor.constants / loop.constants if search.anchor else 1.0
    temperature = float((gains * loop.temperatures).min())
    warmer = cocoercivity_of(loop.constants, _NEAR_MISS * temperature)
    near = [rule for rule in rules_at(*_UPWARDS) if Search(checker).first([rule], warmer)]
    if not near:
        return None
    for _, high, proof in _brackets(checker, _score_scale(checker), near, temperature):
        if proof and high <= temperature:
            margin = proved_margin(checker, proof)
            if found := (proof, margin) if margin else search.anchored([proof], afresh=False):
                return found
    return None


def _brackets(
    checker: Checker, scale: float, rules: list[type[Rule]], only: float = math.inf
) -> Iterator[_Bracket]:
    """Narrow each rule's threshold, unless it is seen to lie above ``only``.

    Nothing here depends on the diagram's own temperature, so that the search can be retraced.
    """
    start = math.inf
    tried: list[type[Rule]] = [PlainSum, *rules]
    for rule in dict.fromkeys(tried):
        for bracket in _narrowed(checker, rule, start, scale):
            yield bracket
            if bracket.high <= _NEGLIGIBLE * scale:
                return
            if rule is PlainSum:  # it needs no solver, and the others have to beat it
                start = bracket.high
            elif bracket.low >= only:
                break


def _score_scale(checker: Checker) -> float:
    """Return a first guess at how far the strategies move the differences of the scores."""
    guesses = []
    with suppress(RuleNotApplicable):
        rest = checker.rest_map
        scores = rest.differences(rest.inputs[checker.loop.scores])
        guesses.append(float(rest.reach(scores, constant=False).max()))
    with suppress(RuleNotApplicable):
        total = checker.plain_sum.sum
        guesses.append(abs(total.margin(total.base_weights, 0 * checker.loop.constants).value))
    return min((guess for guess in guesses if 0 < guess < math.inf), default=1.0)


def _narrowed(checker: Checker, rule: type[Rule], high: float, scale: float) -> Iterator[_Bracket]:
    search, low, proof = Search(checker), 0.0, None
    rising = (scale * 100.0**power for power in (0, 1, 2, 3, 4, 6, 9, 13, 20))
    for step in range(70):
        if high <= low * (1 + 2 * _TOLERANCE) or search.skipped:
            return
        # Mostly ask whether the last proof was the best; halving the bracket guards against creep.
        trial = high * (math.sqrt(max(low / high, 0.01)) if step % 3 == 2 else 1 - _TOLERANCE)
        if high == math.inf and (trial := next(rising, math.inf)) == math.inf:
            return
        if found := search.first([rule], cocoercivity_of(checker.loop.constants, trial)):
            proof = found[0]
            high = max(low, _reach(checker, proof, found[1].value, trial))
        else:
            low = trial
        yield _Bracket(low, high, proof)


def _reach(checker: Checker, proof: Proof, above: float, temperature: float) -> float:
    """Return a temperature down to which a proof, with the margin ``above`` here, is checked."""
    constants = checker.loop.constants
    try:
        below = rule_for(checker, proof).applied.margin(proof, 0 * constants)
    except RuleNotApplicable:
        return temperature
    # The margin is concave and rising, so where its chord is zero the proof all but holds.
    chord = temperature * -below.value / (above - below.value) if below.value < 0 else 0.0
    room = max(1e-15 * chord, (below.value - below.floor) / constants.min(), 1e-17 * temperature)
    for lowest in (chord, *(chord + room * 8.0**power for power in range(1, 12))):
        tried = cocoercivity_of(constants, max(math.nextafter(lowest, math.inf), _COLDEST))
        if lowest < temperature and proved_margin(checker, proof, tried):
            return float(lowest)
    return temperature


def _anchored_threshold(search_at: Callable[[float], Search], unanchored: float) -> float:
    """Walk down in small steps: the anchor moves with ε, so success is not monotone in it."""
    hints: list[Proof] = []

    def promising(temperature: float) -> bool:
        found = search_at(temperature).promising(hints)
        hints[:] = [found] if found else hints
        return found is not None

    if not promising(high := unanchored * (1 - _ANCHORED_PADDING)):
        return unanchored
    for step in _ANCHORED_STEPS:
        while promising(high * (1 - step)):
            high *= 1 - step
    # The walk estimated its constants and carried its proofs along; `certify` does neither.
    lowest, step = high * (1 + _ANCHORED_PADDING), _ANCHORED_STEPS[1]
    while lowest < unanchored and not search_at(lowest).anchored():
        lowest, step = lowest * (1 + step), 2 * step
    return min(lowest, unanchored)


def _first_rule(
    search: Search, rules: list[type[Rule]], cocoercivity: Array | None = None
) -> type[Rule] | None:
    """Return the first rule that gives a proof, within the work that `certify` would have left."""
    with limited(_LEFT_FOR_COSTLY_RULES * search.effort.budget_for(search.checker.loop)):
        found = search.first(rules, cocoercivity)
    return rule_of(found[0]) if found else None


def _local_threshold(search_at: Callable[[float], Search], high: float, effort: Effort) -> float:
    """Walk on with the rules that work from the rest point, which prove one temperature each."""
    rules, reached, failed = rules_at(Stage.CAPPED, Stage.FROM_REST_POINT), [high], 0.0
    for step in effort.steps:
        while len(reached) <= (most := 2.5 / effort.steps[0]):
            # Where proofs go on and on, the steps grow, and the walk ends somewhere.
            trial = reached[-1] * (1 - step * (1 if len(reached) < most / 2 else 2.5))
            if trial <= failed or not (rule := _first_rule(search_at(trial), rules)):
                failed = max(failed, trial)
                break
            rules = rules[rules.index(rule) :]  # those before it have failed in a warmer loop
            reached.append(trial)
    # Right at the edge a proof comes and goes with the samples, so a step is left to spare.
    return min(high, reached[-1] * (1 + effort.steps[-1])) if len(reached) > 1 else high
