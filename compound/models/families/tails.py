"""Any family's cdf and survival function: in compiled code, on arrays, and at the ends of a range."""

import math
from typing import Any

import numpy as np
from numba import typeof
from numba.core import cgutils
from numba.extending import intrinsic

from compound.arrays import Floats, Values
from compound.models.families import FAMILIES
from compound.models.families.base import SHAPES, Family
from compound.simd.elementary import log
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, store, where

# Families may share a formula. Compiled code knows each by its position here.
_FORMULAS = list(dict.fromkeys(entry.formula for entry in FAMILIES))
_BEYOND = [next(entry.beyond for entry in FAMILIES if entry.formula is formula) for formula in _FORMULAS]


def formula_code(family: Family) -> int:
    return _FORMULAS.index(family.formula)


def _switch(typing: Any, functions: list[Any], family: Any, *arguments: Any) -> Any:
    """For an intrinsic: a call of the function at a formula's position, so that a new family needs no change here."""
    kinds = [typeof(function) for function in functions]
    signatures = [typing.resolve_function_type(kind, arguments, {}) for kind in kinds]
    returned = signatures[0].return_type

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = cgutils.alloca_once(builder, context.get_value_type(returned))
        done = builder.append_basic_block()
        switch = builder.switch(values[0], done)
        for position, (kind, typed) in enumerate(zip(kinds, signatures, strict=True)):
            case = builder.append_basic_block()
            switch.add_case(position, case)
            builder.position_at_end(case)
            builder.store(context.get_function(kind, typed)(builder, values[1:]), result)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(result)

    return returned(family, *arguments), lower


@intrinsic
def any_formula(typing: Any, family: Any, x: Any, log_x: Any, shapes: Any, below: Any) -> Any:
    return _switch(typing, _FORMULAS, family, x, log_x, shapes, below)


@intrinsic
def any_beyond(typing: Any, family: Any, x: Any, shapes: Any) -> Any:
    return _switch(typing, _BEYOND, family, x, shapes)


@kernel
def family_tails(family: int, columns: Floats, below: bool, out: Floats) -> None:
    """A family's cdf if `below`, else its survival function. The rows of `columns` are x and then the shapes."""
    n = out.size
    for j in range(0, n, WIDTH):
        x = load(columns, j)
        shapes = (
            load(columns, n + j),
            load(columns, 2 * n + j),
            load(columns, 3 * n + j),
            load(columns, 4 * n + j),
            load(columns, 5 * n + j),
        )
        inside = any_formula(family, x, log(x), shapes, below)
        at_zero = 0.0 if below else 1.0
        store(out, j, where(x <= 0.0, at_zero, where(x == math.inf, 1.0 - at_zero, inside)))


def family_tail(family: Family, x: Values, below: bool = False) -> Floats:
    """The family's cdf if `below`, else its survival function, before any conditioning."""
    offset, slope = family._placement()
    given = ((x - offset) / slope, *family._shapes())
    shape = np.broadcast(*given).shape
    size = math.prod(shape)
    columns = np.zeros((1 + SHAPES, -(-size // WIDTH) * WIDTH))
    for column, value in zip(columns, given, strict=False):
        column[:size].reshape(shape)[...] = value
    if size:  # spare lanes repeat the last, so that they take no slower path
        columns[:, size:] = columns[:, size - 1 : size]
    out = np.empty(columns.shape[1])
    family_tails(formula_code(family), columns, below, out)
    return out[:size].reshape(shape)


def range_ends(family: Family, start: Values, stop: Values) -> tuple[Values, Values, Values]:
    """Whether the cdf keeps more digits over this range than the survival function; and the better one at both ends."""
    if np.ndim(start) == np.ndim(stop) == 0 and start == 0 and stop == math.inf:
        return False, 1.0, 0.0
    first = family_tail(family, start)
    last = 0.0 if np.all(stop == math.inf) else family_tail(family, stop)
    below = last > 0.5
    if np.any(below):
        first = np.where(below, family_tail(family, start, below=True), first)
        last = np.where(below, family_tail(family, stop, below=True), last)
    return below, first, last
