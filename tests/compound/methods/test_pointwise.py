"""What dni and wavelet must both do, against reference values and exact series."""

import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import compound
from compound import (
    GPD,
    Binomial,
    Cell,
    Exponential,
    Fixed,
    Gamma,
    Lognormal,
    NegativeBinomial,
    Pareto,
    Poisson,
    Portfolio,
)
from compound.errors import MethodError, ToleranceWarning
from compound.flat.cells import losses_of
from compound.methods.pointwise.fitted import fitted_atoms, fitted_pieces

REFERENCE = json.loads((Path(__file__).parents[2] / "data" / "reference.json").read_text())
TOLERANCE = {"dni": 1e-5, "wavelet": 1e-3}
both = pytest.mark.parametrize("method", TOLERANCE)


def assert_honest(risk, VaR, ES, tolerance, uncertainty=1e-11):
    for name, expected in (("VaR", VaR), ("ES", ES)):
        value, estimate = getattr(risk, name)[0], getattr(risk, f"{name}_error")[0]
        if math.isinf(expected):
            assert (value, estimate) == (math.inf, 0)
        else:
            assert estimate <= tolerance * expected
            assert abs(value - expected) <= estimate + uncertainty * expected


class GammaSeries:
    """A sum of n gamma losses of scale 1 is gamma. `probs` are those of n = 1, 2, ..."""

    def __init__(self, probs, shape):
        kept = np.flatnonzero(probs > 1e-25)
        self.probs, self.shapes = probs[kept], (kept + 1) * shape

    def sf(self, x):
        return self.probs @ stats.gamma.sf(x, self.shapes)

    def stop_loss(self, x):
        return (self.probs * self.shapes) @ stats.gamma.sf(x, self.shapes + 1) - x * self.sf(x)

    def figures(self, level):
        VaR = optimize.brentq(lambda x: self.sf(x) - (1 - level), 0, 1e9, xtol=1e-300, rtol=1e-14)
        return VaR, VaR + self.stop_loss(VaR) / (1 - level)


N = np.arange(1, 3000)


@both
@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: row["name"])
def test_reference(method, row):
    risk = compound.risk(Portfolio.from_dict(row["model"]), [row["level"]], method)
    assert risk.method[0] == method
    assert_honest(risk, row["VaR"], float(row["ES"]), TOLERANCE[method], row["uncertainty"])


@both
@pytest.mark.parametrize("level", [0.3, 0.9999])
@pytest.mark.parametrize(
    ("frequency", "probs"),
    [
        (NegativeBinomial(0.6, 0.05), stats.nbinom.pmf(N, 0.6, 0.05)),
        (Binomial(60, 0.9), stats.binom.pmf(N, 60, 0.9)),
        (Fixed(1), 1.0 * (N == 1)),
        ({"family": "discrete", "values": [0, 2, 30], "probs": [0.2, 0.7, 0.1]}, 0.7 * (N == 2) + 0.1 * (N == 30)),
        (Poisson(500, p0=0.2), 0.8 * stats.poisson.pmf(N, 500)),
        (Poisson(2, min_count=3), stats.poisson.pmf(N, 2) * (N >= 3) / stats.poisson.sf(2, 2)),
    ],
    ids=["negative binomial", "binomial", "fixed", "discrete", "zero-modified", "at least"],
)
def test_every_frequency(method, level, frequency, probs):
    risk = compound.risk(Cell(frequency, Gamma(0.6, 1)), [level], method)
    assert_honest(risk, *GammaSeries(probs, 0.6).figures(level), TOLERANCE[method])


@both
@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_cells_with_a_common_factor(method, family):
    cells = [Cell(Poisson(2), Gamma(2, 1)), Cell(Poisson(4), Gamma(2, 1))]
    model = Portfolio(cells, {"model": "common_factor", "family": family, "variance": 0.4})
    sigma, z = math.sqrt(math.log1p(0.4)), np.arange(-9, 9, 0.03)
    mixed = stats.poisson.pmf(N[:, None], 6 * np.exp(sigma * z - sigma**2 / 2)) @ (0.03 * stats.norm.pdf(z))
    probs = mixed if family == "lognormal" else stats.nbinom.pmf(N, 2.5, 1 / (1 + 6 * 0.4))
    assert_honest(compound.risk(model, [0.999], method), *GammaSeries(probs, 2).figures(0.999), TOLERANCE[method])


@both
def test_nearly_equal_losses_do_not_pass_for_converged(method):
    """The transform dies out and returns beyond the first cycles, so a short series misses the comb."""
    series = GammaSeries(stats.poisson.pmf(N, 60), 20_000)
    with warnings.catch_warnings(action="ignore", category=ToleranceWarning):
        risk = compound.risk(Cell(Poisson(60), Gamma(20_000, 1)), [0.999], method)
    # A tooth of the comb is 1% of the VaR. The wavelet's 960 terms cannot resolve it, and its error must say so.
    assert_honest(risk, *series.figures(0.999), 1e-5 if method == "dni" else 0.1)


@both
def test_the_distribution(method):
    series = GammaSeries(stats.poisson.pmf(N, 2.5), 3)
    loss = compound.distribution(Cell(Poisson(2.5), Gamma(3, 1)), method)
    x = np.array([0.01, 1, 7, 30])
    close = {"rel": TOLERANCE[method]}
    assert loss.sf(x) == pytest.approx([series.sf(point) for point in x], **close)
    assert loss.stop_loss(x) == pytest.approx([series.stop_loss(point) for point in x], **close)
    assert loss.pdf(x[1:]) == pytest.approx(stats.gamma.pdf(x[1:, None], series.shapes) @ series.probs, **close)
    assert loss.cdf([-1, 0, math.inf]) == pytest.approx([0, math.exp(-2.5), 1])
    assert loss.pmf([0, 1]) == pytest.approx([math.exp(-2.5), 0])
    with pytest.raises(MethodError, match="density at 0"):
        loss.pdf(0)


@both
def test_a_tighter_tolerance_is_met(method):
    tolerance = TOLERANCE[method] / 100
    risk = compound.risk(Cell(Poisson(100), Lognormal(0, 2)), [0.999], method, tolerance)
    assert_honest(risk, 5853.0601171, 9470.7068837, tolerance, 5e-9)


@both
def test_parameter_sets_and_a_scipy_severity(method):
    cell = Cell(Poisson(100), {"family": "scipy", "name": "lognorm", "parameters": {"s": 2, "scale": 1}})
    risk = compound.risk(cell, [0.999], method, parameters={"severity.parameters.scale": [1e-9, 1e12]})
    assert risk.VaR[:, 0] == pytest.approx(5853.0601171 * np.array([1e-9, 1e12]), rel=TOLERANCE[method])


@both
def test_levels_at_or_below_the_chance_of_no_loss(method):
    risk = compound.risk(Cell(Poisson(0.0005), Exponential(10)), [0.99, 0.999, 0.9999], method)
    exact = GammaSeries(stats.poisson.pmf(N, 0.0005), 1).figures(0.9999)[0] * 10
    assert risk.VaR.tolist() == [0, 0, pytest.approx(exact, rel=TOLERANCE[method])]
    assert risk.ES[:2] == pytest.approx([0.5, 5])
    nothing = compound.distribution(Cell(Fixed(0), GPD(1, 1)), method)
    assert (nothing.value_at_risk(0.999), nothing.expected_shortfall(0.999), nothing.cdf(1)) == (0, 0, 1)


@both
def test_an_atom_is_never_passed_off_as_smooth(method):
    """One loss, capped at 5: the series converges to the middle of the jump there."""
    cell = Cell(Fixed(1), Pareto(2, 1), per_loss={"ceded_to": [{"limit": 5}]})
    with pytest.warns(ToleranceWarning):
        risk = compound.risk(cell, [0.975], method, TOLERANCE[method] / 10)
    assert abs(risk.VaR[0] - 5) <= risk.VaR_error[0] < 0.2
    loss = compound.distribution(cell, method)
    with pytest.warns(ToleranceWarning, match="at 5"):
        compound.distribution(Cell(Poisson(0.5), cell.severity, per_loss=cell.per_loss), method).cdf(5)
    assert loss.cdf(5) == 1
    assert loss.sf(3) == pytest.approx(1 / 9, rel=TOLERANCE[method])


@both
def test_a_level_beyond_round_off_is_not_answered_in_silence(method):
    with pytest.raises((MethodError, ToleranceWarning)):
        compound.risk(Cell(Poisson(10), Lognormal(0, 1)), [1 - 1e-15], method)


@both
@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Cell(Poisson(3), {"family": "discrete", "values": [1, 2]}), "all discrete"),
        (Cell(Poisson(3), Exponential(1), annual={"net_of": [{"attachment": 5}]}), "annual terms"),
        (Portfolio([Cell(Poisson(3), Exponential(1))] * 2, {"model": "comonotonic"}), "comonotonic"),
    ],
)
def test_refusals(method, model, words):
    with pytest.raises(MethodError, match=f"{method} .*{words}"):
        compound.risk(model, method=method)


@pytest.mark.parametrize("shape", [0.2, 1, 500])
def test_the_forward_integration_keeps_its_digits_at_every_frequency(shape):
    s = np.outer([-1j, 1 - 1j, 1], np.geomspace(1e-12, 1e9, 200))
    exact = -np.expm1(-shape * (np.log1p(2 * s.real + abs(s) ** 2) / 2 + 1j * np.angle(1 + s)))
    ours = fitted_pieces(losses_of(Cell(Fixed(1), Gamma(shape, 1)))).transform(s)
    assert abs(ours / exact - 1).max() < 1e-11


def test_atoms_beyond_the_reach_count_as_infinite():
    panels = fitted_atoms(losses_of(Cell(Fixed(1), {"family": "discrete", "values": [0, 1, 3, 50]})))
    s = np.array([1e-9j, -0.4j, 2 - 7j])
    near = -(np.expm1(-s) + np.expm1(-3 * s)) / 4
    assert panels.transform(s) == pytest.approx(near - np.expm1(-50 * s) / 4, rel=1e-13, abs=0)
    assert panels.transform(s, reach=3) == pytest.approx(near + 1 / 4, rel=1e-13)
