"""The bound on combs that the series cannot see, where counts are overdispersed."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from compound import Cell, Gamma, Poisson, Portfolio
from compound.engines.inversion.gross import invert
from compound.flat.batch import Batch
from flows.config import load


def comb(seed):
    """Narrow and broad gamma losses of one scale under a gamma factor, and their total's exact survival function."""
    rng = np.random.default_rng(seed)
    sharp, broad, many, more, variance = np.exp(rng.uniform(*np.log([[5, 0.2, 1, 0.1, 3e-3], [2e4, 3, 40, 40, 0.5]])))
    cells = Cell(Poisson(many), Gamma(sharp, 1)), Cell(Poisson(more), Gamma(broad, 1))
    model = Portfolio(cells=cells, dependence={"model": "common_factor", "family": "gamma", "variance": variance})
    count = stats.nbinom(1 / variance, 1 / (1 + variance * (many + more)))
    narrow, total = np.triu_indices(int(count.isf(1e-14)) + 1)
    chances = count.pmf(total) * stats.binom.pmf(narrow, total, many / (many + more))
    kept = (chances > 1e-18) & (total > 0)
    shapes, chances = (sharp * narrow + broad * (total - narrow))[kept], chances[kept]
    return model, lambda x: special.gammaincc(shapes, x) @ chances


@pytest.mark.parametrize("seed", range(8))
def test_the_estimate_covers_a_comb_under_a_factor(seed):
    model, sf = comb(seed)
    tails = np.array([0.1, 0.01, 0.001])
    for tail, found in zip(tails, invert(Batch(model), tails, 1e-6, quantiles=True)[0], strict=True):
        if found["x_error"] < 0.01 * found["x"]:
            assert sf(found["x"] + found["x_error"]) <= tail <= sf(found["x"] - found["x_error"])


def test_layers_on_small_losses_need_few_nodes_under_a_factor():
    model = load(Path(__file__).parents[4] / "configs" / "insured.yaml").portfolio
    answers = invert(Batch(model), np.array([0.01, 0.001]), 1e-6, quantiles=True)
    assert answers["converged"].all()
    assert answers["nodes"].max() <= 256
