"""The one table from a stage's map to its routine.

To compile a map, write a routine like `compiled_maps.clip` and give it a row here; a choice map
names its routine itself. Types are matched exactly, because a subclass may have other equations.
Any other map runs in Python.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from nashloop import blocks
from nashloop.blocks import DynamicBlock
from nashloop.blocks.choice.annealing import AnnealedChoice
from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.choice.mirror_map import MirrorFunction
from nashloop.blocks.choice.regularised import RegularisedFunction
from nashloop.blocks.core import Array, Layout, Map, offsets
from nashloop.blocks.core.custom import PythonFunction, StateFunction
from nashloop.blocks.core.opt_in import compiled_part
from nashloop.blocks.elementwise import Clip, ProductOfHalves
from nashloop.blocks.games.congestion import Routes
from nashloop.blocks.games.path_payoffs import PathPayoffs
from nashloop.blocks.games.payoff_function import PayoffFunction
from nashloop.blocks.games.tensors import TensorPayoff
from nashloop.blocks.noise import HeldNoise
from nashloop.blocks.populations import switch_rates as rates
from nashloop.blocks.populations.delta_passive import Declared
from nashloop.blocks.populations.dynamics import Induced, Revision
from nashloop.blocks.populations.shares import ShareDynamics, Shares
from nashloop.blocks.schedule import INTERPOLATIONS, ScheduleFunction
from nashloop.blocks.sources import CalledFunction, ConstantFunction, SineFunction, StepFunction
from nashloop.blocks.transport_delay import DelayedInput, DelayedOutput

from ...model import length
from ...model.large_matrices import MatrixProduct
from ...model.stages import Stage
from .large_formats import blas_product, to_blocks, to_dense, to_hybrid


class UserCode(NamedTuple):
    """A user's function that is to be compiled, and its form (see `compiled_user_code.wrapped`)."""

    function: Callable[..., Any]
    form: str


Link: TypeAlias = str | int | UserCode | None
"""A routine's name, an address, a user's function, or a word that is filled in for each run."""


class CompiledStage(NamedTuple):
    """How the kernel evaluates a stage: a routine's name, and what that routine reads."""

    routine: str
    layout: Layout = ()
    parameters: Sequence[Array] = ()
    scratch: int = 0
    """The entries of the work vector that it may overwrite; all stages share them."""
    links: tuple[Link, ...] = ()
    """What follows the routine's address in the links."""
    kept: int = 0
    """The entries of the work vector that are the routine's alone, from call to call."""
    integers: Sequence[Any] = ()
    """If given, these stand where the players' starts would."""
    allows_long_steps: bool = False
    """Whether a step may span any time. An input may have pulses, and other maps kinks."""

    @property
    def is_user_code(self) -> bool:
        """Whether it runs in Python, or calls a user's compiled function."""
        return self is PYTHON or any(isinstance(link, UserCode) for link in self.links)


PYTHON = CompiledStage(".evaluation.call_python")

CHOICE_BLOCKS = [
    block
    for block in vars(blocks).values()
    if getattr(getattr(block, "function", None), "routine", "")
]
"""The compiled choice maps, each of which names its routine."""
_CHOICES = {block.function: block.function.routine for block in CHOICE_BLOCKS}
_MANY_PLAYERS = 8


def inverse_temperature(choice: ChoiceFunction, temperatures: Array) -> Array:
    """Return a choice stage's parameters: its factor over ε."""
    return np.asarray(choice.score_factor / np.maximum(temperatures, np.finfo(np.float64).tiny))


def _choice(name: str, choice: ChoiceFunction, stage: Stage) -> CompiledStage:
    layout = choice.layout
    if name == "soft_max" and set(layout) in ({2}, {3}):
        family = "many_soft_maxes" if len(layout) >= _MANY_PLAYERS else "soft_max"
        name = f"{family}_of_{layout[0]}"
    parameters = [inverse_temperature(choice, choice.temperatures)]
    return CompiledStage(f".compiled_choices.{name}", layout, parameters, allows_long_steps=True)


def _mirror_map(choice: MirrorFunction, stage: Stage) -> CompiledStage:
    sets = choice.sets
    if sets.others:
        return PYTHON
    name = "project_on_sets" if choice.projects else "entropy_on_sets"
    parameters = [inverse_temperature(choice, choice.temperatures), *sets.bounds]
    integers = offsets(sets.layout), sets.masses > 0
    return CompiledStage(
        f".compiled_choices.{name}",
        sets.layout,
        parameters,
        integers=integers,
        allows_long_steps=True,
    )


def _map(name: str, *parameters: Array, **options: Any) -> CompiledStage:
    """Return a stage whose routine is in `compiled_maps`."""
    return CompiledStage(f".compiled_maps.{name}", parameters=parameters, **options)


def _user_code(name: str, code: UserCode, layout: Layout, *parameters: Array) -> CompiledStage:
    """Return the stage of a user's function: compiled if the user asked for that, or Python."""
    if not compiled_part(code.function):
        return PYTHON
    return CompiledStage(f".compiled_user_code.{name}", layout, parameters, sum(layout), (code,))


def _function(stage_map: PythonFunction, stage: Stage) -> CompiledStage:
    """Return the stage of a function of its input: a road game's costs, or a user's code."""
    routes: Any = stage_map.function
    if type(routes) is Routes and len(routes.slopes) == length(stage.inputs):
        parts = routes.free_flow, routes.slopes, routes.crowding
        return _map("congestion", np.array([routes.power]), *parts)
    if type(routes) is PathPayoffs:
        return _path_payoffs(routes)
    return _user_code("function", UserCode(stage_map.function, "vector"), (length(stage.inputs),))


def _path_payoffs(payoffs: PathPayoffs) -> CompiledStage:
    roads, uses = payoffs.roads, payoffs.transposed
    counts = [len(roads.edges), len(roads.tolls), len(roads.coefficients), *roads.tolled]
    parameters = roads.coefficients.T.ravel(), roads.limits
    stage = _map("path_payoffs", *parameters, scratch=2 * uses.shape[1])
    return stage._replace(integers=[np.array(counts), uses.indptr, uses.indices])


def _state_function(stage_map: StateFunction, stage: Stage) -> CompiledStage:
    """Return the stage of a user's function of a block's state and its input."""
    is_default_output = getattr(stage_map.function, "__func__", None) is DynamicBlock.output
    if is_default_output and stage_map.states == length(stage.outputs):
        return _map("copy")
    if stage_map.unread is None:
        input_size = length(stage.inputs) - stage_map.states
    else:
        input_size = len(stage_map.unread)
    code = UserCode(stage_map.function, "two vectors")
    return _user_code("function", code, (stage_map.states, input_size))


def _schedule(schedule: ScheduleFunction, stage: Stage) -> CompiledStage:
    parameters = schedule.times, schedule.gaps, schedule.values.ravel()
    counts = np.array([*schedule.values.shape, INTERPOLATIONS.index(schedule.interpolation)])
    return CompiledStage(".compiled_schedules.schedule", (), parameters, integers=[counts])


def _annealed(annealed: AnnealedChoice, stage: Stage) -> CompiledStage:
    """Return the stage that evaluates a schedule, and calls a choice map at that temperature."""
    choice = compiled_stage(replace(stage, map=annealed.start))
    if choice is PYTHON or len(choice.parameters) > 1:  # it is handed nothing but temperatures
        return PYTHON
    factor = inverse_temperature(annealed.start, np.ones(1))
    # The choice map's routine looks for its link in the first place, so it comes second itself.
    links = *(choice.links or [None]), choice.routine
    schedule = compiled_stage(replace(stage, map=annealed.schedule))
    if schedule is PYTHON:
        return PYTHON
    if schedule.links:  # a user's function
        name = ".compiled_user_code.annealed_choice"
        compiled = CompiledStage(name, parameters=[factor], links=(*links, *schedule.links))
    else:
        name = ".compiled_schedules.annealed_choice"
        integers = offsets(annealed.layout), *schedule.integers
        compiled = CompiledStage(
            name, (), [factor, *schedule.parameters], links=links, integers=integers
        )
    return compiled._replace(
        layout=annealed.layout, scratch=choice.scratch, kept=len(annealed.layout)
    )


_FLOWS: dict[type, Callable[[Any], tuple[str, float]]] = {
    rates.Smith: lambda _: ("smith", 0.0),
    rates.BrownVonNeumannNash: lambda _: ("bnn", 0.0),
    rates.Logit: lambda logit: ("logit", logit.temperature),
    rates.ImitationOfSuccess: lambda _: ("imitation", 1.0),
    rates.ImitationOfDiscountedSuccess: lambda rule: ("imitation", rule.gamma / rule.temperature),
}
"""For each built-in protocol, its flow in `compiled_populations` and that flow's parameter."""


def _revision(revision: Revision, stage: Stage) -> CompiledStage:
    flows: list[tuple[str | UserCode, float, float]] = []
    for protocol, _ in revision.populations:
        switch_rates = protocol.rates if type(protocol) is Declared else protocol
        if describe := _FLOWS.get(type(switch_rates)):
            flows.append((*describe(switch_rates), 0.0))
        elif compiled_part(switch_rates):
            flows.append((UserCode(switch_rates, "protocol"), 0.0, 0.0))
        else:
            return PYTHON
    return _populations(revision, flows)


def _induced(induced: Induced, stage: Stage) -> CompiledStage:
    pairs = zip(induced.selection[induced.starts], induced.mutation[induced.starts], strict=True)
    return _populations(induced, [("imitation", *pair) for pair in pairs])


def _populations(
    dynamics: ShareDynamics, flows: Sequence[tuple[Any, float, float]]
) -> CompiledStage:
    """Return the stage of some populations, from each one's flow and its two parameters."""
    table = np.column_stack([dynamics.gammas, dynamics.imitative, [flow[1:] for flow in flows]])
    links: list[Link] = []
    scratch = 2 * max(dynamics.layout)
    for (flow, _, _), actions in zip(flows, dynamics.layout, strict=True):
        if isinstance(flow, UserCode):
            links += [".compiled_user_code.protocol", flow]
            scratch = max(scratch, actions * (actions + 4))
        else:
            links += [f".compiled_populations.{flow}", None]
    name = ".compiled_populations.share_dynamics"
    # Which players have scores sets the place of each state, so runs in lockstep must agree on it.
    integers = offsets(dynamics.layout), dynamics.gammas > 0
    return CompiledStage(
        name, dynamics.layout, [table.ravel()], scratch, tuple(links), integers=integers
    )


def _product(product: MatrixProduct, stage: Stage) -> CompiledStage:
    """Return the stage of a large matrix, in the first of the `large_formats` that suits it."""
    matrix = sparse.csr_array(product.matrix)
    links: tuple[Link, ...]
    if rectangles := to_dense(matrix):
        integers, floats = rectangles
        name, links = "dense_product", (blas_product(),)
    elif squares := to_blocks(matrix, product.block_size):
        integers, floats = squares
        name, links = "block_product", ()
    else:
        structure, entries = to_hybrid(matrix, slice(0, matrix.shape[0]))
        integers, floats = [structure], [entries]
        name, links = "hybrid_product", (".sparse_products.multiply_hybrid",)
    routine = f".sparse_products.{name}"
    return CompiledStage(
        routine, (), floats, links=links, integers=integers, allows_long_steps=True
    )


_STAGES: dict[type[Map], Callable[[Any, Stage], CompiledStage]] = {
    **{function: partial(_choice, name) for function, name in _CHOICES.items()},
    MirrorFunction: _mirror_map,
    TensorPayoff: lambda f, _: _map(
        "tensor_payoff",
        f.tensors.ravel(),
        layout=f.layout,
        scratch=prod(f.layout),
        allows_long_steps=True,
    ),
    MatrixProduct: _product,
    ConstantFunction: lambda f, _: _map("constant", f.value, allows_long_steps=True),
    StepFunction: lambda f, _: _map(
        "step", np.array([f.time]), f.before, f.after, allows_long_steps=True
    ),
    SineFunction: lambda f, _: _map("sinusoid", f.amplitude, f.frequency, f.phase),
    DelayedOutput: lambda f, _: CompiledStage(".delay_stepper.output", links=(None,)),
    DelayedInput: lambda f, _: CompiledStage(".delay_stepper.resting"),
    HeldNoise: lambda f, _: CompiledStage(
        ".compiled_noise.held_noise", (), [np.array([f.period, f.seed]), f.std], kept=len(f.std) + 2
    ),
    ScheduleFunction: _schedule,
    AnnealedChoice: _annealed,
    Clip: lambda f, _: _map("clip", f.lower, f.upper),
    ProductOfHalves: lambda f, _: _map("product"),
    Shares: lambda f, _: CompiledStage(".compiled_populations.shares", f.layout),
    Revision: _revision,
    Induced: _induced,
    PythonFunction: _function,
    StateFunction: _state_function,
    PayoffFunction: lambda f, _: _user_code("payoffs", UserCode(f.function, "vector"), f.layout),
    CalledFunction: lambda f, _: _user_code("source", UserCode(f.function, "time"), ()),
    RegularisedFunction: lambda f, _: _user_code(
        "choice",
        UserCode(f.block.choose, "vector"),
        f.layout,
        inverse_temperature(f, f.temperatures),
    ),
}


def compiled_stage(stage: Stage) -> CompiledStage:
    """Return how the kernel evaluates a stage."""
    describe = _STAGES.get(type(stage.map))
    return describe(stage.map, stage) if describe else PYTHON
