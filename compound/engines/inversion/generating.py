"""From the cells' severities to the log of the total's transform: the sum of their log generating functions."""

import math

from compound.engines.inversion.measure import clear, finish
from compound.engines.inversion.severity import add_cell
from compound.engines.inversion.workspace import CAP, CHERNOFF, DAMPING, FEWEST_NODES, LOG_SMALL, WINDOW_END
from compound.flat.records import GAMMA_FACTOR, INDEPENDENT, POISSON, Program, Record, Records
from compound.simd.elementary import complex_exp, complex_log
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, lane, load, maximum, splat, store, where

# 1 - g has no digits below this, so the Chernoff bound takes it as this much.
_LEAST_TRANSFORM = 1e-9
# The left tail may alias into the answer with at most this share of the tail probability.
_LEFT_ALIASING = 1e-10
# The lognormal factor is integrated over this many deviations each way.
_DEVIATIONS = 8.6


@inline
def _is_poisson(cell: Record) -> bool:
    return cell.family == POISSON and cell.first_term == cell.end_term


@inline
def _add_term(sums: tuple[Lanes, ...], weight: float, re: Lanes, im: Lanes, top: Lanes) -> tuple[Lanes, ...]:
    """Add weight exp(re + i im) to a mixture, which is held both less 1 and divided by exp(top)."""
    _, less_one, plain_im = complex_exp(re, im)
    scaled_re, _, scaled_im = complex_exp(re - top, im)
    return (
        sums[0] + weight * less_one,
        sums[1] + weight * plain_im,
        sums[2] + weight * scaled_re,
        sums[3] + weight * scaled_im,
    )


@inline
def _log_of_mixture(sums: tuple[Lanes, ...], top: Lanes) -> tuple[Lanes, Lanes]:
    less_one, plain_im, scaled_re, scaled_im = sums
    near_one = abs(less_one) + abs(plain_im) < 0.5
    re, im = complex_log(
        where(near_one, 1.0 + less_one, scaled_re),
        where(near_one, less_one, scaled_re - 1.0),
        where(near_one, plain_im, scaled_im),
    )
    return where(near_one, re, re + top), im


@step
def _log_pgf(cell: Record, terms: Records, row: int, g_re: Lanes, g_im: Lanes) -> tuple[Lanes, Lanes]:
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
    sums = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
    if cell.gain != 0.0:
        sums = _add_term(sums, cell.gain, re, im, top)
    for j in range(cell.first_term, cell.end_term):
        term = terms[row, j]
        if term.weight != 0.0:
            sums = _add_term(sums, term.weight, term.value * z_re, term.value * z_im, top)
    return _log_of_mixture(sums, top)


@step
def mix_by_factor(factor: Record, re: Lanes, im: Lanes, resolution: float) -> tuple[Lanes, Lanes]:
    """log E exp(F L) for the common factor F, where L = re + i im.

    A lognormal factor becomes a discrete one by the trapezoid rule. Its values are `resolution` apart in log F,
    or closer, which the caller sets finer than the series can see.
    """
    if factor.family == INDEPENDENT or factor.variance == 0.0:
        return re, im
    if factor.family == GAMMA_FACTOR:
        re, im = complex_log(1.0 - factor.variance * re, -factor.variance * re, -factor.variance * im)
        return re / -factor.variance, im / -factor.variance
    sigma = math.sqrt(math.log1p(factor.variance))
    gap = min(0.4, resolution / sigma)
    top = re * math.exp(-sigma * (_DEVIATIONS + 0.5 * sigma))
    sums = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
    for j in range(int((2 * _DEVIATIONS + sigma) / gap) + 1):
        z = gap * j - _DEVIATIONS
        value = math.exp(sigma * (z - 0.5 * sigma))
        sums = _add_term(sums, gap * math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi), value * re, value * im, top)
    return _log_of_mixture(sums, top)


@step
def chance_of_a_loss(program: Program, row: int) -> float:
    """P(Z > 0)."""
    log_none = 0.0
    for c in range(program.cells.shape[1]):
        cell, positive = program.cells[row, c], 1.0
        for a in range(cell.first_atom, cell.end_atom):
            if program.atoms[row, a].value == 0.0:
                positive = max(positive - program.atoms[row, a].weight, 0.0)
        if _is_poisson(cell):
            log_none -= cell.size * positive
        else:
            log_none += lane(_log_pgf(cell, program.terms, row, splat(positive), splat(0.0))[0], 0)
    if program.factor[row].family != INDEPENDENT:
        log_none = lane(mix_by_factor(program.factor[row], splat(log_none), splat(0.0), 0.1)[0], 0)
    return -math.expm1(log_none)


@inline
def _safe_shift(work: Record, log_bound: float) -> float:
    """The largest shift at which the left tail can neither alias into the window nor bring capped losses into it."""
    exact = CAP - WINDOW_END  # up to here the total would have to be negative for either
    if not work.bounded:
        return exact
    allowed = math.log(_LEFT_ALIASING * min(work.tail, 0.01)) - 2 * DAMPING
    return max(exact, (allowed - log_bound) / CHERNOFF + 2.0 - WINDOW_END)


@step
def transform(program: Program, row: int, work: Record, sketches: Records, resolution: float) -> None:
    """Leave log E exp(-s Z) in `log_re` and `log_im`, for the scale, nodes and tail that `work` names."""
    cells, nodes = program.cells.shape[1], work.nodes
    work.log_scale = math.log(work.scale)
    work.log_small = LOG_SMALL if nodes == FEWEST_NODES else LOG_SMALL - math.log(nodes / FEWEST_NODES)
    work.small = math.exp(LOG_SMALL) * FEWEST_NODES / nodes
    work.share = 1.0 / cells
    work.excess_mean = work.misfit = 0.0

    # Poisson cells add up to one Poisson cell, so they are collected together.
    clear(work)
    any_poisson = False
    for c in range(cells):
        if _is_poisson(program.cells[row, c]):
            add_cell(program, row, program.cells[row, c], work, sketches, program.cells[row, c].size)
            any_poisson = True
    if any_poisson:
        finish(work)
    work.capped_mean = work.area
    store(work.g_re, nodes, CHERNOFF * work.damped_area)
    store(work.g_im, nodes, 0.0)
    end = nodes + WIDTH if work.bounded else nodes
    for k in range(0, end, WIDTH):
        re, im = -load(work.g_re, k), -load(work.g_im, k)
        if program.factor[row].family != INDEPENDENT:
            re, im = mix_by_factor(program.factor[row], re, im, resolution)
        store(work.log_re, k, re)
        store(work.log_im, k, im)

    without_one_loss = 0.0  # how much the bound may rise when a capped loss is taken out of a count
    for c in range(cells):
        cell = program.cells[row, c]
        if _is_poisson(cell):
            continue
        clear(work)
        add_cell(program, row, cell, work, sketches, 1.0)
        finish(work)
        work.capped_mean += cell.mean * work.area
        real_g = min(CHERNOFF * work.damped_area, 1.0 - _LEAST_TRANSFORM)
        without_one_loss = max(without_one_loss, -math.log1p(-real_g))
        store(work.g_re, nodes, real_g)
        for k in range(0, end, WIDTH):
            re, im = _log_pgf(cell, program.terms, row, load(work.g_re, k), load(work.g_im, k))
            store(work.log_re, k, load(work.log_re, k) + re)
            store(work.log_im, k, load(work.log_im, k) + im)
    work.safe_shift = _safe_shift(work, work.log_re[nodes] + without_one_loss)
