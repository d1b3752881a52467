import numpy as np
import pytest
from scipy import stats

from compound import GPD, Burr, Lognormal, Pareto, Weibull
from compound.fitting.logs import log_density, log_survival
from compound.models.families.base import in_scipy

FAMILIES = [
    Lognormal(1, 2),
    Weibull(0.4, 3),
    Burr(2.5, 0.6, 3),
    Pareto(1.2, 2),
    *(GPD(xi, 5, 2) for xi in (-0.3, 0, 1)),
]


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_the_formulas_are_scipys_within_the_support_and_beyond_it(family):
    theirs, x = in_scipy(family, stats), np.array([0, 2, *np.geomspace(1e-9, 1e15, 50), np.inf])
    assert log_survival(family, x) == pytest.approx(theirs.logsf(x), rel=1e-10, abs=1e-15)
    assert log_density(family, x[1:-1]) == pytest.approx(theirs.logpdf(x[1:-1]), rel=1e-10)
