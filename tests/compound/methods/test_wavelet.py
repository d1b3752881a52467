import math

import numpy as np
import pytest
from scipy import stats

import compound
from compound import GPD, Binomial, Cell, Exponential, Fixed, Lognormal, ModelError, Poisson, ToleranceWarning
from compound.flat.cells import losses_of
from compound.methods.wavelet.double_exponential import Formula, ScaledPiece
from compound.methods.wavelet.loops import blended_parabolas, wynn

CELL = Cell(Poisson(10), Lognormal(0, 2))
VAR = 1779.1584815
SCALE = 0.31 / 1699.4040


def test_table_1_is_the_default():
    table = {"scaled_var": 0.31, "step": 0.001, "nodes_below": 3500, "nodes_above": 1500, "resolution": 13}
    table |= {"shift": 0.0003, "damping": 0.025 * math.log(1e14), "acceleration": 4, "terms": 30, "partitions": 100}
    spelt_out = compound.risk(CELL, method="wavelet", bracket=[0.09, 1.3], **table).VaR[0]
    assert compound.risk(CELL, method="wavelet").VaR[0] == spelt_out
    assert (spelt_out * SCALE + 0.0003) * 2**13 % 1 == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"resolution": 8},
        {"bracket": [0.09, 1.3], "bisections": 5},
        {"partitions": 15},
        {"acceleration": 1, "terms": 12},
    ],
    ids=lambda options: "+".join(options),
)
def test_coarse_settings_warn_and_own_their_error(options):
    with pytest.warns(ToleranceWarning):
        risk = compound.risk(CELL, method="wavelet", **options)
    assert 1e-3 * VAR < abs(risk.VaR[0] - VAR) <= risk.VaR_error[0]


def test_a_kink_beside_the_quantile_is_not_lost_between_the_points_of_the_grid():
    """Below twice the least loss, only a year of one loss counts."""
    risk = compound.risk(Cell(Binomial(2, 0.764), GPD(0.852, 118.379, 563.814)), [0.1], "wavelet")
    exact = stats.genpareto.ppf((0.1 - 0.236**2) / (2 * 0.236 * 0.764), 0.852, 563.814, 118.379)
    assert abs(risk.VaR[0] - exact) <= risk.VaR_error[0]


def test_a_series_that_never_reaches_the_level_is_refused():
    with pytest.raises(ModelError, match="cannot find the level"):
        compound.risk(CELL, method="wavelet", acceleration=0, terms=12)


@pytest.mark.parametrize(
    "options",
    [
        {"bracket": [0.5, 1.3]},
        {"bracket": [1, 0.5]},
        {"acceleration": 15},
        {"step": 0},
        {"nodes_below": 1000},
        {"resolution": 2.5},
        {"m": 13},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ModelError, match=f"method.{next(iter(options))}"):
        compound.risk(CELL, method="wavelet", **options)


@pytest.mark.parametrize("upper", [None, 3.0])
def test_the_double_exponential_formulas(upper):
    """An exponential of mean 1 beyond 0.5, with no end or with one."""
    (piece,) = losses_of(Cell(Fixed(1), Exponential(1, lower=0.5, upper=upper))).pieces
    theta = 7.0 * np.arange(60)
    s = 0.8 - 1j * theta
    exact = np.exp(-0.5 * s) / (1 + s) * (1 if upper is None else np.expm1(-2.5 * (1 + s)) / math.expm1(-2.5))
    ours = ScaledPiece(piece, 1.0, 0.8, Formula(0.001, 3.5, 1.5), 1e-16).transform(theta, 7.0)
    assert 1 - ours == pytest.approx(exact, abs=1e-9)


def test_wynn_sums_the_alternating_harmonic_series():
    sums = np.cumsum((-1.0) ** np.arange(13) / np.arange(1, 14))
    assert wynn(sums, np.zeros(13), 6) == pytest.approx(math.log(2), abs=1e-9)
    assert wynn(np.full(9, 0.25), np.zeros(9), 4) == 0.25


def test_the_spline_blends_the_parabolas_through_neighbouring_points():
    grid, theta = np.array([0, 1, 2, 4, 7.0]), np.array([0.3, 2.5])
    values, out = np.exp(1j * grid), np.empty(2, complex)
    blended_parabolas(grid, values, np.array([0, 2]), theta, out)
    first, second, third = (np.poly1d(np.polyfit(grid[i : i + 3], values[i : i + 3], 2)) for i in range(3))
    assert out == pytest.approx([first(0.3), 0.75 * second(2.5) + 0.25 * third(2.5)])
