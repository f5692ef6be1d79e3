"""All that a proof takes on trust. Nothing here searches, calls a solver or words a report.

It starts from the blocks' coefficients and the wires as given, and rounds only outwards.
Start at `checker.py`, and at `Check` in `base.py`, of which each kind of proof has a subclass.

These recur in its files:

- `Ball`: floats ``mid`` with a proved bound ``radius`` on their error. FLINT's ``arb`` is the same
  in high precision.
- `Exact`, `ExactMatrix`: an array and a sparse matrix of rationals. A matrix is true unless it is
  0, its ``entries`` are (rows, columns, values) without zeros, and ``rounded()`` gives floats.
- `Layout`: each player's number of actions. ``owners`` gives each action's player, and ``offsets``
  each player's first action.
- `Margin`: an estimate ``value`` and a proved ``floor`` of the largest m with form + m·metric ⪯ 0.
- `CutLoop`: the diagram as a proof sees it. Its file defines chooser, player, move and seat.
"""
