"""Reading a game from a file, however its text was saved, and writing one."""

from __future__ import annotations

import codecs
import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import get_args

from nashloop.blocks import Game
from nashloop.blocks.core import replacing

from .csv_table import parse_table
from .csv_text import MAX_CELLS, refuse_oversized
from .formats import refuse_other_archives, refuse_other_binaries, refuse_other_texts
from .gam import is_gam, parse_gam
from .nfg import nfg_lines, parse_nfg
from .nfg_names import changes
from .normal_form import (
    GameFileError,
    Kind,
    Labels,
    NormalForm,
    Scores,
    TableLayout,
    TableOptions,
    Totals,
    check_choice,
    from_game,
    to_game,
)
from .npy import parse_npy
from .workbook import parse_workbook

_GAMBIT_HEADER = re.compile(r"\s*(NFG|EFG)\s+\d+\s+[A-Z]\b")

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_game(
    path: str | os.PathLike[str],
    *,
    kind: Kind | None = None,
    layout: TableLayout | None = None,
    labels: Labels | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    totals: Totals | None = None,
    columns: str | Sequence[str] | None = None,
    scores: Scores | None = None,
    sheet: str | None = None,
) -> Game:
    r"""Return the game in an ``.nfg`` or ``.gam`` file, a CSV or ``.xlsx`` table, or an array.

    A table holds one matrix, two matrices, cells such as "3,1", or a line for each profile or
    match. One square matrix is one population. An option is needed only where the file is
    ambiguous; the error then names it. A warning names whatever was left out.

    Parameters
    ----------
    path : str or path-like
        The file. Its content decides the format: Gambit's, GameTracer's, a table or ``.npy``.
    kind : {"one-population", "two-population", "zero-sum", "common-interest"}, optional
        What one matrix A means: U(x) = Ax, or two players of whom the second gets Aᵀ, −A or A.
        If the file has both players' payoffs, they are checked against the kind;
        "two-population" takes them as they stand.
    layout : {"matrix", "two-matrices", "pairs", "long"}, optional
        What a table holds.
    labels : {"rows", "columns", "both", "none"}, optional
        Which of a table's rows and columns have labels, if these look like payoffs.
    decimal : {".", ","}, optional
        A table's decimal mark.
    delimiter : str, optional
        The character between a table's cells.
    encoding : str, optional
        By default UTF-8, UTF-16 or UTF-32; failing these, Windows-1252, with a warning.
    totals : {"drop", "keep"}, optional
        Whether rows and columns that look like totals or means are left out, or are actions.
    columns : str or sequence of str, optional
        For a long table, the headings of each player's actions and then of each one's payoffs,
        as in ``"row,col,u1,u2"``. Other columns are ignored.
    scores : {"winner", "share"}, optional
        For a long table of matches, what a score such as 2-1 pays, in one column or in two:
        1 to the winner and ½ each for a draw, or each side's share of the total.
    sheet : str, optional
        The name of a workbook's sheet, if several hold numbers.

    Returns
    -------
    Game
        With the title, players and action labels that the source gives.

    Raises
    ------
    GameFileError
        If the file cannot be opened, is malformed or ambiguous, or holds more than 10,000,000
        payoffs or 32 players.

    Examples
    --------
    >>> from pathlib import Path
    >>> from nashloop.library import read_game
    >>> _ = Path("hawk_dove.csv").write_text(",hawk,dove\nhawk,-1,2\ndove,0,1\n")
    >>> game = read_game("hawk_dove.csv")
    >>> game.actions, game.labels
    ((2,), (('hawk', 'dove'),))
    >>> read_game("hawk_dove.csv", kind="zero-sum").actions
    (2, 2)
    """
    if not isinstance(path, str | os.PathLike):
        raise GameFileError(f"read_game takes a file's path; got {path!r:.60}. Try as_game")
    options = TableOptions(kind, layout, labels, decimal, totals, _headings(columns), scores)
    _check_options(options, delimiter, sheet)
    try:
        form, assumed_code_page = _parse(
            Path(path).expanduser(), options, delimiter, encoding, sheet
        )
        game = to_game(form, kind)
    except OSError as error:
        raise GameFileError(f"cannot read {path}: {error.strerror}") from error
    except GameFileError as error:
        raise GameFileError(f"{path}: {error}") from None
    if assumed_code_page:
        warnings.warn(
            f"{path} is not UTF-8 and was read as Windows-1252; "
            "if its labels look wrong, give encoding=NAME",
            UnicodeWarning,
            stacklevel=2,
        )
    for note in dict.fromkeys(form.notes):
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return game


def _check_options(options: TableOptions, delimiter: object, sheet: object) -> None:
    check_choice("kind", options.kind, get_args(Kind))
    check_choice("layout", options.layout, get_args(TableLayout))
    check_choice("labels", options.labels, get_args(Labels))
    check_choice("decimal", options.decimal, (".", ","))
    check_choice("totals", options.totals, get_args(Totals))
    check_choice("scores", options.scores, get_args(Scores))
    for name, value in (("columns", options.columns), ("scores", options.scores)):
        if value is not None and options.layout not in (None, "long"):
            raise GameFileError(f"{name} is for long tables, not layout={options.layout!r}")
    if delimiter is not None and not re.fullmatch(r'[^\w"\r\n.+-]', str(delimiter)):
        raise GameFileError(
            "delimiter must be one character such as ';', and not a letter, a digit, a line "
            f'break or one of _ " . + -; got {delimiter!r:.40}'
        )
    if sheet is not None and not isinstance(sheet, str):
        raise GameFileError(f"sheet must be a sheet's name; got {sheet!r:.40}")


def _headings(columns: object) -> list[str] | None:
    """Return the headings that the option ``columns`` lists."""
    if columns is None:
        return None
    names = columns.split(",") if isinstance(columns, str) else columns
    if not (isinstance(names, Sequence) and all(isinstance(name, str) for name in names)):
        raise GameFileError(f"columns must be headings, as in 'row,col,u1,u2'; got {columns!r:.40}")
    return [name.strip() for name in names]


def _parse(
    path: Path,
    options: TableOptions,
    delimiter: str | None,
    encoding: str | None,
    sheet: str | None,
) -> tuple[NormalForm, bool]:
    """Return the file's payoffs, and whether Windows-1252 had to be assumed."""
    settings = vars(options) | {"delimiter": delimiter, "encoding": encoding, "sheet": sheet}

    def refuse_options(what: str, *names: str) -> None:
        for name in names:
            if settings[name] is not None:
                raise GameFileError(f"{name} is not for {what}; leave it out")

    for_tables = ("labels", "decimal", "delimiter", "totals", "columns", "scores", "sheet")
    with path.open("rb") as file:
        start = file.read(4096)
        refuse_other_binaries(start)
        if start.startswith(b"\x93NUMPY"):
            refuse_options("an .npy array", *for_tables, "encoding")
            return parse_npy(path, options.layout), False
        if start.startswith(b"PK\x03\x04"):
            data = start + file.read()
            refuse_other_archives(data)
            refuse_options("a workbook", "delimiter", "encoding")
            return parse_workbook(data, sheet, options), False
        if path.stat().st_size > MAX_CELLS:
            _refuse_oversized(path, encoding or _evident_encoding(start), delimiter, options)
        text, assumed_code_page = _decode(start + file.read(), encoding)
    header = _GAMBIT_HEADER.match(text)
    if header and header[1] == "EFG":
        raise GameFileError("this is a game tree; export its strategic form as .nfg")
    if header or path.suffix.lower() == ".nfg":
        refuse_options("an .nfg file", "layout", *for_tables)
        return parse_nfg(text), assumed_code_page
    if is_gam(text, path.suffix.lower()):
        refuse_options("a .gam file", "layout", *for_tables)
        return parse_gam(text), assumed_code_page
    refuse_other_texts(text)
    refuse_options("a CSV table", "sheet")
    return parse_table(text, delimiter, options), assumed_code_page


def _refuse_oversized(
    path: Path, encoding: str | None, delimiter: str | None, options: TableOptions
) -> None:
    """Size up a large table line by line, before any of it is kept in memory."""
    with (
        suppress(LookupError, UnicodeError),
        path.open(encoding=encoding or "cp1252", errors="replace") as file,
    ):
        start = file.read(4096).lstrip("\ufeff")
        if not (_GAMBIT_HEADER.match(start) or is_gam(start, path.suffix.lower())):
            refuse_other_texts(start)
            file.seek(0)
            refuse_oversized((line.lstrip("\ufeff") for line in file), delimiter, options)


def write_game(game: Game, path: str | os.PathLike[str]) -> None:
    """Write a game as a Gambit ``.nfg`` file, with its title, players and labels.

    Every payoff reads back as the same float. One population is written as the symmetric game
    of two players, with a comment by which `read_game` restores it. A network game is written as
    full tables, whose entries are sums of its pairwise payoffs, rounded to floats.

    A name that Gambit would refuse or alter is written in a form that it keeps, with a warning;
    `read_game` restores the original from the comment.

    Parameters
    ----------
    game : Game
        The game to write.
    path : str or path-like
        The file, ending in ``.nfg`` or with no suffix. An existing one is replaced.

    Raises
    ------
    GameFileError
        For a game given by a function, one in which a player also meets itself, or one with
        more than 10,000,000 payoffs or 32 players. An existing file is then left as it was.

    Examples
    --------
    >>> from nashloop.library import games, read_game, write_game
    >>> write_game(games.shapley(), "shapley.nfg")
    >>> read_game("shapley.nfg").title
    'Shapley'
    """
    if not isinstance(game, Game) or not isinstance(path, str | os.PathLike):
        raise GameFileError(
            f"write_game takes a Game and then a path; got {game!r:.40} and {path!r:.40}"
        )
    if Path(path).suffix.lower() not in (".nfg", ""):
        raise GameFileError(
            f"cannot write {path}: games are written as Gambit files; end it in .nfg"
        )
    form = from_game(game)
    try:
        with (
            replacing(Path(path).expanduser()) as scratch,
            scratch.open("w", encoding="utf-8", newline="\n") as file,
        ):
            file.writelines(f"{line}\n" for line in nfg_lines(form))
    except OSError as error:
        raise GameFileError(f"cannot write {path}: {error.strerror}") from error
    except UnicodeError:
        raise GameFileError(f"cannot write {path}: a title or label is not valid text") from None
    if changed := changes(form):
        more = f", and {len(changed) - 10} more" if len(changed) > 10 else ""
        warnings.warn(
            f"so that Gambit can read {path}, it has {', '.join(changed[:10])}{more}; "
            "read_game restores the original names",
            stacklevel=2,
        )


def _decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, with plain line ends, and whether Windows-1252 had to be assumed."""
    known = encoding or _evident_encoding(data)
    try:
        text = data.decode(known or "cp1252")
    except LookupError:
        raise GameFileError(f"unknown encoding {encoding!r}; try utf-8 or cp1252") from None
    except UnicodeError:
        raise GameFileError(
            f"this is not {known or 'UTF-8 or Windows-1252'} text; save it as UTF-8, "
            "or name its encoding with encoding=NAME"
        ) from None
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff")).removesuffix("\x1a")
    if not text.strip():
        raise GameFileError("the file is empty")
    return text, known is None


def _evident_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding that these bytes are in, if any."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # Digits and punctuation fill every other byte of unmarked UTF-16 with zero.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeError:
        return None
    return "utf-8"
