"""The lowest common temperature above which a proof is found.

A rule whose proofs hold at every higher temperature has a threshold, which is bracketed. Below the
best of those, proofs depend on the rest point, which moves with the temperature. So the search
walks down in steps: first with anchoring, and then with the rules that work from the rest point.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import limited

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
from .effort import OUT_OF_WORK, Effort
from .proof_search import Proved, Search, with_idle_blocks_first

_TOLERANCE = 5e-5
_ANCHORED_PADDING = 1e-3  # the proved constant wavers a little as the anchor moves
_ANCHORED_STEPS = (0.03, 0.005, 0.001, 0.0002)
_NEGLIGIBLE = 1e-11  # beside the loop's gains; the search stops at a threshold this small
_WORTH_ANCHORING = 1e-5  # below it the margins are so thin that an anchored proof comes and goes
_WORTH_COMPOSING = 0.97  # of the other rules' threshold
_COMPOSED_TOLERANCE = 1e-3
_COLDEST = 1e-300
_NEAR_MISS = 1.1  # a rule that fails even this much warmer has not failed by the solver's fault
_MOST_TRIALS = 70
_LONGEST_WALK = 2.5  # the sum of the shares by which its first steps lower the temperature
_LONG_STEPS = 2.5  # the factor by which the steps grow, halfway through such a walk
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
    flat = form_for_proofs(in_scores(diagram))
    verdicts_only = Effort.named(effort)._replace(keeps_proof=False)
    moved = Parameter.named(diagram, TEMPERATURE).blocks  # says so if there is none
    heated = [name for name, node in flat.network.nodes.items() if _has_temperature(node)]
    # A population block that was split lives on in its runs of players, "x.0" and so on.
    if any(name not in moved and name.rpartition(".")[0] not in moved for name in heated):
        return None  # the search moves every temperature, so "temperature" has to name them all
    try:
        checker = tested_checker(CutLoop(flat))
    except RuleNotApplicable:
        return None
    # Whether a block stays idle does not depend on the temperature.
    checkers = [variant for variant, _ in with_idle_blocks_first(checker)]
    with Progress("searching", math.inf, "{n} steps", shown=progress) as bar:
        best = min(_of_rules(variant, verdicts_only, bar.advance) for variant in checkers)
        composed = _composed_threshold(Search(checkers[0], verdicts_only, bar.advance), best.lowest)
    if composed < best.lowest:
        return Threshold(composed, composed)
    return best if best.lowest < math.inf else None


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

    anchored = _anchored_threshold(search_at, best)
    return Threshold(_local_threshold(search_at, anchored, effort), best)


def _composed_threshold(search: Search, to_beat: float) -> float:
    """Bisect with the composed rules, whose every step is an LMI, if they gain on the others."""
    constants, scale = search.checker.loop.constants, _score_scale(search.checker)

    def holds(temperature: float) -> bool:
        cocoercivity = cocoercivity_of(constants, temperature)
        return bool(_first_rule(search, rules_at(Stage.COMPOSED), cocoercivity))

    if to_beat < math.inf:
        starts = [_WORTH_COMPOSING * to_beat]
    else:
        starts = [scale, 30 * scale, 1e3 * scale]
    for high in starts:
        if high > _NEGLIGIBLE * scale and holds(high):
            break
    else:
        return math.inf
    low = high / 4
    while low > _WORTH_ANCHORING * scale and holds(low):
        low, high = low / 8, low
    while low > _WORTH_ANCHORING * scale and high > low * (1 + _COMPOSED_TOLERANCE):
        middle = math.sqrt(low * high)
        if holds(middle):
            high = middle
        else:
            low = middle
    return high * (1 + _COMPOSED_TOLERANCE)  # right at the edge the solver's answer comes and goes


def _has_temperature(node: Node) -> bool:
    """Whether it is a population block, or stands for one, whose temperature a proof uses."""
    if node.population:
        return any(protocol.rest_temperature for protocol in node.population.delta_passive)
    return bool(node.choice and node.description.interior_starts)


def certified_temperature(diagram: Wiring, effort: str, progress: bool) -> float | None:
    """Return the lowest temperature of the threshold."""
    threshold = temperature_threshold(diagram, effort, progress)
    return None if threshold is None else threshold.lowest


def proof_from_below(search: Search) -> Proved | None:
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
    for _, high, proof in _brackets(checker, _score_scale(checker), near, needed=temperature):
        if proof and high <= temperature:
            if margin := proved_margin(checker, proof):
                return proof, margin
            if anchored := search.anchored([proof], afresh=False):
                return anchored
    return None


def _brackets(
    checker: Checker, scale: float, rules: list[type[Rule]], needed: float = math.inf
) -> Iterator[_Bracket]:
    """Narrow each rule's threshold, unless it is seen to lie above ``needed``.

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
            elif bracket.low >= needed:
                break


def _score_scale(checker: Checker) -> float:
    """Return a first guess at how far the strategies move the differences of the scores."""
    guesses = []
    with suppress(RuleNotApplicable):
        rest = checker.rest_map
        scores = rest.differences(rest.inputs[checker.loop.scores])
        guesses.append(float(rest.typical_spread(scores, constant=False).max()))
    with suppress(RuleNotApplicable):
        total = checker.plain_sum.sum
        guesses.append(abs(total.margin(total.base_weights, 0 * checker.loop.constants).value))
    return min((guess for guess in guesses if 0 < guess < math.inf), default=1.0)


def _narrowed(checker: Checker, rule: type[Rule], high: float, scale: float) -> Iterator[_Bracket]:
    """Yield ever narrower brackets on one rule's threshold, below ``high``."""
    search = Search(checker)
    low = 0.0
    proof = None
    warmer_trials = (scale * 100.0**power for power in (0, 1, 2, 3, 4, 6, 9, 13, 20))
    for step in range(_MOST_TRIALS):
        if high <= low * (1 + 2 * _TOLERANCE) or search.skipped:
            return
        if high == math.inf:  # there is no proof yet
            trial = next(warmer_trials, math.inf)
            if trial == math.inf:
                return
        elif step % 3 == 2:  # halving the bracket now and then guards against creep
            trial = high * math.sqrt(max(low / high, 0.01))
        else:  # mostly, ask whether the last proof was the best
            trial = high * (1 - _TOLERANCE)
        if proved := search.first([rule], cocoercivity_of(checker.loop.constants, trial)):
            proof, margin = proved
            high = max(low, _reach(checker, proof, margin.value, trial))
        else:
            low = trial
        yield _Bracket(low, high, proof)


def _reach(checker: Checker, proof: Proof, margin: float, temperature: float) -> float:
    """Return a temperature down to which a proof, with this margin here, is checked to hold."""
    constants = checker.loop.constants
    try:
        at_zero = rule_for(checker, proof).applied.margin(proof, 0 * constants)
    except RuleNotApplicable:
        return temperature
    # The margin is concave and rising, so where its chord is zero the proof all but holds.
    chord = temperature * -at_zero.value / (margin - at_zero.value) if at_zero.value < 0 else 0.0
    rounding = (at_zero.value - at_zero.floor) / constants.min()
    padding = max(1e-15 * chord, rounding, 1e-17 * temperature)
    for lowest in (chord, *(chord + padding * 8.0**power for power in range(1, 12))):
        tried = cocoercivity_of(constants, max(math.nextafter(lowest, math.inf), _COLDEST))
        if lowest < temperature and proved_margin(checker, proof, tried):
            return float(lowest)
    return temperature


def _anchored_threshold(search_at: Callable[[float], Search], unanchored: float) -> float:
    """Walk down in small steps: the anchor moves with ε, so success is not monotone in it."""
    hints: list[Proof] = []

    def promising(temperature: float) -> bool:
        proof = search_at(temperature).promising(hints)
        if proof:
            hints[:] = [proof]
        return proof is not None

    high = unanchored * (1 - _ANCHORED_PADDING)
    if not promising(high):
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
        proved = search.first(rules, cocoercivity)
    return rule_of(proved[0]) if proved else None


class _Walk:
    """Proofs at ever lower temperatures, down to ``lowest``; none was found at ``failed``."""

    def __init__(self, search_at: Callable[[float], Search], start: float) -> None:
        self.search_at = search_at
        self.lowest, self.failed = start, 0.0
        self.rules = rules_at(Stage.CAPPED, Stage.FROM_REST_POINT)
        self.last_rule: type[Rule] | None = None

    def reaches(self, temperature: float) -> bool:
        """Look for a proof there, and drop the rules that are not worth trying again."""
        search = self.search_at(temperature)
        if rule := _first_rule(search, self.rules):
            self.lowest, self.last_rule = temperature, rule
            self.rules = self.rules[self.rules.index(rule) :]  # those before it have just failed
            return True
        self.failed = temperature
        # An LMI is as large at any temperature, so one that has never fitted the budget never will.
        self.rules = [
            rule
            for rule in self.rules
            if rule is self.last_rule or search.skipped.get(rule.name) != OUT_OF_WORK
        ]
        return False

    def refine(self, share: float) -> None:
        """Go to the lowest proof on a finer grid, between the last proof and the failure."""
        trials = [self.lowest]
        while trials[-1] * (1 - share) > self.failed:
            trials.append(trials[-1] * (1 - share))
        for trial in reversed(trials[1:]):  # a failure is often quicker than a proof
            if self.reaches(trial):
                return


def _local_threshold(search_at: Callable[[float], Search], high: float, effort: Effort) -> float:
    """Walk on with the rules that work from the rest point, which prove one temperature each."""
    if not effort.steps:
        return high
    walk = _Walk(search_at, high)
    first_step, *finer_steps = effort.steps
    most, growth = round(_LONGEST_WALK / first_step), 1.0
    for count in range(1, most + 1):
        if count >= most / 2:  # where proofs go on and on, the walk has to end somewhere
            growth = _LONG_STEPS
        if not walk.reaches(walk.lowest * (1 - growth * first_step)):
            for step in finer_steps:
                walk.refine(growth * step)
            break
    # Right at the edge a proof comes and goes with the samples, so a step is left to spare.
    return min(high, walk.lowest * (1 + effort.steps[-1]))
