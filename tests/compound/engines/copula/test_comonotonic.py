import math

import numpy as np
import pytest

import compound
from compound import Cell, Exponential, Fixed
from tests.compound.engines.copula.models import COMONOTONIC, joined, table


def test_comonotonic_exponentials_are_exponential():
    loss = compound.distribution(joined([Cell(Fixed(1), Exponential(mean)) for mean in (1, 2)], COMONOTONIC))
    x, far = np.array([0, 1e-9, 0.3, 10]), np.array([40, 200])
    assert loss.value_at_risk(0.999) == pytest.approx(3 * math.log(1000), rel=1e-6)
    assert loss.expected_shortfall(0.999) == pytest.approx(3 * math.log(1000) + 3, rel=1e-6)
    assert loss.sf(x) == pytest.approx(np.exp(-x / 3), rel=1e-6)
    assert loss.stop_loss(x) == pytest.approx(3 * np.exp(-x / 3), rel=1e-6)
    assert loss.pdf([0.3, 10, 40]) == pytest.approx(np.exp(-np.array([0.3, 10, 40]) / 3) / 3, rel=1e-4)
    for name, factor, within in (("sf", 1, 1e-10), ("pdf", 1 / 3, 1e-10), ("stop_loss", 3, 1e-7)):
        with pytest.warns(compound.ToleranceWarning):  # sf(200) is 1e-29, and the cells' quantiles do not reach so far
            assert getattr(loss, name)(far) == pytest.approx(factor * np.exp(-far / 3), rel=1e-5, abs=within)


def test_comonotonic_atoms_and_gaps():
    loss = compound.distribution(joined([table([0, 10], [0.6, 0.4]), table([1, 3], [0.8, 0.2])], COMONOTONIC))
    x = [0, 1, 5, 11, 12, 13, 20]
    assert loss.cdf(x) == pytest.approx([0, 0.6, 0.6, 0.8, 0.8, 1, 1], abs=1e-9)
    assert loss.pmf(x) == pytest.approx([0, 0.6, 0, 0.2, 0, 0.2, 0], abs=1e-9)
    assert loss.stop_loss(x) == pytest.approx([5.4, 4.4, 2.8, 0.4, 0.2, 0, 0], abs=1e-8)
