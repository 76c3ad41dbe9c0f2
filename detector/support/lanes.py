"""Arithmetic on eight numbers at once, in one vector register, for compiled code.

The compiler does not vectorise loops that are as short as a machine's list of sensors, or that
hold conditions. So the kernel says it outright. `Lanes` take the usual operators, `abs`, `min` and
`max`, and mix with single numbers as NumPy's arrays do: the lanes keep their precision. Comparisons
give lanes of truth values, for `&`, `|`, `~` and `where`. `blocks.py` reads and writes them.

The functions here take single numbers too, so that a formula is written once for both.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_cast, models, register_model

from detector.support.jit import extend, inlined

LANES = 8

Lanes: TypeAlias = Any
"""In annotations: a number for each sensor of a block, or one number if it is given one sensor."""

_ELEMENTS = {  # In the order in which they widen.
    types.boolean: ir.IntType(1),
    types.int32: ir.IntType(32),
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


class LanesType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"lanes_{element}")

    def unify(self, _: Any, other: Any) -> Any:
        return common(self, other)


TRUTHS, INTEGERS, SINGLES, DOUBLES = map(LanesType, _ELEMENTS)


def vector_of(kind: LanesType) -> Any:
    return ir.VectorType(_ELEMENTS[kind.element], LANES)


def common(*kinds: Any) -> LanesType | None:
    """The narrowest lanes that hold all of these. None if one is no number."""
    if not all(isinstance(kind, LanesType | types.Number | types.Boolean) for kind in kinds):
        return None
    return LanesType(max(map(_element, kinds), key=list(_ELEMENTS).index))


def _element(kind: Any) -> Any:
    if isinstance(kind, LanesType):
        return kind.element
    if isinstance(kind, types.Boolean):
        return types.boolean
    return types.int32 if isinstance(kind, types.Integer) else types.float32


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, vector_of(kind))


@lower_cast(types.Boolean, LanesType)
@lower_cast(types.Number, LanesType)
def _spread(context: Any, builder: Any, kind: Any, wanted: LanesType, number: Any) -> Any:
    number, empty = context.cast(builder, number, kind, wanted.element), vector_of(wanted)(None)
    first = builder.insert_element(empty, number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, vector_of(INTEGERS)(None))


@lower_cast(LanesType, LanesType)
def _converted(_: Any, builder: Any, kind: LanesType, wanted: LanesType, lanes: Any) -> Any:
    if kind == TRUTHS:
        convert = builder.zext if wanted == INTEGERS else builder.uitofp
    elif kind == INTEGERS:
        convert = builder.sitofp
    elif wanted == INTEGERS:
        convert = builder.fptosi
    else:
        convert = builder.fpext if wanted == DOUBLES else builder.fptrunc
    return convert(lanes, vector_of(wanted))


def call(builder: Any, name: str, result: Any, *arguments: Any, **flags: Any) -> Any:
    """Call one of LLVM's own functions, in its form for the type of the last argument."""
    last = arguments[-1].type
    if isinstance(last, ir.VectorType):
        name += f".v{LANES}{last.element.intrinsic_name}"
    else:
        name += f".{last.intrinsic_name}"
    kind = ir.FunctionType(result, [each.type for each in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments, **flags)


def _is_float(lanes: Any) -> bool:
    return not isinstance(lanes.type.element, ir.IntType)


def _compared(symbol: str, builder: Any, one: Any, other: Any) -> Any:
    if not _is_float(one):
        return builder.icmp_signed(symbol, one, other)
    return (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, one, other)


def _combined(name: str, builder: Any, one: Any, other: Any) -> Any:
    return getattr(builder, f"f{name}" if _is_float(one) else name)(one, other)


def _chosen(symbol: str, builder: Any, one: Any, other: Any) -> Any:
    """As Python's `min` and `max`: the first, if either is NaN."""
    return builder.select(_compared(symbol, builder, other, one), other, one)


def _define(
    function: Any, build: Callable[..., Any], least: LanesType, result: LanesType | None = None
) -> None:
    """Make a function of two operands take lanes. Both are first widened to `least` or more."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, pairs = common(*signature.args, least), zip(arguments, signature.args, strict=True)
        return build(builder, *(context.cast(builder, *pair, kind) for pair in pairs))

    @extend(function)
    def typed(*kinds: Any) -> Any:
        has_lanes = len(kinds) == 2 and any(isinstance(kind, LanesType) for kind in kinds)
        kind = has_lanes and common(*kinds, least)
        return ((result or kind)(*kinds), generate) if kind else None


def _define_of_one(function: Any, build: Callable[..., Any]) -> None:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return build(builder, *arguments)

    extend(function)(lambda x: (x(x), generate) if isinstance(x, LanesType) else None)


def _define_operators() -> None:
    for name, symbol in _COMPARISONS.items():
        _define(getattr(operator, name), partial(_compared, symbol), INTEGERS, TRUTHS)
    for plain, in_place, instruction, least in (
        (operator.add, operator.iadd, "add", INTEGERS),
        (operator.sub, operator.isub, "sub", INTEGERS),
        (operator.mul, operator.imul, "mul", INTEGERS),
        (operator.truediv, operator.itruediv, "div", SINGLES),
        (operator.and_, operator.iand, "and_", TRUTHS),
        (operator.or_, operator.ior, "or_", TRUTHS),
    ):
        _define(plain, partial(_combined, instruction), least)
        _define(in_place, partial(_combined, instruction), least)
    _define(min, partial(_chosen, "<"), INTEGERS)
    _define(max, partial(_chosen, ">"), INTEGERS)
    _define_of_one(operator.invert, lambda builder, x: builder.not_(x))
    _define_of_one(operator.neg, lambda builder, x: builder.fneg(x))
    _define_of_one(abs, lambda builder, x: call(builder, "fabs", x.type, x))


_define_operators()


def _operation(result: Callable[..., Any], build: Callable[..., Any]) -> Any:
    """A function of one argument for compiled code, from its type and its instructions."""

    def typed(_: Any, x: Any) -> Any:
        return result(x)(x), lambda _, builder, __, given: build(builder, *given)

    return intrinsic(typed)


def _elementwise(name: str) -> Any:
    return _operation(lambda x: x, lambda builder, x: call(builder, name, x.type, x))


def _truths(kind: Any) -> Any:
    return TRUTHS if isinstance(kind, LanesType) else types.boolean


def _sum(builder: Any, lanes: Any) -> Any:
    element = lanes.type.element
    return call(builder, "vector.reduce.fadd", element, element(-0.0), lanes, fastmath=["reassoc"])


def _most(builder: Any, lanes: Any) -> Any:
    lanes = _chosen(">", builder, lanes.type(None), lanes)
    return call(builder, "vector.reduce.fmax", lanes.type.element, lanes, fastmath=["nnan"])


def _typed_zeros(_: Any) -> Any:
    return SINGLES(), lambda *_: vector_of(SINGLES)(None)


def _typed_where(context: Any, condition: Any, one: Any, other: Any) -> Any:
    is_single = isinstance(condition, types.Boolean)
    kind: Any = context.unify_types(one, other) if is_single else common(one, other)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wanted = (types.boolean if is_single else TRUTHS), kind, kind
        given = zip(arguments, signature.args, wanted, strict=True)
        return builder.select(*(context.cast(builder, *each) for each in given))

    return kind(condition, one, other), generate


sqrt, floor, exp, log = map(_elementwise, ("sqrt", "floor", "exp", "log"))
isnan = _operation(_truths, lambda builder, x: builder.fcmp_unordered("uno", x, x))
squared = _operation(lambda x: x, lambda builder, x: builder.fmul(x, x))
double = _operation(lambda _: DOUBLES, lambda builder, x: builder.fpext(x, vector_of(DOUBLES)))
single = _operation(lambda _: SINGLES, lambda builder, x: builder.fptrunc(x, vector_of(SINGLES)))
whole = _operation(lambda _: INTEGERS, lambda builder, x: builder.fptosi(x, vector_of(INTEGERS)))
total = _operation(lambda x: x.element, _sum)

largest = _operation(lambda x: x.element, _most)
"""largest(lanes): 0 at least. NaN does not count."""

zeros: Any = intrinsic(_typed_zeros)

where: Any = intrinsic(_typed_where)
"""where(condition, one, other). The condition may be a block, and then holds for its members."""


@inlined
def clipped(value: Lanes, bound: Lanes) -> Lanes:
    return min(max(value, -bound), bound)


@inlined
def flushed(value: Lanes) -> Lanes:
    """Zero in place of what has all but faded: numbers much smaller than this are slow."""
    return where(abs(value) > 1e-20, value, 0)
