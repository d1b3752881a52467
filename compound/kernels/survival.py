"""The survival function of any family, and of a piece made from it."""

import math
from typing import Any

from numba import typeof
from numba.core import cgutils
from numba.extending import intrinsic

from compound.arrays import Floats
from compound.kernels.elementary import log
from compound.kernels.jit import inline, kernel, step
from compound.kernels.lanes import WIDTH, Lanes, lanes_type, load, maximum, minimum, splat, store, where
from compound.kernels.records import Record
from compound.models.families import FAMILIES


@intrinsic
def _formula(typing: Any, family: Any, x: Any, log_x: Any, shapes: Any, below: Any) -> Any:
    """A switch over the registry of families, so that a new family needs no change here."""
    arguments = (x, log_x, shapes, below)
    formulas = [typeof(entry.formula) for entry in FAMILIES]
    signatures = [typing.resolve_function_type(formula, arguments, {}) for formula in formulas]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = cgutils.alloca_once(builder, context.get_value_type(lanes_type))
        done = builder.append_basic_block()
        switch = builder.switch(values[0], done)
        for position, (formula, typed) in enumerate(zip(formulas, signatures, strict=True)):
            case = builder.append_basic_block()
            switch.add_case(position, case)
            builder.position_at_end(case)
            builder.store(context.get_function(formula, typed)(builder, values[1:]), result)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(result)

    return lanes_type(family, *arguments), lower


@step
def piece_sf(piece: Record, y: Lanes, log_y: Lanes) -> Lanes:
    """P(a loss is in this piece, and above y), for y within the piece's range."""
    x, log_x = y, log_y
    if piece.offset != 0.0 or piece.slope != 1.0:
        x = maximum((y - piece.offset) * (1.0 / piece.slope), 0.0)
        log_x = log(x)
    shapes = (
        splat(piece.shape0),
        splat(piece.shape1),
        splat(piece.shape2),
        splat(piece.shape3),
        splat(piece.shape4),
    )
    return maximum(piece.gain * (_formula(piece.family, x, log_x, shapes, piece.below) - piece.floor), 0.0)


@inline
def clamped_sf(piece: Record, y: Lanes, log_y: Lanes) -> Lanes:
    """`piece_sf` for any y."""
    inside = minimum(maximum(y, piece.lower), piece.upper)
    return where(y <= piece.lower, piece.weight, where(y >= piece.upper, 0.0, piece_sf(piece, inside, log_y)))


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
        inside = _formula(family, x, log(x), shapes, below)
        at_zero = 0.0 if below else 1.0
        store(out, j, where(x <= 0.0, at_zero, where(x == math.inf, 1.0 - at_zero, inside)))
