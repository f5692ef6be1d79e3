"""Looking for a proof that a learner is passive, or that it is not. Nothing here is trusted.

A proof has an index ρ, a matrix P ⪰ 0, and a multiplier λ ≥ 0 for each inequality that the blocks
offer. They must make one form semidefinite, which `check.learners.dissipation` defines.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from flint import fmpq_mat, fmpq_poly

from nashloop.blocks.core.arrays import Indices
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
_RESOLUTION = 1.002
"""An index is found to within this factor."""


def claims_about(diagram: Wiring) -> tuple[Claims, dict[Kind, str]]:
    """Return proofs or a witness, and for each kind why there may be no proof."""
    learner = OpenLoop(diagram)
    try:
        check_declarations(learner.nodes)
    except (RuleNotApplicable, BrokenDeclaration) as reason:
        return Claims(diagram, {}, None), dict.fromkeys(KINDS, str(reason))
    reasons = dict.fromkeys(
        KINDS, "no sum of the blocks' inequalities was found that gives a storage"
    )
    proofs: dict[Kind, PassivityProof] = {}
    for kind in KINDS:
        for sized in _sizes_to_try(learner):
            try:
                if proof := _best_proof(sized, kind):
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
    """Yield the learner at any size, and then at its stated size where that may show more."""
    try:
        any_size = OpenLoop(learner.diagram, any_size=True)
    except RuleNotApplicable:
        yield learner
        return
    yield any_size
    if learner.loop.amounts:  # it has boxes or masses
        yield learner


def _best_proof(learner: OpenLoop, kind: Kind) -> PassivityProof | None:
    """Return a proof with the largest index that is found.

    Passive filters first enter by their certificates, and then by their states.
    """
    cocoercivity = float(learner.loop.cocoercivity.min())
    passive_filters = _feedback_filters(learner)
    best = None
    for filters in [passive_filters, ()] if passive_filters else [()]:
        try:
            check = Dissipation(learner, kind, filters)
            if lags := _rational_zeros(check):
                check = Dissipation(learner, kind, filters, lags)
            proof = _with_largest_index(check, cocoercivity)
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
    """Return the passive filters on paths from strategies back to scores, such as H_a.

    With the loop cut at its players, neither the input reaches them, nor they the output.
    """
    loop = learner.loop
    graph = loop.exact.graph.cut_before([*(node.name for node in loop.choices), learner.port])
    before_output = set(graph.upstream(loop.exact.graph.sources(learner.port)))
    return tuple(
        node.name
        for node in learner.nodes
        if node.name not in before_output
        and learner.port not in graph.upstream([node.name])
        and is_passive_filter(node)
    )


def _rational_zeros(check: Dissipation) -> tuple[Rational, ...]:
    """Return each rational p > 0 for which a path from a payoff to a score has a zero at −p.

    The diagram then holds that score behind a lag of rate p, as Zames and Falb's inequality needs.
    """
    interconnection = check.interconnection
    columns, state_rates = interconnection.columns, interconnection.state_rates
    if check.kind == "delta" or columns.state_count > MOST_STATES:
        return ()
    A = _dense(state_rates, columns.states)
    zeros = set()
    for member in interconnection.learners:
        score = member.input[1:2]  # its second score less the first
        c = _dense(score, columns.states)
        for payoff in check.environment.coordinates:
            value, rate = columns.outputs(0)[[payoff]], columns.outputs(1)[[payoff]]
            b, d, e = _dense(state_rates, value), _dense(score, value), _dense(score, rate)
            # The path is c(sI − A)⁻¹b + d + es. By the matrix determinant lemma, its numerator is
            # det(sI − A + bc) + (d − 1 + es)·det(sI − A).
            numerator = (A - b * c).charpoly() + fmpq_poly([d[0, 0] - 1, e[0, 0]]) * A.charpoly()
            numerator = numerator // numerator.gcd(A.charpoly())
            if numerator.degree() > 0:
                zeros |= {-root for root, _ in numerator.roots() if root < 0}
    return tuple(sorted(zeros))


def _dense(signal: ExactMatrix, columns: Indices) -> fmpq_mat:
    entries = rationals(signal.columns(columns).dense())
    return fmpq_mat(signal.shape[0], len(columns), list(entries.flat))


def _with_largest_index(check: Dissipation, cocoercivity: float) -> PassivityProof | None:
    """Return the proof with the largest index, by bisection, or None if even 0 has none.

    The choice maps' cocoercivity is tried first, as it is often the exact index.
    """
    if check.state.shape[0] > MOST_STATES:
        raise TooLarge(f"its filters have over {MOST_STATES} states that matter")
    best = _proof_of_index(check, 0.0)
    if best is None:
        return None
    # Bracket the index between that of the best proof and ``high``.
    guess = cocoercivity or 1.0
    if proof := _proof_of_index(check, guess):
        best, high = proof, guess * _RESOLUTION
        while high < 1e6 * guess and (proof := _proof_of_index(check, _rounded(high, 4))):
            best, high = proof, 4 * high
    elif proof := _proof_of_index(check, _rounded(guess * 1e-4, 1)):
        best, high = proof, guess
    else:
        return best
    while True:
        middle = _rounded(np.sqrt(best.index * high), 3)
        if not best.index * _RESOLUTION < middle < high:
            return best
        if proof := _proof_of_index(check, middle):
            best = proof
        else:
            high = middle


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _proof_of_index(check: Dissipation, index: float) -> PassivityProof | None:
    """Return a checked proof of this index, if one is found.

    The unknowns are P's lower triangle, the offers' multipliers, and the supply's, which is 1.
    """
    offers = list(check.offers.values())
    if check.kind == "equilibrium_independent":  # these only add rates that nothing cancels
        offers = [offer for offer in offers if not offer.name.endswith("on rates")]
    with_supply = [*offers, check.supply(index)]
    storage, *scalar_terms = check.terms(with_supply)
    coordinates = check.coordinates(with_supply)
    order = storage.shape[0]
    multiplier_counts = [term.shape[0] for term in scalar_terms]
    size = len(coordinates) + order + sum(multiplier_counts)
    forms = [form for term in (storage, *scalar_terms) for form in _forms_by_unknown(term)]

    # A form with no margin is often 0 along one coordinate, or on signals that stand still.
    interconnection = check.interconnection
    constants = interconnection.at_rest[coordinates].columns(interconnection.free_outputs).T
    padded = ExactMatrix(constants.entries, constants.shape[0], size)
    probes = stacked([ExactMatrix.diagonal(np.ones(size)), padded])
    point = semidefinite_point(_as_one_lmi(forms, order, size), probes)
    if point is None:
        return None

    rows, columns = np.tril_indices(order)
    P = rationals(np.zeros((order, order)))
    P[rows, columns] = P[columns, rows] = point[: len(rows)]
    by_term = np.split(point[len(rows) :], np.cumsum(multiplier_counts)[:-1])
    multipliers = {
        offer.name: values
        for offer, values in zip(offers, by_term[:-1], strict=True)
        if (values != 0).any()
    }
    proof = PassivityProof(
        index, multipliers | {STORAGE: P}, check.learner.any_size, check.filters, check.lags
    )
    return proof if check.holds(proof) else None


def _forms_by_unknown(term: MatrixTerm | ScalarTerm) -> Iterator[ExactMatrix]:
    """Yield a matrix for each of a term's unknowns, whose symmetric part that multiplies."""
    if isinstance(term, ScalarTerm):
        left, right = ExactMatrix.of(term.left), ExactMatrix.of(term.right)
        for group in range(term.shape[0]):
            rows = np.flatnonzero(term.groups == group)
            yield left[rows].T @ right[rows]
        return
    left, right = map(ExactMatrix.of, term.pairs[0])
    for i, j in zip(*np.tril_indices(term.size), strict=True):
        pair = np.unique([i, j])  # an entry off the diagonal stands at (i, j) and at (j, i)
        yield left[pair].T @ right[pair[::-1]]


def _as_one_lmi(forms: list[ExactMatrix], order: int, size: int) -> ExactMatrix:
    """Return a column for each unknown, with its part of diag(−form, P, multipliers), row by row.

    That matrix has ``size`` rows, P has ``order``, and a proof is where it is semidefinite.
    """
    form_size = forms[0].shape[0]
    # Where each unknown stands below the form: at (i, j) and (j, i), or on the diagonal.
    in_P = [np.unique(pair) for pair in zip(*np.tril_indices(order), strict=True)]
    on_diagonal = np.arange(order, size - form_size)[:, None]
    bases = []
    for unknown, (form, place) in enumerate(zip(forms, [*in_P, *on_diagonal], strict=True)):
        itself = Entries(form_size + place, form_size + place[::-1], np.ones(len(place)))
        rows, columns, values = Entries.join([(-(form + form.T)).entries, itself])
        bases.append(Entries(rows * size + columns, np.full(len(rows), unknown), values))
    return ExactMatrix(Entries.join(bases), size**2, len(forms))
