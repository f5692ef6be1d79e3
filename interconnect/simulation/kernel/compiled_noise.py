"""The routine of `Noise`, which gives the same bits as `blocks.noise` does with NumPy's Philox."""

from typing import Any

import numpy as np

from nashloop.blocks import noise

from . import plan as at
from .compiling import Integers, Numbers, Words, inlined, inner
from .evaluation import parts, periods_in
from .simd import after, any_lane, keep_apart, keep_loop_plain, lane_count, scalars

_WORD = np.uint64
_HALF, _LOW, _UNUSED_BITS = _WORD(32), _WORD(2**32 - 1), _WORD(12)
_FACTORS = _WORD(0xD2E7470EE14C6C93), _WORD(0xCA5A826395121157)
_KEY_STEPS = _WORD(0x9E3779B97F4A7C15), _WORD(0xBB67AE8584CAA73B)
_box_muller = inlined(noise.box_muller)


@inlined
def _high_word(a: Any, b: Any) -> Any:
    """Return the upper half of a product of 128 bits."""
    middle = (a >> _HALF) * (b & _LOW) + ((a & _LOW) * (b & _LOW) >> _HALF)
    carry = ((a & _LOW) * (b >> _HALF) + (middle & _LOW)) >> _HALF
    return (a >> _HALF) * (b >> _HALF) + (middle >> _HALF) + carry


@inlined
def _philox(seed: float, sample: float, block: int) -> Any:
    """Return four words of Philox-4×64-10 (Salmon, Moraes, Dror and Shaw, 2011)."""
    a, b, c, d = _WORD(block), _WORD(np.int64(sample)), _WORD(0), _WORD(0)
    first_key, second_key = _WORD(seed), _WORD(0)
    for _ in range(10):
        upper, lower = _high_word(_FACTORS[1], c), _high_word(_FACTORS[0], a)
        a, b, c, d = upper ^ b ^ first_key, _FACTORS[1] * c, lower ^ d ^ second_key, _FACTORS[0] * a
        first_key, second_key = first_key + _KEY_STEPS[0], second_key + _KEY_STEPS[1]
    return a, b, c, d


@inlined
def _normal(first: Any, second: Any) -> Any:
    """Return a standard normal number from two random words, by the Box-Muller method."""
    mantissa, exponent = ((first >> _UNUSED_BITS) + 0.5) / 2.0**52, 0.0
    while mantissa < 0.5:
        mantissa, exponent = 2.0 * mantissa, exponent - 1.0
    return _box_muller(mantissa, exponent, ((second >> _UNUSED_BITS) + 0.5) / 2.0**52)


@inner
def _draw(seed: float, sample: float, count: int, out: Any, stride: int) -> None:
    """Write, ``stride`` apart, the normal numbers of a seed at the sample with this number."""
    keep_apart()
    for i in range(0, count, 2):
        a, b, c, d = _philox(seed, sample, 1 + i // 2)
        out[i * stride] = _normal(a, b)
        if i + 1 < count:
            out[(i + 1) * stride] = _normal(c, d)


def held_noise(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Put out the present sample. The parameters are the period, the seed and each σ.

    Between calls it keeps the sample's number, a mark of the seed, and the normal numbers. It
    draws again only if one of the first two changes. The mark is −1 − seed, so never the initial 0.
    """
    _, parameters, _, out = parts(record, plan, values, work)
    size, kept = record[at.OUTPUTS], after(work, plan[at.CLOCK] - record[at.KEPT])
    sample, mark = periods_in(work[plan[at.CLOCK]], parameters[0]), -1.0 - parameters[1]
    if any_lane((kept[0] < sample) | (kept[0] > sample) | (kept[1] < mark) | (kept[1] > mark)):
        kept[0], kept[1] = sample, mark
        lanes, cells, seeds = lane_count(work), scalars(kept), scalars(after(parameters, 1))
        for lane in range(lanes):
            _draw(seeds[lane], cells[lane], size, after(cells, 2 * lanes + lane), lanes)
    for i in range(size):
        keep_loop_plain()
        out[i] = parameters[2 + i] * kept[2 + i]
