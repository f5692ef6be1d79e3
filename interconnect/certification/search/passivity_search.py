"""Looking for a proof that a learner is passive, or that it is not. Nothing here is trusted."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from flint import fmpq_mat, fmpq_poly

from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Rational, rationals

from ...falsification.short_search import BrokenDeclaration, check_declarations
from ...model.wiring import Wiring
from ...numerics.exact_matrix import ExactMatrix
from ..check.claim import RuleNotApplicable, TooLarge
from ..check.composition.composed_form import STORAGE
from ..check.form import MatrixTerm, ScalarTerm
from ..check.learners.dissipation import KINDS, Dissipation, Kind, PassivityProof, is_passive_filter
from ..check.learners.linearised import Linearised
from ..check.learners.open_loop import OpenLoop
from ..check.learners.verdicts import Claims
from ..check.seen_part import stacked
from .frequency_witness import witness_against
from .semidefinite import semidefinite_point

MOST_STATES = 16
"""Of P; its entries are the unknowns of equations that are solved in rationals."""


def claims_about(diagram: Wiring) -> tuple[Claims, dict[Kind, str]]:
    """Return proofs or a witness, and for each kind why there may be no proof."""
    learner = OpenLoop(diagram)
    reasons = dict.fromkeys(KINDS, "the blocks' inequalities add up to no storage")
    try:
        check_declarations(learner.nodes)
    except (RuleNotApplicable, BrokenDeclaration) as reason:
        return Claims(diagram, {}, None), dict.fromkeys(KINDS, str(reason))
    proofs: dict[Kind, PassivityProof] = {}
    for kind in KINDS:
        for sized in _sizes_to_try(learner):
            try:
                if proof := best_proof(sized, kind):
                    proofs[kind] = proof
                    break
            except RuleNotApplicable as reason:
                reasons[kind] = str(reason)
    witness = None
    if not proofs:  # either kind of proof makes every linearisation positive real
        with suppress(RuleNotApplicable):
            witness = witness_against(Linearised(learner))
    return Claims(diagram, proofs, witness), reasons


def _sizes_to_try(learner: OpenLoop) -> Iterator[OpenLoop]:
    """Yield the learner at any size, and then at its own where that may show more."""
    try:
        general = OpenLoop(learner.diagram, any_size=True)
    except RuleNotApplicable:
        yield learner
        return
    yield general
    if learner.loop.amounts:
        yield learner


def best_proof(learner: OpenLoop, kind: Kind) -> PassivityProof | None:
    """Return a proof with the largest index that is found."""
    cocoercivity, best = float(learner.loop.cocoercivity.min()), None
    for filters in dict.fromkeys([_feedback_filters(learner), ()]):
        try:
            form = Dissipation(learner, kind, filters)
            if lags := _zeros(form):
                form = Dissipation(learner, kind, filters, lags)
            proof = _with_largest_index(form, cocoercivity)
        except RuleNotApplicable:
            if filters or best:
                continue
            raise
        if proof and (best is None or proof.index > best.index):
            best = proof
        if best and best.index >= cocoercivity:
            break
    return best


def _feedback_filters(learner: OpenLoop) -> tuple[str, ...]:
    """Return the passive filters on paths from strategies back to scores, such as H_a."""
    loop = learner.loop
    graph = loop.exact.graph.cut_before([*(node.name for node in loop.choices), learner.port])
    to_output = set(graph.upstream(loop.exact.graph.sources(learner.port)))
    return tuple(
        node.name
        for node in learner.nodes
        if node.name not in to_output
        and learner.port not in graph.upstream([node.name])
        and is_passive_filter(node)
    )


def _zeros(form: Dissipation) -> tuple[Rational, ...]:
    """Return each rational p > 0 for which a path from a payoff to a score has a zero at −p."""
    parts, found = form.parts, set()
    columns, payoffs = parts.columns, form.environment.coordinates
    if form.kind == "delta" or columns.state_count > MOST_STATES:
        return ()

    def dense(signal: ExactMatrix, places: np.ndarray) -> fmpq_mat:
        return fmpq_mat(
            signal.shape[0], len(places), [*rationals(signal.columns(places).dense()).flat]
        )

    A = dense(parts.state_rates, columns.states)
    for member in parts.learners:
        row = member.input[1:2]
        for payoff in payoffs:
            value, rate = (columns.outputs(level)[[payoff]] for level in (0, 1))
            direct = fmpq_poly([dense(row, value)[0, 0] - 1, dense(row, rate)[0, 0]])
            closed = A - dense(parts.state_rates, value) * dense(row, columns.states)
            numerator = closed.charpoly() + direct * A.charpoly()
            if (numerator := numerator // numerator.gcd(A.charpoly())).degree() > 0:
                found |= {-root for root, _ in numerator.roots() if root < 0}
    return tuple(sorted(found))


def _with_largest_index(form: Dissipation, guess: float) -> PassivityProof | None:
    """The choice maps' own constant is often exact; any other index is found to three digits."""
    if form.state.shape[0] > MOST_STATES:
        raise TooLarge(f"its filters have over {MOST_STATES} states that matter")
    if (best := _proof(form, 0.0)) is None:
        return None
    guess = guess or 1.0
    if proof := _proof(form, guess):
        best, high = proof, guess * 1.002
        while high < 1e6 * guess and (proof := _proof(form, float(f"{high:.4g}"))):
            best, high = proof, 4 * high
    elif proof := _proof(form, float(f"{guess * 1e-4:.1g}")):
        best, high = proof, guess
    else:
        return best
    while best.index * 1.002 < (middle := float(f"{np.sqrt(best.index * high):.3g}")) < high:
        if proof := _proof(form, middle):
            best = proof
        else:
            high = middle
    return best


def _proof(form: Dissipation, index: float) -> PassivityProof | None:
    """Return a checked proof of this index, if one is found."""
    offers = list(form.offers.values())
    if form.kind == "equilibrium_independent":  # these only add rates that nothing cancels
        offers = [offer for offer in offers if not offer.name.endswith("on rates")]
    storage, *supplies = form.terms([*offers, form.supply(index)])
    read, order = form.coordinates([*offers, form.supply(index)]), storage.shape[0]
    rows, columns = np.tril_indices(order)
    halves = [half for term in (storage, *supplies) for half in _halves(term)]
    size = len(read) + order + len(halves) - len(rows)
    # A form with no margin is often 0 along one coordinate, or on signals that stand still.
    still = form.parts.at_rest[read].columns(form.parts.free).T
    probes = [ExactMatrix.diagonal(np.ones(size)), ExactMatrix(still.entries, still.shape[0], size)]
    point = semidefinite_point(_one_matrix(halves, order, size), stacked(probes))
    if point is None:
        return None
    P = rationals(np.zeros((order, order)))
    P[rows, columns] = P[columns, rows] = point[: len(rows)]
    cuts = np.cumsum([term.shape[0] for term in supplies])[:-1]
    found = zip(offers, np.split(point[len(rows) :], cuts), strict=False)
    multipliers = {offer.name: values for offer, values in found if (values != 0).any()}
    proof = PassivityProof(
        index, multipliers | {STORAGE: P}, form.learner.any_size, form.filters, form.lags
    )
    return proof if form.holds(proof) else None


def _halves(term: MatrixTerm | ScalarTerm) -> Iterator[ExactMatrix]:
    """Yield a matrix for each of a term's unknowns, whose symmetric part it multiplies."""
    if isinstance(term, ScalarTerm):
        left, right = ExactMatrix.of(term.left), ExactMatrix.of(term.right)
        for group in range(term.shape[0]):
            rows = np.flatnonzero(term.groups == group)
            yield left[rows].T @ right[rows]
        return
    left, right = map(ExactMatrix.of, term.pairs[0])
    for i, j in zip(*np.tril_indices(term.size), strict=True):
        pair = np.unique([i, j])
        yield left[pair].T @ right[pair[::-1]]


def _one_matrix(halves: list[ExactMatrix], order: int, size: int) -> ExactMatrix:
    """Return, for each unknown, its part of diag(−form, P, multipliers) as a column."""
    width, bases = halves[0].shape[0], []
    in_storage = [np.unique(pair) for pair in zip(*np.tril_indices(order), strict=True)]
    alone = np.arange(order, size - width)[:, None]
    for number, (half, place) in enumerate(zip(halves, [*in_storage, *alone], strict=True)):
        unit = Entries(width + place, width + place[::-1], np.ones(len(place)))
        rows, columns, values = Entries.join([(-(half + half.T)).entries, unit])
        bases.append(Entries(rows * size + columns, np.full(len(rows), number), values))
    return ExactMatrix(Entries.join(bases), size**2, len(halves))
