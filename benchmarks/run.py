"""Run the benchmarks, and print Markdown tables with each target marked met or missed.

A target is judged against the quicker form of a peer that has two.
The exit code is 1 if a section broke. A missed target or a missing peer is only reported.
"""

import argparse
import os
import platform
import sys
import time
import traceback
from importlib import import_module, metadata
from pathlib import Path

from measure import cores
from report import verdicts

SECTIONS = {
    "single": ("one_run", "one run against hand-written SciPy"),
    "peers": ("one_run", "one run against every peer (*)"),
    "overheads": ("one_run", "building, the plain certificate, and a Python block"),
    "stiff": ("one_run", "a lag of 1e-6 s in the loop"),
    "populations": ("other_loops", "the protocols, alone and in sweeps, and the induced form"),
    "user_code": ("other_loops", "a user's own code, compiled"),
    "delay": ("other_loops", "a true delay (*)"),
    "cold": ("cold_start", "import and first run in a new process (*)"),
    "start": ("cold_start", "the command line, and a first run from the cached kernel"),
    "dense": ("dense", "the rest point and a proof of a dense game of 1,000 actions"),
    "sweep": ("sweeps", "2,000 temperatures on equal threads (*)"),
    "network": ("networks", "10,000 and 100,000 players"),
    "certify": ("networks", "certifying 10,000 players"),
    "growth": ("networks", "players with blocks of their own"),
    "play": ("sampled", "sampled play against NumPy loops"),
    "rounds": ("in_rounds", "100,000 rounds against a NumPy loop"),
    "coverage": ("proofs", "the share of random games that get a proof"),
    "catalogue": ("proofs", "the same for Gambit's games, and the cost of certify()"),
    "composition": ("proofs", "the same for 462 mixtures of learners and other blocks"),
    "threshold": ("proofs", "the cost of certified_temperature()"),
    "routing": ("roads", "the Sioux Falls road network, if its data is there"),
    "filtered": ("waits", "the same in second-order learning"),
    "actions": ("waits", "proofs for games of up to 1,000 actions"),
    "budget": ("waits", "the longest waits for certify(), and proved basins"),
    "needless": ("waits", "a proof file that does not fit, and a game with no declared μ"),
    "blas": ("waits", "a dense game on one BLAS thread and on two"),
}
PACKAGES = "nashloop numpy scipy numba control bdsim pathsim diffrax jax heyoka"
ENVIRONMENT = {
    "MPLBACKEND": "Agg",
    "JAX_PLATFORMS": "cpu",
    "EQX_ON_ERROR": "nan",  # diffrax's run-time checks are callbacks into Python
    "OPENBLAS_NUM_THREADS": "1",
}


def _version(package):
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} not installed"


def machine():
    """Describe the hardware and the software."""
    processor, info = platform.machine(), Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    versions = ", ".join(map(_version, PACKAGES.split()))
    return (
        f"{processor}, {cores()} cores, {platform.system()}, Python {platform.python_version()}; "
        f"{versions}."
    )


def _arguments():
    listing = "\n".join(f"  {name:13}{about}" for name, (_, about) in SECTIONS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"sections:\n{listing}\n\n(*) has peers, which `make bench` installs",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="default: all of them")
    parser.add_argument(
        "--cpu-time",
        action="store_true",
        help="time one-thread work by CPU time, on a busy machine",
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"no section is named {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    return arguments


def main():
    arguments = _arguments()
    os.environ.update(ENVIRONMENT, BENCH_CPU_TIME="1" if arguments.cpu_time else "")
    print(machine(), "One-thread times are CPU times." * arguments.cpu_time, end="\n\n", flush=True)
    targets, broken = [], []
    for name in arguments.sections or SECTIONS:
        start = time.perf_counter()
        try:
            tables = getattr(import_module(f"sections.{SECTIONS[name][0]}"), name)()
        except Exception:
            traceback.print_exc()
            broken.append(name)
            continue
        for table in tables:
            print(table, flush=True)
            targets += table.targets
        print(f"[{name} took {time.perf_counter() - start:.0f} s]", file=sys.stderr)
    print(verdicts(targets))
    if broken:
        print(f"These sections broke, and their targets are not listed: {', '.join(broken)}.")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
