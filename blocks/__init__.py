"""Blocks, games, and one block's certificate."""

import inspect as _inspect

from .choice.entmax import EntMax
from .choice.mirror_map import MirrorMap, Projection
from .choice.regularised import RegularisedChoice
from .choice.softmax import SoftMax
from .choice.sparsemax import SparseMax
from .core.action_sets import ActionSet, Box, Simplex
from .core.certificate import Certificate
from .core.contract import Block, Ports
from .core.custom import DynamicBlock, StaticBlock
from .core.errors import BlockError, NashloopError, SimulationError, WiringError
from .core.inequality import Inequality
from .core.opt_in import compiled
from .core.recipe import saved_as as _saved_as
from .elementwise import Saturation
from .games import congestion as _congestion  # noqa: F401
from .games.any_game import AnyGame
from .games.game import Game, GameMap
from .games.routing import RoutingGame
from .linear.beliefs import Beliefs
from .linear.discrete import UnitDelay
from .linear.elementary import DiscountedIntegrator, Gain, Integrator
from .linear.lti import LTI, Delay
from .noise import Noise
from .populations import switch_rates as _switch_rates  # noqa: F401
from .populations.dynamics import InducedDynamics, MeanDynamics
from .schedule import Schedule
from .sources import Constant, Sine, Step, TimeFunction
from .transport_delay import TransportDelay

__all__ = [
    "LTI",
    "ActionSet",
    "AnyGame",
    "Beliefs",
    "Block",
    "BlockError",
    "Box",
    "Certificate",
    "Constant",
    "Delay",
    "DiscountedIntegrator",
    "DynamicBlock",
    "EntMax",
    "Gain",
    "Game",
    "GameMap",
    "InducedDynamics",
    "Inequality",
    "Integrator",
    "MeanDynamics",
    "MirrorMap",
    "NashloopError",
    "Noise",
    "Ports",
    "Projection",
    "RegularisedChoice",
    "RoutingGame",
    "Saturation",
    "Schedule",
    "Simplex",
    "SimulationError",
    "Sine",
    "SoftMax",
    "SparseMax",
    "StaticBlock",
    "Step",
    "TimeFunction",
    "TransportDelay",
    "UnitDelay",
    "WiringError",
    "compiled",
]

# Every block named here can be saved, as can what the two modules imported above register.
for _name in __all__:
    _kind = globals()[_name]
    if _inspect.isclass(_kind) and issubclass(_kind, Block) and not _inspect.isabstract(_kind):
        _saved_as(_name)(_kind)
