"""Contributions and sensitivities for the models that only the lattice solves.

Each is read from a variant of the total in which one cell is replaced, on the grid that gave the total's figures.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from compound.arrays import Floats, Integers
from compound.derivatives.edges import Site
from compound.derivatives.stencil import OFFSETS, continuous_parameters, stencil
from compound.engines.lattice.insured import InsuredOnGrid
from compound.engines.lattice.mesh.grid import SMALLEST, Grid
from compound.engines.lattice.mesh.solution import Part, Solution
from compound.engines.lattice.quantile import Quantile, solution_for
from compound.engines.lattice.refine import MOST_WORK
from compound.engines.lattice.sources import Given, by_cell
from compound.engines.lattice.summands import Summands
from compound.engines.lattice.sums import SumOnGrid
from compound.engines.lattice.variants import Variants, Weighted
from compound.flat.batch import Batch
from compound.flat.cells import losses_of
from compound.flat.factor import Focus
from compound.flat.moments import mean_accuracy
from compound.models.portfolio import Portfolio
from compound.results import Derivatives

# A derivative converges more slowly than the value: it is refined to this multiple of the tolerance.
_LEEWAY = 50
# One that is a smaller part of the total than this is refined no further than if it were that large.
_SMALL = 1e-3
# The relative steps that are tried, each for the parameters that those before it have not served. Rounding far in
# the tail needs a longer one, and so does a share that leaves 1 and smears an atom; a heavy layer needs a shorter one.
_STEPS = (1e-4, 1e-3, 3e-6)
# The last resort, which also serves a derivative that is so small a part of the total that rounding hides it.
_LONGEST_STEP = 1e-2
# An atom moves in a straight line, so it is followed with a step too short to reach the next one.
_STEP_ON_ATOM = 1e-8
# The fourth difference is 0 for a smooth function, and shows noise and corners.
_ROUGHNESS = np.array([1, -4, 6, -4, 1]) / 6

# The grid shows teeth whose height is this share of the tolerance. That is their height on average, and beside a cap
# they may be far higher.
_VISIBLE_TEETH = 0.1
# The rounding of a tail probability on a grid: relative to itself, and to all the mass that the FFT carries.
_SF_ROUNDING, _MASS_ROUNDING = 3e-14, 3e-15
# Derivatives are refined no further than this many nodes, or four times the total's own.
_FINEST = 2**18

#: For some of the cells or parameters, gives with axes (VaR or ES, which): the values, the errors that no finer grid
#: would show, and the size that counts as the whole.
Reader = Callable[[Variants, Integers], Floats]


def _work(total: Summands, size: int, depth: int, focus: Focus | None, derivatives: int) -> float:
    return total.work(size, depth, focus) * (1 + OFFSETS.size * derivatives / len(total.summands))


def _start(total: Summands, p: float, tolerance: float) -> Variants:
    checked = solution_for(total, p, tolerance)
    grid, VaR = checked.best.grid, checked.best.quantile(p)
    reach = max(grid.reach, 1.1 * (VaR - total.floor))  # a nearby model's quantile fits too
    size = max(grid.size, 2 * SMALLEST)
    # Teeth that barely move the quantile may still change the density there, which a derivative is divided by.
    if checked.ripple is not None:
        least_height = _VISIBLE_TEETH * tolerance * checked.best.rest.mass
        least_density = _VISIBLE_TEETH * tolerance * abs(checked.best.pdf(np.array([VaR]))[0])
        sizes = checked.ripple.sizes_for(VaR, least_height), checked.ripple.copies.sizes_for(VaR, least_density)
        asked = 2 * reach / grid.reach * np.concatenate(sizes)
        wanted = asked[asked <= min(_FINEST, total.largest)].max(initial=0.0)
        while size < wanted and _work(total, 2 * size, checked.depth, checked.focus, len(total.summands)) <= MOST_WORK:
            size *= 2
    return Variants(total, Grid(reach, size), checked.depth, checked.focus)


def _refined(start: Variants, read: Reader, chosen: Integers, tolerance: float) -> Floats:
    """With axes (VaR or ES, which): the values, their errors, and the errors that would do."""
    total, grid, depth, focus = start
    out, pending = np.empty((3, 2, chosen.size)), np.arange(chosen.size)
    rough = read(start._replace(grid=Grid(grid.reach, grid.size // 2), depth=max(depth - 1, 0)), chosen)[0]
    while True:
        values, unseen, whole = read(start._replace(grid=grid), chosen[pending])
        finite = np.isfinite(values)
        change = 2 * abs(np.where(finite, values, 0.0) - np.where(finite, rough, 0.0))
        wanted = _LEEWAY * tolerance * (abs(values) + _SMALL * whole)
        out[..., pending] = values, np.where(np.isinf(values), 0.0, change + unseen), wanted
        again = (change > np.maximum(wanted, unseen) / 2).any(axis=0)
        grid, pending, rough = Grid(grid.reach, 2 * grid.size), pending[again], values[:, again]
        work = _work(total, grid.size, depth, focus, pending.size)
        if pending.size == 0 or grid.size > min(max(_FINEST, 4 * start.grid.size), total.largest) or work > MOST_WORK:
            return out


def _by_level(one: Callable[[float], Floats], levels: Floats) -> Derivatives:
    return Derivatives(*np.stack([np.concatenate(one(1 - level)[:2]) for level in levels], axis=-1))


def _weighted(part: SumOnGrid | InsuredOnGrid, given: Given, unit: float) -> Part:
    return Weighted(part, unit)


def _read_contributions(p: float, accuracy: float, variants: Variants, chosen: Integers) -> Floats:
    """E[cell | total = VaR]; and E[cell; total > VaR] / p, with the cell's share of what an atom at VaR adds.

    `accuracy` is the relative error of a mean.
    """
    solution = variants.whole()
    VaR, ES, on_atom = Quantile.of(solution, p)
    x = np.array([VaR])

    def height(of: Solution) -> float:
        return float((of.atoms.pmf(x) if on_atom else of.pdf(x))[0])

    belongs = variants.total.cells[:, None] == chosen  # a cell's contribution is the sum of its sources'
    sources = np.flatnonzero(belongs.any(axis=1))
    means = variants.means()[sources]
    units = np.where(means > 0, np.minimum(means, solution.top), 1.0)
    weighted = variants.solutions(
        [{j: partial(_weighted, unit=unit)} for j, unit in zip(sources.tolist(), units, strict=True)]
    )
    heights, below = np.array([(height(each), 1 - each.sf(x)[0]) for each in weighted]).T * units
    at = heights / height(solution) if VaR else np.zeros(units.size)
    beyond = (means - below + at * (p - solution.sf(x)[0])) / p
    noise = (solution.error + 1e-14) * (units + abs(at))
    at_error = noise / (height(solution) * (1.0 if on_atom else 10 * variants.grid.step)) if VaR else 0 * noise
    found = np.array([[at, beyond], [at_error, (noise + accuracy * np.nan_to_num(means, posinf=0.0)) / p]])
    by_cells = np.stack([found[..., own].sum(axis=-1) for own in belongs[sources].T], axis=-1)
    return np.array([*by_cells, np.outer([VaR, ES if np.isfinite(ES) else VaR], np.ones(chosen.size))])


def contributions(model: Portfolio, levels: Floats, tolerance: float) -> Derivatives:
    """With axes (cell, level)."""
    total, cells = Summands(model, pooled=False), np.arange(len(model.cells))
    accuracy = mean_accuracy(*map(losses_of, model.cells))

    def one(p: float) -> Floats:
        return _refined(_start(total, p, tolerance), partial(_read_contributions, p, accuracy), cells, tolerance)

    return _by_level(one, levels)


def _solutions(moves: list[tuple[int | None, Portfolio]], variants: Variants) -> Iterator[Solution]:
    """For each move: one cell, at its position; or with no position the whole model, whose factors have moved."""
    _, grid, depth, focus = variants
    changed = variants.nearby([(j, by_cell(moved)[0]) for j, moved in moves if j is not None])
    for position, moved in moves:
        if position is None:  # even where the variance is 0 and the model itself needs no rule
            yield Summands(moved).solve(grid.reach, grid.size, max(depth, 1), focus)
        else:
            yield next(changed)


def _read_slopes(model: Portfolio, p: float, step: float, variants: Variants, chosen: Integers) -> Floats:
    """Differences of the figures along each parameter's stencil."""
    parameters = list(continuous_parameters(model).values())
    VaR, _, on_atom = Quantile.of(whole := variants.whole(), p)
    moves, weights, site = [], [], Site(VaR, not on_atom)
    for place, position in ((parameters[j].place, parameters[j].cell) for j in chosen):
        batch = Batch(model) if position is None else Batch(model).select([position])
        moved, fine, coarse = stencil(batch, [place if position is None else ("cells", 0, *place[2:])], step, site)
        moves += [(position, moved.model(row)) for row in range(OFFSETS.size)]
        weights.append((fine[0, 0], coarse[0, 0]))
    fine, coarse = np.array(weights).swapaxes(0, 1)
    figures = np.array([Quantile.of(each, p)[:2] for each in _solutions(moves, variants)]).T.reshape(2, *fine.shape)
    figures = np.where(np.isinf(figures), np.nan, figures)
    changes, weight = figures - figures[..., [0]], abs(fine).sum(axis=1)
    slopes = (fine * changes).sum(axis=2)
    noise = abs(changes @ _ROUGHNESS) + 1e-15 * figures[..., 0]
    # One difference may be small by chance, but no figure has less noise than the rounding of probabilities gives.
    rounding = _SF_ROUNDING * p + _MASS_ROUNDING * whole.rest.mass
    noise[1] += rounding * (VaR - variants.total.floor) / p
    if not on_atom and (density := whole.pdf(np.array([VaR]))[0]) > 0:
        noise[0] += rounding / density
    return np.array(
        [slopes, abs(slopes - (coarse * changes).sum(axis=2)) + weight * noise, figures[..., 0] * weight * step]
    )


def sensitivities(model: Portfolio, levels: Floats, tolerance: float) -> Derivatives:
    """With axes (parameter, level)."""
    total, count = Summands(model, pooled=False), len(continuous_parameters(model))

    def one(p: float) -> Floats:
        start = _start(total, p, tolerance)
        width = 1 / (1 + total.floor / start.grid.reach)  # a total far from 0 moves by many times its own width
        first, *others = [width * step for step in _STEPS]
        if Quantile.of(start.whole(), p).on_atom:
            others.insert(0, _STEP_ON_ATOM)
        best = _refined(start, partial(_read_slopes, model, p, first), np.arange(count), tolerance)
        for step in (*others, _LONGEST_STEP):
            wanted = _LEEWAY * tolerance * abs(best[0]) if step == _LONGEST_STEP else best[2]
            if (chosen := np.flatnonzero(((best[1] > wanted) & (best[0] != 0)).any(axis=0))).size:
                other = _refined(start, partial(_read_slopes, model, p, step), chosen, tolerance)
                best[..., chosen] = np.where(other[1] < best[1][:, chosen], other, best[..., chosen])
        return best

    return _by_level(one, levels)
