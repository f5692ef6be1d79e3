"""Gao and Pavel's nine examples as figures, and their printed values beside ours.

The certified temperatures take a few minutes. With --effort quick they take seconds, but those
rules gain nothing from the filter.
"""

import math

import numpy as np
from matplotlib import pyplot as plt
from paper_values import EXAMPLES
from saving import folder_and_effort, save

from nashloop.library import filters, plots, schemes

HEADER = ("example", "game", "quantity", "Gao and Pavel", "ours")


def loops_of(game, temperature=1, gamma=1):
    """Return Gao and Pavel's two schemes; their filter is s/(s + 1) throughout."""
    return {
        "first order": schemes.exp_d_rl(game, gamma, temperature),
        "second order": schemes.h_exp_d_rl(game, filters.high_pass(), gamma, temperature),
    }


def simulate(loop, game, t_final, samples):
    """Run from uneven scores; Gao and Pavel do not say where their runs start."""
    ramps = [np.roll(np.linspace(2, 0, n) / (1 + p), p // 2) for p, n in enumerate(game.actions)]
    scores = loop.block("x").temperature * np.concatenate(ramps)
    return loop.simulate(t_final, initial={"z": scores}, t_eval=np.linspace(0, t_final, samples))


def figure_of(cases):
    """Return a row for each run: a signal over time, and the paths."""
    panels = [(case.game, trial) for case in cases for trial in case.trials]
    figure, rows = plt.subplots(
        len(panels), 2, figsize=(12, 3.1 * len(panels)), squeeze=False, layout="compressed"
    )
    for (game, trial), (left, right) in zip(panels, rows, strict=True):
        loops = loops_of(game, trial.temperature, trial.gamma)
        runs = {name: simulate(loop, game, trial.t_final, 2000) for name, loop in loops.items()}
        if len(game.actions) == 1:
            plots.scores(runs, ax=left)
        else:
            plots.strategies(runs, actions=0, ax=left)
        portrait = plots.simplex if game.actions[0] == 3 else plots.unit_square
        portrait(runs, ax=right)
        left.set_title(f"{game.title}; ε = {trial.temperature}, γ = {trial.gamma}", loc="left")
    return figure


def comparisons(case, effort):
    """Yield (quantity, Gao and Pavel's value, ours)."""
    yield "μ", case.mu, f"{case.game.hypomonotonicity():.4g}"
    for order, loop in loops_of(case.game).items():
        # Rounded up, so that the printed bound holds.
        proved = math.ceil(1e4 * loop.certified_temperature(effort=effort) - 1e-6) / 1e4
        yield f"{order}: certified temperature", case.bound, f"{proved:.4f}"
        if order in case.critical:
            critical = loop.critical_temperature()
            yield f"{order}: bifurcation at ε", case.critical[order], f"{critical:.4f}"
    for trial in case.trials:
        setting = f"ε = {trial.temperature}"
        if trial.gamma != 1:
            setting += f", γ = {trial.gamma}"
        loops = loops_of(case.game, trial.temperature, trial.gamma)
        if trial.distribution:
            ours = " ".join(f"{p:.4f}" for p in loops["first order"].equilibrium()["x"])
            yield f"{setting}: Nash distribution", trial.distribution, ours
        kinds = [simulate(loop, case.game, 400, 8000).outcome().kind for loop in loops.values()]
        yield f"{setting}: first, second order", trial.outcomes, ", ".join(kinds)


def markdown(rows):
    widths = [max(map(len, column)) for column in zip(HEADER, *rows, strict=True)]
    lines = [HEADER, ["-" * width for width in widths], *rows]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


folder, effort = folder_and_effort(__doc__)
rows = []
for number, cases in EXAMPLES.items():
    save(figure_of(cases), folder / f"example_{number}.png")
    rows += [
        (str(number), case.game.title, *row) for case in cases for row in comparisons(case, effort)
    ]
table = folder / "paper_examples.md"
table.write_text(markdown(rows), encoding="utf-8")
print(f"\n{markdown(rows)}\nsaved {table}")
