"""Sixteen doubles as one value, for numba.

Arithmetic on `Lanes` is LLVM vector arithmetic, which LLVM maps to whatever the processor has: two AVX-512
registers, four AVX2 registers, or eight of SSE2 or NEON. So vector code does not hang on the loop vectoriser's
choices, and a formula for a whole quadrature panel reads like the scalar one. Scalars mix freely with lanes.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16

# These types exist only inside compiled code.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)
_FUSE = ("contract",)


class LanesType(types.Type):
    pass


class MaskType(types.Type):
    pass


lanes_type = LanesType("Lanes")
_mask_type = MaskType("Mask")
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
register_model(MaskType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), WIDTH))
)


def _widen(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """A scalar in every lane; anything else as it is."""
    if not isinstance(kind, types.Number):
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(_DOUBLES, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INDICES, None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_widen(context, builder, kind, value) for kind, value in pairs))

    return lower


def _llvm(builder: Any, name: str, result: Any, *values: Any, flags: tuple[str, ...] = ()) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, values, fastmath=flags)


def _binary(operation: Any, result: Any, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        numeric = all(isinstance(kind, LanesType | types.Float | types.Integer) for kind in (left, right))
        return result if numeric and lanes_type in (left, right) else None

    type_callable(operation)(lambda context: typer)
    for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(operation, *kinds)(_lowering(emit))


def _unary(operation: Any, emit: Callable[..., Any]) -> None:
    type_callable(operation)(lambda context: lambda value: value if value == lanes_type else None)
    lower_builtin(operation, LanesType)(_lowering(emit))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, instruction)(left, right, flags=_FUSE)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _binary(getattr(operator, _name), lanes_type, _arithmetic(_instruction))
    _binary(getattr(operator, f"i{_name}"), lanes_type, _arithmetic(_instruction))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _binary(getattr(operator, _name), _mask_type, _comparison(_symbol))
_unary(operator.neg, lambda builder, x: builder.fneg(x))
_unary(abs, lambda builder, x: _llvm(builder, "fabs", _DOUBLES, x))


def _primitive(result: Any, arity: int, emit: Callable[..., Any]) -> Any:
    """A function for compiled code, whose scalar arguments become lanes."""
    lower = _lowering(emit)
    typers = {
        1: lambda typing, a: (result(a), lower),
        2: lambda typing, a, b: (result(a, b), lower),
        3: lambda typing, a, b, c: (result(a, b, c), lower),
    }
    return intrinsic(typers[arity])


def _bits(value: int) -> Any:
    return ir.Constant(_BITS, [value] * WIDTH)


def _power_of_two(builder: Any, n: Any) -> Any:
    # Adding 2^52 leaves the biased exponent in the lowest bits.
    biased = builder.fadd(n, ir.Constant(_DOUBLES, [2.0**52 + 1023] * WIDTH))
    return builder.bitcast(builder.shl(builder.bitcast(biased, _BITS), _bits(52)), _DOUBLES)


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.or_(builder.lshr(builder.bitcast(x, _BITS), _bits(52)), _bits(0x433 << 52))
    return builder.fsub(builder.bitcast(biased, _DOUBLES), ir.Constant(_DOUBLES, [2.0**52 + 1023] * WIDTH))


def _total(builder: Any, x: Any) -> Any:
    return _llvm(builder, "vector.reduce.fadd", ir.DoubleType(), ir.DoubleType()(-0.0), x, flags=("reassoc",))


splat = _primitive(lanes_type, 1, lambda builder, x: x)
where = _primitive(lanes_type, 3, lambda builder, mask, a, b: builder.select(mask, a, b))
#: A NaN in the first argument of `minimum` or `maximum` passes through.
minimum = _primitive(lanes_type, 2, lambda b, x, top: b.select(b.fcmp_ordered(">", x, top), top, x))
maximum = _primitive(lanes_type, 2, lambda b, x, low: b.select(b.fcmp_ordered("<", x, low), low, x))
sqrt = _primitive(lanes_type, 1, lambda builder, x: _llvm(builder, "sqrt", _DOUBLES, x))
#: 2^n, for whole n from -1022 to 1023. It is 0 at -1023 and infinite at 1024.
power_of_two = _primitive(lanes_type, 1, _power_of_two)
#: floor(log2(x)), for positive normal x.
exponent = _primitive(lanes_type, 1, _exponent)
#: Each lane takes the value of the next; the last keeps its own.
following = _primitive(
    lanes_type, 1, lambda b, x: b.shuffle_vector(x, x, ir.Constant(_INDICES, [*range(1, WIDTH), WIDTH - 1]))
)
total = _primitive(types.float64, 1, _total)
#: The largest lane. No lane may be NaN.
largest = _primitive(
    types.float64, 1, lambda b, x: _llvm(b, "vector.reduce.fmax", ir.DoubleType(), x, flags=("nnan", "nsz"))
)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _DOUBLES.as_pointer())


def _holds_doubles(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.float64 and kind.layout == "C"


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """The lanes from a flat position in a contiguous array. Nothing checks the bounds."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8, typ=_DOUBLES)

    return (lanes_type(array, types.intp), lower) if _holds_doubles(array) else None


@intrinsic
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:2])
        builder.store(_widen(context, builder, value, values[2]), address, align=8)

    return (types.void(array, types.intp, value), lower) if _holds_doubles(array) else None


@intrinsic
def lane(typing: Any, x: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(lanes_type, types.intp), lower


@intrinsic
def with_lane(typing: Any, x: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_element(values[0], values[2], values[1])

    return lanes_type(lanes_type, types.intp, types.float64), lower


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """The sum of coefficients[j] x^j, by Horner's rule in x^3: its three chains overlap, and fit in the registers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def horner(terms: list[Any], variable: Any) -> Any:
            result = terms[-1]
            for term in reversed(terms[:-1]):
                result = builder.fadd(builder.fmul(result, variable, flags=_FUSE), term, flags=_FUSE)
            return result

        terms = [_widen(context, builder, types.float64, c) for c in cgutils.unpack_tuple(builder, values[1])]
        cube = builder.fmul(builder.fmul(values[0], values[0]), values[0])
        return horner([horner(terms[first::3], cube) for first in range(min(3, len(terms)))], values[0])

    return lanes_type(lanes_type, coefficients), lower
