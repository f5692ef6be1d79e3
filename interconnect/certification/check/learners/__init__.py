"""Deciding whether an open diagram is passive. docs/learners.md has the derivation."""
