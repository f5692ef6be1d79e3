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
from nashloop.blocks.elementwise import Clip, Halves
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
    """A routine's name and what it reads. Its ``links`` come after its own.

    Stages share the ``scratch`` entries; ``kept`` ones are the routine's own from call to call.
    """

    routine: str
    layout: Layout = ()
    parameters: Sequence[Array] = ()
    scratch: int = 0
    links: tuple[Link, ...] = ()
    kept: int = 0
    integers: Sequence[Any] = ()
    """If given, these stand where the players' starts would."""

    @property
    def takes_long_steps(self) -> bool:
        """Whether a step may span any time. An input may have pulses, and other maps kinks."""
        module, name = self.routine.split(".")[1:]
        return module in ("compiled_choices", "sparse_products") or name in (
            "tensor_payoff",
            "constant",
            "step",
        )


PYTHON = CompiledStage(".evaluation.call_python")

CHOICE_BLOCKS = [
    own for own in vars(blocks).values() if getattr(getattr(own, "function", None), "routine", "")
]
"""The compiled choice maps, each of which names its routine."""
_CHOICES = {block.function: block.function.routine for block in CHOICE_BLOCKS}


def inverse_temperature(choice: ChoiceFunction, temperatures: Array) -> Array:
    """Return a choice stage's parameters: its factor over ε."""
    return np.asarray(choice.score_factor / np.maximum(temperatures, np.finfo(np.float64).tiny))


def _choice(name: str, choice: ChoiceFunction, stage: Stage) -> CompiledStage:
    layout = choice.layout
    if name == "soft_max" and set(layout) in ({2}, {3}):
        name = ("many_soft_maxes" if len(layout) >= 8 else name) + f"_of_{layout[0]}"
    parameters = [inverse_temperature(choice, choice.temperatures)]
    return CompiledStage(f".compiled_choices.{name}", layout, parameters)


def _mirror_map(choice: MirrorFunction, stage: Stage) -> CompiledStage:
    sets = choice.sets
    if sets.others:
        return PYTHON
    name = "project_on_sets" if choice.projects else "entropy_on_sets"
    parameters = [inverse_temperature(choice, choice.temperatures), *sets.bounds]
    integers = offsets(sets.layout), sets.masses > 0
    return CompiledStage(f".compiled_choices.{name}", sets.layout, parameters, integers=integers)


def _map(name: str, *parameters: Array, layout: Layout = (), scratch: int = 0) -> CompiledStage:
    return CompiledStage(f".compiled_maps.{name}", layout, parameters, scratch)


def _users(name: str, code: UserCode, layout: Layout, *parameters: Array) -> CompiledStage:
    if not compiled_part(code.function):
        return PYTHON
    return CompiledStage(f".compiled_user_code.{name}", layout, parameters, sum(layout), (code,))


def _function(own: PythonFunction, stage: Stage) -> CompiledStage:
    routes: Any = own.function
    if type(routes) is Routes and len(routes.slopes) == length(stage.inputs):
        parts = routes.free_flow, routes.slopes, routes.crowding
        return _map("congestion", np.array([routes.power]), *parts)
    if type(routes) is PathPayoffs:
        return _path_payoffs(routes)
    return _users("function", UserCode(own.function, "vector"), (length(stage.inputs),))


def _path_payoffs(payoffs: PathPayoffs) -> CompiledStage:
    roads, uses = payoffs.roads, payoffs.transposed
    counts = [len(roads.edges), len(roads.tolls), len(roads.coefficients), *roads.tolled]
    parameters = roads.coefficients.T.ravel(), roads.limits
    stage = _map("path_payoffs", *parameters, scratch=2 * uses.shape[1])
    return stage._replace(integers=[np.array(counts), uses.indptr, uses.indices])


def _state_function(own: StateFunction, stage: Stage) -> CompiledStage:
    fits = own.states == length(stage.outputs)
    if getattr(own.function, "__func__", None) is DynamicBlock.output and fits:
        return _map("copy")
    second = length(stage.inputs) - own.states if own.unread is None else len(own.unread)
    return _users("function", UserCode(own.function, "two vectors"), (own.states, second))


def _schedule(own: ScheduleFunction, stage: Stage) -> CompiledStage:
    parameters = own.times, own.gaps, own.values.ravel()
    counts = np.array([*own.values.shape, INTERPOLATIONS.index(own.interpolation)])
    return CompiledStage(".compiled_schedules.schedule", (), parameters, integers=[counts])


def _annealed(own: AnnealedChoice, stage: Stage) -> CompiledStage:
    choice = compiled_stage(replace(stage, map=own.start))
    if choice is PYTHON or len(choice.parameters) > 1:  # it is handed nothing but temperatures
        return PYTHON
    factor = inverse_temperature(own.start, np.ones(1))
    links = *(choice.links or [None]), choice.routine
    table = compiled_stage(replace(stage, map=own.schedule))
    if table is PYTHON:
        return PYTHON
    if table.links:  # a user's function
        name = ".compiled_user_code.annealed_choice"
        found = CompiledStage(name, parameters=[factor], links=(*links, *table.links))
    else:
        name = ".compiled_schedules.annealed_choice"
        integers = offsets(own.layout), *table.integers
        found = CompiledStage(name, (), [factor, *table.parameters], links=links, integers=integers)
    return found._replace(layout=own.layout, scratch=choice.scratch, kept=len(own.layout))


_FLOWS: dict[type, Callable[[Any], tuple[str, float]]] = {
    rates.Smith: lambda _: ("smith", 0.0),
    rates.BrownVonNeumannNash: lambda _: ("bnn", 0.0),
    rates.Logit: lambda own: ("logit", own.temperature),
    rates.ImitationOfSuccess: lambda _: ("imitation", 1.0),
    rates.ImitationOfDiscountedSuccess: lambda own: ("imitation", own.gamma / own.temperature),
}


def _revision(own: Revision, stage: Stage) -> CompiledStage:
    flows: list[tuple[str | UserCode, float, float]] = []
    for protocol, _ in own.populations:
        given = protocol.rates if type(protocol) is Declared else protocol
        if describe := _FLOWS.get(type(given)):
            flows.append((*describe(given), 0.0))
        elif compiled_part(given):
            flows.append((UserCode(given, "protocol"), 0.0, 0.0))
        else:
            return PYTHON
    return _populations(own, flows)


def _induced(own: Induced, stage: Stage) -> CompiledStage:
    pairs = zip(own.selection[own.starts], own.mutation[own.starts], strict=True)
    return _populations(own, [("imitation", *pair) for pair in pairs])


def _populations(own: ShareDynamics, flows: Sequence[tuple[Any, float, float]]) -> CompiledStage:
    table = np.column_stack([own.gammas, own.imitative, [flow[1:] for flow in flows]])
    links: list[Link] = []
    scratch = 2 * max(own.layout)
    for (flow, _, _), actions in zip(flows, own.layout, strict=True):
        if isinstance(flow, UserCode):
            links += [".compiled_user_code.protocol", flow]
            scratch = max(scratch, actions * (actions + 4))
        else:
            links += [f".compiled_populations.{flow}", None]
    name = ".compiled_populations.share_dynamics"
    # Which players have scores sets the place of each state, so runs in lockstep must agree on it.
    integers = offsets(own.layout), own.gammas > 0
    return CompiledStage(name, own.layout, [table.ravel()], scratch, tuple(links), 0, integers)


def _product(own: MatrixProduct, stage: Stage) -> CompiledStage:
    matrix = sparse.csr_array(own.matrix)
    if dense := to_dense(matrix):
        name, blas = ".sparse_products.dense_product", (blas_product(),)
        return CompiledStage(name, (), dense[1], links=blas, integers=dense[0])
    if squares := to_blocks(matrix, own.block_size):
        return CompiledStage(".sparse_products.block_product", (), squares[1], integers=squares[0])
    integers, floats = to_hybrid(matrix, slice(0, matrix.shape[0]))
    name, links = ".sparse_products.hybrid_product", (".sparse_products.multiply_hybrid",)
    return CompiledStage(name, (), [floats], links=links, integers=[integers])


_STAGES: dict[type[Map], Callable[[Any, Stage], CompiledStage]] = {
    **{function: partial(_choice, name) for function, name in _CHOICES.items()},
    MirrorFunction: _mirror_map,
    TensorPayoff: lambda f, _: _map(
        "tensor_payoff", f.tensors.ravel(), layout=f.layout, scratch=prod(f.layout)
    ),
    MatrixProduct: _product,
    ConstantFunction: lambda f, _: _map("constant", f.value),
    StepFunction: lambda f, _: _map("step", np.array([f.time]), f.before, f.after),
    SineFunction: lambda f, _: _map("sinusoid", f.amplitude, f.frequency, f.phase),
    DelayedOutput: lambda f, _: CompiledStage(".delay_stepper.output", links=(None,)),
    DelayedInput: lambda f, _: CompiledStage(".delay_stepper.resting"),
    HeldNoise: lambda f, _: CompiledStage(
        ".compiled_noise.held_noise", (), [np.array([f.period, f.seed]), f.std], kept=len(f.std) + 2
    ),
    ScheduleFunction: _schedule,
    AnnealedChoice: _annealed,
    Clip: lambda f, _: _map("clip", f.lower, f.upper),
    Halves: lambda f, _: _map("product"),
    Shares: lambda f, _: CompiledStage(".compiled_populations.shares", f.layout),
    Revision: _revision,
    Induced: _induced,
    PythonFunction: _function,
    StateFunction: _state_function,
    PayoffFunction: lambda f, _: _users("payoffs", UserCode(f.function, "vector"), f.layout),
    CalledFunction: lambda f, _: _users("source", UserCode(f.function, "time"), ()),
    RegularisedFunction: lambda f, _: _users(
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
