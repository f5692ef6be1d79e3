"""Each demo runs as a user would run it, and shows what it says it does."""

import json
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

DEMOS = Path(__file__).parents[2] / "demos"
REFERENCE = json.loads((DEMOS.parent / "tests/data/paper_examples.json").read_text())["examples"]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def demo(monkeypatch, tmp_path, capsys):
    """Return a function that runs a demo in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(DEMOS)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def pictures(folder):
    """Return the names of the pictures that are not blank."""
    return sorted(path.stem for path in Path(folder).glob("*.png") if plt.imread(path).std() > 0.05)


def test_first_and_second_order(demo):
    text = demo("first_and_second_order")
    assert text.startswith("== first order, ε = 1 ==\nnot certified, and refuted")
    assert "== second order, ε = 1 ==\ncertified" in text
    assert "rechecked with no solver: True" in text
    assert "first order at ε = 1: cycling" in text
    assert "second order at ε = 1: converged" in text
    assert pictures("output") == ["first_and_second_order", "second_order_diagram"]


def test_custom_loop(demo):
    assert demo("custom_loop", "new/folder").startswith("certified")
    assert pictures("new/folder") == ["custom_loop", "custom_loop_diagram"]


def test_compare_filters(demo):
    lines = demo("compare_filters", "--effort=quick").splitlines()
    rows = {line[:14].strip(): line[14:].split() for line in lines}
    assert rows["high-pass"][2:] == ["0.869", "0.124"]
    assert float(rows["tuned"][3]) > 0.124
    assert pictures("output") == ["compare_filters"]


def test_longer_steps(demo):
    assert "The filter allows a step 4.8 times as long." in demo("longer_steps")
    assert pictures("output") == ["longer_steps"]


def test_check_and_mend(demo):
    text = demo("check_and_mend", "--effort=quick")
    assert "== the draft ==\nnot certified, and refuted" in text
    assert "== mended ==\ncertified" in text
    assert "rechecked: True" in text
    assert pictures("output") == ["check_and_mend"]


def test_learner_to_theorem(demo):
    text = demo("learner_to_theorem")
    assert "equilibrium-independent passive: refuted" in text
    assert "monotone game ==\nnot certified, and refuted in a game of the class" in text
    assert "== mended ==\ncertified: for every game" in text
    assert "rechecked: True" in text
    assert "any numbers of players" in Path("output/learner_to_theorem.tex").read_text("utf-8")
    assert pictures("output") == ["learner_to_theorem"]


def test_the_paper_has_nine_figures_and_a_table_that_agrees_with_the_reference(demo):
    demo("paper_examples", "--effort=quick")
    assert pictures("output") == [f"example_{number}" for number in range(1, 10)]
    lines = Path("output/paper_examples.md").read_text(encoding="utf-8").splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]
    words = {"converges": "converged", "cycles": "cycling"}
    for case in REFERENCE:
        example_rows = [row for row in rows if row[0] == str(case["example"])]
        mu = pytest.approx(case["mu"], abs=5e-4)
        (game,) = (row[1] for row in example_rows if row[2] == "μ" and float(row[4]) == mu)
        ours = {row[2]: row[4] for row in example_rows if row[1] == game}
        for run in case["runs"]:
            setting = f"ε = {run['temperature']}"
            outcomes = ", ".join(words[run[f"{k}_order"]["outcome"]] for k in ("first", "second"))
            # The paper has two-player RPS at ε = 0.1 under Example 5.
            if (case["example"], run["temperature"]) != (4, 0.1):
                assert ours[f"{setting}: first, second order"] == outcomes
            if distribution := ours.get(f"{setting}: Nash distribution"):
                found = [float(p) for p in distribution.split()]
                assert found == pytest.approx(run["nash_distribution"], abs=1e-4)


def test_a_file_in_place_of_the_folder_is_a_usage_error(demo, capsys):
    Path("taken").write_text("kept")
    with pytest.raises(SystemExit):
        demo("custom_loop", "taken")
    assert "cannot make the folder taken" in capsys.readouterr().err
    assert Path("taken").read_text() == "kept"


def test_neighbouring_results(demo):
    text = demo("neighbouring_results")
    assert text.startswith("== Fox and Shamma ==\ncertified")
    assert "at the end: [4. 6. 1.]" in text
    assert "Spendlove ==\ncertified" in text
    assert float(text.partition("end within ")[2].split()[0]) < 1e-2
    assert pictures("output") == ["neighbouring_results"]
