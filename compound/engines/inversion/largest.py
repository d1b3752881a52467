"""The year's largest loss. It is at most x if no loss is above x: the generating functions at the severities' cdfs."""

import math

from compound.arrays import Floats
from compound.engines.inversion.factors import clear_exponents, held_cells, hold, log_average, share_out
from compound.engines.inversion.generating import is_poisson, log_pgf
from compound.engines.inversion.workspace import node_numbers
from compound.flat.records import Program
from compound.flat.survival import cell_sf
from compound.numerics.thresholds import LEVEL_ROUNDING
from compound.simd.elementary import count, exp, exp_and_expm1, log
from compound.simd.jit import inline, kernel, step
from compound.simd.lanes import WIDTH, Lanes, lane, minimum, splat

# Quantiles beyond these read as 0 and as infinite.
_LEAST, _MOST = 1e-300, 1e300
# Each round cuts the bracket in 17, so this many take it from that range to a relative width of 1e-14.
_ROUNDS = 14
# Rounding in the probability, as a share of the nearer tail. A level that equals it on paper must count as reached.
_ROUNDING = 1e-14


@step
def _chance_of_larger(program: Program, row: int, x: Lanes) -> Lanes:
    log_none = zero = splat(0.0)
    log_x = log(x)
    clear_exponents(program, WIDTH)
    for c in range(program.cells.shape[1]):
        cell = program.cells[row, c]
        g = minimum(cell_sf(program, row, cell, x, log_x), 1.0)
        if is_poisson(cell):
            log_none -= cell.size * g * share_out(program, row, cell.pool, 0, -cell.size * g, zero)
        elif held_cells(program):
            hold(program, row, c, 0, g, zero)
        else:
            log_none += log_pgf(cell, program.terms, row, g, zero)[0]
    for f in range(program.factors.shape[1]):
        log_none += log_average(program, row, f, 0, 0.0)[0]
    return -exp_and_expm1(log_none)[1]


@inline
def _quantile(program: Program, row: int, tail: float) -> float:
    tail += LEVEL_ROUNDING + _ROUNDING * min(tail, 1.0 - tail)
    low, high = _LEAST, _MOST
    for _ in range(_ROUNDS):
        span = math.log(high) - math.log(low) if high > 2.0 * low else math.log1p((high - low) / low)
        half = exp(0.5 * span / (WIDTH + 1) * (node_numbers(0) + 1.0))  # the whole ratio may overflow
        x = low * half * half
        below = count(_chance_of_larger(program, row, x) > tail)
        low, high = lane(x, below - 1) if below > 0 else low, lane(x, below) if below < WIDTH else high
    for atom in program.atoms[row]:
        if atom.weight > 0.0 and low <= atom.value <= high:
            return atom.value
    return 0.0 if low == _LEAST else math.inf if high == _MOST else high


@kernel
def largest_quantiles(program: Program, tails: Floats, out: Floats) -> None:
    """For each set and tail probability."""
    for row in range(out.shape[0]):
        for j in range(tails.size):
            out[row, j] = _quantile(program, row, tails[j])
