"""The result of a sweep: as arrays, as a table, as an xarray dataset and as a netCDF file."""

from __future__ import annotations

import copy
import os
import re
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nashloop.blocks.core import Array, SimulationError, quoted, replacing, whole_number
from nashloop.blocks.core.markup import card, paragraph

from ...analysis.displays import outcome_tables
from ...analysis.tabular import Columns, Tabular, with_signals
from ...model.flat import UnknownSignalError
from ...model.wiring import AnyDiagram, flat_form
from ..request import Request
from .axes import Axis, in_order, named_states, variant

_FILE_FORMAT = {"format": "nashloop sweep", "version": 1}


class Signals(dict[str, Array]):
    """Arrays by block name."""

    def __missing__(self, name: str) -> Array:
        if not self:
            raise UnknownSignalError("nothing was kept; for paths, pass t_eval= to sweep")
        raise UnknownSignalError(f"no kept signal is named {name!r}; there are {quoted(self)}")


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Tabular, Generic[AnyDiagram]):
    """A diagram's runs over a grid. Every array begins with the grid's axes, in the order given.

    Attributes
    ----------
    final : dict
        Each block's output at ``t_final``. It is NaN at a point that did not finish, and in the
        channels that a smaller game among larger ones lacks.
    outcome : ndarray of str
        ``"converged"``, ``"cycling"``, ``"aperiodic"`` or ``"undecided"``, as by `Run.outcome`;
        ``"failed"``; ``"not run"`` after an interruption; ``"not judged"`` with
        ``outcomes=False``.
    reason : ndarray of str
        Why a point failed; empty elsewhere.
    t, paths : ndarray, dict
        With ``t_eval``: the times, and each block's output with the axes (grid..., time, channel).
    interrupted : bool
        Whether Ctrl-C ended the sweep; the points that had finished are kept.

    Notes
    -----
    Final values equal those of `Diagram.simulate` bit for bit, whatever the executor or the number
    of threads; processors of different kinds may differ in rounding. Outcomes are those of
    `Run.outcome`, which judges the same samples.

    `to_csv` and `to_pandas` give a row for each point.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8))
    >>> sweep = loop.sweep({"temperature": [0.5, 2, -1]}, 100, {"z": [1, 0, 0]})
    >>> sweep.outcome.tolist()
    ['cycling', 'converged', 'failed']
    >>> sweep.final["x"][1].round(3)
    array([0.333, 0.333, 0.333])
    >>> print(sweep.reason[2])
    block 'x': SoftMax temperature must be positive...
    """

    final: Mapping[str, Array]
    outcome: NDArray[np.str_]
    reason: NDArray[Any]
    t: Array
    paths: Mapping[str, Array]
    interrupted: bool
    _diagram: AnyDiagram
    grid_axes: list[Axis]
    """Internal: the axes with their values and targets; `axes` has their labels."""
    _initial: dict[str, Any]
    _request: Request

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return self.outcome.shape

    @property
    def axes(self) -> dict[str, NDArray[Any]]:
        """The labels along each axis: its numbers, a dict's keys, or else short texts."""
        return {axis.key: axis.labels.copy() for axis in self.grid_axes}

    def diagram(self, index: int | tuple[int, ...]) -> AnyDiagram:
        """Return the diagram at a point of the grid.

        Parameters
        ----------
        index : int or tuple of int
            The point's position along each axis; a negative one counts from the end.

        Returns
        -------
        Diagram
            A new diagram with that point's blocks and parameters.

        Raises
        ------
        SimulationError
            If the index is not a point of the grid.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8))
        >>> sweep = loop.sweep({"temperature": [1, 2], "z.gamma": [3, 4]}, 1)
        >>> point = sweep.diagram((1, 0))
        >>> point.block("x").temperature, point.block("z").gamma
        (2.0, 3.0)
        """
        return variant(copy.copy(self._diagram), self.grid_axes, self._positions(index))

    def initial(self, index: int | tuple[int, ...]) -> dict[str, ArrayLike]:
        """Return the initial states at a point of the grid, as `simulate` takes them.

        Parameters
        ----------
        index : int or tuple of int
            The point's position along each axis; a negative one counts from the end.

        Returns
        -------
        dict
            The sweep's own ``initial``, overridden by the axes of initial states.

        Raises
        ------
        SimulationError
            If the index is not a point of the grid.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8))
        >>> sweep = loop.sweep({"z.initial": [[1, 0, 0], [0, 2, 0]]}, 1)
        >>> sweep.initial(1)
        {'z': array([0, 2, 0])}
        """
        named, positions = dict(self._initial), self._positions(index)
        for k in in_order(self.grid_axes):
            if (axis := self.grid_axes[k]).kind == "initial":
                named.update(named_states(axis.blocks, axis.values[positions[k]]))
        return copy.deepcopy(named)

    def to_xarray(self) -> Any:
        """Return the sweep as an xarray dataset, whose coordinates are the axes.

        Returns
        -------
        xarray.Dataset
            The variables are ``outcome``, ``reason``, and for each kept signal x, ``final_x`` and
            with ``t_eval`` also ``path_x``. The attributes hold the solver's settings and the
            ``version`` of this format.

        Raises
        ------
        SimulationError
            If xarray is missing; it comes with ``nashloop[data]``.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8))
        >>> data = loop.sweep({"temperature": [1, 2]}, 1, signals="x").to_xarray()
        >>> list(data), data["final_x"].dims
        (['outcome', 'reason', 'final_x'], ('temperature', 'channel_x'))
        """
        try:
            import xarray
        except ImportError:
            message = "to_xarray and save need xarray: install nashloop[data]"
            raise SimulationError(message) from None
        # An axis and a signal may share a name, so signals get a prefix.
        coordinates, grid = self.axes, tuple(self.axes)
        time, outcome, reason = (_unused(n, grid) for n in ("t", "outcome", "reason"))
        variables: dict[str, Any] = {outcome: (grid, self.outcome), reason: (grid, self.reason)}
        for name, values in self.final.items():
            channel = _unused(f"channel_{name}", grid)
            variables[_unused(f"final_{name}", grid)] = (*grid, channel), values
        for name, values in self.paths.items():
            channel = _unused(f"channel_{name}", grid)
            variables[_unused(f"path_{name}", grid)] = (*grid, time, channel), values
            coordinates[time] = self.t
        attributes = _FILE_FORMAT | self._request._asdict()
        return xarray.Dataset(variables, coordinates, attributes).copy(deep=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the dataset of `to_xarray` as a netCDF file, which ``xarray.load_dataset`` reads.

        Parameters
        ----------
        path : str or path
            The file. An existing one is replaced only once the new one is whole.

        Raises
        ------
        SimulationError
            If xarray is missing, or a signal takes over 2 GB, the limit of a classic netCDF file.

        Notes
        -----
        A character that netCDF forbids in a name is spelt out: ε becomes ``u03b5``.

        Examples
        --------
        >>> import xarray
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8))
        >>> loop.sweep({"temperature": [1, 2]}, 1).save("sweep.nc")
        >>> xarray.load_dataset("sweep.nc")["final_x"].shape
        (2, 3)
        """
        data = self.to_xarray()
        for name in dict.fromkeys((*data.variables, *data.dims)):
            if _portable(name) != name:
                data = data.rename({name: _unused(_portable(name), (*data.variables, *data.dims))})
        data = data.assign_coords({name: _storable(data[name].values) for name in data.coords})
        if max(variable.nbytes for variable in data.variables.values()) >= 2**31:
            raise SimulationError(
                "a signal takes over 2 GB, too much for a classic netCDF file; "
                "install h5netcdf and call to_xarray().to_netcdf(path, engine='h5netcdf')"
            )
        with replacing(path) as scratch:
            data.to_netcdf(scratch, engine="scipy")  # the one backend that is always there

    def _columns(self, signals: str | Sequence[str] | None) -> Columns:
        """Return a row for each point: its labels, its outcome and its final values."""
        names = [signals] if isinstance(signals, str) else dict.fromkeys(signals or self.final)
        points = np.indices(self.shape).reshape(len(self.shape), -1)
        columns = {
            axis.key: axis.labels[at] for axis, at in zip(self.grid_axes, points, strict=True)
        }
        for name in ("outcome", "reason"):
            columns[_unused(name, columns)] = getattr(self, name).ravel()
        finals = {name: self.final[name].reshape(self.outcome.size, -1) for name in names}
        if all(
            axis.kind == "initial" or axis.sets("temperature", "gamma") for axis in self.grid_axes
        ):
            # Every point has the same actions, so their labels head the columns.
            return with_signals(columns, flat_form(self._diagram), list(finals), finals.__getitem__)
        for name, values in finals.items():
            columns |= {f"{name}[{k}]": column for k, column in enumerate(values.T)}
        return columns

    def _positions(self, index: int | tuple[int, ...]) -> dict[int, int]:
        """Return a point's position along each axis, by the axis's number."""
        entries = np.atleast_1d(np.asarray(index, dtype=object)).tolist()
        positions = {}
        try:
            for axis, (entry, size) in enumerate(zip(entries, self.shape, strict=True)):
                positions[axis] = whole_number(entry, "index", -size, size - 1)
        except ValueError:
            message = f"{index!r} is not a point of a grid with the shape {self.shape}"
            raise SimulationError(message) from None
        return positions

    def __repr__(self) -> str:
        grid = " × ".join(f"{len(axis.values):,} of {axis.key}" for axis in self.grid_axes)
        counts = Counter(self.outcome.ravel().tolist()).most_common()
        lines = [f"Sweep to t = {self._request.t_final:g} over {grid}"]
        lines.append("  " + ", ".join(f"{count:,} {kind}" for kind, count in counts))
        for index in np.argwhere(self.outcome == "failed")[:3].tolist():
            lines.append(f"  failed at {index}: {self.reason[tuple(index)]}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        title, _, *failures = repr(self).splitlines()
        return card(title, [outcome_tables(self.axes, self.outcome), *map(paragraph, failures)])


def _unused(name: str, taken: Container[str]) -> str:
    """Return a name, with underscores after it if it is taken."""
    return _unused(name + "_", taken) if name in taken else name


def _portable(name: str) -> str:
    """Spell out the characters that netCDF forbids in a name: ε becomes u03b5."""
    forbidden = r"^\W|[^\w.@+ -]| $"
    return re.sub(forbidden, lambda match: f"u{ord(match[0]):04x}", name, flags=re.ASCII)


def _storable(labels: NDArray[Any]) -> NDArray[Any]:
    """Return integers in a type of classic netCDF, which has none unsigned or over 32 bits.

    Those too wide keep every digit: as floats, or failing that as text.
    """
    if labels.dtype.kind not in "iu":
        return labels
    size = max(-int(labels.min()), int(labels.max()))
    if size >= 2**31:
        return labels.astype(np.float64 if size <= 2**53 else str)
    return labels.astype(np.int32) if labels.dtype.kind == "u" else labels
