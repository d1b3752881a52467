"""Simulated years of a whole portfolio, a block at a time (Shevchenko 2010, Algorithm 4.1)."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from compound.arrays import Floats, Integers
from compound.methods.monte_carlo.draws import Source, draw_counts, sources
from compound.methods.monte_carlo.sums import add_losses
from compound.models.correlation import as_matrix
from compound.models.dependence import CommonFactor, Comonotonic, Elliptical, TCopula
from compound.models.frequency import Poisson
from compound.models.insurance import apply_terms, segments_of
from compound.models.portfolio import Cell, Portfolio

# Losses drawn at once: few enough to stay in the processor's cache.
_STREAM = 1 << 16
_BLOCK = 1 << 17
# Ranks are taken within a block, which distorts its few largest years. So those blocks are as long as memory allows.
_RANKED_BLOCK = 1 << 20
_RANKED_SCORES = 1 << 24


def by_ranks(model: Portfolio) -> bool:
    return isinstance(model.dependence, Elliptical | Comonotonic)


def block_count(model: Portfolio, samples: int) -> int:
    longest = min(_RANKED_BLOCK, _RANKED_SCORES // len(model.cells)) if by_ranks(model) else _BLOCK
    return -(-samples // longest)


def final_slope(cell: Cell) -> float:
    """The share that the annual terms count of a very large loss."""
    return 1.0 if cell.annual is None else float(segments_of(cell.annual)[-1].slope)


def _factor(factor: CommonFactor, rng: Generator, years: int) -> Floats:
    if factor.variance == 0:
        return np.ones(years)
    if factor.family == "gamma":
        return rng.gamma(1 / factor.variance, factor.variance, years)
    log_variance = math.log1p(factor.variance)
    return rng.lognormal(-log_variance / 2, math.sqrt(log_variance), years)


def _cell_years(
    cell: Cell, parts: list[Source], factor: Floats | None, large: float, rng: Generator, size: int
) -> Floats:
    if factor is None:
        counts = draw_counts(cell.frequency, rng, size)
    else:
        assert isinstance(cell.frequency, Poisson)
        counts = rng.poisson(cell.frequency.mean * factor)
    terms = segments_of(cell.per_loss) if cell.per_loss else [(0.0, math.inf, 0.0, 1.0)]
    segments = np.array([(start, stop, slope) for start, stop, _, slope in terms if slope > 0], float).reshape(-1, 3)
    years = np.zeros((2, size))
    for position, part in enumerate(parts):
        share = part.weight / sum(later.weight for later in parts[position:])
        owed = rng.binomial(counts, share) if share < 1 else counts.astype(np.int64)
        counts = counts - owed
        year, left = 0, int(owed.sum())
        while left:
            losses = np.ascontiguousarray(part.draw(rng, min(left + 16, _STREAM))[:left], float)
            year = add_losses(losses, year, owed, segments, large, years)
            left -= len(losses)
    if cell.annual is not None:
        years[0] = apply_terms(cell.annual, years[0])
        years[1] = final_slope(cell) * years[1] if final_slope(cell) else 0.0
    return years


def _rankings(copula: Elliptical, cells: Sequence[Cell], rng: Generator, size: int) -> Iterator[Integers]:
    """For each cell in turn, the years in the order of its copula scores."""
    spreads, axes = np.linalg.eigh(as_matrix(copula.correlation, cells))
    normals = rng.standard_normal((len(cells), size))
    log_scale = np.zeros(size)
    if isinstance(copula, TCopula):  # a gamma variate of a small shape underflows, but its log does not
        shape = copula.df / 2
        log_scale = -(np.log(rng.gamma(shape + 1, size=size)) - rng.standard_exponential(size) / shape) / 2
    for loadings in axes * np.sqrt(np.maximum(spreads, 0.0)):
        scores = loadings @ normals
        yield np.argsort(np.sign(scores) * np.logaddexp(0.0, np.log(abs(scores)) + log_scale))


def simulate(model: Portfolio, samples: int, seed: int, large: float) -> Iterator[Floats]:
    """Blocks of years. Row 0 is the total loss, and row 1 the part of it by which single losses exceed `large`."""
    dependence = model.dependence
    parts = [sources(cell.severity) for cell in model.cells]
    blocks = block_count(model, samples)
    for block in range(blocks):
        size = (samples + block) // blocks
        # Each cell has its own stream, so that changing one leaves the others' years as they were.
        shared, *streams = np.random.default_rng([seed, block]).spawn(1 + len(parts))
        factor = _factor(dependence, shared, size) if isinstance(dependence, CommonFactor) else None
        rankings = _rankings(dependence, model.cells, shared, size) if isinstance(dependence, Elliptical) else None
        total = np.zeros((2, size))
        for cell, own, rng in zip(model.cells, parts, streams, strict=True):
            with np.errstate(over="ignore"):
                years = _cell_years(cell, own, factor, large, rng, size)
            if by_ranks(model):
                years = years[:, np.argsort(years[0])]
            order = slice(None) if rankings is None else next(rankings)
            total[:, order] += years
        yield total
