"""One block on its own, with random inputs to try on it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from nashloop.blocks.core.action_sets import ActionSets
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.contract import Map, Realisation
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.layout import Layout, offsets

from ..model.network import Node

ROUNDING = 1e-12
"""The relative error that any input or output may have."""
RELATIVE_VIOLATION = 1e-6
"""A claim that misses by less than this share of its terms is let stand."""
DENSE_SIZE = 60
"""Beyond it, nothing is done that takes one evaluation for each channel."""


class Probe:
    """A block's equations. ``tested`` says whether a trial has run, and ``obstacle`` why not."""

    def __init__(
        self,
        equations: Realisation,
        inputs: Layout,
        outputs: Layout,
        sets: ActionSets | None = None,
    ) -> None:
        self.equations, self.sets = equations, sets
        """A game is tried only within its action ``sets``."""
        self.input_layout, self.output_layout = inputs, outputs
        self.input_size, self.output_size = sum(inputs), sum(outputs)
        self.states = equations.states
        self.tested, self.obstacle = False, ""
        self.output = self._function(
            self.output_size, equations.C, equations.D, equations.output, equations.feedthrough
        )
        self.rate = self._function(
            self.states, equations.A, equations.B, equations.derivative, True
        )

    @classmethod
    def of(cls, node: Node) -> Probe:
        """Return the probe of a diagram's block."""
        return cls(
            node.equations,
            node.input_layout,
            node.layout,
            node.action_sets if node.is_game else None,
        )

    @property
    def is_square(self) -> bool:
        return self.input_size == self.output_size

    @property
    def dimension(self) -> int:
        """In how many directions the input can move."""
        fixed_totals = int(np.count_nonzero(self.sets.masses)) if self.sets else 0
        return self.input_size - fixed_totals

    def _function(
        self,
        height: int,
        on_state: Entries,
        on_input: Entries,
        nonlinear: Map | None,
        reads_input: bool,
    ) -> Callable[[Array, Array], Array]:
        """Return the output or the derivative: two matrices' products, plus a nonlinear map."""
        state_matrix = on_state.matrix(height, self.states) if len(on_state.values) else None
        input_matrix = on_input.matrix(height, self.input_size) if len(on_input.values) else None

        def function(state: Array, u: Array) -> Array:
            value = np.zeros(height)
            if nonlinear is not None:
                argument = np.concatenate([state, u] if reads_input else [state])
                value += np.reshape(nonlinear(0.0, argument), height)
            if state_matrix is not None:
                value += state_matrix @ state
            if input_matrix is not None:
                value += input_matrix @ u
            if not np.isfinite(value).all():
                raise FloatingPointError("its output or its derivative is not finite")
            return value

        return function

    def __call__(self, u: Array) -> Array:
        """Return a static block's output."""
        return self.output(u[:0], u)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Pass over a trial in which the user's code fails: that breaks no inequality."""
        try:
            # An overflow can leave a finite but wrong value behind.
            with np.errstate(all="ignore", over="raise"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except Exception as error:
            self.obstacle = str(error) or type(error).__name__
        else:
            self.tested = True

    def draw(self, generator: np.random.Generator) -> Array:
        """Return an input: strategies for a game, and otherwise of a size from 0.01 to 100."""
        size, layout = self.input_size, self.input_layout
        if not self.sets:
            return 10 ** generator.uniform(-2, 2) * generator.standard_normal(size)
        if not self.sets.are_shares:
            return self.sets.sample(generator)
        # Dirichlet shares, from near a vertex to near the centre, kept a little off the boundary.
        weights = generator.gamma(10 ** generator.uniform(-1.5, 0.7), size=size) + 1e-300
        totals = np.add.reduceat(weights, offsets(layout)[:-1])
        uniform = np.repeat(1 / np.array(layout), layout)
        return np.asarray(0.995 * weights / np.repeat(totals, layout) + 0.005 * uniform)

    def tangent(self, move: Array) -> Array:
        """Return the part of a move that the input can make."""
        return self.sets.tangent(move) if self.sets else move

    def small_step(self, u: Array) -> float:
        """Return how far each channel may move in an estimate of the slope at u."""
        if not self.sets:
            return float(1e-3 * np.abs(u).max())
        return float(0.5 * (self.sets.relative_depth(u) * self.sets.widths).min())
