"""A numba type for a SIMD vector of eight floats, its *lanes*, which reads as one number.

LLVM's own vectoriser takes one loop at a time, and so sends every step of a formula through memory.
Code on lanes reads as the scalar formula, stays in registers, and compiles sooner::

    for start in range(0, len(x), WIDTH):
        store(out, start, 3.0 * sqrt(load(x, start)) + 1.0)

Lanes support ``+``, ``-``, ``*``, ``/`` and the intrinsics below. A float beside lanes stands for
eight copies of itself. They exist only inside compiled code. `load_singles` gives lanes of sixteen
single-precision floats, which have the same operators.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from spatialest._numba.compiled import intrinsic

# Derived: eight doubles fill an AVX-512 register. For narrower ones, LLVM splits the vector.
WIDTH = 8
SINGLE_WIDTH = 16
_BYTES_PER_FLOAT = 8

Lanes = Any  # For annotations.
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)  # The type in LLVM.


class _LanesType(types.Type):
    """The type in numba, to which a float is promoted wherever the two meet."""

    def can_convert_from(self, context: Any, other: Any) -> Any:
        """Allow a float where a signature asks for lanes."""
        return Conversion.promote if isinstance(other, types.Float) else None

    def unify(self, context: Any, other: Any) -> Any:
        """Give this type to a variable that is assigned both, as in ``total = 0.0; total += x``."""
        return self if isinstance(other, types.Float) else None


LANES = _LanesType("spatialest_lanes")
_SINGLES = _LanesType("spatialest_single_lanes")
_SINGLE_VECTOR = ir.VectorType(ir.FloatType(), SINGLE_WIDTH)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells numba that a value of lanes is one vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR if numba_type == LANES else _SINGLE_VECTOR)


def emit_shuffle(builder: Any, first: Any, second: Any, indices: Sequence[int]) -> Any:
    """Emit the vector ``np.concatenate([first, second])[indices]``."""
    mask_type = ir.VectorType(ir.IntType(32), len(indices))
    return builder.shuffle_vector(first, second, mask_type(list(indices)))


def emit_clip(builder: Any, values: Any, comparison: str, bounds: Any) -> Any:
    """Emit ``np.where(values <comparison> bounds, values, bounds)``. NaN becomes the bound."""
    is_within = builder.fcmp_ordered(comparison, values, bounds)
    return builder.select(is_within, values, bounds)


def _emit_copies(builder: Any, value: Any, count: int) -> Any:
    empty = ir.VectorType(value.type, count)(ir.Undefined)
    in_first_lane = builder.insert_element(empty, value, cgutils.int32_t(0))
    return emit_shuffle(builder, in_first_lane, in_first_lane, [0] * count)


@lower_cast(types.Float, _LanesType)
def _broadcast(context: Any, builder: Any, from_type: Any, to_type: Any, value: Any) -> Any:
    """Emit the promotion of a float: put it in lane 0, and copy that lane to all."""
    entry_type = types.float64 if to_type == LANES else types.float32
    value = context.cast(builder, value, from_type, entry_type)
    return _emit_copies(builder, value, context.get_value_type(to_type).count)


def _register_operator(function: Callable[..., Any], instruction: str) -> None:
    """Make a binary operator compile to one LLVM instruction if either operand is lanes."""

    def typer(left: Any, right: Any) -> Any:
        for lanes in (LANES, _SINGLES):
            if lanes in (left, right):
                return lanes(lanes, lanes)
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # "contract" lets LLVM fuse a multiplication with an addition.
        return getattr(builder, instruction)(*args, flags=["contract"])

    type_callable(function)(lambda context: typer)
    lower_builtin(function, _LanesType, _LanesType)(codegen)


_register_operator(operator.add, "fadd")
_register_operator(operator.iadd, "fadd")
_register_operator(operator.sub, "fsub")
_register_operator(operator.isub, "fsub")
_register_operator(operator.mul, "fmul")
_register_operator(operator.imul, "fmul")
_register_operator(operator.truediv, "fdiv")
_register_operator(operator.itruediv, "fdiv")


@intrinsic
def at_least(typing_context: Any, values: Any, minimum: Any) -> Any:
    """Return the larger of the two in each lane, and ``minimum`` where a value is NaN."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit_clip(builder, args[0], ">", args[1])

    return LANES(LANES, LANES), codegen


@intrinsic
def sqrt(typing_context: Any, values: Any) -> Any:
    """Return the square root of each lane."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(VECTOR, [VECTOR])
        name = f"llvm.sqrt.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, prototype, name)
        return builder.call(function, args)

    return LANES(LANES), codegen


@intrinsic
def as_lanes(typing_context: Any, array: Any) -> Any:
    """Return a view of a C-ordered float array of shape (..., WIDTH) as lanes of shape (...)."""
    if array.layout != "C":
        return None
    # NumPy does not align its memory to a whole vector.
    view_type = types.Array(LANES, array.ndim - 1, "C", aligned=False)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        view = context.make_array(view_type)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, VECTOR.as_pointer()),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=_BYTES_PER_FLOAT * WIDTH,
            meminfo=None,  # The view does not own the memory.
        )
        return view._getvalue()

    return view_type(array), codegen


def _emit_address(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any, Any]:
    """For ``(array, start, ...)``, emit the address of entry ``start`` of the flattened array.

    Also return the number of entries from there to the end, and whether a whole vector fits.
    """
    array = context.make_array(signature.args[0])(context, builder, args[0])
    start = args[1]
    address = builder.gep(array.data, [start])  # LLVM's pointer arithmetic.
    n_remaining = builder.sub(array.nitems, start)
    vector_fits = builder.icmp_signed(">=", n_remaining, n_remaining.type(WIDTH))
    return address, n_remaining, vector_fits


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """Return ``array.flat[start : start + WIDTH]`` as lanes. Those past the array's end are 1."""
    if array.layout != "C":
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, n_remaining, vector_fits = _emit_address(context, builder, signature, args)
        # Two stack slots: the copy forces `buffer` into memory, but `result` stays a register.
        result = cgutils.alloca_once(builder, VECTOR)
        buffer = cgutils.alloca_once(builder, VECTOR)
        with builder.if_else(vector_fits, likely=True) as (whole, partial):
            with whole:
                source = builder.bitcast(address, VECTOR.as_pointer())
                builder.store(builder.load(source, align=_BYTES_PER_FLOAT), result)
            with partial:
                # Ones are safe to divide by, and to take the root of.
                builder.store(VECTOR([1.0] * WIDTH), buffer)
                entries = builder.bitcast(buffer, address.type)
                cgutils.raw_memcpy(builder, entries, address, n_remaining, _BYTES_PER_FLOAT)
                builder.store(builder.load(buffer), result)
        return builder.load(result)

    return LANES(array, types.intp), codegen


@intrinsic
def store(typing_context: Any, array: Any, start: Any, values: Any) -> Any:
    """Write lanes to ``array.flat[start : start + WIDTH]``, dropping those past the array's end."""
    if array.layout != "C":
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, n_remaining, vector_fits = _emit_address(context, builder, signature, args)
        vector = args[2]
        buffer = cgutils.alloca_once(builder, VECTOR)
        with builder.if_else(vector_fits, likely=True) as (whole, partial):
            with whole:
                target = builder.bitcast(address, VECTOR.as_pointer())
                builder.store(vector, target, align=_BYTES_PER_FLOAT)
            with partial:
                builder.store(vector, buffer)
                entries = builder.bitcast(buffer, address.type)
                cgutils.raw_memcpy(builder, address, entries, n_remaining, _BYTES_PER_FLOAT)
        return context.get_dummy_value()  # numba's None.

    return types.none(array, types.intp, LANES), codegen


def _emit_masked(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """For ``(array, start, count, ...)``, emit a masked access's address, alignment and mask."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    address = builder.bitcast(builder.gep(array.data, [args[1]]), _SINGLE_VECTOR.as_pointer())
    counts = _emit_copies(builder, builder.trunc(args[2], cgutils.int32_t), SINGLE_WIDTH)
    mask = builder.icmp_signed("<", counts.type(list(range(SINGLE_WIDTH))), counts)
    return [address, cgutils.int32_t(4), mask]


def _emit_call(builder: Any, name: str, result_type: Any, arguments: list[Any]) -> Any:
    prototype = ir.FunctionType(result_type, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


@intrinsic
def load_singles(typing_context: Any, array: Any, start: Any, count: Any) -> Any:
    """Return ``array.flat[start : start + count]`` of float32 as lanes. The other lanes are 0."""
    if array.layout != "C" or array.dtype != types.float32:
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arguments = [*_emit_masked(context, builder, signature, args), _SINGLE_VECTOR(None)]
        return _emit_call(builder, "llvm.masked.load.v16f32.p0", _SINGLE_VECTOR, arguments)

    return _SINGLES(array, types.intp, types.intp), codegen


@intrinsic
def store_singles(typing_context: Any, array: Any, start: Any, count: Any, values: Any) -> Any:
    """Write the first ``count`` lanes to ``array.flat[start : start + count]`` of float32."""
    if array.layout != "C" or array.dtype != types.float32:
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arguments = [args[3], *_emit_masked(context, builder, signature, args)]
        _emit_call(builder, "llvm.masked.store.v16f32.p0", ir.VoidType(), arguments)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, _SINGLES), codegen
