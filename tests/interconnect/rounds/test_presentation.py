"""A diagram in rounds as equations, as pictures, and on the command line."""

import json

import control as ct
import numpy as np
import pytest
from matplotlib.figure import Figure

from nashloop.blocks import LTI
from nashloop.interconnect import Diagram
from nashloop.library import filters, games, plots, schemes
from nashloop.library.cli import main

PENNIES = games.matching_pennies()


def test_the_equations_are_recursions():
    text = schemes.multiplicative_weights(PENNIES, 0.25, optimistic=True).latex()
    assert r"z^{+} &= z + h\,\bigl(2\,u - \mathit{last}\bigr)" in text
    assert r"\mathit{last}^{+} &= u" in text
    assert "h &= 0.25" in text
    filtered = schemes.h_exp_d_rl(PENNIES, filters.high_pass()).discretise(0.1)
    assert "s &= (q - 1)/h" in filtered.latex()
    assert r"\dot" not in filtered.latex()
    differenced = filtered.replace("v", LTI(ct.tf([1, -1], [1, 0], True)))
    assert r"H(q) &= \frac{q-1}{q}" in differenced.latex()


def test_the_picture_gives_the_step():
    ax = plots.diagram(schemes.extragradient(PENNIES, 0.25), ax=Figure().add_subplot())
    assert any("h = 0.25" in text.get_text() for text in ax.texts)


def test_extragradient_is_saved_whole(tmp_path):
    loop = schemes.extragradient(PENNIES, 0.25, discount=0.5)
    loop.save(path := tmp_path / "design.json")
    start = {"z": [1, 0, 0, 0]}
    assert (loop.simulate(5, start).states == Diagram.load(path).simulate(5, start).states).all()


def test_a_discrete_response_is_read_on_the_circle():
    ax = plots.real_part(ct.tf(1, [1, 0], 0.5), ax=Figure().add_subplot())
    frequencies, values = ax.lines[1].get_data()
    assert values == pytest.approx(np.cos(0.5 * frequencies))
    assert frequencies[-1] == pytest.approx(2 * np.pi)


def test_the_command_line_takes_a_step(capsys, tmp_path):
    def answer(*arguments):
        status = main([*arguments, "--json"])
        return status, json.loads(capsys.readouterr().out)

    loop = "matching-pennies", "--temperature", "0.5"
    _, run = answer("simulate", *loop, "--step", "0.5", "--t-final", "1000")
    assert (run["outcome"], run["settings"]["step"]) == ("cycling", 0.5)
    assert answer("certify", *loop, "--step", "0.5")[0] == 1
    schemes.exp_d_rl(PENNIES, temperature=0.5).save(path := tmp_path / "design.json")
    _, rest = answer("equilibrium", str(path), "--step", "0.2")
    assert rest["eigenvalues"][0] == pytest.approx({"real": 0.8, "imag": 0.4})
    assert main(["simulate", *loop, "--step", "0"]) == 2


def test_the_command_line_proves_a_step_and_a_rate(capsys, tmp_path):
    certify = ["certify", "matching-pennies", "--temperature", "0.5", "--step", "0.2"]
    assert main(certify) == 0
    assert main([*certify, "--rate", "0.55", "--proof", path := str(tmp_path / "proof.json")]) == 0
    capsys.readouterr()
    assert main(["verify", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rate"] == 0.55
    assert main([*certify, "--rate", "0.56"]) == 1  # the local rate is 0.558
    assert main([*certify, "--rate", "0"]) == 2
