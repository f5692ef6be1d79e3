"""What each command computes, and how its result is printed and saved."""

from __future__ import annotations

import json
import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import AnalysisError, NashloopError
from nashloop.blocks.core.layout import player_slices
from nashloop.blocks.core.saving import replacing
from nashloop.blocks.core.wording import complex_number

from .. import plots
from .arguments import Status, UsageError
from .problem import Problem, coefficients_of, one_or_all

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nashloop.interconnect import Report
    from nashloop.interconnect.analysis import Equilibrium, Outcome, Trajectory


_PICTURES = (".png", ".svg", ".pdf", ".eps", ".jpg", ".jpeg")

_FORMAT_VERSION = 1
_MOST_LISTED = 24  # numbers of a run's start


@dataclass(frozen=True, kw_only=True)
class Result:
    """What a command found. ``file_only`` is data for a JSON file, too long for the screen."""

    problem: Problem
    text: str
    data: dict[str, Any]
    draw: Callable[[], Axes]
    write_csv: Callable[[str], object] | None = None
    write_proof: Callable[[str], object] | None = None
    file_only: Callable[[], dict[str, Any]] = field(default=dict)
    status: Status = Status.DONE


def as_text(result: Result) -> str:
    """Return the result for people."""
    return f"{result.problem.heading()}\n\n{result.text}"


def as_json(result: Result, *, whole: bool = False) -> str:
    """Return the result as strict JSON."""
    content = result.data | result.problem.description() | (result.file_only() if whole else {})
    return json.dumps(content, indent=2, allow_nan=False, default=lambda value: value.tolist())


def check_destinations(options: Namespace) -> None:
    """Refuse, before any work, a file that could not or should not be written."""
    tables = () if options.command in ("certify", "tune") else (".csv",)
    suffixes = {"--output": (*tables, ".json", ".txt"), "--plot": _PICTURES, "--proof": (".json",)}
    asked = {flag: getattr(options, flag.removeprefix("--"), None) for flag in suffixes}
    destinations = {flag: name for flag, name in asked.items() if name is not None}
    for flag, name in destinations.items():
        path = Path(name)
        if path.is_dir():
            raise UsageError(f"{flag} {name!r} is a folder; give a file name")
        if path.suffix.lower() not in suffixes[flag]:
            raise UsageError(f"{flag} {name!r} must end in one of {', '.join(suffixes[flag])}")
        folder = path.resolve().parent
        if not folder.is_dir():
            raise UsageError(f"{flag} {name!r}: the folder {folder} does not exist")
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise UsageError(f"{flag} {name!r}: no permission to write there")
    for (flag, name), (other, taken) in combinations(
        [*destinations.items(), ("GAME", options.game)], 2
    ):
        if Path(name).resolve() == Path(taken).resolve():
            raise UsageError(f"{flag} {name!r} would overwrite {other}; choose another name")


def save(result: Result, options: Namespace) -> None:
    """Write the files that were asked for."""
    if result.write_proof and options.proof is not None:
        result.write_proof(options.proof)
    if options.output is not None:
        suffix = Path(options.output).suffix.lower()
        if suffix == ".csv" and result.write_csv:
            result.write_csv(options.output)
        else:
            text = as_json(result, whole=True) if suffix == ".json" else as_text(result)
            with replacing(options.output) as scratch:
                scratch.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
    if options.plot is not None:
        import matplotlib

        matplotlib.use("Agg")  # no window, and no need for a display
        from matplotlib import pyplot

        figure: Any = result.draw().figure
        try:
            with replacing(options.plot) as scratch:
                figure.savefig(scratch, dpi=150, bbox_inches="tight")
        finally:
            pyplot.close(figure)


def certify(problem: Problem, options: Namespace) -> Result:
    """Look for a proof of convergence."""
    return _reported(problem, problem.loop.certify(effort=options.effort, rate=options.rate))


def tune(problem: Problem, options: Namespace) -> Result:
    """Look for a filter with which the loop has a proof."""
    from ..design import NoFilterFound, tune_filter

    if problem.game is None:
        raise UsageError(f"tune takes a game, and {problem.source} is a whole design")
    if len(set(problem.temperature)) > 1:
        raise UsageError("tune takes one --temperature for all the players")
    search = {name: getattr(options, name) for name in ("gain", "corner", "sections", "effort")}
    settings = {name: value for name, value in search.items() if value is not None}
    data: dict[str, Any] = {"format": "nashloop-filter", "version": _FORMAT_VERSION}
    try:
        tuned = tune_filter(
            problem.game, problem.temperature[0], aim="proof", gamma=problem.gamma, **settings
        )
    except NoFilterFound as failure:
        return Result(
            problem=problem,
            text=str(failure),
            data=data | {"found": False, "reason": str(failure)},
            draw=lambda: plots.diagram(problem.loop),
            status=Status.NOT_CERTIFIED,
        )
    except AnalysisError:
        raise
    except NashloopError as error:
        raise UsageError(str(error)) from None
    assert tuned.report is not None
    problem = replace(problem, loop=tuned.loop, filter=coefficients_of(tuned.system))
    result = _reported(problem, tuned.report)
    data |= {"found": True, "gains": tuned.gains, "corners": tuned.corners, "report": result.data}
    return replace(result, text=str(tuned), data=data)


def _reported(problem: Problem, report: Report) -> Result:
    return Result(
        problem=problem,
        text=str(report),
        data=json.loads(report.to_json()),
        draw=lambda: plots.diagram(problem.loop),
        write_proof=report.save,
        status=Status.DONE if report.certified else Status.NOT_CERTIFIED,
    )


def verify(options: Namespace) -> tuple[str, Status]:
    """Recheck a proof file, and return what to print."""
    from nashloop.interconnect import Report

    report = Report.load(options.file, work=options.work)
    holds = report.proof is not None  # loading keeps a proof only if it passes the check
    if not holds:
        verdict = "no proof holds"
    elif report.certified:
        verdict = "the proof holds"
    else:
        verdict = "the proof holds, for the set of rest points and not for one point"
    text = f"{options.file}: {verdict}\n\n{report}"
    if options.json:
        text = json.dumps(json.loads(report.to_json()) | {"verified": holds}, indent=2)
    return text, Status.DONE if holds else Status.NOT_CERTIFIED


def simulate(problem: Problem, options: Namespace) -> Result:
    """Run the loop, and say how the run ends."""
    initial = _initial(problem, options.initial)
    t_final = options.t_final or 100 / min(problem.gamma, default=1)
    run = problem.loop.simulate(t_final, initial=initial)
    if run.starts_at_rest:
        warnings.warn(
            "the run starts at rest, which says nothing of stability; give other --initial scores",
            stacklevel=1,
        )
    outcome, settling = run.outcome(), run.settling_time()
    final = [strategy[-1] for strategy in problem.strategies(run)]
    gain = _exploitability(run)
    lines = [
        _ending(run, outcome, settling),
        _start_line(problem, initial, by_name=isinstance(options.initial, dict)),
        f"strategies at t = {run.t[-1]:g}:",
    ]
    data = {
        "format": "nashloop-run",
        "version": _FORMAT_VERSION,
        "t_final": t_final,
        "initial": initial if problem.is_design else [scores[0] for scores in problem.scores(run)],
        "starts_at_rest": bool(run.starts_at_rest),
        "outcome": outcome.kind,
        "period": outcome.period,
        "amplitude": outcome.amplitude,
        "settling_time": settling,
        "strategies": final,
        "scores": [scores[-1] for scores in problem.scores(run)],
        "exploitability": gain,
    }
    return Result(
        problem=problem,
        text="\n".join(lines + _strategy_lines(problem, final, gain)),
        data=data,
        file_only=lambda: {"trajectory": _trajectory(problem, run)},
        draw=lambda: plots.strategies(run),
        write_csv=run.to_csv,
    )


def _ending(run: Trajectory, outcome: Outcome, settling: float | None) -> str:
    """Say how a run ends."""
    text = str(outcome)
    if outcome.kind == "undecided":
        noisy = any(stage.map.period for stage in run.flat.stages)
        text += "; the noise keeps it moving" if noisy else "; a larger --t-final may tell"
    if settling is not None:
        text += f", settled by t = {settling:.4g}"
    return text


def _start_line(problem: Problem, initial: dict[str, Array], *, by_name: bool) -> str:
    """Say where a run starts; ``by_name`` if the user named the blocks."""
    values = np.concatenate([np.zeros(0), *map(np.ravel, initial.values())])
    listed = ",".join(f"{value:.6g}" for value in values[:_MOST_LISTED])
    if len(values) > _MOST_LISTED:
        listed += ",..."
    if by_name:
        return f"initial {', '.join(initial)}: {listed}"
    return f"initial {'scores' if problem.score_blocks else 'states'}: {listed}"


def equilibrium(problem: Problem, options: Namespace) -> Result:
    """Find the principal rest point, or all that a search turns up."""
    found = problem.loop.equilibria() if options.all else problem.loop.equilibrium()
    points = found if isinstance(found, list) else [found]
    records = [_record(problem, point) for point in points]
    paragraphs = []
    for point, record in zip(points, records, strict=True):
        lines = [f"{point.label}, {point.stability}"]
        lines += _strategy_lines(problem, record["strategies"], record["exploitability"])
        if record["eigenvalues"]:
            leading = complex(**record["eigenvalues"][0])
            which = "largest eigenvalue of a round" if point.flat.dt else "rightmost eigenvalue"
            lines.append(f"  {which} {complex_number(leading)}")
        paragraphs.append("\n".join(lines))
    data = {"format": "nashloop-equilibrium", "version": _FORMAT_VERSION} | records[0]
    if options.all:
        data["others"] = records[1:]
        paragraphs.append(f"{len(points)} rest point(s) found; a search may miss some")
    return Result(
        problem=problem,
        text="\n\n".join(paragraphs),
        data=data,
        draw=lambda: plots.bifurcation(problem.loop, effort=options.effort),
        write_csv=found.to_csv,
    )


COMMANDS = {"certify": certify, "tune": tune, "simulate": simulate, "equilibrium": equilibrium}


def _initial(
    problem: Problem, option: list[float] | dict[str, list[float]] | None
) -> dict[str, Array]:
    """Return the start that ``--initial`` asks for, by block.

    Plain numbers go to the blocks that hold the scores, or if there are none to all the states.
    """
    if isinstance(option, dict):
        return {name: np.array(one_or_all(values)) for name, values in option.items()}
    flat, blocks = problem.loop.flatten(), problem.score_blocks
    if option is None and blocks:
        return _uneven_scores(blocks)
    spans = {name: flat.states[name] for name in blocks or flat.states}
    if option is None:
        return {name: flat.start()[span] for name, span in spans.items()}
    sizes = tuple(span.stop - span.start for span in spans.values())
    if len(option) not in (1, sum(sizes)):
        if blocks:
            raise UsageError(
                f"--initial has {len(option)} scores, but the game has {sum(sizes)} actions in "
                "all; give one for each, player after player"
            )
        raise UsageError(
            f"--initial has {len(option)} numbers, but the design has {sum(sizes)} states; "
            "give one for each, block after block"
        )
    values = np.full(sum(sizes), option)
    return {name: values[part] for name, part in zip(spans, player_slices(sizes), strict=True)}


def _uneven_scores(blocks: dict[str, ChoiceFunction]) -> dict[str, Array]:
    """Return a start that no symmetry between actions or players holds.

    The p-th player's scores fall from ε/p to 0, so the strategies are the same at every scale of
    payoffs.
    """
    start, player = {}, 0
    for name, choice in blocks.items():
        ramps = []
        for actions, temperature in zip(choice.layout, choice.temperatures, strict=True):
            player += 1
            ramps.append(np.linspace(temperature / player, 0, actions))
        start[name] = np.concatenate(ramps)
    return start


def _trajectory(problem: Problem, run: Trajectory) -> dict[str, Any]:
    if problem.is_design:
        return {"t": run.t, "signals": {name: run[name] for name in run.flat.network.nodes}}
    return {"t": run.t, "x": run["x"], "z": run["z"]}


def _exploitability(result: Trajectory | Equilibrium) -> float | None:
    """Return the last value; None for a design whose strategies play no single game."""
    try:
        return float(np.ravel(result.exploitability())[-1])
    except AnalysisError:
        return None


def _record(problem: Problem, point: Equilibrium) -> dict[str, Any]:
    """Return a rest point as its JSON holds it."""
    try:
        eigenvalues = [{"real": value.real, "imag": value.imag} for value in point.eigenvalues]
    except AnalysisError:  # too many to list; the stability is known without them
        eigenvalues = None
    return {
        "label": point.label,
        "stability": point.stability,
        "stable": point.stable,
        "strategies": problem.strategies(point),
        "scores": problem.scores(point),
        "exploitability": _exploitability(point),
        "eigenvalues": eigenvalues,
    }


def _strategy_lines(problem: Problem, strategies: list[Array], gain: float | None) -> list[str]:
    lines = []
    for player, strategy in zip(problem.players, strategies, strict=True):
        name = player.name if len(problem.players) > 1 else "population"
        shares = ", ".join(
            f"{label} = {x:.6g}" for label, x in zip(player.actions, strategy, strict=True)
        )
        lines.append("  " + f"{name}: {shares}".replace("\n", " "))
    return lines if gain is None else [*lines, f"  exploitability {gain:.6g}"]
