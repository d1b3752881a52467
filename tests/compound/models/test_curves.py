"""A survival function as a severity."""

import math

import numpy as np
import pytest
from scipy import stats

import compound
from compound import Binomial, Cell, Exponential, Fixed, Lomax, Poisson, Portfolio
from compound.flat.cells import losses_of
from compound.models.curves import tabulated_loss
from compound.numerics.curves.tabulate import UnreliableError


def test_a_cells_year_as_one_loss():
    """With the noise that an inversion leaves."""
    counts = np.arange(1, 60)

    def sf(x):
        exact = stats.gamma.sf(np.minimum(x, 1e4)[:, None], counts) @ stats.poisson.pmf(counts, 3)
        return exact * (1 + 1e-9 * np.sin(1e7 * np.log(x))) / -math.expm1(-3)

    year = tabulated_loss(sf, 3, accuracy=1e-8, index=math.inf)
    other = Cell(Poisson(2), Lomax(3, 2))
    ours, theirs = (
        compound.risk(Portfolio([c, other]))
        for c in (Cell(Binomial(1, -math.expm1(-3)), year), Cell(Poisson(3), Exponential(1)))
    )
    assert (ours.VaR, ours.ES) == (pytest.approx(theirs.VaR, rel=1e-7), pytest.approx(theirs.ES, rel=1e-7))


def test_a_kink_under_a_power_law():
    """A Lomax loss, of which half is kept above 2."""

    def sf(x):
        return (1 + np.where(x < 2, x, 2 * x - 2)) ** -1.5

    loss = losses_of(Cell(Fixed(1), tabulated_loss(sf, 0.5, kinks=[2])))
    x = np.array([1e-6, 1, 1.999999, 2, 7, 1e6])
    assert loss.sf(x) == pytest.approx(sf(x), rel=1e-11)
    assert loss.pdf([1, 7]) == pytest.approx([1.5 * 2**-2.5, 3 * 13**-2.5], rel=1e-9)
    assert loss.kinks().tolist() == [0, 2]
    assert loss.moment(1)[0] == pytest.approx(2 - 3**-0.5, rel=1e-11)
    assert loss.tail_index()[0] == pytest.approx(1.5)


def test_a_tail_that_gives_out_too_early_is_refused():
    with pytest.raises(UnreliableError):
        tabulated_loss(lambda x: np.where(x < 100, stats.lognorm.sf(x, 2), math.nan), 1)
