"""From the options, such as ``rps:loss=8``, to a game and its learning loop, or to a design."""

import difflib
import inspect
import os
import re
import warnings
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from nashloop.blocks import Game
from nashloop.blocks.choice.annealing import varies
from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.linear.systems import Transfer
from nashloop.interconnect import Diagram
from nashloop.interconnect.model.parameters import TEMPERATURE, Parameter
from nashloop.interconnect.model.wiring import placements

from .. import filters, games, schemes
from ..plots.players import CachedSignals, Player, Signals, choosers, learners
from .arguments import READER_OPTIONS, UsageError, numbers

# The commands' loop is on simplices of mass 1, which these two games are not.
_GAMES = {
    name: getattr(games, name) for name in games.__all__ if name not in ("cournot", "routing")
}
# The other filters are made from systems, which a command line cannot spell.
_FILTERS = {
    name: getattr(filters, name).__wrapped__ for name in ("high_pass", "band_pass", "high_pass_sum")
}

Factories: TypeAlias = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class Problem:
    """The loop to work on, and the settings it was made from; lists have one entry a player.

    A design from a file has no ``game`` of the command's, and its settings are what its blocks say.
    """

    source: str
    game: Game | None
    loop: Diagram
    temperature: list[float]
    gamma: list[float]
    filter: dict[str, list[float]] | None = None

    @property
    def is_design(self) -> bool:
        return self.game is None

    @cached_property
    def players(self) -> list[Player]:
        """Everyone who chooses a strategy."""
        flat = self.loop.flatten()
        return learners(flat) if flat.strategies.names else []

    @cached_property
    def score_blocks(self) -> dict[str, ChoiceFunction]:
        """The blocks with a state for each score of a choice map that they feed, and that map."""
        network = self.loop.flatten().network
        blocks = {}
        for node in network.nodes.values():
            if not node.starting_choice:
                continue
            for name in network.graph.sources(node.name):
                source = network.nodes[name]
                if source.equations.states == sum(node.layout) and not source.population:
                    blocks[name] = node.starting_choice
        return blocks

    def strategies(self, result: Signals) -> list[Array]:
        """Return each player's strategies in a run or at a rest point."""
        signals = CachedSignals(result)
        return [player.output(signals) for player in self.players]

    def scores(self, result: Signals) -> list[Array]:
        """Return what each player's choice map, or population, reads."""
        signals, flat = CachedSignals(result), self.loop.flatten()
        return [player.input(signals, flat.network) for player in choosers(flat)]

    def heading(self) -> str:
        """Return the game as it was read, and the settings."""
        rounds = f", in rounds with the step {self.loop.dt:g}" if self.loop.dt else ""
        if self.game is None:
            held = f"\ntemperature {_listed(self.temperature)}" if self.temperature else ""
            return (
                f"{self.source} (a design of {len(self.loop.named_parts)} block(s){rounds}){held}"
            )
        actions = " × ".join(map(str, self.game.actions))
        who = "one population" if len(self.players) == 1 else f"{len(self.players)} players"
        settings = f"temperature {_listed(self.temperature)}, gamma {_listed(self.gamma)}, "
        if self.filter:
            top, bottom = (", ".join(f"{c:g}" for c in part) for part in self.filter.values())
            settings += f"filter [{top}] / [{bottom}]"
        else:
            settings += "no filter"
        return f"{self.game.title or self.source} ({who}, {actions} actions)\n{settings}{rounds}"

    def description(self) -> dict[str, Any]:
        """Return the game and the settings as data, for JSON."""
        players = self.players if self.loop.input_name is None else []
        settings: dict[str, Any] = {
            "temperature": self.temperature,
            "gamma": self.gamma,
            "filter": self.filter,
        }
        if self.loop.dt:
            settings["step"] = self.loop.dt
        return {
            "game": {
                "source": self.source,
                "title": self.game.title if self.game else "",
                "actions": [len(player.actions) for player in players],
                "players": [player.name for player in players],
                "labels": [player.actions for player in players],
            },
            "settings": settings,
        }


def read_problem(options: Namespace) -> Problem:
    """Return the problem, with every value and wire checked."""
    if _name_in(options.game) not in _GAMES and _is_json(options.game):
        return _design(options)
    options.temperature, options.gamma = options.temperature or [1.0], options.gamma or [1.0]
    game, system = _game(options), _filter(options)
    players = len(game.actions)
    for name in ("temperature", "gamma"):
        if (count := len(getattr(options, name))) not in (1, players):
            raise UsageError(
                f"--{name} has {count} numbers, but the game has {players} player(s); "
                "give one number, or one for each player (decimals take a point)"
            )
    temperature, gamma = one_or_all(options.temperature), one_or_all(options.gamma)
    if system is None:
        loop, coefficients = schemes.exp_d_rl(game, gamma, temperature), None
    else:
        loop = schemes.h_exp_d_rl(game, system, gamma, temperature)
        coefficients = coefficients_of(system)
    if options.step:
        loop = loop.discretise(options.step)
    loop.flatten()  # which checks the values and the wires
    temperatures = np.broadcast_to(options.temperature, players).tolist()
    gammas = np.broadcast_to(options.gamma, players).tolist()
    return Problem(options.game, game, loop, temperatures, gammas, coefficients)


def one_or_all(values: list[float]) -> float | list[float]:
    """Return a list of one number as that number, which then stands for every player."""
    return values if len(values) > 1 else values[0]


def coefficients_of(system: Any) -> dict[str, list[float]]:
    """Return a transfer function as `Problem.filter` holds it."""
    top, bottom = ([float(c) for c in part[0][0]] for part in (system.num, system.den))
    return {"numerator": top, "denominator": bottom}


def _is_json(path: str) -> bool:
    """Whether the name says so, or else the first characters in any of Unicode's encodings."""
    if path.lower().endswith(".json"):
        return True
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        start = file.read(256).translate(None, b"\0\xef\xbb\xbf\xfe\xff \t\r\n")
    return start.startswith(b'{"')


def _design(options: Namespace) -> Problem:
    """Return the problem of a design file, with any step and temperature that were asked for."""
    for name in ("gamma", "filter", "numerator", "denominator", *READER_OPTIONS):
        if getattr(options, name) is not None:
            raise UsageError(f"--{name} is for games, and {options.game} is a whole design")
    loop = Diagram.load(options.game)
    if options.step:
        loop = loop.discretise(options.step)
    if options.temperature:
        loop = Parameter.named(loop, TEMPERATURE).applied(loop, one_or_all(options.temperature))
    if options.command != "certify" or loop.input_name is None:
        loop.flatten()
    return Problem(options.game, None, loop, _values(loop, TEMPERATURE), _values(loop, "gamma"))


def _values(loop: Diagram, parameter: str) -> list[float]:
    """Return what the blocks have for a parameter, leaving out values that vary with time."""
    values = []
    for placed in placements(loop):
        setting = placed.block.self_description().parameters.get(parameter, [])
        values += [float(value) for value in np.ravel(setting).tolist() if not varies(value)]
    return values


def _game(options: Namespace) -> Game:
    """Return the library's game that GAME describes, or else the one in that file."""
    text = options.game
    reading = {name: getattr(options, name) for name in READER_OPTIONS}
    if _name_in(text) in _GAMES:
        for name, value in reading.items():
            if value is not None:
                raise UsageError(f"--{name} is for files, and {text} is a library game")
        if os.path.isfile(text):
            warnings.warn(
                f"{text} is the library's game; for the file, write ./{text}", stacklevel=1
            )
        game: Game = _build(text, _GAMES)
        return game
    looks_like_path = re.search(r"[./\\]", text.partition(":")[0])
    if not os.path.exists(text) and not looks_like_path:
        advice = _advice(text, _GAMES)
        raise UsageError(f"{text!r} is neither a file nor a library game; {advice}")
    from ..files import read_game

    return read_game(text, **reading)


def _filter(options: Namespace) -> Any:
    """Return the filter that the options give, by name or by coefficients; ``None`` if none."""
    top, bottom, text = options.numerator, options.denominator, options.filter
    if top or bottom:
        if text is not None or not (top and bottom):
            raise UsageError("give either --filter, or both --numerator and --denominator")
        if not any(bottom):
            raise UsageError("--denominator must not be zero")
        return Transfer(top, bottom)
    if text is None or text.lower() == "none":
        return None
    if _name_in(text) not in _FILTERS:
        raise UsageError(
            f"--filter: {text!r} is not in the library; {_advice(text, _FILTERS)} "
            "(any other filter takes --numerator and --denominator)"
        )
    return _build(text, _FILTERS)


def _listed(values: list[float]) -> str:
    return f"{values[0]:g}" if len(set(values)) == 1 else ",".join(f"{v:g}" for v in values)


def _name_in(text: str) -> str:
    """Return the Python name that a description starts with."""
    name = text.partition(":")[0].strip().lower().replace("-", "_")
    name = re.sub(r"(?<![a-z])rps(?![a-z])", "rock_paper_scissors", name)
    return re.sub(r"^(high|band)pass", r"\1_pass", name)


def _advice(text: str, factories: Factories) -> str:
    """Return what to say after a name that is unknown."""
    close = difflib.get_close_matches(_name_in(text), factories, n=1, cutoff=0.65)
    advice = f"did you mean {close[0]}?" if close else f"choose from {', '.join(factories)}"
    return advice.replace("_", "-")


def _build(text: str, factories: Factories) -> Any:
    """Call the named factory with the parameters after it, given by name or in order."""
    factory, name = factories[_name_in(text)], text.partition(":")[0]
    parameters = inspect.signature(factory).parameters
    spelled = ":".join(f"{key.replace('_', '-')}=..." for key in parameters)
    usage = f"write {name}:{spelled}" if parameters else f"{name} has no parameters"
    arguments: dict[str, float | list[float]] = {}
    # A comma parts two parameters only where a name follows; elsewhere it continues a list.
    for place, part in enumerate(re.split(r":|,\s*(?=[\w-]+=)", text)[1:]):
        key, _, value = part.rpartition("=")
        key = key.strip().replace("-", "_")
        if not key and place < len(parameters):
            key = list(parameters)[place]
        if key not in parameters or key in arguments:
            raise UsageError(f"unknown or repeated parameter {part!r}; {usage}")
        try:
            values = numbers(value)
        except ArgumentTypeError as error:
            raise UsageError(f"{name}, {key}: {error}") from None
        arguments[key] = one_or_all(values)
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in arguments:
            raise UsageError(f"{key} is missing; {usage}")
    return factory(**arguments)
