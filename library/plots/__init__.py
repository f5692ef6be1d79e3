"""Pictures in Matplotlib. Each draws on ``ax``, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING

from nashloop._lazy import on_first_use

if TYPE_CHECKING:
    from nashloop.interconnect.drawing import diagram

    from .bifurcation_diagram import bifurcation
    from .frequency_response import real_part
    from .performance import exploitability, regret
    from .phase_portraits import simplex, tetrahedron, unit_square
    from .road_maps import flows
    from .stability_maps import stability_map
    from .time_series import lyapunov, scores, signal, spread, strategies

__all__ = [
    "bifurcation",
    "diagram",
    "exploitability",
    "flows",
    "lyapunov",
    "real_part",
    "regret",
    "scores",
    "signal",
    "simplex",
    "spread",
    "stability_map",
    "strategies",
    "tetrahedron",
    "unit_square",
]

on_first_use(
    __name__,
    {
        "nashloop.interconnect.drawing": ["diagram"],
        ".bifurcation_diagram": ["bifurcation"],
        ".frequency_response": ["real_part"],
        ".performance": ["exploitability", "regret"],
        ".phase_portraits": ["simplex", "tetrahedron", "unit_square"],
        ".road_maps": ["flows"],
        ".stability_maps": ["stability_map"],
        ".time_series": ["lyapunov", "scores", "signal", "spread", "strategies"],
    },
)
