"""Deciding whether a *learner*, an open diagram from payoffs to strategies, is passive.

`open_loop` prepares the diagram, `dissipation` checks a proof and `linearised` a refutation, and
`verdicts` runs both. docs/proofs/learners.md has the derivation.
"""
