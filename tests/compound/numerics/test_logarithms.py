"""Against the same functions in extended precision."""

import mpmath
import numpy as np
import pytest

from compound.numerics.logarithms import complex_expm1, complex_log1p, exponential

AROUND = np.outer(np.geomspace(1e-30, 3, 40), np.exp(1j * np.linspace(-3.1, 3.1, 9)))


@pytest.mark.parametrize(
    ("function", "exact", "z"),
    [
        (exponential, mpmath.exp, AROUND.T),
        (complex_expm1, mpmath.expm1, AROUND),
        (complex_log1p, mpmath.log1p, AROUND),
        (complex_log1p, mpmath.log1p, AROUND - 1),
        (complex_log1p, mpmath.log1p, np.array([-1 + 1e-200j, 1e200 - 1e199j])),
    ],
)
def test_values_keep_their_digits(function, exact, z):
    with mpmath.workdps(80):
        expected = np.vectorize(lambda z: complex(exact(mpmath.mpc(z))))(z[z != -1])
    np.testing.assert_allclose(function(z)[z != -1], expected, rtol=2e-15)


def test_the_ends_of_the_range():
    assert complex_expm1(-np.inf) == -1
    assert -np.inf < complex_log1p(-1).real < -690
    assert all(np.isnan(function(np.nan)) for function in (exponential, complex_expm1, complex_log1p))
