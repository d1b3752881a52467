"""From the cells' severities to the log of the total's transform: the sum of their log generating functions."""

import math

from compound.engines.inversion.factors import (
    clear_exponents,
    held_cells,
    hold,
    log_average,
    real_log_average,
    share_out,
)
from compound.engines.inversion.measure import clear, finish
from compound.engines.inversion.severity import add_cell
from compound.engines.inversion.workspace import CAP, CHERNOFF, DAMPING, FEWEST_NODES, LOG_SMALL, SMALL, WINDOW_END
from compound.flat.records import POISSON, Program, Record, Records
from compound.simd.elementary import complex_exp, complex_log
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, lane, load, maximum, splat, store
from compound.simd.mixtures import add_term, log_of_mixture, no_terms

# 1 - g has no digits below this, so the Chernoff bound takes it as this much.
_LEAST_TRANSFORM = 1e-9
# The left tail may alias into the answer with at most this share of the tail probability.
_LEFT_ALIASING = 1e-10


@inline
def is_poisson(cell: Record) -> bool:
    return cell.family == POISSON and cell.first_term == cell.end_term


@step
def log_pgf(cell: Record, terms: Records, row: int, g_re: Lanes, g_im: Lanes) -> tuple[Lanes, Lanes]:
    """log E (1 - g)^N."""
    re, im = g_re, g_im
    if cell.family != POISSON:
        re, im = complex_log(1.0 + cell.odds * g_re, cell.odds * g_re, cell.odds * g_im)
    re, im = -cell.size * re, -cell.size * im
    if cell.first_term == cell.end_term:
        return re, im
    if cell.end_term - cell.first_term == 1 and cell.gain > 2.0:
        # A rare count, zero-truncated: its family and its term at 0 would cancel.
        _, less_one, im = complex_exp(re, im)
        return complex_log(1.0 + cell.gain * less_one, cell.gain * less_one, cell.gain * im)
    z_re, z_im = complex_log(1.0 - g_re, -g_re, -g_im)
    top = re if cell.gain != 0.0 else splat(-math.inf)
    for j in range(cell.first_term, cell.end_term):
        if abs(terms[row, j].weight) > 0.0:
            top = maximum(top, terms[row, j].value * z_re)
    sums = no_terms()
    if cell.gain != 0.0:
        sums = add_term(sums, cell.gain, re, im, top)
    for j in range(cell.first_term, cell.end_term):
        term = terms[row, j]
        if term.weight != 0.0:
            sums = add_term(sums, term.weight, term.value * z_re, term.value * z_im, top)
    return log_of_mixture(sums, top, 1.0)


@inline
def log_none_in_cell(program: Program, row: int, c: int, share: float) -> float:
    """The log of the chance that the cell has no loss of some kind, to which this share of its losses belongs.

    The part that factors move is not returned, but added to their exponents: `real_log_average` gives it.
    """
    cell = program.cells[row, c]
    if is_poisson(cell):
        log_none = -cell.size * share
        return log_none * share_out(program, row, cell.pool, 0, splat(log_none), splat(0.0))
    if held_cells(program):
        hold(program, row, c, 0, splat(share), splat(0.0))
        return 0.0
    return lane(log_pgf(cell, program.terms, row, splat(share), splat(0.0))[0], 0)


@inline
def _share_above_zero(program: Program, row: int, cell: Record) -> float:
    """Of the cell's losses. Under a remote layer, 1 less the atom at 0 would have no digits."""
    zero = positive = 0.0
    for a in range(cell.first_atom, cell.end_atom):
        atom = program.atoms[row, a]
        zero, positive = (zero + atom.weight, positive) if atom.value == 0.0 else (zero, positive + atom.weight)
    for p in range(cell.first_piece, cell.end_piece):
        positive += program.pieces[row, p].weight
    return positive if positive < zero else 1.0 - zero


@step
def chance_of_a_loss(program: Program, row: int) -> float:
    """P(Z > 0)."""
    log_none = 0.0
    clear_exponents(program, WIDTH)
    for c in range(program.cells.shape[1]):
        log_none += log_none_in_cell(program, row, c, _share_above_zero(program, row, program.cells[row, c]))
    for f in range(program.factors.shape[1]):
        log_none += real_log_average(program, row, f)
    return -math.expm1(log_none)


@inline
def _safe_shift(work: Record, log_bound: float) -> float:
    """The largest shift at which years far below it are too rare to matter. `log_bound` is log E exp(-CHERNOFF Z).

    Such a year would alias into the window from one period below, or land in it by having one capped loss more.
    """
    exact = CAP - WINDOW_END  # up to this shift, only a negative total could do either
    if not work.bounded:
        return exact
    allowed = math.log(_LEFT_ALIASING * min(work.tail, 0.01)) - 2 * DAMPING
    return max(exact, (allowed - log_bound) / CHERNOFF + 2.0 - WINDOW_END)


@inline
def _add_log(work: Record, k: int, re: Lanes, im: Lanes) -> None:
    store(work.log_re, k, load(work.log_re, k) + re)
    store(work.log_im, k, load(work.log_im, k) + im)


@inline
def _add_pool(program: Program, row: int, pool: int, work: Record, sketches: Records, end: int) -> None:
    """Poisson cells under the same factors add up to one Poisson cell, so they are collected together."""
    clear(work)
    any_poisson = False
    for c in range(program.cells.shape[1]):
        cell = program.cells[row, c]
        if cell.pool == pool and is_poisson(cell):
            add_cell(program, row, cell, work, sketches, cell.size)
            any_poisson = True
    if not any_poisson:
        return
    finish(work)
    work.capped_mean += work.area
    store(work.g_re, work.nodes, CHERNOFF * work.damped_area)
    for k in range(0, end, WIDTH):
        re, im = -load(work.g_re, k), -load(work.g_im, k)
        left = share_out(program, row, pool, k, re, im)
        _add_log(work, k, left * re, left * im)


@step
def transform(program: Program, row: int, work: Record, sketches: Records, shift: float) -> None:
    """Leave log E exp(-s Z) in `log_re` and `log_im`, for the scale, nodes and tail that `work` names.

    The series will shift it by at most `shift`.
    """
    cells, nodes = program.cells.shape[1], work.nodes
    work.log_scale = math.log(work.scale)
    work.log_small = LOG_SMALL if nodes == FEWEST_NODES else LOG_SMALL - math.log(nodes / FEWEST_NODES)
    work.small = SMALL * FEWEST_NODES / nodes
    work.share = 1.0 / cells
    work.capped_mean = work.excess_mean = work.misfit = 0.0

    end = nodes + WIDTH if work.bounded else nodes
    for k in range(0, end, WIDTH):
        store(work.log_re, k, 0.0)
        store(work.log_im, k, 0.0)
    store(work.g_im, nodes, 0.0)
    clear_exponents(program, end)
    for pool in range(program.loadings.shape[1]):
        _add_pool(program, row, pool, work, sketches, end)

    without_one_loss = 0.0  # how much the bound may rise when a capped loss is taken out of a count
    for c in range(cells):
        cell = program.cells[row, c]
        if is_poisson(cell):
            continue
        clear(work)
        add_cell(program, row, cell, work, sketches, 1.0)
        finish(work)
        work.capped_mean += cell.mean * work.area
        real_g = min(CHERNOFF * work.damped_area, 1.0 - _LEAST_TRANSFORM)
        without_one_loss = max(without_one_loss, -math.log1p(-real_g))
        store(work.g_re, nodes, real_g)
        for k in range(0, end, WIDTH):
            g_re, g_im = load(work.g_re, k), load(work.g_im, k)
            if held_cells(program):
                hold(program, row, c, k, g_re, g_im)
            else:
                re, im = log_pgf(cell, program.terms, row, g_re, g_im)
                _add_log(work, k, re, im)

    for f in range(program.factors.shape[1]):
        for k in range(0, end, WIDTH):
            re, im = log_average(program, row, f, k, shift)
            _add_log(work, k, re, im)
    work.safe_shift = _safe_shift(work, work.log_re[nodes] + without_one_loss)
