"""Making the flat form of a network: at once, on first use, or with lags for its true delays."""

from dataclasses import replace
from functools import cached_property

from nashloop.blocks.core import Sparse

from .flat import FlatForm
from .folding import Folded, fold
from .lagged import lagged_network
from .network import Network
from .stages import Stage


def flatten(network: Network) -> FlatForm:
    """Return the one ODE of a network."""
    return FlatForm(network, *fold(network))


def lagged(flat: FlatForm) -> FlatForm:
    """Return the flat form with a lag for each true delay; ``flat`` itself if it has none."""
    network = lagged_network(flat.network) if flat.delays else flat.network
    if network is flat.network:
        return flat
    return replace(flatten(network), fingerprints=flat.fingerprints)


class DeferredFlatForm(FlatForm):
    """A flat form that is folded when its stages or matrices are first read."""

    def __init__(self, network: Network) -> None:
        vars(self).update(network=network, fingerprints={})  # the base class is frozen

    @cached_property
    def _folded(self) -> Folded:
        return fold(self.network)

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self._folded.stages

    @property
    def stage_inputs(self) -> Sparse:
        return self._folded.stage_inputs

    @property
    def dynamics(self) -> Sparse:
        return self._folded.dynamics

    @property
    def outputs(self) -> Sparse:
        return self._folded.outputs
