"""DiscreteSeverity and insured cells."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import compound
from compound import GPD, Cell, Fixed, Gamma, Lognormal, NegativeBinomial, Poisson
from tests.compound.engines.copula.models import COMONOTONIC, assert_within, copula, gumbel, joined, one_size, table
from tests.compound.engines.copula.two_cells import Pair, joint_masses


@pytest.mark.parametrize(("rho", "df", "within"), [(0.5, None, 1e-6), (0.5, 3, 1e-5), (-0.5, 3, 1e-5)])
def test_atoms_are_exact(rho, df, within):
    loss = compound.distribution(joined([table([0, 30], [0.5, 0.5]), table([5, 75], [0.5, 0.5])], copula(rho, df)))
    both = 0.25 + math.asin(rho) / (2 * math.pi)  # Sheppard's formula
    assert list(loss.value_at_risk([0.1, 0.45, 0.55, 0.99])) == [5, 35, 75, 105]
    assert loss.pmf([5, 20, 35, 105]) == pytest.approx([both, 0, 0.5 - both, both], abs=within)
    assert (*loss.cdf([1, 105]), *loss.sf([105, 200]), loss.stop_loss(200)) == (0, 1, 0, 0, 0)  # and nothing warns
    assert loss.expected_shortfall(0.55) == pytest.approx(75 + 30 * both / 0.45, rel=within)


def test_a_tiny_atom_is_right_or_warns():
    cells = [Cell(Poisson(1), one_size(2))] * 2
    together, loss = (compound.distribution(joined(cells, dependence)) for dependence in (COMONOTONIC, copula(0.3)))
    assert together.pmf([3, 120]) == pytest.approx([0, stats.poisson.pmf(30, 1)], rel=1e-6, abs=0)
    assert loss.pmf(3) == 0
    with pytest.warns(compound.ToleranceWarning, match="pmf"):
        loss.pmf(120)


def test_a_level_on_a_jump_raises_no_alarm():
    """Whatever the copula, the total is below 1,000 exactly when the first cell is 0."""
    risk = compound.risk(joined([table([0, 1000], [0.99, 0.01]), table([1, 2], [0.5, 0.5])], copula(0.4)), [0.99])
    assert (*risk.VaR, *risk.VaR_error) == (2, 0)


@pytest.mark.parametrize("dependence", [copula(0.5), copula(-0.2), gumbel(2), COMONOTONIC])
def test_annual_limits_give_an_exact_atom_and_a_finite_mean(dependence):
    cells = [Cell(Poisson(1), GPD(1.2, 1), annual={"ceded_to": [{"limit": limit}]}) for limit in (3, math.pi)]
    risk = compound.risk(joined(cells, dependence), [0.01, 0.999])
    assert list(risk.VaR) == [0, 3 + math.pi]
    assert 0 <= risk.ES[1] - (3 + math.pi) <= risk.ES_error[1] + 1e-14


def figures_of(values, masses, level):
    order = np.argsort(values.ravel())
    values, masses = values.ravel()[order], masses.ravel()[order]
    VaR = values[np.cumsum(masses).searchsorted(level)]
    return VaR, VaR + masses @ np.maximum(values - VaR, 0) / (1 - level)


@pytest.mark.parametrize("applies_to", ["losses", "counts"])
@pytest.mark.parametrize(
    ("means", "pair"), [((3, 0.5), Pair(theta=1.6)), ((200, 40), Pair(0.5)), ((6, 2), Pair(-0.4, 5))]
)
def test_losses_of_one_size(means, pair, applies_to):
    """The counts then have the ranks of the losses, and their joint law gives the total's."""
    sizes, counts = (1.0, math.pi), [np.arange(int(mean + 9 * mean**0.5 + 9)) for mean in means]
    masses = joint_masses(*(stats.poisson.sf(n, mean) for n, mean in zip(counts, means, strict=True)), pair)
    cells = [Cell(Poisson(mean), one_size(size)) for mean, size in zip(means, sizes, strict=True)]
    risk = compound.risk(joined(cells, pair.dependence | {"applies_to": applies_to}), [0.99])
    expected = figures_of(np.add.outer(sizes[0] * counts[0], sizes[1] * counts[1]), masses, 0.99)
    assert_within(risk, *expected, 1e-4 if pair.rho >= 0 else 1e-3)


@pytest.mark.parametrize(("mean", "sigma", "tolerance"), [(0.25, 0.5, None), (300, 0.1, 5e-3)])
def test_a_comb_of_narrow_peaks(mean, sigma, tolerance):
    """Losses of one size, and a small continuous one. With many a year, the first nodes see none of the teeth."""
    counts = np.arange(int(mean + 9 * mean**0.5 + 9))
    tails, pair = stats.poisson.sf(counts, mean), Pair(0.3)

    def sf(z):
        rest = special.ndtr((1 - np.log(np.maximum(z - 100 * counts, 1e-300))) / sigma)
        return sum(map(pair.between, tails, np.append(1.0, tails[:-1]), rest))

    cells = [Cell(Poisson(mean), one_size(100)), Cell(Fixed(1), Lognormal(1, sigma))]
    risk = compound.risk(joined(cells, pair.dependence), [0.999], tolerance=tolerance)
    VaR = optimize.brentq(lambda z: sf(z) - 0.001, risk.VaR[0] - 200, risk.VaR[0] + 200, xtol=1e-4)
    assert abs(risk.VaR[0] - VaR) <= risk.VaR_error[0] + 1e-4


def test_the_jumps_of_a_small_cell_count():
    """It is a thousandth of the total, yet the jumps in it move that by more than the tolerance if they are blurred."""
    small = Cell(compound.Binomial(8, 0.646), Gamma(7.1, 2), per_loss={"ceded_to": [{"attachment": 7, "limit": 2}]})
    model = joined([Cell(Poisson(120), Gamma(8, 2)), Cell(Poisson(157), GPD(-0.19, 3)), small], copula(0.6))
    close = compound.risk(model, tolerance=2e-6)
    assert_within(compound.risk(model), close.VaR, close.ES, 1e-4, 2e-6)


INSURED = (
    Cell(Poisson(0.5), Lognormal(2, 1.2, lower=3), labels={"line": "a"}),
    Cell(Poisson(6), GPD(0.3, 1), labels={"line": "a"}, annual={"net_of": [{"attachment": 15, "limit": 10}]}),
    Cell(
        NegativeBinomial(2, 0.4),
        Gamma(2, 2),
        labels={"line": "b"},
        per_loss={"ceded_to": [{"attachment": 1, "limit": 5}]},
    ),
)


@pytest.mark.parametrize(
    "dependence",
    [
        copula(0.4, 3),
        copula([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]]),
        copula({"by": "line", "within": 0.7, "across": 0.2}),
        copula({"by": "line", "within": 1, "across": 0.2}),
        gumbel(1.5),
        COMONOTONIC,
    ],
)
def test_insured_cells_match_simulation(dependence):
    model, levels = joined(INSURED, dependence), [0.5, 0.99]
    risk, check = compound.risk(model, levels), compound.risk(model, levels, "monte_carlo", samples=400_000)
    assert (abs(risk.VaR - check.VaR) <= risk.VaR_error + 2 * check.VaR_error).all()
    assert (abs(risk.ES - check.ES) <= risk.ES_error + 2 * check.ES_error).all()
