"""The compiled loop over the samples: the product of the cells' transforms, and what single cells and pairs explain."""

import math

import numpy as np

from compound.arrays import Floats, Integers
from compound.engines.copula.rules.blocks import Block
from compound.engines.copula.rules.factors import Task
from compound.simd.elementary import complex_times
from compound.simd.jit import inline, kernel
from compound.simd.lanes import WIDTH, Lanes, load, splat, store

# A cell's transform is tabulated over its centre, and read by a cubic B-spline. That blurs the centre by nearly a
# normal variable of variance step^2 / 3, which is taken off the cell's own. The rest is of fourth order: at this step,
# a hundredth of this precision.
_STEP, _AT_PRECISION = 0.08, 1e-3
_STEPS_IN_A_WIDTH = 2.5
# The real and the imaginary parts of one vector of nodes.
_PAIR = 2 * WIDTH


def _by_vectors(rows: Floats) -> Floats:
    """With axes (vector of nodes, row, part). The samples visit one vector at a time, which then fits the cache."""
    vectors = rows.shape[-1] // _PAIR
    return np.ascontiguousarray(rows.reshape(-1, 2, vectors, WIDTH).transpose(2, 0, 1, 3)).reshape(vectors, -1, _PAIR)


@inline
def _spline(rows: Floats, at: int, t: float) -> Lanes:
    rest = 1.0 - t
    first, last = rest * rest * rest / 6, t * t * t / 6
    second = 2 / 3 - t * t + 3 * last
    ends = first * load(rows, at) + last * load(rows, at + 3 * _PAIR)
    return ends + second * load(rows, at + _PAIR) + (1.0 - first - second - last) * load(rows, at + 2 * _PAIR)


@kernel
def _add_samples(
    rows: Floats,
    places: Floats,
    nodes: Integers,
    replicates: Integers,
    weights: Floats,
    deficits: Floats,
    inverses: Floats,
    wholes: Floats,
    out: Floats,
) -> None:
    cells, columns = places.shape[1], out.shape[2]
    half = columns // 2
    for vector in range(rows.shape[0]):
        k = vector * WIDTH
        for sample in range(places.shape[0]):
            d_re = d_im = one_re = one_im = two_re = two_im = splat(0.0)
            for j in range(cells):
                row = int(places[sample, j])
                t, at = places[sample, j] - row, (vector * rows.shape[1] + row) * _PAIR
                re, im = _spline(rows, at, t), _spline(rows, at + WIDTH, t)
                both_re, both_im = complex_times(d_re, d_im, re, im)
                d_re, d_im = d_re + (re - both_re), d_im + (im - both_im)
                # The cell's transform over its average, less 1.
                at = (vector * deficits.shape[1] + nodes[sample] * cells + j) * _PAIR
                re, im = load(deficits, at) - re, load(deficits, at + WIDTH) - im
                re, im = complex_times(re, im, load(inverses, at), load(inverses, at + WIDTH))
                both_re, both_im = complex_times(one_re, one_im, re, im)
                one_re, one_im, two_re, two_im = one_re + re, one_im + im, two_re + both_re, two_im + both_im
            at = nodes[sample] * columns + k
            whole_re, whole_im = load(wholes, at), load(wholes, at + half)
            d_re, d_im = d_re - whole_re, d_im - whole_im
            one_re, one_im = complex_times(one_re, one_im, 1.0 - whole_re, -whole_im)
            two_re, two_im = complex_times(two_re, two_im, 1.0 - whole_re, -whole_im)
            changes = (d_re, d_im), (d_re + one_re, d_im + one_im), (d_re + one_re + two_re, d_im + one_im + two_im)
            for estimator in range(3):
                at = (estimator * out.shape[1] + replicates[sample]) * columns + k
                store(out, at, load(out, at) + weights[sample] * changes[estimator][0])
                store(out, at + half, load(out, at + half) + weights[sample] * changes[estimator][1])


def add_products(
    task: Task,
    scale: float,
    own: Floats,
    centres: Floats,
    samples: tuple[Integers, Integers, Floats],
    averages: tuple[Floats, Floats, Floats],
    out: Floats,
) -> None:
    """Add each sample's deficit less that of its node: as it is, less what single cells explain, and less pairs too.

    `centres` has axes (sample, cell). `samples` are their nodes, replicates and weights. `averages` are each cell's
    deficit and inverse transform at each node, and the deficit of their product.
    """
    longest = _STEP * min(task.precision / _AT_PRECISION, 1.0) ** 0.25
    steps = np.minimum(np.sqrt(own) / _STEPS_IN_A_WIDTH, longest)
    places = centres / steps
    lowest = np.floor(places.min(axis=0)) - 1
    counts = (np.floor(places.max(axis=0)) + 3 - lowest).astype(int)
    rows = []
    for table, step, variance, first, count in zip(task.tables, steps, own, lowest, counts, strict=True):
        width = math.sqrt(variance - step**2 / 3)
        grid = (first + np.arange(count)) * (step / width)
        rows.append(task.given(Block(grid[None], np.array([scale / width]), np.ones((1, count)))).of(0, table))
    places += np.cumsum(counts) - counts - lowest - 1
    deficits, inverses, wholes = averages
    arrays = np.concatenate(rows), deficits.swapaxes(0, 1), inverses.swapaxes(0, 1)
    splines, by_node, inverses_by_node = map(_by_vectors, arrays)
    _add_samples(splines, places, *samples, by_node, inverses_by_node, wholes, out)
