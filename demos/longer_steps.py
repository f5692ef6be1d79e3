"""Learn in rounds: a high-pass filter allows a step 4.8 times as long, with a proof."""

from matplotlib import pyplot as plt
from saving import output_folder, save

from nashloop.library import filters, games, schemes

folder = output_folder(__doc__)
pennies = games.matching_pennies()
loops = {
    "no filter": schemes.exp_d_rl(pennies, temperature=0.1),
    "s/(s + 1)": schemes.h_exp_d_rl(pennies, filters.high_pass(), temperature=0.1),
}
STEPS, ROUNDS = (0.01, 0.05), 2000

ROW = "{:<12}{:>17}{:>16}"
print(ROW.format("filter", "certified up to", "unstable above"))
certified = {name: loop.certified_step() for name, loop in loops.items()}
for name, loop in loops.items():
    assert loop.discretise(certified[name]).certify().verify()
    print(ROW.format(name, f"{certified[name]:.5f}", f"{loop.critical_step():.5f}"))
print(
    f"The filter allows a step {certified['s/(s + 1)'] / certified['no filter']:.1f} times as long."
)

figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
for step, panel in zip(STEPS, panels, strict=True):
    for name, loop in loops.items():
        rounds = loop.discretise(step)
        verdict = "certified" if rounds.certify() else "not certified"
        run = rounds.simulate(ROUNDS * step, initial={"z": [0.3, 0, 0, 0.1]})
        distance = abs(run["x"] - 0.5).max(axis=1)
        panel.semilogy(run.t / step, distance, label=f"{name}: {verdict}")
    panel.set(title=f"step {step}", xlabel="round", xmargin=0, ylim=(1e-10, 2))
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(loc="lower left" if step == STEPS[0] else "center right", frameon=False)
panels[0].set_ylabel("distance from the Nash distribution")
figure.suptitle("Matching pennies at ε = 0.1")
save(figure, folder / "longer_steps.png")
