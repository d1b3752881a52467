"""Simulated years of a whole portfolio, a block at a time (Shevchenko 2010, Algorithm 4.1)."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from compound.arrays import Floats, Integers
from compound.flat.lowering import policies_on
from compound.methods.monte_carlo.draws import Source, counts_at, draw_counts, draw_multiplied, sources
from compound.methods.monte_carlo.joint import multipliers, rankings, tails
from compound.methods.monte_carlo.policies import add_covered, settled
from compound.methods.monte_carlo.sums import add_losses
from compound.models.dependence import Comonotonic, Copula, Factors
from compound.models.insurance import Terms, apply_terms, segments_of
from compound.models.policies import Policy
from compound.models.portfolio import Ceded, Cell, Portfolio, joins_ranks

# Losses drawn at once: few enough to stay in the processor's cache.
_STREAM = 1 << 16
_BLOCK = 1 << 17
# Ranks are taken within a block, which distorts its few largest years. So those blocks are as long as memory allows.
_RANKED_BLOCK = 1 << 20
_MOST_SCORES = 1 << 24


def block_count(model: Portfolio, samples: int) -> int:
    longest = _RANKED_BLOCK if joins_ranks(model) else _BLOCK
    if isinstance(model.dependence, Copula | Comonotonic):
        longest = min(longest, _MOST_SCORES // len(model.cells))
    return -(-samples // longest)


def final_slope(cell: Cell) -> float:
    """The share that the annual terms count of a very large loss."""
    return 1.0 if cell.annual is None else float(segments_of(cell.annual)[-1].slope)


def rising_parts(terms: Terms | None, above: float = 0.0) -> Floats:
    """Rows of (start, stop, slope), cut off below an amount."""
    segments = segments_of(terms) if terms else [(0.0, math.inf, 0.0, 1.0)]
    rows = [(max(start, above), stop, slope) for start, stop, _, slope in segments if slope > 0 and stop > above]
    return np.array(rows, float).reshape(-1, 3)


def _counts(model: Portfolio, shared: Generator, streams: list[Generator], size: int) -> Iterator[Integers]:
    """For each cell in turn, its number of losses in each year."""
    dependence, cells = model.dependence, model.cells
    if isinstance(dependence, Copula) and dependence.applies_to == "counts":
        for cell, above in zip(cells, tails(dependence, cells, shared, size), strict=True):
            yield counts_at(cell.frequency, above)
        return
    moved = multipliers(dependence, cells, shared, size) if isinstance(dependence, Factors) else [None] * len(cells)
    for cell, by, rng in zip(cells, moved, streams, strict=True):
        yield draw_counts(cell.frequency, rng, size) if by is None else draw_multiplied(cell.frequency, by, rng)


def _cell_years(
    cell: Cell, policies: list[Policy], paid: bool, parts: list[Source], counts: Integers, large: float, rng: Generator
) -> Floats:
    """The two rows of `simulate`, and then each policy's R. Row 0 has yet to be `settled`."""
    terms, control = rising_parts(cell.per_loss), rising_parts(cell.annual, large)
    years = np.zeros((2 + len(policies), len(counts)))
    for position, part in enumerate(parts):
        share = part.weight / sum(later.weight for later in parts[position:])
        owed = rng.binomial(counts, share) if share < 1 else counts.astype(np.int64)
        counts = counts - owed
        year, left = 0, int(owed.sum())
        while left:
            losses = np.ascontiguousarray(part.draw(rng, min(left + 16, _STREAM))[:left], float)
            if policies:
                add_covered(losses, owed, cell.per_loss, policies, paid, control, years)
            else:
                year = add_losses(losses, year, owed, terms, control, years)
            left -= len(losses)
    if cell.annual is not None:
        years[0] = apply_terms(cell.annual, years[0])
    return years


def simulate(model: Portfolio, samples: int, seed: int, large: float) -> Iterator[Floats]:
    """Blocks of years. Row 0 is the total loss, and row 1 the sum of `Control` for losses above `large`."""
    dependence = model.dependence
    parts = [sources(cell.severity) for cell in model.cells]
    blocks = block_count(model, samples)
    policies, on, paid = model.policies or (), policies_on(model), isinstance(model, Ceded)
    for block in range(blocks):
        size = (samples + block) // blocks
        # Each cell has its own stream, so that changing one leaves the others' years as they were.
        shared, *streams = np.random.default_rng([seed, block]).spawn(1 + len(parts))
        counts = _counts(model, shared, streams, size)
        orders = None
        if isinstance(dependence, Copula) and joins_ranks(model):
            orders = rankings(dependence, model.cells, shared, size)
        total, sums = np.zeros((2, size)), np.zeros((len(policies), size))
        for cell, positions, own, rng in zip(model.cells, on, parts, streams, strict=True):
            covering = [policies[k] for k in positions]
            with np.errstate(over="ignore"):
                years = _cell_years(cell, covering, paid, own, next(counts), large, rng)
            if joins_ranks(model):  # annual terms are then on one cell each, and its year is ranked after them
                years[0] = settled(years[0], covering, years[2:], paid)
                years = years[:, np.argsort(years[0])]
            else:
                sums[positions] += years[2:]
            total[:, slice(None) if orders is None else next(orders)] += years[:2]
        total[0] = settled(total[0], policies, sums, paid)
        yield total
