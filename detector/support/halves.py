"""Tables in half precision. numba has no such type, so they are held as 16-bit integers."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from detector.support.arrays import Floats, Ints
from detector.support.lanes import INTEGERS, LANES, SINGLES, vector_of

_HALF = np.finfo(np.float16)
_SPARE_BITS, _BIAS = 13, 2.0**112  # By which single precision's fraction and exponent differ.


def halved(values: Floats, toward: float) -> Ints:
    """Rounded up or down, `toward` plus or minus infinity. Nothing becomes infinite."""
    near = values.clip(_HALF.min, _HALF.max).astype(np.float16)
    is_short = ((values - near) * np.sign(toward) > 0) & (np.abs(near) < _HALF.max)
    return np.nextafter(near, np.float16(toward), out=near, where=is_short).view(np.int16)


def _typed_widened(_: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        [lanes], singles, words = given, vector_of(SINGLES), vector_of(INTEGERS)
        if kind == SINGLES:
            return lanes
        if "+f16c" in context.codegen().magic_tuple()[-1]:
            bits = builder.trunc(lanes, ir.VectorType(ir.IntType(16), LANES))
            return builder.fpext(
                builder.bitcast(bits, ir.VectorType(ir.HalfType(), LANES)), singles
            )
        # Without that instruction LLVM would call a function that may not be there.
        bits = builder.and_(builder.shl(lanes, words(_SPARE_BITS)), words(~(0b111 << 28)))
        return builder.fmul(builder.bitcast(bits, singles), singles(_BIAS))

    return SINGLES(kind), generate


widened: Any = intrinsic(_typed_widened)
"""widened(lanes): in single precision, from a table that is `halved` or from a plain one."""
