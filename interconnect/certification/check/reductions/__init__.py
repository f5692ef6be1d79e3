"""Named rewrites of a diagram before a proof. Each says when it applies, and what it assumes.

`score_form` and `settling` give a system with the same strategies, and `unit_simplices` the same
system in other coordinates. `stand_ins` gives one with only the same rest points.
"""
