"""What each command computes, and how its result is printed and saved."""

from __future__ import annotations

import json
import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations, count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import AnalysisError, NashloopError
from nashloop.blocks.core.layout import player_slices
from nashloop.blocks.core.saving import replacing
from nashloop.blocks.core.wording import complex_number

from .. import plots
from .arguments import Status, UsageError
from .problem import Problem, coefficients_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nashloop.interconnect import Report
    from nashloop.interconnect.analysis import Equilibrium, Trajectory


_PICTURES = (".png", ".svg", ".pdf", ".eps", ".jpg", ".jpeg")

_FORMAT_VERSION = 1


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
    given = {
        flag: path for flag in suffixes if (path := getattr(options, flag[2:], None)) is not None
    }
    for flag, name in given.items():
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
    for (flag, name), (other, taken) in combinations([*given.items(), ("GAME", options.game)], 2):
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
    given = {name: value for name, value in search.items() if value is not None}
    data: dict[str, Any] = {"format": "nashloop-filter", "version": _FORMAT_VERSION}
    try:
        tuned = tune_filter(
            problem.game, problem.temperature[0], aim="proof", gamma=problem.gamma, **given
        )
    except NoFilterFound as none:
        return Result(
            problem=problem,
            text=str(none),
            data=data | {"found": False, "reason": str(none)},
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
    scope = "" if report.certified else ", for the set of rest points and not for one point"
    text = f"{options.file}: {f'the proof holds{scope}' if holds else 'no proof holds'}\n\n{report}"
    if options.json:
        text = json.dumps(json.loads(report.to_json()) | {"verified": holds}, indent=2)
    return text, Status.DONE if holds else Status.NOT_CERTIFIED


def simulate(problem: Problem, options: Namespace) -> Result:
    """Run the loop, and say how the run ends."""
    initial = _initial(problem, options.initial)
    t_final = options.t_final or 100 / min(problem.gamma, default=1)
    run = problem.loop.simulate(t_final, initial=initial)
    scores = np.concatenate([np.zeros(0), *map(np.ravel, initial.values())])
    if run.starts_at_rest:
        warnings.warn(
            "the run starts at rest, which says nothing of stability; give other --initial scores",
            stacklevel=1,
        )
    outcome, settling = run.outcome(), run.settling_time()
    final, gain = [own[-1] for own in problem.strategies(run)], _exploitability(run)
    verdict = str(outcome)
    if outcome.kind == "undecided":
        noisy = any(stage.map.period for stage in run.flat.stages)
        verdict += "; the noise keeps it moving" if noisy else "; a larger --t-final may tell"
    if settling is not None:
        verdict += f", settled by t = {settling:.4g}"
    start = ",".join(f"{score:.6g}" for score in scores[:24]) + (",..." if len(scores) > 24 else "")
    what = "scores" if problem.score_blocks else "states"
    what = ", ".join(initial) if isinstance(options.initial, dict) else what
    lines = [verdict, f"initial {what}: {start}", f"strategies at t = {run.t[-1]:g}:"]
    data = {
        "format": "nashloop-run",
        "version": _FORMAT_VERSION,
        "t_final": t_final,
        "initial": [own[0] for own in problem.scores(run)] if not problem.is_design else initial,
        "starts_at_rest": bool(run.starts_at_rest),
        "outcome": outcome.kind,
        "period": outcome.period,
        "amplitude": outcome.amplitude,
        "settling_time": settling,
        "strategies": final,
        "scores": [own[-1] for own in problem.scores(run)],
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


def equilibrium(problem: Problem, options: Namespace) -> Result:
    """Find the principal rest point, or all that a search turns up."""
    found = problem.loop.equilibria() if options.all else problem.loop.equilibrium()
    points = found if isinstance(found, list) else [found]
    records = [_record(problem, point) for point in points]
    paragraphs = []
    for point, record in zip(points, records, strict=True):
        lines = [f"{point.label}, {point.stability}"]
        lines += _strategy_lines(problem, record["strategies"], record["exploitability"])
        for value in (record["eigenvalues"] or [])[:1]:
            which = "largest eigenvalue of a round" if point.flat.dt else "rightmost eigenvalue"
            lines.append(f"  {which} {complex_number(complex(**value))}")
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
    problem: Problem, given: list[float] | dict[str, list[float]] | None
) -> dict[str, Array]:
    """Return the start of the named blocks, or those that hold the scores, or else of all."""
    if isinstance(given, dict):
        return {name: np.array(own if len(own) > 1 else own[0]) for name, own in given.items()}
    flat, blocks = problem.loop.flatten(), problem.score_blocks
    if given is None and blocks:
        # No symmetry between actions or players holds this start. In units of the temperature,
        # it gives the same strategies at every scale of payoffs.
        numbers = count(1)
        return {
            name: np.concatenate(
                [
                    np.linspace(t / next(numbers), 0, n)
                    for n, t in zip(own.layout, own.temperatures, strict=True)
                ]
            )
            for name, own in blocks.items()
        }
    spans = {name: flat.states[name] for name in blocks or flat.states}
    if given is None:
        return {name: flat.start()[span] for name, span in spans.items()}
    sizes = tuple(span.stop - span.start for span in spans.values())
    if len(given) not in (1, sum(sizes)):
        raise UsageError(
            f"--initial has {len(given)} scores, but the game has {sum(sizes)} actions in all; "
            "give one for each, player after player"
            if blocks
            else f"--initial has {len(given)} numbers, but the design has {sum(sizes)} states; "
            "give one for each, block after block"
        )
    values = np.full(sum(sizes), given)
    return {name: values[own] for name, own in zip(spans, player_slices(sizes), strict=True)}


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
    for player, own in zip(problem.players, strategies, strict=True):
        name = player.name if len(problem.players) > 1 else "population"
        shares = ", ".join(
            f"{label} = {x:.6g}" for label, x in zip(player.actions, own, strict=True)
        )
        lines.append("  " + f"{name}: {shares}".replace("\n", " "))
    return lines if gain is None else [*lines, f"  exploitability {gain:.6g}"]
