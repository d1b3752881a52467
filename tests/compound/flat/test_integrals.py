"""A severity's mean, whether a closed form or quadrature gives it, against scipy's quadrature of the density."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, stats

from compound import GPD, Cell, Exponential, Lognormal, Lomax, Pareto, Poisson
from compound.flat.cells import losses_of

FAMILIES = [
    (Lognormal, (1.0, 2.0), stats.lognorm(2.0, scale=math.e)),
    (Lognormal, (1.5, 0.1), stats.lognorm(0.1, scale=math.exp(1.5))),
    (GPD, (0.4, 2.0, 1.0), stats.genpareto(0.4, 1.0, 2.0)),
    (GPD, (0.0, 2.0), stats.expon(scale=2.0)),
    (GPD, (-0.3, 2.0), stats.genpareto(-0.3, 0.0, 2.0)),
    (GPD, (1.0, 2.0), stats.genpareto(1.0, 0.0, 2.0)),
    (GPD, (1 - 1e-9, 2.0), stats.genpareto(1 - 1e-9, 0.0, 2.0)),
    (Pareto, (2.5, 1.5), stats.pareto(2.5, scale=1.5)),
    (Pareto, (0.7, 1.5), stats.pareto(0.7, scale=1.5)),
    (Lomax, (3.0, 4.0), stats.lomax(3.0, scale=4.0)),
    (Exponential, (3.0,), stats.expon(scale=3.0)),
]


def expectation(law, payment, low, high):
    edges = np.geomspace(max(low, law.support()[0], 1e-9), min(high, law.support()[1]), 200)
    return sum(integrate.fixed_quad(lambda x: payment(x) * law.pdf(x), *part, n=20)[0] for part in pairwise(edges))


@pytest.mark.parametrize(("family", "parameters", "law"), FAMILIES)
def test_a_whole_mean(family, parameters, law):
    assert family(*parameters).mean() == pytest.approx(law.mean(), rel=1e-13 if law.mean() < 1e6 else 1e-6)


@pytest.mark.parametrize(("lower", "upper"), [(2.0, 6.0), (4.0, 4.04), (1.6, 3.5)])
@pytest.mark.parametrize(("family", "parameters", "law"), FAMILIES)
def test_a_range_keeps_its_digits_where_the_closed_form_cancels(family, parameters, law, lower, upper):
    exact = expectation(law, lambda x: x, lower, upper) / expectation(law, np.ones_like, lower, upper)
    assert family(*parameters, lower=lower, upper=upper).mean() == pytest.approx(exact, rel=2e-13)


@pytest.mark.parametrize(("family", "parameters", "law"), FAMILIES)
def test_a_share_of_a_layer(family, parameters, law):
    layer = {"attachment": 4.0, "limit": 2.0, "share": 0.5}
    cell = Cell(Poisson(1), family(*parameters), per_loss={"ceded_to": [layer]})
    exact = 0.5 * (expectation(law, lambda x: x - 4.0, 4.0, 6.0) + 2.0 * law.sf(6.0))
    assert losses_of(cell).moment(1)[0] == pytest.approx(exact, rel=2e-13)
