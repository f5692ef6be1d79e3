"""Proofs composed from the inequalities that each block offers. docs/composition.md derives them.

Read `interconnection`, `offers`, `composed_form` and `composed`, in that order.
"""
