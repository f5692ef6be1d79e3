"""Putting a report, and each kind of proof, into plain text and LaTeX."""
