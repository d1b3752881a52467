import numpy as np
import pytest

from cluster.work.predictive.cubature import Grid

DRAWS = np.random.default_rng(0).normal(size=(5000, 4)) * [1, 0, 0.5, 2]


def rule(draws, inputs, shape):
    grid = Grid(draws.min(axis=0), draws.max(axis=0), inputs, shape)
    return grid, grid.weights(grid.moments(draws[:1500]) + grid.moments(draws[1500:]))


def test_it_is_exact_for_a_polynomial():
    def function(x):
        return x[:, 0] ** 6 * x[:, 2] ** 3 + x[:, 3] ** 8 * x[:, 0] + x[:, 1]

    grid, weights = rule(DRAWS, (0, 2, 3), (7, 4, 9))
    assert function(grid.nodes()) @ weights == pytest.approx(function(DRAWS).mean(), rel=1e-9)


def test_the_error_is_laid_to_the_input_that_needs_more_nodes():
    grid, weights = rule(DRAWS, (0, 3), (20, 7))
    first, second = grid.errors(np.exp(grid.nodes() @ [0.3, 0, 0, 0.5]), weights)
    assert first < 1e-10 < 1e-2 < second


@pytest.mark.parametrize("shape", [lambda t: 1.0 * (t > 0), abs, lambda t: np.tanh(5 * t), np.exp])
@pytest.mark.parametrize("crowded", [False, True])
def test_the_estimate_covers_steps_and_kinks(shape, crowded):
    """Crowded draws lie between two nodes, but for a few that make the box wide."""
    draws = DRAWS[:, :1] ** (7 if crowded else 1) / (2000 if crowded else 1)
    for nodes in (7, 8, 12, 20, 41):
        grid, weights = rule(draws, (0,), (nodes,))
        for place in np.quantile(draws, np.linspace(0.001, 0.999, 23)):
            values, mean = shape(grid.nodes()[:, 0] - place), shape(draws - place).mean()
            assert abs(values @ weights - mean) <= grid.errors(values, weights).sum() + 1e-11 * abs(mean)
