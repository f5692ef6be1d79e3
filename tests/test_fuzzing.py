"""Damaged files are read or refused, and never crash a reader or pass as a false proof.

FUZZ_CASES sets the number of cases for each reader, and FUZZ_SEED the first seed.
"""

import copy
import json
import os
import random
import warnings
from contextlib import suppress

import numpy as np
import pytest
from designs import CLOSED, RPS8, TENSORS, learner, readme
from loops import weighted_pennies, wired

from nashloop.blocks import NashloopError
from nashloop.interconnect import DesignFileError, Diagram, Report
from nashloop.library import games, read_game, write_game
from nashloop.library.files import GameFileError

FIRST = int(os.environ.get("FUZZ_SEED", "0"))
SEEDS = range(FIRST, FIRST + int(os.environ.get("FUZZ_CASES", "100")))
NUMBERS = [0, 1, -1, 2, 3, 0.5, -0.0, 1e-320, 1e-160, 1e160, 1e308, -1e308, 10**9, 2**63, 10**400]
VALUES = [*NUMBERS, None, True, "", "x", "u", "a.b", "inf", "\ud800", [], [[]], {}, [1, [2]], [0.5]]
TOKENS = [
    *(mark.encode() for mark in '"{}[],;\\/-.\t\r\n\0é'),
    *(b"1e999", b"nan", b"1/0", b"9" * 5000, b"1e999999999", b"999999999999", b"\xff", b"{" * 3000),
]
TABLES = [
    b',l,r\nu,"3,1","-1,0"\nd,"4,6","1,7"\n',
    b"0;-1,5;1\n1;0;-1\n-1;1;0\n",
    b"A\n1\t2\n3\t4\n\nB\n1/2\t6\n7\t8e1\n",
    b"2\n2 2\n\n4 6 0 1\n4 0 6 1\n",
    b"home,away,result\na,b,H\nb,a,D\na,a,A\nb,b,D\n",
    b",A,B\nA,-,60% (6-4)\nB,40% (4-6),-\n",
    b'NFG 1 R "t" { "a" "b" } { 2 2 }\n1 2 3/4 4 5 6 7 8\n',
    b'NFG 1 R "t" { "a" "b" }\n{ { "x" "y" } { "z" } }\n""\n{ { "o" 1, 2 } { "" 3 4 } }\n2 0\n',
]


def damaged_bytes(data, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(data) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 2, 9, len(data)])
        filling = rng.choice([b"", rng.randbytes(1), data[start:stop] * 2, rng.choice(TOKENS)])
        data = data[:start] + filling + data[stop:]
    return data


def places(value):
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(min(len(value), 12)):
            yield value, key
            yield from places(value[key])


def damaged_json(samples, rng):
    """Mostly keep the syntax, so that the damage reaches the blocks and the checker."""
    if rng.random() < 0.15:
        return damaged_bytes(rng.choice(samples), rng)
    content, donor = (json.loads(rng.choice(samples)) for _ in range(2))
    for _ in range(rng.choice([1, 1, 2])):
        holder, key = rng.choice(list(places(content)))
        parts = [container[k] for container, k in places(donor)]
        if (action := rng.random()) < 0.1:
            del holder[key]
        elif type(holder[key]) in (int, float) and action < 0.8:
            holder[key] = rng.choice(NUMBERS)
        elif isinstance(holder[key], dict) and action < 0.7:
            holder[key] = copy.deepcopy(rng.choice([p for p in parts if isinstance(p, dict)]))
        else:
            holder[key] = copy.deepcopy(rng.choice(rng.choice([VALUES, parts])))
    return json.dumps(content).encode()


def written(savers, path):
    return [(save(path), path.read_bytes())[1] for save in savers]


def fuzz(damage, attempt, path):
    """Fail with every seed that crashed; some files must be read, and some refused."""
    outcomes, crashes = set(), {}
    for seed in SEEDS:
        path.write_bytes(damage(random.Random(seed)))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                attempt()
            outcomes.add("read")
        except (DesignFileError, GameFileError):
            outcomes.add("refused")
        except Exception as error:
            crashes[seed] = f"{error!r:.150}"
    assert not crashes, "\n".join(f"seed {seed}: {error}" for seed, error in crashes.items())
    assert outcomes == {"read", "refused"}


def test_design_files(tmp_path):
    path = tmp_path / "design.json"
    samples = written([make().save for make in (*CLOSED.values(), learner)], path)

    def attempt():
        loop = Diagram.load(path)
        loop.save(path)
        assert repr(Diagram.load(path)) == repr(loop)
        with suppress(NashloopError):
            flat = loop.flatten()
            flat.rhs(0, flat.start())

    fuzz(lambda rng: damaged_json(samples, rng), attempt, path)


def test_proof_files(tmp_path):
    path = tmp_path / "proof.json"
    loops = [readme(), readme(2), wired(weighted_pennies(), 0.01), wired(RPS8, 1), learner()]
    loops += [CLOSED[name]() for name in ("tensors", "congestion", "nested")]
    samples = written([loop.certify().save for loop in loops], path)

    def attempt():
        report = Report.load(path)
        assert report.verify() == report.certified == str(report).startswith("certified")
        assert json.loads(report.to_json())["certified"] == report.certified
        with suppress(NashloopError):  # an open design has no rest point
            assert not (report.certified and Diagram.load(path).equilibrium().unstable)

    fuzz(lambda rng: damaged_json(samples, rng), attempt, path)


@pytest.mark.parametrize("name", ["game.csv", "game.nfg"])
def test_game_files(name, tmp_path):
    path, stored = tmp_path / name, (RPS8, TENSORS, games.shapley())
    savers = [lambda target, game=game: write_game(game, target) for game in stored]
    samples = TABLES[:3] if "csv" in name else TABLES[3:] + written(savers, path)

    def attempt():
        game = read_game(path)
        assert np.isfinite(game.payoff(np.repeat(1 / np.array(game.actions), game.actions))).all()

    fuzz(lambda rng: damaged_bytes(rng.choice(samples), rng), attempt, path)
