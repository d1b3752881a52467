import math

import numpy as np
import pytest
from scipy.special import gamma

from compound import (
    GPD,
    Cell,
    Lognormal,
    ModelError,
    NegativeBinomial,
    Pareto,
    Poisson,
    Portfolio,
    Spliced,
    ToleranceWarning,
    distribution,
    risk,
)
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
        assert getattr(series, name)(2000) == pytest.approx(getattr(integral, name)(2000), rel=1e-6, abs=0)


def test_a_series_that_settles_beside_the_truth_says_so():
    with pytest.warns(ToleranceWarning):
        ours = risk(Cell(Poisson(10_000), Pareto(1.7, 1)), [0.95], "contour_series")
    assert 50 < abs(ours.VaR[0] - 25_733.14) <= ours.VaR_error[0] < 100


@pytest.mark.parametrize("alpha", [1.7, 2.2])
def test_each_term_is_the_printed_one(alpha):
    s = np.array([[3000.0], [1e6]])
    a1, a2, a3, a4, a5 = printed(alpha)
    coefficients = [WEIGHT * RATE, a1, a2, a3 * (1 - 3 / math.tan(math.pi * alpha) ** 2), a4, a5]
    powers = np.array([alpha - 1, 2 * alpha - 2, alpha, 3 * alpha - 3, 2 * alpha - 1, alpha + 1])
    shown = distribution(cell(alpha - 1), "contour_series").terms(s[:, 0])
    np.testing.assert_allclose(shown, coefficients * s**-powers, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::compound.errors.ToleranceWarning")
@pytest.mark.parametrize(
    "model",
    [
        cell(1.2),
        Cell(NegativeBinomial(mean=5, variance=12), GPD(0.7, 2, 3)),
        Portfolio([cell(1.3), Cell(Poisson(2), Pareto(1.3, 4))], {"model": "common_factor", "variance": 0.2}),
    ],
)
def test_the_chosen_terms_are_summed_and_approach_the_truth(model):
    true, misses = risk(model, tolerance=1e-8), []
    for count in (1, 3, 6, 21):
        loss, ours = (
            distribution(model, "contour_series", terms=count),
            risk(model, method="contour_series", terms=count),
        )
        assert loss.terms(2000).shape == (count,) and loss.terms(2000).sum() == pytest.approx(loss.sf(2000), rel=1e-12)
        misses.append(abs(ours.VaR[0] - true.VaR[0]))
        assert misses[-1] <= ours.VaR_error[0] + true.VaR_error[0]
        assert abs(ours.ES[0] - true.ES[0]) <= ours.ES_error[0] + true.ES_error[0]
    assert misses == sorted(misses, reverse=True) and misses[-1] < 1e-5 * true.VaR[0]


def test_one_term_is_the_single_loss_approximation_and_warns():
    with pytest.warns(ToleranceWarning):
        assert risk(cell(1.2), method="contour_series", terms=1).VaR[0] == pytest.approx(7000 ** (1 / 1.2), rel=1e-6)
    with pytest.warns(ToleranceWarning):
        assert distribution(cell(2), "contour_series", terms=1).sf(200) == pytest.approx(7 / 200**2, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "count", "words"),
    [
        (cell(1.5), 0, "from 1 to 55"),
        (cell(2), 2, "poles"),
        (Portfolio([cell(1.5), cell(1.6)]), 2, "one exponent"),
        (Cell(Poisson(1), Lognormal(0, 2)), 2, "power-law tails"),
    ],
)
def test_terms_that_cannot_be_had_are_refused(model, count, words):
    with pytest.raises(ModelError, match=words):
        risk(model, method="contour_series", terms=count)
