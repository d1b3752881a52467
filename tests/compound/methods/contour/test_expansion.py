import math

import numpy as np
import pytest
from scipy.special import gamma

from compound import Cell, Pareto, Poisson, Spliced, distribution
from compound.methods.contour.expansion import terms
from compound.methods.contour.transform import CutTransform
from compound.models.portfolio import as_portfolio
from compound.models.severity import DiscreteSeverity

RATE, WEIGHT, BODY = 20, 0.35, np.array([0.4, 0.9])


def cell(alpha):
    return Cell(Poisson(RATE), Spliced(1, WEIGHT, DiscreteSeverity(tuple(BODY)), Pareto(alpha, 1)))


def printed(alpha):
    """a1 to a5 of (41) and (43), in the paper's exponent."""
    large = WEIGHT * RATE
    c1 = WEIGHT * (1 - alpha) / (2 - alpha) + (1 - WEIGHT) * BODY.mean()
    c2 = WEIGHT / 2 * (1 - alpha) / (3 - alpha) + (1 - WEIGHT) * (BODY**2).mean() / 2
    return (
        -((large * gamma(2 - alpha)) ** 2) / 2 / gamma(3 - 2 * alpha),
        large * RATE * c1 * (alpha - 1),
        -(math.pi**2) / 6 * gamma(3 * alpha - 3) * (large / gamma(alpha - 1)) ** 3,
        (large * gamma(2 - alpha)) ** 2 / 2 * RATE * c1 / gamma(2 - 2 * alpha),
        large * RATE * alpha * (alpha - 1) * (c2 + RATE / 2 * c1**2),
    )


@pytest.mark.parametrize("alpha", [1.7, 2.2])
def test_the_first_three_orders_are_42_with_a3_corrected(alpha):
    s = 3000.0
    a1, a2, printed_a3, a4, a5 = printed(alpha)
    a3 = (WEIGHT * RATE * gamma(2 - alpha)) ** 3 / 6 / gamma(4 - 3 * alpha)
    assert a3 == pytest.approx(printed_a3 * (1 - 3 / math.tan(math.pi * alpha) ** 2))
    expected = [
        WEIGHT * RATE * s ** (1 - alpha),
        a1 * s ** (2 - 2 * alpha) + a2 * s**-alpha,
        a3 * s ** (3 - 3 * alpha) + a4 * s ** (1 - 2 * alpha) + a5 * s ** (-alpha - 1),
    ]
    ours = terms(CutTransform(as_portfolio(cell(alpha - 1)), "contour_series"), s, centre=0.0)
    np.testing.assert_allclose(ours[0, 1:4], expected, rtol=1e-9)


@pytest.mark.parametrize("alpha", [1, 1 + 1e-9, 1 - 1e-5, 1.5, 2, 2 + 1e-7, 3])
def test_the_poles_cancel_at_and_near_whole_exponents(alpha):
    series, integral = (distribution(cell(alpha), method) for method in ("contour_series", "contour"))
    for name in ("sf", "pdf", "stop_loss"):
        assert getattr(series, name)(2000) == pytest.approx(getattr(integral, name)(2000), rel=1e-6)
