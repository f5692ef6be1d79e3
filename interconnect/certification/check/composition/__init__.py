"""Proofs composed from the inequalities that each block offers.

Each nonlinear block offers quadratic forms qₖ in its signals, with qₖ ≥ dSₖ/dt for a storage Sₖ. A
proof gives multipliers λₖ and a matrix P such that V = s·Ps + Σ λₖSₖ falls, where s is the state.

Read `interconnection`, `offers`, `composed_form` and `composed`, in that order. The derivation is
in docs/proofs/composition.md.
"""
