"""What a parameter's name means in a diagram, for sweeps, branches, thresholds and plots alike."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from nashloop.blocks import Block, BlockError, NashloopError, WiringError

from .flat import FlatForm
from .wiring import (
    AnyDiagram,
    Wiring,
    discretised,
    flat_form,
    part_named,
    placements,
    replaced,
    step_of,
)

TEMPERATURE, STEP = "temperature", "step"


@dataclass(frozen=True)
class Parameter:
    """One constructor argument of some blocks; with an ``index``, one entry of it.

    With no blocks it is the diagram's step.
    """

    blocks: tuple[str, ...]
    argument: str
    index: int | None = None

    @classmethod
    def named(
        cls, loop: Wiring, name: str, error: type[NashloopError] = WiringError
    ) -> "Parameter":
        """Read ``"temperature"``, ``"step"``, ``"z.gamma"`` or ``"x.temperature[0]"``.

        The first is that of every choice map or, with none, of every population that has one.
        A number that is given for it replaces a schedule.
        """
        if name == TEMPERATURE:
            return cls(_blocks_with_temperature(loop, error), TEMPERATURE)
        if name == STEP:
            return cls((), STEP)
        parts = re.fullmatch(r"(.+)\.(\w+)(?:\[(\d+)\])?", str(name), re.DOTALL)
        if not parts:
            raise error(
                "a parameter is 'step', 'temperature' or 'block.parameter', such as 'z.gamma', or "
                f"one player's, such as 'x.temperature[0]'; got {name!r}"
            )
        owner, argument, index = parts.groups()
        part_named(loop, owner)  # names an unknown block
        return cls((owner,), argument, None if index is None else int(index))

    def values(self, loop: Wiring) -> list[Any]:
        """Return the present value in each block."""
        if not self.blocks:
            return [step_of(loop)]
        arguments = [self._argument_of(loop, name) for name in self.blocks]
        return arguments if self.index is None else [entries[self.index] for entries in arguments]

    def applied(self, loop: AnyDiagram, value: object) -> AnyDiagram:
        """Return the diagram with this value."""
        if not self.blocks:
            return discretised(loop, value)
        for name in self.blocks:
            argument = value
            if self.index is not None:
                entries = self._argument_of(loop, name)
                entries[self.index] = value
                argument = entries
            loop = replaced(loop, name, _block(loop, name).with_parameter(self.argument, argument))
        return loop

    def _argument_of(self, loop: Wiring, name: str) -> Any:
        """Return the argument's value in one block; with an index, as a new list.

        A single number is then repeated for each player, or in a source for each channel.
        """
        block = _block(loop, name)
        parameters = block.self_description().parameters
        if self.argument not in parameters:
            raise block.unknown_parameter_error(self.argument)
        value = parameters[self.argument]
        if self.index is None:
            return value
        if isinstance(value, Real):
            layout = flat_form(loop).network.nodes[name].layout
            value = [value] * (len(layout) if block.has_input else sum(layout))
            if not _takes_list(block, self.argument, value):
                raise BlockError(f"'{name}.{self.argument}' is a single number; drop the index")
        listed = isinstance(value, list | tuple)
        if not listed or self.index >= len(value):
            count = f"{len(value)} value(s), from 0" if listed else "no list"
            raise BlockError(f"'{name}.{self.argument}' has no entry {self.index}; it has {count}")
        return list(value)


def _block(loop: Wiring, name: str) -> Block:
    part = part_named(loop, name)
    if not isinstance(part, Block):
        raise WiringError(
            f"'{name}' is a diagram; name a block inside it: '{name}.block.parameter'"
        )
    return part


def _takes_list(block: Block, argument: str, values: list[Any]) -> bool:
    """Whether the block reads a list as one value a player, which it shows by keeping a tuple."""
    with suppress(TypeError, ValueError):
        kept = block.with_parameter(argument, values).self_description().parameters
        # A lone protocol serves every population, so its list would be one value an action.
        return isinstance(kept[argument], tuple) and not callable(kept.get("protocol"))
    return False


def _blocks_with_temperature(loop: Wiring, error: type[NashloopError]) -> tuple[str, ...]:
    """Return the choice maps with a temperature, or else the populations with one."""
    with_temperature = [
        placed
        for placed in placements(loop)
        if TEMPERATURE in placed.block.self_description().parameters
    ]
    for role in ("choice", "population"):
        names = [placed.name for placed in with_temperature if placed.block.diagram_role == role]
        if names:
            return tuple(names)
    raise error(
        "the diagram has no choice map, such as SoftMax, and no population with a temperature, "
        "so it has no temperature; name another parameter, such as 'v.k'"
    )


def at_temperature(loop: AnyDiagram, temperature: float) -> AnyDiagram:
    """Return the diagram with one temperature throughout."""
    return Parameter.named(loop, TEMPERATURE).applied(loop, temperature)


def without_schedules(loop: AnyDiagram, flat: FlatForm | None = None) -> AnyDiagram:
    """Return the diagram with each scheduled temperature held at its start, for a search."""
    for name, node in (flat or flat_form(loop)).network.nodes.items():
        if node.annealed:
            start = node.annealed.start.temperatures
            loop = Parameter((name,), TEMPERATURE).applied(loop, start)
    return loop


def with_temperatures(flat: FlatForm, temperatures: Mapping[str, object]) -> FlatForm:
    """Return the flat form with other temperatures in the named choice maps.

    This equals `Parameter.applied` and flattening anew, but a temperature enters no matrix.
    """
    nodes, stages = dict(flat.network.nodes), list(flat.stages)
    for k in flat.choices:
        node = nodes[stages[k].name]
        if node.name in temperatures:
            block = node.block.with_parameter(TEMPERATURE, temperatures[node.name])
            equations = block.realise(node.input_layout, node.layout)
            nodes[node.name] = replace(node, block=block, equations=equations)
            stages[k] = replace(stages[k], map=equations.output or stages[k].map)
    network = replace(flat.network, nodes=nodes)
    matrices = flat.stage_inputs, flat.dynamics, flat.outputs
    changed = FlatForm(network, tuple(stages), *matrices, flat.fingerprints)
    vars(changed).update(strategy_starts=flat.strategy_starts)  # the two share this cache
    return changed
