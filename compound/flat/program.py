"""Packs a batch into the arrays that the kernels read."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from compound.arrays import Floats, Integers, Values
from compound.flat import records
from compound.flat.batch import Batch
from compound.flat.cells import counts_of, losses_of
from compound.flat.counts import Counts
from compound.models.covers import covered
from compound.models.dependence import CommonFactor, factors_of, loadings
from compound.models.portfolio import Portfolio

# A program holds at most about this many bytes; larger batches are solved in parts.
_MOST_BYTES = 100e6


def parts(batch: Batch) -> Iterator[tuple[slice, Batch]]:
    """The batch, in runs of sets that are small enough to pack."""
    if batch.size == 1:
        yield slice(None), batch
        return
    factors = len(factors_of(batch.base.dependence))
    row_bytes = sum(
        records.CELL.itemsize
        + np.dtype(float).itemsize * factors  # its loadings
        + records.PIECE.itemsize * len(losses_of(cell).pieces)
        + records.ATOM.itemsize * (losses_of(cell).values.size + counts_of(cell).values.size)
        for cell in batch.base.cells
    )
    length = max(1, int(_MOST_BYTES / row_bytes))
    for start in range(0, batch.size, length):
        yield slice(start, start + length), batch.rows(slice(start, start + length))


def without_zero_modification(model: Portfolio) -> tuple[list[Counts], Values]:
    """The counts to solve, and what the solution's tail must be multiplied by, or None.

    A zero-modified cell on its own has a multiple of the unmodified cell's tail. Solving that one instead removes
    an atom at 0, which would rule out a shift.
    """
    counts = [counts_of(cell) for cell in model.cells]
    if len(counts) == 1 and counts[0].values.tolist() == [0] and np.any(counts[0].gain != 0):
        return [replace(counts[0], gain=1.0, values=np.zeros(0), weights=np.zeros(0))], counts[0].gain
    return counts, None


def pack(model: Portfolio, sets: int, counts: list[Counts] | None = None) -> records.Program:
    """The program of a model whose fields may hold arrays of length `sets`. Annual terms are left out."""
    counts = counts or [counts_of(cell) for cell in model.cells]
    losses = [losses_of(cell) for cell in model.cells]
    sizes = [
        (len(loss.pieces), loss.values.shape[-1], count.values.size) for loss, count in zip(losses, counts, strict=True)
    ]
    cells = np.empty((sets, len(counts)), records.CELL)
    pieces, atoms, terms = (
        np.empty((sets, sum(size)), kind)
        for size, kind in zip(zip(*sizes, strict=True), (records.PIECE, records.ATOM, records.ATOM), strict=True)
    )
    factors, pools, weights = _factors(model, sets)
    piece = atom = term = 0
    with np.errstate(all="ignore"):
        for c, (count, loss) in enumerate(zip(counts, losses, strict=True)):
            fields = {"first_piece": piece, "first_atom": atom, "first_term": term}
            for own in loss.pieces:
                own.write(pieces[:, piece])
                piece += 1
            atom, term = _write(atoms, atom, loss.values, loss.probs), _write(terms, term, count.values, count.weights)
            fields |= {"end_piece": piece, "end_atom": atom, "end_term": term, "pool": pools[c]}
            fields |= {"size": count.size, "odds": count.odds, "gain": count.gain}
            fields["family"] = records.POISSON if count.poisson else records.POWER
            fields["mean"], fields["variance"] = count.moments()
            records.fill(cells[:, c], fields)
    held = len(counts) if holds_cells(model) else 0
    spectra = np.empty((factors.shape[1] + held, 2, records.SPECTRUM_LENGTH))
    return records.Program(cells, pieces, atoms, terms, factors, weights, spectra)


def _write(table: records.Records, first: int, values: Floats, weights: Floats) -> int:
    """Put atoms or terms in a table from a column on. Returns the next column."""
    if size := values.shape[-1]:
        table["value"][:, first : first + size], table["weight"][:, first : first + size] = values, weights
    return first + size


def holds_cells(model: Portfolio) -> bool:
    """Whether a factor moves a negative binomial, whose log transform is not linear in it."""
    return isinstance(model.dependence, CommonFactor) and not all(counts_of(cell).poisson for cell in model.cells)


def _factors(model: Portfolio, sets: int) -> tuple[records.Records, Integers, Floats]:
    """The factors, each cell's pool, and the pools' loadings."""
    factors = factors_of(model.dependence)
    packed = np.empty((sets, len(factors)), records.FACTOR)
    if not factors:
        return packed, np.zeros(len(model.cells), dtype=int), np.empty((sets, 1, 0))
    for column, factor in zip(packed.T, factors, strict=True):
        column["family"] = records.GAMMA_FACTOR if factor.family == "gamma" else records.LOGNORMAL_FACTOR
        column["variance"] = factor.variance
    patterns = [covered(factor.covers, model.cells) for factor in factors]
    _, firsts, pools = np.unique(patterns, axis=1, return_index=True, return_inverse=True)
    weights = np.empty((sets, len(firsts), len(factors)))
    weights[:] = loadings(model.dependence, [model.cells[j] for j in firsts])
    return packed, pools.ravel(), weights
