"""The commands, their options and their exit codes."""

import argparse
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NoReturn

_ABOUT = "Learning in games: dz/dt = gamma (U(x) - H(s) x - z), x = softmax(z / temperature)."
_EPILOG = """\
library games (rock-paper-scissors may be written rps):
  rock-paper-scissors:loss=1             two-player-rock-paper-scissors:loss=1
  modified-rock-paper-scissors           monocyclic-rock-paper-scissors
  matching-pennies                       network-matching-pennies
  jordan      modified-jordan            shapley      anti-coordination
  congestion:free-flow=1,1.5,2:slopes=1:crowding=8:power=4
library filters:
  high-pass:gain=1:corner=1              band-pass:gain=1:centre=1:damping=1
  high-pass-sum:gains=K1,K2:corners=A1,A2
examples:
  nashloop certify rps:loss=8 --temperature 2
  nashloop simulate rps:loss=8 --filter high-pass:gain=2 --plot run.png --output run.csv
  nashloop simulate matching-pennies --temperature 0.5 --step 0.45
  nashloop equilibrium game.nfg --temperature 0.5,2 --json
  nashloop certify matching-pennies --temperature 0.5 --step 0.2 --rate 0.5
  nashloop certify design.json --proof proof.json
  nashloop verify proof.json
  nashloop tune rps:loss=8 --temperature 0.5 --proof proof.json
exit codes:
  0 certified, or done    1 no proof    2 bad input    3 the computation failed
"""
READER_OPTIONS = (
    "kind",
    "layout",
    "labels",
    "decimal",
    "delimiter",
    "encoding",
    "totals",
    "columns",
    "scores",
    "sheet",
)


class Status(IntEnum):
    """The exit codes. Only a finished search for a proof may give 1."""

    DONE = 0
    NOT_CERTIFIED = 1
    BAD_INPUT = 2
    FAILED = 3
    INTERRUPTED = 130


class UsageError(Exception):
    """The command was given something it cannot use."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, epilog=_EPILOG, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the options; ``--help`` and ``--version`` print and exit."""
    parser = _Parser(prog="nashloop", description=_ABOUT)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_certify(commands)
    _add_tune(commands)
    _add_verify(commands)
    _add_simulate(commands)
    _add_equilibrium(commands)
    options, unknown = parser.parse_known_args(_with_negatives_attached(arguments))
    if unknown:
        commands.choices[options.command].error(
            f"unknown arguments: {' '.join(unknown)}; lists take commas, as in 1,2, "
            "and parameters follow a name, as in rps:loss=8"
        )
    return options


def _add_loop_command(
    commands: Any, name: str, summary: str, plot: str, formats: str
) -> argparse.ArgumentParser:
    """Add a command that takes a game, with the options that all of those have."""
    tuning = name == "tune"  # it makes the filter itself, so it takes none, nor a design
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=f"{_ABOUT}\n\n{name}: {summary}."
    )
    files = " or a CSV table" if tuning else ", a CSV table or a design file"
    parser.add_argument("game", metavar="GAME", help=f"a library game, a .nfg or .gam file{files}")
    _add_loop_options(parser, filtered=not tuning)
    results = parser.add_argument_group("results")
    results.add_argument("--json", action="store_true", help="print JSON in place of text")
    results.add_argument("--plot", metavar="FILE", help=f"draw {plot} (.png, .svg, .pdf)")
    results.add_argument("-o", "--output", metavar="FILE", help=f"save the result ({formats})")
    _add_reader_options(parser)
    return parser


def _add_certify(commands: Any) -> None:
    summary = "prove that learning converges"
    parser = _add_loop_command(commands, "certify", summary, "the block diagram", ".json, .txt")
    parser.add_argument(
        "--rate",
        type=positive_number,
        metavar="R",
        help="also prove that the distance from the limit falls as exp(-R t), or faster",
    )
    _add_proof_options(parser)


def _add_tune(commands: Any) -> None:
    summary = "find a filter that has a proof"
    parser = _add_loop_command(commands, "tune", summary, "the block diagram", ".json, .txt")
    _add_search_options(parser)
    _add_proof_options(parser)


def _add_verify(commands: Any) -> None:
    summary = "recheck a saved proof, with no solver"
    parser = commands.add_parser("verify", help=summary, description=f"verify: {summary}.")
    parser.add_argument("file", metavar="FILE", help="from certify --proof, or report.save(path)")
    parser.add_argument(
        "--work",
        type=positive_number,
        default=6000,
        metavar="UNITS",
        help="the most work for the check, in about tenths of a second (default: 6000)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")


def _add_simulate(commands: Any) -> None:
    summary = "run the learning dynamics"
    parser = _add_loop_command(commands, "simulate", summary, "the strategies", ".csv, .json, .txt")
    parser.add_argument(
        "--t-final",
        type=positive_number,
        metavar="T",
        help="when to stop (default: 100 / the smallest gamma; 100 if there is none)",
    )
    parser.add_argument(
        "--initial",
        type=start,
        metavar="Z1,Z2,...",
        help="the scores at t = 0, player after player (for a design without scores, every state); "
        "or values by block, such as the strategies x=0.6,0.3,0.1. The default is not zero, "
        "because zero is a rest point of many symmetric games",
    )


def _add_equilibrium(commands: Any) -> None:
    summary, plot = "find a rest point and its stability", "the bifurcation diagram"
    parser = _add_loop_command(commands, "equilibrium", summary, plot, ".csv, .json, .txt")
    parser.add_argument("--all", action="store_true", help="search for further rest points")
    _add_effort(parser, "how hard to look for proofs, in --plot")


def _add_proof_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--proof", metavar="FILE", help="save the design and its proof, for verify (.json)"
    )
    _add_effort(parser, "how hard to look for proofs")


def _add_effort(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "--effort",
        choices=("quick", "normal", "thorough"),
        default="normal",
        help=f"{meaning} (default: normal)",
    )


def _add_search_options(parser: argparse.ArgumentParser) -> None:
    search = parser.add_argument_group("the filters to search: sums of K s/(s + a)")
    for name, meaning in (("gain", "the sum of the gains K"), ("corner", "each corner a")):
        search.add_argument(
            f"--{name}",
            type=positive_numbers,
            metavar="LOW,HIGH",
            help=f"bounds on {meaning} (default: 0.1,10)",
        )
    search.add_argument("--sections", type=int, metavar="N", help="from 1 to 6 (default: 1)")


def _add_loop_options(parser: argparse.ArgumentParser, *, filtered: bool) -> None:
    loop = parser.add_argument_group("the loop")
    for flags, name, meaning in (
        (("-t", "--temperature"), "EPS", "how randomly the players choose"),
        (("-g", "--gamma"), "GAMMA", "the learning rate"),
    ):
        loop.add_argument(
            *flags,
            type=positive_numbers,
            metavar=name,
            help=f"{meaning}: one number, or one for each player as in 1,2 (default: 1)",
        )
    if not filtered:
        parser.set_defaults(filter=None, numerator=None, denominator=None, step=None)
        return
    loop.add_argument(
        "--step",
        type=positive_number,
        metavar="H",
        help="learn in rounds, with Euler steps of this length (default: in continuous time)",
    )
    loop.add_argument("--filter", metavar="NAME", help="H(s) from the library (default: none)")
    for name, example in (("numerator", "1,0"), ("denominator", "1,1")):
        loop.add_argument(
            f"--{name}",
            type=numbers,
            metavar="C,...",
            help=f"the {name} of your own H(s), highest power first: {example} for s/(s+1)",
        )


def _add_reader_options(parser: argparse.ArgumentParser) -> None:
    reader = parser.add_argument_group("reading a file (needed only if the file is ambiguous)")
    reader.add_argument(
        "--kind",
        help="what one matrix means: one-population (the default if it is square), "
        "two-population, zero-sum or common-interest",
    )
    reader.add_argument("--layout", help="what a table holds: matrix, two-matrices, pairs or long")
    reader.add_argument(
        "--labels", help="which parts of a table have labels: rows, columns, both or none"
    )
    reader.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    reader.add_argument(
        "--delimiter",
        type=lambda text: "\t" if text in ("tab", "\\t") else text,
        metavar="MARK",
        help="the character between cells, or tab",
    )
    reader.add_argument("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    reader.add_argument("--totals", help="what to do with totals and means: drop or keep")
    reader.add_argument(
        "--columns", metavar="NAMES", help="a long table's actions and payoffs: row,col,u1,u2"
    )
    reader.add_argument("--scores", help="what a match's score such as 2-1 pays: winner or share")
    reader.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def _with_negatives_attached(arguments: Sequence[str]) -> list[str]:
    """Turn ``--initial -1,0`` into ``--initial=-1,0``, which argparse takes for a value."""
    joined: list[str] = []
    for argument in arguments:
        is_negative = re.match(r"-[\d.]", argument)
        if is_negative and joined and re.fullmatch(r"--?[a-z][a-z-]*", joined[-1]):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version  # slow, so not at the top

        print(f"nashloop {version('nashloop')}")
        parser.exit()


def numbers(text: str) -> list[float]:
    """Return finite numbers, such as 2, 1e-3 or 1/3, that commas or spaces separate."""
    listed = text.replace("−", "-").strip().removeprefix("[").removesuffix("]")
    try:
        # Nothing between two commas counts as the word "", which is no number.
        values = [_number(word) for part in listed.split(",") for word in part.split() or [""]]
        if all(map(math.isfinite, values)):
            return values
    except (ValueError, ZeroDivisionError):
        pass
    raise ArgumentTypeError(f"expected finite numbers separated by commas; got {text!r:.60}")


def start(text: str) -> list[float] | dict[str, list[float]]:
    """Return numbers, or lists of them by name, as in ``ann.x=0.9,0.1,bob.x=0.5,0.5``."""
    if "=" not in text:
        return numbers(text)
    before, *parts = re.split(r"[,;\s]*([^,;\s=]+)\s*=", text)
    names, lists = parts[::2], parts[1::2]
    if before or len(set(names)) < len(names):
        raise ArgumentTypeError(f"expected each name once, as in x=0.6,0.3,0.1; got {text!r:.60}")
    return dict(zip(names, map(numbers, lists), strict=True))


def _number(word: str) -> float:
    top, slash, bottom = word.partition("/")
    return float(top) / float(bottom) if slash else float(top)


def positive_numbers(text: str) -> list[float]:
    """Return numbers above zero."""
    values = numbers(text)
    if min(values) <= 0:
        hint = "; decimals take a point" if text.startswith("0,") else ""
        raise ArgumentTypeError(f"must be positive; got {min(values):g}{hint}")
    return values


def positive_number(text: str) -> float:
    """Return one number above zero."""
    values = positive_numbers(text)
    if len(values) > 1:
        raise ArgumentTypeError(f"expected one number; got {text!r:.60}")
    return values[0]
