"""Mirror maps and best replies on boxes and simplices, written out with NumPy and SciPy alone.

A set is ("box", lower, upper) or ("simplex", actions, mass).
"""

import numpy as np
from scipy.special import expit, softmax


def size(kind, first, second):
    return len(first) if kind == "box" else first


def parts(sets, values):
    return np.split(values, np.cumsum([size(*action_set) for action_set in sets])[:-1])


def onto_simplex(point, mass):
    """Drop the actions below the threshold until none is left to drop."""
    kept = np.ones(len(point), dtype=bool)
    while True:
        threshold = (point[kept].sum() - mass) / kept.sum()
        if (point[kept] >= threshold).all():
            return np.maximum(point - threshold, 0)
        kept &= point >= threshold


def mirror(sets, regulariser, scores, temperatures=1.0):
    chosen = []
    temperatures = np.broadcast_to(temperatures, len(sets))
    for (kind, a, b), z, ε in zip(sets, parts(sets, scores), temperatures, strict=True):
        if regulariser == "euclidean":
            chosen.append(np.clip(z / ε, a, b) if kind == "box" else onto_simplex(z / ε, b))
        else:
            chosen.append(a + (b - a) * expit(z / ε) if kind == "box" else b * softmax(z / ε))
    return np.concatenate(chosen)


def widths(sets):
    return np.concatenate([b - a if kind == "box" else np.full(a, b) for kind, a, b in sets])


def ours(sets):
    from nashloop.blocks import Box, Simplex

    return [Box(a, b) if kind == "box" else Simplex(a, b) for kind, a, b in sets]
