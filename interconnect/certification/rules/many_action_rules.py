"""Two weighted sums whose thresholds do not grow with the number of actions."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nashloop.blocks.core.arrays import Array

from ..check.claim import OtherKindOfLoop, Proof
from ..check.cut_loop import CutLoop
from ..check.many_actions import OneNormCheck, ShareCapsCheck
from ..search.limit_point import limit_point
from ..words.many_action_words import OneNormWords, ShareCapsWords
from .plain_sum import PlainSum
from .player_weights import guessed_weights
from .rule import Stage


class OneNorm(PlainSum):
    """Pinsker's inequality in place of cocoercivity."""

    name = "Pinsker"
    check, words, stage = OneNormCheck, OneNormWords, Stage.SHARPER

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        _require_many_actions(self.loop)
        return map(self.proof, guessed_weights(self.applied.sum))


class ShareCaps(PlainSum):
    """Iterated dominance caps each share, and the caps go into the logarithmic mean."""

    name = "capped shares"
    check, words, stage = ShareCapsCheck, ShareCapsWords, Stage.CAPPED
    applied: ShareCapsCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        _require_many_actions(self.loop)
        anchor = np.clip(limit_point(self.loop, self.integrators).strategies, 1e-200, 1.0)
        *_, caps = self.applied.caps(anchor)  # the last are the lowest
        # They are stated a little higher, so that a machine that rounds otherwise confirms them.
        enclosure = self.loop.split_channels(np.minimum(1.001 * caps, 1.0))
        anchors = self.loop.split_channels(anchor)
        for weights in guessed_weights(self.applied.sum):
            yield replace(self.proof(weights), anchor=anchors, enclosure=enclosure)


def _require_many_actions(loop: CutLoop) -> None:
    if max(loop.layout) <= 6 or sum(loop.layout) <= 12:
        raise OtherKindOfLoop("with few actions, the other rules are sharper")
