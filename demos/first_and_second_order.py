"""First- and second-order learning in rock-paper-scissors, where a loss costs 8.

At temperature 1 the first-order loop is refuted, and the second-order loop is proved to converge.
Usage: python demos/first_and_second_order.py [FOLDER]
"""

import control as ct
from matplotlib import pyplot as plt
from saving import output_folder, save

from nashloop.blocks import LTI, DiscountedIntegrator, GameMap, SoftMax
from nashloop.interconnect import Diagram
from nashloop.library import games, plots


def learning_loop(temperature, *, second_order):
    loop = Diagram()
    z = loop.add("z", DiscountedIntegrator(gamma=1.0))  # scores
    x = loop.add("x", SoftMax(temperature))  # strategies
    u = loop.add("u", GameMap(games.rock_paper_scissors(loss=8)))  # payoffs
    loop.connect(z, x)
    loop.connect(x, u)
    if second_order:
        v = loop.add("v", LTI(ct.tf([1, 0], [1, 1])))  # penalises a change of strategy
        loop.connect(x, v)
        loop.connect(u - v, z)
    else:
        loop.connect(u, z)
    return loop


folder = output_folder(__doc__)
orders = {"first order": False, "second order": True}

reports = {
    name: learning_loop(1, second_order=is_second).certify() for name, is_second in orders.items()
}
for name, report in reports.items():
    print(f"== {name}, ε = 1 ==\n{report}\n")
print(f"The proof is rechecked with no solver: {reports['second order'].verify()}\n")

runs = {}
figure, panels = plt.subplot_mosaic(
    [[name, "paths"] for name in orders], figsize=(10.5, 3.9), layout="compressed"
)
for name, second_order in orders.items():
    loop = learning_loop(1, second_order=second_order)
    runs[name] = loop.simulate(t_final=40, initial={"z": [1, 0, 0]})
    outcome = loop.simulate(t_final=400, initial={"z": [1, 0, 0]}).outcome()
    print(f"{name} at ε = 1: {outcome}")
    plots.strategies(runs[name], ax=panels[name])
    verdict = "proved" if reports[name].certified else "not proved"
    if reports[name].refuted:
        verdict = "refuted"
    panels[name].set_title(f"{name}, ε = 1: {outcome.kind}; convergence {verdict}", loc="left")
panels["first order"].set(xlabel="", xticklabels=[])
panels["second order"].get_legend().remove()
plots.simplex(runs, ax=panels["paths"])
save(figure, folder / "first_and_second_order.png")

diagram = plots.diagram(learning_loop(1, second_order=True))
save(diagram.figure, folder / "second_order_diagram.png")
