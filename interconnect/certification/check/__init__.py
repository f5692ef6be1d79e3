"""All that a proof takes on trust. Nothing here searches, calls a solver or words a report.

It starts from the blocks' coefficients and the wires as given, and rounds only outwards.
Start at `checker.py`, and at `Check` in `base.py`, of which each kind of proof has a subclass.
"""
