"""Views of a matrix inside a flat work array, which compile to far less code than slices do.

A *view* is a tuple of a pointer and two steps. Its entry (i, j) lies ``i * row_step + j *
column_step`` floats after the pointer. So exchanging the steps transposes it, and negative steps
reverse it. A view has no shape, and nothing is checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from spatialest._numba.compiled import intrinsic
from spatialest._numba.simd import LANES, VECTOR, WIDTH

View = Any  # For annotations.
_FLOAT_POINTER = ir.DoubleType().as_pointer()
_VIEW = types.Tuple([types.CPointer(types.float64), types.intp, types.intp])


def _emit_address(builder: Any, matrix: Any, i: Any, j: Any) -> Any:
    start, row_step, column_step = cgutils.unpack_tuple(builder, matrix)
    return builder.gep(start, [builder.add(builder.mul(i, row_step), builder.mul(j, column_step))])


@intrinsic
def view(typing_context: Any, source: Any, offset: Any, row_step: Any, column_step: Any) -> Any:
    """Return a view that starts ``offset`` floats into a C-ordered array, or after a pointer."""
    is_array = isinstance(source, types.Array)
    if is_array and (source.layout != "C" or source.dtype != types.float64):
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(source)(context, builder, args[0]).data if is_array else args[0]
        start = builder.gep(builder.bitcast(data, _FLOAT_POINTER), [args[1]])
        return context.make_tuple(builder, _VIEW, [start, *args[2:]])

    return _VIEW(source, types.intp, types.intp, types.intp), codegen


@intrinsic
def corner(typing_context: Any, matrix: Any, i: Any, j: Any) -> Any:
    """Return ``matrix[i:, j:]``."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_value(args[0], _emit_address(builder, *args), 0)

    return _VIEW(_VIEW, types.intp, types.intp), codegen


@intrinsic
def entry(typing_context: Any, matrix: Any, i: Any, j: Any) -> Any:
    """Return ``matrix[i, j]``."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_emit_address(builder, *args))

    return types.float64(_VIEW, types.intp, types.intp), codegen


def _emit_lane_addresses(builder: Any, matrix: Any, count: Any, j: Any) -> tuple[list[Any], Any]:
    """Emit the address of each lane in column j, and whether they make up one whole vector."""
    last = builder.sub(count, count.type(1))
    addresses = []
    for lane in map(count.type, range(WIDTH)):
        i = builder.select(builder.icmp_signed("<", lane, last), lane, last)
        addresses.append(_emit_address(builder, matrix, i, j))
    is_adjacent = builder.icmp_signed("==", builder.extract_value(matrix, 1), count.type(1))
    is_full = builder.icmp_signed(">=", count, count.type(WIDTH))
    return addresses, builder.and_(is_adjacent, is_full)


@intrinsic
def read_column(typing_context: Any, matrix: Any, count: Any, j: Any) -> Any:
    """Return ``matrix[:WIDTH, j]`` as lanes. Those after the first ``count`` repeat the last."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses, is_vector = _emit_lane_addresses(builder, *args)
        result = cgutils.alloca_once(builder, VECTOR)
        with builder.if_else(is_vector) as (whole, by_lane):
            with whole:
                source = builder.bitcast(addresses[0], VECTOR.as_pointer())
                builder.store(builder.load(source, align=1), result)
            with by_lane:
                vector = VECTOR(ir.Undefined)
                for lane, source in enumerate(addresses):
                    value = builder.load(source)
                    vector = builder.insert_element(vector, value, cgutils.int32_t(lane))
                builder.store(vector, result)
        return builder.load(result)

    return LANES(_VIEW, types.intp, types.intp), codegen


@intrinsic
def write_column(typing_context: Any, matrix: Any, count: Any, j: Any, values: Any) -> Any:
    """Write lanes to ``matrix[:WIDTH, j]``, but no more than ``count`` of them."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses, is_vector = _emit_lane_addresses(builder, *args[:3])
        with builder.if_else(is_vector) as (whole, by_lane):
            with whole:
                builder.store(args[3], builder.bitcast(addresses[0], VECTOR.as_pointer()), align=1)
            with by_lane:
                # The spare lanes go first, to the last address, where its own lane replaces them.
                for lane in reversed(range(WIDTH)):
                    value = builder.extract_element(args[3], cgutils.int32_t(lane))
                    builder.store(value, addresses[lane])
        return context.get_dummy_value()

    return types.none(_VIEW, types.intp, types.intp, LANES), codegen


def lanes_on_stack(length: int) -> Any:
    """Return an intrinsic that gives a pointer to ``length`` lanes, until its caller returns."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.goto_entry_block():
            return builder.alloca(VECTOR, length)

    @intrinsic
    def allocate(typing_context: Any) -> Any:
        return types.CPointer(LANES)(), codegen

    return allocate
