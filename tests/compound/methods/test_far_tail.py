import math

import pytest

from compound import Binomial, Cell, Exponential, Fixed, Poisson, Portfolio, ToleranceWarning, distribution
from compound.methods.far_tail import largest_total

METHODS = pytest.mark.parametrize("method", ["dni", "wavelet", {"name": "monte_carlo", "samples": 20_000}])


@METHODS
@pytest.mark.parametrize("name", ["sf", "stop_loss"])
def test_a_tail_that_is_lost_in_its_error_warns(method, name):
    loss = distribution(Cell(Poisson(1), Exponential(1)), method)
    assert getattr(loss, name)(3) > 0.05 and loss.cdf(50) == pytest.approx(1)
    with pytest.warns(ToleranceWarning, match="cannot tell the tail at 50 from 0") as caught:
        getattr(loss, name)([60, 3, 50])  # sf(50) is 1.6e-18
    assert caught[0].filename == __file__


@METHODS
def test_a_tail_that_has_ended_does_not(method):
    assert distribution(Cell(Fixed(3), Exponential(1, upper=2)), method).sf(50) < 1e-4


def test_the_largest_total():
    capped = Cell(Binomial(4, 0.5), Exponential(1), per_loss={"ceded_to": [{"limit": 2.5}]})
    limited = Cell(Poisson(3), Exponential(1), annual={"ceded_to": [{"limit": 7}]})
    assert largest_total(Portfolio([capped, limited, Cell(Poisson(0), Exponential(1))])) == 17
    assert largest_total(Portfolio([capped, Cell(Poisson(1), Exponential(1, upper=2))])) == math.inf
