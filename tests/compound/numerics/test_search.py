import math

import pytest
from scipy import stats

from compound.numerics.search import Bracket, newton_step


def search(law, target, x, bracket, pdf):
    """The point found, and the number of steps."""
    for steps in range(200):
        sf = law.sf(x)
        bracket.narrow(x, sf > target)
        if abs(sf - target) < 1e-10 * target or bracket.width < 1e-11 * x:
            return x, steps
        x = bracket.after(x, x * math.exp(newton_step(x, sf, pdf(x), target)))
    raise AssertionError("the search did not end")


@pytest.mark.parametrize("law", [stats.lognorm(2), stats.norm(1e4, 10), stats.uniform(3, 1)])
@pytest.mark.parametrize("start", [1e-3, 1e9])
@pytest.mark.parametrize("misled", [1, 0, 0.3, 100], ids=["true", "none", "small", "large"])
def test_the_point_is_found_whatever_the_density_says(law, start, misled):
    for bracket in (Bracket(), Bracket((0.0, 1e9))):
        x, _ = search(law, 1e-3, start, bracket, lambda x: misled * law.pdf(x))
        assert x == pytest.approx(law.isf(1e-3), rel=1e-9)


def test_a_power_law_takes_one_step():
    law = stats.pareto(1.5)
    assert search(law, 1e-3, 30.0, Bracket(), law.pdf) == (pytest.approx(100), 1)
