"""The step at which a rest point loses stability in rounds."""

from dataclasses import replace

import numpy as np

from nashloop.blocks.core import AnalysisError
from nashloop.blocks.core.matrices import dense

from ..model.wiring import Wiring, discretised, flat_form, step_of
from ..numerics.rest_equations import RestEquations
from ..numerics.spectrum import Stability
from .equilibrium import Equilibrium
from .rest_search import equilibrium

_STEPS = 2.0 ** np.arange(-20, 20.5, 0.5)
"""Those that are tried, in units of the diagram's shortest time."""
_TOLERANCE = 1e-10


@np.errstate(all="ignore")
def critical_step(loop: Wiring) -> float | None:
    """Return the step above which the rest point first is unstable; see `Diagram.critical_step`."""
    rest = equilibrium(discretised(loop, step_of(loop) or 1.0))

    last_safe, was_stable = 0.0, False
    for step in (_shortest_time(rest) * _STEPS).tolist():
        if (verdict := _stability(loop, rest, step)) == "unstable":
            break
        last_safe, was_stable = step, was_stable or verdict == "stable"
    if last_safe and not was_stable:
        raise AnalysisError(
            f"the rest point is marginal at every step up to {last_safe:.3g}, so its linearisation "
            "does not tell which steps are safe; simulate the diagram in rounds"
        )
    if verdict != "unstable":
        return None
    return _bisect(loop, rest, last_safe, step) if last_safe else 0.0


def _bisect(loop: Wiring, rest: Equilibrium, safe: float, unstable: float) -> float:
    """Return the longest step between these two at which the rest point is not unstable."""
    while unstable - safe > _TOLERANCE * unstable:
        middle = (safe + unstable) / 2
        if _stability(loop, rest, middle) == "unstable":
            unstable = middle
        else:
            safe = middle
    return float(safe)


def _stability(loop: Wiring, rest: Equilibrium, step: float) -> Stability:
    """Judge the rest point at another step, which does not move it."""
    known = rest._point
    flat = flat_form(discretised(loop, step))
    point = RestEquations(flat, known.system.quotient).at(known.y)
    # The score of an unplayed action falls for ever, and its share decays at any step.
    falling = (abs(point.jacobian).sum(axis=0) == 0) & (known.jacobian.diagonal() != 0)
    if falling.any():
        jacobian = dense(point.jacobian) * ~falling[:, None] - np.diag(falling / step)
        point = replace(point, jacobian=jacobian)
    return Equilibrium(point).stability


def _shortest_time(rest: Equilibrium) -> float:
    """Return the time in which the continuous blocks can move; the discrete ones have none."""
    point, network = rest._point, rest.flat.network
    discrete = np.array([node.is_discrete for node in network.nodes.values()])
    continuous = ~discrete[network.owners("states")[point.system.quotient.kept]]
    rates = abs(point.jacobian) @ point.scale / point.scale
    return 1 / (float(rates[continuous].max(initial=0.0)) or 1.0)
