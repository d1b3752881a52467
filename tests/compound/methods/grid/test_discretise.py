import numpy as np
import pytest
from scipy import stats

from compound import Cell
from compound.flat.cells import losses_of
from compound.methods.grid.discretise import discretise, lattice_sf

WAYS = ["central", "forward", "backward", "mean_preserving"]
LOGNORMAL = {"family": "lognormal", "mu": 0, "sigma": 2}


def losses(severity, **terms):
    return losses_of(Cell({"family": "fixed", "n": 1}, severity, **terms))


@pytest.mark.parametrize(("way", "edge"), [("central", 0.5), ("forward", 1.0), ("backward", 0.0)])
def test_masses_are_differences_of_the_cdf(way, edge):
    expected = np.diff(stats.lognorm(2).cdf((np.arange(50) + edge) * 0.25), prepend=0)
    np.testing.assert_allclose(discretise(losses(LOGNORMAL), 0.25, 50, way), expected, atol=1e-14)


@pytest.mark.parametrize(
    "severity",
    [
        LOGNORMAL,
        {"family": "lognormal", "mu": 5, "sigma": 1e-4},
        {"family": "exponential", "mean": 1e-4},
        {"family": "pareto", "alpha": 0.7, "x0": 3.14},
        {"family": "gamma", "shape": 0.05, "scale": 600},
        {"family": "gpd", "xi": -2, "beta": 300},
        {"family": "gpd", "xi": -0.237, "beta": 78},
    ],
)
def test_mean_preserving_keeps_every_limited_mean(severity):
    loss = losses(severity, per_loss={"net_of": [{"attachment": 333.33, "limit": 100}]})
    limited = 0.1 * np.cumsum(lattice_sf(loss, 0.1, 20_000, "mean_preserving"))
    np.testing.assert_allclose(limited[::97], loss.integral(0, 0.1 * np.arange(1, 20_001)[::97]), rtol=1e-11)


@pytest.mark.parametrize("way", WAYS)
def test_atoms_on_nodes_stay_there(way):
    loss = losses({"family": "discrete", "values": [0, 0.3, 0.7, 5], "probs": [0.1, 0.2, 0.3, 0.4]})
    np.testing.assert_allclose(discretise(loss, 0.1, 8, way), [0.1, 0, 0, 0.2, 0, 0, 0, 0.3], atol=1e-15)


@pytest.mark.parametrize(
    ("way", "expected"),
    [
        ("central", [0.5, 0, 0.5]),
        ("forward", [0.5, 0.5, 0]),
        ("backward", [0, 0.5, 0.5]),
        ("mean_preserving", [0.25, 0.375, 0.375]),
    ],
)
def test_atoms_between_nodes(way, expected):
    np.testing.assert_allclose(discretise(losses({"family": "discrete", "values": [0.5, 1.75]}), 1, 3, way), expected)
