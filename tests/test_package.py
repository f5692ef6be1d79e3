"""``import nashloop`` offers the main names, and nothing heavy is loaded before it is needed."""

import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from released.interface import MODULES

import nashloop

ROOT = Path(__file__).parents[1]
HEAVY = {
    *(
        "clarabel",
        "control",
        "flint",
        "matplotlib",
        "networkx",
        "numba",
        "pandas",
        "psutil",
        "tqdm",
    ),
    *(f"scipy.{part}" for part in ("integrate", "interpolate", "optimize", "signal", "special")),
    *(f"nashloop.interconnect.{part}" for part in ("certification", "drawing", "play", "storage")),
}
PROOFS = {"flint", "nashloop.interconnect.certification", "nashloop.interconnect.storage"}
LOOP = "from nashloop import games, schemes\nloop = schemes.exp_d_rl(games.shapley())\n"
COMMAND = "from nashloop.library.cli import main\nassert main({!r}.split()) == 0"


def loaded_by(program):
    """Return the modules that a program leaves imported, in a fresh process."""
    command = [sys.executable, "-c", f"{program}\nimport sys\nprint(*sys.modules)"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_the_bare_import_loads_not_even_numpy():
    loaded = loaded_by("import nashloop; nashloop.__version__")
    assert not loaded & {"numpy", *HEAVY}


def test_a_name_is_loaded_on_first_use():
    assert "numpy" in loaded_by("from nashloop import SoftMax")


@pytest.mark.parametrize("module", MODULES)
def test_an_import_loads_nothing_heavy(module):
    heavy = loaded_by(f"from nashloop.{module} import *") & HEAVY
    assert not {name for name in heavy if not name.startswith("nashloop")}


@pytest.mark.parametrize(
    ("program", "needed"),
    [
        (LOOP + "loop.flatten()", set()),
        (LOOP + "assert loop.equilibrium().stable", set()),
        (LOOP + "assert loop.certify().verify()", PROOFS),
        (COMMAND.format("certify shapley"), PROOFS),
        (COMMAND.format("certify shapley --filter band-pass"), PROOFS),
        (COMMAND.format("equilibrium shapley"), set()),
    ],
    ids=["flatten", "equilibrium", "certify", "certify command", "filter", "equilibrium command"],
)
def test_a_quick_path_loads_only_what_it_needs(program, needed):
    assert loaded_by(program) & HEAVY <= needed


@pytest.mark.parametrize(
    "program",
    [LOOP + "loop.simulate(10, progress=False)['x']", COMMAND.format("simulate shapley")],
    ids=["simulate", "simulate command"],
)
def test_a_run_from_the_cached_kernel_loads_nothing_heavy(program):
    loaded_by(program)  # this one may have to compile
    assert loaded_by(program) & HEAVY <= {"tqdm"}  # a slow machine may show the command's progress


def test_a_submodule_is_an_attribute_of_its_package():
    program = "import nashloop.interconnect as ic\nic.analysis.Branch, ic.certification.Proof"
    assert "nashloop.interconnect.analysis.branch" in loaded_by(program)
    with pytest.raises(AttributeError, match="no attribute 'Diagramm'"):
        _ = nashloop.interconnect.Diagramm


def test_the_main_names_are_those_of_the_three_parts():
    parts = (nashloop.blocks, nashloop.interconnect, nashloop.library)
    homes = {name: part for part in parts for name in part.__all__}
    assert {"EntMax", "Diagram", "schemes"} <= set(homes)
    assert {*homes, "__version__"} == set(nashloop.__all__) == set(dir(nashloop))
    for name, home in homes.items():
        assert getattr(nashloop, name) is getattr(home, name)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'SoftMin'"):
        _ = nashloop.SoftMin


def test_the_version_is_that_of_the_installation():
    assert nashloop.__version__ == version("nashloop")


@pytest.mark.parametrize(
    ("system", "machine", "solver", "newest_numba"),
    [
        ("linux", "x86_64", True, True),
        ("darwin", "arm64", True, True),
        ("darwin", "x86_64", True, False),
        ("win32", "AMD64", True, True),
        ("win32", "ARM64", False, True),
    ],
)
def test_a_platform_is_asked_only_for_what_has_wheels_there(system, machine, solver, newest_numba):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    platform = {"sys_platform": system, "platform_machine": machine}
    listed = map(Requirement, project["dependencies"])
    needed = [
        requirement
        for requirement in listed
        if not requirement.marker or requirement.marker.evaluate(platform)
    ]
    assert any(requirement.name == "clarabel" for requirement in needed) == solver
    numba = [requirement.specifier for requirement in needed if requirement.name == "numba"]
    assert numba
    assert all("0.62.1" in versions for versions in numba)
    assert all("0.63.0" in versions for versions in numba) == newest_numba


def test_the_one_numpy_with_another_unique_is_not_admitted():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    (numpy,) = (r for r in map(Requirement, project["dependencies"]) if r.name == "numpy")
    assert list(numpy.specifier.filter(["2.0.0", "2.0.1"])) == ["2.0.1"]
