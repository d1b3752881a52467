"""Cells with a kink or many atoms get their curves from the cheapest source that is good enough."""

import numpy as np
import pytest

import compound
from compound import Cell, Lognormal, Poisson
from compound.engines.copula.cells.alone import Alone
from compound.engines.lattice import law, sums
from compound.engines.lattice.mesh.atoms import MOST_POINTS
from tests.compound.engines.copula.models import assert_within, copula, joined

SAMPLE = np.round(np.minimum(np.random.default_rng(0).lognormal(10, 1.3, 200), 9.9e5))
TAIL = {"family": "gpd", "xi": 0.5, "beta": 8e5, "loc": 1e6}
SPLICE = {"family": "spliced", "threshold": 1e6, "tail_weight": 0.05, "tail": TAIL}


def truncated(mean):
    return Cell(Poisson(mean), Lognormal(11, 2.2, upper=1e8))


def capped(mean):
    return Cell(Poisson(mean), Lognormal(11, 2.2), per_loss={"net_of": [{"attachment": 1e8}]})


def with_a_sample(mean):
    return Cell(Poisson(mean), SPLICE | {"body": {"family": "discrete", "values": SAMPLE}})


@pytest.fixture
def grid_sizes(monkeypatch):
    sizes, refined = [], law.refined

    def noted(*arguments):
        found = refined(*arguments)
        sizes.append(found.best.grid.size)
        return found

    monkeypatch.setattr(law, "refined", noted)
    return sizes


@pytest.mark.parametrize("applies_to", ["losses", "counts"])
@pytest.mark.parametrize(("cell", "tolerance"), [(truncated, 1e-6), (capped, 1e-4), (with_a_sample, 1e-4)])
def test_they_agree_with_independent_cells_and_take_no_large_grid(cell, tolerance, applies_to, grid_sizes, monkeypatch):
    """At a correlation of 1e-12 the total is that of independent cells, which needs no curves."""
    cells = [cell(1.5), cell(4), Cell(Poisson(50), Lognormal(12, 2))]
    exact = compound.risk(joined(cells, None), tolerance=1e-8)
    grid_sizes.clear()
    most_points, on_lattice = [0], sums.on_lattice

    def noted(log_pgf, loss, floor, likely, top, most=0):
        most_points.append(most)
        return on_lattice(log_pgf, loss, floor, likely, top, most or MOST_POINTS)

    monkeypatch.setattr(sums, "on_lattice", noted)
    found = compound.risk(joined(cells, copula(1e-12, applies_to=applies_to)))
    assert_within(found, exact.VaR, exact.ES, tolerance, 1e-8)
    assert max([*grid_sizes, *most_points]) <= 2**17


@pytest.mark.parametrize(("low", "high"), [(0.0, 3.0), (2.0, np.inf), (5.0, np.inf)])
def test_the_area_under_one_loss_is_exact(low, high):
    """The loss is exponential, capped at 5, and comes in 40% of years."""
    cell = Cell(compound.Binomial(1, 0.4), compound.Exponential(1), per_loss={"net_of": [{"attachment": 5}]})
    area, error = Alone.of([cell]).area(0, low, high, 1e-6)
    assert abs(area - 0.4 * (np.exp(-low) - np.exp(-min(high, 5)))) <= error <= 1e-12
