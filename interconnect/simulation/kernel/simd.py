"""A Numba type for one number from each of several runs, held in SIMD registers.

The kernel is written once, over "numbers" that are plain floats for one run and `Pack`s for runs
in lockstep. Every operation acts on each lane alone and rounds as the plain one does, so a run
gives the same bits whatever its neighbours. Floats convert to packs where the two meet.

One run fills the registers with a row of its channels instead, through `get_row` and `set_row`.

The operations are Numba intrinsics. Each is defined by a function that takes the types of the
arguments, and returns the signature and an "emitter", which writes the LLVM instructions.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_cast, models, overload, register_model

from .plan import LANES, PANEL_HEIGHT, ROW

types: Any = numba.types


class Pack(types.Type):  # type: ignore[misc]
    """A vector of ``count`` floats, each in its lane."""

    def __init__(self, count: int) -> None:
        self.vector = ir.VectorType(ir.DoubleType(), count)
        super().__init__(f"Pack{count}")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float) else None


class Mask(types.Type):  # type: ignore[misc]
    """`LANES` truth values."""


PACK, _ROW, _COLUMN = Pack(LANES), Pack(ROW), Pack(PANEL_HEIGHT)
_MASK = Mask("Mask")
register_model(Pack)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
register_model(Mask)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), LANES))
)


def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    """Emit the cast of a float to a pack that has it in every lane."""
    first = builder.insert_element(target.vector(ir.Undefined), value, ir.IntType(32)(0))
    places = ir.VectorType(ir.IntType(32), target.vector.count)
    return builder.shuffle_vector(first, first, places(None))


lower_cast(types.Float, Pack)(_broadcast)


def _number(*kinds: Any) -> Any:
    """Return the type of an operation's result: a pack if any argument has lanes, or a float."""
    packs = (kind for kind in kinds if isinstance(kind, Pack))
    return next(packs, PACK if _MASK in kinds else types.float64)


def _emitting(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return Numba's form of an emitter that needs only the builder and the arguments."""
    return lambda context, builder, signature, values: emit(builder, *values)


def llvm_function(name: str) -> Callable[..., Any]:
    """Return an emitter of one of LLVM's functions on floats or vectors."""

    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        suffix = "f64" if kind == ir.DoubleType() else f"v{kind.count}f64"
        full_name = f"llvm.{name}.{suffix}"
        signature = ir.FunctionType(kind, [kind] * len(values))
        function = cgutils.get_or_insert_function(builder.module, signature, full_name)
        return builder.call(function, values)

    return emit


def _define(operation: Any, operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    """Give a binary operator a meaning where either side has the type ``operand``."""
    apply = intrinsic(lambda context, a, b: (result(operand, operand), _emitting(emit)))

    def implementation(a: Any, b: Any) -> Any:
        if operand in (a, b):
            return lambda a, b: apply(a, b)
        return None

    overload(operation, strict=False)(implementation)  # the lambda has no annotations


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), PACK, PACK, getattr(ir.IRBuilder, _instruction))
for _name, _sign in {"lt": "<", "le": "<=", "eq": "==", "ge": ">=", "gt": ">"}.items():
    _define(getattr(operator, _name), PACK, _MASK, _comparison(_sign))
for _name in ("and_", "or_", "xor"):
    _define(getattr(operator, _name), _MASK, _MASK, getattr(ir.IRBuilder, _name))
_define(operator.iadd, PACK, PACK, ir.IRBuilder.fadd)


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, a: (_number(a)(_number(a)), _emitting(emit)))


def _binary(emit: Callable[..., Any]) -> Any:
    def typed(context: Any, a: Any, b: Any) -> Any:
        number = _number(a, b)
        return number(number, number), _emitting(emit)

    return intrinsic(typed)


def _choosing(sign: str) -> Any:
    """Return the operation that gives a if ``a <sign> b``, and otherwise b."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(sign, a, b), a, b)

    return _binary(emit)


def _shift_into_exponent(builder: Any, value: Any) -> Any:
    """Emit a shift of a float's bits past its 52 of mantissa, so the lowest are its exponent."""
    whole = ir.VectorType(ir.IntType(64), LANES) if value.type == PACK.vector else ir.IntType(64)
    places = whole([52] * LANES if value.type == PACK.vector else 52)
    return builder.bitcast(builder.shl(builder.bitcast(value, whole), places), value.type)


def _fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    number = _number(a, b, c)
    return number(number, number, number), _emitting(llvm_function("fmuladd"))


def _where(context: Any, mask: Any, a: Any, b: Any) -> Any:
    number = _number(mask, a, b)
    return number(mask, number, number), _emitting(ir.IRBuilder.select)


def _any_lane(context: Any, mask: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        bits = ir.IntType(LANES if mask == _MASK else 1)
        return builder.icmp_unsigned("!=", builder.bitcast(value, bits), bits(0))

    return types.boolean(mask), _emitting(emit)


absolute, root = _unary(llvm_function("fabs")), _unary(llvm_function("sqrt"))
floor = _unary(llvm_function("floor"))
sine, logarithm = _unary(llvm_function("sin")), _unary(llvm_function("log"))
power = _binary(llvm_function("pow"))
larger, smaller = _choosing(">"), _choosing("<")
"""The maximum and the minimum; the second argument if either is NaN."""
exponent_from_low_bits = _unary(_shift_into_exponent)
fused = intrinsic(_fused)
"""a·b + c, with one rounding where the processor can."""
where = intrinsic(_where)
"""``where(mask, a, b)`` is a in the lanes where the mask is true, and b in the others."""
any_lane = intrinsic(_any_lane)
"""Whether a mask is true in some lane."""


def _row_of(start: Any) -> Any:
    """Return the type of the rows that are read through a pointer; see `get_row`."""
    return PACK if start.dtype == PACK else _ROW


def _row_place(builder: Any, start: Any, index: Any, row: Any) -> Any:
    """Emit the address of ``start[index]``, as a pointer to a whole row."""
    return builder.bitcast(builder.gep(start, [index]), row.vector.as_pointer())


def _getter(row_of: Callable[[Any], Pack]) -> Any:
    """Return an operation that loads a pack from ``start[index]`` on; ``row_of`` gives its type."""

    def typed(context: Any, start: Any, index: Any) -> Any:
        def emit(builder: Any, first: Any, i: Any) -> Any:
            return builder.load(_row_place(builder, first, i, row_of(start)), align=8)

        return row_of(start)(start, types.intp), _emitting(emit)

    return intrinsic(typed)


def _setter(row_of: Callable[[Any], Pack]) -> Any:
    """Return the operation that stores what `_getter`'s loads."""

    def typed(context: Any, start: Any, index: Any, value: Any) -> Any:
        def emit(target: Any, builder: Any, signature: Any, values: Any) -> Any:
            first, i, row = values
            builder.store(row, _row_place(builder, first, i, row_of(start)), align=8)
            return target.get_dummy_value()

        return types.none(start, types.intp, row_of(start)), emit

    return intrinsic(typed)


def _element(context: Any, pack: Any, index: Any) -> Any:
    return types.float64(pack, types.intp), _emitting(ir.IRBuilder.extract_element)


def _prefetch(context: Any, start: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        reading, nearest_cache, data = word(0), word(3), word(1)
        builder.call(function, [builder.bitcast(values[0], address), reading, nearest_cache, data])
        return target.get_dummy_value()

    return types.none(start), emit


def weighted_sums(table: list[Any], *, onto: bool = False) -> Any:
    """Return a compiled function that writes h·Σ table[k][j]·(the vector at j·stride from a start).

    It takes k, the start, the stride, h, the count, and where to write; if ``onto``, that is paired
    with a vector to add. Each k has its own code, with no zero terms.
    """

    def typed(context: Any, k: Any, start: Any, stride: Any, h: Any, count: Any, out: Any) -> Any:
        row, word = _row_of(start), types.intp

        def emit(target: Any, builder: Any, signature: Any, values: Any) -> Any:
            k, start, stride, h, count, out = values
            out, base = cgutils.unpack_tuple(builder, out) if onto else (out, None)
            row_length = count.type(1 if row == PACK else ROW)

            def load(vector: Any, index: Any) -> Any:
                return builder.load(_row_place(builder, vector, index, row), align=8)

            end = builder.append_basic_block()
            cases = builder.switch(k, end)
            for number, weights in enumerate(table):
                builder.position_at_end(builder.append_basic_block())
                cases.add_case(k.type(number), builder.block)
                with cgutils.for_range_slice(builder, count.type(0), count, row_length) as (i, _):
                    _mark_loop(builder)
                    offset = load(base, i) if onto else row.vector(None)
                    terms = []
                    for j in np.flatnonzero(weights).tolist():
                        index = builder.add(i, builder.mul(stride, stride.type(j)))
                        factor = row.vector([float(weights[j])] * row.vector.count)
                        terms.append((factor, load(start, index)))
                    result = _emit_sum(builder, offset, h, terms)
                    builder.store(result, _row_place(builder, out, i, row), align=8)
                builder.branch(end)
            builder.position_at_end(end)
            return target.get_dummy_value()

        return types.none(word, start, word, row, word, out), emit

    return intrinsic(typed)


def _emit_sum(builder: Any, offset: Any, h: Any, terms: list[tuple[Any, Any]]) -> Any:
    """Emit offset + h·Σ factor·value. The last value is known last, so little waits for it."""
    if not terms:
        return offset
    multiply_add = llvm_function("fmuladd")
    *earlier, (last_factor, last_value) = terms
    total = offset.type(None)
    for factor, value in earlier:
        total = multiply_add(builder, factor, value, total)
    others = multiply_add(builder, h, total, offset)
    return multiply_add(builder, builder.fmul(last_factor, h), last_value, others)


def _call(context: Any, address: Any, arguments: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = [
            target.cast(builder, word, kind, types.intp) if kind in types.integer_domain else word
            for word, kind in zip(cgutils.unpack_tuple(builder, values[1]), arguments, strict=True)
        ]
        function = ir.FunctionType(ir.VoidType(), [word.type for word in words])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), words)
        return target.get_dummy_value()

    return types.none(types.int64, arguments), emit


def pointer_at(element: Any) -> Any:
    """Return a compiled function that takes an address as a pointer to such elements."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda context, address: (types.CPointer(element)(types.int64), emit))


def _after(context: Any, start: Any, count: Any) -> Any:
    return start(start, types.intp), _emitting(lambda builder, at, by: builder.gep(at, [by]))


def _scalars(context: Any, start: Any) -> Any:
    emit = _emitting(lambda builder, at: builder.bitcast(at, ir.DoubleType().as_pointer()))
    return types.CPointer(types.float64)(start), emit


def _mark_loop(builder: Any) -> None:
    """Emit an empty piece of assembly, which LLVM cannot vectorise."""
    empty = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
    # Loads still move out of the loop, as this touches no memory; nor may it be duplicated.
    builder.call(empty, [], attrs=("readnone", "nounwind", "convergent"))


def _no_instruction(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    _mark_loop(builder)
    return context.get_dummy_value()


def _no_inlining(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.function.attributes.add("noinline")
    return context.get_dummy_value()


def _zero(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_constant_null(signature.return_type)


def _constant(single: int, lockstep: int) -> Any:
    """Return an operation that gives one integer for one run's pointers, another for packs'."""

    def typed(context: Any, start: Any) -> Any:
        count = lockstep if start.dtype == PACK else single
        return types.intp(start), lambda target, *_: target.get_constant(types.intp, count)

    return intrinsic(typed)


keep_loop_plain = intrinsic(lambda context: (types.none(), _no_instruction))
"""Stops LLVM from vectorising the loop that it stands in, which slows a short one down."""
keep_apart = intrinsic(lambda context: (types.none(), _no_inlining))
"""Stops LLVM from inlining the function that it stands in, whose set-up all runs would pay for."""
zero = intrinsic(lambda context, start: (start.dtype(start), _zero))
"""0 as the kind of number that a pointer points to."""
zero_row = intrinsic(lambda context, start: (_row_of(start)(start), _zero))
after = intrinsic(_after)
"""``after(start, n)`` is the pointer n elements further on, like the slice ``start[n:]``."""
scalars = intrinsic(_scalars)
"""A pointer as one to plain floats. Lane l of pack i is then at i·LANES + l."""
get_row, set_row = _getter(_row_of), _setter(_row_of)
"""`ROW` channels of one run from an index on, or one channel of runs in lockstep."""
get_column, set_column = _getter(lambda start: _COLUMN), _setter(lambda start: _COLUMN)
"""`PANEL_HEIGHT` floats from an index on."""
zero_column = intrinsic(lambda context: (_COLUMN(), _zero))
element = intrinsic(_element)
"""``element(pack, i)`` is the float in lane i."""
prefetch = intrinsic(_prefetch)
"""Starts loading an address into the cache; any address is safe."""
lane_count, row_length = _constant(1, LANES), _constant(ROW, 1)
"""The runs in each element that a pointer points to, and the channels that `get_row` reads."""
call = intrinsic(_call)
"""Calls the routine at an address with a tuple of pointers and integers."""
