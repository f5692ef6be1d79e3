"""GameTracer's ``.gam`` format, which GAMUT and QuantEcon write too.

A file holds the number of players, each player's number of actions, and then all the payoffs of
one player after another. The first player's action varies fastest.
"""

import re
from math import prod

from .nfg import Tokens, remaining_values
from .normal_form import MAX_PAYOFFS, MAX_PLAYERS, GameFileError, NormalForm, check_size

_FIRST_NUMBER = re.compile(r"\s*\d+\s")
_HEADER = re.compile(r"\s*(?P<players>\d\d?)[ \t]*\n\s*(?P<actions>\d+([ \t]+\d+)+)[ \t]*\n")


def is_gam(text: str, suffix: str) -> bool:
    """Return whether a text starts as a ``.gam`` file does.

    Under another suffix, the two lines of the header must be laid out as no table's rows are.
    """
    if suffix == ".gam":
        return bool(_FIRST_NUMBER.match(text))
    header = _HEADER.match(text)
    return header is not None and int(header["players"]) == len(header["actions"].split())


def parse_gam(text: str) -> NormalForm:
    """Return the game in the text of a ``.gam`` file."""
    try:
        tokens = Tokens(text)
        players = tokens.whole_number("a number of players", 1, MAX_PLAYERS)
        actions = [
            tokens.whole_number("a number of actions", 1, MAX_PAYOFFS) for _ in range(players)
        ]
        check_size(actions)
        count = players * prod(actions)
        payoffs = remaining_values(tokens, tokens.payoff, count, "payoffs", actions)
    except GameFileError as error:
        raise GameFileError(f"{error} (read as a GameTracer .gam file)") from None
    return NormalForm([row.reshape(actions, order="F") for row in payoffs.reshape(players, -1)])
