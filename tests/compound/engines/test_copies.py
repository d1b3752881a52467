"""A large loss whose density jumps carries a faint copy of the comb that many equal losses make."""

import numpy as np
import pytest
from scipy import optimize, stats

import compound
from compound import Cell, Fixed, Pareto, Poisson, Portfolio
from compound.engines.lattice.law import LatticeLaw

ONES = {"family": "discrete", "values": [1.0]}


def exact(many, least, alpha, x):
    """P(N + X > x) for a Poisson N and a Pareto X; and the level of which x is the VaR."""
    counts = np.arange(int(many + 12 * many**0.5 + 12))

    def sf(z):
        return stats.poisson.pmf(counts, many) @ (least / np.maximum(z - counts, least)) ** alpha

    level = 1 - sf(x)
    assert optimize.brentq(lambda z: sf(z) - (1 - level), x - 1, x + 1) == pytest.approx(x, rel=1e-11)
    return level


@pytest.mark.parametrize("solver", ["auto", "lattice", "losses", "counts"])
@pytest.mark.parametrize(("many", "least", "x"), [(16, 67, 84.3), (60, 98.5, 157.1), (160, 359, 515.6)])
def test_a_quantile_in_a_copy_is_within_its_estimate(many, least, x, solver):
    cells, levels = [Cell(Poisson(many), ONES), Cell(Fixed(1), Pareto(8, least))], [exact(many, least, 8, x)]
    if solver == "lattice":
        found = LatticeLaw(Portfolio(cells), 1e-6).figures(np.array(levels))
    elif solver == "auto":
        found = compound.risk(Portfolio(cells), levels)
    else:
        faint = {"model": "gaussian_copula", "correlation": 1e-12, "applies_to": solver}
        found = compound.risk(Portfolio(cells, dependence=faint), levels)
    assert abs(found.VaR[0] - x) <= found.VaR_error[0] + 1e-11 * x


@pytest.mark.parametrize("x", [99.3, 197.3])
def test_a_series_does_not_stop_short_of_a_faint_comb(x):
    """At these x, one length that `dni` tries ends in the lull before the comb's first peak, and one on that peak."""
    many = least = round(x / 2)
    cells = [Cell(Poisson(many), ONES), Cell(Fixed(1), Pareto(8, least))]
    found = compound.risk(Portfolio(cells), [exact(many, least, 8, x)], "dni", tolerance=1e-4)
    assert abs(found.VaR[0] - x) <= found.VaR_error[0]
