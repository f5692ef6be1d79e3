"""Wire a new learner, find a game in which it fails, mend it, and get its theorem."""

import control as ct
from matplotlib import pyplot as plt
from saving import output_folder, save

from nashloop.blocks import LTI, AnyGame, DiscountedIntegrator, GameMap, SoftMax
from nashloop.interconnect import Diagram
from nashloop.library import filters, plots

folder = output_folder(__doc__)


def learner(adjustment=None):
    """Return discounted soft-max learning that smooths its payoffs first."""
    rule = Diagram()
    payoffs, smooth = rule.input("payoffs"), rule.add("smooth", LTI(ct.tf([1], [1, 1])))
    z, x = rule.add("z", DiscountedIntegrator()), rule.add("x", SoftMax(temperature=0.1))
    rule.connect(payoffs, smooth)
    if adjustment is None:
        rule.connect(smooth, z)
    else:
        v = rule.add("v", LTI(adjustment))
        rule.connect(x, v)
        rule.connect(smooth - v, z)
    rule.connect(z, x)
    rule.output(x)
    return rule


def playing(rule, game):
    """Return the loop in which every player learns by this rule."""
    loop = Diagram()
    strategies, u = loop.add("rule", rule), loop.add("u", game)
    loop.connect(strategies, u)
    loop.connect(u, strategies)
    return loop


monotone = AnyGame(hypomonotonicity=0, lipschitz=1)
draft, mended = learner(), learner(filters.high_pass())

# Each of its blocks is passive, but two lags in series are not.
print("== is the draft passive? ==", draft.passivity(), sep="\n")
refutation = playing(draft, monotone).certify()
print("\n== the draft, in every monotone game ==", refutation, sep="\n")
print(f"It would need ε = {playing(draft, monotone).certified_temperature():.3f}.")

# A high-pass filter on the strategies damps the cycle, and moves no rest point.
report = playing(mended, monotone).certify()
print("\n== mended ==", report, f"The proof is rechecked: {report.verify()}", sep="\n")
theorem = folder / "learner_to_theorem.tex"
theorem.write_text(report.latex(), encoding="utf-8")
print(f"saved {theorem}")

game, start = GameMap(refutation.counterexample), {"rule.z": [0.05, 0, 0, 0]}
runs = {
    name: playing(rule, game).simulate(40, initial=start)
    for name, rule in {"draft": draft, "mended": mended}.items()
}
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plots.strategies(runs, actions=0, ax=left)
plots.unit_square(runs, ax=right)
figure.suptitle("Both learners in the counterexample")
save(figure, folder / "learner_to_theorem.png")
