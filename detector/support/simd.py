"""The two sums that take half of the kernel's time, eight components to an instruction.

The compiler does not vectorise loops this short by itself. Vectors are float32, and padded with
zeros to whole blocks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float32, intp
from numba.core import cgutils
from numba.extending import intrinsic

from detector.support.arrays import Floats

_LANES = 8
_BLOCK = ir.VectorType(ir.FloatType(), _LANES)
_ZEROS = ir.Constant(_BLOCK, [0.0] * _LANES)


def padded(vectors: Floats) -> Floats:
    result = np.zeros((len(vectors), -(-vectors.shape[1] // _LANES) * _LANES), np.float32)
    result[:, : vectors.shape[1]] = vectors
    return result


def _summed(term: Callable[..., Any]) -> Any:
    """A kernel function of (vector, tables, row): the sum of `term` over the vector's components
    and those in that row of each table."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.make_array(signature.args[0])(context, builder, arguments[0])
        tables = zip(signature.args[1], cgutils.unpack_tuple(builder, arguments[1]), strict=True)
        first = builder.mul(arguments[2], vector.nitems)
        rows = [
            builder.gep(context.make_array(k)(context, builder, t).data, [first]) for k, t in tables
        ]
        starts = [builder.bitcast(row, _BLOCK.as_pointer()) for row in (vector.data, *rows)]
        total = cgutils.alloca_once_value(builder, _ZEROS)
        with cgutils.for_range(builder, builder.udiv(vector.nitems, first.type(_LANES))) as loop:
            blocks = [builder.load(builder.gep(start, [loop.index]), align=4) for start in starts]
            builder.store(builder.fadd(builder.load(total), term(builder, *blocks)), total)
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), _BLOCK])
        reduce = cgutils.get_or_insert_function(
            builder.module, kind, "llvm.vector.reduce.fadd.v8f32"
        )
        return builder.call(
            reduce, [ir.FloatType()(-0.0), builder.load(total)], fastmath=("reassoc",)
        )

    def typed(_: Any, vector: Any, tables: Any, row: Any) -> Any:
        return float32(vector, tables, intp), generate

    return intrinsic(typed)


def _outside(builder: Any, values: Any, lower: Any, upper: Any, weights: Any) -> Any:
    gaps = builder.fsub(lower, values), builder.fsub(values, upper)
    below, above = (builder.select(builder.fcmp_ordered(">", g, _ZEROS), g, _ZEROS) for g in gaps)
    return builder.fmul(builder.fadd(below, above), weights)


dot = _summed(lambda builder, values, others: builder.fmul(values, others))
"""dot(vector, (table,), row)"""

outside = _summed(_outside)
"""outside(vector, (lower, upper, weights), row): the weighted distance from a box. NaN adds 0."""
