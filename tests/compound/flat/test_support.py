import itertools
import math

import numpy as np

from compound import Binomial, Cell, Exponential, Poisson, Portfolio
from compound.flat.support import Ends, may_be_atom


def test_the_largest_total():
    capped = Cell(Binomial(4, 0.5), Exponential(1), per_loss={"ceded_to": [{"limit": 2.5}]})
    limited = Cell(Poisson(3), Exponential(1), annual={"ceded_to": [{"limit": 7}]})
    assert Ends.of(Portfolio([capped, limited, Cell(Poisson(0), Exponential(1))])).highest == 17
    assert Ends.of(Portfolio([capped, Cell(Poisson(1), Exponential(1, upper=2))])).highest == math.inf


def test_the_places_of_the_atoms_are_the_sums_of_the_losses():
    values, x = [7, 11, 30], np.arange(130.0)
    model = Portfolio([Cell(Binomial(4, 0.5, min_count=2), {"family": "discrete", "values": values})])
    sums = {sum(year) for count in (2, 3, 4) for year in itertools.product(values, repeat=count)}
    assert set(x[may_be_atom(model, x)]) == sums


def test_where_they_are_too_many_to_list_any_multiple_of_the_step_may_be_one():
    model = Portfolio([Cell(Poisson(1), {"family": "discrete", "values": [0.2, 0.5]})])
    assert may_be_atom(model, np.array([0.3, 0.7, 1e4 + 0.05, 1e4 + 0.1])).tolist() == [False, True, False, True]
